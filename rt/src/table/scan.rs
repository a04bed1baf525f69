//! Hands a table's records out in batches, in their order, to any number of threads.

use std::ops::Range;
use std::sync::atomic::AtomicU32;

use super::batch::{Batch, Portion, take};
use super::core::{TAKEN_AT_ONCE, Table};
use crate::set::Chunk;
use crate::with_chunk;
use crate::word::Limb;

impl Table {
    /// For up to 32 records, a bit for each that has the same words in some columns as the one before it. Neither is a hole.
    pub(crate) fn repeats(&self, records: Range<u32>, columns: &[usize]) -> u32 {
        let (shape, all) = (self.shape(), u32::MAX >> (32 - records.len()));
        let differing = |limb: usize| {
            // The first record's bit is set below, whatever it is compared with.
            let step = |(bits, last): (u32, Limb), own| (bits >> 1 | u32::from(own != last) << 31, own);
            self.records.limbs(records.clone(), limb).fold((0, 0), step).0 >> (32 - records.len())
        };
        let limbs =
            columns.iter().flat_map(|column| (0..shape.width.limbs()).map(move |at| column * shape.width.limbs() + at));
        let holes = records.clone().take_while(|_| shape.has_identities).map(|record| u32::from(self.is_hole(record)));
        let holes = holes.zip(0..).fold(0, |bits, (is_hole, at)| bits | is_hole << at);
        all & !limbs.fold(1 | holes | holes << 1, |bits, limb| bits | differing(limb))
    }

    /// Takes records from the cursor, and says whether there were any. Where it `borrows` a set, given the slots
    /// of a bitmap, an entry holds the table's own, and the table must not change until the batch has been read.
    pub fn scan(
        &self,
        cursor: &AtomicU32,
        portion: Portion,
        batch: &mut Batch,
        borrows: impl Fn(Option<usize>) -> bool,
    ) -> bool {
        batch.clear();
        // A few large sets may fill a batch.
        let at_once = if self.facts < 2 * u64::from(self.record_count()) { usize::MAX } else { TAKEN_AT_ONCE };
        while let room @ 1.. = batch.room(portion).min(at_once) {
            let records = take(cursor, self.record_count(), room);
            if records.is_empty() {
                break;
            }
            if self.shape().has_identities {
                self.push_identities(records, batch);
                continue;
            }
            with_chunk!(self.shape().width, |C| {
                self.sets::<C>(records.clone()).take(TAKEN_AT_ONCE).for_each(|(_, set)| set.prefetch());
                for (record, set) in self.sets::<C>(records) {
                    match set.is_on_heap() && borrows(set.is_bitmap().then(|| set.span().len())) {
                        true => batch.push_borrowed(record, set),
                        false => _ = batch.push(record, set, portion),
                    }
                }
            });
        }
        batch.link()
    }

    /// As `scan`, for a reader of only some positions of the keys. It passes over most of the records that agree in those
    /// with the one before, as many do in a table that was filled in order.
    pub fn scan_keys(&self, cursor: &AtomicU32, portion: Portion, batch: &mut Batch, positions: &[usize]) -> bool {
        batch.clear();
        while let room @ 1.. = batch.room(portion) {
            let records = take(cursor, self.record_count(), room.max(portion.records / 2));
            if records.is_empty() {
                break;
            }
            for first in records.clone().step_by(32) {
                let block = first..records.end.min(first + 32);
                let repeats = self.repeats(block.clone(), positions);
                let others = u64::from(!repeats & u32::MAX >> (32 - block.len())).words().map(|at| first + at as u32);
                others.filter(|&record| !self.is_hole(record)).for_each(|record| batch.push_key(record));
                batch.passed_over += u64::from(repeats.count_ones());
            }
        }
        batch.link()
    }

    /// Leaves out the holes, which have no identity.
    #[inline]
    pub(super) fn push_identities(&self, records: Range<u32>, batch: &mut Batch) {
        let facts = records.map(|record| (record, self.identity(record))).filter(|&(_, identity)| identity != 0);
        facts.for_each(|(record, identity)| batch.push_identity(record, identity));
    }
}
