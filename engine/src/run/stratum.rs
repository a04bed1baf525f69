//! Runs each stratum to its fixed point. When relations outgrow what the plans assumed, or a plan proves costly, it *replans*:
//! it lets the work in flight finish, places the relations, and plans again what is worth it. Rules from the backlog join at
//! such a stop too.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Arg, Join, Pause, Program, Rule};
use slog_frontend::plan::Catalog;
use slog_frontend::source::Span;
use slog_functors::Host;
use slog_kernels::{Compiler, Limits, Listing, Worker};
use slog_rt::net::exchange::Failure;
use slog_rt::table::TableId;
use slog_rt::word::Word;
use slog_threads::cores::processor_time;

use super::aggregate::aggregate;
use super::backlog::{Backlog, Part};
use super::checkpoint::Checkpoints;
use super::lifetimes::Lifetimes;
use super::misfits::Misfits;
use super::planning::Planning;
use super::relevance::Relevance;
use super::revision::Revision;
use super::statistics::statistics;
use super::vacancy::Vacancy;
use super::variants::{Busy, Retired, Variants};
use super::watch::{Ledger, Watch};
use super::{overflow, pause};
use crate::database::Database;
use crate::export::Exporter;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::placement::Placement;
use crate::report::Report;
use crate::schedule::{Conditions, Draft, Ending, Hand, Progress, Schedule, Source, Supersteps, Toolchain};
use crate::settings::{Emit, Settings, Tuning};
use crate::widening::widen_after;

pub struct Strata<'a> {
    pub database: &'a mut Database,
    pub network: &'a mut Network,
    pub report: &'a mut Report,
    pub misfits: &'a mut Misfits,
    pub program: &'a Program,
    pub revision: &'a Revision<'a>,
    pub settings: &'a Settings,
    pub tuning: &'a Tuning,
    pub guard: &'a Guard,
    pub compiler: &'a Compiler,
}

/// What the strata of one run share.
struct Tools<'a> {
    literals: FxHashMap<Arg, Word>,
    sites: Vec<(Span, &'static str)>,
    conditions: Conditions<'a>,
    hands: Vec<Hand>,
    /// By thread, for planning.
    catalogs: Vec<Catalog>,
    checkpoints: Checkpoints<'a>,
    /// A listing shows every rule.
    relevance: Option<Relevance<'a>>,
    listing: String,
}

impl Strata<'_> {
    /// Returns the listing, if the settings ask for one.
    pub fn run(mut self) -> Outcome<String> {
        let mut next = self.settings.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.finished_strata);
        loop {
            match self.run_from(&mut next) {
                Err(failure) => widen_after(failure, self.database, self.network)?,
                listing => return listing,
            }
        }
    }

    /// Keeps `next` at the first stratum that is not finished.
    fn run_from(&mut self, next: &mut usize) -> Outcome<String> {
        let Self { program, settings, tuning, guard, compiler, .. } = *self;
        let all_rules = program.rules().chain(program.computed.iter().flat_map(|computed| &computed.rules));
        let literals =
            self.network.words_of(&mut self.database.store, all_rules.flat_map(Rule::args).chain([&Arg::Int(0)]))?;
        let counted = Vec::from_iter(self.database.listed().map(|rel| self.database.primary_id(rel)));
        let toolchain = Toolchain { compiler, target: self.database.target(), hot: tuning.hot };
        let limits = Limits {
            outbox_words: tuning.outbox_words,
            stage_bytes: (tuning.stage_bytes / self.database.pool().threads().min(8)).max(1),
            large_table: tuning.large_table,
        };
        let (sites, names, host) = (program.sites(), self.database.table_names(), Arc::new(Host::of(program)));
        self.misfits.keep_only(&sites);
        let board = (self.database.pool().threads() > 1).then(Arc::default);
        let worker =
            || Worker::new(self.network.size(), limits, sites.len(), names.clone(), host.clone(), board.clone());
        let hands = (0..self.database.pool().threads()).map(|thread| Hand::new(thread, worker())).collect();
        let mut tools = Tools {
            sites,
            literals,
            conditions: Conditions { toolchain, guard, tuning, counted: &counted, is_profiled: settings.is_profiled },
            hands,
            catalogs: vec![Catalog::default(); self.database.pool().threads()],
            checkpoints: Checkpoints::new(settings.checkpoint.as_ref(), guard),
            relevance: settings.emit.is_none().then(|| Relevance::new(program)),
            listing: String::new(),
        };
        let (lifetimes, mut variants) = (Lifetimes::new(program, settings), Variants::default());
        let mut backlog = Backlog::new(&program.strata, *next);
        for number in *next..program.strata.len() {
            let start = Instant::now();
            guard.controls.stratum.store(number as u64 + 1, Relaxed);
            if let Tools { relevance: Some(relevance), literals, .. } = &mut tools {
                relevance.update(number, self.database, self.network, literals, &lifetimes.disposable)?;
                // Some may have begun before enough was known.
                let relevant = variants.all.iter().filter(|it| relevance.includes(it.rule)).map(|it| it.account);
                let relevant = Busy::from_iter(relevant);
                if relevant.len() < variants.all.len() {
                    self.retire(&mut variants, Ok(relevant))?;
                }
            }
            while !backlog.advance(&variants.written) {
                let pauses = self.begin(&backlog.take(&variants.written), &mut variants, tools.relevance.as_ref())?;
                if !variants.all.is_empty() {
                    let busy = self.reach_fixed_point(&mut tools, (&mut variants, &pauses), &backlog, number);
                    self.retire(&mut variants, busy)?;
                }
            }
            if !settings.is_incremental {
                lifetimes.release(self.database, number, |rel| variants.uses(rel));
                compiler.forget(self.database.pool());
            }
            (self.report.strata[number].time, *next) = (start.elapsed(), number + 1);
        }
        for hand in &tools.hands {
            tools
                .sites
                .iter()
                .zip(&hand.worker.sites)
                .for_each(|(&(clause, _), &site)| self.misfits.note(clause, site));
        }
        if !tools.sites.is_empty() {
            self.misfits.settle(self.database, self.network)?;
        }
        Ok(tools.listing)
    }

    fn placement(&mut self) -> Placement<'_> {
        Placement { database: self.database, network: self.network, tuning: self.tuning }
    }

    fn exporter(&mut self) -> Exporter<'_> {
        Exporter { database: self.database, network: self.network, tuning: self.tuning, guard: self.guard }
    }

    /// Does what comes before a part's rules, and adds their variants. Returns the pauses that are left.
    fn begin<'p>(
        &mut self,
        part: &Part<'p>,
        variants: &mut Variants<'p>,
        relevance: Option<&Relevance>,
    ) -> Outcome<Vec<Pause>> {
        let folds = Vec::from_iter(part.aggregates.iter().filter(|it| !self.revision.is_folded(it)));
        if !folds.is_empty() {
            for fold in &folds {
                self.misfits.note(fold.clause, aggregate(self.database, self.network, fold)?);
            }
            self.placement().place(&Vec::from_iter(folds.iter().map(|fold| fold.result)), &|_| None)?;
        }
        // What earlier strata have left for these is complete.
        let (early, pauses): (Vec<Pause>, Vec<Pause>) = {
            let heads = FxHashSet::from_iter(part.rules.iter().flat_map(|(rule, _)| &rule.heads).map(|head| head.rel));
            part.pauses.iter().cloned().partition(|pause| !heads.contains(&pause.source))
        };
        if !early.is_empty() {
            while pause::carry_out(&mut self.exporter(), &early)? {}
            self.placement().place(&Vec::from_iter(early.iter().map(|pause| pause.result)), &|_| None)?;
        }
        let rules = variants.admit(part, self.database, self.revision, relevance);
        if !rules.is_empty() {
            self.placement().arrange(&rules)?;
            for &rel in &part.growing {
                self.database.accounts[rel.index()].at_start = Some(self.database.primary(rel).facts());
            }
        }
        Ok(pauses)
    }

    /// Takes out all variants but the busy ones. After a failure, it only charges them.
    fn retire(&mut self, variants: &mut Variants, busy: Outcome<Busy>) -> Outcome {
        let Retired { accounts, read, written } = variants.retire(busy.as_ref().unwrap_or(&Busy::default()));
        for (rule, cost, order) in &accounts {
            self.report.visited += cost.visited;
            rule.inspect(|rule| self.report.charge(rule.origin, *cost, order));
        }
        busy?;
        for &rel in read.iter().chain(&written) {
            let account = &mut self.database.accounts[rel.index()];
            account.at_start = None;
            account.stats.iter_mut().for_each(|stats| stats.sample = None);
            let Database { catalog, store, .. } = self.database;
            catalog.indexes[rel.index()].iter().for_each(|index| store.table_mut(TableId(index.table)).rest());
        }
        let Database { catalog, accounts, derived, .. } = self.database;
        let copies = read.iter().flat_map(|rel| &catalog.indexes[rel.index()][1..]);
        derived.extend(copies.map(|copy| (copy.table, accounts[copy.rel.index()].facts)));
        Ok(())
    }

    /// Stops early if there is other work for threads that it leaves idle, and returns the variants that are then still busy.
    fn reach_fixed_point<'p>(
        &mut self,
        tools: &mut Tools,
        (variants, pauses): (&mut Variants<'p>, &[Pause]),
        backlog: &Backlog<'p>,
        number: usize,
    ) -> Outcome<Busy> {
        // Ranks would not agree on when to, and each reader of an earlier run's delta must see the whole of it.
        let may_overlap = self.network.size() == 1 && !self.revision.continues;
        let mut progress = Progress::default();
        loop {
            let (draft, planning) = self.plan(tools, variants, number)?;
            if let Some(emit) = self.settings.emit {
                return self.list(&draft, emit, number, &mut tools.listing).map(|()| Busy::default());
            }
            let watch = Watch::new(self.database, variants, self.tuning, planning);
            let vacancy = Vacancy::new(self.database, variants, self.tuning, backlog, may_overlap);
            let watch = |database: &Database, schedule: &Schedule, hands: &[Hand]| {
                watch.is_due(database, progress + schedule.progress(), hands)
                    || tools.checkpoints.is_due()
                    || vacancy.can_be_filled(schedule)
            };
            let outcome =
                self.converge((tools.conditions, &mut tools.hands), (draft, pauses), variants, &watch, number);
            let busy = vacancy.into_busy();
            variants.take_costs(&mut tools.hands);
            let (ending, made) = outcome?;
            progress = progress + made;
            let cost = &mut self.report.strata[number];
            (cost.rounds, cost.plans) = (cost.rounds + made.turns, cost.plans + 1);

            let (mut moved, ledger) =
                (Vec::new(), (ending == Ending::Replan).then(|| Ledger::new(self.database, variants)));
            if ending == Ending::Replan {
                let supplies = |database: &Database, rel, column| variants.supplies_sets(database, rel, column);
                moved = self.placement().rearrange(&variants.written, &supplies)?;
                variants.drop_plans_with(&moved);
            }
            let activity = |rel| ledger.as_ref().map(|ledger| ledger.activity(rel, progress, &[]));
            moved.extend(self.placement().place(&variants.written, &activity)?);
            let is_finished = ending == Ending::FixedPoint && !variants.catch_up(self.database, self.network)?;
            if is_finished {
                self.confirm_overflows(variants, &Busy::default())?;
            }
            let finished_strata = number + usize::from(is_finished && backlog.has_begun_all_of_first());
            tools.checkpoints.save_if_due(self.database, self.network, finished_strata)?;
            if is_finished {
                return Ok(Busy::default());
            }
            for variant in &variants.all {
                if let Some(Source::Scan(table, cursor)) = &variant.source
                    && moved.iter().any(|&rel| self.database.primary_id(rel) == *table)
                {
                    cursor.store(0, Relaxed);
                }
            }
            variants.defer_idle(self.database, self.network, self.tuning)?;
            if let Some(busy) = busy {
                return self.confirm_overflows(variants, &busy).map(|()| busy);
            }
        }
    }

    /// For all but the variants that are still busy.
    fn confirm_overflows(&mut self, variants: &Variants, busy: &Busy) -> Outcome {
        if variants.rules.iter().flatten().all(|rule| rule.calls().next().is_none()) {
            return Ok(());
        }
        let overflows = self.network.sum(variants.costs.iter().map(|cost| cost.overflows).collect())?;
        let suspects = (0..overflows.len()).filter(|account| overflows[*account] > 0 && !busy.contains(account));
        let mut suspects = Vec::from_iter(suspects.filter_map(|account| variants.rules[account]));
        suspects.dedup();
        if suspects.is_empty() { Ok(()) } else { overflow::confirm(self.exporter(), &suspects) }
    }

    /// They may have come from another rank or from a checkpoint, and a rank forgets other ranks' values when it sorts facts.
    fn fetch_lattice_values(&mut self, variants: &Variants) -> Outcome {
        for &rel in variants.read.iter().chain(&variants.written) {
            if self.program.relation(rel).join.is_some_and(|join| join != Join::Overwrite) {
                self.network.fetch_values(self.database, rel, 1)?;
            }
        }
        Ok(())
    }

    /// Builds the indexes that the plans need. Returns also how long the next search for plans may be expected to take.
    fn plan(&mut self, tools: &mut Tools, variants: &mut Variants, number: usize) -> Outcome<(Draft, Duration)> {
        self.fetch_lattice_values(variants)?;
        let so_far = self.report.strata[number];
        let is_start = !std::mem::replace(&mut variants.has_begun, true);
        if !is_start {
            variants.drop_costly_plans(self.database, self.network, self.tuning)?;
        }
        let start = processor_time();
        let stats = statistics(self.database, self.network, self.tuning, variants, so_far.supersteps)?;
        let planning = Planning {
            literals: &tools.literals,
            sites: &tools.sites,
            stats,
            is_thorough: self.tuning.plans_thoroughly,
        };
        planning.search(self.database, variants, &mut tools.catalogs, &|| self.network.check(self.guard))?;
        // Not by the clock, or a busy machine would keep a bad plan for longer.
        let elapsed = if is_start && !self.database.is_distributed { Duration::ZERO } else { processor_time() - start };
        // An incremental run keeps what is there for the next one.
        if !(self.settings.is_incremental && is_start) {
            Planning::drop_unused(self.database, variants);
        }
        let copies = planning.draft_copies(self.database, variants);
        variants.newly_read.clear();
        let with_agendas = Vec::from_iter(copies.deltas());
        if copies.units().next().is_some() && self.settings.emit.is_none() {
            let outcome =
                self.converge((tools.conditions, &mut tools.hands), (copies, &[]), variants, &|_, _, _| false, number);
            variants.take_costs(&mut tools.hands);
            outcome?;
        }
        with_agendas.into_iter().for_each(|table| self.database.store.table_mut(table).end_agenda());
        Ok((planning.draft_rules(self.database, variants), elapsed))
    }

    /// The hands keep the costs.
    fn converge(
        &mut self,
        (conditions, hands): (Conditions, &mut [Hand]),
        (mut draft, pauses): (Draft, &[Pause]),
        variants: &Variants,
        watch: &dyn Fn(&Database, &Schedule, &[Hand]) -> bool,
        number: usize,
    ) -> Outcome<(Ending, Progress)> {
        draft.has_pauses = !pauses.is_empty();
        let mut schedule =
            Schedule::new(draft, &mut self.database.store, &conditions.toolchain, self.database.is_distributed);
        for hand in hands.iter_mut() {
            hand.open_accounts(variants.costs.len());
            hand.worker.start_schedule();
        }
        let ending = loop {
            let ending = Supersteps::new(&mut schedule, hands, conditions, watch).converge(self.database, self.network);
            if !matches!(ending, Ok(Ending::FixedPoint)) {
                break ending;
            }
            match self.pause(pauses, variants) {
                Ok(true) => schedule.wake_all(&self.database.store.tables),
                outcome => break outcome.map(|_| Ending::FixedPoint),
            }
        };
        self.report.strata[number].supersteps += schedule.supersteps;
        Ok((ending?, schedule.progress()))
    }

    /// Says whether any had work.
    fn pause(&mut self, pauses: &[Pause], variants: &Variants) -> Outcome<bool> {
        self.network.check(self.guard)?;
        let had_work = pause::carry_out(&mut self.exporter(), pauses)?;
        if had_work {
            self.fetch_lattice_values(variants)?;
        }
        Ok(had_work)
    }

    fn list(&self, draft: &Draft, emit: Emit, number: usize, listing: &mut String) -> Outcome {
        _ = writeln!(listing, "; stratum {}", number + 1);
        for unit in draft.units().filter(|_| self.network.is_leader()) {
            let text = match emit {
                Emit::Ir => Ok(unit.kernel.to_string()),
                Emit::Clif => self.compiler.list(&unit.kernel, self.database.target(), Listing::Clif),
                Emit::Asm => self.compiler.list(&unit.kernel, self.database.target(), Listing::Asm),
            };
            _ = writeln!(listing, "; {}\n{}", unit.name, text.map_err(Failure::fault)?);
        }
        Ok(())
    }
}
