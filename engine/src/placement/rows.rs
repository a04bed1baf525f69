//! Puts new rows into their relations' first indexes, on whichever rank owns them.

use slog_frontend::core::RelId;
use slog_frontend::plan::{Home, Index};
use slog_rt::set::{Chunk, WideChunk};
use slog_rt::store::Store;
use slog_rt::table::TableId;
use slog_rt::word::{Limb, Width, Word};

use super::owner::owner;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// Holds the rows for other ranks. Each entry is a relation, a count in two limbs, and that many rows.
pub struct RowRouter {
    parcels: Vec<Vec<Limb>>,
}

/// Appends a row's key, and returns the word for its set, if the index has sets.
#[inline(always)]
fn split(index: &Index, row: impl Iterator<Item = Word>, (zero, width): (Word, Width), key: &mut Vec<Limb>) -> Word {
    let mut member = zero;
    for (column, word) in row.enumerate() {
        if Some(column) == index.vector { member = word } else { width.push(key, word) }
    }
    member
}

fn style(store: &Store) -> (Word, Width) {
    (store.values.small_ints.word(0).expect("0 is always small"), store.width())
}

fn insert<R: Iterator<Item = Word>>(store: &mut Store, index: &Index, count: usize, row: impl Fn(usize) -> R + Sync) {
    let (table, (zero, width), mut fields) = (TableId(index.table), style(store), Vec::new());
    if index.vector.is_none() {
        return (0..count).for_each(|at| {
            fields.clear();
            width.extend(&mut fields, row(at));
            store.intern(table, &fields);
        });
    }
    store.table_mut(table).insert_rows(0..count, |at, key| {
        let word = split(index, row(at), (zero, width), key);
        width.push(key, word);
    });
}

impl RowRouter {
    pub fn new(ranks: usize) -> Self {
        Self { parcels: vec![Vec::new(); ranks] }
    }

    /// The rows lie end to end. The count is given because a row may have no cells.
    pub fn put<T: Copy + Sync>(
        &mut self,
        database: &mut Database,
        rel: RelId,
        (count, cells): (usize, &[T]),
        word: impl Fn(T) -> Word + Copy + Sync,
    ) {
        let (store, index) = (&mut database.store, database.catalog.primary(rel));
        let arity = cells.len() / count.max(1);
        let row = |at: usize| cells[at * arity..][..arity].iter().map(move |&cell| word(cell));
        if index.home == Home::Root && store.values.rank == 0 {
            return insert(store, index, count, row);
        }
        let (width, mut key, mut shares) = (store.width(), Vec::new(), vec![(0u64, Vec::new()); self.parcels.len()]);
        for row in (0..count).map(row) {
            key.clear();
            let chunk = WideChunk::of(split(index, row.clone(), style(store), &mut key));
            let (count, limbs) = &mut shares[owner(store, index, width.row(&key), chunk)];
            *count += 1;
            width.extend(limbs, row);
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
                let width = database.store.width();
                let stride = database.program.relation(rel).signature.arity * width.limbs();
                let (limbs, tail) = tail.split_at(count * stride);
                let row = |at: usize| width.row(&limbs[at * stride..][..stride]).words();
                insert(&mut database.store, database.catalog.primary(rel), count, row);
                rest = tail;
            }
        }
        network.notify(&mut database.store, 0).map(drop)
    }
}
