//! The strings, or the numbers of one kind that are too large for a word, that one rank knows: those that it owns, and those that it has asked about.
//!
//! Any thread may add one at any time. The index is cut into parts with a lock each. A thread keeps the bytes in an arena
//! of its own, where they never move, and takes keys from a page of its own.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use bumpalo::Bump;
use crossbeam_utils::CachePadded;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use rustc_hash::{FxBuildHasher, FxHashMap};
use slog_threads::sync::lock;
use thread_local::ThreadLocal;

use super::keys::{Keys, PAGE_BITS, PAGE_MASK, Tag};
use crate::word::Word;

const PARTS: usize = 64;

pub fn hash(atom: &[u8]) -> u64 {
    FxBuildHasher.hash_one(atom)
}

fn part_of(hash: u64) -> usize {
    (hash >> 32) as usize % PARTS
}

/// Leads to an atom's key in eight bytes, its length in four, and its bytes, in the arena of some thread.
#[derive(Clone, Copy)]
struct Stored(*mut u8);

// SAFETY: what it leads to never changes, and lives as long as the `Atoms` that holds it.
unsafe impl Send for Stored {}
// SAFETY: as above.
unsafe impl Sync for Stored {}

/// Half of the hash is kept, so that growing the index reads no atom.
struct Indexed {
    stored: Stored,
    half: u32,
}

fn doubled(half: u32) -> u64 {
    u64::from(half) << 32 | u64::from(half)
}

/// One thread's means to add atoms.
#[derive(Default)]
struct Mint {
    arena: Bump,
    /// At the start of a page, a page must be claimed first.
    next_key: Word,
    page: usize,
}

impl Mint {
    fn store(&self, atom: &[u8], key: Word) -> Stored {
        let bytes = self.arena.alloc_slice_fill_copy(12 + atom.len(), 0);
        bytes[..8].copy_from_slice(&key.to_le_bytes());
        bytes[8..12].copy_from_slice(&u32::try_from(atom.len()).expect("a string is under 4 GB").to_le_bytes());
        bytes[12..].copy_from_slice(atom);
        Stored(bytes.as_mut_ptr())
    }
}

pub struct Atoms {
    tag: Tag,
    index: Box<[CachePadded<Mutex<HashTable<Indexed>>>]>,
    mints: ThreadLocal<RefCell<Mint>>,
    /// This rank's own atoms, by the records of their keys.
    pages: boxcar::Vec<Box<[AtomicPtr<u8>]>>,
    page_count: AtomicUsize,
    foreign: FxHashMap<Word, Stored>,
    /// Holds the atoms that it only remembers.
    remembered: Mutex<Mint>,
}

impl Atoms {
    pub fn new(tag: Tag) -> Self {
        let (mints, pages, page_count, foreign, remembered) = Default::default();
        Self {
            tag,
            index: (0..PARTS).map(|_| CachePadded::default()).collect(),
            mints,
            pages,
            page_count,
            foreign,
            remembered,
        }
    }

    #[inline]
    fn read(&self, Stored(start): Stored) -> &[u8] {
        // SAFETY: `Mint::store` wrote this, in an arena that `self` owns.
        unsafe { std::slice::from_raw_parts(start.add(12), u32::from_le_bytes(*start.add(8).cast()) as usize) }
    }

    #[inline]
    fn key(&self, Stored(start): Stored) -> Word {
        // SAFETY: as in `read`.
        Word::from_le_bytes(unsafe { *start.cast() })
    }

    #[inline]
    pub fn get(&self, key: Word, keys: &Keys) -> Option<&[u8]> {
        if !keys.is_own(key) {
            return self.foreign.get(&key).map(|&stored| self.read(stored));
        }
        let start =
            self.pages.get((keys.record(key) >> PAGE_BITS) as usize)?[(key as u32 & PAGE_MASK) as usize].load(Acquire);
        (!start.is_null()).then(|| self.read(Stored(start)))
    }

    /// An atom's key. If it has none, it gets what `add` makes, if anything.
    #[inline]
    fn find_or(&self, atom: &[u8], add: impl FnOnce() -> Option<Stored>) -> Option<Word> {
        let hash = hash(atom);
        self.find_in(&mut lock(&self.index[part_of(hash)]), atom, hash, add)
    }

    #[inline(always)]
    fn find_in(
        &self,
        part: &mut HashTable<Indexed>,
        atom: &[u8],
        hash: u64,
        add: impl FnOnce() -> Option<Stored>,
    ) -> Option<Word> {
        let half = hash as u32;
        match part.entry(doubled(half), |it| it.half == half && self.read(it.stored) == atom, |it| doubled(it.half)) {
            Entry::Occupied(known) => Some(self.key(known.get().stored)),
            Entry::Vacant(vacancy) => {
                add().map(|stored| self.key(vacancy.insert(Indexed { stored, half }).get().stored))
            }
        }
    }

    pub fn find(&self, atom: &[u8]) -> Option<Word> {
        self.find_or(atom, || None)
    }

    /// An atom's key, which is one of this rank's if the atom is new, unless those have run out.
    #[inline]
    pub fn intern(&self, atom: &[u8], keys: &Keys) -> Option<Word> {
        self.find_or(atom, || self.mint(&mut self.mints.get_or_default().borrow_mut(), atom, keys))
    }

    #[inline]
    fn mint(&self, mint: &mut Mint, atom: &[u8], keys: &Keys) -> Option<Stored> {
        if mint.next_key as u32 & PAGE_MASK == 0 {
            mint.page = self.pages.push(bytemuck::zeroed_slice_box(1 << PAGE_BITS));
            mint.next_key = keys.claim(self.tag, u32::try_from(mint.page << PAGE_BITS).ok()?)?;
            self.page_count.fetch_add(1, Release);
        }
        let (stored, key) = (mint.store(atom, mint.next_key), mint.next_key);
        self.pages[mint.page][(key as u32 & PAGE_MASK) as usize].store(stored.0, Release);
        mint.next_key += 1;
        Some(stored)
    }

    /// As `intern` for each in turn, but a part of the index at a time: with no lock between two lookups, the processor waits
    /// for many at once. An atom that comes twice, or that another thread adds meanwhile, wastes a key.
    pub fn intern_all(&self, atoms: &[&[u8]], keys: &Keys) -> Vec<Option<Word>> {
        let hashes = Vec::from_iter(atoms.iter().map(|atom| hash(atom)));
        let mut by_part: [Vec<usize>; PARTS] = std::array::from_fn(|_| Vec::with_capacity(2 * atoms.len() / PARTS));
        hashes.iter().enumerate().for_each(|(at, &hash)| by_part[part_of(hash)].push(at));
        let parts = || by_part.iter().zip(&self.index).filter(|(own, _)| !own.is_empty());
        let mut found = vec![None; atoms.len()];
        for (own, part) in parts() {
            let mut part = lock(part);
            own.iter().for_each(|&at| found[at] = self.find_in(&mut part, atoms[at], hashes[at], || None));
        }
        let mint = &mut *self.mints.get_or_default().borrow_mut();
        let new = |(atom, key): (&&[u8], &Option<Word>)| if key.is_none() { self.mint(mint, atom, keys) } else { None };
        let minted = Vec::from_iter(atoms.iter().zip(&found).map(new));
        for (own, part) in parts() {
            let mut part = lock(part);
            for &at in own.iter().filter(|&&at| minted[at].is_some()) {
                found[at] = self.find_in(&mut part, atoms[at], hashes[at], || minted[at]);
            }
        }
        found
    }

    /// Remembers the key that another rank has given an atom: for good, if this rank is to answer for it.
    pub fn learn(&mut self, atom: &[u8], key: Word, for_good: bool) {
        let store = || {
            if for_good {
                self.mints.get_or_default().borrow().store(atom, key)
            } else {
                lock(&self.remembered).store(atom, key)
            }
        };
        let mut stored = None;
        self.find_or(atom, || Some(*stored.insert(store())));
        self.foreign.extend(stored.map(|stored| (key, stored)));
    }

    /// Frees the atoms that it has not learnt for good.
    pub fn forget(&mut self) {
        let mut mint = std::mem::take(&mut *lock(&self.remembered));
        let chunks = Vec::from_iter(mint.arena.iter_allocated_chunks().map(<[_]>::as_ptr_range));
        let is_kept = |stored: Stored| !chunks.iter().any(|chunk| chunk.contains(&stored.0.cast_const().cast()));
        if !chunks.is_empty() {
            self.foreign.retain(|_, stored| is_kept(*stored));
            self.index.iter().for_each(|part| lock(part).retain(|it| is_kept(it.stored)));
        }
    }

    /// Exact, but for the atoms of other ranks, which are few until the atoms are spread.
    pub fn count(&self) -> usize {
        if self.page_count.load(Acquire) == 0 { 0 } else { self.index.iter().map(|part| lock(part).len()).sum() }
    }

    pub fn for_each(&self, mut visit: impl FnMut(Word, &[u8])) {
        self.index
            .iter()
            .for_each(|part| lock(part).iter().for_each(|it| visit(self.key(it.stored), self.read(it.stored))));
    }
}
