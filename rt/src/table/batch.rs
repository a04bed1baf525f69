//! The facts that one call of a kernel reads.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use slog_probing::with_best_instructions;

use crate::set::{Chunk, ON_HEAP, Scratch, Set, compact, compact_into, count};
use crate::word::Word;

/// So many are copied and counted with no loop.
const FEW_SLOTS: usize = 16;

/// Some of one record's facts.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Entry {
    /// The low half of a set's handle, or the key of a fact.
    payload: u64,
    record: u32,
    high: u32,
}

impl Entry {
    pub const HIGH: usize = std::mem::offset_of!(Self, high);
    pub const PAYLOAD: usize = std::mem::offset_of!(Self, payload);
    pub const RECORD: usize = std::mem::offset_of!(Self, record);

    /// A set's handle, or a fact's key in the low half.
    pub fn payload<C: Chunk>(&self) -> C {
        C::new(self.payload, self.high)
    }

    pub fn record(&self) -> u32 {
        self.record
    }
}

/// How much goes into a batch.
#[derive(Clone, Copy, Debug)]
pub struct Portion {
    pub records: usize,
    /// A batch is full with about this many, and no entry has more.
    pub chunks: usize,
}

impl Portion {
    /// Enough work to pay for calling a kernel, and little enough to stay in cache.
    pub const USUAL: Self = Self { records: 256, chunks: 256 };
}

/// Moves a cursor on by up to `most`, but not past the end.
#[inline]
pub(super) fn take(cursor: &AtomicU32, end: u32, most: usize) -> Range<u32> {
    let next = |first: u32| first + (end - first).min(most as u32);
    let first = cursor.fetch_update(Relaxed, Relaxed, |first| (first < end).then(|| next(first)));
    first.map_or(0..0, |first| first..next(first))
}

/// Entries for a kernel to read.
#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    /// The sets of the entries: each is a count and that many chunks.
    lists: Vec<u64>,
    /// In the sets of the entries, whether it has copied them or not.
    chunks: usize,
    scratch: Scratch,
    /// The entries whose payload is still an offset into `lists`.
    unlinked: Vec<usize>,
    /// The records that were visited to fill it, and have no entry.
    pub passed_over: u64,
}

impl Batch {
    #[inline]
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entries and chunks in it.
    #[inline]
    pub fn size(&self) -> usize {
        self.entries.len() + self.chunks
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.lists.clear();
        (self.chunks, self.passed_over) = (0, 0);
    }

    /// How many more records it may take.
    #[inline]
    pub(super) fn room(&self, portion: Portion) -> usize {
        if self.size() >= portion.chunks { 0 } else { portion.records.saturating_sub(self.entries.len()) }
    }

    #[inline]
    pub(super) fn push_identity(&mut self, record: u32, identity: Word) {
        self.entries.push(Entry { payload: identity, record, high: 0 });
    }

    /// For a kernel that reads no payload.
    #[inline]
    pub(super) fn push_key(&mut self, record: u32) {
        self.entries.push(Entry { payload: 0, record, high: 0 });
    }

    /// The entry holds the set itself, which can be searched too.
    #[inline]
    pub(super) fn push_borrowed<C: Chunk>(&mut self, record: u32, set: Set<C>) {
        self.chunks += set.span().len();
        self.entries.push(Entry { payload: set.handle().low(), record, high: set.handle().high() });
    }

    /// Copies the set, so that kernels may add to the original while they read this. Returns its size.
    #[inline(always)]
    pub(super) fn push<C: Chunk>(&mut self, record: u32, set: Set<C>, portion: Portion) -> u32 {
        let [chunk] = set.span() else { return self.push_copy(record, set, portion) };
        self.entries.push(Entry { payload: chunk.low(), record, high: chunk.high() });
        if chunk.mask().is_power_of_two() { 1 } else { chunk.mask().count_ones() }
    }

    #[inline(never)]
    fn push_copy<C: Chunk>(&mut self, record: u32, set: Set<C>, portion: Portion) -> u32 {
        if set.is_interned() && set.as_list().span().len() <= portion.chunks {
            self.push_borrowed(record, set.as_list());
            return set.count() as u32;
        }
        if set.span().len() <= FEW_SLOTS.min(portion.chunks) {
            return self.push_few(record, set.span());
        }
        let compacted = self.scratch.get();
        compact(set.span(), compacted);
        // With its few gaps left in, a bitmap lines up with others for a union by vectors.
        let is_full = 8 * compacted.len() >= 7 * set.span().len() && compacted.len() >= 16;
        let chunks = if is_full { set.span() } else { &compacted[..] };
        for piece in chunks.chunks(portion.chunks).filter(|piece| piece.iter().any(|chunk| !chunk.is_empty())) {
            self.unlinked.push(self.entries.len());
            self.entries.push(Entry { payload: self.lists.len() as u64, record, high: 0 });
            self.lists.push(piece.len() as u64);
            self.lists.extend_from_slice(bytemuck::cast_slice(piece));
            self.chunks += 1 + piece.len();
        }
        set.count() as u32
    }

    /// As `push_copy`, in one pass.
    #[inline]
    fn push_few<C: Chunk>(&mut self, record: u32, slots: &[C]) -> u32 {
        let (start, mut list) = (self.lists.len(), [C::default(); FEW_SLOTS]);
        let length = compact_into(slots, &mut list);
        self.unlinked.push(self.entries.len());
        self.entries.push(Entry { payload: start as u64, record, high: 0 });
        self.lists.push(length as u64);
        self.lists.extend_from_slice(bytemuck::cast_slice(&list));
        self.lists.truncate(start + 1 + length * C::WIDTH.limbs());
        self.chunks += 1 + length;
        with_best_instructions(
            #[inline(always)]
            |_| count(&list),
        ) as u32
    }

    /// Turns offsets into handles, now that the lists will move no more. Says whether there are any entries.
    #[inline]
    pub(super) fn link(&mut self) -> bool {
        while let Some(at) = self.unlinked.pop() {
            self.entries[at].payload = ON_HEAP | self.lists[self.entries[at].payload as usize + 1..].as_ptr() as u64;
        }
        !self.entries.is_empty()
    }
}
