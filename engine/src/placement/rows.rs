//! Puts new rows into their relations' first indexes, on whichever rank owns them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use slog_frontend::core::RelId;
use slog_frontend::plan::{Home, Index};
use slog_rt::set::{Chunk, WideChunk};
use slog_rt::store::Store;
use slog_rt::table::{RowSource, Table, TableId, pick};
use slog_rt::word::{Limb, Width, Word};

use super::owner::owner;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// How many rows are worth another thread.
const ROW_GRAIN: usize = 1 << 11;
/// How many a table can share out by itself.
const DIVISIBLE_ROWS: u64 = 1 << 15;

/// Some rows that wait for a table, with their count.
type Filling<'a> = (TableId, usize, Box<dyn FnOnce(&mut Table) + Send + 'a>);

pub struct RowRouter<'a> {
    /// The rows for other ranks. Each entry is a relation, a count in two limbs, and that many rows.
    parcels: Vec<Vec<Limb>>,
    /// At most one for each table.
    own: Vec<Filling<'a>>,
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

/// Rows end to end, whose memory goes as they are read if it is their own. The count is given because a row may have no
/// cells.
pub type Part<'a, T> = (usize, Cow<'a, [T]>);

/// Each with the position of its part.
fn rows_of<'a, T: Clone>(parts: &'a [Part<T>]) -> impl Iterator<Item = (usize, &'a [T])> {
    parts.iter().enumerate().flat_map(|(part, (count, cells))| {
        let arity = cells.len() / count.max(&1);
        (0..*count).map(move |at| (part, &cells[at * arity..][..arity]))
    })
}

/// Some parts as an index wants them.
struct Arranged<'a, T: Clone, F> {
    parts: Vec<Part<'a, T>>,
    arity: usize,
    columns: Vec<usize>,
    style: (Word, Width),
    word: F,
}

impl<T: Copy + Sync, W: Fn(T) -> Word + Copy, F: Fn(usize) -> W + Sync> RowSource for Arranged<'_, T, F> {
    fn fill(&self, mut wanted: Range<usize>, limbs: &mut Vec<Limb>) {
        let &Self { arity, ref columns, style: (zero, width), ref word, .. } = self;
        for (part, (count, cells)) in self.parts.iter().enumerate() {
            let own = wanted.start.min(*count)..wanted.end.min(*count);
            wanted = wanted.start - own.start..wanted.end - own.end;
            let (cells, word) = (&cells[own.start * arity..own.end * arity], word(part));
            match arity {
                0 => width.extend(limbs, own.map(|_| zero)),
                _ => width.extend_rows(limbs, (own.len(), arity), |rows, at| {
                    let column = columns[at];
                    cells[rows.start * arity..rows.end * arity].chunks_exact(arity).map(move |row| word(row[column]))
                }),
            }
        }
    }

    fn truncate(&mut self, mut rows: usize) {
        for (count, cells) in &mut self.parts {
            *count = rows.min(*count);
            rows -= *count;
            if let Cow::Owned(cells) = cells {
                cells.truncate(*count * self.arity);
                cells.shrink_to_fit();
            }
        }
    }
}

/// Whether all the rows of a relation belong on this rank.
pub fn is_local(database: &Database, rel: RelId) -> bool {
    database.catalog.primary(rel).home == Home::Root && database.store.values.rank == 0
}

/// Nested facts are interned at once, and other rows are left for [`fill`].
fn insert<'a, T: Copy + Send + Sync, W: Fn(T) -> Word + Copy>(
    database: &mut Database,
    rel: RelId,
    parts: Vec<Part<'a, T>>,
    word: impl Fn(usize) -> W + Send + Sync + 'a,
) -> Option<Filling<'a>> {
    let (store, index) = (&mut database.store, database.catalog.primary(rel));
    let (table, style, count) = (TableId(index.table), style(store), parts.iter().map(|part| part.0).sum());
    if index.vector.is_none() {
        let mut fields = Vec::new();
        for (part, row) in rows_of(&parts) {
            fields.clear();
            style.1.extend(&mut fields, row.iter().map(|&cell| word(part)(cell)));
            store.intern(table, &fields);
        }
        return None;
    }
    let most_joined = database.accounts[rel.index()].layout.most_joined;
    let lead = index.key_columns().position(|column| Some(column) == most_joined).unwrap_or(0);
    let (arity, columns) =
        (database.program.relation(rel).signature.arity, index.key_columns().chain(index.vector).collect());
    let rows = Arranged { parts, arity, columns, style, word };
    Some((table, count, Box::new(move |table| table.insert_rows(count, lead, rows))))
}

/// Small tables are filled side by side.
fn fill(store: &mut Store, mut fillings: Vec<Filling>) {
    fillings.sort_by_key(|&(table, ..)| table);
    let ids = Vec::from_iter(fillings.iter().map(|&(table, ..)| table));
    let pool = store.pool.worth(fillings.iter().map(|filling| filling.1).sum(), ROW_GRAIN);
    let fillings = pick(&mut store.tables, ids.into_iter()).zip(fillings);
    pool.map_fairly(fillings, |(_, filling)| filling.1 as u64, DIVISIBLE_ROWS, |(table, (.., fill))| fill(table));
}

impl<'a> RowRouter<'a> {
    pub fn new(ranks: usize) -> Self {
        Self { parcels: vec![Vec::new(); ranks], own: Vec::new() }
    }

    /// Takes all of one relation's rows. For the part at each position, `word` gives the way from a cell to its word.
    pub fn put<T: Copy + Send + Sync, W: Fn(T) -> Word + Copy>(
        &mut self,
        database: &mut Database,
        rel: RelId,
        parts: Vec<Part<'a, T>>,
        word: impl Fn(usize) -> W + Send + Sync + 'a,
    ) {
        if is_local(database, rel) {
            return self.own.extend(insert(database, rel, parts, word));
        }
        let (store, index) = (&database.store, database.catalog.primary(rel));
        let (width, mut key, mut shares) = (store.width(), Vec::new(), vec![(0u64, Vec::new()); self.parcels.len()]);
        for row in rows_of(&parts).map(|(part, row)| row.iter().copied().map(word(part))) {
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
        fill(&mut database.store, self.own);
        let (parcels, width) = (network.all_to_all(self.parcels, 0)?.0, database.store.width());
        let mut parts = BTreeMap::<RelId, Vec<(usize, &[Limb])>>::new();
        for mut rest in parcels.iter().map(Vec::as_slice) {
            while let [rel, low, high, tail @ ..] = rest {
                let (rel, count) = (RelId(*rel), (u64::from(*low) | u64::from(*high) << 32) as usize);
                let limbs;
                (limbs, rest) = tail.split_at(count * database.program.relation(rel).signature.arity * width.limbs());
                parts.entry(rel).or_default().push((count, limbs));
            }
        }
        let insert = |(rel, parts): (RelId, Vec<(usize, _)>)| match width {
            Width::Narrow => {
                let parts = parts.into_iter().map(|(count, limbs)| (count, Cow::Borrowed(limbs)));
                insert(database, rel, parts.collect(), |_| |limb: Limb| limb.into())
            }
            Width::Wide => {
                let parts = parts.into_iter().map(|(count, limbs)| (count, <[Limb]>::as_chunks::<2>(limbs).0.into()));
                insert(database, rel, parts.collect(), move |_| move |limbs: [Limb; 2]| width.row(&limbs).get(0))
            }
        };
        let fillings = parts.into_iter().filter_map(insert).collect();
        fill(&mut database.store, fillings);
        network.notify(&mut database.store, 0).map(drop)
    }
}
