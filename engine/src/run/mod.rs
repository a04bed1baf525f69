//! Takes a program to its fixed point: works out what an earlier run leaves to do, loads the inputs, and runs the strata.

mod aggregate;
mod interpret;
mod placement;
mod planning;
mod revision;
mod schedule;
mod statistics;
mod stratum;
mod superstep;
mod tasks;
mod unit;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

pub use interpret::failure;
pub(crate) use revision::Legacy;
use revision::Revision;
use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Arg, Literal, Program, RelId, Rule};
use slog_frontend::plan::layouts;
use slog_frontend::term::Batch;
use slog_rt::exchange::Failure;
use slog_rt::store::TableId;
use slog_rt::word::Word;

use crate::guard::Guard;
use crate::rank::Rank;
use crate::report::StratumCost;
use crate::{Limits, Outcome, Settings};

/// What all the strata of one run share.
struct Run<'a> {
    program: &'a Program,
    revision: Revision<'a>,
    literals: FxHashMap<Arg, Word>,
    last_checkpoint: Instant,
    listing: String,
}

fn literals(rule: &Rule) -> impl Iterator<Item = &Arg> {
    let body = rule.body.iter().flat_map(|literal| match literal {
        Literal::Match(atom) | Literal::Absent(atom) => &atom.args,
        Literal::Call(call) => &call.args,
    });
    body.chain(rule.heads.iter().flat_map(|head| &head.args))
}

impl Rank {
    pub(crate) fn run(&mut self, program: Arc<Program>, settings: Settings) -> Outcome<String> {
        self.guard = Guard::new(self.controls.clone(), settings.limits);
        self.exchange.algorithm = settings.algorithm;
        (self.settings, self.strata, self.rule_costs) =
            (settings, vec![StratumCost::default(); program.strata.len()], Vec::new());
        self.controls.facts.store(0, Relaxed);
        // Only computed relations recur on the stack. What is not touched costs nothing.
        let stack = if program.computed.is_empty() { 1 << 26 } else { 1 << 31 };
        let outcome = stacker::grow(stack, || self.run_on_stack(&program));
        self.guard =
            Guard::new(self.controls.clone(), Limits { memory: self.settings.limits.memory, ..Limits::default() });
        outcome
    }

    fn run_on_stack(&mut self, program: &Arc<Program>) -> Outcome<String> {
        let earlier = std::mem::replace(&mut self.program, program.clone());
        let revision = self.prepare(&earlier, program)?;
        // A failure from here on costs only what this run was changing.
        self.is_sound = revision.continues;
        self.legacy.spoilt.clone_from(&revision.changing);
        self.legacy.first_spoilt_table = Some(self.catalog.table_count);
        let all_rules = program.rules().chain(program.computed.iter().flat_map(|computed| &computed.rules));
        let literals = self.words_of(all_rules.flat_map(literals).chain([&Arg::Int(0)]))?;
        let mut run = Run { program, revision, literals, last_checkpoint: Instant::now(), listing: String::new() };
        let mut last_reader = vec![0; program.relations.len()];
        for (number, stratum) in program.strata.iter().enumerate() {
            stratum.all_rules().flat_map(Rule::reads).for_each(|rel| last_reader[rel.index()] = number);
        }
        let finished = self.settings.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.finished_strata);
        for (number, stratum) in
            program.strata.iter().enumerate().skip(if self.settings.interprets { usize::MAX } else { finished })
        {
            let start = Instant::now();
            self.controls.stratum.store(number as u64 + 1, Relaxed);
            self.run_stratum(&mut run, number)?;
            if !self.settings.is_incremental {
                let done_with =
                    stratum.all_rules().flat_map(Rule::reads).filter(|rel| last_reader[rel.index()] == number);
                done_with.for_each(|rel| self.drop_derived(rel, |_| true));
            }
            self.strata[number].time = start.elapsed();
        }
        self.guard
            .check_facts(self.listed().map(|rel| self.accounts[rel.index()].facts).sum())
            .map_err(Failure::stopped)?;
        for rel in program.ids() {
            let facts = self.accounts[rel.index()].facts;
            let outdated: Vec<u32> = self.catalog.indexes[rel.index()][1..]
                .iter()
                .map(|copy| copy.table)
                .filter(|table| self.derived.get(table) != Some(&facts))
                .collect();
            self.drop_derived(rel, |table| outdated.contains(&table));
            self.accounts[rel.index()].old_facts = facts;
            self.machine.store.table_mut(self.primary_id(rel)).age();
        }
        self.is_sound = self.settings.emit.is_none();
        (self.legacy.spoilt, self.legacy.first_spoilt_table) = Default::default();
        Ok(run.listing)
    }

    fn listed(&self) -> impl Iterator<Item = RelId> {
        self.program.ids().filter(|&rel| self.program.relation(rel).listed)
    }

    /// What the database is still good for, if anything.
    fn revise<'a>(&mut self, earlier: &'a Program, program: &'a Program) -> Outcome<Option<Revision<'a>>> {
        let is_sound = std::mem::take(&mut self.is_sound);
        if !self.settings.is_incremental || self.settings.interprets {
            return Ok(None);
        }
        let fresh = || self.inputs.iter().filter(|input| !input.is_loaded).map(|input| &input.batch);
        let given: Vec<_> = fresh().flat_map(|batch| batch.terms.signatures().to_vec()).collect();
        let nestings: Vec<_> = fresh().flat_map(Batch::nestings).collect();
        let given = self.exchange.reduce(given, |all| all.concat())?;
        self.legacy.nestings.extend(self.exchange.reduce(nestings, |all| all.concat())?);
        let (is_lost, is_crowded) =
            (self.exchange.any(!is_sound)?, self.exchange.any(self.machine.store.keys.is_crowded())?);
        let revision = (!is_lost).then(|| Revision::between(earlier, program, &given, &self.legacy)).flatten();
        // Only a fresh start gets back the keys of what is cleared.
        Ok(revision.filter(|revision| !is_crowded || revision.stale.is_empty()))
    }

    /// Drops what a failed run left half done, but for the facts that it was changing.
    fn tidy(&mut self) {
        let Some(first_spoilt) = self.legacy.first_spoilt_table else { return };
        for rel in (0..self.accounts.len() as u32).map(RelId) {
            self.drop_derived(rel, |table| table >= first_spoilt);
            self.accounts[rel.index()].at_start = None;
            self.machine.store.table_mut(self.primary_id(rel)).agenda = None;
        }
    }

    /// Clears what is stale, makes the new relations, and loads the inputs.
    fn prepare<'a>(&mut self, earlier: &'a Program, program: &'a Program) -> Outcome<Revision<'a>> {
        let layouts = layouts(program);
        let revision = match self.revise(earlier, program)? {
            Some(revision) => {
                self.tidy();
                revision
            }
            None => {
                let small_ints = self.choose_numbering(program, &layouts)?;
                self.reset(small_ints);
                Revision::default()
            }
        };
        for (rel, layout) in program.ids().zip(layouts) {
            if rel.index() >= self.accounts.len() || revision.is_stale(rel) {
                self.clear(rel, layout);
            }
        }
        let listed: Vec<TableId> = self.listed().map(|rel| self.primary_id(rel)).collect();
        let mut guard = self.guard.clone();
        self.machine.guard =
            Box::new(move |store| guard.check(|| listed.iter().map(|&table| store.table(table).facts).sum()));
        (self.machine.outbox_limit, self.machine.large_table) = (self.tuning.outbox_words, self.tuning.large_table);
        let mut inputs = std::mem::take(&mut self.inputs);
        let outcome = if self.settings.interprets {
            self.interpret(&inputs)
        } else {
            let cleared: FxHashSet<_> = revision.stale.iter().map(|&rel| &program.relation(rel).signature).collect();
            let refills = |batch: &Batch| batch.tables().any(|(tag, _)| cleared.contains(batch.terms.signature(tag)));
            let due: Vec<_> = inputs.iter().filter(|input| !input.is_loaded || refills(&input.batch)).collect();
            self.load(&due, |at, rel| !due[at].is_loaded || revision.is_stale(rel))
        };
        if self.settings.is_incremental {
            inputs.iter_mut().for_each(|input| input.is_loaded = true);
            self.inputs = inputs;
        }
        outcome?;
        self.place(&program.ids().collect::<Vec<_>>())?;
        Ok(revision)
    }
}
