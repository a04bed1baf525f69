//! Moves a relation's stored facts to the ranks that own them from now on.

use slog_frontend::core::RelId;
use slog_frontend::plan::Index;
use slog_rt::set::Chunk;
use slog_rt::store::Store;
use slog_rt::table::{Table, TableId};
use slog_rt::word::Word;

use super::owner::owner;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// The facts for each rank. An entry is a key, a count, and that many payloads of two words.
struct Parcels {
    by_rank: Vec<Vec<u32>>,
    words: usize,
    owned: Vec<(usize, Chunk)>,
}

impl Parcels {
    #[inline]
    fn pack(&mut self, key: &[Word], payloads: &[(usize, u64)]) {
        let parcel = &mut self.by_rank[payloads[0].0];
        parcel.extend(key.iter().chain(&[payloads.len() as u32]));
        parcel.extend(payloads.iter().flat_map(|&(_, payload)| [payload as u32, (payload >> 32) as u32]));
        self.words += key.len() + 1 + 2 * payloads.len();
    }

    /// A nested fact goes with the key that it has.
    #[inline]
    fn put_fact(&mut self, store: &Store, index: &Index, record: u32) {
        let table = store.table(TableId(index.table));
        let (fields, owner) = (table.key(record), owner(store, index, table.key(record), 0));
        if owner != store.values.rank && !table.is_hole(record) {
            self.pack(fields, &[(owner, table.identity(record).into())]);
        }
    }

    /// This rank's share waits too, so that all insert at once.
    fn put_group(&mut self, store: &Store, index: &Index, old: &Table, record: u32) {
        let (key, mut owned) = (old.key(record), std::mem::take(&mut self.owned));
        owned.clear();
        owned.extend(old.set(record).chunks().map(|chunk| (owner(store, index, key, chunk), chunk)));
        owned.sort_unstable();
        owned.chunk_by(|a, b| a.0 == b.0).for_each(|share| self.pack(key, share));
        self.owned = owned;
    }
}

fn unpack(mut parcel: &[u32], table: &mut Table) {
    let mut payloads = Vec::new();
    while let Some((key, [count, rest @ ..])) = parcel.split_at_checked(table.shape().width) {
        let (halves, rest) = rest.split_at(2 * *count as usize);
        payloads.clear();
        payloads.extend(halves.as_chunks().0.iter().map(|&[low, high]| u64::from(low) | u64::from(high) << 32));
        match table.shape().has_identities {
            true => table.adopt(key, payloads[0] as Word),
            false => table.insert_group(key, &payloads),
        }
        parcel = rest;
    }
}

/// Sends at most about `most_words` at a time. Plain facts arrive as new, and fire again.
pub fn migrate(
    database: &mut Database,
    network: &mut Network,
    rel: RelId,
    split: Vec<u8>,
    most_words: usize,
) -> Outcome {
    database.drop_derived(rel, |_| true);
    let index = database.catalog.primary(rel).clone();
    // Rank 0 keeps the records of nested facts, since the keys that it handed out lead to them.
    let old = index.vector.map(|_| database.renew(&index));
    database.primary_mut(rel).set_split_buckets(split);
    let mut records = 0..old.as_ref().unwrap_or(database.primary(rel)).record_count();
    while network.any(!records.is_empty())? {
        let mut parcels = Parcels { by_rank: vec![Vec::new(); network.size()], words: 0, owned: Vec::new() };
        while let Some(record) = (parcels.words < most_words).then(|| records.next()).flatten() {
            match &old {
                Some(old) => parcels.put_group(&database.store, &index, old, record),
                None => parcels.put_fact(&database.store, &index, record),
            }
        }
        let received = network.all_to_all(parcels.by_rank, 0)?.0;
        received.iter().for_each(|parcel| unpack(parcel, database.primary_mut(rel)));
        network.notify(&mut database.store, 0)?;
    }
    if old.is_none() && !network.is_leader() {
        database.primary_mut(rel).end_agenda();
        database.primary_mut(rel).age();
    }
    Ok(())
}
