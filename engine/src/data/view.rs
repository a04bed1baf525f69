//! Reads the facts of a relation that one rank owns, in the same way whatever kind of table holds them.

use slog_frontend::core::RelId;
use slog_rt::set::{Chunk, chunk_of, with_mask, words};
use slog_rt::store::Store;
use slog_rt::table::Table;
use slog_rt::word::{FIRST_WORD, Word};

use crate::rank::Rank;

/// Shows facts as a key and a chunk of values for the vector column. A fact with no fields is shown with one.
pub struct View<'a> {
    store: &'a Store,
    table: &'a Table,
    pub columns: usize,
    pub vector: usize,
    /// The words that some columns must have.
    filter: &'a [(usize, Word)],
}

impl Rank {
    pub fn view<'a>(&'a self, rel: RelId, filter: &'a [(usize, Word)]) -> View<'a> {
        let index = self.catalog.primary(rel);
        let columns = index.columns.max(1);
        View {
            store: &self.machine.store,
            table: self.primary(rel),
            columns,
            vector: index.vector.unwrap_or(columns - 1),
            filter,
        }
    }
}

impl View<'_> {
    pub fn records(&self) -> std::ops::Range<u32> {
        0..self.table.len
    }

    /// The key of a record that has facts to show.
    #[inline]
    pub fn key(&self, record: u32) -> Option<&[Word]> {
        let (table, store) = (self.table, self.store);
        // A nested fact may be known to two ranks, but belongs to the one that gave it its key.
        let is_foreign =
            table.shape.has_identities && store.ranks > 1 && store.keys.owner(table.identity(record)) != store.rank;
        let key = &table.key(record)[..self.columns - 1];
        let matches = |&(column, word): &(usize, Word)| {
            column == self.vector || key[column - usize::from(column > self.vector)] == word
        };
        (!is_foreign && self.filter.iter().all(matches)).then_some(key)
    }

    #[inline]
    pub fn chunks(&self, record: u32, mut visit: impl FnMut(Chunk)) {
        let set = match self.table.shape.has_identities {
            true => slog_rt::set::Set::of(chunk_of(self.table.key(record).last().copied().unwrap_or(FIRST_WORD))),
            false => self.table.set(record),
        };
        match self.filter.iter().find(|&&(column, _)| column == self.vector) {
            Some(&(_, word)) => Some(set.meet(chunk_of(word)))
                .filter(|&mask| mask != 0)
                .into_iter()
                .for_each(|mask| visit(with_mask(chunk_of(word), mask))),
            None => set.chunks().for_each(visit),
        }
    }

    #[inline]
    pub fn for_each_chunk(&self, mut visit: impl FnMut(&[Word], Chunk)) {
        for (record, key) in self.records().filter_map(|record| Some((record, self.key(record)?))) {
            self.chunks(record, |chunk| visit(key, chunk));
        }
    }

    /// Lays a key's words, or what they map to, out as a row. The vector column is left as it is.
    #[inline]
    pub fn spread_key<T>(&self, key: &[Word], row: &mut [T], map: impl Fn(Word) -> T) {
        key.iter().enumerate().for_each(|(at, &word)| row[at + usize::from(at >= self.vector)] = map(word));
    }

    #[inline]
    pub fn rows_of(&self, record: u32, row: &mut [Word], visit: &mut impl FnMut(&[Word])) {
        let Some(key) = self.key(record) else { return };
        self.spread_key(key, row, |word| word);
        self.chunks(record, |chunk| {
            for word in words(chunk) {
                row[self.vector] = word;
                visit(row);
            }
        });
    }

    #[inline]
    pub fn for_each_row(&self, mut visit: impl FnMut(&[Word])) {
        let mut row = vec![0; self.columns];
        self.records().for_each(|record| self.rows_of(record, &mut row, &mut visit));
    }
}
