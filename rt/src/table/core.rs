//! A table, and who may do what to it: any number of threads read it and take its delta, or one owner changes it, alone
//! or by lending each shard to a writer.

use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use slog_threads::Pool;

use super::agenda::Agenda;
use super::bounds::Bounds;
use super::frontier::Pace;
use super::hash::Hash;
use super::identities::Pages;
use super::records::{Records, Shape};
use super::shard::ShardCell;
use super::sorted::SortedRecords;
use super::target::Tally;
use super::writer::{AT_ONCE, Full, Keep, Lookup, Writer};
use crate::set::{Chunk, Credit, Interner, NarrowChunk, OwnedSet, Set, WideChunk};
use crate::with_chunk;
use crate::word::{Limb, Row, Width, Word};

/// A writer notes its shards in the bits of a word.
const MOST_SHARDS: usize = 64;
/// Enough that threads end together, although some shards get much more than others.
const SHARDS_PER_THREAD: usize = 2;
/// How many bytes of inserts in one round are worth the memory that shards take.
const SPLIT_GRAIN: usize = 1 << 13;
/// From so many times 256 bytes in one merge, threads wait long for its last shard, and each shard is split in so many.
/// That would only slow the short merges of most tables.
const HEAVY_GRAIN: usize = 6 << 10;
const FINER: usize = 8;
/// A table interns its sets once it has so many more facts than groups.
const LEAST_INTERNED: usize = 1 << 10;
/// How many groups are taken together, so that they wait for memory together.
pub(super) const TAKEN_AT_ONCE: usize = 32;

#[repr(C)]
pub struct Table {
    pub(super) records: Records,
    /// For each bucket, whether it is split. It leads into `split_buckets`.
    split: usize,
    split_buckets: Vec<u8>,
    pub(super) facts: u64,
    pub(super) shards: Vec<ShardCell>,
    /// The shards that have outgrown sets to free.
    touched: u64,
    pub(super) interner: Option<Box<Interner>>,
    pub(super) agenda: Option<Box<Agenda>>,
    /// Its next agenda is to take all its facts to have fired.
    pub(super) is_agenda_suspended: bool,
    /// For a lattice: which value it keeps, how many it has replaced, and what it has in place of an agenda.
    pub keep: Option<Keep>,
    replaced: u64,
    pub(super) pace: Option<Pace>,
    pub(crate) bounds: Option<Bounds>,
    pub(super) is_equivalence: bool,
    /// For a table of witnesses, how many a group needs.
    pub witnesses: Option<usize>,
    /// Kernels may look its keys up, however it is filled.
    pub(super) is_searched: bool,
    /// The records that an earlier run has done with, but for what the shards' journals say has been added to them.
    pub(super) old_records: u32,
    /// For a link that has been begun: how many records of the other table it lists.
    pub(crate) linked: u32,
    /// For an ordered link, all that it holds.
    pub sorted: SortedRecords,
    pub(super) pages: Pages,
    /// It is a copy of rank 0's nested facts, record for record, and makes none itself.
    pub is_mirror: bool,
    /// On rank 0: how many records the mirrors have.
    pub(super) mirrored: u32,
    pub(super) pool: Pool,
}

/// Where generated code finds what it reads.
impl Table {
    pub const SLOTS: usize = offset_of!(Self, records.slots);
    pub const RECORDS: usize = offset_of!(Self, records.words);
    pub const SHIFT: usize = offset_of!(Self, records.shift);
    pub const MASK: usize = offset_of!(Self, records.mask);
    pub const COUNT: usize = offset_of!(Self, records.len);
    pub const SPLIT: usize = offset_of!(Self, split);
}

/// Reading.
impl Table {
    pub fn new(shape: Shape, pool: Pool) -> Self {
        let mut shard = ShardCell::default();
        shard.get_mut().interning.credit = Credit::first(&pool);
        Self {
            records: Records::new(shape),
            split: 0,
            split_buckets: Vec::new(),
            facts: 0,
            shards: vec![shard],
            touched: 0,
            interner: None,
            agenda: None,
            is_agenda_suspended: false,
            keep: None,
            replaced: 0,
            pace: None,
            bounds: None,
            is_equivalence: false,
            witnesses: None,
            is_searched: false,
            old_records: 0,
            linked: 0,
            sorted: SortedRecords::default(),
            pages: Pages::default(),
            is_mirror: false,
            mirrored: 0,
            pool,
        }
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        self.records.shape()
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    /// The number of records, some of which may be holes.
    #[inline]
    pub fn record_count(&self) -> u32 {
        self.records.count()
    }

    /// The facts that this rank owns here.
    #[inline]
    pub fn facts(&self) -> u64 {
        self.facts
    }

    /// A number that grows whenever there is something new to fire.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.facts + self.replaced
    }

    /// A number that grows whenever a search, or one of its sets, may have changed.
    #[inline]
    pub fn version(&self) -> u64 {
        self.changes() + u64::from(self.linked) + u64::from(self.record_count())
    }

    pub fn bytes(&self) -> usize {
        let sets: usize = self.shards.iter().map(|shard| shard.lock().bytes()).sum();
        self.records.bytes() + self.sorted.bytes() + sets + self.interner.as_ref().map_or(0, |it| it.bytes())
    }

    #[inline]
    pub fn is_hole(&self, record: u32) -> bool {
        self.records.is_hole(record)
    }

    #[inline]
    pub fn key(&self, record: u32) -> Row<'_> {
        self.shape().width.row(self.records.key(record))
    }

    /// As `key`, for a nested fact that another thread may have just interned.
    pub fn fields(&self, record: u32) -> impl Iterator<Item = Word> {
        assert!(self.shape().has_identities);
        let words = self.records.words(record)[..self.shape().key_limbs].chunks(self.shape().width.limbs());
        words.map(|limbs| limbs.iter().fold(0, |word, limb| word << 32 | Word::from(limb.load(Relaxed))))
    }

    #[inline]
    pub fn identity(&self, record: u32) -> Word {
        assert!(self.shape().has_identities);
        self.records.identity(record)
    }

    #[inline]
    pub(super) fn set<C: Chunk>(&self, record: u32) -> Set<'_, C> {
        assert!(record < self.record_count() && !self.shape().has_identities && C::WIDTH == self.shape().width);
        // SAFETY: that is the payload of such a record, and sets change only while the table is not shared.
        unsafe { (*self.records.payload(record).cast::<OwnedSet<C>>()).view() }
    }

    /// As `set` for each, with their checks done once.
    #[inline]
    pub(super) fn sets<C: Chunk>(&self, records: Range<u32>) -> impl Iterator<Item = (u32, Set<'_, C>)> + Clone {
        assert!(records.end <= self.record_count() && !self.shape().has_identities && C::WIDTH == self.shape().width);
        let (first, stride) = (self.records.payload(0), self.shape().stride());
        // SAFETY: as in `set`.
        records
            .map(move |record| (record, unsafe { (*first.add(record as usize * stride).cast::<OwnedSet<C>>()).view() }))
    }

    /// The record with a key, in a table whose keys are indexed.
    #[inline]
    pub fn find(&self, key: &[Limb]) -> Option<u32> {
        assert_eq!(key.len(), self.shape().key_limbs);
        debug_assert!(self.records.is_indexed);
        self.records.find(key)
    }

    /// As [`super::Entry::payload`].
    #[inline]
    pub fn payload<C: Chunk>(&self, record: u32) -> C {
        if self.shape().has_identities { C::new(self.identity(record), 0) } else { self.set(record).handle() }
    }

    #[inline]
    pub fn for_each_chunk(&self, record: u32, visit: impl FnMut(WideChunk)) {
        with_chunk!(self.shape().width, |C| self.set::<C>(record).chunks().map(C::cast).for_each(visit));
    }

    #[inline]
    pub fn has(&self, record: u32, word: Word) -> bool {
        with_chunk!(self.shape().width, |C| self.set(record).meet(C::of(word)) != 0)
    }

    pub fn split_buckets(&self) -> &[u8] {
        &self.split_buckets
    }

    pub fn set_split_buckets(&mut self, split: Vec<u8>) {
        self.split = split.as_ptr() as usize;
        self.split_buckets = split;
    }

    /// Says that this rank's sets have one block in every 2 to the power of `bits`.
    pub fn set_stride_bits(&mut self, bits: u32) {
        self.shards.iter_mut().for_each(|shard| shard.get_mut().heap.stride_bits = bits);
    }
}

/// Writing.
impl Table {
    #[inline]
    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// Makes an empty table with one word in its keys keep its facts symmetric and transitive.
    pub fn make_equivalence(&mut self) {
        assert!(
            self.record_count() == 0
                && self.shards.len() == 1
                && self.shape() == Shape::new(1, self.shape().width, false)
        );
        (self.is_equivalence, self.shards[0].get_mut().classes) = (true, Some(Box::default()));
    }

    #[inline]
    fn may_split(&self) -> bool {
        self.shards.len() == 1 && self.pool.threads() > 1 && !self.is_equivalence
    }

    /// Given how many bytes of inserts are staged for it.
    #[inline]
    pub(crate) fn is_worth_splitting(&self, bytes: usize) -> bool {
        self.may_split() && bytes >= self.pool.grain(SPLIT_GRAIN)
    }

    fn first_shard_count(&self) -> usize {
        MOST_SHARDS.min(SHARDS_PER_THREAD * self.pool.threads())
    }

    /// Lets several threads write it from now on, if there are several.
    pub(crate) fn split(&mut self) {
        if self.may_split() {
            self.split_each_shard(self.first_shard_count());
        }
    }

    /// Gives it the shards that suit a merge of so many bytes.
    pub(crate) fn suit_shards(&mut self, bytes: usize) {
        let count = self.shards.len();
        if self.is_worth_splitting(bytes) {
            self.split();
        } else if count == self.first_shard_count() && bytes >= 256 * self.pool.grain(HEAVY_GRAIN) {
            self.split_each_shard(FINER.min(MOST_SHARDS / count));
        }
    }

    fn split_each_shard(&mut self, parts: usize) {
        if parts > 1 {
            self.agenda.iter_mut().for_each(|agenda| agenda.recall(&mut self.shards));
            let count = parts * self.shards.len();
            let part_of = |record| Hash::of(self.records.key(record)).shard(count) % parts;
            let split = |shard: &mut ShardCell| std::mem::take(shard.get_mut()).split(parts, part_of, &self.pool);
            self.shards = self.shards.iter_mut().flat_map(split).collect();
        }
    }

    /// Says whether [`Self::index_keys`] has anything more to do.
    pub(crate) fn expect_searches(&mut self) -> bool {
        self.is_searched = true;
        !self.records.is_indexed
    }

    /// Lets keys be searched for, until [`Self::forget_keys`].
    pub fn index_keys(&mut self) {
        self.is_searched = true;
        self.complete_index();
    }

    #[inline]
    pub(super) fn complete_index(&mut self) {
        if !self.records.is_indexed {
            self.records.index(&self.pool);
        }
    }

    /// Saves memory until the next [`Self::index_keys`]. Nested facts may be interned at any time, and keep their index.
    pub fn forget_keys(&mut self) {
        if !self.shape().has_identities {
            self.is_searched = false;
            self.records.forget_index(&self.pool);
        }
    }

    pub(crate) fn grow(&mut self) {
        self.grow_to(0);
    }

    /// Tells a record's set from the others while the table stays as it is, if it is one that several may hold.
    #[inline]
    pub fn shared_set(&self, record: u32) -> Option<u64> {
        let record = Some(record).filter(|_| !self.shape().has_identities)?;
        with_chunk!(self.shape().width, |C| {
            let set = self.set::<C>(record);
            (set.is_interned() || self.is_equivalence && set.is_on_heap()).then_some(set.handle().low())
        })
    }

    /// By one step, or by as many as make room for more than so many records.
    #[cold]
    pub(crate) fn grow_to(&mut self, records: usize) {
        self.records.grow_to(records, &self.pool);
        if let Some(agenda) = self.agenda.as_mut().filter(|_| !self.records.shape().has_identities) {
            agenda.grow(self.records.limit());
        }
        self.renew_bounds();
    }

    /// A lattice has them while it has a frontier, if its keys allow.
    pub(super) fn renew_bounds(&mut self) {
        let keep = self.keep.filter(|&keep| keep != Keep::Latest && self.pace.is_some());
        let keep = keep.filter(|_| self.shape() == Shape::new(1, Width::Narrow, false));
        let (records, key) = (0..self.record_count(), |record| self.records.key(record)[0]);
        let bounds = keep.and_then(|keep| Bounds::around(records.clone().map(key), keep == Keep::Least));
        if let Some(bounds) = &bounds {
            for (record, set) in self.sets::<NarrowChunk>(records) {
                set.handle().words().for_each(|word| bounds.note(key(record), word));
            }
        }
        self.bounds = bounds;
    }

    /// Writers for `each` shards apiece. Their tallies must then be given to [`Self::absorb`].
    #[inline]
    pub(crate) fn writers(&mut self, each: usize) -> impl Iterator<Item = Writer<'_>> {
        assert!(!self.shape().has_identities);
        self.complete_index();
        let (records, agenda, old_records) = (&self.records, self.agenda.as_deref(), self.old_records);
        let (bounds, interner, witnesses) = (self.bounds.as_ref(), self.interner.as_deref(), self.witnesses);
        let (shard_count, keep, has_frontier) = (self.shards.len(), self.keep, self.pace.is_some());
        let (count, limit, is_link) = (records.count() as usize, records.limit() as usize, self.linked > 0);
        let room = (limit - count + limit / 16) * each / shard_count + AT_ONCE;
        self.shards.chunks_mut(each).enumerate().map(move |(at, shards)| Writer {
            records,
            agenda,
            interner,
            keep,
            witnesses,
            bounds,
            is_link,
            has_frontier,
            old_records,
            shards,
            first_shard: at * each,
            shard_count,
            room,
            tally: Tally::default(),
        })
    }

    #[inline]
    pub(crate) fn absorb(&mut self, tally: Tally) {
        self.records.commit();
        self.records.fault_ahead(&self.pool);
        (self.facts, self.touched) = (self.facts + tally.facts, self.touched | tally.touched);
        self.replaced += tally.replaced;
        if let Some(interner) = &mut self.interner {
            interner.absorb(tally.filled, self.records.shape().width);
        } else if self.is_worth_interning() {
            self.interner = Some(Box::default());
        }
        if let Some(agenda) = &mut self.agenda {
            agenda.absorb(tally.effect);
            agenda.fault_ahead(self.records.count());
        }
    }

    /// The sets of a link all differ, and an equivalence has its own way to share them.
    #[inline]
    fn is_worth_interning(&self) -> bool {
        let least = self.pool.grain(LEAST_INTERNED) + self.record_count() as usize;
        self.facts >= least as u64 && self.linked == 0 && !self.is_equivalence
    }

    /// Repeats `work` with a writer for all the shards, until the table is large enough for it.
    #[inline]
    pub(crate) fn write_alone(&mut self, mut work: impl FnMut(&mut Writer) -> Result<(), Full>) {
        loop {
            let mut writer = self.writers(self.shards.len()).next().expect("a table has a shard");
            let (outcome, tally) = (work(&mut writer), writer.tally);
            self.absorb(tally);
            match outcome {
                Ok(()) => return,
                Err(Full) => self.grow(),
            }
        }
    }

    /// Frees the sets that have been outgrown. Until then, a kernel may go on reading them.
    #[inline]
    pub fn reclaim(&mut self) {
        while self.touched != 0 {
            self.shards[self.touched.trailing_zeros() as usize].get_mut().heap.reclaim();
            self.touched &= self.touched - 1;
        }
    }

    /// Adds chunks to one group.
    pub fn insert_group<C: Chunk>(&mut self, key: &[Limb], chunks: &[C]) {
        let Shape { key_limbs, width, .. } = self.shape();
        assert!(key.len() == key_limbs && C::WIDTH == width && chunks.iter().any(|chunk| !chunk.is_empty()));
        self.write_alone(|writer| {
            if writer.has_classes() {
                return writer.unite(width.row(key).get(0), chunks);
            }
            let mut lookup = [Lookup { hash: Hash::of(key), at: 0, record: 0 }];
            writer.locate(&mut lookup, key, key.len())?;
            writer.add_chunks(&lookup[0], chunks);
            Ok(())
        });
        self.reclaim();
    }
}

impl Table {
    /// Stores its words wide from now on. All its facts are new again.
    pub fn widen(&mut self) {
        let Shape { key_limbs, width, has_identities } = self.shape();
        assert_eq!(width, Width::Narrow);
        let wide = Self::new(Shape::new(key_limbs, Width::Wide, has_identities), self.pool.clone());
        let mut narrow = std::mem::replace(self, wide);
        (self.keep, self.witnesses) = (narrow.keep, narrow.witnesses);
        if narrow.is_equivalence {
            self.make_equivalence();
        }
        self.set_split_buckets(std::mem::take(&mut narrow.split_buckets));
        self.set_stride_bits(narrow.shards[0].get_mut().heap.stride_bits);
        if has_identities {
            (self.is_mirror, self.mirrored) = (narrow.is_mirror, narrow.mirrored);
            (self.records, self.pages, self.facts) = (narrow.records.widened(&self.pool), narrow.pages, narrow.facts);
            return;
        }
        let (mut key, mut chunks) = (Vec::new(), Vec::new());
        for record in 0..narrow.record_count() {
            Width::Wide.extend(&mut key, narrow.key(record).words());
            narrow.for_each_chunk(record, |chunk| chunks.push(chunk));
            self.insert_group(&key, &chunks);
            key.clear();
            chunks.clear();
        }
    }
}
