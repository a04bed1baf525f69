//! The strings, or the numbers of one kind that are too large for a word, that one rank knows: those that it owns, and
//! those that it has asked about.
//!
//! Any thread may add one at any time. The index is cut into parts with a lock each. A thread keeps the bytes in an arena
//! of its own, where they never move, and takes keys from a page of its own. Bytes in an *adopted* text stay where they are.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use bumpalo::Bump;
use crossbeam_utils::CachePadded;
use rustc_hash::{FxHashMap, FxHashSet};
use slog_probing::{Index, prefetch};
use slog_threads::sync::lock;
use thread_local::ThreadLocal;

use super::keys::{Keys, PAGE_BITS, PAGE_MASK, Tag};
use super::listed::{Listed, hash};
use crate::word::Word;

/// Few, so that each of a large index is on huge pages.
const PARTS: usize = 16;

fn part_of(hash: u64) -> usize {
    (hash >> 32) as usize % PARTS
}

fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr().addr()..bytes.as_ptr().addr() + bytes.len()
}

/// One thread's means to add atoms.
#[derive(Default)]
struct Mint {
    arena: Bump,
    /// At the start of a page, a page must be claimed first.
    next_key: Word,
    page: usize,
    /// The addresses of the text that had been adopted last, when it last looked.
    lasting: Range<usize>,
}

pub struct Atoms<L> {
    tag: Tag,
    index: Box<[CachePadded<Mutex<Index<L>>>]>,
    mints: ThreadLocal<RefCell<Mint>>,
    adopted: Mutex<Vec<Arc<String>>>,
    /// This rank's own atoms, by the records of their keys.
    pages: boxcar::Vec<Box<[AtomicU64]>>,
    page_count: AtomicUsize,
    /// Each with whether it is kept for good.
    foreign: FxHashMap<Word, (L, bool)>,
    /// Holds the others.
    remembered: Mutex<Bump>,
}

impl<L: Listed> Atoms<L> {
    pub fn new(tag: Tag) -> Self {
        let (mints, adopted, pages, page_count, foreign, remembered) = Default::default();
        Self {
            tag,
            index: (0..PARTS).map(|_| CachePadded::default()).collect(),
            mints,
            adopted,
            pages,
            page_count,
            foreign,
            remembered,
        }
    }

    #[inline]
    pub fn get(&self, key: Word, keys: &Keys) -> Option<&[u8]> {
        if !keys.is_own(key) {
            return self.foreign.get(&key).map(|(listed, _)| listed.atom());
        }
        let page = self.pages.get((keys.record(key) >> PAGE_BITS) as usize)?;
        // SAFETY: `mint` writes a cell once, before any thread has its key.
        unsafe { L::read(&page[(key as u32 & PAGE_MASK) as usize]) }
    }

    /// An atom's key. If it has none, it gets what `add` makes from its hash, if anything.
    #[inline]
    fn find_or(&self, atom: &[u8], add: impl FnOnce(u64) -> Option<L>) -> Option<Word> {
        let hash = hash(atom);
        Self::find_in(&mut lock(&self.index[part_of(hash)]), atom, hash, || add(hash))
    }

    #[inline(always)]
    fn find_in(part: &mut Index<L>, atom: &[u8], hash: u64, add: impl FnOnce() -> Option<L>) -> Option<Word> {
        let half = hash as u32;
        part.find(half, |it| it.is(atom, half)).or_else(|| add().inspect(|&it| part.insert(it))).map(|it| it.key())
    }

    pub fn find(&self, atom: &[u8]) -> Option<Word> {
        self.find_or(atom, |_| None)
    }

    /// An atom's key, which is one of this rank's if the atom is new, unless those have run out.
    #[inline]
    pub fn intern(&self, atom: &[u8], keys: &Keys) -> Option<Word> {
        self.find_or(atom, |hash| self.mint(&mut self.mints.get_or_default().borrow_mut(), atom, hash, keys))
    }

    /// As `intern`, for an atom whose key the caller keeps in a cell, and that is never in the index.
    #[inline]
    pub fn intern_at(&self, cell: &AtomicU64, atom: &[u8], keys: &Keys) -> Option<Word> {
        if let key @ 1.. = cell.load(Acquire) {
            return Some(key);
        }
        let key = self.mint(&mut self.mints.get_or_default().borrow_mut(), atom, 0, keys)?.key();
        Some(cell.compare_exchange(0, key, Release, Acquire).err().unwrap_or(key))
    }

    #[inline]
    fn mint(&self, mint: &mut Mint, atom: &[u8], hash: u64, keys: &Keys) -> Option<L> {
        if mint.next_key as u32 & PAGE_MASK == 0 {
            mint.page = self.pages.push(bytemuck::zeroed_slice_box(1 << PAGE_BITS));
            mint.next_key = keys.claim(self.tag, u32::try_from(mint.page << PAGE_BITS).ok()?)?;
            self.page_count.fetch_add(1, Release);
        }
        let (Range { start, end }, key) = (addresses(atom), mint.next_key);
        let is_lasting = mint.lasting.contains(&start) && end <= mint.lasting.end;
        // SAFETY: the mints and the adopted texts live as long as the index and the pages, and a shared text never changes.
        let listed = unsafe { L::new(atom, is_lasting, hash, key, &mint.arena) };
        self.pages[mint.page][(key as u32 & PAGE_MASK) as usize].store(listed.cell(), Release);
        mint.next_key += 1;
        Some(listed)
    }

    /// Keeps a text for good. Until the next, `intern_all` copies none of the atoms that lie in it.
    pub fn adopt(&self, text: Arc<String>) {
        lock(&self.adopted).push(text);
    }

    /// As `intern` for each in turn, but a part of the index at a time: with no lock between two lookups, the processor waits
    /// for many at once. An atom that comes twice, or that another thread adds meanwhile, wastes a key.
    pub fn intern_all(&self, atoms: &[&[u8]], keys: &Keys) -> Vec<Option<Word>> {
        atoms.iter().flat_map(|atom| atom.first().into_iter().chain(atom.last())).for_each(|byte| prefetch(byte));
        let hashes = Vec::from_iter(atoms.iter().map(|atom| hash(atom)));
        let mut by_part: [Vec<usize>; PARTS] = std::array::from_fn(|_| Vec::with_capacity(2 * atoms.len() / PARTS));
        hashes.iter().enumerate().for_each(|(at, &hash)| by_part[part_of(hash)].push(at));
        let parts = || by_part.iter().zip(&self.index).filter(|(own, _)| !own.is_empty());
        let mut found = vec![None; atoms.len()];
        for (own, part) in parts() {
            let mut part = lock(part);
            own.iter().for_each(|&at| part.prefetch(hashes[at] as u32));
            own.iter().for_each(|&at| found[at] = Self::find_in(&mut part, atoms[at], hashes[at], || None));
        }
        if !found.contains(&None) {
            return found;
        }
        let mint = &mut *self.mints.get_or_default().borrow_mut();
        mint.lasting = lock(&self.adopted).last().map_or(0..0, |text| addresses(text.as_bytes()));
        let new = |at: usize| if found[at].is_none() { self.mint(mint, atoms[at], hashes[at], keys) } else { None };
        let minted = Vec::from_iter((0..atoms.len()).map(new));
        for (own, part) in parts() {
            let mut part = lock(part);
            own.iter().for_each(|&at| part.prefetch(hashes[at] as u32));
            for &at in own.iter().filter(|&&at| minted[at].is_some()) {
                found[at] = Self::find_in(&mut part, atoms[at], hashes[at], || minted[at]);
            }
        }
        found
    }

    /// Remembers the key that another rank has given an atom: for good, if this rank is to answer for it.
    pub fn learn(&mut self, atom: &[u8], key: Word, for_good: bool) {
        let mut added = None;
        self.find_or(atom, |hash| {
            // SAFETY: as in `mint`, and `forget` drops the other arena only after all that is in it.
            added = Some(unsafe {
                match for_good {
                    true => L::new(atom, false, hash, key, &self.mints.get_or_default().borrow().arena),
                    false => L::new(atom, false, hash, key, &lock(&self.remembered)),
                }
            });
            added
        });
        self.foreign.extend(added.map(|listed| (key, (listed, for_good))));
    }

    /// Frees the atoms that it has not learnt for good.
    pub fn forget(&mut self) {
        let gone = FxHashSet::from_iter(self.foreign.extract_if(|_, (_, is_for_good)| !*is_for_good).map(|it| it.0));
        for part in self.index.iter().filter(|_| !gone.is_empty()) {
            lock(part).retain(|it| !gone.contains(&it.key()));
        }
        self.remembered = Mutex::default();
    }

    /// Exact, but for the atoms of other ranks, which are few until the atoms are spread.
    pub fn count(&self) -> usize {
        if self.page_count.load(Acquire) == 0 { 0 } else { self.index.iter().map(|part| lock(part).count()).sum() }
    }

    /// Makes room for about so many in all.
    pub fn expect(&self, count: usize) {
        for mut part in self.index.iter().map(|part| lock(part)).filter(|_| count > PARTS * PARTS) {
            let more = (count / PARTS + 4 * (count / PARTS).isqrt()).saturating_sub(part.count());
            part.reserve(more);
        }
    }

    pub fn for_each(&self, mut visit: impl FnMut(Word, &[u8])) {
        for part in &self.index {
            let mut all = Vec::from_iter(lock(part).entries());
            all.sort_by_cached_key(L::key);
            all.iter().for_each(|it| visit(it.key(), it.atom()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::keys::STRING;
    use super::super::listed::Text;
    use super::*;
    use crate::word::Width;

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
