//! Searches the index of some records. It is a copy of the few fields that this takes, so that a loop keeps them in registers.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use slog_probing::{prefetch, prefetch_to_write};

use super::hash::{Hash, NEIGHBOUR_MASK};
use crate::word::Limb;

/// A search steps over a whole run of neighbours at a time.
pub const PROBE_STEP: u32 = NEIGHBOUR_MASK + 2;
const LIMBS_PER_LINE: usize = 16;

/// The fields are those of [`super::Records`].
#[derive(Clone, Copy)]
pub struct Finder<'a> {
    slots: &'a [AtomicU32],
    shift: u32,
    mask: u32,
    second_slot: u32,
    words: &'a [AtomicU32],
    stride: usize,
    limbs: usize,
}

impl<'a> Finder<'a> {
    /// # Safety
    /// There are `mask + 1` slots, and each that is not empty leads to a record in the words.
    #[inline(always)]
    pub unsafe fn new(
        (slots, shift, mask, second_slot): (&'a [AtomicU32], u32, u32, u32),
        (words, stride, limbs): (&'a [AtomicU32], usize, usize),
    ) -> Self {
        Self { slots, shift, mask, second_slot, words, stride, limbs }
    }

    #[inline(always)]
    pub fn slot(self, at: u32) -> &'a AtomicU32 {
        // SAFETY: there are `mask + 1` slots.
        unsafe { self.slots.get_unchecked((at & self.mask) as usize) }
    }

    #[inline(always)]
    pub fn home(self, hash: Hash) -> u32 {
        ((hash.mixed >> self.shift) as u32).wrapping_add(hash.offset)
    }

    /// What a slot holds if it leads to this record.
    #[inline(always)]
    pub fn content(self, hash: Hash, record: u32) -> u32 {
        hash.mixed as u32 & !self.mask | (record + 1)
    }

    #[inline(always)]
    fn address(self, record: u32) -> *const AtomicU32 {
        self.words.as_ptr().wrapping_add(record as usize * self.stride)
    }

    #[inline(always)]
    pub fn payload(self, record: u32) -> *mut u32 {
        self.address(record).wrapping_add(self.limbs).cast_mut().cast()
    }

    #[inline(always)]
    pub fn prefetch_slots(self, hash: Hash) {
        prefetch(self.slot(self.home(hash)));
        prefetch(self.slot(self.home(hash).wrapping_add(self.second_slot)));
    }

    #[inline(always)]
    pub fn prefetch_record(self, record: u32) {
        prefetch(self.address(record));
        prefetch(self.address(record).wrapping_add(self.stride - 1));
    }

    /// An address in each cache line of some records.
    #[inline(always)]
    fn lines(self, first: u32, count: u32) -> impl Iterator<Item = *const AtomicU32> {
        let (start, limbs) = (self.address(first), count as usize * self.stride);
        (0..limbs).step_by(LIMBS_PER_LINE).chain(limbs.checked_sub(1)).map(move |at| start.wrapping_add(at))
    }

    #[inline(always)]
    pub fn prefetch_records(self, first: u32, count: u32) {
        self.lines(first, count).for_each(prefetch);
    }

    /// For some records that are about to be filled.
    #[inline(always)]
    pub fn prefetch_room(self, first: u32, count: u32) {
        self.lines(first, count).for_each(prefetch_to_write);
    }

    /// The record that most likely has a key, judging by the first two slots alone.
    #[inline(always)]
    pub fn guess(self, hash: Hash) -> Option<u32> {
        let first = self.slot(self.home(hash)).load(Relaxed);
        let second = self.slot(self.home(hash).wrapping_add(self.second_slot)).load(Relaxed);
        let slot = if first ^ hash.mixed as u32 <= self.mask { first } else { second };
        (slot ^ (hash.mixed as u32 & !self.mask)).checked_sub(1).filter(|&record| record < self.mask)
    }

    /// The record that a slot leads to, if that has this key.
    ///
    /// # Safety
    /// It has been read from the slots, and is not empty.
    #[inline(always)]
    pub unsafe fn follow(self, slot: u32, key: &[Limb], hash: Hash) -> Option<u32> {
        let record = (slot & self.mask) - 1;
        // SAFETY: such a slot leads to a record.
        ((slot ^ hash.mixed as u32) <= self.mask && unsafe { self.has_key(record, key) }).then_some(record)
    }

    /// # Safety
    /// It is one of the records.
    #[inline(always)]
    pub unsafe fn has_key(self, record: u32, key: &[Limb]) -> bool {
        // SAFETY: the caller's promise.
        let stored = unsafe { std::slice::from_raw_parts(self.address(record), self.limbs) };
        stored.iter().zip(key).fold(0, |any, (own, limb)| any | (own.load(Relaxed) ^ limb)) == 0
    }

    /// The record with this key, or else the number of the slot that was free for it.
    #[inline(always)]
    pub fn search(self, key: &[Limb], hash: Hash) -> Result<u32, u32> {
        let mut at = self.home(hash);
        loop {
            let slot = self.slot(at).load(Acquire);
            if slot == 0 {
                return Err(at);
            }
            // SAFETY: as it says.
            if let Some(record) = unsafe { self.follow(slot, key, hash) } {
                return Ok(record);
            }
            at = at.wrapping_add(PROBE_STEP);
        }
    }
}
