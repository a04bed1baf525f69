//! Makes, grows and frees sets.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slog_probing::{Avx2, with_best_instructions};
use slog_threads::Pool;

use super::arena::Arena;
use super::chunk::{Chunk, Scratch, compact, normalise};
use super::container::{Container, PACKED_SLOTS};
use super::union::{Union, count, put};
use super::view::{
    ADDRESS, DENSE, Header, INTERNED, Label, ON_HEAP, SCHEME_SHIFT, SIZE_SHIFT, SPLITS_SHIFT, Set, WALL,
};
use crate::word::Word;

const SPLITS: u64 = 3 << SPLITS_SHIFT;

/// A set that lies in a record, which is aligned only to a word. Zero is the empty set. Its holder keeps it with the
/// heap that made it, or with the one part of that heap which took it over, and drops both together.
#[derive(Default)]
#[repr(C, packed(4))]
pub struct OwnedSet<C>(C);

/// The handle of a set of no block that a word can have.
const MARK: u64 = u64::MAX >> 1;

impl<C: Chunk> OwnedSet<C> {
    /// A set for a holder to give a meaning to.
    pub fn mark() -> Self {
        Self(C::new(MARK, 0))
    }

    #[inline]
    pub fn of(word: Word) -> Self {
        Self(C::of(word))
    }

    #[inline]
    pub fn of_chunk(chunk: C) -> Self {
        assert!(chunk.low() & ON_HEAP == 0);
        Self(chunk)
    }

    /// # Safety
    /// The handle is in place, or that of a set which is interned in the table of the holder.
    #[inline]
    pub unsafe fn of_interned(handle: C) -> Self {
        Self(handle)
    }

    /// Unless it is in place, or interned.
    #[inline(always)]
    fn own_slots(&self) -> Option<*mut C> {
        self.view().slots().filter(|_| self.view().is_private())
    }

    /// Makes an interned set the holder's own, unless it has all of these chunks. Says whether it has them.
    #[inline]
    fn has_or_thaws(&mut self, chunks: &[C], heap: &mut Heap) -> bool {
        let set = self.view();
        if !set.is_interned() {
            return false;
        }
        let has_all = chunks.iter().all(|&chunk| set.meet(chunk) == chunk.mask());
        if !has_all {
            heap.rebuild(self, &[]);
        }
        has_all
    }

    #[inline]
    pub fn view(&self) -> Set<'_, C> {
        // SAFETY: the set lives, and changes only through `&mut self`.
        unsafe { Set::from_handle(self.0) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn is_mark(&self) -> bool {
        self.0.low() == MARK
    }

    /// Adds `chunk` if it fits, and returns the bits that were new.
    #[inline(always)]
    pub fn try_add(&mut self, chunk: C) -> Option<u32> {
        if chunk.is_empty() {
            return Some(0);
        }
        let Some(slots) = self.own_slots() else {
            // The handle of an interned set has no block that a chunk has.
            let old = self.0;
            if !old.is_empty() && !old.has_block_of(chunk) {
                return None;
            }
            self.0 = old.union(chunk);
            return Some(chunk.mask() & !old.mask());
        };
        // SAFETY: it owns the set.
        unsafe { put(self.view(), slots, chunk) }
    }

    /// Returns the bits that were new.
    #[inline(always)]
    pub fn add(&mut self, chunk: C, heap: &mut Heap) -> u32 {
        self.try_add(chunk).unwrap_or_else(|| self.make_room_for(chunk, heap))
    }

    #[inline(never)]
    fn make_room_for(&mut self, chunk: C, heap: &mut Heap) -> u32 {
        if self.view().is_interned() {
            return if self.has_or_thaws(&[chunk], heap) { 0 } else { self.add(chunk, heap) };
        }
        heap.grow(self, &[chunk]);
        chunk.mask()
    }

    /// Adds chunks, of which some may be empty, and leaves in `news` the parts of them that were new.
    #[inline(always)]
    pub fn add_all(&mut self, chunks: &[C], news: &mut Vec<C>, heap: &mut Heap, avx2: Option<Avx2>) {
        let Some(slots) = self.own_slots() else { return self.add_all_in_place(chunks, news, heap) };
        // SAFETY: it owns the set.
        unsafe { Union::add((self.view(), slots), chunks, [news, heap.misfits.get()], avx2) };
        if !heap.misfits.get::<C>().is_empty() {
            self.add_misfits(news, heap);
        }
    }

    /// As `add_all`, for a set that is in place or interned.
    #[inline(never)]
    fn add_all_in_place(&mut self, chunks: &[C], news: &mut Vec<C>, heap: &mut Heap) {
        news.clear();
        if self.has_or_thaws(chunks, heap) {
            return;
        }
        for &chunk in chunks {
            match self.try_add(chunk) {
                Some(0) => {}
                Some(new) => news.push(chunk.with_mask(new)),
                None => heap.misfits.get().push(chunk),
            }
        }
        if !heap.misfits.get::<C>().is_empty() {
            self.add_misfits(news, heap);
        }
    }

    #[inline(never)]
    fn add_misfits(&mut self, news: &mut Vec<C>, heap: &mut Heap) {
        let mut misfits = std::mem::take(heap.misfits.get());
        // A gathered list may have a block twice.
        normalise(&mut misfits);
        heap.grow(self, &misfits);
        news.append(&mut misfits);
        *heap.misfits.get() = misfits;
    }

    /// As `add_all`, where it does not matter which were new.
    #[inline(never)]
    pub fn extend(&mut self, chunks: &[C], scratch: &mut Vec<C>, heap: &mut Heap) {
        match chunks {
            &[chunk] => _ = self.add(chunk, heap),
            _ => with_best_instructions(
                #[inline(always)]
                |avx2| self.add_all(chunks, scratch, heap, avx2),
            ),
        }
    }

    /// Adds chunks whose words are all new, to a set that will never be searched. It stays packed, however long it grows.
    pub fn append(&mut self, mut chunks: &[C], heap: &mut Heap) {
        let view = self.view();
        let (used, room) = (view.span().len(), view.header().map_or(0, |header| header.room as usize));
        if let (Some(&last), [first, rest @ ..]) = (view.span().last(), chunks)
            && (last.is_empty() || last.has_block_of(*first))
        {
            match view.slots() {
                // SAFETY: it is the last slot in use.
                Some(slots) => unsafe { slots.add(used - 1).write(last.union(*first)) },
                None => self.0 = last.union(*first),
            }
            chunks = rest;
        }
        if chunks.len() > room {
            heap.repack(self, (used + chunks.len()).max(2 * used));
        }
        self.push_packed(chunks);
    }

    /// It is a new bitmap, in which each of the chunks has a place of its own.
    #[inline]
    fn fill_bitmap(&mut self, chunks: &[C]) {
        let (set, Some(slots)) = (self.view(), self.own_slots()) else { return };
        // SAFETY: a home is one of the slots, which follow a header.
        unsafe {
            let put = |&chunk: &C| {
                slots.add(set.home(chunk)).write(chunk);
                set.home(chunk) as u32 + 1
            };
            (*slots.cast::<Header>().sub(1)).span = chunks.iter().map(put).max().unwrap_or(0);
        }
    }

    /// It is packed, and has room.
    #[inline]
    fn push_packed(&mut self, chunks: &[C]) {
        let Some(slots) = self.view().slots().filter(|_| !chunks.is_empty()) else { return };
        // SAFETY: a header comes before the slots, and says how many of them are in use and how many are free.
        unsafe {
            let header = &mut *slots.cast::<Header>().sub(1);
            header.room = header.room.checked_sub(chunks.len() as u32).expect("there is room");
            slots.add(header.span as usize).copy_from_nonoverlapping(chunks.as_ptr(), chunks.len());
            header.span += chunks.len() as u32;
        }
    }
}

/// Allocates sets. One that is outgrown stays readable until [`Heap::reclaim`], as a kernel may still be iterating it.
#[derive(Default)]
pub struct Heap {
    arena: Arena,
    /// What this heap's handles have of [`SPLITS`].
    mark: u64,
    /// The address and the size of each.
    retired: Vec<(u64, usize)>,
    scratch: Scratch,
    misfits: Scratch,
    allocations: u64,
    /// A rank's share of a set may have one block in every 2 to the power of this. Its bitmaps then skip the others.
    pub stride_bits: u32,
    pub bytes: usize,
}

impl Heap {
    /// Heaps that take this one's sets over, each of them any. They keep its memory alive, but never use it again.
    pub fn split(mut self, count: usize, pool: &Pool) -> Vec<Self> {
        assert!(self.mark + (1 << SPLITS_SHIFT) < SPLITS, "a heap has been split too often");
        self.reclaim();
        self.arena.fault_with(pool);
        let part = |at| Self {
            arena: self.arena.sibling(),
            mark: self.mark + (1 << SPLITS_SHIFT),
            stride_bits: self.stride_bits,
            bytes: if at == 0 { self.bytes } else { 0 },
            ..Self::default()
        };
        (0..count).map(part).collect()
    }

    #[inline]
    fn allocate<C: Chunk>(&mut self, container: Container) -> OwnedSet<C> {
        self.allocate_after(0, container)
    }

    /// Leaves so many words before the header.
    #[inline]
    fn allocate_after<C: Chunk>(&mut self, lead: usize, container: Container) -> OwnedSet<C> {
        self.allocations += 1;
        let shape = |bits: u32, scheme: u64| u64::from(bits) << SIZE_SHIFT | scheme << SCHEME_SHIFT;
        let (room, shape) = match container {
            Container::Packed(slots) => (slots as u64, 0),
            Container::Hashed(bits) => (3 << (bits - 2), shape(bits, self.allocations & 7)),
            Container::Bitmap(bits, stride_bits) => (1 << bits, DENSE | shape(bits, stride_bits.into())),
        };
        let words = container.words::<C>();
        // SAFETY: that many words have just been allocated, and zeroed.
        let memory =
            unsafe { std::slice::from_raw_parts_mut(self.arena.allocate(lead + words).as_ptr().add(lead), words) };
        (memory[0], memory[words - size_of::<C>() / 8]) = (room << 32, WALL);
        self.bytes += 8 * (lead + words);
        OwnedSet(C::new(ON_HEAP | self.mark | shape | (memory.as_mut_ptr() as u64 + 8), 0))
    }

    /// Moves a set that is in place or packed to one with so many slots.
    #[inline]
    fn repack<C: Chunk>(&mut self, set: &mut OwnedSet<C>, slots: usize) {
        let old = std::mem::replace(set, self.allocate(Container::Packed(slots)));
        if !old.is_empty() {
            set.push_packed(old.view().span());
        }
        self.retire(old);
    }

    /// Moves `set` to the container that suits it once it holds `more`, whose blocks it lacks.
    #[inline(never)]
    fn grow<C: Chunk>(&mut self, set: &mut OwnedSet<C>, more: &[C]) {
        let is_packed = !set.view().is_on_heap() || set.view().size_bits() == 0;
        let count = set.view().span().len() - usize::from(set.is_empty()) + more.len();
        match PACKED_SLOTS[..2].iter().find(|&&slots| is_packed && count <= slots) {
            Some(&slots) => {
                self.repack(set, slots);
                set.push_packed(more);
            }
            None => self.rebuild(set, more),
        }
    }

    #[cold]
    fn rebuild<C: Chunk>(&mut self, set: &mut OwnedSet<C>, more: &[C]) {
        let mut chunks = std::mem::take(self.scratch.get());
        compact(set.view().span(), &mut chunks);
        chunks.extend_from_slice(more);
        let outgrown = std::mem::replace(set, self.build(0, &chunks));
        self.retire(outgrown);
        *self.scratch.get() = chunks;
    }

    /// A set of chunks whose blocks differ, in the container that suits them, with so many words before its header.
    fn build<C: Chunk>(&mut self, lead: usize, chunks: &[C]) -> OwnedSet<C> {
        let mut container = Container::for_chunks(chunks, self.stride_bits);
        loop {
            let mut set = self.allocate_after(lead, container);
            let words = container.words::<C>();
            container = match container {
                Container::Packed(_) => {
                    set.push_packed(chunks);
                    return set;
                }
                Container::Bitmap(_, 0) => {
                    set.fill_bitmap(chunks);
                    return set;
                }
                _ if chunks.iter().all(|&chunk| set.try_add(chunk).is_some()) => return set,
                Container::Hashed(bits) => Container::Hashed(bits + 1),
                Container::Bitmap(..) => Container::for_chunks(chunks, 0),
            };
            self.retired.push(((set.0.low() & ADDRESS) - 8 * (1 + lead as u64), lead + words));
        }
    }

    /// Makes a set that never changes, and lasts as long as the heap or any of its parts. The chunks are in order. Returns
    /// the address of its packed form.
    pub(super) fn freeze<C: Chunk>(&mut self, chunks: &[C]) -> u64 {
        static NAMES: AtomicU64 = AtomicU64::new(INTERNED);
        const LEAD: usize = size_of::<Label>() / 8;
        let mut list = self.allocate_after(LEAD, Container::Packed(chunks.len()));
        list.push_packed(chunks);
        let searched = (chunks.len() > PACKED_SLOTS[2]).then(|| self.build(LEAD, chunks));
        let (name, words) = (NAMES.fetch_add(1, Relaxed), count(chunks) as u32);
        let seal = |set: &OwnedSet<C>, twin: &OwnedSet<C>| {
            let header = ((set.0.low() & ADDRESS) as *mut Header).wrapping_sub(1);
            // SAFETY: the set has just been allocated, with room for a label.
            unsafe {
                (*header).room = words;
                header.cast::<Label>().sub(1).write(Label { name, twin: twin.0.low() | INTERNED });
            }
        };
        seal(&list, searched.as_ref().unwrap_or(&list));
        searched.inspect(|searched| seal(searched, &list));
        list.0.low() & ADDRESS
    }

    #[inline]
    pub fn retire<C: Chunk>(&mut self, set: OwnedSet<C>) {
        if let Some(header) = set.view().header().filter(|_| set.0.low() & SPLITS == self.mark) {
            self.retired.push(((set.0.low() & ADDRESS) - 8, Container::of(set.view(), header).words::<C>()));
        }
    }

    /// Frees the retired sets.
    #[inline]
    pub fn reclaim(&mut self) {
        while let Some((address, words)) = self.retired.pop() {
            self.bytes -= 8 * words;
            // SAFETY: this is what `allocate` made, and its only owner has given it up.
            unsafe { self.arena.free(address as *mut u64, words) };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::super::chunk::{NarrowChunk, WideChunk};
    use super::*;

    fn agrees_with_a_tree<C: Chunk>(words: impl Iterator<Item = u64>, stride_bits: u32) {
        let (mut heap, mut set) = (Heap { stride_bits, ..Heap::default() }, OwnedSet::<C>::default());
        let mut model = BTreeSet::new();
        for word in words {
            assert_eq!(set.view().meet(C::of(word)) != 0, model.contains(&word));
            assert_eq!(set.add(C::of(word), &mut heap) != 0, model.insert(word));
        }
        let (view, words) = (set.view(), |chunks: &[C]| Vec::from_iter(chunks.iter().copied().flat_map(C::words)));
        let thinned = Vec::from_iter(view.span().iter().map(|chunk| chunk.with_mask(chunk.mask() & 0x5a5a_5a5a)));
        let thinned = Vec::from_iter(thinned.into_iter().map(|it| if it.mask() == 0 { C::default() } else { it }));
        for avx2 in [None, with_best_instructions(|avx2| avx2)] {
            let (mut copy, mut delta, mut seen) = (OwnedSet::default(), OwnedSet::default(), BTreeSet::new());
            for part in [&view.span()[..view.span().len() / 2], &thinned, view.span(), view.span()] {
                let (mut wanted, mut news) = (words(part), Vec::new());
                wanted.retain(|&word| seen.insert(word));
                copy.add_all(part, &mut news, &mut heap, avx2);
                delta.extend(&news, &mut Vec::new(), &mut heap);
                assert!(news.iter().all(|chunk| chunk.mask() != 0) && words(&news).len() == wanted.len());
                assert_eq!(BTreeSet::from_iter(words(&news)), BTreeSet::from_iter(wanted));
            }
            for own in [copy, delta] {
                assert_eq!(BTreeSet::from_iter(words(own.view().span())), model);
                heap.retire(own);
            }
        }
        assert_eq!(view.count(), model.len() as u64);
        assert_eq!(view.chunks().flat_map(C::words).collect::<BTreeSet<_>>(), model);
        heap.retire(set);
        heap.reclaim();
        assert_eq!(heap.bytes, 0);
    }

    #[test]
    fn a_block_that_comes_twice_is_found_whole() {
        let (mut heap, mut set) = (Heap::default(), OwnedSet::<NarrowChunk>::default());
        let words = [40, 9000, 41, 9001, 70_000];
        set.extend(&words.map(NarrowChunk::of), &mut Vec::new(), &mut heap);
        assert!(words.iter().all(|&word| set.view().meet(NarrowChunk::of(word)) != 0));
    }

    #[test]
    fn a_list_keeps_all_that_is_appended_in_order() {
        let (mut heap, mut list) = (Heap::default(), OwnedSet::<NarrowChunk>::default());
        let words = Vec::from_iter((0..900).map(|at| 32 + at * at / 16 + at));
        let mut rest = &words[..];
        for count in (1..).map(|turn| turn % 7 + 1) {
            let (mut chunks, Some(some)) = (Vec::new(), rest.split_off(..count.min(rest.len()))) else { break };
            some.iter().for_each(|&word| super::super::push_merged(&mut chunks, NarrowChunk::of(word)));
            list.append(&chunks, &mut heap);
            assert!(list.view().chunks().flat_map(Chunk::words).eq(words[..words.len() - rest.len()].iter().copied()));
            if rest.is_empty() {
                break;
            }
        }
        heap.retire(list);
        heap.reclaim();
        assert_eq!(heap.bytes, 0);
    }

    #[test]
    fn a_copy_in_the_order_of_its_own_hash_does_not_pile_up() {
        let (mut heap, mut whole) = (Heap::default(), OwnedSet::<NarrowChunk>::default());
        (1..40_000u64).for_each(|at| _ = whole.add(Chunk::of(32 * (at * at % 99_999_989 + 1)), &mut heap));
        for allocations in 0..8 {
            let (mut heap, mut copy) = (Heap { allocations, ..Heap::default() }, OwnedSet::default());
            for chunk in whole.view().chunks() {
                copy.add(chunk, &mut heap);
                let set = copy.view();
                if let Some(slots) = set.slots().filter(|_| set.size_bits() > 0) {
                    let slot = (set.seek(slots, chunk).addr() - slots.addr()) / size_of::<NarrowChunk>();
                    assert!(slot - set.home(chunk) <= 1000);
                }
            }
            assert_eq!(copy.view().count(), whole.view().count());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// Runs of different strides pass through every container, and every change between them. Wide words that differ
        /// only in their high limbs want the same slots.
        #[test]
        fn sets_of_either_width_agree_with_a_tree(runs in prop::collection::vec((32u64..1 << 22, 1u64..700, 1u64..300), 1..5), stride_bits in 0u32..3) {
            let words = || runs.iter().flat_map(|&(start, stride, count)| (0..count).map(move |at| start + at * stride));
            agrees_with_a_tree::<NarrowChunk>(words(), stride_bits);
            agrees_with_a_tree::<WideChunk>(words().map(|word| word | 0x7001 << 48), stride_bits);
            agrees_with_a_tree::<WideChunk>(words().chain(words().map(|word| (word - 32) | (1 + word % 3) << 32)), stride_bits);
        }
    }
}
