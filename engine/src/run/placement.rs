//! Decides where each relation lives. It starts on rank 0, where a round costs no exchange, and is partitioned once it
//! is large. A bucket that makes its rank much fuller than the others is then split over all of them.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::plan::Home;
use slog_rt::keys::keys_per_rank;
use slog_rt::partition::BUCKETS;
use slog_rt::set::Chunk;
use slog_rt::table::Table;

use crate::Outcome;
use crate::data::{Dealer, bucket};
use crate::rank::Rank;

/// How much fuller than the mean a rank may be before its buckets are weighed.
const TOLERATED_SKEW: f64 = 1.15;
/// A bucket is heavy if it is more than this part of a fair share.
const HEAVY_PART: u64 = 8;
/// Several middling buckets can fall to one rank. If that makes it this much fuller, a smaller part counts as heavy.
const GRAVE_SKEW: f64 = 1.35;
const HEAVY_PART_OF_FULL_RANK: u64 = 64;
/// A relation that has fewer entries than this to fire at a time would spend its time in exchanges.
const WIDE_BATCH: u64 = 24;
/// Slicing sets shares out the work for each chunk, but repeats that for each key. This many chunks outweigh a key.
const CHUNKS_TO_SLICE: u64 = 8;
const MANY_PASSES: u64 = 16;

/// Whether a recursion that has fired `least` chunks would gain from dealing each set out to a few ranks. All its facts
/// then fire again, which is cheap only in the first pass over the keys, or after many passes.
fn is_worth_slicing(table: &Table, least: u64) -> bool {
    table.agenda.as_ref().is_some_and(|agenda| {
        let passes = agenda.taken / (table.bytes() / size_of::<Chunk>()).max(1) as u64;
        agenda.taken >= least.max(CHUNKS_TO_SLICE * agenda.entries)
            && (agenda.entries <= table.len.into() || passes >= MANY_PASSES)
    })
}

impl Rank {
    /// Adds up a row of numbers over all ranks.
    pub fn sum(&mut self, own: Vec<u64>) -> Outcome<Vec<u64>> {
        self.exchange.reduce(own, |all| (0..all[0].len()).map(|at| all.iter().map(|row| row[at]).sum()).collect())
    }

    /// Partitioning multiplies most work by two or three. A few ranks cannot make that up, so with them only a recursion
    /// that stays local is spread for speed, and all else waits for sizes at which a process's memory matters.
    pub fn has_few_ranks(&self) -> bool {
        self.exchange.size() < self.tuning.many_ranks
    }

    /// Whether these relations have had enough to fire at a time to keep several ranks busy.
    fn is_wide(&self, relations: &[RelId]) -> bool {
        let agendas = relations.iter().filter_map(|&rel| self.primary(rel).agenda.as_ref());
        let (breadth, batches) =
            agendas.fold((0, 0), |(breadth, batches), agenda| (breadth + agenda.breadth, batches + agenda.batches));
        breadth >= WIDE_BATCH * batches
    }

    /// For each of some relations that grow together, whether it is time to spread it.
    pub(super) fn due_to_spread(&self, relations: &[RelId]) -> impl Iterator<Item = bool> {
        let (tuning, ranks, saves_memory) = (self.tuning, self.exchange.size(), !self.exchange.shares_memory());
        let is_sequential = ranks > 1 && !self.is_wide(relations);
        // Once the rules run on every rank, rank 0 should not keep a large relation to itself.
        let has_spread = relations.iter().any(|&rel| self.catalog.primary(rel).home != Home::Root);
        relations.iter().map(move |&rel| {
            let (index, table, stays_local) =
                (self.catalog.primary(rel), self.primary(rel), self.accounts[rel.index()].layout.stays_local);
            let is_parallel = index.vector.is_some() && (stays_local || has_spread || self.is_wide(&[rel]));
            match () {
                () if ranks == 1 || index.home != Home::Root || index.columns == 0 => false,
                () if index.vector.is_none() && table.len >= keys_per_rank(ranks) / 16 => true,
                () if is_sequential && !stays_local => table.facts >= 16 * tuning.spread_any,
                () if self.has_few_ranks() => {
                    (stays_local && is_worth_slicing(table, tuning.spread_wide / 4))
                        || (stays_local || saves_memory) && table.bytes() as u64 >= 64 * tuning.spread_any
                }
                () => table.facts >= if is_parallel { tuning.spread_wide } else { tuning.spread_any },
            }
        })
    }

    pub fn is_many_atoms(&self, atoms: usize) -> bool {
        self.exchange.size() > 1 && atoms >= self.tuning.spread_atoms * if self.has_few_ranks() { 16 } else { 1 }
    }

    /// Counts these relations, and moves those that need it. Returns the ones that moved.
    pub(super) fn place(&mut self, relations: &[RelId]) -> Outcome<Vec<RelId>> {
        let own =
            relations.iter().map(|&rel| self.primary(rel).facts).zip(self.due_to_spread(relations)).collect::<Vec<_>>();
        let atoms = self.machine.store.atoms.iter().map(|atoms| atoms.own().len()).sum::<usize>();
        let is_crowded = atoms >= keys_per_rank(self.exchange.size()) as usize / 16;
        let atoms = self.is_many_atoms(atoms) && (is_crowded || self.is_wide(relations));
        let (summaries, are_atoms_due) = self.exchange.reduce((own, atoms), |all| {
            let summary = |at: usize| {
                all.iter().map(|(own, _)| own[at]).fold((0, 0, false), |(total, most, any), (facts, is_due)| {
                    (total + facts, facts.max(most), any || is_due)
                })
            };
            ((0..relations.len()).map(summary).collect::<Vec<(u64, u64, bool)>>(), all[0].1)
        })?;
        let (mut due, mut skewed, ranks) = (Vec::new(), Vec::new(), self.exchange.size());
        for (&rel, (total, most, is_due)) in relations.iter().zip(summaries) {
            self.accounts[rel.index()].facts = total;
            let is_skewed = is_due
                || self.catalog.primary(rel).home != Home::Root
                    && most as f64 > TOLERATED_SKEW * total as f64 / ranks as f64;
            due.extend(is_due.then_some(rel));
            // Early skew in a recursion that stays local soon evens out, and a split would make it travel for good.
            let is_early = self.accounts[rel.index()].layout.stays_local && total < 64 * self.tuning.spread_any;
            skewed.extend(
                Some(rel).filter(|_| {
                    is_skewed && !is_early && self.tuning.splits_buckets && !self.program.relation(rel).keyed
                }),
            );
        }
        if are_atoms_due {
            self.spread_atoms()?;
        }
        let mut moved = self.spread(&due)?;
        for rel in skewed {
            if self.split_heavy_buckets(rel)? && !moved.contains(&rel) {
                moved.push(rel);
            }
        }
        Ok(moved)
    }

    pub fn spread_atoms(&mut self) -> Outcome {
        if !self.machine.store.atoms_are_spread {
            self.machine.store.spread_atoms();
            self.distribute();
            self.meet(0)?;
        }
        Ok(())
    }

    /// Partitions those of these relations that are on rank 0, and returns them.
    pub fn spread(&mut self, relations: &[RelId]) -> Outcome<Vec<RelId>> {
        let moving: Vec<RelId> =
            relations.iter().copied().filter(|&rel| self.catalog.primary(rel).home == Home::Root).collect();
        for &rel in &moving {
            let (index, layout) = (&mut self.catalog.indexes[rel.index()][0], &self.accounts[rel.index()].layout);
            index.home = match index.vector {
                Some(vector) => Home::Hashed {
                    columns: layout.partition.clone(),
                    coarse: layout.partition == [vector],
                    split: false,
                },
                None => Home::Hashed { columns: (0..index.columns).collect(), coarse: false, split: false },
            };
            self.distribute();
            self.redeal(rel, Vec::new())?;
        }
        Ok(moving)
    }

    fn split_heavy_buckets(&mut self, rel: RelId) -> Outcome<bool> {
        let (index, mut split) = (self.catalog.primary(rel), self.primary(rel).split_buckets().to_vec());
        split.resize(BUCKETS, 0);
        let mut weights: FxHashMap<usize, u64> = FxHashMap::default();
        self.view(rel, &[]).for_each_chunk(|key, chunk| {
            *weights.entry(bucket(index, key, chunk).unwrap_or(0)).or_default() +=
                u64::from((chunk as u32).count_ones())
        });
        let share = self.accounts[rel.index()].facts / self.exchange.size() as u64;
        let skew = self.primary(rel).facts as f64 / share as f64;
        let mut excess = if skew > GRAVE_SKEW { ((skew - TOLERATED_SKEW) * share as f64) as u64 } else { 0 };
        let mut whole: Vec<(usize, u64)> = weights.into_iter().filter(|&(bucket, _)| split[bucket] == 0).collect();
        whole.sort_unstable_by_key(|&(_, weight)| std::cmp::Reverse(weight));
        let is_heavy = |&(_, weight): &(usize, u64)| {
            let part = if excess > 0 { HEAVY_PART_OF_FULL_RANK } else { HEAVY_PART };
            excess = excess.saturating_sub(weight);
            weight > share / part
        };
        let heavy: Vec<usize> = whole.into_iter().take_while(is_heavy).map(|(bucket, _)| bucket).collect();
        let heavy = self.exchange.reduce(heavy, |all| all.concat())?;
        if let (Home::Hashed { split: is_split, .. }, false) =
            (&mut self.catalog.indexes[rel.index()][0].home, heavy.is_empty())
        {
            *is_split = true;
            heavy.iter().for_each(|&bucket| split[bucket] = 1);
            self.redeal(rel, split)?;
        }
        Ok(!heavy.is_empty())
    }

    /// Sends a relation's facts to where its index now says. Plain facts arrive as new, and fire again.
    fn redeal(&mut self, rel: RelId, split: Vec<u8>) -> Outcome {
        self.drop_derived(rel, |_| true);
        let (id, index, shape) = (self.primary_id(rel), self.catalog.primary(rel).clone(), self.primary(rel).shape);
        // Rank 0 keeps the records of nested facts, since the keys that it handed out lead to them.
        let old = (!shape.has_identities).then(|| self.renew(&index));
        self.machine.store.table_mut(id).set_split_buckets(split);
        let mut records = 0..old.as_ref().unwrap_or(self.primary(rel)).len;
        while self.exchange.any(!records.is_empty())? {
            let (mut dealer, store) = (Dealer::new(self.exchange.size()), &self.machine.store);
            while let Some(record) = (dealer.words < self.tuning.outbox_words).then(|| records.next()).flatten() {
                match &old {
                    Some(old) => dealer.put_group(store, &index, old, record),
                    None => dealer.put_fact(store, &index, store.table(id), record),
                }
            }
            dealer.deliver(self)?;
        }
        if shape.has_identities && !self.is_leader() {
            let table = self.machine.store.table_mut(id);
            table.agenda = None;
            table.age();
        }
        Ok(())
    }
}
