//! Remembers the values that have been at a step during one call of a kernel. Forgetting some does no harm, so while few
//! repeat it keeps only a sample, which is enough to notice if more start to.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

const MOST_CELLS: usize = 1 << 22;
/// A miss costs one credit, and a hit earns this many. Without any, one row in this many is kept.
const HIT_WORTH: i64 = 16;
const MOST_CREDIT: i64 = 1 << 16;

pub struct Repeats {
    /// Where each row starts. Its first cell is its step, so rows that start alike have one length.
    index: HashTable<(u32, u32)>,
    cells: Vec<u64>,
    credit: i64,
}

impl Default for Repeats {
    fn default() -> Self {
        Self { index: HashTable::new(), cells: Vec::new(), credit: MOST_CREDIT }
    }
}

impl Repeats {
    #[inline]
    pub fn clear(&mut self) {
        if !self.cells.is_empty() {
            // Clearing costs the whole capacity, which one large call must not leave to all the small ones.
            self.index = HashTable::with_capacity(self.index.len().min(1 << 10));
            self.cells.clear();
        }
    }

    /// Whether it has seen this row.
    pub fn note(&mut self, row: &[u64]) -> bool {
        let half = FxBuildHasher.hash_one(row) as u32;
        if self.credit <= 0 && !(half >> 24).is_multiple_of(HIT_WORTH as u32) {
            return false;
        }
        let hash = |half: u32| u64::from(half) << 32 | u64::from(half);
        if self
            .index
            .find(hash(half), |&(start, own)| own == half && self.cells[start as usize..].starts_with(row))
            .is_some()
        {
            self.credit = MOST_CREDIT.min(self.credit + HIT_WORTH);
            return true;
        }
        if self.cells.len() > MOST_CELLS {
            self.clear();
        }
        self.credit = (self.credit - 1).max(-4 * HIT_WORTH);
        self.index.insert_unique(hash(half), (self.cells.len() as u32, half), |&(_, half)| hash(half));
        self.cells.extend_from_slice(row);
        false
    }
}
