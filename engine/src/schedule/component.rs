//! Streams that depend on each other, and whose turn it is.
//!
//! The stream at the front of the queue fires until it is at rest, or yields. While there is little to fire, one
//! thread does it, and writes straight into the tables. Anything wider is left for a shared round.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustc_hash::FxHashMap;
use slog_kernels::{Ending, Input, SHARES};
use slog_rt::loan::{Link, Loan, update_links};
use slog_rt::table::{Batch, Outlook, Portion, Table, TableId};
use slog_threads::Pool;

use super::hand::{Context, Hand, Leftovers, Patience};
use super::round::{GRAIN, Round};
use super::stream::{Job, Load, Source, Stream};
use super::unit::Unit;
use crate::failure::Outcome;

/// A batch that takes one thread this many grains is put down, so that the rest of it can be shared.
const GRAINS_ALONE: u64 = 2;
/// A round with this many grains for each thread takes no more streams. Facts that wait merge into fewer, larger batches.
const GRAINS_PER_ROUND: u64 = 64;
const MOST_COMPANIONS: usize = 64;
/// A stream with this many grains ready may pass a few that have fewer.
const GRAINS_TO_OVERTAKE: u64 = 16;
const MOST_OVERTAKEN: usize = 8;
/// With fewer entries than this for each thread, heavy ones are cut.
const FEWEST_ENTRIES: usize = 8;
/// Adding one record to a link, and how many are worth the setting up.
const EFFORT_PER_LINKED: u64 = 8;
const FEWEST_LINKED: usize = 32;

/// What a component has to do next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prospect {
    /// Nothing, at this priority and before the next exchange.
    Idle,
    Narrow,
    /// With an estimate of the effort.
    Wide(u64),
}

/// A stream's place in the queues.
struct Ticket {
    is_queued: bool,
    /// The changes that its table had had when it was last found at rest.
    changes_seen: u64,
    frontiers: u64,
    /// The streams whose tables its units add to.
    feeds: Vec<usize>,
    /// For each link to its own table, a unit that reads it, and which of that one's links it is.
    links: Vec<(Arc<Unit>, usize)>,
}

/// How much has been fired.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub load: Load,
    pub turns: u64,
    /// How often all that one stream had ready had to be finished before there was more, for the stream with the most.
    pub frontiers: u64,
    pub supersteps: u64,
}

impl std::ops::Add for Progress {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.load.add(other.load);
        let (frontiers, supersteps) = (self.frontiers + other.frontiers, self.supersteps + other.supersteps);
        Self { turns: self.turns + other.turns, frontiers, supersteps, ..self }
    }
}

pub struct Component {
    pub streams: Vec<Stream>,
    tickets: Vec<Ticket>,
    /// By priority, the streams that may have facts.
    pub queues: Vec<VecDeque<usize>>,
    leftovers: Leftovers,
    /// Those that are out of their queue until the next exchange, though they have facts.
    pub early: Vec<usize>,
    /// The streams that were last found to have facts ready, and how many the first has.
    serving: Vec<usize>,
    ready: usize,
    /// The effort of the last prospect, if there are threads to share it.
    pub expected: u64,
    pub progress: Progress,
}

impl Component {
    pub fn new(streams: Vec<Stream>) -> Self {
        let by_table: FxHashMap<TableId, usize> =
            streams.iter().enumerate().filter_map(|(at, stream)| Some((stream.delta()?, at))).collect();
        let mut links = FxHashMap::<TableId, BTreeMap<TableId, _>>::default();
        for unit in streams.iter().flat_map(|stream| &stream.units) {
            unit.links()
                .zip(0..)
                .for_each(|(link, at)| _ = links.entry(link.of).or_default().insert(link.own, (unit.clone(), at)));
        }
        let ticket = |stream: &Stream| {
            let written = stream.units.iter().flat_map(|unit| &unit.written);
            let mut feeds: Vec<usize> = written.filter_map(|table| by_table.get(table).copied()).collect();
            feeds.sort_unstable();
            feeds.dedup();
            let links =
                stream.delta().and_then(|table| links.remove(&table)).unwrap_or_default().into_values().collect();
            Ticket { is_queued: true, changes_seen: 0, frontiers: 0, feeds, links }
        };
        let mut queues = vec![VecDeque::new(); streams.iter().map(|stream| stream.priority + 1).max().unwrap_or(1)];
        streams.iter().enumerate().for_each(|(at, stream)| queues[stream.priority].push_back(at));
        let (tickets, (leftovers, early, serving, ready, progress)) =
            (streams.iter().map(ticket).collect(), Default::default());
        Self { streams, tickets, queues, leftovers, early, serving, ready, expected: 0, progress }
    }

    pub fn has_jobs(&self) -> bool {
        !self.leftovers.jobs.is_empty() || !self.leftovers.held.is_empty()
    }

    /// Follows an exchange.
    pub fn resume(&mut self) {
        self.release_held();
        self.early.drain(..).for_each(|number| self.queues[self.streams[number].priority].push_back(number));
    }

    /// Says that all copies made so far are in their indexes.
    #[inline]
    fn release_held(&mut self) {
        self.leftovers.jobs.append(&mut self.leftovers.held);
    }

    /// Queues the streams that this one has given new facts.
    #[inline]
    fn wake_after(&mut self, stream: usize, loan: &Loan) {
        (0..self.tickets[stream].feeds.len()).for_each(|at| self.wake(self.tickets[stream].feeds[at], loan));
    }

    pub fn wake_all(&mut self, loan: &Loan) {
        (0..self.streams.len()).for_each(|stream| self.wake(stream, loan));
    }

    #[inline]
    fn wake(&mut self, number: usize, loan: &Loan) {
        let (ticket, stream) = (&mut self.tickets[number], &self.streams[number]);
        if !ticket.is_queued && stream.delta().is_some_and(|table| loan.get(table).changes() != ticket.changes_seen) {
            ticket.is_queued = true;
            self.queues[stream.priority].push_back(number);
        }
    }

    /// Finds the stream whose turn it is, and says how many facts it has ready.
    #[inline]
    fn turn(&mut self, loan: &mut Loan, priority: usize) -> Option<(usize, usize)> {
        let queue = self.queues.get_mut(priority)?;
        loop {
            let number = *queue.front()?;
            let (stream, ticket) = (&self.streams[number], &mut self.tickets[number]);
            match stream.advance(loan) {
                Outlook::Ready(count) => return Some((number, count)),
                Outlook::Yielding => queue.rotate_left(1),
                Outlook::Early => self.early.extend(queue.pop_front()),
                Outlook::AtRest => {
                    ticket.changes_seen = stream.delta().map_or(0, |table| loan.get(table).changes());
                    ticket.is_queued = false;
                    queue.pop_front();
                }
            }
            self.progress.turns += 1;
        }
    }

    /// With no priority, only the jobs in hand are finished.
    #[inline]
    pub fn prospect(&mut self, context: &Context, loan: &mut Loan, priority: Option<usize>) -> Prospect {
        self.serving.clear();
        let effort = if let Some(last) = self.leftovers.jobs.last() {
            if last.is_stalled {
                return Prospect::Narrow;
            }
            self.leftovers.jobs.iter().map(|job| self.streams[job.stream].estimate_span(&job.span)).sum()
        } else {
            let Some((number, ready)) = priority.and_then(|priority| self.turn(loan, priority)) else {
                return Prospect::Idle;
            };
            let (number, ready) = if context.pool.threads() > 1 {
                self.give_way(loan, number, ready, context.pool)
            } else {
                (number, ready)
            };
            self.ready = ready;
            self.serving.push(number);
            if context.pool.threads() == 1 {
                return Prospect::Narrow;
            }
            let enough = GRAINS_PER_ROUND * (context.pool.threads() * GRAIN) as u64;
            let effort = self.add_companions(loan, number, self.streams[number].estimate(ready), enough);
            self.keep_alike_together(loan);
            effort
        };
        self.expected = effort;
        let is_wide = context.pool.threads() > 1 && effort >= 2 * context.pool.grain(GRAIN) as u64;
        if is_wide { Prospect::Wide(effort) } else { Prospect::Narrow }
    }

    /// A stream with little ready lets one with much go first. A long chain of small steps then runs beside those that
    /// start later, in their rounds, where it would have kept all threads but one waiting.
    #[inline]
    fn give_way(&mut self, loan: &mut Loan, first: usize, ready: usize, pool: &Pool) -> (usize, usize) {
        let (queue, much) =
            (&mut self.queues[self.streams[first].priority], GRAINS_TO_OVERTAKE * pool.grain(GRAIN) as u64);
        if self.streams[first].estimate(ready) < much {
            for (at, &number) in queue.iter().enumerate().skip(1).take(MOST_OVERTAKEN) {
                if let Some(ready) = self.streams[number].ready_out_of_turn(loan)
                    && self.streams[number].estimate(ready) >= much
                {
                    queue.rotate_left(at);
                    return (number, ready);
                }
            }
        }
        (first, ready)
    }

    /// Nested facts get their keys in the order of firing, and pack well in sets if those that are alike are neighbours.
    /// Shards scatter the groups that they come from, so those are sorted.
    fn keep_alike_together(&self, loan: &mut Loan) {
        for stream in self.serving.iter().map(|&number| &self.streams[number]).filter(|stream| stream.interns) {
            stream.delta().and_then(|table| loan.get_mut(table)).into_iter().for_each(Table::sort_scattered);
        }
    }

    /// Serves also the streams that would be next and fit in the round, unless an order says that facts should wait. One
    /// that did not fit would pass on only a part of its facts, and those that are alike would then stay apart for good.
    /// Returns the effort of all together.
    fn add_companions(&mut self, loan: &mut Loan, first: usize, mut effort: u64, enough: u64) -> u64 {
        if effort >= enough || self.streams[first].is_ordered(loan) {
            return effort;
        }
        for &number in self.queues[self.streams[first].priority].iter().skip(1).take(MOST_COMPANIONS) {
            let stream = &self.streams[number];
            if let Some(ready) = stream.ready_out_of_turn(loan)
                && effort + stream.estimate(ready) <= enough
            {
                self.serving.push(number);
                effort += stream.estimate(ready);
            }
        }
        effort
    }

    /// Does one batch of the last prospect, on this thread. A long one is put down if another thread is idle.
    #[inline]
    pub fn fire(
        &mut self,
        context: &Context,
        loan: &mut Loan,
        hand: &mut Hand,
        is_anyone_idle: &AtomicBool,
    ) -> Outcome {
        let patience = Patience { effort: GRAINS_ALONE * context.pool.grain(GRAIN) as u64, is_anyone_idle };
        let (number, load) = match self.leftovers.jobs.pop() {
            Some(Job { stream: number, batch, span, .. }) => {
                let effort = hand.work(context, loan, (&self.streams[number], &batch), span, patience)?;
                hand.put_down((number, &self.streams[number]), batch, &mut self.leftovers);
                (number, Load { effort, ..Load::default() })
            }
            None => (self.serving[0], self.fire_fresh(context, loan, hand, patience)?),
        };
        self.note(context, number, load, loan);
        Ok(())
    }

    #[inline]
    fn fire_fresh(&mut self, context: &Context, loan: &mut Loan, hand: &mut Hand, patience: Patience) -> Outcome<Load> {
        let (number, mut batch, mut load) = (self.serving[0], hand.spare(), Load::default());
        let stream = &self.streams[number];
        if let Some(span) = stream.take(loan, 0, stream.portion_alone(), &mut batch) {
            self.tickets[number].frontiers += u64::from(span.entries.len() >= self.ready);
            load = Load { effort: hand.work(context, loan, (stream, &batch), span, patience)?, ..Load::of(&batch) };
        }
        hand.put_down_fresh((number, stream), batch, &mut self.leftovers);
        Ok(load)
    }

    #[inline]
    fn note(&mut self, context: &Context, number: usize, load: Load, loan: &Loan) {
        self.streams[number].learn(load);
        self.progress.load.add(load);
        self.progress.frontiers = self.progress.frontiers.max(self.tickets[number].frontiers);
        self.wake_after(number, loan);
        if !context.is_distributed {
            self.release_held();
        }
    }

    /// Where a few entries are each much work, makes jobs of them, which threads can cut. Returns what it has taken, by
    /// stream, which is not to be learnt before its effort is.
    fn cut_heavy_entries(&mut self, context: &Context, tables: &mut [Table]) -> Vec<(usize, Load)> {
        let (mut loan, grain, mut taken) = (Loan::whole(tables), context.pool.grain(GRAIN) as u64, Vec::new());
        for &number in &self.serving {
            let (stream, mut batch) = (&self.streams[number], Batch::default());
            if stream.estimate(1) >= GRAINS_ALONE * grain
                && let Outlook::Ready(ready) = stream.advance(&mut loan)
                && stream.wants_cutting(ready, FEWEST_ENTRIES * context.pool.threads())
                && let Some(span) = stream.take(&loan, 0, Portion::USUAL, &mut batch)
            {
                taken.push((number, Load::of(&batch)));
                self.leftovers.jobs.push(Job { stream: number, batch: batch.into(), span, is_stalled: false });
            }
        }
        taken
    }

    /// Those that some streams read in a round. Of two facts that fire in it, the one whose stream is served later must see
    /// the other.
    fn links_read(&self, streams: &[usize]) -> Vec<Link<'_>> {
        let read = |&number: &usize| {
            let earlier = &self.serving[..self.serving.iter().position(|&it| it == number).map_or(0, |at| at + 1)];
            self.streams[number].units.iter().flat_map(|unit| unit.links()).map(move |link| {
                let is_firing = || earlier.iter().any(|&other| self.streams[other].delta() == Some(link.of));
                Link { may_lag: link.may_lag && !is_firing(), ..link }
            })
        };
        streams.iter().flat_map(read).collect()
    }

    /// The links to the tables that are about to fire, which are behind, and not `read` in this round. Updating them
    /// beside it, for up to so much effort, spares a later round the wait.
    fn idle_links(&self, loan: &Loan, read: &[TableId], effort: u64, pool: &Pool) -> Vec<Link<'_>> {
        let all = self.serving.iter().flat_map(|&number| &self.tickets[number].links);
        let is_worth_it = |link: &Link| {
            (pool.grain(FEWEST_LINKED)..=(effort / EFFORT_PER_LINKED) as usize).contains(&loan.lacking(link))
        };
        let links = all.filter_map(|(unit, at)| unit.links().nth(*at)).map(|link| Link { may_lag: false, ..link });
        links.filter(|link| !read.contains(&link.own) && is_worth_it(link)).collect()
    }

    /// Does as much of the last prospect as one shared round can.
    pub fn share(&mut self, context: &Context, tables: &mut [Table], hands: &mut [Hand], effort: u64) -> Outcome {
        // A rule with no atoms is for rank 0 alone, and has nothing to share.
        self.serving.retain(|&number| !matches!(self.streams[number].source, Source::Once(_)));
        // The threads end together if the lightest entries come last.
        self.serving.sort_by_key(|&number| Reverse(self.streams[number].estimate(1)));
        let taken = self.cut_heavy_entries(context, tables);
        let (stalled, jobs): (Vec<Job>, Vec<Job>) = self.leftovers.jobs.drain(..).partition(|job| job.is_stalled);
        let mut involved: Vec<usize> = jobs.iter().map(|job| job.stream).chain(self.serving.iter().copied()).collect();
        involved.sort_unstable();
        involved.dedup();
        for stream in involved.iter().map(|&number| &self.streams[number]) {
            stream.prepare(&context.toolchain, context.pool, stream.ready());
        }
        let links = self.links_read(&involved);
        let read = Vec::from_iter(links.iter().map(|link| link.own));
        update_links(tables, links, context.values, context.pool);

        let idle_links =
            self.idle_links(&Loan::frozen(tables), &read, effort / context.pool.threads() as u64, context.pool);
        let round = Round::new(context, &self.streams, &self.serving, jobs, effort, self.progress.load.effort);
        let results = round.run(tables, hands, idle_links);
        self.leftovers.jobs = results.leftovers.jobs;
        self.leftovers.jobs.extend(stalled);
        self.leftovers.held.extend(results.leftovers.held);
        for number in involved {
            self.tickets[number].frontiers += 1;
            let mut load = Load::default();
            taken
                .iter()
                .chain(&results.loads)
                .filter(|(stream, _)| *stream == number)
                .for_each(|&(_, part)| load.add(part));
            self.note(context, number, load, &Loan::frozen(tables));
        }
        self.leftovers.jobs.sort_by_key(|job| job.is_stalled);
        results.failure.map_or(Ok(()), Err)
    }

    /// Runs messages for one step of a stream's unit, for as long as they are for it. Returns how many cells it read.
    pub fn deliver(
        &mut self,
        context: &Context,
        loan: &mut Loan,
        hand: &mut Hand,
        [stream, unit, step]: [usize; 3],
        messages: &[u64],
    ) -> Outcome<usize> {
        let (unit, before) = ((&*self.streams[stream].units[unit], Some(step)), hand.worker.effort());
        let (Ending::Read(read) | Ending::Stalled(read)) =
            hand.call(context, loan, unit, (Input::Messages(messages), 0..SHARES, 0), |_| false)?;
        self.progress.load.effort += hand.worker.effort() - before;
        self.wake_after(stream, loan);
        Ok(read)
    }
}
