//! Plans a stratum's variants from the present sizes, and drafts the schedules that build their indexes and fire them.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Arg, RelId};
use slog_frontend::plan::{Catalog, Index, Planned, Planner, Request, Stats};
use slog_frontend::source::Span;
use slog_rt::word::Word;

use super::variants::{Variant, Variants};
use crate::database::Database;
use crate::failure::Outcome;
use crate::report::JoinOrder;
use crate::schedule::{COPY_ACCOUNT, Draft, Source, Unit};

/// How many rules each thread plans before their indexes go into the catalog.
const PLANS_PER_THREAD: usize = 4;

pub struct Planning<'a> {
    pub literals: &'a FxHashMap<Arg, Word>,
    pub sites: &'a [(Span, &'static str)],
    pub stats: FxHashMap<RelId, Stats>,
}

impl Planning<'_> {
    fn planner<'a>(&'a self, database: &'a Database) -> Planner<'a> {
        let (ranks, is_distributed) = (database.store.values.ranks, database.is_distributed);
        Planner::new(
            &database.program,
            &database.catalog,
            &self.stats,
            self.literals,
            self.sites,
            ranks,
            is_distributed,
        )
    }

    /// Plans each running variant that has no plan. The threads plan ahead, and a plan is made again if an earlier one has added
    /// an index that it could have used, unless it needs no new one itself. Ranks must agree whatever their threads, so they
    /// allow no such exception.
    pub fn search<'v>(
        &self,
        database: &mut Database,
        variants: &mut Variants<'v>,
        check: &dyn Fn() -> Outcome,
    ) -> Outcome {
        let is_unplanned = |variant: &Variant| variant.is_running() && variant.plan.is_none();
        let request = |it: &Variant<'v>| Request {
            rule: it.rule,
            start: it.start,
            is_delta: it.is_delta(),
            is_costly: it.is_costly,
            spent: it.planned_at,
        };
        let mut waiting: Vec<(Request, Option<Planned>)> =
            variants.all.iter().filter(|it| is_unplanned(it)).map(|it| (request(it), None)).collect();
        let (mut plans, pool) = (Vec::new(), database.pool().clone());
        let is_alone = database.store.values.ranks == 1;
        let is_good = |plan: &Planned, request: &Request, catalog: &Catalog| {
            plan.is_current(request.rule, catalog) || is_alone && !plan.adds_tables()
        };
        let ahead = 1 + PLANS_PER_THREAD * (pool.threads() - 1);
        while let rest @ [_, ..] = &mut waiting[plans.len()..] {
            check()?;
            let (count, catalog) = (ahead.min(rest.len()), &database.catalog);
            let mut stale = Vec::from_iter(
                rest[..count]
                    .iter_mut()
                    .filter(|(it, plan)| !plan.as_ref().is_some_and(|plan| is_good(plan, it, catalog))),
            );
            pool.for_each(&mut stale, |(request, plan)| *plan = Some(self.planner(database).rule(*request)));
            for (request, plan) in rest {
                let Some(mut plan) = plan.take_if(|plan| is_good(plan, request, &database.catalog)) else {
                    break;
                };
                plan.enter(&mut database.catalog);
                plans.push(plan);
            }
        }
        variants.all.iter_mut().filter(|it| is_unplanned(it)).zip(plans).for_each(|(it, plan)| it.plan = Some(plan));
        Ok(())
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

    fn copy(&self, database: &Database, copy: &Index) -> Unit {
        let name = format!("index of {}", database.program.relation(copy.rel).signature.name);
        Unit::new(self.planner(database).copy(copy), name, Span::default(), COPY_ACCOUNT)
    }

    /// Makes the tables that plans have added, and drafts the filling of the copies. At a stratum's `start`, that also
    /// brings older copies up to date, from agendas that the caller must end.
    pub fn draft_copies(&self, database: &mut Database, variants: &Variants, is_start: bool) -> Draft {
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
                    Some(copied) if copied != facts && is_start => {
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

    /// Notes in each variant what its plan has chosen, and starts the agendas that are missing.
    pub fn draft_rules(&self, database: &mut Database, variants: &mut Variants) -> Draft {
        let (mut draft, mut feeding_themselves) = (Draft::default(), FxHashSet::default());
        for copy in variants.read.iter().filter(|&&rel| variants.is_growing(rel)).flat_map(|&rel| database.copies(rel))
        {
            draft.add(self.copy(database, copy), Source::Delta(database.primary_id(copy.rel)), 0);
        }
        let name = |rel: RelId| &database.program.relation(rel).signature.name;
        for variant in &mut variants.all {
            let Some(planned) = variant.plan.clone() else { continue };
            let is_growing_copy = |it: &&Index| {
                variants.written.binary_search(&it.rel).is_ok() && it.table != database.primary_id(it.rel).0
            };
            variant.copies = planned.indexes.iter().filter(is_growing_copy).cloned().collect();
            variant.start = planned.start.map(|(at, _)| at);
            variants.orders[variant.account] =
                JoinOrder { is_delta: variant.is_delta(), clauses: planned.clauses.clone() };
            let (from, heads) = (planned.start.map(|(_, rel)| rel), &variant.rule.heads);
            let source = variant.source.get_or_insert_with(|| match from {
                Some(rel) => Source::Scan(database.primary_id(rel), Arc::default()),
                None => Source::Once(Arc::default()),
            });
            feeding_themselves
                .extend(from.filter(|&rel| heads.iter().any(|it| it.rel == rel)).map(|rel| database.primary_id(rel)));
            let from = from.map_or(String::new(), |rel| format!(" from {}", name(rel)));
            let name = format!("rule for {}{from}", heads.last().map_or("nothing", |head| name(head.rel)));
            draft.add(Unit::new(planned, name, variant.rule.origin, variant.account), source.clone(), variant.priority);
        }
        for id in draft.deltas() {
            if !database.store.table(id).has_agenda() {
                database.store.start_agenda(id, feeding_themselves.contains(&id));
            }
        }
        draft
    }
}
