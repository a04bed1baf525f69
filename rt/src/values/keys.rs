//! Each rank hands out keys of its own, with no coordination, a page at a time. All the keys in a page have one tag, and
//! their records are consecutive, so going from a key to its fields is an array access.
//!
//! Narrow keys come from the rank's share of a 32-bit range. A table has the tag of every page, which all ranks are told,
//! and the first record of the rank's own.
//!
//! A wide key needs no table. Its top 16 bits are a bucket, which is its rank's number. The other 48 are that rank's to
//! hand out: 16 are the tag, and 32 the record.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use slog_numbers::float::PACKED;
use slog_threads::sync::lock;

use crate::buffer::Buffer;
use crate::word::{FIRST_KEY, FIRST_WIDE_KEY, Width, Word};

pub const PAGE_BITS: u32 = 10;
pub const PAGE_MASK: u32 = (1 << PAGE_BITS) - 1;
pub const BUCKET_SHIFT: u32 = 48;
/// Built-ins take the top bit of a word for themselves, and packed floats the next.
pub const MOST_RANKS: usize = 1 << 14;

pub type Tag = u32;
pub const SMALL_INT: Tag = 0;
pub const LARGE_INT: Tag = 1;
pub const FLOAT: Tag = 2;
pub const STRING: Tag = 3;
/// The facts of table `t` have tag `FIRST_TABLE + t`.
pub const FIRST_TABLE: Tag = 4;
/// The tag in a wide key is less than this.
pub const TAG_MASK: Tag = 0xffff;

/// How many narrow keys each rank has.
pub fn keys_per_rank(ranks: usize) -> Word {
    ((FIRST_WIDE_KEY - 1 - FIRST_KEY) / ranks as Word) & !Word::from(PAGE_MASK)
}

struct Claims {
    unclaimed: std::ops::Range<Word>,
    /// The first page that the other ranks have not been told of.
    unannounced: Word,
    has_run_out: bool,
}

pub struct Keys {
    /// Two limbs for each narrow page: its tag, and the number of its first record.
    pages: Buffer,
    rank: Word,
    per_rank: Word,
    first: Word,
    width: Width,
    claims: Mutex<Claims>,
}

impl Keys {
    /// It hands out at most `most_narrow` narrow keys.
    pub fn new(rank: usize, ranks: usize, width: Width, most_narrow: Word) -> Self {
        let (rank, per_rank) = (rank as Word, keys_per_rank(ranks));
        let first = FIRST_KEY + rank * per_rank;
        let unclaimed = first..first + per_rank.min(most_narrow & !Word::from(PAGE_MASK));
        let claims = Claims { unclaimed, unannounced: first, has_run_out: false }.into();
        Self { pages: Buffer::sparse(2 << (32 - PAGE_BITS)), rank, per_rank, first, width, claims }
    }

    #[inline]
    pub fn width(&self) -> Width {
        self.width
    }

    pub(crate) fn widen(&mut self) {
        self.width = Width::Wide;
        lock(&self.claims).has_run_out = false;
    }

    pub fn pages(&self) -> *const u32 {
        self.pages.start()
    }

    #[inline]
    pub fn tag(&self, word: Word) -> Tag {
        match word {
            PACKED.. => FLOAT,
            FIRST_WIDE_KEY.. => (word >> 32) as Tag & TAG_MASK,
            _ => self.pages[2 * (word >> PAGE_BITS) as usize].load(Relaxed),
        }
    }

    /// The record of a key that this rank handed out.
    #[inline]
    pub fn record(&self, key: Word) -> u32 {
        match key {
            FIRST_WIDE_KEY.. => key as u32,
            _ => self.pages[2 * (key >> PAGE_BITS) as usize + 1].load(Relaxed) + (key as u32 & PAGE_MASK),
        }
    }

    #[inline]
    pub fn owner(&self, key: Word) -> usize {
        (if key >= FIRST_WIDE_KEY { key >> BUCKET_SHIFT } else { (key - FIRST_KEY) / self.per_rank }) as usize
    }

    #[inline]
    pub fn is_own(&self, key: Word) -> bool {
        key.wrapping_sub(self.first) < self.per_rank || key >= FIRST_WIDE_KEY && key >> BUCKET_SHIFT == self.rank
    }

    pub(crate) fn learn(&self, key: Word, tag: Tag) {
        self.pages[2 * (key >> PAGE_BITS) as usize].store(tag, Relaxed);
    }

    /// Says where a mirror has another rank's key, whose page may be news too.
    pub(crate) fn learn_record(&self, key: Word, tag: Tag, record: u32) {
        if (FIRST_KEY..FIRST_WIDE_KEY).contains(&key) {
            self.learn(key, tag);
            self.pages[2 * (key >> PAGE_BITS) as usize + 1].store(record & !PAGE_MASK, Relaxed);
        }
    }

    /// Whether over half of the keys that it can hand out have gone.
    pub fn is_crowded(&self) -> bool {
        let unclaimed = &lock(&self.claims).unclaimed;
        self.width == Width::Narrow && unclaimed.start - self.first > unclaimed.end - unclaimed.start
    }

    /// Whether something has gone without a key.
    pub fn has_run_out(&self) -> bool {
        lock(&self.claims).has_run_out
    }

    /// Says that something has gone without a word, which only a wide database could give it.
    pub(crate) fn run_out(&self) {
        lock(&self.claims).has_run_out = true;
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
        if self.width == Width::Wide && tag < TAG_MASK {
            return Some(self.rank << BUCKET_SHIFT | Word::from(tag) << 32 | Word::from(first_record));
        }
        let claims = &mut *lock(&self.claims);
        claims.has_run_out |= claims.unclaimed.is_empty();
        let key = claims.unclaimed.next()?;
        claims.unclaimed.start += Word::from(PAGE_MASK);
        self.learn(key, tag);
        self.pages[2 * (key >> PAGE_BITS) as usize + 1].store(first_record, Relaxed);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_both_widths_name_their_owner_tag_and_record() {
        let mut keys = Keys::new(MOST_RANKS - 1, MOST_RANKS, Width::Narrow, 1 << PAGE_BITS);
        let narrow = keys.claim(7, 2048).unwrap() + 5;
        assert_eq!((keys.claim(7, 3072), keys.has_run_out()), (None, true));
        keys.widen();
        let wide = keys.claim(9, u32::MAX - PAGE_MASK).unwrap() + 5;
        assert!(narrow < FIRST_WIDE_KEY && wide % (1 << BUCKET_SHIFT) > FIRST_WIDE_KEY && !keys.has_run_out());
        for (key, tag, record) in [(narrow, 7, 2053), (wide, 9, u32::MAX - PAGE_MASK + 5)] {
            assert_eq!(
                (keys.owner(key), keys.is_own(key), keys.tag(key), keys.record(key)),
                (MOST_RANKS - 1, true, tag, record)
            );
        }
    }
}
