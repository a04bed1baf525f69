//! Remembers the values that have been at a step of a kernel. The rest of the kernel would do the same with them again, so
//! they hold from call to call until a table that it depends on changes. Forgetting some does no harm, so while few repeat it
//! keeps only a sample, which is enough to notice if more start to.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

const MOST_CELLS: usize = 1 << 22;
/// So many stay in cache. More outlast a call only if the calls after it have had more use of them than it took to add them.
const CELLS_KEPT: usize = 1 << 14;
/// A miss costs one credit, and a hit earns this many. Without any, one row in this many is kept.
const HIT_WORTH: i64 = 16;
const MOST_CREDIT: i64 = 1 << 16;

/// One step of one kernel.
struct Point {
    /// That of its tables, when a call last came to it.
    version: Option<u64>,
    /// What its rows start with: those that hold for this version, and those that hold for this call.
    stamps: [u64; 2],
    credit: i64,
}

#[derive(Default)]
pub struct Repeats {
    /// Where each row starts. Its first cell is a stamp, so rows that start alike have one length.
    index: HashTable<(u32, u32)>,
    cells: Vec<u64>,
    points: Vec<Point>,
    /// By kernel and step.
    numbers: FxHashMap<(usize, usize), usize>,
    /// The steps that this call has come to, each with its point.
    reached: Vec<(usize, usize)>,
    stamps: u64,
    /// The cells from earlier calls, and how often their rows have been met again.
    old_cells: usize,
    old_hits: usize,
    has_lasting_rows: bool,
}

impl Repeats {
    #[inline]
    pub fn start_call(&mut self) {
        if !self.reached.is_empty() {
            self.reached.clear();
            if !self.has_lasting_rows || self.cells.len() > CELLS_KEPT && self.old_hits < self.index.len() {
                self.forget_rows();
            }
            self.old_cells = self.cells.len();
        }
    }

    /// For when a call has not finished what it noted.
    pub fn forget_rows(&mut self) {
        // Clearing costs the whole capacity, which one large call must not leave to all the small ones.
        self.index = HashTable::with_capacity(self.index.len().min(1 << 12));
        self.cells.clear();
        (self.old_cells, self.old_hits, self.has_lasting_rows) = (0, 0, false);
    }

    /// For when kernels or tables may have been replaced.
    pub fn forget_all(&mut self) {
        if !self.points.is_empty() {
            *self = Self::default();
        }
    }

    /// The point of a kernel's step. `version` differs whenever the rest of the kernel could do something else, if that is known.
    #[inline]
    pub fn reach(&mut self, (kernel, step): (usize, usize), version: impl FnOnce() -> Option<u64>) -> usize {
        if let Some(&(_, number)) = self.reached.iter().find(|&&(own, _)| own == step) {
            return number;
        }
        let number = *self.numbers.entry((kernel, step)).or_insert_with(|| {
            self.points.push(Point { version: None, stamps: [0; 2], credit: MOST_CREDIT });
            self.points.len() - 1
        });
        let (point, version) = (&mut self.points[number], version());
        self.stamps += 2;
        let is_unchanged = std::mem::replace(&mut point.version, version) == version && version.is_some();
        point.stamps = [if is_unchanged { point.stamps[0] } else { self.stamps }, self.stamps + 1];
        // An old version says that this one will last too.
        self.has_lasting_rows |= is_unchanged;
        self.reached.push((step, number));
        number
    }

    /// Whether a point has seen this row. One that `is_passing` has an address that will mean something else after this call.
    pub fn note(&mut self, point: usize, row: &[u64], is_passing: bool) -> bool {
        let Point { stamps, credit, .. } = &mut self.points[point];
        let stamp = stamps[usize::from(is_passing)];
        let half = FxBuildHasher.hash_one((stamp, row)) as u32;
        // The sample shifts with each call, or it might never have the one row that repeats.
        if *credit <= 0 && !((half >> 24) + (stamps[1] / 2 % 251) as u32).is_multiple_of(HIT_WORTH as u32) {
            return false;
        }
        let hash = |half: u32| u64::from(half) << 32 | u64::from(half);
        let is_same = |&(start, own): &(u32, u32)| {
            own == half && self.cells[start as usize] == stamp && self.cells[start as usize + 1..].starts_with(row)
        };
        if let Some(&(start, _)) = self.index.find(hash(half), is_same) {
            *credit = MOST_CREDIT.min(*credit + HIT_WORTH);
            self.old_hits += usize::from((start as usize) < self.old_cells);
            return true;
        }
        *credit = (*credit - 1).max(-4 * HIT_WORTH);
        if self.cells.len() > MOST_CELLS {
            self.forget_rows();
        }
        self.index.insert_unique(hash(half), (self.cells.len() as u32, half), |&(_, half)| hash(half));
        self.cells.push(stamp);
        self.cells.extend_from_slice(row);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_holds_for_its_own_step_and_version_and_a_passing_one_for_its_call() {
        let mut repeats = Repeats::default();
        let mut call = |step, version, is_passing| {
            repeats.start_call();
            let point = repeats.reach(step, || version);
            let is_repeat = repeats.note(point, &[7], is_passing);
            assert!(repeats.note(point, &[7], is_passing));
            is_repeat
        };
        (0..2).for_each(|_| _ = call((1, 1), Some(5), false));
        assert!(call((1, 1), Some(5), false));
        assert!(!call((2, 1), Some(5), false) && !call((1, 2), Some(5), false));
        assert!(call((1, 1), Some(5), false));
        for (version, is_passing) in [(Some(5), true), (Some(5), true), (Some(6), false), (None, false), (None, false)]
        {
            assert!(!call((1, 1), version, is_passing));
        }
    }
}
