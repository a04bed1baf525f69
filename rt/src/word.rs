//! A stored value is one *word*: a small integer, a packed float, or the key of any other number, a string or a fact.
//!
//! A word has 64 bits. While all of a database's words fit in 32, it is *narrow*, and stores only those. Keys are handed
//! out densely, so that even sparse values fill the bitmaps in [`crate::set`].

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub type Word = u64;
/// What records and messages are made of: a narrow word, or half of a wide one.
pub type Limb = u32;

/// No value is lower, so that zero can mean "none", both for a word and for its block.
pub const FIRST_WORD: Word = 32;
pub const FIRST_KEY: Word = 1 << 30;
pub const FIRST_WIDE_KEY: Word = 1 << 32;

/// How a database stores its words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Width {
    #[default]
    Narrow = 1,
    /// The high limb comes first, so that the last limb of a key is the one in which neighbours differ.
    Wide = 2,
}

impl Width {
    #[inline(always)]
    pub const fn limbs(self) -> usize {
        self as usize
    }

    #[inline(always)]
    pub fn push(self, limbs: &mut Vec<Limb>, word: Word) {
        match self {
            Self::Narrow => limbs.push(word as Limb),
            Self::Wide => limbs.extend([(word >> 32) as Limb, word as Limb]),
        }
    }

    #[inline(always)]
    pub fn extend(self, limbs: &mut Vec<Limb>, words: impl IntoIterator<Item = Word>) {
        words.into_iter().for_each(|word| self.push(limbs, word));
    }

    /// Appends so many rows of so many columns, with no test of the width or the capacity for each word. `words` gives
    /// one column of a range of the rows.
    #[inline(always)]
    pub fn extend_rows<I: Iterator<Item = Word>>(
        self,
        limbs: &mut Vec<Limb>,
        (rows, columns): (usize, usize),
        words: impl Fn(Range<usize>, usize) -> I,
    ) {
        const ROWS_IN_CACHE: usize = 256;
        for first in (0..rows).step_by(ROWS_IN_CACHE) {
            let (start, stride, own) = (limbs.len(), columns * self.limbs(), first..rows.min(first + ROWS_IN_CACHE));
            limbs.resize(start + stride * own.len(), 0);
            for column in 0..columns {
                let own = limbs[start..].chunks_exact_mut(stride).zip(words(own.clone(), column));
                match self {
                    Self::Narrow => own.for_each(|(limbs, word)| limbs[column] = word as Limb),
                    Self::Wide => own.for_each(|(limbs, word)| {
                        limbs[2 * column..][..2].copy_from_slice(&[(word >> 32) as Limb, word as Limb])
                    }),
                }
            }
        }
    }

    #[inline(always)]
    pub fn row(self, limbs: &[Limb]) -> Row<'_> {
        Row { limbs, width: self }
    }
}

/// Some stored words.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    pub limbs: &'a [Limb],
    width: Width,
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub fn count(self) -> usize {
        self.limbs.len() >> (self.width.limbs() - 1)
    }

    #[inline(always)]
    pub fn get(self, at: usize) -> Word {
        match self.width {
            Width::Narrow => self.limbs[at].into(),
            Width::Wide => Word::from(self.limbs[2 * at]) << 32 | Word::from(self.limbs[2 * at + 1]),
        }
    }

    /// The first so many.
    #[inline(always)]
    pub fn take(self, count: usize) -> Self {
        Self { limbs: &self.limbs[..count * self.width.limbs()], ..self }
    }

    #[inline(always)]
    pub fn words(self) -> impl Iterator<Item = Word> + Clone + 'a {
        (0..self.count()).map(move |at| self.get(at))
    }
}

/// The integers that are their own word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SmallInts {
    pub lowest: i64,
    pub count: u32,
}

impl SmallInts {
    pub const WIDEST: Self = Self { lowest: -(1 << 28), count: (FIRST_KEY - FIRST_WORD) as u32 };

    #[inline]
    pub fn word(self, n: i64) -> Option<Word> {
        let offset = n.wrapping_sub(self.lowest) as u64;
        (offset < u64::from(self.count)).then(|| offset + FIRST_WORD)
    }

    #[inline]
    pub fn int(self, word: Word) -> Option<i64> {
        (word < FIRST_KEY).then(|| (word - FIRST_WORD) as i64 + self.lowest)
    }
}

/// A value as built-ins compute with it: an integer of 63 bits, doubled, or else a word, doubled and odd.
pub type Tagged = i64;

pub fn tagged_int(n: i64) -> Option<Tagged> {
    n.checked_mul(2)
}

pub fn tagged_key(key: Word) -> Tagged {
    (key << 1 | 1) as Tagged
}

/// The word in a value that is no integer.
pub fn key_in(value: Tagged) -> Option<Word> {
    (value & 1 == 1).then_some(value as Word >> 1)
}
