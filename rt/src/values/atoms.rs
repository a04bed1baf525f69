//! The strings, or the numbers of one kind that are too large for a word, that one rank knows: those that it owns, and
//! those that it has asked about.
//!
//! Any thread may add one at any time. The index is cut into parts with a lock each. A thread keeps the bytes in an arena
//! of its own, where they never move, and takes keys from a page of its own. Bytes in an *adopted* text stay where they are.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};

use bumpalo::Bump;
use bytemuck::Zeroable;
use crossbeam_utils::CachePadded;
use slog_probing::{Entry, Index, prefetch};
use slog_threads::sync::lock;
use thread_local::ThreadLocal;

use super::cell::{Encoding, hash};
use super::foreign::Foreign;
use super::keys::{Keys, PAGE_BITS, PAGE_MASK, Tag};
use crate::word::Word;

/// Few, so that each of a large index is on huge pages.
const PARTS: usize = 16;

fn part_of(hash: u64) -> usize {
    (hash >> 32) as usize % PARTS
}

fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr().addr()..bytes.as_ptr().addr() + bytes.len()
}

fn prefetch_ends(bytes: &[u8]) {
    bytes.first().into_iter().chain(bytes.last()).for_each(|byte| prefetch(byte));
}

/// What the index holds for an atom. It is small, so that a search reads one cache line, and has half of the hash, so that
/// growing reads no atom.
#[derive(Clone, Copy, Zeroable)]
struct Listed {
    half: u32,
    record: u32,
}

#[inline]
fn half_of(hash: u64) -> u32 {
    (hash as u32).max(1)
}

impl Entry for Listed {
    #[inline]
    fn hash(&self) -> u32 {
        self.half
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.half == 0
    }
}

struct Page {
    first_key: Word,
    cells: Box<[AtomicU64]>,
}

/// One thread's means to add atoms.
#[derive(Default)]
struct Mint {
    arena: Bump,
    /// At the start of a page, a page must be claimed first.
    next_record: u32,
    /// The addresses of the text that had been adopted last, when it last looked.
    lasting: Range<usize>,
}

pub struct Atoms<E> {
    tag: Tag,
    index: Box<[CachePadded<Mutex<Index<Listed>>>]>,
    mints: ThreadLocal<RefCell<Mint>>,
    adopted: Mutex<Vec<Arc<String>>>,
    /// This rank's own atoms, by the records of their keys.
    pages: boxcar::Vec<Page>,
    foreign: Foreign<E>,
}

impl<E: Encoding> Atoms<E> {
    pub fn new(tag: Tag) -> Self {
        let (mints, adopted, pages) = Default::default();
        let index = (0..PARTS).map(|_| CachePadded::default()).collect();
        Self { tag, index, mints, adopted, pages, foreign: Foreign::new() }
    }

    #[inline]
    fn cell(&self, record: u32) -> Option<&AtomicU64> {
        Some(&self.pages.get((record >> PAGE_BITS) as usize)?.cells[(record & PAGE_MASK) as usize])
    }

    #[inline]
    fn atom(&self, record: u32) -> Option<&[u8]> {
        // SAFETY: `mint` writes a cell once, before any thread has its key or its record.
        unsafe { E::read(self.cell(record)?) }
    }

    #[inline]
    fn key(&self, record: u32) -> Word {
        self.pages[(record >> PAGE_BITS) as usize].first_key + Word::from(record & PAGE_MASK)
    }

    #[inline]
    pub fn get(&self, key: Word, keys: &Keys) -> Option<&[u8]> {
        if keys.is_own(key) { self.atom(keys.record(key)) } else { self.foreign.get(key) }
    }

    /// An atom's key. If it has none, it gets that of the record which `add` makes, if any.
    #[inline]
    fn find_or(&self, atom: &[u8], add: impl FnOnce() -> Option<u32>) -> Option<Word> {
        let hash = hash(atom);
        self.foreign.find(atom, hash).or_else(|| self.find_in(&mut lock(&self.index[part_of(hash)]), atom, hash, add))
    }

    #[inline(always)]
    fn find_in(
        &self,
        part: &mut Index<Listed>,
        atom: &[u8],
        hash: u64,
        add: impl FnOnce() -> Option<u32>,
    ) -> Option<Word> {
        let half = half_of(hash);
        let is_same = |it: &Listed| it.half == half && self.atom(it.record) == Some(atom);
        part.find_or(half, is_same, || Some(Listed { half, record: add()? })).map(|it| self.key(it.record))
    }

    pub fn find(&self, atom: &[u8]) -> Option<Word> {
        self.find_or(atom, || None)
    }

    /// An atom's key, which is one of this rank's if the atom is new, unless those have run out.
    #[inline]
    pub fn intern(&self, atom: &[u8], keys: &Keys) -> Option<Word> {
        self.find_or(atom, || self.mint(&mut self.mints.get_or_default().borrow_mut(), atom, keys))
    }

    /// As `intern`, for an atom whose key the caller keeps in a cell, and that is never in the index.
    #[inline]
    pub fn intern_at(&self, cell: &AtomicU64, atom: &[u8], keys: &Keys) -> Option<Word> {
        if let key @ 1.. = cell.load(Acquire) {
            return Some(key);
        }
        let key = self.key(self.mint(&mut self.mints.get_or_default().borrow_mut(), atom, keys)?);
        Some(cell.compare_exchange(0, key, Release, Acquire).err().unwrap_or(key))
    }

    /// Returns its record.
    #[inline]
    fn mint(&self, mint: &mut Mint, atom: &[u8], keys: &Keys) -> Option<u32> {
        if mint.next_record & PAGE_MASK == 0 {
            mint.next_record = self.add_page(keys)?;
        }
        let (Range { start, end }, record) = (addresses(atom), mint.next_record);
        let is_lasting = mint.lasting.contains(&start) && end <= mint.lasting.end;
        // SAFETY: the mints and the adopted texts live as long as the pages, and a shared text never changes.
        self.cell(record)?.store(unsafe { E::cell(atom, is_lasting, &mint.arena) }, Release);
        mint.next_record = record.wrapping_add(1);
        Some(record)
    }

    /// Returns its first record, unless the keys have run out.
    #[cold]
    fn add_page(&self, keys: &Keys) -> Option<u32> {
        // Or each refusal would use up a page's records.
        if keys.has_run_out() {
            return None;
        }
        let mut first_record = None;
        self.pages.push_with(|number| {
            let record = u32::try_from(number << PAGE_BITS).ok();
            let first_key = record.and_then(|record| keys.claim(self.tag, record));
            first_record = first_key.and(record);
            Page { first_key: first_key.unwrap_or(0), cells: bytemuck::zeroed_slice_box(1 << PAGE_BITS) }
        });
        first_record
    }

    /// Keeps a text for good. Until the next, `intern_all` copies none of the atoms that lie in it.
    pub fn adopt(&self, text: Arc<String>) {
        lock(&self.adopted).push(text);
    }

    /// As `intern` for each in turn, on a rank that has learnt none. Each pass follows one link for all of them, so that they
    /// wait for memory together. An atom that comes twice, or that another thread adds meanwhile, wastes a key.
    pub fn intern_all(&self, atoms: &[&[u8]], keys: &Keys) -> Vec<Option<Word>> {
        assert_eq!(self.foreign.count(), 0);
        atoms.iter().for_each(|atom| prefetch_ends(atom));
        let hashes = Vec::from_iter(atoms.iter().map(|atom| hash(atom)));
        let mut by_part: [Vec<usize>; PARTS] = std::array::from_fn(|_| Vec::with_capacity(2 * atoms.len() / PARTS));
        hashes.iter().enumerate().for_each(|(at, &hash)| by_part[part_of(hash)].push(at));
        let mut found = self.find_likely(atoms, &hashes, &by_part);
        let mint = &mut *self.mints.get_or_default().borrow_mut();
        mint.lasting = lock(&self.adopted).last().map_or(0..0, |text| addresses(text.as_bytes()));
        let new = |at: usize| if found[at].is_none() { self.mint(mint, atoms[at], keys) } else { None };
        let minted = Vec::from_iter((0..atoms.len()).map(new));
        for (own, part) in by_part.iter_mut().zip(&self.index) {
            own.retain(|&at| found[at].is_none());
            let mut part = lock(part);
            own.iter().for_each(|&at| found[at] = self.find_in(&mut part, atoms[at], hashes[at], || minted[at]));
        }
        found
    }

    /// The keys of those that are the first in the index with their hashes.
    fn find_likely(&self, atoms: &[&[u8]], hashes: &[u64], by_part: &[Vec<usize>]) -> Vec<Option<Word>> {
        let (mut guesses, mut found) = (Vec::new(), vec![None; atoms.len()]);
        for (own, part) in by_part.iter().zip(&self.index) {
            let (part, halves) = (lock(part), own.iter().map(|&at| (at, half_of(hashes[at]))));
            halves.clone().for_each(|(_, half)| part.prefetch_for_new(half));
            guesses.extend(halves.filter_map(|(at, half)| Some((at, part.find(half, |it| it.half == half)?.record))));
        }
        guesses.iter().filter_map(|&(_, record)| self.cell(record)).for_each(|cell| prefetch(cell));
        guesses.iter().filter_map(|&(_, record)| self.atom(record)).for_each(prefetch_ends);
        for (at, record) in guesses {
            found[at] = (self.atom(record) == Some(atoms[at])).then(|| self.key(record));
        }
        found
    }

    /// Remembers the key that another rank has given an atom: for good, if this rank is to answer for it.
    pub fn learn(&mut self, atom: &[u8], key: Word, for_good: bool) {
        if self.find(atom).is_none() {
            self.foreign.learn(atom, key, for_good);
        }
    }

    /// Frees the atoms that it has not learnt for good.
    pub fn forget(&mut self) {
        self.foreign.forget();
    }

    /// Of those in the index.
    pub fn count(&self) -> usize {
        if self.pages.is_empty() { 0 } else { self.index.iter().map(|part| lock(part).count()).sum() }
    }

    /// Makes room for about so many in all.
    pub fn expect(&self, count: usize) {
        for mut part in self.index.iter().map(|part| lock(part)).filter(|_| count > PARTS * PARTS) {
            let more = (count / PARTS + 4 * (count / PARTS).isqrt()).saturating_sub(part.count());
            part.reserve(more);
        }
    }

    /// Visits this rank's own.
    pub fn for_each(&self, mut visit: impl FnMut(Word, &[u8])) {
        for part in &self.index {
            let mut records = Vec::from_iter(lock(part).entries().map(|it| it.record));
            records.sort_unstable();
            records.into_iter().for_each(|record| visit(self.key(record), self.atom(record).unwrap_or_default()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::cell::Text;
    use super::super::keys::STRING;
    use super::*;
    use crate::word::Width;

    #[test]
    fn refusals_use_up_no_records() {
        let (strings, mut keys) = (Atoms::<Text>::new(STRING), Keys::new(0, 1, Width::Narrow, 0));
        assert!((0..100).all(|n| strings.intern(&[n], &keys).is_none()));
        keys.widen();
        assert_eq!(strings.intern(b"a", &keys).map(|key| keys.record(key)), Some(1 << PAGE_BITS));
    }

    /// Of so many, some have the same part and the same half of a hash.
    #[test]
    fn atoms_with_one_hash_keep_their_own_keys() {
        let (strings, keys) = (Atoms::<Text>::new(STRING), Keys::new(0, 1, Width::Narrow, u64::MAX));
        let mut seen = std::collections::HashMap::new();
        let twin = |text: String| {
            let hash = hash(text.as_bytes());
            seen.insert((part_of(hash), half_of(hash)), text.clone()).map(|other| [other, text])
        };
        let twins = (0u64..)
            .map(|n| format!("{:x}", n.wrapping_mul(n).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
            .find_map(twin)
            .unwrap();
        let twins = twins.each_ref().map(|text| text.as_bytes());
        let found = strings.intern_all(&twins, &keys);
        assert!(found[0] != found[1] && strings.intern_all(&twins, &keys) == found);
        assert!(twins.iter().zip(found).all(|(&text, key)| strings.get(key.unwrap(), &keys) == Some(text)));
    }

    #[test]
    fn strings_of_any_length_stay_in_an_adopted_text_and_are_copied_from_another() {
        let (strings, keys) = (Atoms::<Text>::new(STRING), Keys::new(0, 1, Width::Narrow, 1 << 20));
        let (lengths, [adopted, passing]) = ([1, 65_534, 65_535, 70_000], ["a", "b"].map(|it| it.repeat(70_000)));
        let (adopted, own) = (Arc::new(adopted), |letter: &str| lengths.map(|length| letter.repeat(length)));
        strings.adopt(adopted.clone());
        let [kept, copied] = [&adopted, &passing].map(|text| lengths.map(|length| &text.as_bytes()[..length]));
        let (found, start) = (strings.intern_all(&[&kept[..], &copied, &[b""]].concat(), &keys), adopted.as_ptr());
        drop((adopted, passing));
        assert_eq!(strings.get(found[1].unwrap(), &keys).map(<[u8]>::as_ptr), Some(start));
        for (key, text) in found.into_iter().zip([&own("a")[..], &own("b"), &[String::new()]].concat()) {
            assert_eq!((strings.get(key.unwrap(), &keys), strings.find(text.as_bytes())), (Some(text.as_bytes()), key));
        }
    }
}
