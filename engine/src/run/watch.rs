//! Says when to plan again: a relation should be partitioned or has outgrown the plans, or one of those is costly.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;

use super::variants::Variants;
use crate::database::Database;
use crate::placement::{Activity, any_travels, reason_to_partition};
use crate::schedule::{Hand, Progress};
use crate::settings::Tuning;

/// By how much a relation grows before plans are made again.
const GROWTH: u64 = 4;
/// How many times as long as planning took must pass before it is done again.
const PATIENCE: u32 = 10;
/// Unless one variant alone has cost more than planning does, at about this speed.
const ROWS_PER_MICROSECOND: u64 = 100;

/// The rows that a stratum's variants had visited on this rank when its plans were made.
pub struct Ledger {
    /// With each one's account, by the relation that it starts from.
    by_start: FxHashMap<RelId, Vec<(usize, u64)>>,
    is_exchanging: bool,
    variants: u64,
}

impl Ledger {
    pub fn new(database: &Database, variants: &Variants) -> Self {
        let mut by_start = FxHashMap::<RelId, Vec<_>>::default();
        for variant in variants.all.iter().filter(|_| database.store.values.ranks > 1) {
            let start = variant.plan.iter().flat_map(|plan| plan.start).map(|(_, rel)| rel);
            start.for_each(|rel| {
                by_start.entry(rel).or_default().push((variant.account, variants.costs[variant.account].visited))
            });
        }
        Self { by_start, is_exchanging: any_travels(database, &variants.written), variants: variants.all.len() as u64 }
    }

    /// With what the hands have counted since.
    pub fn activity(
        &self,
        rel: RelId,
        Progress { load, frontiers, supersteps, .. }: Progress,
        hands: &[Hand],
    ) -> Activity {
        let visited =
            |&(account, before): &(usize, u64)| before + hands.iter().map(|it| it.visited(account)).sum::<u64>();
        let own_rows = self.by_start.get(&rel).into_iter().flatten().map(visited).sum();
        let Self { is_exchanging, variants, .. } = *self;
        Activity {
            effort: load.effort,
            entries: load.entries,
            chunks: load.chunks,
            frontiers,
            supersteps,
            is_exchanging,
            own_rows,
            variants,
        }
    }
}

pub struct Watch<'a> {
    tuning: &'a Tuning,
    /// The facts that each relation may reach on this rank.
    limits: Vec<(RelId, u64)>,
    /// The rows that each account may visit.
    allowances: Vec<(usize, u64)>,
    ledger: Ledger,
    patient_until: Instant,
    rows_per_planning: u64,
}

impl<'a> Watch<'a> {
    /// `planning` is how long it is expected to take.
    pub fn new(database: &Database, variants: &Variants, tuning: &'a Tuning, planning: Duration) -> Self {
        let ranks = database.store.values.ranks;
        let watched = variants.written.iter().filter(|rel| ranks > 1 || variants.read.binary_search(rel).is_ok());
        let holders = |rel: RelId| database.catalog.primary(rel).holders(ranks).len() as u64;
        let share = |rel: RelId| database.primary(rel).facts().max(database.facts(rel) / holders(rel));
        Self {
            tuning,
            limits: watched.map(|&rel| (rel, (GROWTH * share(rel)).max(tuning.replan))).collect(),
            allowances: variants.allowances(database, tuning),
            ledger: Ledger::new(database, variants),
            patient_until: Instant::now() + PATIENCE * planning,

            rows_per_planning: planning.as_micros() as u64 * ROWS_PER_MICROSECOND,
        }
    }

    /// The progress is that of the whole stratum.
    pub fn is_due(&self, database: &Database, progress: Progress, hands: &[Hand]) -> bool {
        let is_patient = !self.tuning.replans_eagerly && Instant::now() < self.patient_until;
        let least = if is_patient { self.rows_per_planning } else { 0 };
        let is_overspent = |&(account, rows): &(usize, u64)| {
            hands.iter().map(|hand| hand.visited(account)).sum::<u64>() > rows.max(least)
        };
        let has_outgrown = |&(rel, limit): &(RelId, u64)| database.primary(rel).facts() > limit;
        let must_move = |&(rel, _): &(RelId, u64)| {
            reason_to_partition(database, self.tuning, rel, Some(self.ledger.activity(rel, progress, hands))).is_some()
        };
        !is_patient && self.limits.iter().any(has_outgrown)
            || self.allowances.iter().any(is_overspent)
            || database.store.values.ranks > 1 && self.limits.iter().any(must_move)
    }
}
