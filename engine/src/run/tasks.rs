//! The ways in which a stratum's rules are fired.
//!
//! A recursive rule fires from the news of each growing atom. Often one of those ways finds next to nothing, and yet needs
//! a large relation copied into another index. It is then *deferred*: the copy is dropped, and at the fixed point one scan
//! of the rule finds whatever was missed. If that is anything, the deferred ways come back for good.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{RelId, Rule};

use super::Run;
use super::schedule::Supply;
use crate::Outcome;
use crate::rank::Rank;

/// A way is idle if it has found fewer than one fact for this many that were copied for it.
const IDLE_RATIO: u64 = 64;
/// How many rows a scan can visit for the price of copying one fact.
const ROWS_PER_COPY: u64 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Active,
    /// Not run: a scan of the whole rule makes up for it at the end.
    Deferred,
    /// It has been deferred once, and that did not pay.
    Permanent,
}

/// One way to fire a rule: from the news of the atom at `start`, or else from a scan that the first plan chooses.
pub struct Task<'a> {
    pub rule: &'a Rule,
    pub start: Option<usize>,
    pub supply: Option<Supply>,
    pub queue: usize,
    pub cost: usize,
    /// In the present schedule.
    pub feed: usize,
    pub standing: Standing,
    /// The copies of growing relations that its plan reads, by table.
    pub copies: Vec<(u32, RelId)>,
}

pub struct Stratum<'a> {
    pub number: usize,
    pub tasks: Vec<Task<'a>>,
    pub read: Vec<RelId>,
    pub written: Vec<RelId>,
    pub growing: FxHashSet<RelId>,
}

impl Task<'_> {
    pub fn is_news(&self) -> bool {
        matches!(self.supply, Some(Supply::News(_)))
    }
}

impl Stratum<'_> {
    /// Adds a scan for each rule that has a deferred way, and with `for_good` brings those back. Says if there were any.
    pub fn catch_up(&mut self, for_good: bool) -> bool {
        self.tasks.retain(Task::is_news);
        let mut scans: Vec<Task> = Vec::new();
        for task in self.tasks.iter_mut().filter(|task| task.standing == Standing::Deferred) {
            if !scans.iter().any(|scan| std::ptr::eq(scan.rule, task.rule)) {
                scans.push(Task { start: None, supply: None, standing: Standing::Active, copies: Vec::new(), ..*task });
            }
            task.standing = if for_good { Standing::Permanent } else { Standing::Deferred };
        }
        let any = !scans.is_empty();
        self.tasks.extend(scans);
        any
    }
}

impl Rank {
    /// The ways in which the rules can derive something new, unless there are none.
    pub(super) fn tasks<'a>(&mut self, run: &Run<'a>, number: usize) -> Option<Stratum<'a>> {
        let core = &run.program.strata[number];
        let growing: FxHashSet<RelId> = core.written().into_iter().collect();
        let gates = core.gates.iter().zip(1..).flat_map(|(rules, queue)| rules.iter().map(move |rule| (rule, queue)));
        let (accounts, mut tasks, mut has_work) = (&self.accounts, Vec::new(), false);
        let (facts, old_facts) =
            (|rel: RelId| accounts[rel.index()].facts, |rel: RelId| accounts[rel.index()].old_facts);
        for (rule, queue) in core.rules.iter().map(|rule| (rule, 0)).chain(gates) {
            if self.settings.emit.is_none()
                && rule.atoms().any(|atom| facts(atom.rel) == 0 && !growing.contains(&atom.rel))
            {
                continue;
            }
            let (roots, is_done) = (rule.roots(), run.revision.is_done(rule));
            let has_news = |rel: RelId| facts(rel) != old_facts(rel);
            let triggers: Vec<_> = roots
                .iter()
                .filter(|(_, atom)| growing.contains(&atom.rel) || (is_done && has_news(atom.rel)))
                .collect();
            // Where one atom has no old facts, its news leads to every match.
            let needs_scan = !is_done && triggers.iter().all(|(_, atom)| old_facts(atom.rel) > 0);
            has_work |= !is_done || roots.iter().any(|(_, atom)| has_news(atom.rel));
            let news: Vec<_> =
                triggers.iter().map(|(at, atom)| (Some(*at), Some(Supply::News(self.primary_id(atom.rel))))).collect();
            for (start, supply) in needs_scan.then_some((None, None)).into_iter().chain(news) {
                tasks.push(Task {
                    rule,
                    start,
                    supply,
                    queue,
                    cost: self.rule_costs.len(),
                    feed: 0,
                    standing: Standing::Active,
                    copies: Vec::new(),
                });
                self.rule_costs.push((rule.origin, Default::default()));
            }
        }
        tasks.sort_by_key(|task| task.supply.is_some());
        let read = tasks.iter().flat_map(|task| task.rule.reads()).collect::<BTreeSet<_>>().into_iter().collect();
        let written = core.written().into_iter().collect();
        has_work.then_some(Stratum { number, tasks, read, written, growing })
    }

    pub(super) fn defer_idle_tasks(&mut self, stratum: &mut Stratum) -> Outcome {
        // A gate must see a true state of rest.
        if stratum.tasks.iter().any(|task| task.queue > 0) {
            return Ok(());
        }
        let own = stratum
            .tasks
            .iter()
            .map(|task| self.rule_costs[task.cost].1)
            .flat_map(|cost| [cost.new_facts, cost.visited])
            .collect();
        let costs = self.sum(own)?;
        let mut visited: FxHashMap<*const Rule, u64> = FxHashMap::default();
        stratum
            .tasks
            .iter()
            .zip(costs.chunks(2))
            .for_each(|(task, cost)| *visited.entry(task.rule).or_default() += cost[1]);
        let is_idle = |(task, cost): (&Task, &[u64])| {
            let copied: u64 = task.copies.iter().map(|&(_, rel)| self.accounts[rel.index()].facts).sum();
            let is_worth_it = copied >= 8 * self.tuning.review
                && IDLE_RATIO * cost[0] < copied
                && visited[&(task.rule as *const Rule)] < ROWS_PER_COPY * copied;
            task.standing == Standing::Active
                && task.is_news()
                && (is_worth_it || (self.tuning.is_restless && copied % 2 == 1))
        };
        let idle: Vec<bool> = stratum.tasks.iter().zip(costs.chunks(2)).map(is_idle).collect();
        let busy =
            stratum.tasks.iter().zip(&idle).filter(|(task, is_idle)| !**is_idle && task.standing != Standing::Deferred);
        let needed: FxHashSet<u32> = busy.flat_map(|(task, _)| &task.copies).map(|&(table, _)| table).collect();
        for (task, _) in stratum
            .tasks
            .iter_mut()
            .zip(idle)
            .filter(|(task, is_idle)| *is_idle && task.copies.iter().any(|(table, _)| !needed.contains(table)))
        {
            task.standing = Standing::Deferred;
        }
        Ok(())
    }
}
