//! In a program analysis most groups have the same set as many others. So a table *interns* its sets: each is stored once and
//! never changes, and groups hold its handle. Adding one to another is then a lookup of the two handles, which gives the
//! handles of their union and of what was new.
//!
//! Where its shard has no [`Credit`] for that, a group gets a *private* set, and keeps it.
//!
//! Threads fill the same two hash tables, and each slot is written once. A race or a full table costs only a repeat of
//! some work, since nothing needs equal sets to have one handle.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustc_hash::FxBuildHasher;

use super::chunk::{Chunk, Scratch, compact, merge, normalise};
use super::credit::Credit;
use super::heap::{Heap, OwnedSet};
use super::union::count;
use super::view::{ADDRESS, INTERNED, Set};
use crate::with_chunk;
use crate::word::Width;

const FEWEST_SLOTS: usize = 1 << 8;
/// Few enough unions to stay in cache. They are all forgotten when half the slots are taken.
const MOST_UNIONS: usize = 1 << 12;
const PROBES: usize = 8;

/// How many slots some thread has filled.
#[derive(Clone, Copy, Default)]
pub struct Filled {
    sets: u32,
    unions: u32,
}

impl Filled {
    pub fn and(self, other: Self) -> Self {
        Self { sets: self.sets + other.sets, unions: self.unions + other.unions }
    }
}

/// The outcome of adding one set to another. Both of its sets are interned or in place.
#[derive(Clone, Copy)]
pub struct Union<C> {
    whole: C,
    /// Empty if they were not wanted.
    news: C,
    pub new_count: u32,
    /// By how many chunks the set has grown.
    growth: u32,
}

impl<C: Chunk> Union<C> {
    #[inline]
    pub fn news(&self) -> Set<'_, C> {
        // SAFETY: interned sets last as long as their table.
        unsafe { Set::from_handle(self.news) }
    }
}

/// The names of two sets and their [`Union`], in one cache line for either width.
#[derive(Clone, Copy)]
struct Memo {
    lows: [u64; 4],
    highs: [u32; 4],
    new_count: u32,
    growth: u32,
}

impl Memo {
    fn new<C: Chunk>([own, other]: [C; 2], Union { whole, news, new_count, growth }: Union<C>) -> Self {
        let all = [own, other, whole, news];
        Self { lows: all.map(C::low), highs: all.map(C::high), new_count, growth }
    }

    #[inline(always)]
    fn answer<C: Chunk>(&self, names: [C; 2], wants_news: bool) -> Option<Union<C>> {
        let part = |at: usize| C::new(self.lows[at], self.highs[at]);
        let Self { new_count, growth, .. } = *self;
        ((part(0) == names[0]) & (part(1) == names[1]) & !(wants_news & (new_count > 0) & part(3).is_empty()))
            .then(|| Union { whole: part(2), news: part(3), new_count, growth })
    }
}

#[derive(Default)]
#[repr(align(64))]
struct MemoSlot(OnceLock<Memo>);

/// The numbers of its slots are powers of two.
pub struct Interner {
    /// By the hash of its chunks, the address of a packed set, under some bits of that hash.
    sets: Box<[AtomicU64]>,
    unions: Box<[MemoSlot]>,
    filled: Filled,
}

fn slots<T: Default>(count: usize) -> Box<[T]> {
    std::iter::repeat_with(T::default).take(count).collect()
}

/// Those that a search from a hash tries.
#[inline(always)]
fn probes<T>(slots: &[T], hash: u64) -> impl Iterator<Item = &T> {
    (0..PROBES).map(move |step| &slots[((hash >> 32) as usize + step) & (slots.len() - 1)])
}

#[inline(always)]
fn hash_pair<C: Chunk>([own, other]: [C; 2]) -> u64 {
    let mix = |hash: u64, word: u64| (hash.rotate_left(29) ^ word).wrapping_mul(crate::partition::MULTIPLIER);
    let hash = mix(mix(u64::from(own.high()) << 32 | u64::from(other.high()), own.low()), other.low());
    mix(hash, 0)
}

fn hash_chunks<C: Chunk>(chunks: &[C]) -> u64 {
    FxBuildHasher.hash_one(bytemuck::cast_slice::<C, u64>(chunks)).wrapping_mul(crate::partition::MULTIPLIER)
}

/// # Safety
/// That is what a slot for sets holds, in a table that outlives the result.
#[inline(always)]
unsafe fn packed<'s, C: Chunk>(content: u64) -> Set<'s, C> {
    // SAFETY: the caller's promise.
    unsafe { Set::from_handle(C::new(content & ADDRESS | INTERNED, 0)) }
}

impl Default for Interner {
    fn default() -> Self {
        Self { sets: slots(FEWEST_SLOTS), unions: slots(FEWEST_SLOTS), filled: Filled::default() }
    }
}

impl Interner {
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.sets) + size_of_val(&*self.unions)
    }

    /// The union of the sets with these names, or else a slot for it.
    #[inline(always)]
    fn recall<C: Chunk>(&self, names: [C; 2], wants_news: bool) -> Result<Union<C>, Option<&MemoSlot>> {
        for slot in probes(&self.unions, hash_pair(names)) {
            if let Some(union) = slot.0.get().ok_or(Some(slot))?.answer(names, wants_news) {
                return Ok(union);
            }
        }
        Err(None)
    }

    /// Makes room, after some writers have been at work.
    #[inline]
    pub fn absorb(&mut self, filled: Filled, width: Width) {
        self.filled = self.filled.and(filled);
        if 2 * self.filled.unions as usize > self.unions.len() {
            self.forget_unions(MOST_UNIONS.min(4 * self.unions.len()));
        }
        if 2 * self.filled.sets as usize > self.sets.len() {
            with_chunk!(width, |C| self.grow::<C>());
        }
    }

    #[cold]
    fn forget_unions(&mut self, count: usize) {
        if count == self.unions.len() {
            self.unions.fill_with(MemoSlot::default);
        } else {
            self.unions = slots(count);
        }
        self.filled.unions = 0;
    }

    #[cold]
    fn grow<C: Chunk>(&mut self) {
        let count = (4 * self.filled.sets as usize).next_power_of_two();
        let old = std::mem::replace(&mut self.sets, slots(count));
        for content in old.into_iter().map(AtomicU64::into_inner).filter(|&content| content != 0) {
            // SAFETY: it is from a slot.
            let hash = hash_chunks(unsafe { packed::<C>(content) }.span());
            probes(&self.sets, hash).find(|it| it.load(Relaxed) == 0).inspect(|it| it.store(content, Relaxed));
        }
    }
}

/// A shard's part in interning.
#[derive(Default)]
pub struct Workspace {
    pub credit: Credit,
    given: Scratch,
    whole: Scratch,
    news: Scratch,
}

/// One thread's use of a table's interner, for one of its shards.
pub struct Interning<'a> {
    pub interner: &'a Interner,
    pub workspace: &'a mut Workspace,
    pub heap: &'a mut Heap,
    pub filled: &'a mut Filled,
}

impl Interning<'_> {
    /// The handle of the set with some chunks, which are in order.
    fn intern<C: Chunk>(&mut self, chunks: &[C]) -> C {
        if chunks.len() < 2 {
            return chunks.first().copied().unwrap_or_default();
        }
        let (hash, mut free) = (hash_chunks(chunks), None);
        let fingerprint = hash << 32 & !ADDRESS;
        for slot in probes(&self.interner.sets, hash) {
            let content = slot.load(Acquire);
            if content == 0 {
                free = Some(slot);
                break;
            }
            // SAFETY: it is from a slot.
            let set = unsafe { packed::<C>(content) };
            if content & !ADDRESS == fingerprint && set.span() == chunks {
                return set.twin().handle();
            }
        }
        let before = self.heap.bytes;
        let content = self.heap.freeze(chunks) | fingerprint;
        self.workspace.credit.pay_for_set(chunks.len(), self.heap.bytes - before);
        free.inspect(|slot| _ = slot.compare_exchange(0, content, Release, Relaxed));
        self.filled.sets += 1;
        // SAFETY: it is fit for a slot.
        unsafe { packed::<C>(content) }.twin().handle()
    }

    /// The set of some chunks, of which some may be empty, unless there is no credit.
    #[inline]
    pub fn identify<'s, C: Chunk>(&mut self, chunks: &[C]) -> Option<Set<'s, C>> {
        if !self.workspace.credit.allows(size_of_val(chunks)) {
            return None;
        }
        let mut given = std::mem::take(self.workspace.given.get());
        compact(chunks, &mut given);
        // A bitmap's chunks are in order, from where it wraps round.
        let least = (1..given.len()).find(|&at| given[at].block() < given[at - 1].block());
        given.rotate_left(least.unwrap_or(0));
        normalise(&mut given);
        self.workspace.credit.pay_for_lookup(chunks.len());
        let handle = self.intern(&given);
        *self.workspace.given.get() = given;
        // SAFETY: interned sets last as long as their table.
        Some(unsafe { Set::from_handle(handle) })
    }

    /// Adds one set to another, unless there is no credit. Each is interned or in place, the first in this table.
    #[inline(always)]
    pub fn add<C: Chunk>(&mut self, set: &mut OwnedSet<C>, other: Set<C>, wants_news: bool) -> Option<Union<C>> {
        // A group that has yet to intern a set does not start while that seldom pays.
        if !set.view().is_interned() && !self.workspace.credit.allows(0) {
            return None;
        }
        let union = match self.interner.recall([set.view().handle(), other.name()], wants_news) {
            Ok(union) => {
                self.workspace.credit.earn_time(other.span().len());
                union
            }
            Err(free) => self.work_out([set.view(), other], wants_news, free)?,
        };
        self.workspace.credit.earn_room(union.growth as usize * size_of::<C>());
        // SAFETY: it is interned in this table, or in place.
        *set = unsafe { OwnedSet::of_interned(union.whole) };
        Some(union)
    }

    #[inline(never)]
    fn work_out<C: Chunk>(
        &mut self,
        [own, other]: [Set<C>; 2],
        wants_news: bool,
        free: Option<&MemoSlot>,
    ) -> Option<Union<C>> {
        if !self.workspace.credit.allows(size_of_val(own.span()) + size_of_val(other.span())) {
            return None;
        }
        let Workspace { whole, news, .. } = &mut *self.workspace;
        let (mut whole, mut news) = (std::mem::take(whole.get()), std::mem::take(news.get()));
        merge(own.in_order(), other.in_order(), &mut whole, &mut news);
        self.workspace.credit.pay_for_union(whole.len());
        let union = Union {
            whole: if news.is_empty() { own.handle() } else { self.intern(&whole) },
            news: if wants_news { self.intern(&news) } else { C::default() },
            new_count: count(&news) as u32,
            growth: (whole.len() - own.in_order().len()) as u32,
        };
        (*self.workspace.whole.get(), *self.workspace.news.get()) = (whole, news);
        free.inspect(|slot| _ = slot.0.set(Memo::new([own.handle(), other.name()], union)));
        self.filled.unions += 1;
        Some(union)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use slog_threads::Pool;

    use super::super::chunk::{NarrowChunk, WideChunk};
    use super::*;

    fn words<C: Chunk>(set: Set<C>) -> BTreeSet<u64> {
        set.chunks().flat_map(C::words).collect()
    }

    /// Adds each list to one of three groups, and to a twin of that, which should then find the union known.
    fn agrees_with_trees<C: Chunk>(additions: &[(usize, bool, Vec<u64>)], high: u64, credit: i64) {
        let (mut interner, mut heap) = (Interner::default(), Heap::default());
        let mut workspace = Workspace { credit: Credit { time: credit, room: credit }, ..Workspace::default() };
        let mut groups: [([OwnedSet<C>; 2], BTreeSet<u64>); 3] = Default::default();
        for &(group, wants_news, ref list) in additions {
            let ((twins, model), mut filled) = (&mut groups[group], Filled::default());
            let chunks = Vec::from_iter(list.iter().map(|word| C::of(word | high)).chain([C::default()]));
            let news = BTreeSet::from_iter(list.iter().map(|word| word | high).filter(|&word| model.insert(word)));
            let mut interning =
                Interning { interner: &interner, workspace: &mut workspace, heap: &mut heap, filled: &mut filled };
            for set in &mut *twins {
                let facts = interning.identify(&chunks).filter(|_| !set.view().is_private());
                match facts.and_then(|facts| interning.add(set, facts, wants_news)) {
                    Some(union) if wants_news => assert_eq!(words(union.news()), news),
                    Some(union) => assert_eq!(union.new_count as usize, news.len()),
                    None => set.extend(&chunks, &mut Vec::new(), interning.heap),
                }
                assert_eq!((words(set.view()), set.view().count()), (model.clone(), model.len() as u64));
                assert!(model.iter().all(|&word| set.view().meet(C::of(word)) != 0));
            }
            assert!(credit < 1 << 30 || twins[0].view() == twins[1].view());
            interner.absorb(filled, C::WIDTH);
            heap.reclaim();
        }
    }

    #[test]
    fn sets_that_all_differ_soon_stop_being_interned() {
        let (interner, mut heap, mut filled) = (Interner::default(), Heap::default(), Filled::default());
        let mut workspace = Workspace { credit: Credit::first(&Pool::default()), ..Workspace::default() };
        let mut interning =
            Interning { interner: &interner, workspace: &mut workspace, heap: &mut heap, filled: &mut filled };
        let mut set = OwnedSet::<NarrowChunk>::default();
        let mut add = |block: &u64| interning.add(&mut set, OwnedSet::of(32 * block).view(), true).is_some();
        assert!((20..500).contains(&(1..100_000).take_while(|block| add(block)).count()));
        assert!(heap.bytes < 200_000);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// A list may have a block twice, and a word twice. With little credit, groups go private at any point.
        #[test]
        fn unions_agree_with_trees(
            additions in prop::collection::vec((0usize..3, any::<bool>(), prop::collection::vec(32u64..900, 1..9)), 1..40),
            spread in prop::sample::select(&[1u64, 977][..]),
            credit in prop::sample::select(&[0i64, 3000, 1 << 30][..]),
        ) {
            let spread = |list: Vec<u64>| list.into_iter().map(|word| word * spread).collect();
            let additions = Vec::from_iter(additions.into_iter().map(|(group, wants, list)| (group, wants, spread(list))));
            agrees_with_trees::<NarrowChunk>(&additions, 0, credit);
            agrees_with_trees::<WideChunk>(&additions, 0x7001 << 48, credit);
        }
    }
}
