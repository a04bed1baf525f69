//! One plan's kernels, and which of them run next on this rank.
//!
//! A *feed* takes batches of one relation's facts to some kernels: first those that copy them into other indexes, then
//! the rules. Feeds that have facts take turns.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use slog_frontend::plan::Planned;
use slog_kernels::{Input, Target};
use slog_rt::agenda::Batch;
use slog_rt::set::Set;
use slog_rt::store::TableId;

use super::unit::Unit;
use crate::Outcome;
use crate::rank::Rank;

/// The most slots in a bitmap that a kernel reads without a pause.
const LONGEST_PIECE: usize = 1 << 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supply {
    /// The facts on the table's agenda.
    News(TableId),
    /// Every record, from this one on.
    Scan(TableId, u32),
    /// For a rule with no atoms. It says whether it has run.
    Once(bool),
}

pub struct Feed {
    pub supply: Supply,
    pub units: Vec<usize>,
    /// How many of the units are copies.
    pub copies: usize,
    /// 0, or for a gate its level plus one.
    pub queue: usize,
    is_queued: bool,
}

/// A batch on its way through a feed's units.
#[derive(Default)]
struct Job {
    batch: Batch,
    feed: usize,
    unit: usize,
    entry: usize,
    /// Another rank has yet to hear of these facts, and might miss a fact that comes to meet them.
    is_unindexed: bool,
}

pub struct Schedule {
    target: Target,
    pub units: Vec<Unit>,
    /// By message tag, the unit.
    channels: Vec<u32>,
    pub feeds: Vec<Feed>,
    /// The feeds that a table's growth wakes.
    by_table: FxHashMap<TableId, usize>,
    pub queues: Vec<VecDeque<usize>>,
    /// Begun, and left for the next superstep.
    jobs: VecDeque<Job>,
    spare: Batch,
    pub rounds: u64,
}

impl Schedule {
    pub fn new(target: Target) -> Self {
        let (units, channels, feeds, by_table, jobs, spare) = Default::default();
        Self { target, units, channels, feeds, by_table, queues: vec![VecDeque::new()], jobs, spare, rounds: 0 }
    }

    /// Adds a kernel to the feed for `supply`, and returns the feed. Copies, which have no `cost`, must come first.
    pub fn add(&mut self, planned: Planned, name: String, cost: Option<usize>, supply: Supply, queue: usize) -> usize {
        let unit = Unit::new(planned, name, self.channels.len() as u32, cost);
        self.channels.resize(self.channels.len() + unit.kernel.steps.len() + 1, self.units.len() as u32);
        let feed = match supply {
            Supply::News(table) => *self.by_table.entry(table).or_insert(self.feeds.len()),
            _ => self.feeds.len(),
        };
        if feed == self.feeds.len() {
            self.feeds.push(Feed { supply, units: Vec::new(), copies: 0, queue, is_queued: true });
            self.queues.resize_with(self.queues.len().max(queue + 1), VecDeque::new);
            self.queues[queue].push_back(feed);
        }
        self.feeds[feed].units.push(self.units.len());
        self.feeds[feed].copies += usize::from(cost.is_none());
        self.units.push(unit);
        feed
    }

    #[inline]
    fn run(&mut self, rank: &mut Rank, unit: usize, resume: Option<usize>, input: Input) -> Outcome<usize> {
        let unit = &mut self.units[unit];
        let read = unit.run(rank, self.target, resume, input)?;
        for (table, _) in
            unit.written.iter().filter(|(table, before)| rank.machine.store.table(*table).facts != *before)
        {
            if let Some(&at) = self.by_table.get(table).filter(|&&at| !self.feeds[at].is_queued) {
                self.feeds[at].is_queued = true;
                self.queues[self.feeds[at].queue].push_back(at);
            }
        }
        Ok(read)
    }

    /// Runs the first of these messages, and as many more as are for the same step. Returns how many cells it read.
    #[inline]
    pub fn deliver(&mut self, rank: &mut Rank, messages: &[u64]) -> Outcome<usize> {
        let [tag, _]: [u32; 2] = bytemuck::cast(messages[0]);
        let unit = self.channels[tag as usize] as usize;
        self.run(rank, unit, Some((tag - self.units[unit].channel) as usize), Input::Messages(messages))
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Carries on with the jobs from earlier supersteps, until the outboxes are full.
    pub fn resume_jobs(&mut self, rank: &mut Rank) -> Outcome {
        for _ in 0..self.jobs.len() {
            let Some(job) = self.jobs.pop_front_if(|_| !rank.machine.is_full()) else { break };
            self.advance(rank, job)?;
        }
        Ok(())
    }

    #[inline]
    fn advance(&mut self, rank: &mut Rank, mut job: Job) -> Outcome {
        while let Some(&unit) = self.feeds[job.feed].units.get(job.unit) {
            let Feed { supply: Supply::News(table) | Supply::Scan(table, _), copies, .. } = self.feeds[job.feed] else {
                break;
            };
            if job.unit == copies && std::mem::take(&mut job.is_unindexed) {
                self.jobs.push_back(job);
                return Ok(());
            }
            let sent = rank.machine.store.post.index_messages;
            job.entry += self.run(rank, unit, None, Input::Stored(table, &job.batch.entries[job.entry..]))?;
            job.is_unindexed |= rank.machine.store.post.index_messages != sent;
            if job.entry < job.batch.entries.len() {
                self.jobs.push_back(job);
                return Ok(());
            }
            (job.unit, job.entry) = (job.unit + 1, 0);
        }
        self.spare = job.batch;
        Ok(())
    }

    /// Fires one batch from the feed whose turn it is. Returns false if the queue is empty.
    #[inline]
    pub fn fire(&mut self, rank: &mut Rank, queue: usize) -> Outcome<bool> {
        let Some(&at) = self.queues[queue].front() else { return Ok(false) };
        let (feed, store) = (&mut self.feeds[at], &mut rank.machine.store);
        let has_batch = match &mut feed.supply {
            Supply::News(table) => store.table_mut(*table).take_news(&mut self.spare),
            Supply::Scan(table, next) => {
                let kernel = &self.units[feed.units[0]].kernel;
                let (is_finished, is_searched) = (kernel.source_is_finished(), kernel.searches_source());
                // A copy closes a set's gaps, and cuts it into pieces between which the kernel can pause.
                let borrows =
                    |set: Set| is_searched || is_finished && set.is_bitmap() && set.span().len() <= LONGEST_PIECE;
                *next = self.spare.scan(store.table(*table), *next, borrows);
                !self.spare.entries.is_empty()
            }
            Supply::Once(has_run) => {
                if !std::mem::replace(has_run, true) && store.rank == 0 {
                    let unit = feed.units[0];
                    self.run(rank, unit, None, Input::Once)?;
                }
                false
            }
        };
        if !has_batch {
            self.feeds[at].is_queued = false;
            self.queues[queue].pop_front();
            self.rounds += 1;
            return Ok(true);
        }
        let batch = std::mem::take(&mut self.spare);
        self.advance(rank, Job { batch, feed: at, ..Job::default() })?;
        if let Supply::News(table) = self.feeds[at].supply
            && rank.machine.store.table(table).agenda.as_ref().is_some_and(|agenda| agenda.has_ended_sweep())
        {
            self.queues[queue].rotate_left(1);
            self.rounds += 1;
        }
        Ok(true)
    }
}
