//! Starts and ends the tracking of a table's delta, and hands it out in batches to any number of threads.

use std::ops::Range;

use super::agenda::{Agenda, LEAST_FIRED_NOTED, Outlook};
use super::batch::{Batch, Portion};
use super::classes::tell_members;
use super::core::{TAKEN_AT_ONCE, Table};
use super::frontier::{Change, Frontier, Pace};
use super::hash::Hash;
use super::queue::Effect;
use super::shard::{Shard, ShardCell};
use super::writer::{Few, Keep};
use crate::buffer::append;
use crate::set::Chunk;
use crate::sort;
use crate::values::Values;
use crate::with_chunk;

/// Threads may fire up to so many groups of different levels together, or narrow levels would keep all but one of them idle.
const WIDEST_SHARED: usize = 1 << 9;

impl Table {
    /// From now on, keeps track of which facts have yet to fire: at first, all that are not old.
    pub fn start_agenda(&mut self, feeds_itself: bool, values: &Values) {
        if self.is_agenda_suspended {
            return self.start_agenda_at_rest(feeds_itself);
        }
        self.end_agenda();
        if let Some(keep) = self.keep {
            return self.start_frontier(keep, values);
        }
        let groups = if self.shape().has_identities { 0 } else { self.records.limit() };
        let (mut agenda, mut effect) = (
            Agenda::new(self.old_records, groups, self.shape().width, feeds_itself && groups > 0, self.pool.clone()),
            Effect::default(),
        );
        for shard in &self.shards {
            let Shard { heap, queue, journal, .. } = &mut *shard.lock();
            for &(record, chunk) in &*journal {
                // SAFETY: a shard's journal has its own records.
                with_chunk!(self.shape().width, |C| unsafe {
                    agenda.feed::<C>(record, self.set(record), &[chunk.cast()], (heap, queue, &mut effect))
                });
            }
        }
        agenda.absorb(effect);
        let first = self.shards[0].get_mut();
        first.classes.iter_mut().for_each(|classes| classes.forget_telling());
        tell_members(&self.records, &mut agenda, first);
        self.agenda = Some(Box::new(agenda));
    }

    /// Only what it gets from now on will fire.
    pub(super) fn start_agenda_at_rest(&mut self, feeds_itself: bool) {
        let width = self.shape().width;
        let mut agenda = Agenda::new(self.old_records, self.records.limit(), width, feeds_itself, self.pool.clone());
        with_chunk!(width, |C| agenda.pass_over(self.record_count(), |record| self.set::<C>(record)));
        (self.agenda, self.is_agenda_suspended) = (Some(Box::new(agenda)), false);
    }

    /// Says that no fact needs to fire, of those that it has or gets before the next [`Self::start_agenda`]. Some still may.
    pub fn suspend_agenda(&mut self) {
        if self.agenda.is_some() && !self.shape().has_identities && !self.is_equivalence {
            self.end_agenda();
            self.is_agenda_suspended = true;
        }
    }

    fn start_frontier(&mut self, keep: Keep, values: &Values) {
        let mut changes = vec![Vec::new(); self.shards.len()];
        for record in self.old_records..self.record_count() {
            let own = &mut changes[Hash::of(self.records.key(record)).shard(self.shards.len())];
            self.for_each_chunk(record, |it| {
                own.extend(it.words().map(|word| Change::new(keep.priority(word, values), record, word)))
            });
        }
        let frontiers = changes.into_iter().map(Frontier::of);
        self.shards.iter_mut().zip(frontiers).for_each(|(shard, frontier)| shard.get_mut().frontier = frontier);
        self.pace = Some(Pace::default());
        self.renew_bounds();
    }

    pub fn has_agenda(&self) -> bool {
        self.agenda.is_some() || self.pace.is_some()
    }

    pub fn end_agenda(&mut self) {
        self.is_agenda_suspended = false;
        if self.pace.take().is_some() {
            self.bounds = None;
            self.shards.iter_mut().for_each(|shard| shard.get_mut().frontier = Frontier::default());
        }
        let Some(mut agenda) = self.agenda.take() else { return };
        agenda.recall(&mut self.shards);
        for shard in self.shards.iter_mut().map(ShardCell::get_mut) {
            let queue = std::mem::take(&mut shard.queue);
            for record in queue.ready.into_iter().chain(queue.later.into_iter().map(|(_, record)| record)) {
                // SAFETY: a shard's queue has its own records.
                with_chunk!(self.records.shape().width, |C| unsafe {
                    shard.heap.retire(std::mem::take(&mut agenda.group::<C>(record).delta))
                });
            }
            shard.heap.reclaim();
        }
    }

    /// Frees what it needs only while it grows.
    pub fn rest(&mut self) {
        self.end_agenda();
        self.interner = None;
    }

    /// Makes all the present facts old.
    pub fn age(&mut self) {
        self.old_records = self.record_count();
        self.shards.iter_mut().for_each(|shard| shard.get_mut().journal = Vec::new());
        self.shards[0].get_mut().classes.iter_mut().for_each(|classes| classes.age());
    }

    /// No record from this one on has ever fired, if it keeps track of that. A nested fact may also be met through the
    /// fact that holds it, and a member of a class through another, so those tables never say.
    #[inline]
    pub(crate) fn first_unfired(&self) -> Option<u32> {
        let is_plain = !self.shape().has_identities && !self.is_equivalence;
        self.agenda.as_ref().filter(|_| is_plain).map(|agenda| agenda.first_unfired())
    }

    /// Whether its groups fire in a learnt order.
    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.agenda.as_ref().is_some_and(|agenda| agenda.is_ordered())
    }

    /// Readies the next of the delta to be taken, once all that was ready has been, and its results are in the table.
    /// Batches are `breadth` times the usual size, and threads would be kept busy by `enough` groups.
    #[inline]
    pub fn advance(&mut self, breadth: usize, enough: impl FnOnce() -> usize) -> Outlook {
        if let Some(pace) = &mut self.pace {
            return pace.advance(&mut self.shards, |shard| &mut shard.get_mut().frontier);
        }
        let Some(agenda) = &mut self.agenda else { return Outlook::AtRest };
        let least = breadth * TAKEN_AT_ONCE;
        let widest = if self.pool.threads() > 1 { enough().min(WIDEST_SHARED).max(least) } else { least };
        let outlook = agenda.advance(self.records.count(), self.facts, widest, &mut self.shards);
        if outlook != Outlook::AtRest || !self.is_equivalence {
            return outlook;
        }
        tell_members(&self.records, agenda, self.shards[0].get_mut());
        agenda.advance(self.records.count(), self.facts, widest, &mut self.shards)
    }

    /// Has the groups that have never fired go in the order of their keys, if shards have spoilt that of their deriving,
    /// unless an earlier order is not yet through.
    pub fn sort_scattered(&mut self) {
        let Some(agenda) = self.agenda.as_mut().filter(|agenda| self.shards.len() > 1 && agenda.sorted.left() == 0)
        else {
            return;
        };
        let (records, unfired) = (&self.records, agenda.first_unfired() as usize..self.records.count() as usize);
        if unfired.len() < 2 {
            return;
        }
        let columns = records.shape().key_limbs + 1;
        let rows = |piece: Range<usize>| {
            let mut rows = Vec::with_capacity(columns * piece.len());
            for record in piece.start as u32..piece.end as u32 {
                append(&mut rows, records.key(record));
                rows.push(record);
            }
            rows
        };
        let pieces = self.pool.cut(unfired, sort::ROW_GRAIN);
        let parts = sort::sort(self.pool.map(pieces, rows), (columns, columns), &self.pool);
        with_chunk!(records.shape().width, |C| agenda.sort_unfired::<C>(sort::last_column(&parts, columns)));
    }

    /// Fills `batch` from the part of the delta that is ready, and says whether there was any. Each thread looks first in
    /// the shards that it is likeliest to have written.
    #[inline]
    pub fn take_delta(&self, thread: usize, portion: Portion, batch: &mut Batch) -> bool {
        batch.clear();
        let (others, own) = self.shards.split_at(thread * self.shards.len() / self.pool.threads());
        let Some(agenda) = &self.agenda else {
            for shard in own.iter().chain(others).filter(|_| self.pace.is_some()) {
                if batch.room(portion) > 0 {
                    with_chunk!(self.shape().width, |C| self.take_changes::<C>(
                        &mut shard.lock().frontier,
                        portion,
                        batch
                    ));
                }
            }
            return batch.link();
        };
        let room = |batch: &Batch| batch.room(portion).min(TAKEN_AT_ONCE);
        while let records @ [_, ..] = agenda.sorted.take(thread, room(batch)) {
            with_chunk!(self.shape().width, |C| self.take_sorted::<C>(agenda, records, portion, batch));
        }
        while room(batch) > 0 {
            let records = agenda.take_unfired(self.record_count(), room(batch));
            if records.is_empty() {
                break;
            }
            with_chunk!(self.shape().width, |C| self.take_whole::<C>(agenda, records, portion, batch));
        }
        for shard in own.iter().chain(others) {
            if room(batch) == 0 || !agenda.has_ready() {
                break;
            }
            let shard = &mut *shard.lock();
            while let count @ 1.. = room(batch).min(shard.queue.ready.len()) {
                with_chunk!(self.shape().width, |C| self.take_queued::<C>(agenda, shard, count, portion, batch));
            }
        }
        batch.link()
    }

    #[inline]
    fn prefetch_due<C>(&self, agenda: &Agenda, records: impl Iterator<Item = u32>) {
        let finder = self.records.any_finder();
        agenda.prefetch::<C>(records.inspect(|&record| finder.prefetch_record(record)));
    }

    /// Passes over the values that have been replaced while they waited.
    fn take_changes<C: Chunk>(&self, frontier: &mut Frontier, portion: Portion, batch: &mut Batch) {
        let holds = |change: &Change| self.set::<C>(change.record()).handle() == C::of(change.value());
        while let count @ 1.. = batch.room(portion).min(frontier.ready()).min(TAKEN_AT_ONCE) {
            let mut changes = Few::new();
            for change in std::iter::from_fn(|| frontier.pop(holds)).take(count) {
                self.records.any_finder().prefetch_record(change.record());
                changes.push(change);
            }
            for change in changes.items().iter().copied().filter(holds) {
                batch.push(change.record(), self.set::<C>(change.record()), portion);
                frontier.note_fired(change);
            }
        }
    }

    #[inline]
    fn take_sorted<C: Chunk>(&self, agenda: &Agenda, records: &[u32], portion: Portion, batch: &mut Batch) {
        self.prefetch_due::<C>(agenda, records.iter().copied());
        records.iter().for_each(|&record| self.set::<C>(record).prefetch());
        for &record in records {
            // SAFETY: this thread took the record from the cursor.
            let group = unsafe { agenda.group::<C>(record) };
            (group.delta, group.fired) = (Default::default(), batch.push(record, self.set::<C>(record), portion));
        }
    }

    #[inline]
    fn take_whole<C: Chunk>(&self, agenda: &Agenda, records: Range<u32>, portion: Portion, batch: &mut Batch) {
        if self.shape().has_identities {
            return self.push_identities(records, batch);
        }
        self.sets::<C>(records.clone()).for_each(|(_, set)| set.prefetch());
        for (record, set) in self.sets::<C>(records) {
            if let fired @ LEAST_FIRED_NOTED.. = batch.push(record, set, portion) {
                // SAFETY: this thread took the record from the cursor.
                unsafe { agenda.group::<C>(record) }.fired = fired;
            }
        }
    }

    #[inline]
    fn take_queued<C: Chunk>(
        &self,
        agenda: &Agenda,
        shard: &mut Shard,
        count: usize,
        portion: Portion,
        batch: &mut Batch,
    ) {
        // SAFETY: the records are in the queue of a shard that this thread has locked. Each borrow ends before the next.
        let group = |record| unsafe { agenda.group::<C>(record) };
        if count > 1 {
            self.prefetch_due::<C>(agenda, shard.queue.ready.range(..count).copied());
            for &record in shard.queue.ready.range(..count) {
                let delta = &group(record).delta;
                if delta.is_mark() { self.set::<C>(record).prefetch() } else { delta.view().prefetch() }
            }
        }
        for record in shard.queue.ready.drain(..count) {
            let group = group(record);
            let delta = if group.delta.is_mark() { self.set(record) } else { group.delta.view() };
            group.fired = group.fired.saturating_add(batch.push(record, delta, portion));
            shard.heap.retire(std::mem::take(&mut group.delta));
        }
        shard.heap.reclaim();
        agenda.note_taken(count);
    }
}

#[cfg(test)]
mod tests {
    use slog_threads::Pool;

    use super::*;
    use crate::set::NarrowChunk;
    use crate::table::Shape;
    use crate::values::keys::Keys;
    use crate::word::{SmallInts, Width};

    #[test]
    fn only_what_follows_a_suspension_fires() {
        let values = Values::new(0, 1, SmallInts::WIDEST, Keys::new(0, 1, Width::Narrow, u64::MAX));
        let mut table = Table::new(Shape::new(1, Width::Narrow, false), Pool::default());
        let add = |table: &mut Table, key, word| table.insert_group(&[key], &[NarrowChunk::of(word)]);
        table.start_agenda(false, &values);
        add(&mut table, 40, 50);
        table.suspend_agenda();
        add(&mut table, 41, 50);
        table.start_agenda(false, &values);
        assert_eq!(table.advance(1, || 1), Outlook::AtRest);

        add(&mut table, 41, 51);
        let mut batch = Batch::default();
        assert!(table.advance(1, || 1) == Outlook::Ready(1) && table.take_delta(0, Portion::USUAL, &mut batch));
        let fired = Vec::from_iter(batch.entries().iter().map(|it| (it.record(), it.payload())));
        assert_eq!(fired, [(1, NarrowChunk::of(51))]);

        table.suspend_agenda();
        table.end_agenda();
        table.start_agenda(false, &values);
        assert_eq!(table.advance(1, || 1), Outlook::Ready(2));
    }
}
