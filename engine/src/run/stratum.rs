//! Runs one stratum: plans its rules from the present sizes, builds the indexes that the plans need, and runs them until
//! the fixed point. When relations outgrow what the plans assumed, it places them and plans again.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::binding::Binder;
use slog_frontend::core::{Arg, RelId, Rule};
use slog_frontend::plan::{Index, Planned, Planner, Stats};
use slog_kernels::{Listing, shape};
use slog_rt::exchange::Failure;
use slog_rt::store::TableId;

use super::Run;
use super::schedule::{Schedule, Supply};
use super::superstep::{Ending, Supersteps};
use crate::rank::Rank;
use crate::{Emit, Outcome};

/// By how much a relation grows before plans are made again.
const GROWTH: u64 = 4;
/// How many times as long as planning took must pass before it is done again.
const PATIENCE: u32 = 10;

/// The relations that a rule's body matches or negates.
pub fn reads(rule: &Rule) -> impl Iterator<Item = RelId> {
    rule.body.iter().filter_map(|literal| literal.matched().or(literal.absent())).map(|atom| atom.rel)
}

/// One way to fire a rule: from the news of the atom at `start`, or else from a scan that the first plan chooses.
struct Task<'a> {
    rule: &'a Rule,
    start: Option<usize>,
    supply: Option<Supply>,
    queue: usize,
    cost: usize,
    /// In the present schedule.
    feed: usize,
}

struct Stratum<'a> {
    number: usize,
    tasks: Vec<Task<'a>>,
    read: Vec<RelId>,
    written: Vec<RelId>,
    growing: FxHashSet<RelId>,
}

impl Rank {
    pub(super) fn run_stratum(&mut self, run: &mut Run, number: usize) -> Outcome {
        let folds: Vec<_> = run.program.strata[number].aggregates.iter().filter(|aggregate| !run.revision.is_folded(aggregate)).collect();
        if !folds.is_empty() {
            folds.iter().try_for_each(|aggregate| self.aggregate(aggregate))?;
            self.place(&folds.iter().map(|aggregate| aggregate.result).collect::<Vec<_>>())?;
        }
        let Some(mut stratum) = self.tasks(run, number) else { return Ok(()) };
        stratum.written.iter().for_each(|&rel| self.accounts[rel.index()].at_start = Some(self.primary(rel).facts));
        let mut earlier: Option<Schedule> = None;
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
            self.checkpoint_if_due(run, number + usize::from(ending == Ending::FixedPoint))?;
            if ending == Ending::FixedPoint {
                break;
            }
            for task in &mut stratum.tasks {
                task.supply = Some(match schedule.feeds[task.feed].supply {
                    Supply::Scan(table, _) if moved.iter().any(|&rel| self.primary_id(rel) == table) => Supply::Scan(table, 0),
                    supply => supply,
                });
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

    /// The ways in which the rules can derive something new, unless there are none.
    fn tasks<'a>(&mut self, run: &Run<'a>, number: usize) -> Option<Stratum<'a>> {
        let core = &run.program.strata[number];
        let growing: FxHashSet<RelId> = core.all_rules().flat_map(|rule| &rule.heads).map(|head| head.rel).collect();
        let gates = core.gates.iter().zip(1..).flat_map(|(rules, queue)| rules.iter().map(move |rule| (rule, queue)));
        let (accounts, mut tasks, mut has_work) = (&self.accounts, Vec::new(), false);
        let (facts, old_facts) = (|rel: RelId| accounts[rel.index()].facts, |rel: RelId| accounts[rel.index()].old_facts);
        for (rule, queue) in core.rules.iter().map(|rule| (rule, 0)).chain(gates) {
            if self.settings.emit.is_none() && rule.atoms().any(|atom| facts(atom.rel) == 0 && !growing.contains(&atom.rel)) {
                continue;
            }
            let (roots, is_done) = (rule.roots(), run.revision.is_done(rule));
            let has_news = |rel: RelId| facts(rel) != old_facts(rel);
            let triggers: Vec<_> = roots.iter().filter(|(_, atom)| growing.contains(&atom.rel) || (is_done && has_news(atom.rel))).collect();
            // Where one atom has no old facts, its news leads to every match.
            let needs_scan = !is_done && triggers.iter().all(|(_, atom)| old_facts(atom.rel) > 0);
            has_work |= !is_done || roots.iter().any(|(_, atom)| has_news(atom.rel));
            let news = triggers.iter().map(|(at, atom)| (Some(*at), Some(Supply::News(self.primary_id(atom.rel)))));
            let cost = self.rule_costs.len();
            tasks.extend(needs_scan.then_some((None, None)).into_iter().chain(news).map(|(start, supply)| Task { rule, start, supply, queue, cost, feed: 0 }));
            self.rule_costs.push((rule.origin, Default::default()));
        }
        tasks.sort_by_key(|task| task.supply.is_some());
        let read = tasks.iter().flat_map(|task| reads(task.rule)).collect::<BTreeSet<_>>().into_iter().collect();
        let written = growing.iter().copied().collect::<BTreeSet<_>>().into_iter().collect();
        has_work.then_some(Stratum { number, tasks, read, written, growing })
    }

    /// Returns also how long the search for plans took.
    fn plan(&mut self, run: &Run, stratum: &mut Stratum, earlier: Option<Schedule>) -> Outcome<(Schedule, Duration)> {
        let (start, stats) = (Instant::now(), self.statistics(&stratum.read, &stratum.growing)?);
        let plans: Vec<Planned> = self.with_planner(run, &stats, |planner| stratum.tasks.iter().map(|task| planner.rule(task.rule, task.start)).collect());
        let planning = start.elapsed();
        let used = plans.iter().flat_map(|plan| plan.indexes.iter().map(|index| index.table).chain(plan.links.iter().map(|(_, link)| link.table)));
        let used: FxHashSet<u32> = used.collect();
        // An incremental run keeps what is there for the next one, but a copy that no plan reads is not worth upkeep.
        let is_worth_keeping = self.settings.is_incremental && earlier.is_none();
        stratum.read.iter().filter(|rel| stratum.growing.contains(rel) && !is_worth_keeping).for_each(|&rel| self.drop_derived(rel, |table| !used.contains(&table)));
        self.build_copies(run, stratum, &stats, earlier.is_none())?;

        let mut schedule = Schedule::new(self.target());
        let growing = stratum.read.iter().filter(|rel| stratum.growing.contains(rel));
        for copy in growing.flat_map(|rel| self.catalog.indexes[rel.index()][1..].to_vec()).collect::<Vec<_>>() {
            let supply = Supply::News(self.primary_id(copy.rel));
            self.add_copy(&mut schedule, run, &stats, &copy, supply);
        }
        let mut feeds_itself = FxHashSet::default();
        for (task, planned) in stratum.tasks.iter_mut().zip(plans) {
            let source = planned.start.map(|(_, rel)| self.primary_id(rel));
            let supply = *task.supply.get_or_insert(source.map_or(Supply::Once(false), |table| Supply::Scan(table, 0)));
            task.start = planned.start.map(|(at, _)| at);
            feeds_itself.extend(source.filter(|&table| task.rule.heads.iter().any(|head| self.primary_id(head.rel) == table)));
            let name = |rel: RelId| &run.program.relation(rel).signature.name;
            let from = planned.start.map_or(String::new(), |(_, rel)| format!(" from {}", name(rel)));
            let name = format!("rule for {}{from}", task.rule.heads.last().map_or("nothing", |head| name(head.rel)));
            task.feed = schedule.add(planned, name, Some(task.cost), supply, task.queue);
        }
        for feed in &schedule.feeds {
            if let Supply::News(table) = feed.supply
                && self.machine.store.table(table).agenda.is_none()
            {
                self.machine.store.table_mut(table).start_agenda(feeds_itself.contains(&table));
            }
        }
        if let Some(earlier) = earlier {
            schedule.rounds = earlier.rounds;
            let known: FxHashMap<_, _> = earlier.units.iter().map(|unit| (&unit.kernel, unit)).collect();
            schedule.units.iter_mut().for_each(|unit| known.get(&unit.kernel).copied().into_iter().for_each(|same| unit.inherit(same)));
        }
        Ok((schedule, planning))
    }

    fn with_planner<T>(&mut self, run: &Run, stats: &FxHashMap<RelId, Stats>, work: impl FnOnce(&mut Planner) -> T) -> T {
        let (program, word_of) = (run.program, &|literal: &Arg| run.literals[literal]);
        let (ranks, is_distributed, binder) = (self.exchange.size(), self.is_distributed, Binder::new(&program.computed));
        work(&mut Planner { program, catalog: &mut self.catalog, stats, word_of, ranks, is_distributed, binder })
    }

    fn add_copy(&mut self, schedule: &mut Schedule, run: &Run, stats: &FxHashMap<RelId, Stats>, copy: &Index, supply: Supply) {
        let planned = self.with_planner(run, stats, |planner| planner.copy(copy));
        schedule.add(planned, format!("index of {}", run.program.relation(copy.rel).signature.name), None, supply, 0);
    }

    /// Makes the tables that plans have added. At a stratum's `start`, also brings older copies up to date.
    fn build_copies(&mut self, run: &Run, stratum: &Stratum, stats: &FxHashMap<RelId, Stats>, is_start: bool) -> Outcome {
        let (mut schedule, mut with_agendas) = (Schedule::new(self.target()), Vec::new());
        for &rel in &stratum.read {
            let (facts, primary) = (self.accounts[rel.index()].facts, self.primary_id(rel));
            for link in self.catalog.links[rel.index()].iter().filter(|link| self.derived.insert(link.table, facts).is_none()) {
                self.machine.store.replace_table(TableId(link.table), shape(link.ir()));
            }
            for copy in self.catalog.indexes[rel.index()][1..].to_vec() {
                let supply = match self.derived.insert(copy.table, facts) {
                    None => {
                        self.machine.store.replace_table(TableId(copy.table), shape(copy.ir()));
                        Supply::Scan(primary, 0)
                    }
                    Some(copied) if copied != facts && is_start => {
                        self.machine.store.table_mut(primary).start_agenda(false);
                        with_agendas.push(primary);
                        Supply::News(primary)
                    }
                    Some(_) => continue,
                };
                self.add_copy(&mut schedule, run, stats, &copy, supply);
            }
        }
        if !schedule.units.is_empty() && self.settings.emit.is_none() {
            let mut never = |_: &Rank| false;
            let mut supersteps = Supersteps::new(&mut schedule, &mut never);
            supersteps.converge(self)?;
            self.strata[stratum.number].supersteps += supersteps.count;
        }
        with_agendas.into_iter().for_each(|table| self.machine.store.table_mut(table).agenda = None);
        Ok(())
    }

    /// Says when to review: a relation should be spread, or has outgrown the plans, or a checkpoint is due.
    fn watch(&self, stratum: &Stratum, earliest: Instant, last_checkpoint: Instant) -> impl FnMut(&Rank) -> bool + use<> {
        let may_move = self.exchange.size() > 1;
        let watched = stratum.written.iter().filter(|rel| may_move || stratum.read.binary_search(rel).is_ok());
        let share = |rel: RelId| self.primary(rel).facts.max(self.accounts[rel.index()].facts / self.exchange.size() as u64);
        let limits: Vec<(RelId, u64)> = watched.map(|&rel| (rel, (GROWTH * share(rel)).max(self.tuning.review))).collect();
        let is_eager = self.tuning.tick == 0;
        move |rank| {
            let has_outgrown = limits.iter().any(|&(rel, limit)| rank.primary(rel).facts > limit) && (is_eager || Instant::now() >= earliest);
            let must_spread = may_move && limits.iter().any(|&(rel, _)| rank.primary(rel).facts >= rank.spreading_size(rel));
            // A rank that waits for rank 0 to finish alone leaves the asking to it.
            (rank.is_distributed || rank.is_leader()) && (has_outgrown || must_spread || rank.is_checkpoint_due(last_checkpoint))
        }
    }

    fn is_checkpoint_due(&self, last: Instant) -> bool {
        self.settings.checkpoint.as_ref().is_some_and(|checkpoint| last.elapsed() >= checkpoint.interval || self.controls.terminated.load(Relaxed))
    }

    /// Any set of facts derived so far is a sound start, since a resumed stratum fires them all again.
    fn checkpoint_if_due(&mut self, run: &mut Run, finished_strata: usize) -> Outcome {
        let Some(checkpoint) = self.settings.checkpoint.clone() else { return Ok(()) };
        let is_terminated = self.exchange.any(self.controls.terminated.load(Relaxed))?;
        if self.exchange.any(is_terminated || self.is_checkpoint_due(run.last_checkpoint))? {
            self.save(&checkpoint.path, &run.program.ids().collect::<Vec<_>>(), format!("{} {finished_strata}", checkpoint.fingerprint))?;
            run.last_checkpoint = Instant::now();
        }
        if is_terminated {
            self.exchange.any(false)?;
            return Err(Failure::stopped(format!("terminated: run the same command again to resume from {}", checkpoint.path.display())));
        }
        Ok(())
    }

    fn list(&self, schedule: &Schedule, emit: Emit, number: usize, listing: &mut String) -> Outcome {
        _ = writeln!(listing, "; stratum {}", number + 1);
        for unit in schedule.units.iter().filter(|_| self.is_leader()) {
            let text = match emit {
                Emit::Ir => Ok(unit.kernel.to_string()),
                Emit::Clif => self.compiler.list(&unit.kernel, self.target(), Listing::Clif),
                Emit::Asm => self.compiler.list(&unit.kernel, self.target(), Listing::Asm),
            };
            _ = writeln!(listing, "; {}\n{}", unit.name, text.map_err(Failure::fault)?);
        }
        Ok(())
    }
}
