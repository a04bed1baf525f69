//! The facts that one call of a kernel reads.

use crate::set::{Set, compact};
use crate::table::{Entry, Table};
use crate::union::count;

/// Enough work to pay for calling a kernel, and little enough to stay in cache.
const BATCH_CHUNKS: usize = 256;

/// Entries for a kernel to read.
#[derive(Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    /// The sets of the entries: each is a count and that many chunks.
    lists: Vec<u64>,
    scratch: Vec<u64>,
    /// The entries whose payload is still an offset into `lists`.
    unlinked: Vec<usize>,
}

impl Batch {
    /// The entries and chunks in it.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.entries.len() + self.lists.len()
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.lists.clear();
    }

    pub(super) fn is_full(&self) -> bool {
        self.entries.len() + self.lists.len() >= BATCH_CHUNKS
    }

    /// Copies the set, so that kernels may add to the original while they read this. Returns its size.
    #[inline]
    pub(super) fn push(&mut self, record: u32, set: Set) -> u32 {
        if let [chunk] = set.span() {
            self.entries.push(Entry { payload: *chunk, record });
            return (*chunk as u32).count_ones();
        }
        self.scratch.clear();
        compact(set.span(), &mut self.scratch);
        // With its few gaps left in, a bitmap lines up with others for a union by vectors.
        let is_full = 8 * self.scratch.len() >= 7 * set.span().len() && self.scratch.len() >= 16;
        let chunks = if is_full { set.span() } else { &self.scratch };
        for piece in chunks.chunks(BATCH_CHUNKS).filter(|piece| piece.iter().any(|&chunk| chunk != 0)) {
            self.unlinked.push(self.entries.len());
            self.entries.push(Entry { payload: self.lists.len() as u64, record });
            self.lists.push(piece.len() as u64);
            self.lists.extend_from_slice(piece);
        }
        count(chunks) as u32
    }

    #[inline]
    pub(super) fn link(&mut self) {
        while let Some(at) = self.unlinked.pop() {
            self.entries[at].payload = Set::list(&self.lists[self.entries[at].payload as usize..]).0;
        }
    }

    /// Takes whole records from `first` on, and returns where the next batch starts. Where it `borrows`, an entry holds
    /// the table's own set, which can be searched too, and the table must not change until the batch has been read.
    pub fn scan(&mut self, table: &Table, first: u32, borrows: impl Fn(Set) -> bool) -> u32 {
        self.clear();
        let (mut record, mut borrowed) = (first, 0);
        while record < table.len && !self.is_full() && borrowed < BATCH_CHUNKS {
            if table.shape.has_identities {
                self.entries.push(Entry { payload: table.identity(record).into(), record });
            } else if borrows(table.set(record)) {
                borrowed += table.set(record).span().len();
                self.entries.push(Entry { payload: table.set(record).0, record });
            } else {
                self.push(record, table.set(record));
            }
            record += 1;
        }
        self.link();
        record
    }
}
