//! Puts new rows into their relations' first indexes, on whichever rank owns them.

use std::collections::BTreeMap;
use std::ops::Range;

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

/// Rows end to end. The count is given because a row may have no cells.
pub type Part<'a, T> = (usize, &'a [T]);

/// What each part has of a range of all their rows.
fn cut<'a, T>(parts: &'a [Part<T>], mut wanted: Range<usize>) -> impl Iterator<Item = Part<'a, T>> {
    parts.iter().map(move |&(count, cells)| {
        let (own, arity) = (wanted.start.min(count)..wanted.end.min(count), cells.len() / count.max(1));
        wanted = wanted.start - own.start..wanted.end - own.end;
        (own.len(), &cells[own.start * arity..own.end * arity])
    })
}

fn rows_of<'a, T>(parts: &'a [Part<T>]) -> impl Iterator<Item = &'a [T]> {
    parts.iter().flat_map(|&(count, cells)| {
        let arity = cells.len() / count.max(1);
        (0..count).map(move |at| &cells[at * arity..][..arity])
    })
}

fn insert<T: Copy + Sync>(database: &mut Database, rel: RelId, parts: &[Part<T>], word: impl Fn(T) -> Word + Sync) {
    let (store, index) = (&mut database.store, database.catalog.primary(rel));
    let (table, (zero, width), count) = (TableId(index.table), style(store), parts.iter().map(|part| part.0).sum());
    if index.vector.is_none() {
        let mut fields = Vec::new();
        return rows_of(parts).for_each(|row| {
            fields.clear();
            width.extend(&mut fields, row.iter().map(|&cell| word(cell)));
            store.intern(table, &fields);
        });
    }
    let most_joined = database.accounts[rel.index()].layout.most_joined;
    let lead = index.key_columns().position(|column| Some(column) == most_joined).unwrap_or(0);
    let columns = Vec::from_iter(index.key_columns().chain(index.vector));
    store.table_mut(table).insert_rows(0..count, lead, &|wanted, limbs| {
        for (count, cells) in cut(parts, wanted) {
            let arity = cells.len() / count.max(1);
            let cell = |row: usize, column: usize| if arity == 0 { zero } else { word(cells[row * arity + column]) };
            width.extend_rows(limbs, (count, columns.len()), |row, at| cell(row, columns[at]));
        }
    });
}

impl RowRouter {
    pub fn new(ranks: usize) -> Self {
        Self { parcels: vec![Vec::new(); ranks] }
    }

    pub fn put<T: Copy + Sync>(
        &mut self,
        database: &mut Database,
        rel: RelId,
        parts: &[Part<T>],
        word: impl Fn(T) -> Word + Copy + Sync,
    ) {
        let (store, index) = (&database.store, database.catalog.primary(rel));
        if index.home == Home::Root && store.values.rank == 0 {
            return insert(database, rel, parts, word);
        }
        let (width, mut key, mut shares) = (store.width(), Vec::new(), vec![(0u64, Vec::new()); self.parcels.len()]);
        for row in rows_of(parts).map(|row| row.iter().map(|&cell| word(cell))) {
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
        let (parcels, width) = (network.all_to_all(self.parcels, 0)?.0, database.store.width());
        let mut parts = BTreeMap::<RelId, Vec<Part<Limb>>>::new();
        for mut rest in parcels.iter().map(Vec::as_slice) {
            while let [rel, low, high, tail @ ..] = rest {
                let (rel, count) = (RelId(*rel), (u64::from(*low) | u64::from(*high) << 32) as usize);
                let limbs;
                (limbs, rest) = tail.split_at(count * database.program.relation(rel).signature.arity * width.limbs());
                parts.entry(rel).or_default().push((count, limbs));
            }
        }
        for (rel, parts) in parts {
            match width {
                Width::Narrow => insert(database, rel, &parts, Word::from),
                Width::Wide => {
                    let parts = Vec::from_iter(parts.iter().map(|(count, limbs)| (*count, limbs.as_chunks::<2>().0)));
                    insert(database, rel, &parts, |limbs| width.row(&limbs).get(0));
                }
            }
        }
        network.notify(&mut database.store, 0).map(drop)
    }
}
