//! Goes through the strata: starts each part of the backlog, has its rules run, and frees what they leave behind.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use rustc_hash::FxHashSet;
use slog_frontend::core::{Arg, Pause, Program, Rule};
use slog_frontend::plan::Catalog;
use slog_functors::Host;
use slog_kernels::{Compiler, Limits, Worker};
use slog_rt::table::TableId;

use super::aggregate::aggregate;
use super::backlog::{Backlog, Part};
use super::checkpoint::Checkpoints;
use super::fixed_point::{FixedPoint, Tools};
use super::lifetimes::Lifetimes;
use super::misfits::Misfits;
use super::pause;
use super::relevance::Relevance;
use super::revision::Revision;
use super::variants::{Busy, Retired, Variants};
use crate::database::Database;
use crate::export::Exporter;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::placement::Placement;
use crate::report::Report;
use crate::schedule::{Conditions, Hand, Toolchain};
use crate::settings::{Settings, Tuning};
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

    /// One for each thread, for rules with so many sites.
    fn hands(&self, sites: usize) -> Vec<Hand> {
        let (tuning, threads) = (self.tuning, self.database.pool().threads());
        let limits = Limits {
            outbox_words: tuning.outbox_words,
            stage_bytes: (tuning.stage_bytes / threads.min(8)).max(1),
            large_table: tuning.large_table,
        };
        let (names, host) = (self.database.table_names(), Arc::new(Host::of(self.program)));
        let board = (threads > 1).then(Arc::default);
        let worker = || Worker::new(self.network.size(), limits, sites, names.clone(), host.clone(), board.clone());
        (0..threads).map(|thread| Hand::new(thread, worker())).collect()
    }

    /// Keeps `next` at the first stratum that is not finished.
    fn run_from(&mut self, next: &mut usize) -> Outcome<String> {
        let Self { program, settings, tuning, guard, compiler, .. } = *self;
        let all_rules = program.rules().chain(program.computed.iter().flat_map(|computed| &computed.rules));
        let literals =
            self.network.words_of(&mut self.database.store, all_rules.flat_map(Rule::args).chain([&Arg::Int(0)]))?;
        let counted = Vec::from_iter(self.database.listed().map(|rel| self.database.primary_id(rel)));
        let (toolchain, sites) =
            (Toolchain { compiler, target: self.database.target(), hot: tuning.hot }, program.sites());
        self.misfits.keep_only(&sites);
        let mut tools = Tools {
            sites: &sites,
            literals: &literals,
            conditions: Conditions { toolchain, guard, tuning, counted: &counted, is_profiled: settings.is_profiled },
            hands: self.hands(sites.len()),
            catalogs: vec![Catalog::default(); self.database.pool().threads()],
            checkpoints: Checkpoints::new(settings.checkpoint.as_ref(), guard),
            listing: String::new(),
        };
        // A listing shows every rule.
        let mut relevance = settings.emit.is_none().then(|| Relevance::new(program));
        let (lifetimes, mut variants) = (Lifetimes::new(program, settings), Variants::default());
        let mut backlog = Backlog::new(&program.strata, *next);
        for number in *next..program.strata.len() {
            let start = Instant::now();
            guard.controls.stratum.store(number as u64 + 1, Relaxed);
            if let Some(relevance) = &mut relevance {
                relevance.update(number, self.database, self.network, &literals, &lifetimes.disposable)?;
                self.retire_irrelevant(&mut variants, relevance)?;
            }
            while !backlog.advance(&variants.written) {
                let pauses = self.begin(&backlog.take(&variants.written), &mut variants, relevance.as_ref())?;
                // A part with no work, or with only aggregates, is over at once.
                let may_take_more = variants.has_begun && backlog.has_ready(variants.written.iter().copied());
                if !variants.all.is_empty() && !may_take_more {
                    // Ranks would not agree on when to, and each reader of an earlier run's delta must see the whole of it.
                    let may_overlap = self.network.size() == 1 && !self.revision.continues;
                    let Self { database, network, report, .. } = self;
                    let (tools, cost, pauses) = (&mut tools, &mut report.strata[number], &pauses);
                    let mut run =
                        FixedPoint { database, network, settings, tools, variants: &mut variants, pauses, cost };
                    let busy = run.reach(&backlog, may_overlap);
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
            let sites = tools.sites.iter().zip(&hand.worker.sites);
            sites.for_each(|(&(clause, _), &site)| self.misfits.note(clause, site));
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

    /// Those of a later stratum may have begun before enough was known.
    fn retire_irrelevant(&mut self, variants: &mut Variants, relevance: &Relevance) -> Outcome {
        let relevant =
            Busy::from_iter(variants.all.iter().filter(|it| relevance.includes(it.rule)).map(|it| it.account));
        if relevant.len() < variants.all.len() { self.retire(variants, Ok(relevant)) } else { Ok(()) }
    }
}
