//! Says which rank owns a fact, as the kernels' routing does, and moves stored facts there.

use slog_frontend::core::RelId;
use slog_frontend::plan::{Home, Index};
use slog_rt::partition;
use slog_rt::set::{Chunk, block};
use slog_rt::store::{Store, TableId};
use slog_rt::table::Table;
use slog_rt::word::Word;

use crate::Outcome;
use crate::rank::Rank;

fn bucket_by(index: &Index, columns: impl Iterator<Item = usize> + Clone, key: &[Word], chunk: Chunk) -> usize {
    if index.vector.is_some() && columns.clone().eq(index.vector) {
        return partition::block_bucket(block(chunk));
    }
    partition::bucket(partition::hash(columns.map(|column| match index.vector {
        Some(vector) if column == vector => block(chunk),
        Some(vector) if column > vector => key[column - 1],
        _ => key[column],
    })))
}

/// The bucket of the facts with this key and chunk, if the index is partitioned.
#[inline]
pub fn bucket(index: &Index, key: &[Word], chunk: Chunk) -> Option<usize> {
    let Home::Hashed { columns, .. } = &index.home else { return None };
    Some(bucket_by(index, columns.iter().copied(), key, chunk))
}

#[inline]
pub fn owner(store: &Store, index: &Index, key: &[Word], chunk: Chunk) -> usize {
    let Some(bucket) = bucket(index, key, chunk) else { return 0 };
    let owner = partition::owner(bucket, store.ranks);
    match store.table(TableId(index.table)).split_buckets().get(bucket) {
        Some(1) => partition::part_owner(owner, bucket_by(index, 0..index.columns, key, chunk), store.ranks),
        _ => owner,
    }
}

/// Holds the facts for other ranks. Each entry is a relation, a key, a place in its order of firing, a count, and that
/// many payloads of two words.
pub struct Dealer {
    parcels: Vec<Vec<u32>>,
    /// In all the parcels.
    pub words: usize,
    owned: Vec<(usize, Chunk)>,
}

impl Dealer {
    pub fn new(ranks: usize) -> Self {
        Self { parcels: vec![Vec::new(); ranks], words: 0, owned: Vec::new() }
    }

    #[inline]
    fn pack(&mut self, index: &Index, key: &[Word], place: Option<u32>, payloads: &[(usize, u64)]) {
        let parcel = &mut self.parcels[payloads[0].0];
        parcel.extend([index.rel.0].iter().chain(key).chain(&[place.unwrap_or(0), payloads.len() as u32]));
        parcel.extend(payloads.iter().flat_map(|&(_, payload)| [payload as u32, (payload >> 32) as u32]));
        self.words += key.len() + 3 + 2 * payloads.len();
    }

    /// Deals a nested fact, with the key that it has.
    #[inline]
    pub fn put_fact(&mut self, store: &Store, index: &Index, table: &Table, record: u32) {
        let (fields, key) = (table.key(record), table.identity(record));
        match owner(store, index, fields, 0) {
            owner if owner == store.rank => {}
            owner => self.pack(index, fields, None, &[(owner, key.into())]),
        }
    }

    /// Deals a record of the table that an index had before. This rank's share waits too, so that all insert at once.
    pub fn put_group(&mut self, store: &Store, index: &Index, old: &Table, record: u32) {
        let (key, mut owned) = (old.key(record), std::mem::take(&mut self.owned));
        owned.clear();
        owned.extend(old.set(record).chunks().map(|chunk| (owner(store, index, key, chunk), chunk)));
        owned.sort_unstable();
        let place = old.agenda.as_ref().and_then(|agenda| agenda.place(record));
        owned.chunk_by(|a, b| a.0 == b.0).for_each(|share| self.pack(index, key, place, share));
        self.owned = owned;
    }

    pub fn deliver(self, rank: &mut Rank) -> Outcome {
        let mut payloads = Vec::new();
        for parcel in rank.exchange.all_to_all(self.parcels, 0)?.0 {
            let mut rest = &parcel[..];
            while let [rel, tail @ ..] = rest {
                let (index, store) = (rank.catalog.primary(RelId(*rel)), &mut rank.machine.store);
                let (key, [place, count, tail @ ..]) = tail.split_at(index.ir().width) else {
                    unreachable!("payloads follow")
                };
                let (halves, tail) = tail.split_at(2 * *count as usize);
                payloads.clear();
                payloads.extend(halves.as_chunks().0.iter().map(|&[low, high]| u64::from(low) | u64::from(high) << 32));
                match index.vector {
                    Some(_) => store.table_mut(TableId(index.table)).insert_group(key, &payloads, *place),
                    None => store.adopt(TableId(index.table), key, payloads[0] as Word),
                }
                rest = tail;
            }
        }
        rank.meet(0).map(drop)
    }
}
