//! One thread's part in firing rules: it takes a batch through a stream's kernels, and counts what that costs.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use slog_kernels::{Call, Ending, Input, Worker};
use slog_rt::loan::Loan;

use slog_rt::table::{Batch, TableId};
use slog_rt::values::Values;
use slog_threads::Pool;
use slog_threads::sync::lock;

use super::foresight::Buffers;
use super::stream::{Job, Source, Span, Stream};
use super::unit::{Toolchain, Unit};
use crate::failure::{Outcome, kernel_failure};
use crate::guard::Guard;
use crate::report::RuleCost;

/// In a round, each batch of a stream with copies is held until those are merged.
const MOST_SPARES: usize = 64;

/// What all threads read while they run kernels.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub values: &'a Values,
    pub pool: &'a Pool,
    pub toolchain: Toolchain<'a>,
    pub guard: &'a Guard,
    /// The tables whose facts count towards the limit.
    pub counted: &'a [TableId],
    pub is_profiled: bool,
    pub is_distributed: bool,
}

/// When to put a batch down: once it has taken so much effort, and another thread is idle.
#[derive(Clone, Copy)]
pub struct Patience<'a> {
    pub effort: u64,
    pub is_anyone_idle: &'a AtomicBool,
}

/// What was left of a batch.
#[derive(Default)]
pub struct Leftovers {
    /// Those that may go on at once.
    pub jobs: Vec<Job>,
    /// Those that wait until the copies of their facts are in the indexes, or two facts could miss each other.
    pub held: Vec<Job>,
}

#[repr(align(128))]
pub struct Hand {
    pub thread: usize,
    pub worker: Worker,
    /// By account. The stage counts the new facts.
    costs: Vec<RuleCost>,
    spares: Vec<Batch>,
    foreseen: Buffers,
    /// The spans that the last batch left, each with whether it has stalled.
    unfinished: Vec<(Span, bool)>,
}

impl Hand {
    pub fn new(thread: usize, worker: Worker) -> Self {
        let (costs, spares, foreseen, unfinished) = Default::default();
        Self { thread, worker, costs, spares, foreseen, unfinished }
    }

    /// A batch to fill, which [`Self::put_down_fresh`] takes back.
    #[inline]
    pub fn spare(&mut self) -> Batch {
        self.spares.pop().unwrap_or_default()
    }

    #[inline]
    fn recycle(&mut self, batch: Option<Batch>) {
        self.spares.extend(batch.filter(|_| self.spares.len() < MOST_SPARES));
    }

    pub fn open_accounts(&mut self, count: usize) {
        self.costs.resize(count, RuleCost::default());
        self.worker.stage.new_facts.resize(count, 0);
    }

    pub fn visited(&self, account: usize) -> u64 {
        self.costs[account].visited
    }

    /// Adds what it has counted to `totals`, and starts again from nothing.
    pub fn close_accounts(&mut self, totals: &mut [RuleCost]) {
        for ((total, cost), new_facts) in
            totals.iter_mut().zip(self.costs.drain(..)).zip(self.worker.stage.new_facts.drain(..))
        {
            total.add(RuleCost { new_facts, ..cost });
        }
    }

    /// Runs a kernel once: from its source, or with messages from a step.
    #[inline]
    pub fn call(
        &mut self,
        context: &Context,
        loan: &mut Loan,
        (unit, resume): (&Unit, Option<usize>),
        (input, shares, waiting): (Input, Range<usize>, usize),
        must_pause: impl Fn(u64) -> bool,
    ) -> Outcome<Ending> {
        let start = context.is_profiled.then(Instant::now);
        let (visited, effort) = (self.worker.visited, self.worker.effort());
        if !loan.is_frozen() {
            unit.links().for_each(|link| loan.update_link(link, context.values));
        }
        let all = if let Input::Entries(entries) = input { entries } else { &[] };
        let kept = unit.foresight.prepare(loan, all, self.worker.limits.large_table, &mut self.foreseen);
        self.worker.visited += (all.len() - kept.len()) as u64;
        let (input, waiting) = match input {
            Input::Entries(_) => (Input::Entries(kept), waiting * (1 + kept.len()) / (1 + all.len())),
            _ => (input, waiting),
        };
        let supervisor = |loan: &Loan, visited: u64| {
            let readable = context.counted.iter().filter(|&&table| loan.may_read(table));
            let facts = || readable.map(|&table| loan.get(table).facts()).sum();
            context.guard.check_in(unit.rule, facts).map(|()| must_pause(visited))
        };
        let has_room = |bytes| {
            *lock(&context.guard.controls.rule) = Some(unit.rule);
            context.guard.check_memory(bytes)
        };
        let tiers = unit.tiers(resume, &context.toolchain);
        let call = Call {
            input,
            waiting,
            shares,
            channel: unit.channel.load(Relaxed),
            account: unit.account as u32,
            // A computed relation would wait once for each fact that it builds.
            asked: if unit.kernel.functions.is_empty() { &unit.mirrors } else { &[] },
            keeps_gathers: unit.keeps_gathers.load(Relaxed),
            supervisor: &supervisor,
            has_room: &has_room,
        };
        // SAFETY: a schedule, and so each of its units, is made again whenever a table is replaced. The code is for this
        // rank's target and for `resume`, which goes with messages. A loan covers the tables of the unit's component. A
        // batch owns its sets, or borrows those of a finished relation.
        let ending = unsafe { slog_kernels::run(tiers, &mut self.worker, loan, context.values, &call) };
        tiers.warm(effort + (all.len() - kept.len()) as u64..self.worker.effort(), context.pool);
        let cost = &mut self.costs[unit.account];
        cost.visited += self.worker.visited - visited;
        cost.overflows += u64::from(self.worker.has_overflowed);
        start.inspect(|start| cost.time += start.elapsed());
        let among_all = |read| match kept.get(read) {
            _ if kept.len() == all.len() => read,
            next => next.and_then(|next| all.iter().position(|entry| entry == next)).unwrap_or(all.len()),
        };
        Ok(match ending.map_err(|fault| kernel_failure(fault, unit.rule))? {
            Ending::Read(read) => Ending::Read(among_all(read)),
            Ending::Stalled(read) => Ending::Stalled(among_all(read)),
        })
    }

    /// Takes some of a batch through some units, as far as it may. Returns the effort. [`Self::put_down`] must follow.
    #[inline]
    pub fn work(
        &mut self,
        context: &Context,
        loan: &mut Loan,
        (stream, batch): (&Stream, &Batch),
        span: Span,
        patience: Patience,
    ) -> Outcome<u64> {
        let (Span { entries, units, shares, .. }, start) = (span, self.worker.effort());
        if [entries.start, units.start, shares.start] == [0; 3] {
            self.worker.visited += batch.passed_over;
            self.costs[stream.units[0].account].visited += batch.passed_over;
        }
        self.foreseen.forget();
        let part = |entries, units| Span { entries, units, shares: shares.clone(), entry_effort: 0 };
        let (index_messages, has_copied) = (self.worker.post.index_messages, units.start < stream.copies);
        let is_overdue = |effort: u64| effort >= patience.effort && patience.is_anyone_idle.load(Relaxed);
        for at in stream.units_for(loan, batch.entries().get(entries.clone()).unwrap_or_default(), units.clone()) {
            let (spent, worker) = (self.worker.effort() - start, &self.worker);
            let is_unindexed =
                at == stream.copies && (loan.is_frozen() || worker.post.index_messages != index_messages);
            if at > units.start && (has_copied && is_unindexed || worker.is_full() || is_overdue(spent)) {
                self.unfinished.push((part(entries, at..units.end), false));
                break;
            }
            let input = match stream.source {
                Source::Once(_) => Input::Once,
                _ => Input::Entries(&batch.entries()[entries.clone()]),
            };
            let ending =
                self.call(context, loan, (&stream.units[at], None), (input, shares.clone(), stream.ready()), |rows| {
                    is_overdue(spent + rows)
                })?;
            let (Ending::Read(read) | Ending::Stalled(read)) = ending;
            if read < entries.len() {
                let stop = entries.start + read;
                let next = stop + usize::from(matches!(ending, Ending::Stalled(_)));
                let entry_effort = (self.worker.effort() - start - spent) / read.max(1) as u64;
                self.unfinished.extend([
                    (part(entries.start..stop, at + 1..units.end), false),
                    (part(stop..next, at..units.end), true),
                    (Span { entry_effort, ..part(next..entries.end, at..units.end) }, false),
                ]);
                break;
            }
        }
        Ok(self.worker.effort() - start)
    }

    /// As `put_down`, for a batch that is in no job yet.
    #[inline]
    pub fn put_down_fresh(&mut self, stream: (usize, &Stream), batch: Batch, leftovers: &mut Leftovers) {
        if self.has_unfinished() { self.put_down(stream, batch.into(), leftovers) } else { self.recycle(Some(batch)) }
    }

    #[inline]
    pub fn has_unfinished(&self) -> bool {
        !self.unfinished.is_empty()
    }

    /// Makes jobs of what the last [`Self::work`] left, for the stream with this number.
    pub fn put_down(&mut self, (number, stream): (usize, &Stream), batch: Arc<Batch>, leftovers: &mut Leftovers) {
        for (span, is_stalled) in
            self.unfinished.drain(..).filter(|(it, _)| !it.entries.is_empty() && !it.units.is_empty())
        {
            let may_lack_copies = stream.copies > 0 && span.units.start <= stream.copies;
            let list = if may_lack_copies { &mut leftovers.held } else { &mut leftovers.jobs };
            list.push(Job { stream: number, batch: batch.clone(), span, is_stalled });
        }
        self.recycle(Arc::into_inner(batch));
    }
}
