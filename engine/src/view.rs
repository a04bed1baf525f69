//! Reads the facts of a relation that one rank owns, in the same way whatever kind of table holds them.

use std::ops::Range;

use slog_frontend::plan::Index;
use slog_rt::set::{Chunk, WideChunk};
use slog_rt::store::Store;
use slog_rt::table::{Table, TableId};
use slog_rt::word::{FIRST_WORD, Row, Word};

/// How many facts are worth another thread.
const FACT_GRAIN: u64 = 1 << 13;

/// Shows facts as a key and a chunk of values for the vector column. A fact with no fields is shown with one.
#[derive(Clone)]
pub struct View<'a> {
    store: &'a Store,
    table: &'a Table,
    /// Places in `order`, if that is not empty.
    records: Range<u32>,
    order: &'a [u32],
    pub columns: usize,
    pub vector: usize,
    /// The words that some columns must have.
    filter: &'a [(usize, Word)],
}

impl<'a> View<'a> {
    pub fn new(store: &'a Store, index: &Index, filter: &'a [(usize, Word)]) -> Self {
        let (table, columns) = (store.table(TableId(index.table)), index.columns.max(1));
        let vector = index.vector.unwrap_or(columns - 1);
        Self { store, table, records: 0..table.record_count(), order: &[], columns, vector, filter }
    }

    /// Shows just these records, unless there are none.
    pub fn in_order(self, order: &'a [u32]) -> Self {
        if order.is_empty() { self } else { Self { records: 0..order.len() as u32, order, ..self } }
    }

    pub fn facts_per_group(&self) -> u64 {
        self.table.facts() / u64::from(self.table.record_count().max(1))
    }

    /// Cuts it into parts for the threads.
    pub fn pieces(&self) -> Vec<Self> {
        let pieces = self.store.pool.cut(0..self.records.len(), self.records_for(FACT_GRAIN));
        pieces.into_iter().map(|piece| self.part(piece)).collect()
    }

    /// Cuts it into parts of about so many facts.
    pub fn pieces_of(&self, facts: u64) -> Vec<Self> {
        let (count, size) = (self.records.len(), self.records_for(facts));
        (0..count).step_by(size).map(|first| self.part(first..count.min(first + size))).collect()
    }

    fn records_for(&self, facts: u64) -> usize {
        (facts * u64::from(self.table.record_count()) / self.table.facts().max(1)).max(1) as usize
    }

    fn part(&self, records: Range<usize>) -> Self {
        let first = self.records.start;
        Self { records: first + records.start as u32..first + records.end as u32, ..*self }
    }

    /// The records that have facts to show, with their keys.
    #[inline]
    pub fn groups(&self) -> impl Iterator<Item = (u32, Row<'a>)> {
        let records = self.records.clone().map(|at| self.order.get(at as usize).map_or(at, |&record| record));
        records.filter_map(|record| Some((record, self.key(record)?)))
    }

    #[inline]
    pub fn key(&self, record: u32) -> Option<Row<'a>> {
        let (table, values) = (self.table, &self.store.values);
        // A nested fact may be known to two ranks, but belongs to the one that gave it its key. A hole has no key.
        let is_own = !table.shape().has_identities || values.keys.is_own(table.identity(record));
        let key = table.key(record).take(self.columns - 1);
        let matches = |&(column, word): &(usize, Word)| {
            column == self.vector || key.get(column - usize::from(column > self.vector)) == word
        };
        (is_own && self.filter.iter().all(matches)).then_some(key)
    }

    #[inline]
    pub fn chunks(&self, record: u32, mut visit: impl FnMut(WideChunk)) {
        let (table, wanted) =
            (self.table, self.filter.iter().find(|&&(column, _)| column == self.vector).map(|it| it.1));
        let only = match wanted {
            _ if table.shape().has_identities => {
                let last = table.key(record).words().nth(self.vector).unwrap_or(FIRST_WORD);
                Some(last).filter(|&last| wanted.is_none_or(|word| word == last))
            }
            Some(word) => table.has(record, word).then_some(word),
            None => return table.for_each_chunk(record, visit),
        };
        only.into_iter().for_each(|word| visit(WideChunk::of(word)));
    }

    /// Names a record's chunks, if other records may have the same.
    #[inline]
    pub fn shared_set(&self, record: u32) -> Option<u64> {
        self.table.shared_set(record).filter(|_| self.filter.is_empty())
    }

    #[inline]
    pub fn for_each_chunk(&self, mut visit: impl FnMut(Row, WideChunk)) {
        for (record, key) in self.groups() {
            self.chunks(record, |chunk| visit(key, chunk));
        }
    }

    pub fn count(&self) -> u64 {
        if self.filter.is_empty() {
            return self.table.facts();
        }
        let mut count = 0;
        self.for_each_chunk(|_, chunk| count += u64::from(chunk.mask().count_ones()));
        count
    }

    /// Lays a key's words, or what they map to, out as a row. The vector column is left as it is.
    #[inline]
    pub fn spread_key<T>(&self, key: Row, row: &mut [T], map: impl Fn(Word) -> T) {
        key.words().enumerate().for_each(|(at, word)| row[at + usize::from(at >= self.vector)] = map(word));
    }

    #[inline]
    pub fn for_each_row(&self, mut visit: impl FnMut(&[Word])) {
        let mut row = vec![0; self.columns];
        for (record, key) in self.groups() {
            self.spread_key(key, &mut row, |word| word);
            self.chunks(record, |chunk| {
                for word in chunk.words() {
                    row[self.vector] = word;
                    visit(&row);
                }
            });
        }
    }
}
