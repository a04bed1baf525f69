//! An *ordered link*: a table's records, sorted by the hash of some columns and then by the number in another.
//!
//! Records come in batches. Each becomes a sorted run, and a run that is not much longer than the next is merged with it,
//! so that there are few to search.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use crate::word::Word;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Listing {
    group: u32,
    /// In two halves, so that there is no padding.
    size: [u32; 2],
    record: u32,
}

impl Listing {
    pub const RECORD: usize = std::mem::offset_of!(Self, record);

    pub fn record(&self) -> u32 {
        self.record
    }

    /// A large integer may share its size with its neighbours.
    pub fn new(group: impl Iterator<Item = Word>, size: f64, record: u32) -> Self {
        let bits = if size < 0.0 { !size.to_bits() } else { size.to_bits() | 1 << 63 };
        let hash = group.fold(0, |hash, word| FxBuildHasher.hash_one((hash, word)));
        Self { group: hash as u32, size: [(bits >> 32) as u32, bits as u32], record }
    }
}

#[derive(Default)]
pub struct SortedRecords {
    runs: Vec<Vec<Listing>>,
    /// Those whose number only another rank knows.
    pub unplaced: Vec<Listing>,
}

impl SortedRecords {
    pub fn add(&mut self, mut run: Vec<Listing>) {
        while let Some(earlier) = self.runs.pop_if(|earlier| earlier.len() <= 2 * run.len()) {
            run = [earlier, run].concat();
        }
        // It finds the runs that are in order already.
        run.sort();
        self.runs.push(run);
    }

    /// Some slices that have all the group's records from `low` to `high`.
    pub fn between(&self, group: &[Word], low: f64, high: f64) -> impl Iterator<Item = &[Listing]> + use<'_> {
        let (low, high) =
            (Listing::new(group.iter().copied(), low, 0), Listing::new(group.iter().copied(), high, u32::MAX));
        let slices = self.runs.iter().map(move |run| {
            let rest = &run[run.partition_point(|listing| *listing < low)..];
            // Most ranges are short.
            let reach = (0..).map(|power| 4 << power).find(|&at| rest.get(at).is_none_or(|listing| *listing > high));
            let rest = &rest[..rest.len().min(reach.unwrap_or(0))];
            &rest[..rest.partition_point(|listing| *listing <= high)]
        });
        slices.chain([&self.unplaced[..]]).filter(|slice| !slice.is_empty())
    }

    pub fn bytes(&self) -> usize {
        self.runs.iter().map(|run| size_of_val(&run[..])).sum()
    }
}
