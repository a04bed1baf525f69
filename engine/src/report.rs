//! What a run cost.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slog_frontend::core::RelId;
use slog_frontend::source::Span;
use slog_rt::net::exchange::Traffic;
use slog_rt::word::Width;

use crate::database::Database;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RuleCost {
    /// Of all threads together. Measured only in a profiled run.
    pub time: Duration,
    pub visited: u64,
    pub new_facts: u64,
    /// The batches in which an overflow was taken for no match.
    pub overflows: u64,
}

/// A plan in the user's own terms.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct JoinOrder {
    /// Whether it starts from the first clause's new facts alone.
    pub is_delta: bool,
    pub clauses: Vec<Span>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RelationCost {
    pub facts: u64,
    /// With its indexes.
    pub bytes: u64,
    /// Facts gained in the stratum that was running when the run stopped.
    pub growth: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct StratumCost {
    /// Turns that relations took to fire their new facts.
    pub rounds: u64,
    pub supersteps: u64,
    pub plans: u64,
    pub time: Duration,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RankCost {
    pub threads: usize,
    pub facts: u64,
    /// Facts in indexes other than each relation's first.
    pub copies: u64,
    pub table_bytes: u64,
    pub peak_bytes: u64,
    pub visited: u64,
    pub traffic: Traffic,
    pub computing: Duration,
    pub waiting: Duration,
    /// The time in which at most one of its threads had work.
    pub serial: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub width: Width,
    pub ranks: Vec<RankCost>,
    pub strata: Vec<StratumCost>,
    pub relations: Vec<RelationCost>,
    pub rules: BTreeMap<Span, RuleCost>,
    /// For each rule, the last plan of the variant that visited most rows on this rank, and how many.
    pub costliest: BTreeMap<Span, (u64, JoinOrder)>,
    /// The relations that were partitioned, each with the reckoning that led to it.
    pub partitioned: Vec<(RelId, String)>,
    /// The rows that this rank's kernels visited.
    pub(crate) visited: u64,
}

impl RuleCost {
    pub(crate) fn add(&mut self, other: Self) {
        self.time += other.time;
        self.visited += other.visited;
        self.new_facts += other.new_facts;
        self.overflows += other.overflows;
    }
}

impl Report {
    /// Adds what one variant of a rule has cost.
    pub(crate) fn charge(&mut self, rule: Span, cost: RuleCost, order: &JoinOrder) {
        self.rules.entry(rule).or_default().add(cost);
        if self.costliest.get(&rule).is_none_or(|(visited, _)| cost.visited > *visited) {
            self.costliest.insert(rule, (cost.visited, order.clone()));
        }
    }

    /// Adds one rank, and the sizes of its tables.
    pub(crate) fn with_rank(mut self, mut own: RankCost, database: &Database) -> Self {
        let Database { catalog, accounts, store, .. } = database;
        self.width = store.width();
        // A listing plans tables that it never makes.
        let table = |id: u32| store.tables.get(id as usize);
        self.relations.resize(accounts.len(), RelationCost::default());
        for ((rel, account), cost) in database.program.ids().zip(accounts).zip(&mut self.relations) {
            let indexes = catalog.indexes[rel.index()].iter().map(|index| index.table);
            let tables = indexes.chain(catalog.links[rel.index()].iter().map(|link| link.table));
            let facts = database.primary(rel).facts();
            cost.bytes = tables.filter_map(table).map(|table| table.bytes() as u64).sum();
            cost.facts += facts;
            cost.growth += account.at_start.map_or(0, |before| facts.saturating_sub(before));
            own.copies +=
                database.copies(rel).iter().filter_map(|it| table(it.table)).map(|it| it.facts()).sum::<u64>();
            self.partitioned.extend(account.reason_to_partition.clone().map(|reason| (rel, reason)));
            (own.facts, own.table_bytes) = (own.facts + facts, own.table_bytes + cost.bytes);
        }
        self.ranks.push(RankCost { visited: self.visited, ..own });
        self
    }

    pub(crate) fn merge(mut self, other: Self) -> Self {
        self.ranks.extend(other.ranks);
        for (own, other) in self.strata.iter_mut().zip(other.strata) {
            own.rounds = own.rounds.max(other.rounds);
        }
        for (own, other) in self.relations.iter_mut().zip(other.relations) {
            (own.facts, own.bytes, own.growth) =
                (own.facts + other.facts, own.bytes + other.bytes, own.growth + other.growth);
        }
        other.rules.into_iter().for_each(|(rule, cost)| self.rules.entry(rule).or_default().add(cost));
        self
    }
}
