//! Up to 32 neighbouring words: a *block*, and a mask of its words.

use std::hint::select_unpredictable;

use bytemuck::{Pod, Zeroable};

use crate::word::{Limb, Width, Word};

pub const BLOCK_BITS: u32 = 5;

/// The words' low limbs are in 64 bits: the block in the upper half, and the mask in the lower. Zero is empty.
pub trait Chunk: Pod + Default + Eq + std::fmt::Debug + Send + Sync {
    const WIDTH: Width;
    /// One stored word.
    type Limbs: Pod + Default + Send;

    fn new(low: u64, high: u32) -> Self;

    fn low(self) -> u64;

    /// The high limb of all its words.
    fn high(self) -> u32;

    #[doc(hidden)]
    fn pick(scratch: &mut Scratch) -> &mut Vec<Self>;

    #[inline(always)]
    fn of(word: Word) -> Self {
        Self::new(u64::from(word as u32 >> BLOCK_BITS) << 32 | 1 << (word & 31), (word >> 32) as u32)
    }

    /// Its words, shifted right by [`BLOCK_BITS`].
    #[inline(always)]
    fn block(self) -> u64 {
        u64::from(self.high()) << (32 - BLOCK_BITS) | self.low() >> 32
    }

    #[inline(always)]
    fn has_block_of(self, other: Self) -> bool {
        (self.low() ^ other.low()) >> 32 | u64::from(self.high() ^ other.high()) == 0
    }

    /// Whether they have different blocks, and neither is empty. It takes one branch.
    #[inline(always)]
    fn clashes_with(self, other: Self) -> bool {
        let difference = (self.low() ^ other.low()) >> 32 | u64::from(self.high() ^ other.high());
        difference.min(self.low()).min(other.low()) != 0
    }

    #[inline(always)]
    fn mask(self) -> u32 {
        self.low() as u32
    }

    #[inline(always)]
    fn with_mask(self, mask: u32) -> Self {
        Self::new(self.low() & !0xffff_ffff | u64::from(mask), self.high())
    }

    #[inline(always)]
    fn is_empty(self) -> bool {
        self.low() == 0
    }

    /// For two of one block, either of which may be empty.
    #[inline(always)]
    fn union(self, other: Self) -> Self {
        Self::new(self.low() | other.low(), self.high() | other.high())
    }

    /// The words must fit.
    #[inline(always)]
    fn cast<C: Chunk>(self) -> C {
        C::new(self.low(), self.high())
    }

    #[inline]
    fn words(self) -> impl Iterator<Item = Word> {
        let rest = |&mask: &u32| Some(mask & (mask - 1)).filter(|&rest| rest != 0);
        let masks = std::iter::successors(Some(self.mask()).filter(|&mask| mask != 0), rest);
        masks.map(move |mask| self.block() << BLOCK_BITS | Word::from(mask.trailing_zeros()))
    }
}

pub type NarrowChunk = u64;

/// Holds any words, so code that need not be fast for narrow ones uses this for both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct WideChunk {
    low: u64,
    high: u64,
}

impl Chunk for NarrowChunk {
    const WIDTH: Width = Width::Narrow;
    type Limbs = Limb;

    #[inline(always)]
    fn new(low: u64, high: u32) -> Self {
        debug_assert_eq!(high, 0, "a wide word in a narrow set");
        low
    }

    #[inline(always)]
    fn low(self) -> u64 {
        self
    }

    #[inline(always)]
    fn high(self) -> u32 {
        0
    }

    #[inline(always)]
    fn pick(scratch: &mut Scratch) -> &mut Vec<Self> {
        &mut scratch.0
    }
}

impl Chunk for WideChunk {
    const WIDTH: Width = Width::Wide;
    type Limbs = [Limb; 2];

    #[inline(always)]
    fn new(low: u64, high: u32) -> Self {
        Self { low, high: high.into() }
    }

    #[inline(always)]
    fn low(self) -> u64 {
        self.low
    }

    #[inline(always)]
    fn high(self) -> u32 {
        self.high as u32
    }

    #[inline(always)]
    fn pick(scratch: &mut Scratch) -> &mut Vec<Self> {
        &mut scratch.1
    }
}

/// A vector of chunks of either width, kept for its allocation.
#[derive(Default)]
pub struct Scratch(Vec<NarrowChunk>, Vec<WideChunk>);

impl Scratch {
    #[inline(always)]
    pub fn get<C: Chunk>(&mut self) -> &mut Vec<C> {
        C::pick(self)
    }
}

/// Evaluates `work` with the type of chunk that goes with a width.
#[macro_export]
macro_rules! with_chunk {
    ($width:expr, |$name:ident| $work:expr) => {
        match $width {
            $crate::word::Width::Narrow => {
                type $name = $crate::set::NarrowChunk;
                $work
            }
            $crate::word::Width::Wide => {
                type $name = $crate::set::WideChunk;
                $work
            }
        }
    };
}

/// Copies the slots that are not empty, with no branch to mispredict, and returns how many they are.
#[inline]
pub fn compact_into<C: Chunk>(slots: &[C], out: &mut [C]) -> usize {
    let mut end = 0;
    for &slot in slots {
        out[end] = slot;
        end += usize::from(!slot.is_empty());
    }
    end
}

/// Makes `out` the slots that are not empty.
#[inline]
pub fn compact<C: Chunk>(slots: &[C], out: &mut Vec<C>) {
    out.resize(slots.len(), C::default());
    let count = compact_into(slots, out);
    out.truncate(count);
}

/// Appends a chunk, or merges it with the last if that has its block.
#[inline(always)]
pub fn push_merged<C: Chunk>(chunks: &mut Vec<C>, chunk: C) {
    match chunks.last_mut().filter(|last| last.has_block_of(chunk)) {
        Some(last) => *last = last.union(chunk),
        None => chunks.push(chunk),
    }
}

/// Sorts chunks, and merges those of one block.
pub fn normalise<C: Chunk>(chunks: &mut Vec<C>) {
    chunks.sort_unstable_by_key(|chunk| chunk.block());
    chunks.dedup_by(|later, kept| {
        let is_same = later.has_block_of(*kept);
        *kept = if is_same { kept.union(*later) } else { *kept };
        is_same
    });
}

/// Of two lists in order: makes `whole` their union, and `news` what only the second has.
pub fn merge<C: Chunk>(mut own: &[C], mut other: &[C], whole: &mut Vec<C>, news: &mut Vec<C>) {
    whole.clear();
    news.clear();
    while let (Some(&old), Some(&new)) = (own.first(), other.first()) {
        let (takes_old, takes_new) = (old.block() <= new.block(), new.block() <= old.block());
        let [old, new] =
            [(takes_old, old), (takes_new, new)].map(|(takes, it)| select_unpredictable(takes, it, C::default()));
        whole.push(old.union(new));
        news.push(new.with_mask(new.mask() & !old.mask()));
        news.truncate(news.len() - usize::from(new.mask() & !old.mask() == 0));
        (own, other) = (&own[usize::from(takes_old)..], &other[usize::from(takes_new)..]);
    }
    whole.extend(own.iter().chain(other));
    news.extend(other);
}
