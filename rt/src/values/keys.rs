//! Each rank hands out keys from a range of its own, with no coordination, a page at a time.
//!
//! All the keys in a page have one tag, and their records are consecutive. So a tag test is one load, and going from a
//! key to its fields is an array access. Every rank is told the tags; only the owner knows the records.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use slog_threads::sync::lock;

use crate::buffer::Buffer;
use crate::word::{FIRST_KEY, Word};

pub const PAGE_BITS: u32 = 10;
pub const PAGE_MASK: Word = (1 << PAGE_BITS) - 1;

pub type Tag = u32;
pub const SMALL_INT: Tag = 0;
pub const LARGE_INT: Tag = 1;
pub const STRING: Tag = 2;
/// The facts of table `t` have tag `FIRST_TABLE + t`.
pub const FIRST_TABLE: Tag = 3;

/// How many keys each rank has.
pub fn keys_per_rank(ranks: usize) -> u32 {
    ((Word::MAX - FIRST_KEY) / ranks as u32) & !PAGE_MASK
}

struct Claims {
    unclaimed: std::ops::Range<Word>,
    /// The first page that the other ranks have not been told of.
    unannounced: Word,
    has_run_out: bool,
}

pub struct Keys {
    /// Two words a page: its tag, and the number of its first record.
    pages: Buffer,
    per_rank: u32,
    first: Word,
    claims: Mutex<Claims>,
}

impl Keys {
    pub fn new(rank: usize, ranks: usize) -> Self {
        let per_rank = keys_per_rank(ranks);
        let first = FIRST_KEY + rank as u32 * per_rank;
        let claims = Claims { unclaimed: first..first + per_rank, unannounced: first, has_run_out: false };
        Self { pages: Buffer::sparse(2 << (32 - PAGE_BITS)), per_rank, first, claims: claims.into() }
    }

    pub fn pages(&self) -> *const u32 {
        self.pages.start()
    }

    #[inline]
    pub fn tag(&self, word: Word) -> Tag {
        self.pages[2 * (word >> PAGE_BITS) as usize].load(Relaxed)
    }

    /// The record of a key that this rank handed out.
    #[inline]
    pub fn record(&self, key: Word) -> u32 {
        self.pages[2 * (key >> PAGE_BITS) as usize + 1].load(Relaxed) + (key & PAGE_MASK)
    }

    #[inline]
    pub fn owner(&self, key: Word) -> usize {
        ((key - FIRST_KEY) / self.per_rank) as usize
    }

    #[inline]
    pub fn is_own(&self, key: Word) -> bool {
        key.wrapping_sub(self.first) < self.per_rank
    }

    pub(crate) fn learn(&self, key: Word, tag: Tag) {
        self.pages[2 * (key >> PAGE_BITS) as usize].store(tag, Relaxed);
    }

    /// The share of this rank's keys that have gone.
    pub fn used(&self) -> f64 {
        1.0 - lock(&self.claims).unclaimed.len() as f64 / f64::from(self.per_rank)
    }

    /// Whether something has gone without a key.
    pub fn has_run_out(&self) -> bool {
        lock(&self.claims).has_run_out
    }

    /// The first keys of the pages that the other ranks have not been told of.
    pub(crate) fn announce(&mut self) -> impl Iterator<Item = Word> + use<> {
        let claims = &mut *lock(&self.claims);
        (std::mem::replace(&mut claims.unannounced, claims.unclaimed.start)..claims.unclaimed.start)
            .step_by(1 << PAGE_BITS)
    }

    pub(crate) fn announce_again(&mut self) {
        lock(&self.claims).unannounced = self.first;
    }

    /// The first key of a new page, unless the keys have run out.
    pub(crate) fn claim(&self, tag: Tag, first_record: u32) -> Option<Word> {
        let claims = &mut *lock(&self.claims);
        claims.has_run_out |= claims.unclaimed.is_empty();
        let key = claims.unclaimed.next()?;
        claims.unclaimed.start += PAGE_MASK;
        self.learn(key, tag);
        self.pages[2 * (key >> PAGE_BITS) as usize + 1].store(first_record, Relaxed);
        Some(key)
    }
}
