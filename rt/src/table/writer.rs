//! Adds facts to the shards of a table that one thread holds: all of them, or one while other threads have the rest.
//!
//! An insert follows a chain: a slot, a record, a set. Taken alone, each link is a cache miss. Here one pass starts to
//! fetch a link for many inserts, and the next pass finds it there.

use std::mem::MaybeUninit;

use super::agenda::{Agenda, Effect};
use super::bounds::Bounds;
use super::hash::Hash;
use super::insert::{self, ACCOUNT, KEY, SOURCE, with_shape};
use super::records::Records;
use super::shard::{Shard, ShardCell};
use crate::set::{Chunk, ON_HEAP, OwnedSet, Set, count, push_merged};
use crate::word::Limb;

pub const AT_ONCE: usize = 64;
/// From this size on, chunks are added at once, which grows their set once and has no branch for each.
const LEAST_BULK_CHUNKS: usize = 6;
/// A table with fewer records than this stays in cache.
const LEAST_PREFETCHED: u32 = 1 << 12;
const MOST_IN_CACHE: u32 = 1 << 15;

/// Which of two words a lattice's table keeps. To compare them, its rank must know them both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Least,
    Greatest,
    Latest,
}

/// The table must grow before this can go on.
pub struct Full;

/// What a writer has done, which the table has yet to add up.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub facts: u64,
    /// A lattice's values.
    pub replaced: u64,
    /// Those that it was given in bulk, new or not.
    pub chunks: usize,
    pub effect: Effect,
    /// A bit for each shard that may have sets to free.
    pub touched: u64,
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |all, one| Self {
            facts: all.facts + one.facts,
            replaced: all.replaced + one.replaced,
            chunks: all.chunks + one.chunks,
            effect: all.effect.and(one.effect),
            touched: all.touched | one.touched,
        })
    }
}

/// A key on its way to a record.
#[derive(Clone, Copy)]
pub struct Lookup {
    pub hash: Hash,
    /// Where the caller has the key.
    pub at: u32,
    pub record: u32,
}

/// Up to [`AT_ONCE`] items, at no cost for those that are not there.
pub struct Few<T> {
    items: [MaybeUninit<T>; AT_ONCE],
    len: usize,
}

impl<T: Copy> Few<T> {
    #[inline(always)]
    pub fn new() -> Self {
        Self { items: [MaybeUninit::uninit(); AT_ONCE], len: 0 }
    }

    #[inline(always)]
    pub fn push(&mut self, item: T) {
        self.items[self.len].write(item);
        self.len += 1;
    }

    #[inline(always)]
    pub fn items(&mut self) -> &mut [T] {
        // SAFETY: that many have been written.
        unsafe { std::slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.len) }
    }
}

/// Those of different threads lie side by side.
#[repr(align(128))]
pub struct Writer<'a> {
    pub records: &'a Records,
    pub agenda: Option<&'a Agenda>,
    pub keep: Option<Keep>,
    pub bounds: Option<&'a Bounds>,
    pub is_link: bool,
    pub has_frontier: bool,
    pub old_records: u32,
    /// The shards that it holds, from the one numbered `first_shard`, of `shard_count`.
    pub shards: &'a mut [ShardCell],
    pub first_shard: usize,
    pub shard_count: usize,
    /// How many more records it may add. A shard's keys have their own stretch of the slots, which a writer that got
    /// ahead of the others would fill.
    pub room: usize,
    pub tally: Tally,
}

impl Writer<'_> {
    /// Finds or adds the record for each lookup, whose key is `limbs` of `keys`. If they do not fit, adds none.
    #[inline(always)]
    pub fn locate(&mut self, lookups: &mut [Lookup], keys: &[Limb], limbs: usize) -> Result<(), Full> {
        let (records, is_alone) = (self.records, self.shards.len() == self.shard_count);
        let finder = records.finder(limbs);
        let key = |lookup: &Lookup| &keys[lookup.at as usize..][..limbs];
        if records.limit() >= LEAST_PREFETCHED && lookups.len() > 1 {
            for record in lookups.iter().filter_map(|lookup| finder.guess(lookup.hash)) {
                finder.prefetch_record(record);
                self.agenda.inspect(|agenda| agenda.prefetch(record));
            }
        }
        // Each key that is missing, with its free slot, and then those that repeat one of them.
        let (mut missing, mut repeats, mut seen) = (Few::<(usize, u32)>::new(), Few::<[usize; 2]>::new(), [0u64; 16]);
        for at in 0..lookups.len() {
            let slot = match finder.search(key(&lookups[at]), lookups[at].hash) {
                Ok(record) => {
                    lookups[at].record = record;
                    continue;
                }
                Err(slot) => slot,
            };
            // Not by the slot, which another thread may fill between two searches for one key.
            let digest = lookups[at].hash.digest();
            let (flags, flag) = (&mut seen[digest / 64 % 16], 1 << (digest % 64));
            let is_same = |&&(other, _): &&(usize, u32)| {
                lookups[other].hash == lookups[at].hash && key(&lookups[other]) == key(&lookups[at])
            };
            match if *flags & flag == 0 { None } else { missing.items().iter().rfind(is_same) } {
                Some(&(other, _)) => repeats.push([at, other]),
                None => missing.push((at, slot)),
            }
            *flags |= flag;
        }
        let missing = missing.items();
        if missing.is_empty() {
            return Ok(());
        }
        self.room = self.room.checked_sub(missing.len()).ok_or(Full)?;
        let first = records.claim(is_alone, |_| missing.len() as u32).ok_or(Full)?;
        for (&(at, _), record) in missing.iter().zip(first..) {
            lookups[at].record = record;
            records.fill(record, key(&lookups[at]));
        }
        missing.iter().for_each(|&(at, slot)| records.publish(lookups[at].record, lookups[at].hash, slot, is_alone));
        repeats.items().iter().for_each(|&[at, other]| lookups[at].record = lookups[other].record);
        Ok(())
    }

    /// Carries out inserts, and takes them off the front of the slice. `lists` is added to the address of each set.
    ///
    /// # Safety
    /// Those sets are alive, and none is the table's own unless this writer has every shard.
    pub unsafe fn insert(&mut self, inserts: &mut &[Limb], lists: u64, accounts: &mut [u64]) -> Result<(), Full> {
        while !inserts.is_empty() {
            // SAFETY: the caller's promise.
            let done = with_shape!(self.records.shape(), |C, limbs| unsafe {
                *inserts = &inserts[self.insert_easy::<C>(inserts, limbs, accounts)..];
                self.insert_some::<C>(inserts, limbs, lists, accounts)
            })?;
            *inserts = &inserts[done..];
        }
        Ok(())
    }

    /// While a table is in cache, adding a chunk to a group that is there needs no passes. Returns how many limbs of
    /// such inserts it has read.
    #[inline(always)]
    fn insert_easy<C: Chunk>(&mut self, inserts: &[Limb], limbs: usize, accounts: &mut [u64]) -> usize {
        let (records, stride) = (self.records, insert::stride(limbs, C::WIDTH));
        if records.limit() > MOST_IN_CACHE {
            return 0;
        }
        let finder = records.finder(limbs);
        for (at, insert) in inserts.chunks_exact(stride).enumerate() {
            let (key, chunk, before) = (&insert[KEY..][..limbs], insert::facts::<C>(insert), self.tally.facts);
            let hash = Hash::of(key);
            let (0, Ok(record)) = (chunk.low() & ON_HEAP, finder.search(key, hash)) else { return at * stride };
            let lookup = Lookup { hash, at: 0, record };
            self.add_chunk(&lookup, chunk);
            self.account(insert, &lookup, before, accounts);
        }
        inserts.len()
    }

    /// Follows an insert, before which the tally was at `before`.
    #[inline(always)]
    fn account(&mut self, insert: &[Limb], lookup: &Lookup, before: u64, accounts: &mut [u64]) {
        accounts[insert[ACCOUNT] as usize] += self.tally.facts - before;
        let (source, shards) = (insert[SOURCE], self.shard_count);
        if let Some(agenda) = self.agenda.filter(|agenda| source != insert::NO_SOURCE && agenda.traces(source)) {
            agenda.trace(&mut self.shard(lookup).queue, [source, lookup.record], shards);
        }
    }

    /// Returns how many limbs it has read. Consecutive inserts that differ only in their facts are one *run*.
    #[inline(always)]
    unsafe fn insert_some<C: Chunk>(
        &mut self,
        inserts: &[Limb],
        limbs: usize,
        lists: u64,
        accounts: &mut [u64],
    ) -> Result<usize, Full> {
        let (stride, mut runs, mut end) = (insert::stride(limbs, C::WIDTH), Few::<Lookup>::new(), 0);
        // SAFETY: the caller's promise.
        let facts = |at: usize| unsafe { insert::set::<C>(&inserts[at..][..stride], lists) };
        let finder = self.records.finder(limbs);
        let group = |at: usize| &inserts[at + SOURCE..][..KEY + limbs - SOURCE];
        while end < inserts.len() && runs.len < AT_ONCE && end < u32::MAX as usize / 2 {
            let (start, hash) = (end, Hash::of(&inserts[end + KEY..][..limbs]));
            finder.prefetch_slots(hash);
            facts(start).prefetch();
            runs.push(Lookup { hash, at: (start + KEY) as u32, record: 0 });
            end += stride;
            while end < inserts.len() && group(end).iter().zip(group(start)).fold(0, |any, (a, b)| any | (a ^ b)) == 0 {
                end += stride;
            }
        }
        let runs = runs.items();
        self.locate(runs, inserts, limbs)?;
        if runs.len() > 1 {
            runs.iter().for_each(|run| self.prefetch_sets(run, facts(run.at as usize - KEY).span()[0]));
        }
        for (number, run) in runs.iter().enumerate() {
            let (start, before) = (run.at as usize - KEY, self.tally.facts);
            let end = runs.get(number + 1).map_or(end, |next| next.at as usize - KEY);
            if end - start == stride {
                self.add_set(run, facts(start));
            } else {
                self.add_sets(run, (start..end).step_by(stride).map(facts));
            }
            self.account(&inserts[start..][..KEY], run, before, accounts);
        }
        Ok(end)
    }

    /// Frees the sets that it has outgrown, which no kernel may be reading.
    pub fn reclaim(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.get_mut().heap.reclaim());
        self.tally.touched = 0;
    }

    /// Panics if the key is another writer's.
    #[inline(always)]
    pub fn shard(&mut self, lookup: &Lookup) -> &mut Shard {
        self.shards[lookup.hash.shard(self.shard_count) - self.first_shard].get_mut()
    }

    #[inline(always)]
    fn prefetch_sets<C: Chunk>(&self, lookup: &Lookup, chunk: C) {
        // SAFETY: the record has been located, and this writer is given only the keys of its own shards.
        unsafe {
            (*self.records.payload(lookup.record).cast::<OwnedSet<C>>()).view().prefetch_for(chunk);
            if let Some(agenda) = self.agenda.filter(|agenda| agenda.has_fired(lookup.record)) {
                agenda.group::<C>(lookup.record).delta.view().prefetch();
            }
        }
    }

    #[inline(always)]
    fn add_set<C: Chunk>(&mut self, lookup: &Lookup, facts: Set<C>) {
        if !facts.is_on_heap() {
            return self.add_chunk(lookup, facts.handle());
        }
        // SAFETY: as in `prefetch_sets`.
        if unsafe { (*self.records.payload(lookup.record).cast::<OwnedSet<C>>()).view() } != facts {
            self.add_chunks(lookup, facts.span());
        }
    }

    /// Single chunks are put together first.
    #[inline(always)]
    fn add_sets<'s, C: Chunk>(&mut self, lookup: &Lookup, sets: impl Iterator<Item = Set<'s, C>>) {
        let mut chunks = std::mem::take(self.shard(lookup).chunks.get());
        chunks.clear();
        for set in sets {
            if set.is_on_heap() { self.add_set(lookup, set) } else { push_merged(&mut chunks, set.handle()) }
        }
        self.add_chunks(lookup, &chunks);
        *self.shard(lookup).chunks.get() = chunks;
    }

    #[inline(always)]
    fn add_chunk<C: Chunk>(&mut self, lookup: &Lookup, chunk: C) {
        let set = self.records.payload(lookup.record).cast::<OwnedSet<C>>();
        let shard = self.shard(lookup);
        // SAFETY: the record has been located, and this writer holds its shard.
        let new = unsafe { (*set).add(chunk, &mut shard.heap) };
        if new != 0 {
            self.tally.facts += if new & (new - 1) == 0 { 1 } else { u64::from(new.count_ones()) };
            self.note(lookup, &[chunk.with_mask(new)]);
        }
    }

    /// For a link, which is given each record once.
    pub fn append<C: Chunk>(&mut self, lookup: &Lookup, chunks: &[C]) {
        let set = self.records.payload(lookup.record).cast::<OwnedSet<C>>();
        // SAFETY: the record has been located, and this writer holds its shard.
        unsafe { (*set).append(chunks, &mut self.shard(lookup).heap) };
    }

    /// Some of the chunks may be empty.
    pub fn add_chunks<C: Chunk>(&mut self, lookup: &Lookup, chunks: &[C]) {
        if chunks.len() < LEAST_BULK_CHUNKS {
            return chunks.iter().filter(|chunk| !chunk.is_empty()).for_each(|&chunk| self.add_chunk(lookup, chunk));
        }
        self.tally.chunks += chunks.len();
        let set = self.records.payload(lookup.record).cast::<OwnedSet<C>>();
        let shard = self.shard(lookup);
        let mut news = std::mem::take(shard.news.get());
        // SAFETY: the record has been located, and this writer holds its shard.
        unsafe { (*set).add_all(chunks, &mut news, &mut shard.heap) };
        if !news.is_empty() {
            self.tally.facts += count(&news);
            self.note(lookup, &news);
        }
        *self.shard(lookup).news.get() = news;
    }

    #[inline(always)]
    fn note<C: Chunk>(&mut self, lookup: &Lookup, news: &[C]) {
        let (record, number) = (lookup.record, lookup.hash.shard(self.shard_count));
        let Shard { heap, queue, journal, .. } = self.shards[number - self.first_shard].get_mut();
        self.tally.touched |= 1 << number;
        if record < self.old_records {
            journal.extend(news.iter().map(|&chunk| (record, chunk.cast())));
        }
        if let Some(agenda) = self.agenda.filter(|agenda| agenda.has_fired(record)) {
            // SAFETY: this is the record's shard.
            unsafe {
                let whole = (*self.records.payload(record).cast::<OwnedSet<C>>()).view();
                agenda.feed(record, whole, news, (heap, queue, &mut self.tally.effect));
            }
        }
    }
}
