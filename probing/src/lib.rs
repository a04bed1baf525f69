//! A hash index with linear probing, for interning. Internal to `slog-jit`: nothing here is a stable API.
//!
//! `hashbrown` would not do: a lookup there misses the cache twice, and cannot be started ahead. Here it misses once, and a
//! batch of lookups waits for memory together. The prefetch that this takes is here for all the crates, with the choice of
//! vector instructions.

mod processor;

use bytemuck::Zeroable;
pub use processor::{Avx2, prefetch, prefetch_to_write, touch, with_best_instructions};

const FEWEST_SLOTS: usize = 16;
/// Most searches end within so many.
const BYTES_SEARCHED: usize = 32;
/// Spreads hashes that differ only in their low bits.
const MULTIPLIER: u32 = 0x9e37_79b9;

/// What an index holds. One that is all zeros is vacant, and no other is.
pub trait Entry: Copy + Zeroable {
    fn hash(&self) -> u32;

    fn is_vacant(&self) -> bool;
}

#[derive(Clone, Debug)]
pub struct Index<E> {
    /// Entries keep their order as it grows, or nearly, so that growing reads and writes them in turn.
    slots: Vec<E>,
    len: usize,
}

impl<E> Default for Index<E> {
    fn default() -> Self {
        Self { slots: Vec::new(), len: 0 }
    }
}

impl<E: Entry> Index<E> {
    pub fn count(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash.wrapping_mul(MULTIPLIER)) * self.slots.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        self.prefetch_from_home(hash, BYTES_SEARCHED);
    }

    /// As `prefetch`, for a search that is likely to fail, and so to go further.
    #[inline(always)]
    pub fn prefetch_for_new(&self, hash: u32) {
        self.prefetch_from_home(hash, 2 * BYTES_SEARCHED);
    }

    #[inline(always)]
    fn prefetch_from_home(&self, hash: u32, bytes: usize) {
        let home = self.slots.as_ptr().wrapping_add(self.home(hash));
        prefetch(home);
        prefetch(home.wrapping_byte_add(bytes));
    }

    /// The entry with this hash that is wanted, or else the number of the slot that is free for it.
    #[inline(always)]
    fn search(&self, hash: u32, is_wanted: impl Fn(&E) -> bool) -> Result<E, usize> {
        let mut at = self.home(hash);
        while let Some(entry) = self.slots.get(at).filter(|entry| !entry.is_vacant()) {
            if is_wanted(entry) {
                return Ok(*entry);
            }
            at = if at + 1 == self.slots.len() { 0 } else { at + 1 };
        }
        Err(at)
    }

    #[inline(always)]
    pub fn find(&self, hash: u32, is_wanted: impl Fn(&E) -> bool) -> Option<E> {
        self.search(hash, is_wanted).ok()
    }

    /// As `find`, and if it has none, it takes what `new` makes.
    #[inline(always)]
    pub fn find_or(&mut self, hash: u32, is_wanted: impl Fn(&E) -> bool, new: impl FnOnce() -> Option<E>) -> Option<E> {
        let at = match self.search(hash, is_wanted) {
            Ok(entry) => return Some(entry),
            Err(at) => at,
        };
        let entry = new()?;
        if self.has_room(1) {
            (self.slots[at], self.len) = (entry, self.len + 1);
        } else {
            self.insert(entry);
        }
        Some(entry)
    }

    /// Adds an entry that it lacks.
    #[inline(always)]
    pub fn insert(&mut self, entry: E) {
        self.reserve(1);
        self.put(entry);
        self.len += 1;
    }

    #[inline(always)]
    fn put(&mut self, entry: E) {
        if let Err(at) = self.search(entry.hash(), |_| false) {
            self.slots[at] = entry;
        }
    }

    #[inline(always)]
    fn has_room(&self, more: usize) -> bool {
        3 * (self.len + more) <= 2 * self.slots.len()
    }

    #[inline(always)]
    pub fn reserve(&mut self, more: usize) {
        if !self.has_room(more) {
            self.grow((3 * (self.len + more)).div_ceil(2).max(2 * self.slots.len()).max(FEWEST_SLOTS));
        }
    }

    #[cold]
    fn grow(&mut self, slots: usize) {
        let old = Self { slots: std::mem::take(&mut self.slots), len: self.len };
        // Written now, since a page that is read first faults twice.
        self.slots.resize(slots, E::zeroed());
        old.entries().for_each(|entry| self.put(entry));
    }

    /// Another index that took them in this order would pile them up.
    pub fn entries(&self) -> impl Iterator<Item = E> {
        self.slots.iter().copied().filter(|entry| !entry.is_vacant())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Entry for u64 {
        fn hash(&self) -> u32 {
            (self / 3) as u32
        }

        fn is_vacant(&self) -> bool {
            *self == 0
        }
    }

    #[test]
    fn searches_are_short_whichever_bits_of_the_hashes_differ() {
        for shift in [0, 5, 16] {
            let (mut index, steps) = (Index::<u64>::default(), std::cell::Cell::new(0));
            for n in (1..20_000).map(|n| (3 * n) << shift) {
                assert_eq!(index.find(n.hash(), |_| steps.replace(steps.get() + 1) == usize::MAX), None);
                index.insert(n);
            }
            assert!(steps.get() < 5 * index.count(), "{} steps at a shift of {shift}", steps.get());
        }
    }

    #[test]
    fn entries_are_found_however_they_were_added() {
        let mut index = Index::default();
        for n in 1..3000u64 {
            assert_eq!(index.find_or(n.hash(), |&it| it == n, || None), None);
            match n % 3 {
                1 => index.insert(n),
                _ => assert_eq!(index.find_or(n.hash(), |&it| it == n, || Some(n)), Some(n)),
            }
        }
        assert!((1..3000u64).all(|n| index.find_or(n.hash(), |&it| it == n, || Some(0)) == Some(n)));
        assert_eq!((index.count(), index.entries().count()), (2999, 2999));
    }
}
