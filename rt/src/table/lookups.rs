//! Looks many keys up together. A lookup follows a slot to a record to a set, and each pass here takes one of those links for
//! all the keys, so that they wait for memory together.

use slog_probing::with_best_instructions;

use super::core::Table;
use super::hash::Hash;
use super::insert::with_shape;
use super::records::Shape;
use super::writer::{AT_ONCE, Few};
use crate::set::{BLOCK_BITS, Chunk, Merger, OwnedSet, Set};
use crate::with_chunk;
use crate::word::{FIRST_WORD, Limb};

/// The rest of a longer list is fetched as a kernel goes along it.
const CHUNKS_FORESEEN: usize = 2;

impl Table {
    /// Makes `kept` the items but for most of those whose keys it lacks, and says so, if it is worth a filter to tell. `keys`
    /// gives those, end to end.
    #[inline]
    pub fn sieve<'k, T: Copy>(&self, items: &[T], keys: impl FnOnce() -> &'k [Limb], kept: &mut Vec<T>) -> bool {
        const MARKS: usize = u64::BITS as usize;
        with_best_instructions(
            #[inline(always)]
            |_| {
                with_shape!(self.shape(), |C, limbs| {
                    let (records, sizes) = (&self.records, [self.record_count(), self.records.limit()]);
                    let Some(filter) = records.filter.get(sizes, |record| &records.key(record)[..limbs], items.len())
                    else {
                        return false;
                    };
                    kept.clear();
                    for (items, keys) in items.chunks(MARKS).zip(keys().chunks(MARKS * limbs)) {
                        // A fold would not be inlined, and so lack those instructions.
                        let mut marks = 0;
                        for key in keys.rchunks_exact(limbs) {
                            marks = 2 * marks + u64::from(filter.may_have(key));
                        }
                        kept.extend((0..marks.count_ones()).map(|_| {
                            let item = items[marks.trailing_zeros() as usize];
                            marks &= marks - 1;
                            item
                        }));
                    }
                    true
                })
            },
        )
    }

    /// Merges the sets of some keys, which lie end to end. Returns how many slots those have.
    pub fn gather(&self, keys: &[Limb], merger: &mut Merger) -> usize {
        assert!(!self.shape().has_identities);
        let mut slots = 0;
        with_shape!(self.shape(), |C, limbs| merger.with::<C>(|merging| {
            for keys in keys.chunks(AT_ONCE * limbs) {
                let mut sets = self.sets_of::<C>(keys, limbs);
                for &mut set in sets.items() {
                    if merging.is_repeat(set) {
                        slots += 1;
                        continue;
                    }
                    match set.is_on_heap() {
                        true => set.span().iter().for_each(|&chunk| merging.add(chunk)),
                        false => merging.add(set.handle()),
                    }
                    slots += set.span().len();
                }
            }
        }));
        slots
    }

    #[inline(always)]
    fn sets_of<C: Chunk>(&self, keys: &[Limb], limbs: usize) -> Few<Set<'_, C>> {
        let (finder, mut sets) = (self.records.finder(limbs), Few::new());
        keys.chunks_exact(limbs).for_each(|key| finder.prefetch_slots(Hash::of(key)));
        for key in keys.chunks_exact(limbs) {
            if let Ok(record) = finder.search(key, Hash::of(key)) {
                // SAFETY: as in `Table::set`, whose checks the caller has made.
                let set = unsafe { (*finder.payload(record).cast::<OwnedSet<C>>()).view() };
                set.prefetch();
                sets.push(set);
            }
        }
        sets
    }

    /// Starts to fetch the first few records from one on, which other cores may have just written.
    #[inline]
    pub(crate) fn prefetch_from(&self, first: u32) {
        if let count @ 1.. = self.record_count().saturating_sub(first).min(2 * AT_ONCE as u32) {
            self.records.any_finder().prefetch_records(first, count);
        }
    }

    /// Starts to fetch some records and their sets.
    pub fn prefetch_groups(&self, records: &[u32]) {
        records.iter().for_each(|&record| self.records.any_finder().prefetch_record(record));
        for &record in records.iter().filter(|_| !self.shape().has_identities) {
            with_chunk!(self.shape().width, |C| self.set::<C>(record).prefetch());
        }
    }

    /// Starts to fetch what looking these keys up will read, and for a link the first records of each in `listed`.
    pub fn prefetch(&self, keys: &[Limb], listed: Option<&Self>) {
        let Shape { key_limbs, has_identities, width } = self.shape();
        let finder = self.records.finder(key_limbs);
        for keys in keys.chunks(AT_ONCE * key_limbs.max(1)) {
            let (mut hashes, mut records) = (Few::new(), Few::new());
            keys.chunks(key_limbs).for_each(|key| hashes.push(Hash::of(key)));
            hashes.items().iter().for_each(|&hash| finder.prefetch_slots(hash));
            for record in
                hashes.items().iter().filter_map(|&hash| finder.guess(hash)).filter(|&it| it < self.record_count())
            {
                finder.prefetch_record(record);
                records.push(record);
            }
            with_chunk!(width, |C| {
                let sets = records.items().iter().filter(|_| !has_identities).map(|&it| self.set::<C>(it));
                sets.clone().for_each(Set::prefetch);
                listed.inspect(|listed| sets.for_each(|set| listed.prefetch_listed(set)));
            });
        }
    }

    /// Starts to fetch the first few of the records that a link lists.
    #[inline]
    fn prefetch_listed<C: Chunk>(&self, listed: Set<C>) {
        for chunk in listed.span().iter().take(CHUNKS_FORESEEN).filter(|chunk| !chunk.is_empty()) {
            let first = ((chunk.block() << BLOCK_BITS) - FIRST_WORD) as u32;
            let run = (chunk.mask() >> chunk.mask().trailing_zeros()).trailing_ones();
            self.records.any_finder().prefetch_records(first + chunk.mask().trailing_zeros(), run);
        }
    }
}
