//! Adds facts to one group, and what is new among them to its delta.

use slog_probing::Avx2;

use super::agenda::Agenda;
use super::queue::Effect;
use super::shard::Shard;
use crate::set::{Chunk, Filled, Interner, Interning, OwnedSet, Set, count, push_merged};

/// What a writer has done, which the table has yet to add up.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub facts: u64,
    /// A lattice's values.
    pub replaced: u64,
    /// Those that it was given in bulk, new or not.
    pub chunks: usize,
    pub effect: Effect,
    pub filled: Filled,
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
            filled: all.filled.and(one.filled),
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
    pub interner: Option<&'a Interner>,
    pub old_records: u32,
}

/// The last private set or list that an insert had, and the same as an interned set. One often goes to many groups.
pub type LastList<'s, C> = Option<[Set<'s, C>; 2]>;

impl<C: Chunk> Target<'_, C> {
    #[inline(always)]
    pub fn add_set<'s>(&mut self, facts: Set<'s, C>, last: &mut LastList<'s, C>, avx2: Option<Avx2>) {
        if !facts.is_on_heap() {
            return self.add_chunk(facts.handle());
        }
        if self.set.view() == facts {
            return;
        }
        if let Some(mut interning) = self.interning() {
            if facts.is_private() && last.is_none_or(|[list, _]| list != facts) {
                *last = interning.identify(facts.span()).map(|interned| [facts, interned]);
            }
            let interned = if facts.is_private() { last.map(|[_, interned]| interned) } else { Some(facts) };
            if let Some(interned) = interned
                && self.add_interned(interned)
            {
                return;
            }
        }
        self.add_privately(facts.span(), avx2);
    }

    /// Unless the group has a set of its own.
    #[inline(always)]
    fn interning(&mut self) -> Option<Interning<'_>> {
        let interner = self.interner.filter(|_| !self.set.view().is_private())?;
        let Shard { heap, interning: workspace, .. } = &mut *self.shard;
        Some(Interning { interner, workspace, heap, filled: &mut self.tally.filled })
    }

    /// Neither set is private. Says whether there was credit for it.
    #[inline(always)]
    fn add_interned(&mut self, facts: Set<C>) -> bool {
        let (Some(interner), Shard { heap, interning: workspace, queue, journal, .. }) =
            (self.interner, &mut *self.shard)
        else {
            return false;
        };
        let Tally { facts: count, effect, filled, .. } = &mut *self.tally;
        let (record, mut interning) = (self.record, Interning { interner, workspace, heap, filled });
        let (agenda, is_old) = (self.agenda.filter(|agenda| agenda.has_fired(record)), record < self.old_records);
        let Some(union) = interning.add(self.set, facts, is_old || agenda.is_some()) else { return false };
        if union.new_count == 0 {
            return true;
        }
        *count += u64::from(union.new_count);
        if is_old {
            journal.extend(union.news().chunks().map(|chunk| (record, chunk.cast())));
        }
        if let Some(agenda) = agenda {
            // SAFETY: this is the record's shard, and the news are interned in its table.
            unsafe { agenda.feed_interned(record, self.set.view(), union.news(), (&mut interning, queue, effect)) };
        }
        true
    }

    /// Single chunks are put together first.
    #[inline(always)]
    pub fn add_sets<'s>(&mut self, sets: impl Iterator<Item = Set<'s, C>>, avx2: Option<Avx2>) {
        let mut chunks = std::mem::take(self.shard.chunks.get());
        chunks.clear();
        for set in sets {
            if set.is_on_heap() { self.add_set(set, &mut None, avx2) } else { push_merged(&mut chunks, set.handle()) }
        }
        if !chunks.is_empty() {
            self.add_chunks(&chunks, avx2);
        }
        *self.shard.chunks.get() = chunks;
    }

    #[inline(always)]
    pub fn add_chunk(&mut self, chunk: C) {
        let new = self.set.try_add(chunk).unwrap_or_else(|| self.make_room_for(chunk));
        if new != 0 {
            self.note(Some(chunk.with_mask(new)));
        }
    }

    /// Adds a chunk that does not fit. Returns the bits that were new, if they have yet to be noted.
    #[inline(never)]
    fn make_room_for(&mut self, chunk: C) -> u32 {
        let (set, single) = (self.set.view(), OwnedSet::of_chunk(chunk));
        let is_done = !set.is_private() && (set.meet(chunk) == chunk.mask() || self.add_interned(single.view()));
        if is_done { 0 } else { self.set.add(chunk, &mut self.shard.heap) }
    }

    /// Some of the chunks may be empty.
    #[inline(always)]
    pub fn add_chunks(&mut self, chunks: &[C], avx2: Option<Avx2>) {
        if let &[chunk] = chunks {
            return self.add_chunk(chunk);
        }
        if !self.interning().and_then(|mut it| it.identify(chunks)).is_some_and(|facts| self.add_interned(facts)) {
            self.add_privately(chunks, avx2);
        }
    }

    #[inline(always)]
    fn add_privately(&mut self, chunks: &[C], avx2: Option<Avx2>) {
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
