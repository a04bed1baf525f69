//! Adds facts to one group, and what is new among them to its delta.

use slog_probing::Avx2;

use super::agenda::{Agenda, Effect};
use super::shard::Shard;
use crate::set::{Chunk, OwnedSet, Set, count, push_merged};

/// What a writer has done, which the table has yet to add up.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub facts: u64,
    /// A lattice's values.
    pub replaced: u64,
    /// Those that it was given in bulk, new or not.
    pub chunks: usize,
    pub effect: Effect,
    /// A bit for each shard that may have sets to free.
    pub touched: u64,
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |all, one| Self {
            facts: all.facts + one.facts,
            replaced: all.replaced + one.replaced,
            chunks: all.chunks + one.chunks,
            effect: all.effect.and(one.effect),
            touched: all.touched | one.touched,
        })
    }
}

/// A group, and all else that adding to it changes.
pub struct Target<'a, C> {
    pub record: u32,
    pub set: &'a mut OwnedSet<C>,
    /// The one that owns it.
    pub shard: &'a mut Shard,
    pub tally: &'a mut Tally,
    pub agenda: Option<&'a Agenda>,
    pub old_records: u32,
}

impl<C: Chunk> Target<'_, C> {
    #[inline(always)]
    pub fn add_set(&mut self, facts: Set<C>, avx2: Option<Avx2>) {
        if !facts.is_on_heap() {
            self.add_chunk(facts.handle());
        } else if self.set.view() != facts {
            self.add_chunks(facts.span(), avx2);
        }
    }

    /// Single chunks are put together first.
    #[inline(always)]
    pub fn add_sets<'s>(&mut self, sets: impl Iterator<Item = Set<'s, C>>, avx2: Option<Avx2>) {
        let mut chunks = std::mem::take(self.shard.chunks.get());
        chunks.clear();
        for set in sets {
            if set.is_on_heap() { self.add_set(set, avx2) } else { push_merged(&mut chunks, set.handle()) }
        }
        self.add_chunks(&chunks, avx2);
        *self.shard.chunks.get() = chunks;
    }

    #[inline(always)]
    pub fn add_chunk(&mut self, chunk: C) {
        let new = self.set.add(chunk, &mut self.shard.heap);
        if new != 0 {
            self.note(Some(chunk.with_mask(new)));
        }
    }

    /// Some of the chunks may be empty.
    #[inline(always)]
    pub fn add_chunks(&mut self, chunks: &[C], avx2: Option<Avx2>) {
        self.tally.chunks += chunks.len();
        self.set.add_all(chunks, self.shard.news.get(), &mut self.shard.heap, avx2);
        if !self.shard.news.get::<C>().is_empty() {
            self.note(None);
        }
    }

    /// Follows the adding of one new chunk, or else of the shard's news.
    #[inline(always)]
    fn note(&mut self, only: Option<C>) {
        let (record, Shard { heap, queue, journal, news, .. }) = (self.record, &mut *self.shard);
        let news = only.as_ref().map_or(&news.get()[..], std::slice::from_ref);
        self.tally.facts += count(news);
        if record < self.old_records {
            journal.extend(news.iter().map(|&chunk| (record, chunk.cast())));
        }
        if let Some(agenda) = self.agenda.filter(|agenda| agenda.has_fired(record)) {
            // SAFETY: this is the record's shard.
            unsafe { agenda.feed(record, self.set.view(), news, (heap, queue, &mut self.tally.effect)) };
        }
    }
}
