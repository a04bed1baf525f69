//! What a run cost.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slog_frontend::source::Span;
use slog_rt::exchange::Traffic;
use slog_rt::store::TableId;

use crate::Outcome;
use crate::rank::Rank;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RuleCost {
    /// Measured only in a profiled run.
    pub time: Duration,
    pub visited: u64,
    pub new_facts: u64,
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
    pub facts: u64,
    /// Facts in indexes other than each relation's first.
    pub copies: u64,
    pub table_bytes: u64,
    /// Of the process, which threads share.
    pub peak_bytes: u64,
    pub visited: u64,
    pub traffic: Traffic,
    pub computing: Duration,
    pub waiting: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub ranks: Vec<RankCost>,
    pub strata: Vec<StratumCost>,
    pub relations: Vec<RelationCost>,
    pub rules: BTreeMap<Span, RuleCost>,
}

impl Report {
    fn merge(mut self, other: Self) -> Self {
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

impl RuleCost {
    pub(crate) fn add(&mut self, other: Self) {
        *self = Self {
            time: self.time + other.time,
            visited: self.visited + other.visited,
            new_facts: self.new_facts + other.new_facts,
        };
    }
}

impl Rank {
    /// The whole report on the leader, and an empty one elsewhere.
    pub(crate) fn report(&mut self) -> Outcome<Report> {
        let mut report = Report { strata: self.strata.clone(), ..Report::default() };
        self.rule_costs.iter().for_each(|&(rule, cost)| report.rules.entry(rule).or_default().add(cost));
        let (store, traffic, visited) = (&self.machine.store, self.exchange.traffic, self.machine.visited());
        let mut own = RankCost {
            peak_bytes: crate::guard::peak_bytes(),
            visited,
            traffic,
            computing: self.computing,
            waiting: self.waiting,
            ..RankCost::default()
        };
        for ((indexes, links), account) in self.catalog.indexes.iter().zip(&self.catalog.links).zip(&self.accounts) {
            let tables = indexes.iter().map(|index| index.table).chain(links.iter().map(|link| link.table));
            let bytes =
                tables.filter_map(|table| store.tables.get(table as usize)).map(|table| table.bytes() as u64).sum();
            let facts = store.table(TableId(indexes[0].table)).facts;
            own.copies += indexes[1..]
                .iter()
                .filter_map(|index| store.tables.get(index.table as usize))
                .map(|table| table.facts)
                .sum::<u64>();
            (own.facts, own.table_bytes) = (own.facts + facts, own.table_bytes + bytes);
            report.relations.push(RelationCost {
                facts,
                bytes,
                growth: account.at_start.map_or(0, |before| facts.saturating_sub(before)),
            });
        }
        report.ranks.push(own);
        let was_one_way = std::mem::take(&mut self.exchange.is_one_way);
        let reports = self.exchange.gather(report)?;
        self.exchange.is_one_way = was_one_way;
        Ok(reports.into_iter().reduce(Report::merge).unwrap_or_default())
    }
}
