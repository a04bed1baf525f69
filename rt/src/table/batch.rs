//! The facts that one call of a kernel reads.

use crate::set::{ON_HEAP, Set, compact, count};

/// Some of one record's facts.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Entry {
    /// A set, or the key of a fact.
    payload: u64,
    record: u32,
}

impl Entry {
    pub const PAYLOAD: usize = std::mem::offset_of!(Self, payload);
    pub const RECORD: usize = std::mem::offset_of!(Self, record);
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
    pub const LARGEST: Self = Self { records: 256, chunks: 256 };
}

/// Entries for a kernel to read.
#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    /// The sets of the entries: each is a count and that many chunks.
    lists: Vec<u64>,
    /// The chunks in the sets that it has not copied.
    borrowed: usize,
    scratch: Vec<u64>,
    /// The entries whose payload is still an offset into `lists`.
    unlinked: Vec<usize>,
}

impl Batch {
    #[inline]
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entries and chunks in it.
    #[inline]
    pub fn size(&self) -> usize {
        self.entries.len() + self.lists.len() + self.borrowed
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.lists.clear();
        self.borrowed = 0;
    }

    /// How many more records it may take.
    #[inline]
    pub(super) fn room(&self, portion: Portion) -> usize {
        if self.size() >= portion.chunks { 0 } else { portion.records.saturating_sub(self.entries.len()) }
    }

    #[inline]
    pub(super) fn push_identity(&mut self, record: u32, identity: u32) {
        self.entries.push(Entry { payload: identity.into(), record });
    }

    /// The entry holds the set itself, which can be searched too.
    #[inline]
    pub(super) fn push_borrowed(&mut self, record: u32, set: Set) {
        self.borrowed += set.span().len();
        self.entries.push(Entry { payload: set.handle(), record });
    }

    /// Copies the set, so that kernels may add to the original while they read this. Returns its size.
    #[inline]
    pub(super) fn push(&mut self, record: u32, set: Set, portion: Portion) -> u32 {
        if let [chunk] = set.span() {
            self.entries.push(Entry { payload: *chunk, record });
            return (*chunk as u32).count_ones();
        }
        self.scratch.clear();
        compact(set.span(), &mut self.scratch);
        // With its few gaps left in, a bitmap lines up with others for a union by vectors.
        let is_full = 8 * self.scratch.len() >= 7 * set.span().len() && self.scratch.len() >= 16;
        let chunks = if is_full { set.span() } else { &self.scratch };
        for piece in chunks.chunks(portion.chunks).filter(|piece| piece.iter().any(|&chunk| chunk != 0)) {
            self.unlinked.push(self.entries.len());
            self.entries.push(Entry { payload: self.lists.len() as u64, record });
            self.lists.push(piece.len() as u64);
            self.lists.extend_from_slice(piece);
        }
        count(chunks) as u32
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
