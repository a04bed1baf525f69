//! A stored value is one 32-bit word: a small integer, or the key of a string, a large integer or a fact.
//!
//! Keys are handed out densely, so that even sparse values fill the bitmaps in [`crate::set`].

use serde::{Deserialize, Serialize};

pub type Word = u32;

/// No value is lower, so that zero can mean "none", both for a word and for its block.
pub const FIRST_WORD: Word = 32;
pub const FIRST_KEY: Word = 1 << 30;

/// The integers that are their own word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SmallInts {
    pub lowest: i64,
    pub count: u32,
}

impl SmallInts {
    pub const WIDEST: Self = Self { lowest: -(1 << 28), count: FIRST_KEY - FIRST_WORD };

    #[inline]
    pub fn word(self, n: i64) -> Option<Word> {
        let offset = n.wrapping_sub(self.lowest) as u64;
        (offset < u64::from(self.count)).then(|| offset as Word + FIRST_WORD)
    }

    #[inline]
    pub fn int(self, word: Word) -> Option<i64> {
        (word < FIRST_KEY).then(|| i64::from(word - FIRST_WORD) + self.lowest)
    }
}

/// A value as built-ins compute with it: any integer, doubled, or else a key, doubled and odd.
pub type Wide = i64;

pub fn wide_int(n: i64) -> Wide {
    n << 1
}

pub fn wide_key(key: Word) -> Wide {
    i64::from(key) << 1 | 1
}
