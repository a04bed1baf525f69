//! The ways in which a stratum's rules are fired.
//!
//! A recursive rule has a *variant* for the delta of each growing atom. Often one of those finds next to nothing, and yet
//! needs a large relation copied into another index. It is then *deferred*: the copy is dropped, and at the fixed point one
//! scan of the rule finds whatever was missed. That may lead to more, and so to another scan. Once the scans have cost what
//! the copy would, the variant comes back for good. Cheap scans go first, or a variant that is needed would make a costly
//! one that is not come back too.

use std::collections::BTreeSet;
use std::mem::take;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Arg, Atom, RelId, Rule};
use slog_frontend::plan::{Index, Planned};
use slog_rt::table::TableId;

use super::backlog::Part;
use super::relevance::Relevance;
use super::revision::Revision;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::report::{JoinOrder, RuleCost};
use crate::schedule::{Source, Unit};
use crate::settings::Tuning;

/// A variant is idle if it has found fewer than one fact for this many that were copied for it.
const IDLE_RATIO: u64 = 64;
/// A copy is worth dropping from this many times the facts that make a relation worth planning for.
const LARGE_COPY: u64 = 8;
/// How many rows a scan can visit for the price of copying one fact.
const ROWS_PER_COPY: u64 = 6;
/// A scan waits for those whose copies are smaller by more than this factor.
const SCANNED_TOGETHER: u64 = 4;

/// A plan is costly once it has visited this many rows for each fact that makes a relation worth planning for.
const COSTLY: u64 = 16;
/// Or the cube of its body's length over this, if that is more, since a search grows so.
const CUBES_PER_ROW: u64 = 32;
/// A longer body counts as this long, or a bad plan for it would last too long.
const LONGEST_SEARCHED: usize = 16;
/// A plan is stale once the product of its relations' sizes has grown by this much.
const STALE: u64 = 4;
/// How many plans are taken to share the upkeep of an index.
const UPKEEP_SHARE: u64 = 4;
/// How many rows can be visited for the price of scheduling one kernel again.
pub const ROWS_PER_UNIT: u64 = 1 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Active,
    /// Not run: scans of the whole rule make up for it. With the rows that it had visited before, and how many there have been.
    Deferred {
        visited: u64,
        scans: u64,
        /// The stratum's facts when the last began. If there are still so many, it has missed nothing.
        scanned_at: Option<u64>,
    },
    /// It has been deferred once, and that did not pay.
    Permanent,
}

/// One way to fire a rule: from the delta of the atom at `start`, or else from a scan that the first plan chooses.
pub struct Variant<'a> {
    pub rule: &'a Rule,
    pub start: Option<usize>,
    /// For a scan that makes up for a deferred variant, where that starts.
    pub stands_in_for: Option<usize>,
    pub source: Option<Source>,
    pub priority: usize,
    pub account: usize,
    status: Status,
    /// The copies of growing relations that its plan reads.
    pub copies: Vec<Index>,
    /// Its plan, while that is to be kept.
    pub plan: Option<Planned>,
    /// Made from the plan when that is first scheduled.
    pub unit: Option<Arc<Unit>>,
    /// The rows that it had visited, on all ranks, when that was made.
    pub planned_at: u64,
    /// And the [`magnitude`] of its rule then.
    planned_for: u32,
    pub is_costly: bool,
    /// That has joined in the same order as the one before.
    pub is_confirmed: bool,
}

/// The logarithm of the product of the sizes of a rule's relations.
fn magnitude(rule: &Rule, database: &Database) -> u32 {
    rule.reads().map(|rel| (1 + database.facts(rel)).ilog2()).sum()
}

impl Variant<'_> {
    pub fn is_delta(&self) -> bool {
        matches!(self.source, Some(Source::Delta(_)))
    }

    /// With two atoms, the one that it starts from decides the order.
    pub fn has_choice_of_order(&self) -> bool {
        self.rule.atoms().count() > 2
    }

    /// How many rows make its plan costly.
    fn search_price(&self, tuning: &Tuning) -> u64 {
        let length = self.rule.body.len().min(LONGEST_SEARCHED) as u64;
        tuning.replan * COSTLY.max(length.pow(3) / CUBES_PER_ROW)
    }

    /// The relation that it starts from, if it may try that with another, pair by pair.
    fn paired_start(&self) -> Option<RelId> {
        let may_pair =
            self.has_choice_of_order() || self.rule.atoms().count() > 1 && self.rule.calls().next().is_some();
        self.plan.as_ref()?.start.map(|(_, rel)| rel).filter(|_| may_pair)
    }

    fn has_outgrown_plan(&self, database: &Database) -> bool {
        magnitude(self.rule, database) >= self.planned_for + STALE.ilog2()
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.status, Status::Deferred { .. })
    }
}

pub struct Variants<'a> {
    pub all: Vec<Variant<'a>>,
    pub read: Vec<RelId>,
    pub written: Vec<RelId>,
    /// By account, of which the first is for copies: the rule, and what it has cost on this rank.
    pub rules: Vec<Option<&'a Rule>>,
    pub costs: Vec<RuleCost>,
    pub orders: Vec<JoinOrder>,
    /// Those that are read by the variants which have come since the last plans were made.
    pub newly_read: BTreeSet<RelId>,
    /// Some have been planned.
    pub has_begun: bool,
    has_pauses: bool,
    has_scanned: bool,
}

/// The accounts of the variants that have more to do.
pub type Busy = FxHashSet<usize>;

/// What is left of some variants that have finished.
pub struct Retired<'a> {
    /// Copies are no rule's work.
    pub accounts: Vec<(Option<&'a Rule>, RuleCost, JoinOrder)>,
    /// The relations that no others use.
    pub read: Vec<RelId>,
    pub written: Vec<RelId>,
}

impl Default for Variants<'_> {
    fn default() -> Self {
        let (all, read, written, newly_read, has_begun, has_pauses, has_scanned) = Default::default();
        let (rules, costs, orders) = (vec![None], vec![RuleCost::default()], vec![JoinOrder::default()]);
        Self { all, read, written, rules, costs, orders, newly_read, has_begun, has_pauses, has_scanned }
    }
}

impl<'a> Variants<'a> {
    /// Adds those of a part's that can derive something new, and returns their rules. With no `relevance`, it adds even those
    /// with an empty atom.
    pub fn admit(
        &mut self,
        part: &Part<'a>,
        database: &Database,
        revision: &Revision,
        relevance: Option<&Relevance>,
    ) -> Vec<&'a Rule> {
        let growing = &part.growing;
        let old_facts = |rel: RelId| database.accounts[rel.index()].old_facts;
        let has_delta = |rel: RelId| database.facts(rel) != old_facts(rel);
        let (mut all, mut rules, mut has_work) = (Vec::new(), Vec::new(), false);
        for &(rule, priority) in &part.rules {
            let is_empty = |atom: &Atom| database.facts(atom.rel) == 0 && !growing.contains(&atom.rel);
            if relevance.is_some_and(|it| !it.includes(rule) || rule.atoms().any(is_empty)) {
                continue;
            }
            let (mut triggers, is_done) = (rule.roots(), revision.is_done(rule));
            has_work |= !is_done || triggers.iter().any(|(_, atom)| has_delta(atom.rel));
            triggers.retain(|(_, atom)| growing.contains(&atom.rel) || (is_done && has_delta(atom.rel)));
            // Where one atom has no old facts, its delta leads to every match.
            let needs_scan = !is_done && triggers.iter().all(|(_, atom)| old_facts(atom.rel) > 0);
            let deltas =
                triggers.iter().map(|(at, atom)| (Some(*at), Some(Source::Delta(database.primary_id(atom.rel)))));
            for (start, source) in needs_scan.then_some((None, None)).into_iter().chain(deltas) {
                all.push(Variant {
                    rule,
                    start,
                    stands_in_for: None,
                    source,
                    priority,
                    account: self.rules.len() + rules.len(),
                    status: Status::Active,
                    copies: Vec::new(),
                    plan: None,
                    unit: None,
                    planned_at: 0,
                    planned_for: magnitude(rule, database),
                    is_costly: false,
                    is_confirmed: false,
                });
                rules.push(rule);
            }
        }
        if !has_work {
            return Vec::new();
        }
        all.sort_by_key(|variant| variant.source.is_some());
        self.all.append(&mut all);
        self.newly_read.extend(rules.iter().flat_map(|rule| rule.reads()).chain(part.nodes.iter().copied()));
        for (own, more) in [(&mut self.read, &self.newly_read), (&mut self.written, growing)] {
            own.extend(more);
            own.sort_unstable();
            own.dedup();
        }
        self.rules.extend(rules.iter().copied().map(Some));
        self.costs.resize(self.rules.len(), RuleCost::default());
        self.orders.resize(self.rules.len(), JoinOrder::default());
        self.has_pauses |= !part.pauses.is_empty();
        rules
    }

    /// Whether a variant has finished once its kernel has, which is not so where scans are to make up for another.
    pub fn may_retire_early(&self) -> bool {
        !self.has_scanned && self.all.iter().all(Variant::is_running)
    }

    /// The relations that are growing for some of them, in order.
    pub fn growing_for(&self, busy: &Busy) -> Vec<RelId> {
        let rules = busy.iter().filter_map(|&account| self.rules[account]);
        let used = rules.flat_map(|rule| rule.reads().chain(rule.heads.iter().map(|head| head.rel)));
        Vec::from_iter(BTreeSet::from_iter(used.filter(|&rel| self.is_growing(rel))))
    }

    /// Takes out all but those with the `busy` accounts.
    pub fn retire(&mut self, busy: &Busy) -> Retired<'a> {
        self.all.retain(|variant| busy.contains(&variant.account));
        let written = FxHashSet::from_iter(self.growing_for(busy));
        // The copies of a relation that still grows are not complete.
        let read = FxHashSet::from_iter(self.all.iter().flat_map(|it| it.rule.reads()).chain(written.iter().copied()));
        let accounts = self.rules.len();
        let mut close = |at: usize| (self.rules[at].take(), take(&mut self.costs[at]), take(&mut self.orders[at]));
        let retired = Retired {
            accounts: (0..accounts).filter(|account| !busy.contains(account)).map(&mut close).collect(),
            read: self.read.extract_if(.., |rel| !read.contains(rel)).collect(),
            written: self.written.extract_if(.., |rel| !written.contains(rel)).collect(),
        };
        if busy.is_empty() {
            *self = Self::default();
        }
        retired
    }

    /// Gives a test of whether a rule may go by what a relation held at any time in the next schedule. A fact that has fired
    /// a rule counts on being seen by all that fire it later, so the relation must be finished, or its variants deferred.
    pub fn may_lag(&self) -> impl Fn(&Rule, RelId) -> bool {
        let deferred = self.all.iter().filter(|it| !it.is_running());
        let deferred = FxHashSet::from_iter(deferred.map(|it| (std::ptr::from_ref(it.rule), it.start)));
        move |rule, rel| {
            let mut own = (0..rule.body.len()).filter(|&at| rule.body[at].atom().is_some_and(|atom| atom.rel == rel));
            !self.is_growing(rel) || own.all(|at| deferred.contains(&(std::ptr::from_ref(rule), Some(at))))
        }
    }

    pub fn uses(&self, rel: RelId) -> bool {
        self.is_growing(rel) || self.read.binary_search(&rel).is_ok()
    }

    pub fn is_growing(&self, rel: RelId) -> bool {
        self.written.binary_search(&rel).is_ok()
    }

    /// Whether the rule that has derived most of a relation takes this column from a set, or from a finished relation,
    /// which can be copied into sets once. The relation's own sets would be of this column too.
    pub fn supplies_sets(&self, database: &Database, rel: RelId, column: usize) -> bool {
        let heads = self.rules.iter().zip(&self.costs).filter_map(|(rule, cost)| {
            Some((cost.new_facts, (*rule)?, (*rule)?.heads.iter().find(|head| head.rel == rel)?))
        });
        let Some((_, rule, head)) = heads.max_by_key(|&(new_facts, ..)| new_facts) else { return false };
        let Some(arg @ Arg::Var(var)) = head.args.get(column) else { return false };
        let is_set = |atom: &Atom| {
            let vector = if atom.rel == rel { Some(column) } else { database.catalog.primary(atom.rel).vector };
            vector.is_some_and(|vector| !self.is_growing(atom.rel) || atom.args.get(vector) == Some(arg))
        };
        rule.body.iter().filter(|literal| literal.has(*var)).all(|literal| literal.atom().is_some_and(is_set))
    }

    /// At a fixed point, adds a scan for the cheapest rules whose deferred variants may have missed something, and says if
    /// there were any.
    pub fn catch_up(&mut self, database: &Database, network: &mut Network) -> Outcome<bool> {
        self.all.retain(Variant::is_delta);
        let facts = self.written.iter().map(|&rel| database.facts(rel)).sum();
        let copied = |it: &Variant| it.copies.iter().map(|copy| database.facts(copy.rel)).sum::<u64>();
        let may_lack =
            |it: &&Variant| matches!(it.status, Status::Deferred { scanned_at, .. } if scanned_at != Some(facts));
        let Some(least) = self.all.iter().filter(may_lack).map(copied).min() else { return Ok(false) };
        let due = self.all.iter().filter(may_lack).filter(|it| copied(it) <= SCANNED_TOGETHER * least);
        let due = FxHashSet::from_iter(due.map(|it| std::ptr::from_ref(it.rule)));
        let (totals, mut scans) = (self.visited(network)?, Vec::<Variant>::new());
        let scheduling = ROWS_PER_UNIT * self.all.len() as u64;
        for variant in self.all.iter_mut().filter(|it| due.contains(&std::ptr::from_ref(it.rule))) {
            let Status::Deferred { visited, scans: count, .. } = variant.status else { continue };
            if !scans.iter().any(|scan| std::ptr::eq(scan.rule, variant.rule)) {
                scans.push(Variant {
                    start: None,
                    stands_in_for: variant.start,
                    source: None,
                    status: Status::Active,
                    copies: Vec::new(),
                    plan: None,
                    unit: None,
                    ..*variant
                });
            }
            let has_paid = count > 0 && totals[variant.account] - visited + count * scheduling >= copied(variant);
            let waiting = Status::Deferred { visited, scans: count + 1, scanned_at: Some(facts) };
            variant.status = if has_paid { Status::Permanent } else { waiting };
        }
        self.all.extend(scans);
        self.has_scanned = true;
        Ok(true)
    }

    /// By account, on all ranks.
    fn visited(&self, network: &mut Network) -> Outcome<Vec<u64>> {
        network.sum(self.costs.iter().map(|cost| cost.visited).collect())
    }

    /// Drops the plans that read or write any of these.
    pub fn drop_plans_with(&mut self, relations: &[RelId]) {
        for variant in &mut self.all {
            let mut used = variant.rule.reads().chain(variant.rule.heads.iter().map(|head| head.rel));
            variant.plan.take_if(|_| used.any(|rel| relations.contains(&rel)));
        }
    }

    /// Drops the plans that have cost more than a search for a better one would. Any plan goes once tables may have
    /// moved, and a stale one if it could cost that at one go.
    pub fn drop_costly_plans(&mut self, database: &Database, network: &mut Network, tuning: &Tuning) -> Outcome {
        let groups = |it: &Variant| it.paired_start().map_or(0, |rel| database.primary(rel).record_count().into());
        let (visited, groups) = (self.visited(network)?, network.sum(self.all.iter().map(groups).collect())?);
        for (variant, groups) in self.all.iter_mut().zip(groups) {
            let indexes = variant.plan.iter().flat_map(|plan| plan.links.iter().map(|(rel, _)| *rel));
            let growing = indexes.filter(|rel| self.written.binary_search(rel).is_ok());
            let upkeep: u64 =
                growing.chain(variant.copies.iter().map(|copy| copy.rel)).map(|rel| database.facts(rel)).sum();
            let is_costly =
                visited[variant.account] - variant.planned_at + upkeep / UPKEEP_SHARE >= variant.search_price(tuning);
            // A group's delta is fired under one plan, so with large groups or a product a bad one would be noticed too late.
            let has_large_groups =
                variant.paired_start().is_some_and(|rel| STALE * database.facts(rel) > tuning.replan * groups);
            let is_large = |rel: RelId| database.facts(rel) > tuning.replan;
            let has_large_product =
                variant.plan.as_ref().is_some_and(|it| it.has_product) && variant.rule.reads().any(is_large);
            let is_stale = (has_large_groups || has_large_product) && variant.has_outgrown_plan(database);
            if is_costly || is_stale || database.is_distributed {
                (variant.plan, variant.planned_at) = (None, visited[variant.account]);
                variant.planned_for = magnitude(variant.rule, database);
                variant.is_costly |= is_costly;
            }
        }
        Ok(())
    }

    /// For each variant with an order of joins or an index to choose: its account, and after how many more rows on this rank it is
    /// worth stopping all the others to plan it again.
    pub fn allowances(&self, database: &Database, tuning: &Tuning) -> Vec<(usize, u64)> {
        let least = (64 * tuning.replan).max(ROWS_PER_UNIT * self.all.len() as u64);
        let may_lack_copy = |it: &Variant| it.rule.reads().any(|rel| database.accounts[rel.index()].is_rearranged);
        let may_lack_link = |it: &Variant| it.plan.as_ref().is_some_and(|plan| plan.has_loose_link);
        let running = self.all.iter().filter(|it| it.is_running());
        let may_lack_window = |it: &Variant| it.paired_start().is_some();
        let may_repeat = |it: &Variant| it.plan.as_ref().is_some_and(|plan| !plan.links.is_empty());
        let with_choice = running.filter(|it| {
            it.has_choice_of_order()
                || may_lack_copy(it)
                || may_lack_link(it)
                || (may_lack_window(it) || may_repeat(it)) && it.has_outgrown_plan(database)
        });
        // A new order may be as bad as the last, so it is soon looked at again.
        let earned = |it: &Variant| {
            let visited = self.costs[it.account].visited;
            if it.is_confirmed { 3 * visited } else { visited / 2 }
        };
        with_choice.map(|it| (it.account, least.max(it.search_price(tuning)).max(earned(it)))).collect()
    }

    pub fn defer_idle(&mut self, database: &Database, network: &mut Network, tuning: &Tuning) -> Outcome {
        // A gate or a pause must see a true state of rest, and a lattice can change without growing.
        let has_lattice = self.written.iter().any(|&rel| database.program.relation(rel).join.is_some());
        if self.has_scanned || has_lattice || self.has_pauses || self.all.iter().any(|variant| variant.priority > 0) {
            return Ok(());
        }
        let new_facts = network.sum(self.costs.iter().map(|cost| cost.new_facts).collect())?;
        let visited = self.visited(network)?;
        let mut visited_by_rule: FxHashMap<*const Rule, u64> = FxHashMap::default();
        self.all
            .iter()
            .for_each(|variant| *visited_by_rule.entry(variant.rule).or_default() += visited[variant.account]);
        // A whole copy may have yet to catch up.
        let size = |copy: &Index| {
            database.store.table(TableId(copy.only.map_or(database.primary_id(copy.rel).0, |_| copy.table))).facts()
        };
        let mut copied = vec![0; self.costs.len()];
        // One that only has its facts on other ranks is cheap, and goes when the relation moves.
        let is_rearranged = |copy: &&Index| copy.vector != database.catalog.primary(copy.rel).vector;
        for variant in &self.all {
            copied[variant.account] += variant.copies.iter().filter(is_rearranged).map(size).sum::<u64>();
        }
        let copied = network.sum(copied)?;
        let is_idle = |variant: &Variant| {
            let copied = copied[variant.account];
            let is_worth_it = copied >= LARGE_COPY * tuning.replan
                && IDLE_RATIO * new_facts[variant.account] < copied
                && visited_by_rule[&std::ptr::from_ref(variant.rule)] < ROWS_PER_COPY * copied;
            let may_be_deferred = variant.status == Status::Active && variant.is_delta();
            may_be_deferred && (is_worth_it || (tuning.replans_eagerly && copied % 2 == 1))
        };
        let busy = self.all.iter().filter(|variant| variant.is_running() && !is_idle(variant));
        let needed: FxHashSet<u32> = busy.flat_map(|variant| &variant.copies).map(|copy| copy.table).collect();
        for variant in &mut self.all {
            if is_idle(variant) && variant.copies.iter().any(|copy| !needed.contains(&copy.table)) {
                variant.status = Status::Deferred { visited: visited[variant.account], scans: 0, scanned_at: None };
                variant.plan = None;
            }
        }
        Ok(())
    }
}
