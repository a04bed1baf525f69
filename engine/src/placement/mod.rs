//! Decides where each relation lives. It starts on rank 0, where a round costs no exchange, and is partitioned once the
//! `model` says so. A bucket that makes its rank much fuller than the others is then split over all of them.

mod columns;
mod migration;
pub mod mirror;
mod model;
mod owner;
mod rows;
mod skew;
mod supply;
mod vector;

use migration::migrate;
pub use model::Activity;
use model::{Candidate, Locality, Verdict};
pub use owner::owner;
pub use rows::{RowRouter, is_local};
use serde::{Deserialize, Serialize};
use skew::{TOLERATED_SKEW, heavy_buckets};
use slog_frontend::core::{RelId, Rule};
use slog_frontend::plan::{Deal, Home};
use slog_rt::partition::BUCKETS;

use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::settings::{BYTES_PER_FACT, Tuning};

fn candidate(database: &Database, rel: RelId, activity: Option<Activity>) -> Candidate {
    let table = database.primary(rel);
    let locality = match (table.shape().has_identities, database.accounts[rel.index()].layout.stays_local()) {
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

/// Why a relation should now be partitioned, or sliced, if this rank is the one to judge and it should.
pub fn reason_to_partition(
    database: &Database,
    tuning: &Tuning,
    rel: RelId,
    activity: Option<Activity>,
) -> Option<String> {
    let (index, values) = (database.catalog.primary(rel), &database.store.values);
    if database.accounts[rel.index()].layout.stays_local() && any_travels(database, &[rel]) {
        let is_judge = values.rank == index.holders(values.ranks).start;
        return (is_judge && activity?.is_starved()).then(|| Verdict::TooDeep.to_string());
    }
    let verdict = || Verdict::of(&candidate(database, rel, activity), values.ranks, tuning);
    may_move(database, rel).then(verdict).filter(|verdict| verdict.partitions()).map(|verdict| verdict.to_string())
}

/// What some ranks say of a relation.
#[derive(Serialize, Deserialize)]
struct Census {
    /// Their facts, and those of the fullest.
    total: u64,
    most: u64,
    reason: Option<String>,
}

impl Census {
    fn merge((some, more): (Self, Self)) -> Self {
        Self { total: some.total + more.total, most: some.most.max(more.most), reason: some.reason.or(more.reason) }
    }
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
        let database = &*self.database;
        let census = |&rel: &RelId| {
            let facts = database.primary(rel).facts();
            Census { total: facts, most: facts, reason: reason_to_partition(database, self.tuning, rel, activity(rel)) }
        };
        let (own, has_many_atoms) = (Vec::from_iter(relations.iter().map(census)), self.has_many_atoms(0));
        let (censuses, has_many_atoms) = self.network.reduce(own, |all| {
            let merge = |some: Vec<Census>, more| some.into_iter().zip(more).map(Census::merge).collect();
            (all.into_iter().reduce(merge).expect("there is a rank"), has_many_atoms)
        })?;
        if has_many_atoms {
            self.spread_atoms()?;
        }
        let mut moved = Vec::new();
        for (&rel, Census { total, most, reason }) in relations.iter().zip(censuses) {
            self.database.accounts[rel.index()].facts = total;
            let is_due = reason.is_some();
            // One whose delta has come to rest has no steps left to send.
            let has_steps = activity(rel).is_some() || !self.database.primary(rel).has_agenda();
            reason.into_iter().try_for_each(|reason| self.partition(rel, reason, has_steps))?;
            let holders = self.database.catalog.primary(rel).holders(self.network.size()).len();
            let is_skewed = most as f64 > TOLERATED_SKEW * total as f64 / holders as f64;
            let has_split = is_skewed && self.may_split(rel) && self.split_heavy_buckets(rel)?;
            moved.extend((is_due || has_split).then_some(rel));
        }
        Ok(moved)
    }

    /// Gives these growing relations other vector columns, where their facts show better ones. Returns those that changed.
    pub fn rearrange(&mut self, relations: &[RelId], supplies: vector::Supplies) -> Outcome<Vec<RelId>> {
        let changes = vector::improvements(self.database, self.network, self.tuning, relations, supplies)?;
        for &(rel, column) in &changes {
            self.database.accounts[rel.index()].is_rearranged = true;
            self.change_vector(rel, column)?;
        }
        Ok(changes.into_iter().map(|(rel, _)| rel).collect())
    }

    /// Gives the relations that these rules are about to derive the vector columns that come to them as large sets.
    pub fn arrange(&mut self, rules: &[&Rule]) -> Outcome {
        let changes = supply::improvements(self.database, self.network, self.tuning, rules)?;
        changes.into_iter().try_for_each(|(rel, column)| self.change_vector(rel, column))
    }

    fn change_vector(&mut self, rel: RelId, column: usize) -> Outcome {
        vector::change(self.database, rel, column);
        let account = &mut self.database.accounts[rel.index()];
        account.stats = None;
        account.reason_to_partition.take().map_or(Ok(()), |reason| self.partition(rel, reason, true))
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
        due.into_iter().try_for_each(|(rel, reason)| self.partition(rel, reason, true))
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

    /// A recursion that could stay in slices goes by its keys, if it `has_steps` to take and the slices would be narrow.
    fn partition(&mut self, rel: RelId, reason: String, has_steps: bool) -> Outcome {
        let (database, ranks) = (&*self.database, self.network.size());
        let may_travel =
            has_steps && ranks >= self.tuning.many_ranks && database.catalog.primary(rel).home == Home::Root;
        let stays_local = database.accounts[rel.index()].layout.stays_local();
        let is_sliced = stays_local && (!may_travel || columns::has_wide_sets(database, rel));
        let (columns, grain) = columns::choose(database, rel, is_sliced);
        // A recursion that stays in its slices leaves rank 0 nothing else to do.
        let deal = Deal { grain, first_rank: usize::from(ranks >= self.tuning.spare_root && !is_sliced) };
        let fullest = |all: Vec<(u64, Home)>| all.into_iter().rev().max_by_key(|own| own.0).expect("there is a rank").1;
        let home = Home::Hashed { columns, deal, split: false };
        let home = self.network.reduce((database.primary(rel).facts(), home), fullest)?;
        self.database.catalog.indexes[rel.index()][0].home = home;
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
            _ if account.layout.stays_local() => 8 * self.tuning.spread_any,
            Home::Hashed { deal: Deal { grain: 1.., .. }, .. } => 64 * self.tuning.spread_wide,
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
