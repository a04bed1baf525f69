//! Runs some variants to their fixed point. When relations outgrow what the plans assumed, or a plan proves costly, it
//! *replans*: it lets the work in flight finish, places the relations, and plans again what is worth it.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slog_frontend::core::{Arg, Join, Pause, RelId};
use slog_frontend::plan::Catalog;
use slog_frontend::source::Span;
use slog_kernels::Listing;
use slog_rt::net::exchange::Failure;
use slog_rt::word::Word;
use slog_threads::cores::processor_time;

use super::backlog::Backlog;
use super::checkpoint::Checkpoints;
use super::planning::Planning;
use super::statistics::statistics;
use super::vacancy::Vacancy;
use super::variants::{Busy, Variants};
use super::watch::{Ledger, Watch};
use super::{overflow, pause};
use crate::database::Database;
use crate::export::Exporter;
use crate::failure::Outcome;
use crate::network::Network;
use crate::placement::Placement;
use crate::report::StratumCost;
use crate::schedule::{Conditions, Draft, Ending, Hand, Progress, Schedule, Source, Supersteps, Toolchain};
use crate::settings::{Emit, Settings};

/// How many variants' schedule is worth another thread to free.
const DISCARD_GRAIN: usize = 1 << 6;

/// What the strata of one run share.
pub struct Tools<'a> {
    pub literals: &'a FxHashMap<Arg, Word>,
    pub sites: &'a [(Span, &'static str)],
    pub conditions: Conditions<'a>,
    pub hands: Vec<Hand>,
    /// By thread, for planning.
    pub catalogs: Vec<Catalog>,
    pub checkpoints: Checkpoints<'a>,
    pub listing: String,
}

/// What there is to go by in deciding whether to stop a schedule.
struct Look<'a> {
    database: &'a Database,
    variants: &'a Variants<'a>,
    schedule: &'a Schedule,
    hands: &'a [Hand],
    checkpoints: &'a Checkpoints<'a>,
}

pub struct FixedPoint<'a, 't, 'p> {
    pub database: &'a mut Database,
    pub network: &'a mut Network,
    pub settings: &'a Settings,
    pub tools: &'a mut Tools<'t>,
    pub variants: &'a mut Variants<'p>,
    pub pauses: &'a [Pause],
    /// That of the first unfinished stratum.
    pub cost: &'a mut StratumCost,
}

impl FixedPoint<'_, '_, '_> {
    /// If it `may_overlap`, it stops early once the backlog has work for a thread that it leaves idle. Returns the variants
    /// that are then still busy.
    pub fn reach(&mut self, backlog: &Backlog, may_overlap: bool) -> Outcome<Busy> {
        let (mut progress, mut vacancy, tuning) =
            (Progress::default(), Vacancy::default(), self.tools.conditions.tuning);
        loop {
            let (draft, planning) = self.plan()?;
            if let Some(emit) = self.settings.emit {
                return self.list(&draft, emit, backlog.finished()).map(|()| Busy::default());
            }
            let watch = Watch::new(self.database, self.variants, tuning, planning);
            vacancy.renew(self.database, self.variants, tuning, may_overlap);
            let (ending, made) =
                self.converge(draft, self.pauses, &|Look { database, variants, schedule, hands, checkpoints }| {
                    watch.is_due(database, progress + schedule.progress(), hands)
                        || checkpoints.is_due()
                        || vacancy.can_be_filled(schedule, variants, backlog)
                })?;
            progress = progress + made;
            (self.cost.rounds, self.cost.plans) = (self.cost.rounds + made.turns, self.cost.plans + 1);

            let busy = vacancy.take_busy();
            let moved = self.place((ending == Ending::Replan).then_some(progress), busy.as_ref())?;
            let is_finished = ending == Ending::FixedPoint && !self.variants.catch_up(self.database, self.network)?;
            let busy = busy.or(is_finished.then(Busy::default));
            busy.iter().try_for_each(|busy| self.confirm_overflows(busy))?;
            let finished_strata = backlog.finished() + usize::from(is_finished && backlog.has_begun_all_of_first());
            self.tools.checkpoints.save_if_due(self.database, self.network, finished_strata)?;
            if !is_finished {
                self.restart_scans(&moved);
                self.variants.defer_idle(self.database, self.network, tuning)?;
            }
            if let Some(busy) = busy {
                return Ok(busy);
            }
        }
    }

    /// Counts the growing relations, and returns those that have moved. With the `progress` so far, more is to come, from
    /// all the variants or from the `busy` ones.
    fn place(&mut self, progress: Option<Progress>, busy: Option<&Busy>) -> Outcome<Vec<RelId>> {
        let Self { database, network, tools, variants, .. } = self;
        let ledger = progress.map(|progress| (Ledger::new(database, variants), progress));
        let (mut placement, mut moved) = (Placement { database, network, tuning: tools.conditions.tuning }, Vec::new());
        if progress.is_some() {
            let supplies = |database: &Database, rel, column| variants.supplies_sets(database, rel, column);
            let growing = busy.map_or(variants.written.clone(), |busy| variants.growing_for(busy));
            moved = placement.rearrange(&growing, &supplies)?;
            variants.drop_plans_with(&moved);
        }
        let activity = |rel| ledger.as_ref().map(|(ledger, progress)| ledger.activity(rel, *progress, &[]));
        moved.extend(placement.place(&variants.written, &activity)?);
        Ok(moved)
    }

    fn restart_scans(&self, moved: &[RelId]) {
        for variant in &self.variants.all {
            if let Some(Source::Scan(table, cursor)) = &variant.source
                && moved.iter().any(|&rel| self.database.primary_id(rel) == *table)
            {
                cursor.store(0, Relaxed);
            }
        }
    }

    fn exporter(&mut self) -> Exporter<'_> {
        let Conditions { tuning, guard, .. } = self.tools.conditions;
        Exporter { database: self.database, network: self.network, tuning, guard }
    }

    /// For all but the variants that are still busy.
    fn confirm_overflows(&mut self, busy: &Busy) -> Outcome {
        let Variants { rules, costs, .. } = &self.variants;
        if rules.iter().flatten().all(|rule| rule.calls().next().is_none()) {
            return Ok(());
        }
        let overflows = self.network.sum(costs.iter().map(|cost| cost.overflows).collect())?;
        let suspects = (0..overflows.len()).filter(|account| overflows[*account] > 0 && !busy.contains(account));
        let mut suspects = Vec::from_iter(suspects.filter_map(|account| rules[account]));
        suspects.dedup();
        if suspects.is_empty() { Ok(()) } else { overflow::confirm(self.exporter(), &suspects) }
    }

    /// They may have come from another rank or from a checkpoint, and a rank forgets other ranks' values when it sorts facts.
    fn fetch_lattice_values(&mut self) -> Outcome {
        for &rel in self.variants.read.iter().chain(&self.variants.written) {
            if self.database.program.relation(rel).join.is_some_and(|join| join != Join::Overwrite) {
                self.network.fetch_values(self.database, rel, 1)?;
            }
        }
        Ok(())
    }

    /// Builds the indexes that the plans need. Returns also how long the next search for plans may be expected to take.
    fn plan(&mut self) -> Outcome<(Draft, Duration)> {
        self.fetch_lattice_values()?;
        let Self { database, network, settings, tools, variants, cost, .. } = self;
        let Conditions { tuning, guard, .. } = tools.conditions;
        let is_start = !std::mem::replace(&mut variants.has_begun, true);
        if !is_start {
            variants.drop_costly_plans(database, network, tuning)?;
        }
        let start = processor_time();
        let stats = statistics(database, network, tuning, variants, cost.supersteps)?;
        let planning =
            Planning { literals: tools.literals, sites: tools.sites, stats, is_thorough: tuning.plans_thoroughly };
        planning.search(database, variants, &mut tools.catalogs, &|| network.check(guard))?;
        // Not by the clock, or a busy machine would keep a bad plan for longer.
        let elapsed = if is_start && !database.is_distributed { Duration::ZERO } else { processor_time() - start };
        // An incremental run keeps what is there for the next one.
        if !(settings.is_incremental && is_start) {
            Planning::drop_unused(database, variants);
        }
        let copies = planning.draft_copies(database, variants);
        variants.newly_read.clear();
        let with_agendas = Vec::from_iter(copies.deltas());
        if copies.units().next().is_some() && settings.emit.is_none() {
            self.converge(copies, &[], &|_| false)?;
        }
        with_agendas.into_iter().for_each(|table| self.database.store.table_mut(table).end_agenda());
        Ok((planning.draft_rules(self.database, self.variants), elapsed))
    }

    fn converge(
        &mut self,
        mut draft: Draft,
        pauses: &[Pause],
        must_stop: &dyn Fn(Look) -> bool,
    ) -> Outcome<(Ending, Progress)> {
        let Self { database, tools, variants, .. } = self;
        draft.has_pauses = !pauses.is_empty();
        let mut schedule =
            Schedule::new(draft, &mut database.store, &tools.conditions.toolchain, database.is_distributed);
        for hand in &mut tools.hands {
            hand.open_accounts(variants.costs.len());
            hand.worker.start_schedule();
        }
        let ending = self.run(&mut schedule, pauses, must_stop);
        self.tools.hands.iter_mut().for_each(|hand| hand.close_accounts(&mut self.variants.costs));
        self.cost.supersteps += schedule.supersteps;
        let progress = schedule.progress();
        self.database.pool().worth(self.variants.all.len(), DISCARD_GRAIN).discard(schedule);
        Ok((ending?, progress))
    }

    /// Each time that it comes to rest, the pauses may give it more.
    fn run(&mut self, schedule: &mut Schedule, pauses: &[Pause], must_stop: &dyn Fn(Look) -> bool) -> Outcome<Ending> {
        loop {
            let (Tools { conditions, hands, checkpoints, .. }, variants) = (&mut *self.tools, &*self.variants);
            let watch = |database: &Database, schedule: &Schedule, hands: &[Hand]| {
                must_stop(Look { database, variants, schedule, hands, checkpoints })
            };
            let ending = Supersteps::new(schedule, hands, *conditions, &watch).converge(self.database, self.network)?;
            if ending == Ending::Replan {
                return Ok(ending);
            }
            self.network.check(conditions.guard)?;
            if !pause::carry_out(&mut self.exporter(), pauses)? {
                return Ok(ending);
            }
            self.fetch_lattice_values()?;
            schedule.wake_all(&self.database.store.tables);
        }
    }

    fn list(&mut self, draft: &Draft, emit: Emit, stratum: usize) -> Outcome {
        let Tools { listing, conditions: Conditions { toolchain: Toolchain { compiler, target, .. }, .. }, .. } =
            self.tools;
        _ = writeln!(listing, "; stratum {}", stratum + 1);
        for unit in draft.units().filter(|_| self.network.is_leader()) {
            let text = match emit {
                Emit::Ir => Ok(unit.kernel.to_string()),
                Emit::Clif => compiler.list(&unit.kernel, *target, Listing::Clif),
                Emit::Asm => compiler.list(&unit.kernel, *target, Listing::Asm),
            };
            _ = writeln!(listing, "; {}\n{}", unit.name, text.map_err(Failure::fault)?);
        }
        Ok(())
    }
}
