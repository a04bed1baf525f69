//! Runs one stratum to its fixed point. When relations outgrow what the plans assumed, it *reviews*: it lets the work in
//! flight finish, places the relations, and plans again.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use slog_frontend::core::RelId;
use slog_rt::exchange::Failure;

use super::Run;
use super::schedule::{Schedule, Supply};
use super::superstep::{Ending, Supersteps};
use super::tasks::{Standing, Stratum};
use crate::Outcome;
use crate::rank::Rank;

/// By how much a relation grows before plans are made again.
const GROWTH: u64 = 4;
/// How many times as long as planning took must pass before it is done again.
const PATIENCE: u32 = 10;

impl Rank {
    pub(super) fn run_stratum(&mut self, run: &mut Run, number: usize) -> Outcome {
        let folds: Vec<_> = run.program.strata[number]
            .aggregates
            .iter()
            .filter(|aggregate| !run.revision.is_folded(aggregate))
            .collect();
        if !folds.is_empty() {
            folds.iter().try_for_each(|aggregate| self.aggregate(aggregate))?;
            self.place(&folds.iter().map(|aggregate| aggregate.result).collect::<Vec<_>>())?;
        }
        let Some(mut stratum) = self.tasks(run, number) else { return Ok(()) };
        stratum.written.iter().for_each(|&rel| self.accounts[rel.index()].at_start = Some(self.primary(rel).facts));
        let (mut earlier, mut caught_up_at): (Option<Schedule>, _) = (None, None);
        loop {
            let (mut schedule, planning) = self.plan(run, &mut stratum, earlier.take())?;
            if let Some(emit) = self.settings.emit {
                return self.list(&schedule, emit, number, &mut run.listing);
            }
            let mut watch = self.watch(&stratum, Instant::now() + PATIENCE * planning, run.last_checkpoint);
            let mut supersteps = Supersteps::new(&mut schedule, &mut watch);
            let (ending, count) = (supersteps.converge(self)?, supersteps.count);
            let cost = &mut self.strata[number];
            (cost.supersteps, cost.rounds, cost.plans) = (cost.supersteps + count, schedule.rounds, cost.plans + 1);
            let moved = self.place(&stratum.written)?;
            let facts: u64 = stratum.written.iter().map(|rel| self.accounts[rel.index()].facts).sum();
            let is_finished = ending == Ending::FixedPoint
                && (caught_up_at == Some(facts) || !stratum.catch_up(caught_up_at.replace(facts).is_some()));
            self.checkpoint_if_due(run, number + usize::from(is_finished))?;
            if is_finished {
                break;
            }
            for task in
                stratum.tasks.iter_mut().filter(|task| ending == Ending::Review && task.standing != Standing::Deferred)
            {
                task.supply = Some(match schedule.feeds[task.feed].supply {
                    Supply::Scan(table, _) if moved.iter().any(|&rel| self.primary_id(rel) == table) => {
                        Supply::Scan(table, 0)
                    }
                    supply => supply,
                });
            }
            if caught_up_at.is_none() {
                self.defer_idle_tasks(&mut stratum)?;
            }
            earlier = Some(schedule);
        }
        for &rel in stratum.read.iter().chain(&stratum.written) {
            self.accounts[rel.index()].at_start = None;
            self.machine.store.table_mut(self.primary_id(rel)).agenda = None;
        }
        for copy in stratum.read.iter().flat_map(|rel| &self.catalog.indexes[rel.index()][1..]) {
            self.derived.insert(copy.table, self.accounts[copy.rel.index()].facts);
        }
        Ok(())
    }

    /// Says when to review: a relation should be spread, or has outgrown the plans, or a checkpoint is due.
    fn watch(
        &self,
        stratum: &Stratum,
        earliest: Instant,
        last_checkpoint: Instant,
    ) -> impl FnMut(&Rank) -> bool + use<> {
        let may_move = self.exchange.size() > 1;
        let watched = stratum.written.iter().filter(|rel| may_move || stratum.read.binary_search(rel).is_ok());
        let share =
            |rel: RelId| self.primary(rel).facts.max(self.accounts[rel.index()].facts / self.exchange.size() as u64);
        let limits: Vec<(RelId, u64)> =
            watched.map(|&rel| (rel, (GROWTH * share(rel)).max(self.tuning.review))).collect();
        let (written, is_eager) = (stratum.written.clone(), self.tuning.is_restless);
        move |rank| {
            let has_outgrown = limits.iter().any(|&(rel, limit)| rank.primary(rel).facts > limit)
                && (is_eager || Instant::now() >= earliest);
            let must_spread = may_move && rank.due_to_spread(&written).any(|is_due| is_due);
            // A rank that waits for rank 0 to finish alone leaves the asking to it.
            (rank.is_distributed || rank.is_leader())
                && (has_outgrown || must_spread || rank.is_checkpoint_due(last_checkpoint))
        }
    }

    fn is_checkpoint_due(&self, last: Instant) -> bool {
        let is_time = |interval| Instant::now().checked_duration_since(last).is_some_and(|elapsed| elapsed >= interval);
        self.settings
            .checkpoint
            .as_ref()
            .is_some_and(|checkpoint| is_time(checkpoint.interval) || self.controls.terminated.load(Relaxed))
    }

    /// Any set of facts derived so far is a sound start, since a resumed stratum fires them all again.
    fn checkpoint_if_due(&mut self, run: &mut Run, finished_strata: usize) -> Outcome {
        let Some(checkpoint) = self.settings.checkpoint.clone() else { return Ok(()) };
        let is_terminated = self.exchange.any(self.controls.terminated.load(Relaxed))?;
        if self.exchange.any(is_terminated || self.is_checkpoint_due(run.last_checkpoint))? {
            let start = Instant::now();
            self.save(
                &checkpoint.path,
                &run.program.ids().collect::<Vec<_>>(),
                format!("{} {finished_strata}", checkpoint.fingerprint),
            )?;
            // However short the interval, saving takes at most half the time.
            run.last_checkpoint = Instant::now() + start.elapsed();
        }
        if is_terminated {
            self.exchange.any(false)?;
            return Err(Failure::stopped(format!(
                "terminated: run the same command again to resume from {}",
                checkpoint.path.display()
            )));
        }
        Ok(())
    }
}
