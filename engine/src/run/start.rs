//! The beginning and the end of a run: what is kept from the last one, loading, and what is left for the next.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashSet;
use slog_frontend::batch::Batch;
use slog_frontend::core::{Program, RelId};
use slog_frontend::plan::layouts;
use slog_frontend::term::Value;
use slog_interp::Ending;
use slog_rt::net::exchange::Failure;
use slog_rt::word::Width;

use super::revision::Revision;
use super::strata::Strata;
use super::workspace::Workspace;
use crate::failure::{Outcome, interpreter_failure};
use crate::guard::Guard;
use crate::load::{Input, Loader, Numbering};
use crate::network::Network;
use crate::placement::Placement;
use crate::report::{RelationCost, Report, StratumCost};
use crate::settings::{Settings, Tuning};
use crate::widening::widen_after;

/// For the planner, which recurs on rules. What is not touched costs nothing.
const STACK_BYTES: usize = 1 << 26;

pub struct Run<'a> {
    pub workspace: &'a mut Workspace,
    pub network: &'a mut Network,
    pub settings: &'a Settings,
    pub tuning: &'a Tuning,
    pub guard: &'a Guard,
}

impl Run<'_> {
    /// Returns the listing, if the settings ask for one.
    pub fn reach_fixed_point(&mut self, program: &Arc<Program>) -> Outcome<String> {
        self.network.algorithm = self.settings.algorithm;
        self.workspace.report =
            Report { strata: vec![StratumCost::default(); program.strata.len()], ..Report::default() };
        self.guard.controls.facts.store(0, Relaxed);
        stacker::grow(STACK_BYTES, || self.run(program))
    }

    fn run(&mut self, program: &Arc<Program>) -> Outcome<String> {
        let earlier = std::mem::replace(&mut self.workspace.database.program, program.clone());
        let revision = self.prepare(&earlier, program)?;
        let Self { workspace, network, settings, tuning, guard } = self;
        let Workspace { database, report, misfits, compiler, legacy, is_valid, .. } = workspace;
        // A failure from here on costs only what this run was changing.
        *is_valid = revision.continues;
        legacy.spoilt.clone_from(&revision.changing);
        legacy.first_spoilt_table = Some(database.catalog.table_count);
        let mut listing = String::new();
        if !settings.interprets {
            let strata = Strata {
                database,
                network,
                report,
                misfits,
                program,
                revision: &revision,
                settings,
                tuning,
                guard,
                compiler,
            };
            listing = strata.run()?;
        }
        guard.check_facts(database.listed().map(|rel| database.facts(rel)).sum()).map_err(Failure::stopped)?;
        database.age();
        *is_valid = settings.emit.is_none();
        (legacy.spoilt, legacy.first_spoilt_table) = Default::default();
        Ok(listing)
    }

    /// What the database is still good for, if anything.
    fn revise<'a>(&mut self, earlier: &'a Program, program: &'a Program) -> Outcome<Option<Revision<'a>>> {
        let Workspace { database, inputs, legacy, is_valid, .. } = self.workspace;
        let was_valid = std::mem::take(is_valid) && !inputs.iter().any(|input| input.is_revised);
        if !self.settings.is_incremental || self.settings.interprets {
            return Ok(None);
        }
        let fresh = || inputs.iter().filter(|input| !input.is_loaded).map(|input| &input.batch);
        let given: Vec<_> = fresh().flat_map(|batch| batch.terms.signatures().to_vec()).collect();
        let given = self.network.reduce(given, |all| all.concat())?;
        legacy
            .nestings
            .extend(self.network.reduce(Vec::from_iter(fresh().flat_map(Batch::nestings)), |all| all.concat())?);
        let (is_lost, is_crowded) =
            (self.network.any(!was_valid)?, self.network.any(database.store.values.keys.is_crowded())?);
        let revision = (!is_lost).then(|| Revision::between(earlier, program, &given, legacy)).flatten();
        // Only a fresh start gets back the keys of what is cleared.
        Ok(revision.filter(|revision| !is_crowded || revision.stale.is_empty()))
    }

    /// Drops what a failed run left half done, but for the facts that it was changing.
    fn tidy(&mut self) {
        let Workspace { database, legacy, .. } = self.workspace;
        let Some(first_spoilt) = legacy.first_spoilt_table else { return };
        for rel in (0..database.accounts.len() as u32).map(RelId) {
            database.drop_derived(rel, |table| table >= first_spoilt);
            database.accounts[rel.index()].at_start = None;
            database.primary_mut(rel).end_agenda();
        }
    }

    /// Clears what is stale, makes the new relations, and loads the inputs.
    fn prepare<'a>(&mut self, earlier: &'a Program, program: &'a Program) -> Outcome<Revision<'a>> {
        let (layouts, revision, mut first_values) = (layouts(program), self.revise(earlier, program)?, Vec::new());
        if revision.is_some() {
            self.tidy();
        } else {
            let Workspace { database, inputs, misfits, .. } = self.workspace;
            *misfits = Default::default();
            let numbering = Numbering::choose((program, &layouts), inputs, self.network, self.tuning, database.pool())?;
            let width = if program.has_floats { Width::Wide } else { self.settings.width };
            database.reset(numbering.small_ints, width, self.tuning.narrow_keys);
            inputs.iter_mut().for_each(|input| (input.is_loaded, input.is_revised) = (false, false));
            first_values = numbering.first_values;
        }
        let (revision, database) = (revision.unwrap_or_default(), &mut self.workspace.database);
        for (rel, layout) in program.ids().zip(layouts) {
            if rel.index() >= database.accounts.len() || revision.is_stale(rel) {
                database.clear(rel, layout);
            }
        }
        let mut inputs = std::mem::take(&mut self.workspace.inputs);
        let outcome = if self.settings.interprets {
            self.interpret(program, &inputs)
        } else {
            let cleared: FxHashSet<_> = revision.stale.iter().map(|&rel| &program.relation(rel).signature).collect();
            let refills = |batch: &Batch| batch.tables().any(|(tag, _)| cleared.contains(batch.terms.signature(tag)));
            let mut due: Vec<_> = inputs.iter_mut().filter(|input| !input.is_loaded || refills(&input.batch)).collect();
            self.load(&mut due, &first_values, |rel| revision.is_stale(rel))
        };
        if self.settings.is_incremental {
            inputs.iter_mut().for_each(|input| input.is_loaded = true);
            self.workspace.inputs = inputs;
        } else {
            self.workspace.database.pool().discard(inputs);
        }
        outcome?;
        let mut placement =
            Placement { database: &mut self.workspace.database, network: self.network, tuning: self.tuning };
        placement.place(&Vec::from_iter(program.ids()), &|_| None).map(|_| revision)
    }

    fn load(&mut self, inputs: &mut [&mut Input], first: &[(usize, Value)], stale: impl Fn(RelId) -> bool) -> Outcome {
        let Self { workspace: Workspace { database, .. }, network, tuning, guard, settings } = self;
        let keeps_inputs = settings.is_incremental;
        while let Err(failure) = (Loader { database, network, tuning, guard, keeps_inputs }).load(inputs, first, &stale)
        {
            widen_after(failure, database, network)?;
        }
        Ok(())
    }

    /// Runs the reference interpreter on the leader, and loads what it found, so that both engines share their output.
    fn interpret(&mut self, program: &Program, inputs: &[Input]) -> Outcome {
        if !self.network.is_leader() {
            return self.load(&mut [], &[], |_| true);
        }
        let mut database = slog_interp::Database::new(program);
        inputs.iter().for_each(|input| database.load(&input.batch));
        let given: Vec<usize> = program.ids().map(|rel| database.facts(rel).len()).collect();
        let Ending { database, outcome, misfits } =
            slog_interp::run(program, database, &|rule, facts| self.guard.check_in(rule, || facts));
        self.workspace.misfits.shown =
            misfits.into_iter().map(|(clause, value)| (clause, database.terms.abridge(value))).collect();
        if let Err(fault) = outcome {
            let cost = |(rel, given): (RelId, usize)| {
                let facts = database.facts(rel).len() as u64;
                RelationCost { facts, bytes: 0, growth: facts.saturating_sub(given as u64) }
            };
            self.workspace.report.relations = program.ids().zip(given).map(cost).collect();
            return Err(interpreter_failure(fault));
        }
        self.load(&mut [&mut Input::new(database.to_batch())], &[], |_| true)
    }
}
