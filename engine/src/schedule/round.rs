//! A *shared round*. First the tables are frozen, and all threads fire batches and stage what they derive. Then they
//! merge that into the tables. The first part ends when one thread has filled its stage or worked long, or finds nothing
//! more to take.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

use slog_rt::loan::{Link, Loan};
use slog_rt::net::exchange::Failure;
use slog_rt::stage::{self, Stage};
use slog_rt::table::{Batch, Table};
use slog_threads::sync::lock;

use super::hand::{Context, Hand, Leftovers, Patience};
use super::stream::{Job, Load, Span, Stream};
use crate::failure::Outcome;

/// The effort that is worth handing to another thread.
pub const GRAIN: usize = 1 << 10;
/// A batch takes at most about this, which is how long threads may wait when one has filled its stage.
const LONGEST_BATCH: u64 = 1 << 13;
/// A thread's part of a round. A bad plan may stage nothing, and is noticed only between rounds, so it starts at this.
const FIRST_BUDGET: u64 = 1 << 18;
/// It grows to this, as one in so many parts of the work before it.
const LARGEST_BUDGET: u64 = 1 << 20;
const ROUNDS_BEFORE: u64 = 32;
/// The parts of one entry repeat some of its work, so they may be longer.
const LONGEST_PART: u64 = 1 << 15;
const SHORTEST_BATCH: usize = 1 << 8;
/// And it must be worth a call of each of its stream's kernels.
const SHORTEST_CALL: usize = 1 << 6;
/// What is put down may make a round of its own, so a batch that is likely to end soon is not.
const PATIENCE: usize = 4 * GRAIN;
/// Of the work that is left. So batches shrink as it runs out, and threads end together although the estimates are rough.
const BATCHES_PER_THREAD: u64 = 2;

/// What is left when the threads have stopped.
#[derive(Default)]
pub struct Results {
    pub leftovers: Leftovers,
    /// By the number of a stream, which may come more than once.
    pub loads: Vec<(usize, Load)>,
    pub failure: Option<Failure>,
}

pub struct Round<'a> {
    context: &'a Context<'a>,
    streams: &'a [Stream],
    /// The streams that have facts ready, in the order in which to empty them.
    serving: &'a [usize],
    jobs: Mutex<Vec<Job>>,
    /// An estimate of the effort that no thread has taken.
    untaken: AtomicI64,
    /// How much each thread may spend.
    budget: u64,
    threads: usize,
    is_ending: AtomicBool,
}

impl<'a> Round<'a> {
    /// `effort` is an estimate of all that there is to do, and `spent` is what these plans have cost so far.
    pub fn new(
        context: &'a Context,
        streams: &'a [Stream],
        serving: &'a [usize],
        jobs: Vec<Job>,
        effort: u64,
        spent: u64,
    ) -> Self {
        let pool = context.pool;
        let threads = (effort as usize / pool.grain(GRAIN)).clamp(2, pool.threads());
        Self {
            context,
            streams,
            serving,
            jobs: jobs.into(),
            untaken: effort.min(i64::MAX as u64).cast_signed().into(),
            budget: (spent / ROUNDS_BEFORE).clamp(FIRST_BUDGET, LARGEST_BUDGET),
            threads,
            is_ending: false.into(),
        }
    }

    /// The threads first update these `links`, which no kernel of the round may read.
    pub fn run(self, tables: &mut [Table], hands: &mut [Hand], links: Vec<Link>) -> Results {
        let (mut owners, Context { pool, values, .. }) = (Vec::new(), self.context);
        let (links, loans) = Loan::beside_links(tables, links, &mut owners);
        let (links, mut seats) =
            (Mutex::new(links), Vec::from_iter(loans.take(self.threads).map(|it| (it, Results::default()))));
        pool.for_each_with(self.threads, hands, &mut seats, |hand, (loan, results)| {
            std::iter::from_fn(|| lock(&links).pop()).for_each(|(mut loan, link)| loan.update_link(link, values));
            results.failure = self.derive(hand, loan, results).err();
            self.is_ending.store(true, Relaxed);
        });
        let seats = Vec::from_iter(seats.into_iter().map(|(_, results)| results));
        drop(links);
        // Also after a failure, since facts that have been interned must be committed.
        let mut stages: Vec<&mut Stage> = hands.iter_mut().map(|hand| &mut hand.worker.stage).collect();
        stage::merge(tables, values, &mut stages, pool);
        let mut all = Results::default();
        all.leftovers.jobs = std::mem::take(&mut lock(&self.jobs));
        for seat in seats {
            all.leftovers.jobs.extend(seat.leftovers.jobs);
            all.leftovers.held.extend(seat.leftovers.held);
            all.loads.extend(seat.loads);
            all.failure = all.failure.into_iter().chain(seat.failure).min_by_key(|failure| failure.cause);
        }
        all
    }

    fn batch_effort(&self, units: usize, longest: u64) -> u64 {
        let share = self.untaken.load(Relaxed).max(0) as u64 / (BATCHES_PER_THREAD * self.threads as u64);
        share.min(longest).max(self.context.pool.grain(SHORTEST_BATCH.max(SHORTEST_CALL * units)) as u64)
    }

    /// Returns the effort. The `budget` pays also for what is left over, since that must be finished under the same plan.
    fn work(
        &self,
        hand: &mut Hand,
        loan: &mut Loan,
        (stream, batch): (&Stream, &Batch),
        (span, budget): (Span, &mut u64),
    ) -> Outcome<u64> {
        let expected = stream.estimate_span(&span);
        self.untaken.fetch_sub(expected as i64, Relaxed);
        let patience = Patience { effort: self.context.pool.grain(PATIENCE) as u64, is_anyone_idle: &self.is_ending };
        let effort = hand.work(self.context, loan, (stream, batch), span, patience)?;
        *budget = budget.saturating_sub(if hand.has_unfinished() { effort.max(expected) } else { effort });
        Ok(effort)
    }

    fn may_go_on(&self, hand: &Hand, budget: u64) -> bool {
        budget > 0 && !hand.worker.is_full() && !self.is_ending.load(Relaxed)
    }

    fn derive(&self, hand: &mut Hand, loan: &mut Loan, results: &mut Results) -> Outcome {
        let mut budget = self.budget;
        for &number in self.serving {
            let (stream, mut load) = (&self.streams[number], Load::default());
            let longest = LONGEST_BATCH * stream.breadth() as u64;
            let mut has_more = true;
            while has_more && self.may_go_on(hand, budget) {
                let (mut batch, portion) =
                    (hand.spare(), stream.portion(self.batch_effort(stream.units.len(), longest), load));
                let span = stream.take(loan, hand.thread, portion, &mut batch);
                has_more = span.is_some();
                if let Some(span) = span {
                    let effort = self.work(hand, loan, (stream, &batch), (span, &mut budget))?;
                    load.add(Load { effort, ..Load::of(&batch) });
                }
                hand.put_down_fresh((number, stream), batch, &mut results.leftovers);
            }
            results.loads.push((number, load));
        }
        // These go last, since they can be cut finest.
        while let Some(job) = self.may_go_on(hand, budget).then(|| self.take_job()).flatten() {
            let stream = &self.streams[job.stream];
            let effort = self.work(hand, loan, (stream, &job.batch), (job.span, &mut budget))?;
            results.loads.push((job.stream, Load { effort, ..Load::default() }));
            hand.put_down((job.stream, stream), job.batch, &mut results.leftovers);
        }
        Ok(())
    }

    fn take_job(&self) -> Option<Job> {
        let jobs = &mut *lock(&self.jobs);
        loop {
            let last = jobs.last_mut()?;
            let effort = match last.span.entries.len() {
                1 => self.batch_effort(1, LONGEST_PART),
                _ => self.batch_effort(last.span.units.len(), LONGEST_BATCH),
            };
            let Some(span) = self.streams[last.stream].split(&mut last.span, effort) else {
                return jobs.pop();
            };
            let front = Job { span, ..last.clone() };
            jobs.push(front);
        }
    }
}
