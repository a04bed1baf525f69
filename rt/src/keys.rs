//! Each rank hands out keys from a range of its own, with no coordination, a page at a time.
//!
//! All the keys in a page have one tag, and their records are consecutive. So a tag test is one load, and going from a
//! key to its fields is an array access. Every rank is told the tags; only the owner knows the records.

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

pub struct Keys {
    /// Two words a page: its tag, and the number of its first record.
    pages: Buffer,
    per_rank: u32,
    unclaimed: std::ops::Range<Word>,
    /// Pages that the other ranks have not yet been told of.
    pub(crate) unannounced: Vec<(Word, Tag)>,
}

impl Keys {
    pub fn new(rank: usize, ranks: usize) -> Self {
        let per_rank = keys_per_rank(ranks);
        let first = FIRST_KEY + rank as u32 * per_rank;
        Self {
            pages: Buffer::sparse(2 << (32 - PAGE_BITS)),
            per_rank,
            unclaimed: first..first + per_rank,
            unannounced: Vec::new(),
        }
    }

    pub fn pages(&self) -> *const u32 {
        self.pages.as_ptr()
    }

    #[inline]
    pub fn tag(&self, word: Word) -> Tag {
        self.pages[2 * (word >> PAGE_BITS) as usize]
    }

    /// The record of a key that this rank handed out.
    #[inline]
    pub fn record(&self, key: Word) -> u32 {
        self.pages[2 * (key >> PAGE_BITS) as usize + 1] + (key & PAGE_MASK)
    }

    #[inline]
    pub fn owner(&self, key: Word) -> usize {
        ((key - FIRST_KEY) / self.per_rank) as usize
    }

    pub(crate) fn learn(&mut self, key: Word, tag: Tag) {
        self.pages[2 * (key >> PAGE_BITS) as usize] = tag;
    }

    fn claimed(&self) -> std::ops::Range<Word> {
        self.unclaimed.end - self.per_rank..self.unclaimed.start
    }

    /// Whether half of this rank's keys have gone.
    pub fn is_crowded(&self) -> bool {
        self.claimed().len() > self.unclaimed.len()
    }

    pub(crate) fn announce_again(&mut self) {
        self.unannounced = self.claimed().step_by(1 << PAGE_BITS).map(|key| (key, self.tag(key))).collect();
    }

    /// The first key of a new page, unless the keys have run out.
    pub fn claim(&mut self, tag: Tag, first_record: u32) -> Option<Word> {
        let key = self.unclaimed.next()?;
        self.unclaimed.start += PAGE_MASK;
        self.learn(key, tag);
        self.pages[2 * (key >> PAGE_BITS) as usize + 1] = first_record;
        self.unannounced.push((key, tag));
        Some(key)
    }

    /// Advances a bump counter, which is at the start of a page whenever it needs a new one.
    #[inline]
    pub fn mint(&mut self, next: &mut Word, tag: Tag, record: u32) -> Option<Word> {
        let key = if *next & PAGE_MASK == 0 { self.claim(tag, record)? } else { *next };
        *next = key + 1;
        Some(key)
    }
}
