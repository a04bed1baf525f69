//! A bit for each key of a table, which rules out most of the keys that it lacks. Testing one has no branch and seldom misses
//! the cache, where a search that fails has both.
//!
//! Neighbouring keys share a cache line. A filter is made once its table has been asked for enough keys to repay that.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Mutex, OnceLock};

use super::hash::Hash;
use crate::word::Limb;

const LINE_BITS: u32 = 9;
/// At the least. So at most one absent key in this many passes.
const BITS_PER_RECORD: usize = 8;
/// How many records can be entered for the price of one search.
const RECORDS_PER_SEARCH: u32 = 4;

#[derive(Default)]
pub struct LazyFilter {
    bits: OnceLock<Box<[AtomicU64]>>,
    /// How many records have been entered, by the thread that holds `entering`.
    entered: AtomicU32,
    entering: Mutex<()>,
    asked: AtomicU32,
}

#[derive(Clone, Copy)]
pub struct Filter<'a>(&'a [AtomicU64]);

impl LazyFilter {
    /// Of so many records, in a table with room for `limit`, for so many more lookups. There is none while it is not worth
    /// making, or another thread is at work on it.
    #[inline]
    pub fn get<'k>(
        &self,
        [count, limit]: [u32; 2],
        key: impl Fn(u32) -> &'k [Limb],
        lookups: usize,
    ) -> Option<Filter<'_>> {
        if self.entered.load(Acquire) < count {
            let _entering = self.entering.try_lock().ok()?;
            let asked = self.asked.load(Relaxed).saturating_add(lookups as u32);
            self.asked.store(asked, Relaxed);
            if asked < count / RECORDS_PER_SEARCH {
                return None;
            }
            let bits = (BITS_PER_RECORD * limit as usize).next_power_of_two().max(1 << LINE_BITS);
            let filter = Filter(self.bits.get_or_init(|| bytemuck::zeroed_slice_box(bits / 64)));
            for (cell, bit) in (self.entered.load(Relaxed)..count).map(|record| filter.place(key(record))) {
                cell.store(cell.load(Relaxed) | 1 << bit, Relaxed);
            }
            self.entered.store(count, Release);
        }
        Some(Filter(self.bits.get()?))
    }
}

impl<'a> Filter<'a> {
    #[inline(always)]
    fn place(self, key: &[Limb]) -> (&'a AtomicU64, u32) {
        let bit = Hash::with_neighbours(key, LINE_BITS).place(self.0.len().trailing_zeros() + 6);
        (&self.0[(bit / 64) & (self.0.len() - 1)], bit as u32 % 64)
    }

    #[inline(always)]
    pub fn may_have(self, key: &[Limb]) -> bool {
        let (cell, bit) = self.place(key);
        cell.load(Relaxed) >> bit & 1 != 0
    }
}
