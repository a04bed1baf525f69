//! Plans a stratum's tasks from the present sizes, and builds the indexes that the plans need.

use std::fmt::Write;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::binding::Binder;
use slog_frontend::core::{Arg, RelId};
use slog_frontend::plan::{Index, Planned, Planner, Stats};
use slog_kernels::{Listing, shape};
use slog_rt::exchange::Failure;
use slog_rt::store::TableId;

use super::Run;
use super::schedule::{Schedule, Supply};
use super::superstep::Supersteps;
use super::tasks::{Standing, Stratum, Task};
use crate::rank::Rank;
use crate::{Emit, Outcome};

impl Rank {
    /// Returns also how long the search for plans took.
    pub(super) fn plan(
        &mut self,
        run: &Run,
        stratum: &mut Stratum,
        earlier: Option<Schedule>,
    ) -> Outcome<(Schedule, Duration)> {
        let (start, stats) = (Instant::now(), self.statistics(stratum)?);
        let is_running = |task: &Task| task.standing != Standing::Deferred;
        let running = stratum.tasks.iter().filter(|task| is_running(task));
        let plans: Vec<Planned> = self.with_planner(run, &stats, |planner| {
            running.map(|task| planner.rule(task.rule, task.start, task.is_news())).collect()
        });
        let planning = start.elapsed();
        let used = plans.iter().flat_map(|plan| {
            plan.indexes.iter().map(|index| index.table).chain(plan.links.iter().map(|(_, link)| link.table))
        });
        let used: FxHashSet<u32> = used.collect();
        // An incremental run keeps what is there for the next one, but a copy that no plan reads is not worth upkeep.
        let is_worth_keeping = self.settings.is_incremental && earlier.is_none();
        stratum
            .read
            .iter()
            .filter(|rel| stratum.growing.contains(rel) && !is_worth_keeping)
            .for_each(|&rel| self.drop_derived(rel, |table| !used.contains(&table)));
        self.build_copies(run, stratum, &stats, earlier.is_none())?;

        let mut schedule = Schedule::new(self.target());
        let growing = stratum.read.iter().filter(|rel| stratum.growing.contains(rel));
        for copy in growing.flat_map(|rel| self.catalog.indexes[rel.index()][1..].to_vec()).collect::<Vec<_>>() {
            let supply = Supply::News(self.primary_id(copy.rel));
            self.add_copy(&mut schedule, run, &stats, &copy, supply);
        }
        let mut feeds_itself = FxHashSet::default();
        for (task, planned) in stratum.tasks.iter_mut().filter(|task| is_running(task)).zip(plans) {
            let copies = planned
                .indexes
                .iter()
                .filter(|index| stratum.growing.contains(&index.rel) && index.table != self.primary_id(index.rel).0);
            task.copies = copies.map(|index| (index.table, index.rel)).collect();
            let source = planned.start.map(|(_, rel)| self.primary_id(rel));
            let supply = *task.supply.get_or_insert(source.map_or(Supply::Once(false), |table| Supply::Scan(table, 0)));
            task.start = planned.start.map(|(at, _)| at);
            feeds_itself
                .extend(source.filter(|&table| task.rule.heads.iter().any(|head| self.primary_id(head.rel) == table)));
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
            schedule
                .units
                .iter_mut()
                .for_each(|unit| known.get(&unit.kernel).copied().into_iter().for_each(|same| unit.inherit(same)));
        }
        Ok((schedule, planning))
    }

    fn with_planner<T>(
        &mut self,
        run: &Run,
        stats: &FxHashMap<RelId, Stats>,
        work: impl FnOnce(&mut Planner) -> T,
    ) -> T {
        let (program, word_of) = (run.program, &|literal: &Arg| run.literals[literal]);
        let (ranks, is_distributed, binder) =
            (self.exchange.size(), self.is_distributed, Binder::new(&program.computed));
        work(&mut Planner { program, catalog: &mut self.catalog, stats, word_of, ranks, is_distributed, binder })
    }

    fn add_copy(
        &mut self,
        schedule: &mut Schedule,
        run: &Run,
        stats: &FxHashMap<RelId, Stats>,
        copy: &Index,
        supply: Supply,
    ) {
        let planned = self.with_planner(run, stats, |planner| planner.copy(copy));
        schedule.add(planned, format!("index of {}", run.program.relation(copy.rel).signature.name), None, supply, 0);
    }

    /// Makes the tables that plans have added. At a stratum's `start`, also brings older copies up to date.
    fn build_copies(
        &mut self,
        run: &Run,
        stratum: &Stratum,
        stats: &FxHashMap<RelId, Stats>,
        is_start: bool,
    ) -> Outcome {
        let (mut schedule, mut with_agendas) = (Schedule::new(self.target()), Vec::new());
        for &rel in &stratum.read {
            let (facts, primary) = (self.accounts[rel.index()].facts, self.primary_id(rel));
            for link in
                self.catalog.links[rel.index()].iter().filter(|link| self.derived.insert(link.table, facts).is_none())
            {
                self.machine.store.replace_table(TableId(link.table), shape(link.ir()));
            }
            let copies = self.catalog.indexes[rel.index()][1..].to_vec();
            for copy in copies {
                let supply = match self.derived.insert(copy.table, facts) {
                    None => {
                        self.renew(&copy);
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

    pub(super) fn list(&self, schedule: &Schedule, emit: Emit, number: usize, listing: &mut String) -> Outcome {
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
