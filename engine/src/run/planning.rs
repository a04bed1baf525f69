//! Plans a stratum's variants from the present sizes, and drafts the schedules that build their indexes and fire them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Arg, RelId};
use slog_frontend::plan::{Catalog, Index, Planned, Planner, Request, Stats};
use slog_frontend::source::Span;
use slog_rt::word::Word;
use slog_threads::sync::lock;

use super::variants::{Variant, Variants};
use crate::database::Database;
use crate::failure::Outcome;
use crate::placement::any_travels;
use crate::report::JoinOrder;
use crate::schedule::{COPY_ACCOUNT, Draft, Source, UNIT_GRAIN, Unit};

/// How many rules each thread plans ahead, when they enter the catalog in order.
const PLANS_PER_THREAD: usize = 4;
/// How much searching is worth another thread: that for a few rules of three atoms.
const SEARCH_GRAIN: usize = 100;
/// How many are made between two looks at the limits.
const PLANS_PER_CHECK: usize = 128;
/// How many relations of a copy of the catalog can be brought up to date in a small part of a plan's time.
const RELATIONS_PER_PLAN: usize = 512;

/// What to plan, and where the plan goes.
type Task<'a> = (Request<'a>, &'a mut Option<Planned>);

pub struct Planning<'a> {
    pub literals: &'a FxHashMap<Arg, Word>,
    pub sites: &'a [(Span, &'static str)],
    pub stats: FxHashMap<RelId, Stats>,
    pub is_thorough: bool,
}

impl Planning<'_> {
    fn planner<'a>(&'a self, database: &'a Database, catalog: &'a Catalog) -> Planner<'a> {
        let (ranks, is_distributed) = (database.store.values.ranks, database.is_distributed);
        Planner::new(&database.program, catalog, &self.stats, self.literals, self.sites, ranks, is_distributed)
    }

    /// Plans each running variant that has no plan. Each thread reads one of the `copies` of the catalog.
    pub fn search<'v>(
        &self,
        database: &mut Database,
        variants: &mut Variants<'v>,
        copies: &mut [Catalog],
        check: &dyn Fn() -> Outcome,
    ) -> Outcome {
        let request = |it: &Variant<'v>| Request {
            rule: it.rule,
            start: it.start,
            shunned: it.stands_in_for,
            is_delta: it.is_delta(),
            is_costly: it.is_costly || self.is_thorough,
            is_thorough: self.is_thorough,
            spent: it.planned_at,
        };
        variants.all.iter_mut().filter(|it| it.plan.is_none()).for_each(|it| it.unit = None);
        let unplanned = variants.all.iter_mut().filter(|it| it.is_running() && it.plan.is_none());
        let mut tasks = Vec::from_iter(unplanned.map(|it| (request(it), &mut it.plan)));
        let search = |(is_costly, length)| if is_costly { SEARCH_GRAIN } else { length };
        let searches = tasks.iter().map(|(request, _)| search(request.longest_search())).sum();
        let threads = database.pool().worth(searches, SEARCH_GRAIN).threads();
        let is_worth_copies = tasks.len() * RELATIONS_PER_PLAN > variants.read.len() + variants.written.len();
        if database.store.values.ranks == 1 && threads > 1 && is_worth_copies {
            let used = [&variants.read[..], &variants.written].concat();
            // The longest searches go first, so that the threads end together.
            tasks.sort_by_key(|(request, _)| std::cmp::Reverse(request.longest_search()));
            let mut batches = tasks.chunks_mut(PLANS_PER_CHECK);
            batches.try_for_each(|tasks| check().map(|()| self.plan_freely(database, tasks, copies, &used)))
        } else {
            let mut batches = tasks.chunks_mut(1 + PLANS_PER_THREAD * (threads - 1));
            batches.try_for_each(|tasks| check().map(|()| self.plan_in_order(database, tasks)))
        }
    }

    /// Each plan enters the catalog as soon as it is made. It is made again if it adds an index to a relation, and another
    /// thread has meanwhile added a different one. The copies are true only of the relations that are `used`.
    fn plan_freely(&self, database: &mut Database, tasks: &mut [Task], copies: &mut [Catalog], used: &[RelId]) {
        // With the relations whose indexes it has added to, in order.
        let shared = Mutex::new((std::mem::take(&mut database.catalog), Vec::<RelId>::new()));
        let threads = tasks.len().min(copies.len());
        // A rule's variants want the same indexes, so each should see what the last has added. A thread joins in on another's
        // rule only when none is left to begin.
        let by_rule = tasks.chunk_by_mut(|a, b| std::ptr::eq(a.0.rule, b.0.rule)).map(|own| Mutex::new(own.iter_mut()));
        let by_rule = Vec::from_iter(by_rule);
        let unbegun = Mutex::new(by_rule.iter());
        database.pool().for_each_with(threads, copies, &mut vec![(); threads], |copy, ()| {
            let mut seen = {
                let (catalog, changed) = &*lock(&shared);
                copy.imitate(catalog, used.iter().copied());
                changed.len()
            };
            let rules = std::iter::from_fn(|| lock(&unbegun).next()).chain(&by_rule);
            for (request, slot) in rules.flat_map(|rule| std::iter::from_fn(|| lock(rule).next())) {
                while slot.is_none() {
                    let mut plan = self.planner(database, copy).rule(*request);
                    let (catalog, changed) = &mut *lock(&shared);
                    let extended = plan.extends(catalog);
                    if !extended.iter().any(|&rel| plan.has_missed(rel, catalog)) {
                        changed.extend(extended);
                        plan.enter(catalog);
                        **slot = Some(plan);
                    }
                    copy.imitate(catalog, changed[std::mem::replace(&mut seen, changed.len())..].iter().copied());
                }
            }
        });
        database.catalog = std::mem::take(&mut lock(&shared).0);
    }

    /// Makes the plans that one thread would, since ranks must agree whatever their threads.
    fn plan_in_order(&self, database: &mut Database, tasks: &mut [Task]) {
        let plan = |database: &Database, request| self.planner(database, &database.catalog).rule(request);
        let plans = database.pool().map(tasks.iter().map(|task| task.0), |request| plan(database, request));
        for ((request, slot), early) in tasks.iter_mut().zip(plans) {
            let is_current = early.is_current(request.rule, &database.catalog);
            slot.insert(if is_current { early } else { plan(database, *request) }).enter(&mut database.catalog);
        }
    }

    /// A copy of a growing relation that no plan reads is not worth its upkeep.
    pub fn drop_unused(database: &mut Database, variants: &Variants) {
        let plans = || variants.all.iter().flat_map(|variant| &variant.plan);
        let indexes = plans().flat_map(|plan| &plan.indexes).map(|index| index.table);
        let links = plans().flat_map(|plan| &plan.links).map(|(_, link)| link.table);
        let used: FxHashSet<u32> = indexes.chain(links).collect();
        for &rel in variants.read.iter().filter(|&&rel| variants.is_growing(rel)) {
            database.drop_derived(rel, |table| !used.contains(&table));
        }
    }

    fn copy(&self, database: &Database, copy: &Index) -> Arc<Unit> {
        let name = format!("index of {}", database.program.relation(copy.rel).signature.name);
        Unit::new(
            self.planner(database, &database.catalog).copy(copy),
            name,
            Span::default(),
            (COPY_ACCOUNT, 0),
            |_| false,
        )
    }

    /// Makes the tables that plans have added, and drafts the filling of the copies. For variants that are new, that also
    /// brings older copies up to date, from agendas that the caller must end.
    pub fn draft_copies(&self, database: &mut Database, variants: &Variants) -> Draft {
        let mut draft = Draft::default();
        for &rel in &variants.read {
            let (facts, primary) = (database.facts(rel), database.primary_id(rel));
            for link in database.catalog.links[rel.index()].clone() {
                if database.derived.insert(link.table, facts).is_none() {
                    database.replace_table(link.ir());
                }
            }
            for copy in Vec::from(database.copies(rel)) {
                let source = match database.derived.insert(copy.table, facts) {
                    None => {
                        database.renew(&copy);
                        Source::Scan(primary, Arc::default())
                    }
                    Some(copied) if copied != facts && variants.newly_read.contains(&rel) => {
                        database.store.start_agenda(primary, false);
                        Source::Delta(primary)
                    }
                    Some(_) => continue,
                };
                draft.add(self.copy(database, &copy), source, 0);
            }
        }
        draft
    }

    /// Gives units to the variants that have new plans, and notes in each what its plan has chosen.
    fn make_units(database: &Database, variants: &mut Variants) {
        let is_growing = |rel: RelId| variants.written.binary_search(&rel).is_ok();
        let name = |rel: RelId| &database.program.relation(rel).signature.name;
        let mut new = Vec::from_iter(variants.all.iter_mut().filter(|it| it.plan.is_some() && it.unit.is_none()));
        database.pool().worth(new.len(), UNIT_GRAIN).for_each(&mut new, |variant| {
            let Some(planned) = &variant.plan else { return };
            let is_growing_copy = |it: &&Index| is_growing(it.rel) && it.table != database.primary_id(it.rel).0;
            variant.copies = planned.indexes.iter().filter(is_growing_copy).cloned().collect();
            variant.start = planned.start.map(|(at, _)| at);
            variant.is_confirmed = variants.orders[variant.account].clauses == planned.clauses;
            let from = planned.start.map_or(String::new(), |(_, rel)| format!(" from {}", name(rel)));
            let name = format!("rule for {}{from}", variant.rule.heads.last().map_or("nothing", |head| name(head.rel)));
            let account = (variant.account, variant.planned_at);
            variant.unit = Some(Unit::new(planned.clone(), name, variant.rule.origin, account, is_growing));
        });
        for (variant, planned) in new.iter().filter_map(|it| Some((it, it.plan.as_ref()?))) {
            variants.orders[variant.account] =
                JoinOrder { is_delta: variant.is_delta(), clauses: planned.clauses.clone() };
        }
    }

    /// Starts the agendas that are missing.
    pub fn draft_rules(&self, database: &mut Database, variants: &mut Variants) -> Draft {
        let (mut draft, mut feeding_themselves) = (Draft::default(), FxHashSet::default());
        let growing = variants.read.iter().filter(|&&rel| variants.is_growing(rel));
        let copies = Vec::from_iter(growing.flat_map(|&rel| database.copies(rel)));
        let units = database.pool().worth(copies.len(), UNIT_GRAIN).map(&copies, |copy| self.copy(database, copy));
        for (copy, unit) in copies.iter().zip(units) {
            draft.add(unit, Source::Delta(database.primary_id(copy.rel)), 0);
        }
        Self::make_units(database, variants);
        for variant in &mut variants.all {
            let (Some(planned), Some(unit)) = (&variant.plan, &variant.unit) else { continue };
            let (from, heads) = (planned.start.map(|(_, rel)| rel), &variant.rule.heads);
            let source = variant.source.get_or_insert_with(|| match from {
                Some(rel) => Source::Scan(database.primary_id(rel), Arc::default()),
                None => Source::Once(Arc::default()),
            });
            feeding_themselves
                .extend(from.filter(|&rel| heads.iter().any(|it| it.rel == rel)).map(|rel| database.primary_id(rel)));
            draft.add(unit.clone(), source.clone(), variant.priority);
        }
        let may_lag = variants.may_lag();
        for (rule, unit) in variants.all.iter().filter_map(|it| Some((it.rule, it.unit.as_ref()?))) {
            unit.keeps_gathers.store(unit.gathered.iter().all(|&rel| may_lag(rule, rel)), Relaxed);
        }
        // Scans make up for all that a deferred variant misses, and for the last time when it comes back.
        for &rel in &variants.written {
            if !draft.reads_delta(database.primary_id(rel)) {
                database.primary_mut(rel).suspend_agenda();
            }
        }
        for id in draft.deltas() {
            if !database.store.table(id).has_agenda() {
                database.store.start_agenda(id, feeding_themselves.contains(&id));
            }
        }
        for &rel in &variants.written {
            if feeding_themselves.contains(&database.primary_id(rel)) && any_travels(database, &[rel]) {
                database.primary_mut(rel).keep_in_step();
            }
        }
        draft
    }
}
