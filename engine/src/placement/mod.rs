//! Decides where each relation lives. It starts on rank 0, where a round costs no exchange, and is partitioned once the
//! `model` says so. A bucket that makes its rank much fuller than the others is then split over all of them.

mod columns;
mod migration;
pub mod mirror;
mod model;
mod owner;
mod rows;
mod skew;
mod vector;

use migration::migrate;
pub use model::Activity;
use model::{Candidate, Locality, Verdict};
pub use owner::owner;
pub use rows::{RowRouter, is_local};
use skew::{TOLERATED_SKEW, heavy_buckets};
use slog_frontend::core::RelId;
use slog_frontend::plan::Home;
use slog_rt::partition::BUCKETS;

use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::settings::{BYTES_PER_FACT, Tuning};

fn candidate(database: &Database, rel: RelId, activity: Option<Activity>) -> Candidate {
    let table = database.primary(rel);
    let locality = match (table.shape().has_identities, database.accounts[rel.index()].layout.stays_local) {
        (true, _) => Locality::Interned,
        (false, true) => Locality::Sliced,
        (false, false) => Locality::Travels,
    };
    let rules =
        if database.is_distributed { 0 } else { database.program.strata.iter().map(|it| it.rules.len() as u64).sum() };
    Candidate { facts: table.facts(), bytes: table.bytes() as u64, rules, locality, activity }
}

fn may_move(database: &Database, rel: RelId) -> bool {
    let (index, values) = (database.catalog.primary(rel), &database.store.values);
    let relation = database.program.relation(rel);
    // A computed relation cannot travel to the facts that it opens, and neither a lattice's one value nor a class can be shared out.
    let has_key = index.columns > usize::from(relation.join.is_some()) && !relation.is_equivalence;
    values.ranks > 1 && values.rank == 0 && index.home == Home::Root && has_key && !relation.has_drafts()
}

/// Whether any of these is partitioned so that its rules send messages.
pub fn any_travels(database: &Database, relations: &[RelId]) -> bool {
    relations
        .iter()
        .map(|&rel| database.catalog.primary(rel))
        .any(|index| index.home != Home::Root && !index.is_sliced())
}

/// On rank 0: why a relation should now be partitioned, if it should.
pub fn reason_to_partition(
    database: &Database,
    tuning: &Tuning,
    rel: RelId,
    activity: Option<Activity>,
) -> Option<String> {
    let verdict = || Verdict::of(&candidate(database, rel, activity), database.store.values.ranks, tuning);
    may_move(database, rel).then(verdict).filter(|verdict| verdict.partitions()).map(|verdict| verdict.to_string())
}

pub struct Placement<'a> {
    pub database: &'a mut Database,
    pub network: &'a mut Network,
    pub tuning: &'a Tuning,
}

impl Placement<'_> {
    /// Counts these relations, and moves those that need it. Returns the ones that moved. With an `activity`, they are
    /// still growing.
    pub fn place(&mut self, relations: &[RelId], activity: &dyn Fn(RelId) -> Option<Activity>) -> Outcome<Vec<RelId>> {
        let (database, ranks) = (&*self.database, self.network.size());
        let facts: Vec<u64> = relations.iter().map(|&rel| database.primary(rel).facts()).collect();
        let reasons = relations.iter().map(|&rel| reason_to_partition(database, self.tuning, rel, activity(rel)));
        let (reasons, has_many_atoms): (Vec<_>, _) = (reasons.collect(), self.has_many_atoms(0));
        let (counts, reasons, has_many_atoms) = self.network.reduce(facts, |all| {
            let count = |at: usize| all.iter().fold((0, 0), |(total, most), own| (total + own[at], own[at].max(most)));
            (Vec::<(u64, u64)>::from_iter((0..relations.len()).map(count)), reasons, has_many_atoms)
        })?;
        if has_many_atoms {
            self.spread_atoms()?;
        }
        let mut moved = Vec::new();
        for ((&rel, (total, most)), reason) in relations.iter().zip(counts).zip(reasons) {
            self.database.accounts[rel.index()].facts = total;
            let is_due = reason.is_some();
            reason.into_iter().try_for_each(|reason| self.partition(rel, reason))?;
            let is_skewed = most as f64 > TOLERATED_SKEW * total as f64 / ranks as f64;
            let has_split = is_skewed && self.may_split(rel) && self.split_heavy_buckets(rel)?;
            moved.extend((is_due || has_split).then_some(rel));
        }
        Ok(moved)
    }

    /// Gives these growing relations other vector columns, where their facts show better ones. Returns those that changed.
    pub fn rearrange(&mut self, relations: &[RelId], supplies: vector::Supplies) -> Outcome<Vec<RelId>> {
        let changes = vector::improvements(self.database, self.network, self.tuning, relations, supplies)?;
        for &(rel, column) in &changes {
            vector::change(self.database, rel, column);
            let account = &mut self.database.accounts[rel.index()];
            (account.is_rearranged, account.stats) = (true, None);
            account.reason_to_partition.take().map_or(Ok(()), |reason| self.partition(rel, reason))?;
        }
        Ok(changes.into_iter().map(|(rel, _)| rel).collect())
    }

    /// Partitions what is about to be large, so that it never passes through one rank. `rows` are by relation.
    pub fn make_room(&mut self, mut rows: Vec<u64>, strings: u64) -> Outcome {
        rows.push(strings);
        let mut rows = self.network.sum(rows)?;
        let (has_many_atoms, database) = (self.has_many_atoms(rows.pop().unwrap_or(0)), &*self.database);
        let reason = |(rel, facts): (RelId, u64)| {
            let coming = Candidate { facts, bytes: BYTES_PER_FACT * facts, ..candidate(database, rel, None) };
            let verdict = Verdict::of(&coming, self.network.size(), self.tuning);
            let is_due = may_move(database, rel) && verdict.partitions();
            is_due.then(|| (rel, verdict.to_string()))
        };
        let due: Vec<(RelId, String)> = database.program.ids().zip(rows).filter_map(reason).collect();
        let (due, has_many_atoms) = self.network.reduce((), |_| (due, has_many_atoms))?;
        if has_many_atoms {
            self.spread_atoms()?;
        }
        due.into_iter().try_for_each(|(rel, reason)| self.partition(rel, reason))
    }

    fn has_many_atoms(&self, coming: u64) -> bool {
        let values = &self.database.store.values;
        values.ranks > 1
            && !values.atoms_are_spread()
            && values.atom_count() + coming as usize >= self.tuning.spread_atoms
    }

    /// From here on, kernels route and all ranks take part in every exchange.
    fn distribute(&mut self) {
        (self.database.is_distributed, self.network.is_one_way) = (true, false);
    }

    fn spread_atoms(&mut self) -> Outcome {
        self.database.store.values.spread_atoms();
        self.distribute();
        self.network.notify(&mut self.database.store, 0).map(drop)
    }

    fn partition(&mut self, rel: RelId, reason: String) -> Outcome {
        let own = columns::choose(self.database, rel);
        let (columns, grain) = self.network.reduce((), |_| own)?;
        self.database.catalog.indexes[rel.index()][0].home = Home::Hashed { grain, columns, split: false };
        self.database.accounts[rel.index()].reason_to_partition = Some(reason);
        if self.database.primary(rel).is_mirror {
            self.database.renew(&self.database.catalog.primary(rel).clone());
        }
        self.distribute();
        migrate(self.database, self.network, rel, Vec::new(), self.tuning.outbox_words)
    }

    fn may_split(&self, rel: RelId) -> bool {
        let (index, account) = (self.database.catalog.primary(rel), &self.database.accounts[rel.index()]);
        // Early skew in a recursion soon evens out, and a split would make every join visit all ranks for good.
        let least = match index.home {
            _ if account.layout.stays_local => 8 * self.tuning.spread_any,
            Home::Hashed { grain: 1.., .. } => 64 * self.tuning.spread_wide,
            _ => 0,
        };
        let is_early = account.facts < least;
        let is_lattice = self.database.program.relation(rel).join.is_some();
        self.tuning.splits_buckets && !is_lattice && index.home != Home::Root && index.vector.is_some() && !is_early
    }

    fn split_heavy_buckets(&mut self, rel: RelId) -> Outcome<bool> {
        let heavy = self.network.reduce(heavy_buckets(self.database, rel), |all| all.concat())?;
        if heavy.is_empty() {
            return Ok(false);
        }
        let mut split = self.database.primary(rel).split_buckets().to_vec();
        split.resize(BUCKETS, 0);
        heavy.iter().for_each(|&bucket| split[bucket] = 1);
        if let Home::Hashed { split, .. } = &mut self.database.catalog.indexes[rel.index()][0].home {
            *split = true;
        }
        migrate(self.database, self.network, rel, split, self.tuning.outbox_words).map(|()| true)
    }
}
