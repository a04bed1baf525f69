//! A table, and who may do what to it: any number of threads read it and take its delta, or one owner changes it, alone
//! or by lending each shard to a writer.

use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use slog_threads::Pool;

use super::agenda::{Agenda, Effect, Outlook};
use super::batch::{Batch, Portion};
use super::bulk::{self, Rows};
use super::classes::tell_members;
use super::estimate::fewest_keys;
use super::frontier::{Change, Frontier, Pace};
use super::identities::{Pages, Refusal, Run};
use super::records::{Hash, Records, Shape};
use super::shard::{Shard, ShardCell};
use super::sorted::SortedRecords;
use super::writer::{AT_ONCE, Few, Full, Keep, Lookup, Tally, Writer};
use crate::buffer::append;
use crate::set::{Chunk, OwnedSet, Set, WideChunk};
use crate::sort::{MOST_RADIX_COLUMNS, sort};
use crate::values::Values;
use crate::values::keys::{Keys, Tag};
use crate::with_chunk;
use crate::word::{FIRST_WORD, Limb, Row, Width, Word};

/// A writer notes its shards in the bits of a word.
const MOST_SHARDS: usize = 64;
/// Enough that threads end together, although some shards get much more than others.
const FEWEST_SHARDS: usize = 8;
const SHARDS_PER_THREAD: usize = 2;
/// How many groups are taken from the delta together, so that they wait for memory together.
const TAKEN_AT_ONCE: usize = 32;
/// Bounds the memory for sorting rows.
const MOST_ROWS_SORTED: usize = 1 << 22;
/// How many rows are worth another thread.
const ROW_GRAIN: usize = 1 << 10;

type Fill<'a> = &'a (dyn Fn(Range<usize>, &mut Vec<Limb>) + Sync);

#[repr(C)]
pub struct Table {
    records: Records,
    /// For each bucket, whether it is split. It leads into `split_buckets`.
    split: usize,
    split_buckets: Vec<u8>,
    facts: u64,
    shards: Vec<ShardCell>,
    /// The shards that have outgrown sets to free.
    touched: u64,
    agenda: Option<Box<Agenda>>,
    /// For a lattice: which value it keeps, how many it has replaced, and what it has in place of an agenda.
    pub keep: Option<Keep>,
    replaced: u64,
    pace: Option<Pace>,
    is_equivalence: bool,
    /// The records that an earlier run has done with, but for what the shards' journals say has been added to them.
    old_records: u32,
    /// For a link: how many records of the other table it lists.
    pub(crate) linked: u32,
    /// For an ordered link, all that it holds.
    pub sorted: SortedRecords,
    pages: Pages,
    /// It is a copy of rank 0's nested facts, record for record, and makes none itself.
    pub is_mirror: bool,
    /// On rank 0: how many records the mirrors have.
    mirrored: u32,
    pool: Pool,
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
        Self {
            records: Records::new(shape),
            split: 0,
            split_buckets: Vec::new(),
            facts: 0,
            shards: vec![ShardCell::default()],
            touched: 0,
            agenda: None,
            keep: None,
            replaced: 0,
            pace: None,
            is_equivalence: false,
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

    pub fn bytes(&self) -> usize {
        self.records.bytes() + self.sorted.bytes() + self.shards.iter().map(|shard| shard.lock().bytes()).sum::<usize>()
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
    fn set<C: Chunk>(&self, record: u32) -> Set<'_, C> {
        assert!(record < self.record_count() && !self.shape().has_identities && C::WIDTH == self.shape().width);
        // SAFETY: that is the payload of such a record, and sets change only while the table is not shared.
        unsafe { (*self.records.payload(record).cast::<OwnedSet<C>>()).view() }
    }

    /// The record with a key, in a table whose keys are indexed.
    #[inline]
    pub fn find(&self, key: &[Limb]) -> Option<u32> {
        assert_eq!(key.len(), self.shape().key_limbs);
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

    /// Starts to fetch what looking these keys up will read, and for a link the first record of each in `listed`.
    pub fn prefetch(&self, keys: &[Limb], listed: Option<&Self>) {
        let Shape { key_limbs, has_identities, width } = self.shape();
        for keys in keys.chunks(AT_ONCE * key_limbs.max(1)) {
            let (mut hashes, mut records) = (Few::new(), Few::new());
            keys.chunks(key_limbs).for_each(|key| hashes.push(Hash::of(key)));
            hashes.items().iter().for_each(|&hash| self.records.prefetch_slots(hash));
            for record in hashes
                .items()
                .iter()
                .filter_map(|&hash| self.records.guess(hash))
                .filter(|&it| it < self.record_count())
            {
                self.records.prefetch_record(record);
                records.push(record);
            }
            with_chunk!(width, |C| for set in
                records.items().iter().filter(|_| !has_identities).map(|&it| self.set::<C>(it))
            {
                match listed.zip(set.handle().words().next()).filter(|_| !set.is_on_heap()) {
                    Some((listed, first)) => listed.records.prefetch_record((first - FIRST_WORD) as u32),
                    None => set.prefetch(),
                }
            });
        }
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
        while let room @ 1.. = batch.room(portion).min(TAKEN_AT_ONCE) {
            let end = |first: u32| first + (self.record_count() - first).min(room as u32);
            let next = |first| (first < self.record_count()).then(|| end(first));
            let Ok(first) = cursor.fetch_update(Relaxed, Relaxed, next) else { break };
            for record in (first..end(first)).filter(|&record| !self.is_hole(record)) {
                match self.shape().has_identities {
                    true => batch.push_identity(record, self.identity(record)),
                    false => with_chunk!(self.shape().width, |C| match self.set::<C>(record) {
                        set if borrows(set.is_bitmap().then(|| set.span().len())) => batch.push_borrowed(record, set),
                        set => _ = batch.push(record, set, portion),
                    }),
                }
            }
        }
        batch.link()
    }
}

/// The delta.
impl Table {
    /// From now on, keeps track of which facts have yet to fire: at first, all that are not old.
    pub fn start_agenda(&mut self, feeds_itself: bool, values: &Values) {
        self.end_agenda();
        if let Some(keep) = self.keep {
            return self.start_frontier(keep, values);
        }
        let groups = if self.shape().has_identities { 0 } else { self.records.limit() };
        let (mut agenda, mut effect) =
            (Agenda::new(self.old_records, groups, self.shape().width, feeds_itself && groups > 0), Effect::default());
        for shard in &self.shards {
            let Shard { heap, queue, journal, .. } = &mut *shard.lock();
            for &(record, chunk) in &*journal {
                // SAFETY: a shard's journal has its own records.
                with_chunk!(self.shape().width, |C| unsafe {
                    agenda.feed::<C>(record, self.set(record), &[chunk.cast()], (heap, queue, &mut effect))
                });
            }
        }
        agenda.absorb(effect);
        let first = self.shards[0].get_mut();
        first.classes.iter_mut().for_each(|classes| classes.forget_telling());
        tell_members(&self.records, &mut agenda, first);
        self.agenda = Some(Box::new(agenda));
    }

    fn start_frontier(&mut self, keep: Keep, values: &Values) {
        let mut changes = vec![Vec::new(); self.shards.len()];
        for record in self.old_records..self.record_count() {
            let own = &mut changes[Hash::of(self.records.key(record)).shard(self.shards.len())];
            self.for_each_chunk(record, |it| {
                own.extend(it.words().map(|word| Change::new(keep.priority(word, values), record, word)))
            });
        }
        let frontiers = changes.into_iter().map(Frontier::of);
        self.shards.iter_mut().zip(frontiers).for_each(|(shard, frontier)| shard.get_mut().frontier = frontier);
        self.pace = Some(Pace::default());
    }

    pub fn has_agenda(&self) -> bool {
        self.agenda.is_some() || self.pace.is_some()
    }

    pub fn end_agenda(&mut self) {
        if self.pace.take().is_some() {
            self.shards.iter_mut().for_each(|shard| shard.get_mut().frontier = Frontier::default());
        }
        let Some(mut agenda) = self.agenda.take() else { return };
        agenda.recall(&mut self.shards);
        for shard in self.shards.iter_mut().map(ShardCell::get_mut) {
            let queue = std::mem::take(&mut shard.queue);
            for record in queue.ready.into_iter().chain(queue.later.into_iter().map(|(_, record)| record)) {
                // SAFETY: a shard's queue has its own records.
                with_chunk!(self.records.shape().width, |C| unsafe {
                    shard.heap.retire(std::mem::take(&mut agenda.group::<C>(record).delta))
                });
            }
            shard.heap.reclaim();
        }
    }

    /// Makes all the present facts old.
    pub fn age(&mut self) {
        self.old_records = self.record_count();
        self.shards.iter_mut().for_each(|shard| shard.get_mut().journal = Vec::new());
        self.shards[0].get_mut().classes.iter_mut().for_each(|classes| classes.age());
    }

    /// Whether its groups fire in a learnt order.
    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.agenda.as_ref().is_some_and(|agenda| agenda.is_ordered())
    }

    /// Readies the next of the delta to be taken, once all that was ready has been, and its results are in the table.
    #[inline]
    pub fn advance(&mut self) -> Outlook {
        if let Some(pace) = &mut self.pace {
            return pace.advance(&mut self.shards, |shard| &mut shard.get_mut().frontier);
        }
        let Some(agenda) = &mut self.agenda else { return Outlook::AtRest };
        let outlook = agenda.advance(self.records.count(), self.facts, TAKEN_AT_ONCE, &mut self.shards);
        if outlook != Outlook::AtRest || !self.is_equivalence {
            return outlook;
        }
        tell_members(&self.records, agenda, self.shards[0].get_mut());
        agenda.advance(self.records.count(), self.facts, TAKEN_AT_ONCE, &mut self.shards)
    }

    /// Fills `batch` from the part of the delta that is ready, and says whether there was any. Each thread looks first in
    /// the shards that it is likeliest to have written.
    #[inline]
    pub fn take_delta(&self, thread: usize, portion: Portion, batch: &mut Batch) -> bool {
        batch.clear();
        let (others, own) = self.shards.split_at(thread * self.shards.len() / self.pool.threads());
        let Some(agenda) = &self.agenda else {
            for shard in own.iter().chain(others).filter(|_| self.pace.is_some()) {
                if batch.room(portion) > 0 {
                    with_chunk!(self.shape().width, |C| self.take_changes::<C>(
                        &mut shard.lock().frontier,
                        portion,
                        batch
                    ));
                }
            }
            return batch.link();
        };
        let room = |batch: &Batch| batch.room(portion).min(TAKEN_AT_ONCE);
        while room(batch) > 0 {
            let records = agenda.take_unfired(self.record_count(), room(batch));
            if records.is_empty() {
                break;
            }
            with_chunk!(self.shape().width, |C| self.take_whole::<C>(agenda, records, portion, batch));
        }
        for shard in own.iter().chain(others) {
            if room(batch) == 0 || !agenda.has_ready() {
                break;
            }
            let shard = &mut *shard.lock();
            while let count @ 1.. = room(batch).min(shard.queue.ready.len()) {
                with_chunk!(self.shape().width, |C| self.take_queued::<C>(agenda, shard, count, portion, batch));
            }
        }
        batch.link()
    }

    /// Passes over the values that have been replaced while they waited.
    fn take_changes<C: Chunk>(&self, frontier: &mut Frontier, portion: Portion, batch: &mut Batch) {
        while let count @ 1.. = batch.room(portion).min(frontier.ready()).min(TAKEN_AT_ONCE) {
            let mut changes = Few::new();
            for change in std::iter::from_fn(|| frontier.pop()).take(count) {
                self.records.prefetch_record(change.record());
                changes.push(change);
            }
            for &change in changes.items().iter().filter(|it| self.set::<C>(it.record()).handle() == C::of(it.value()))
            {
                batch.push(change.record(), self.set::<C>(change.record()), portion);
                frontier.note_fired(change);
            }
        }
    }

    #[inline]
    fn take_whole<C: Chunk>(&self, agenda: &Agenda, records: Range<u32>, portion: Portion, batch: &mut Batch) {
        if self.shape().has_identities {
            let facts = records.map(|record| (record, self.identity(record))).filter(|&(_, identity)| identity != 0);
            return facts.for_each(|(record, identity)| batch.push_identity(record, identity));
        }
        records.clone().for_each(|record| self.set::<C>(record).prefetch());
        for record in records {
            // Most groups never need their state, so it is left untouched where it can be.
            if let fired @ 3.. = batch.push(record, self.set::<C>(record), portion) {
                // SAFETY: this thread took the record from the cursor.
                unsafe { agenda.group::<C>(record) }.fired = fired;
            }
        }
    }

    #[inline]
    fn take_queued<C: Chunk>(
        &self,
        agenda: &Agenda,
        shard: &mut Shard,
        count: usize,
        portion: Portion,
        batch: &mut Batch,
    ) {
        // SAFETY: the records are in the queue of a shard that this thread has locked. Each borrow ends before the next.
        let group = |record| unsafe { agenda.group::<C>(record) };
        if count > 1 {
            for &record in shard.queue.ready.range(..count) {
                agenda.prefetch(record);
                self.records.prefetch_record(record);
            }
            for &record in shard.queue.ready.range(..count) {
                let delta = &group(record).delta;
                if delta.is_mark() { self.set::<C>(record).prefetch() } else { delta.view().prefetch() }
            }
        }
        for record in shard.queue.ready.drain(..count) {
            let group = group(record);
            let delta = if group.delta.is_mark() { self.set(record) } else { group.delta.view() };
            group.fired = group.fired.saturating_add(batch.push(record, delta, portion));
            shard.heap.retire(std::mem::take(&mut group.delta));
        }
        shard.heap.reclaim();
        agenda.note_taken(count);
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

    /// Lets several threads write it from now on, if there are several.
    pub(crate) fn split(&mut self) {
        let count = (SHARDS_PER_THREAD * self.pool.threads()).clamp(FEWEST_SHARDS, MOST_SHARDS);
        if self.shards.len() == 1 && self.pool.threads() > 1 && !self.is_equivalence {
            self.agenda.iter_mut().for_each(|agenda| agenda.recall(&mut self.shards));
            let shard_of = |record| Hash::of(self.records.key(record)).shard(count);
            self.shards = std::mem::take(self.shards[0].get_mut()).split(count, shard_of);
        }
    }

    /// Must come before a key is searched for.
    #[inline]
    pub fn index_keys(&mut self) {
        if !self.records.is_indexed {
            self.records.index(&self.pool);
        }
    }

    #[cold]
    pub(crate) fn grow(&mut self) {
        self.records.grow(&self.pool);
        if let Some(agenda) = self.agenda.as_mut().filter(|_| !self.records.shape().has_identities) {
            agenda.grow(self.records.limit());
        }
    }

    /// Writers for `each` shards apiece. Their tallies must then be given to [`Self::absorb`].
    #[inline]
    pub(crate) fn writers(&mut self, each: usize) -> impl Iterator<Item = Writer<'_>> {
        assert!(!self.shape().has_identities);
        self.index_keys();
        let (records, agenda, old_records) = (&self.records, self.agenda.as_deref(), self.old_records);
        let (shard_count, keep, has_frontier) = (self.shards.len(), self.keep, self.pace.is_some());
        let (count, limit) = (records.count() as usize, records.limit() as usize);
        let room = (limit - count + limit / 16) * each / shard_count + AT_ONCE;
        self.shards.chunks_mut(each).enumerate().map(move |(at, shards)| Writer {
            records,
            agenda,
            keep,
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
        (self.facts, self.touched) = (self.facts + tally.facts, self.touched | tally.touched);
        self.replaced += tally.replaced;
        self.agenda.iter_mut().for_each(|agenda| agenda.absorb(tally.effect));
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

    /// Adds a word to a key's set for each of some rows, on all threads. `fill` appends the keys and the words of a range of
    /// them, and may leave some out. Keys that agree in word `lead` are stored together, if the table is empty.
    pub fn insert_rows(&mut self, rows: Range<usize>, lead: usize, fill: Fill) {
        let Shape { key_limbs, width, .. } = self.shape();
        let may_sort = self.record_count() == 0
            && (1..=MOST_RADIX_COLUMNS - width.limbs()).contains(&key_limbs)
            && !self.is_equivalence;
        match may_sort && rows.len() >= self.pool.grain(ROW_GRAIN) {
            true => with_chunk!(width, |C| self.insert_by_sorting::<C>(rows, lead, fill)),
            false => with_chunk!(width, |C| self.insert_by_hashing::<C>(rows, fill)),
        }
    }

    fn insert_by_sorting<C: Chunk>(&mut self, rows: Range<usize>, lead: usize, fill: Fill) {
        let (pool, limbs) = (self.pool.clone(), self.shape().key_limbs);
        let stride = limbs + C::WIDTH.limbs();
        let parts = pool.map(pool.cut(rows, ROW_GRAIN), |piece| {
            let mut part = Vec::with_capacity(stride * piece.len());
            fill(piece, &mut part);
            part.chunks_exact_mut(stride).take_while(|_| lead > 0).for_each(|row| bulk::swap_lead(row, lead, C::WIDTH));
            part
        });
        let parts = pool.map(sort(parts, (stride, limbs), &pool), |part| {
            let keys = bulk::count_keys(&self.records, &part);
            (part, keys)
        });
        while self.records.limit() as usize <= parts.iter().map(|(_, keys)| keys).sum() {
            self.grow();
        }
        if parts.len() > 1 {
            self.split();
        }
        let (facts, mut rest) = bulk::store_sorted::<C>(&mut self.records, parts, lead, self.shards.len(), &pool);
        self.facts += facts;
        self.add_members(&mut rest);
        self.records.is_indexed = false;
    }

    fn add_members<C: Chunk>(&mut self, shares: &mut [Rows<C>]) {
        self.on_all_shards(shares, |rows, writer| {
            rows.add(writer);
            Ok(())
        });
    }

    fn insert_by_hashing<C: Chunk>(&mut self, rows: Range<usize>, fill: Fill) {
        if self.is_equivalence {
            let mut pair = Vec::new();
            return rows.for_each(|at| {
                pair.clear();
                fill(at..at + 1, &mut pair);
                self.insert_group(&pair[..C::WIDTH.limbs()], &[C::of(C::WIDTH.row(&pair).get(1))]);
            });
        }
        let (pool, keys) =
            (self.pool.clone(), fewest_keys(rows.clone(), self.shape().key_limbs, |at, row| fill(at..at + 1, row)));
        while (self.records.limit() as usize) < keys {
            self.grow();
        }
        for first in rows.clone().step_by(MOST_ROWS_SORTED) {
            let pieces = pool.cut(first..rows.end.min(first + MOST_ROWS_SORTED), ROW_GRAIN);
            let mut shares: Vec<Rows<C>> =
                if pieces.len() > 1 { self.share_rows(pieces, fill) } else { self.locate_alone(pieces, fill) };
            while !self.on_all_shards(&mut shares, |rows, writer| rows.locate(writer)) {
                self.grow();
            }
            self.add_members(&mut shares);
        }
    }

    fn locate_alone<C: Chunk>(&mut self, pieces: Vec<Range<usize>>, fill: Fill) -> Vec<Rows<C>> {
        let mut all = Rows::default();
        for rows in pieces {
            // A few at a time, so that they stay in cache.
            for first in rows.clone().step_by(ROW_GRAIN) {
                let mut part =
                    Vec::with_capacity(rows.len().min(ROW_GRAIN) * (self.shape().key_limbs + C::WIDTH.limbs()));
                fill(first..rows.end.min(first + ROW_GRAIN), &mut part);
                all.parts.push(part);
                self.write_alone(|writer| all.locate(writer));
            }
        }
        vec![all]
    }

    fn share_rows<C: Chunk>(&mut self, pieces: Vec<Range<usize>>, fill: Fill) -> Vec<Rows<C>> {
        self.split();
        let (count, limbs) = (self.shards.len(), self.shape().key_limbs);
        let by_shard = |piece: Range<usize>| {
            let room = (limbs + C::WIDTH.limbs()) * (piece.len() / count * 9 / 8 + 1);
            let (mut parts, mut own) = (Vec::from_iter((0..count).map(|_| Vec::with_capacity(room))), Vec::new());
            for first in piece.clone().step_by(ROW_GRAIN) {
                own.clear();
                fill(first..piece.end.min(first + ROW_GRAIN), &mut own);
                for row in own.chunks_exact(limbs + C::WIDTH.limbs()) {
                    append(&mut parts[Hash::of(&row[..limbs]).shard(count)], row);
                }
            }
            parts
        };
        let mut shares: Vec<Rows<C>> = (0..count).map(|_| Rows::default()).collect();
        for parts in self.pool.map(pieces, by_shard).into_iter().rev() {
            shares.iter_mut().zip(parts).for_each(|(share, part)| share.parts.push(part));
        }
        shares
    }

    /// Gives each share a writer: for one shard, or for all if it is the only one. Says whether all had room.
    fn on_all_shards<C: Chunk>(
        &mut self,
        shares: &mut [Rows<C>],
        work: impl Fn(&mut Rows<C>, &mut Writer) -> Result<(), Full> + Sync,
    ) -> bool {
        let (pool, each) = (self.pool.clone(), self.shards.len() / shares.len());
        let outcomes =
            pool.map(self.writers(each).zip(shares), |(mut writer, rows)| (work(rows, &mut writer), writer.tally));
        outcomes.iter().for_each(|(_, tally)| self.absorb(*tally));
        outcomes.iter().all(|(outcome, _)| outcome.is_ok())
    }
}

/// Nested facts.
impl Table {
    /// The key of a fact, unless the keys have run out.
    #[inline]
    pub(crate) fn intern(&mut self, fields: &[Limb], keys: &Keys, tag: Tag) -> Option<Word> {
        assert!(self.shape().has_identities);
        let record = self.records.upsert(fields, &self.pool);
        if self.records.identity(record) == 0 {
            self.records.set_identity(record, self.pages.key(record, keys, tag)?);
            self.facts += 1;
        }
        Some(self.records.identity(record))
    }

    /// As `intern`, while the table is shared. The run must then be given to [`Self::end_run`].
    #[inline]
    pub(crate) fn intern_shared(&self, run: &mut Run, fields: &[Limb], keys: &Keys, tag: Tag) -> Result<Word, Refusal> {
        assert!(self.shape().has_identities && fields.len() == self.shape().key_limbs);
        self.pages.intern(&self.records, run, fields, (keys, tag))
    }

    pub(crate) fn end_run(&mut self, run: Run) {
        self.records.commit();
        self.facts += u64::from(run.interned);
        if self.records.is_full() {
            self.grow();
        }
    }

    #[inline]
    pub(crate) fn find_fact(&self, fields: &[Limb]) -> Option<Word> {
        self.records.find(fields).map(|record| self.records.identity(record))
    }

    pub fn unmirrored(&self) -> Range<u32> {
        self.mirrored..self.record_count()
    }

    /// The records that the mirrors lack, end to end.
    pub fn take_unmirrored(&mut self) -> Vec<Limb> {
        let limbs =
            self.unmirrored().flat_map(|record| self.records.words(record)).map(|limb| limb.load(Relaxed)).collect();
        self.mirrored = self.record_count();
        limbs
    }

    pub(crate) fn extend_mirror(&mut self, records: &[Limb], keys: &Keys, tag: Tag) {
        let shape = self.shape();
        for (fields, key) in records.chunks(shape.stride()).map(|record| record.split_at(shape.key_limbs)) {
            let key = shape.width.row(key).get(0);
            keys.learn_record(key, tag, self.records.push_fact(fields, key, &self.pool));
        }
    }

    /// Records the key that another rank gave to a fact that this rank owns from now on.
    pub fn adopt(&mut self, fields: &[Limb], key: Word) {
        if self.shape().has_identities && self.records.find(fields).is_none() {
            let record = self.records.upsert(fields, &self.pool);
            self.records.set_identity(record, key);
        }
    }
}

impl Table {
    /// Stores its words wide from now on. All its facts are new again.
    pub fn widen(&mut self) {
        let Shape { key_limbs, width, has_identities } = self.shape();
        assert_eq!(width, Width::Narrow);
        let wide = Self::new(Shape::new(key_limbs, Width::Wide, has_identities), self.pool.clone());
        let mut narrow = std::mem::replace(self, wide);
        self.keep = narrow.keep;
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Neighbouring rows repeat a key, while the writers of other shards fill the slots around it.
    #[test]
    fn threads_give_each_key_one_record() {
        let pool = Pool::new(16, true);
        for keys in (1..200).map(|n| 97 * n) {
            let mut table = Table::new(Shape::new(1, Width::Narrow, false), pool.clone());
            table.insert_group(&[0], &[<u64 as Chunk>::of(32)]);
            table.insert_rows(0..3 * keys, 0, &|rows, limbs| {
                limbs.extend(rows.flat_map(|at| [(at / 3) as u32, 32 + at as u32 % 3]))
            });
            assert_eq!((table.record_count() as usize, table.facts() as usize), (keys, 3 * keys));
        }
    }
}
