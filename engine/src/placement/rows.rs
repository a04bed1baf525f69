//! Puts new rows into their relations' first indexes, on whichever rank owns them.

use slog_frontend::core::RelId;
use slog_frontend::plan::{Home, Index};
use slog_rt::set::chunk_of;
use slog_rt::store::Store;
use slog_rt::table::TableId;
use slog_rt::word::Word;

use super::owner::owner;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// Holds the rows for other ranks. Each entry is a relation, a count in two words, and that many rows.
pub struct RowRouter {
    parcels: Vec<Vec<u32>>,
}

/// Appends a row's key, and returns the word for its set, if the index has sets.
#[inline]
fn split(index: &Index, row: &[Word], zero: Word, key: &mut Vec<Word>) -> Word {
    let vector = index.vector.unwrap_or(row.len());
    key.extend(row.iter().enumerate().filter(|&(column, _)| column != vector).map(|(_, &word)| word));
    row.get(vector).copied().unwrap_or(zero)
}

fn zero(store: &Store) -> Word {
    store.values.small_ints.word(0).expect("0 is always small")
}

fn insert(store: &mut Store, index: &Index, count: usize, words: &[Word]) {
    let (table, arity, zero) = (TableId(index.table), words.len() / count.max(1), zero(store));
    let row = |at: usize| &words[at * arity..][..arity];
    if index.vector.is_none() {
        return (0..count).for_each(|at| _ = store.intern(table, row(at)));
    }
    store.table_mut(table).insert_rows(0..count, |at, key| {
        let word = split(index, row(at), zero, key);
        key.push(word);
    });
}

impl RowRouter {
    pub fn new(ranks: usize) -> Self {
        Self { parcels: vec![Vec::new(); ranks] }
    }

    /// The rows lie end to end. The count is given because a row may have no words.
    pub fn put(&mut self, database: &mut Database, rel: RelId, count: usize, words: &[Word]) {
        let (store, index) = (&mut database.store, database.catalog.primary(rel));
        if index.home == Home::Root && store.values.rank == 0 {
            return insert(store, index, count, words);
        }
        let (arity, mut key) = (words.len() / count.max(1), Vec::new());
        let mut shares = vec![(0u64, Vec::new()); self.parcels.len()];
        for row in (0..count).map(|at| &words[at * arity..][..arity]) {
            key.clear();
            let chunk = chunk_of(split(index, row, zero(store), &mut key));
            let (count, words) = &mut shares[owner(store, index, &key, chunk)];
            *count += 1;
            words.extend_from_slice(row);
        }
        for (parcel, (count, words)) in self.parcels.iter_mut().zip(shares).filter(|(_, (count, _))| *count > 0) {
            parcel.extend([rel.0, count as u32, (count >> 32) as u32].into_iter().chain(words));
        }
    }

    pub fn deliver(self, database: &mut Database, network: &mut Network) -> Outcome {
        for parcel in network.all_to_all(self.parcels, 0)?.0 {
            let mut rest = &parcel[..];
            while let [rel, low, high, tail @ ..] = rest {
                let (rel, count) = (RelId(*rel), (u64::from(*low) | u64::from(*high) << 32) as usize);
                let (words, tail) = tail.split_at(count * database.program.relation(rel).signature.arity);
                insert(&mut database.store, database.catalog.primary(rel), count, words);
                rest = tail;
            }
        }
        network.notify(&mut database.store, 0).map(drop)
    }
}
