//! An array of records, in the order of their arrival, with a hash index on their keys.
//!
//! Threads may add records together, without growing it: each *claims* some at the end, fills them, and *publishes* them
//! in the index. A search finds a record from then on, and a scan once the owner has *committed* it.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};
use slog_probing::prefetch_to_write;
use slog_threads::{Pool, slots};

use super::filter::LazyFilter;
use super::finder::{Finder, PROBE_STEP};
use super::hash::Hash;
use crate::buffer::Buffer;
use crate::word::{Limb, Width, Word};

/// Some of this many last records show whether keys collide, by whether more than this are not at home.
const SAMPLED_SPAN: u32 = 1 << 12;
const MOST_DISPLACED: usize = 16;
/// How many records are worth another thread when the index is built again.
const REHASH_GRAIN: usize = 1 << 11;
/// So one of this many is shared out.
pub const LEAST_REHASH_SHARED: u64 = 2 * REHASH_GRAIN as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    pub key_limbs: usize,
    pub width: Width,
    pub has_identities: bool,
}

impl Shape {
    pub fn new(key_words: usize, width: Width, has_identities: bool) -> Self {
        Self { key_limbs: key_words * width.limbs(), width, has_identities }
    }

    /// The number of limbs in a record.
    #[inline]
    pub fn stride(self) -> usize {
        self.key_limbs + self.width.limbs() * if self.has_identities { 1 } else { 2 }
    }
}

/// Small tables grow in longer strides, since they have so many still to go.
fn next_size(slots: usize) -> usize {
    slots * if slots <= 1 << 14 { 4 } else { 2 }
}

/// The larger a table is, the more its memory matters beside the length of a search.
fn most_records(slots: usize) -> usize {
    let eighths_full = match slots.ilog2() {
        ..16 => 4,
        16..20 => 5,
        _ => 6,
    };
    slots / 8 * eighths_full
}

#[repr(C)]
pub struct Records {
    /// A slot is 0, or a record's number plus one, with spare bits of its hash above `mask`.
    pub(super) slots: Buffer,
    pub(super) words: Buffer,
    /// A hash shifted right by this is a slot's number.
    pub(super) shift: u32,
    pub(super) mask: u32,
    /// The committed records, whose keys never change.
    pub(super) len: u32,
    /// It must grow before it holds more records than this.
    limit: u32,
    shape: Shape,
    stride: usize,
    /// The slots are left empty for records that were stored in order, until something needs them.
    pub(super) is_indexed: bool,
    /// How far from its home a search fetches a second slot ahead. Dense keys seldom collide, and then this is 0.
    second_slot: u32,
    pub(super) filter: LazyFilter,
    claimed: CachePadded<AtomicU32>,
}

impl Records {
    pub fn new(shape: Shape) -> Self {
        let (slots, words, claimed) = (Buffer::zeroed(2), Buffer::zeroed(shape.stride()), CachePadded::default());
        Self {
            slots,
            words,
            shift: 63,
            mask: 1,
            len: 0,
            limit: 1,
            shape,
            stride: shape.stride(),
            is_indexed: true,
            second_slot: PROBE_STEP,
            filter: LazyFilter::default(),
            claimed,
        }
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        self.shape
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(super) fn limit(&self) -> u32 {
        self.limit
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.claimed.load(Relaxed) == self.limit
    }

    pub fn bytes(&self) -> usize {
        4 * (usize::from(self.is_indexed) * self.slots.len() + self.len as usize * self.stride)
    }

    #[inline]
    pub fn key(&self, record: u32) -> &[Limb] {
        assert!(record < self.len);
        let start = self.words.start().wrapping_add(record as usize * self.stride);
        // SAFETY: the buffer holds `limit` records, and nothing writes the key of a committed one.
        unsafe { std::slice::from_raw_parts(start, self.shape.key_limbs) }
    }

    /// One limb of the key of each of some records.
    #[inline]
    pub(super) fn limbs(&self, records: std::ops::Range<u32>, limb: usize) -> impl Iterator<Item = Limb> + Clone {
        let words = &self.words[records.start as usize * self.stride..records.end as usize * self.stride];
        words.chunks_exact(self.stride).map(move |record| record[limb].load(Relaxed))
    }

    /// The words of a record that need not be committed.
    #[inline]
    pub(super) fn words(&self, record: u32) -> &[AtomicU32] {
        &self.words[record as usize * self.stride..][..self.stride]
    }

    #[inline]
    pub(super) fn payload(&self, record: u32) -> *mut u32 {
        self.words.start().wrapping_add(record as usize * self.stride + self.shape.key_limbs)
    }

    /// Whether a record was claimed for a nested fact, and then not needed.
    #[inline]
    pub(super) fn is_hole(&self, record: u32) -> bool {
        self.shape.has_identities && self.identity(record) == 0
    }

    /// The payload of a record of a nested fact.
    #[inline]
    pub(super) fn identity(&self, record: u32) -> Word {
        self.words(record)[self.shape.key_limbs..]
            .iter()
            .fold(0, |word, limb| word << 32 | Word::from(limb.load(Relaxed)))
    }

    #[inline]
    pub(super) fn set_identity(&self, record: u32, key: Word) {
        let limbs = self.words(record)[self.shape.key_limbs..].iter().rev();
        limbs.zip([key, key >> 32]).for_each(|(limb, half)| limb.store(half as Limb, Relaxed));
    }

    /// Its keys have so many limbs, which is best a constant.
    #[inline(always)]
    pub(super) fn finder(&self, limbs: usize) -> Finder<'_> {
        assert_eq!(limbs, self.shape.key_limbs);
        let Self { shift, mask, stride, second_slot, .. } = *self;
        // SAFETY: there are `mask + 1` slots, and each that is not empty leads to a record in the words.
        unsafe { Finder::new((&self.slots, shift, mask, second_slot), (&self.words, stride, limbs)) }
    }

    #[inline(always)]
    pub(super) fn any_finder(&self) -> Finder<'_> {
        self.finder(self.shape.key_limbs)
    }

    #[inline]
    pub(super) fn find(&self, key: &[Limb]) -> Option<u32> {
        self.finder(key.len()).search(key, Hash::of(key)).ok()
    }

    /// Claims as many records as `count` asks for, when it is given the first. Fails if they do not fit.
    #[inline]
    pub(super) fn claim(&self, is_alone: bool, count: impl Fn(u32) -> u32) -> Option<u32> {
        let end = |first: u32| Some(first + count(first)).filter(|&end| first < self.limit && end <= self.limit);
        if !is_alone {
            return self.claimed.fetch_update(Relaxed, Relaxed, end).ok();
        }
        let first = self.claimed.load(Relaxed);
        self.claimed.store(end(first)?, Relaxed);
        Some(first)
    }

    /// See [`Buffer::expect`].
    #[inline]
    pub(super) fn expect(&self, records: std::ops::Range<u32>) {
        self.words.expect(records.start as usize * self.stride..records.end as usize * self.stride);
    }

    /// Writes the key of a record that the caller has claimed, and not yet published.
    #[inline(always)]
    pub(super) fn fill(&self, record: u32, key: &[Limb]) {
        assert!(record >= self.len);
        let own = &self.words[record as usize * self.stride..][..key.len()];
        own.iter().zip(key).for_each(|(own, &word)| own.store(word, Relaxed));
    }

    /// Puts a filled record in the index, from the slot that was free for it. No other thread has the same key.
    #[inline(always)]
    pub(super) fn publish(&self, record: u32, hash: Hash, mut at: u32, is_alone: bool) {
        let finder = self.any_finder();
        if !is_alone {
            _ = slots::claim(&self.slots, at, PROBE_STEP, finder.content(hash, record), |_| false);
            return;
        }
        while finder.slot(at).load(Relaxed) != 0 {
            at = at.wrapping_add(PROBE_STEP);
        }
        finder.slot(at).store(finder.content(hash, record), Release);
    }

    /// As `publish`, but another thread may have the same key. If it is first, returns its record.
    #[inline]
    pub(super) fn race(&self, record: u32, key: &[Limb], hash: Hash, at: u32) -> Result<(), u32> {
        let finder = self.finder(key.len());
        // SAFETY: it is given only what it has found in a slot.
        let is_same = |slot| unsafe { finder.follow(slot, key, hash) }.is_some();
        slots::claim(&self.slots, at, PROBE_STEP, finder.content(hash, record), is_same)
            .map_err(|slot| (slot & self.mask) - 1)
    }

    #[inline]
    pub(super) fn commit(&mut self) {
        self.len = *self.claimed.get_mut();
    }

    #[inline]
    pub(super) fn fault_ahead(&mut self, pool: &Pool) {
        self.words.fault_ahead(self.len as usize * self.stride, pool);
    }

    /// The record with this key, which is added with a zero payload if it is new.
    #[inline]
    pub fn upsert(&mut self, key: &[Limb], pool: &Pool) -> u32 {
        assert_eq!(key.len(), self.shape.key_limbs);
        if self.is_full() {
            self.grow(pool);
        }
        let hash = Hash::of(key);
        self.finder(key.len()).search(key, hash).unwrap_or_else(|at| {
            let record = self.claim(true, |_| 1).expect("there is room");
            self.fill(record, key);
            self.publish(record, hash, at, true);
            self.commit();
            record
        })
    }

    /// The same nested facts, in records with the same numbers.
    pub(super) fn widened(&self, pool: &Pool) -> Self {
        let shape = Shape::new(self.shape.key_limbs / self.shape.width.limbs(), Width::Wide, true);
        let (mut wide, mut key) = (Self::new(shape), Vec::new());
        for record in 0..self.len {
            key.clear();
            Width::Wide.extend(&mut key, self.shape.width.row(self.key(record)).words());
            wide.push_fact(&key, self.identity(record), pool);
        }
        wide
    }

    /// Adds the record of a nested fact that is not there, or a hole, and returns its number.
    pub(super) fn push_fact(&mut self, fields: &[Limb], identity: Word, pool: &Pool) -> u32 {
        if self.is_full() {
            self.grow(pool);
        }
        let record = self.claim(true, |_| 1).expect("there is room");
        self.fill(record, fields);
        self.set_identity(record, identity);
        if identity != 0 {
            self.publish(record, Hash::of(fields), self.any_finder().home(Hash::of(fields)), true);
        }
        self.commit();
        record
    }

    #[cold]
    pub(super) fn grow(&mut self, pool: &Pool) {
        self.grow_to(0, pool);
    }

    /// By one step, or by as many as make room for more than so many records.
    #[cold]
    pub(super) fn grow_to(&mut self, records: usize, pool: &Pool) {
        self.commit();
        let mut slots = next_size(self.mask as usize + 1);
        while most_records(slots) <= records {
            slots = next_size(slots);
        }
        self.mask = u32::try_from(slots - 1).expect("a rank's table holds fewer than 2³² records");
        (self.shift, self.limit) = (64 - slots.ilog2(), most_records(slots) as u32);
        // The old slots go first, since only the records are read.
        (self.slots, self.filter) = (Buffer::zeroed(0), LazyFilter::default());
        self.slots = Buffer::zeroed(slots);
        self.words.grow(self.limit as usize * self.stride, self.len as usize * self.stride, pool);
        self.index(pool);
    }

    /// Gives the memory of the slots back, if they are large. Filling them again costs little beside making the records.
    pub(super) fn forget_index(&mut self, pool: &Pool) {
        if self.is_indexed && self.slots.is_mapped() {
            let empty = Buffer::zeroed(self.slots.len());
            pool.discard(std::mem::replace(&mut self.slots, empty));
            (self.is_indexed, self.filter) = (false, LazyFilter::default());
        }
    }

    /// Puts all the records in the slots, which are empty.
    #[cold]
    pub(super) fn index(&mut self, pool: &Pool) {
        self.is_indexed = true;
        // An empty table may be about to grow again, or to be filled in order.
        if self.len > 0 {
            self.slots.fault_all(pool);
        }
        let mut pieces = pool.cut(0..self.len as usize, REHASH_GRAIN);
        let is_alone = pieces.len() == 1;
        pool.for_each(&mut pieces, |piece| self.rehash(piece.start as u32..piece.end as u32, is_alone));
        let is_displaced = |&record: &u32| {
            let (hash, finder) = (Hash::of(self.key(record)), self.any_finder());
            finder.slot(finder.home(hash)).load(Relaxed) != finder.content(hash, record)
        };
        let sample = (self.len.saturating_sub(SAMPLED_SPAN)..self.len).step_by(PROBE_STEP as usize);
        let is_calm = self.len >= SAMPLED_SPAN && sample.filter(is_displaced).count() <= MOST_DISPLACED;
        self.second_slot = if is_calm { 0 } else { PROBE_STEP };
    }

    fn rehash(&self, records: std::ops::Range<u32>, is_alone: bool) {
        const AT_ONCE: usize = 64;
        let (mut hashes, finder) = ([Hash::default(); AT_ONCE], self.any_finder());
        for first in records.clone().step_by(AT_ONCE) {
            for (hash, record) in hashes.iter_mut().zip(first..records.end) {
                *hash = Hash::of(self.key(record));
                prefetch_to_write(finder.slot(finder.home(*hash)));
            }
            for (&hash, record) in hashes.iter().zip(first..records.end).filter(|&(_, record)| !self.is_hole(record)) {
                self.publish(record, hash, finder.home(hash), is_alone);
            }
        }
    }
}
