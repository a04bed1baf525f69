//! The facts of one table that have not yet fired their rules, and the order in which they will.
//!
//! New facts wait by group, where they merge into chunks: the longer a group waits, the more facts each operation
//! moves. So a relation that feeds itself fires its groups in topological order, as a dataflow analysis visits blocks.
//! The order is learnt by firing depth-first once, and numbering the groups as they finish.

use std::collections::{BinaryHeap, VecDeque};

use crate::set::{Chunk, Heap, Set, compact};
use crate::table::{Entry, Table};

/// A group that has never fired is wholly new, and needs no copy of what is new in it.
const WHOLE: Set = Set(u64::MAX >> 1);
/// Places from here up are of groups that are not yet in the order; the rest of the number says who last reached it.
const UNPLACED: u32 = 1 << 31;
const BEING_PLACED: u32 = 0;
/// Enough work to pay for calling a kernel, and little enough to stay in cache.
const BATCH_CHUNKS: usize = 256;

/// Entries for a kernel to read.
#[derive(Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    /// The sets of the entries: each is a count and that many chunks.
    lists: Vec<u64>,
    scratch: Vec<u64>,
    /// The entries whose payload is still an offset into `lists`.
    unlinked: Vec<usize>,
}

impl Batch {
    fn clear(&mut self) {
        self.entries.clear();
        self.lists.clear();
    }

    fn is_full(&self) -> bool {
        self.entries.len() + self.lists.len() >= BATCH_CHUNKS
    }

    /// Copies the set, so that kernels may add to the original while they read this. Returns its size.
    #[inline]
    fn push(&mut self, record: u32, set: Set) -> u32 {
        if let [chunk] = set.span() {
            self.entries.push(Entry { payload: *chunk, record });
            return (*chunk as u32).count_ones();
        }
        self.scratch.clear();
        compact(set.span(), &mut self.scratch);
        for piece in self.scratch.chunks(BATCH_CHUNKS) {
            self.unlinked.push(self.entries.len());
            self.entries.push(Entry { payload: self.lists.len() as u64, record });
            self.lists.push(piece.len() as u64);
            self.lists.extend_from_slice(piece);
        }
        self.scratch.iter().map(|&chunk| (chunk as u32).count_ones()).sum()
    }

    #[inline]
    fn link(&mut self) {
        while let Some(at) = self.unlinked.pop() {
            self.entries[at].payload = Set::list(&self.lists[self.entries[at].payload as usize..]).0;
        }
    }

    /// Takes whole records from `first` on, and returns where the next batch starts. With `borrows`, the entries hold the
    /// table's own sets, which can be searched too, and the table must not change until the batch has been read.
    pub fn scan(&mut self, table: &Table, first: u32, borrows: bool) -> u32 {
        self.clear();
        let (mut record, mut borrowed) = (first, 0);
        while record < table.len && !self.is_full() && borrowed < BATCH_CHUNKS {
            if table.shape.has_identities {
                self.entries.push(Entry { payload: table.identity(record).into(), record });
            } else if borrows {
                borrowed += table.set(record).span().len();
                self.entries.push(Entry { payload: table.set(record).0, record });
            } else {
                self.push(record, table.set(record));
            }
            record += 1;
        }
        self.link();
        record
    }
}

#[derive(Clone, Copy)]
enum Visit {
    Enter(u32),
    Leave(u32),
}

#[derive(Default)]
struct Order {
    /// By group. A group fires before those with lower places.
    places: Vec<u32>,
    placed: u32,
    firings: u32,
    stack: Vec<Visit>,
    /// The place that this sweep has reached.
    reached: u32,
    this_sweep: BinaryHeap<(u32, u32)>,
    next_sweep: BinaryHeap<(u32, u32)>,
}

#[derive(Default)]
pub struct Agenda {
    feeds_itself: bool,
    /// For a table of identities, which never changes a record: the first that has not fired.
    unfired: Option<u32>,
    /// By group.
    pending: Vec<Set>,
    /// By group: about how many facts it has fired.
    fired: Vec<u32>,
    heap: Heap,
    scratch: Vec<Chunk>,
    queue: VecDeque<u32>,
    order: Option<Order>,
    pub batches: u64,
    /// The entries and chunks in all of those.
    pub taken: u64,
    /// As `taken`, but counting also the groups that could have fired at the same time as each batch.
    pub breadth: u64,
}

impl Agenda {
    /// Starts with the facts that are not yet old.
    pub(crate) fn new(table: &Table, feeds_itself: bool) -> Self {
        let mut agenda = Self::default();
        agenda.feeds_itself = feeds_itself;
        if table.shape.has_identities {
            agenda.unfired = Some(table.old_records);
        } else {
            agenda.pending = bytemuck::zeroed_vec(table.old_records as usize);
            agenda.fired = bytemuck::zeroed_vec(table.old_records as usize);
            agenda.note(table, &table.journal);
        }
        agenda
    }

    #[inline]
    pub(crate) fn note(&mut self, table: &Table, log: &[Entry]) {
        if self.unfired.is_none() {
            self.admit(table.len);
            log.iter().for_each(|entry| self.note_group(table, entry.record, &[entry.payload]));
            self.heap.reclaim();
        }
    }

    /// Makes the groups that are new wait.
    #[inline]
    pub(crate) fn admit(&mut self, records: u32) {
        if self.pending.len() < records as usize {
            self.queue.extend(self.pending.len() as u32..records);
            self.pending.resize(records as usize, WHOLE);
            self.fired.resize(records as usize, 0);
            self.order.iter_mut().for_each(|order| order.places.resize(records as usize, UNPLACED));
        }
    }

    #[inline]
    pub(crate) fn note_group(&mut self, table: &Table, group: u32, news: &[Chunk]) {
        let pending = &mut self.pending[group as usize];
        let was_idle = *pending == Set::EMPTY;
        if *pending != WHOLE && !matches!(news, [chunk] if pending.try_add(*chunk).is_some()) {
            // Firing a few old facts again is cheaper than keeping a copy of all the others.
            let (whole, waiting) = (table.set(group), pending.span().len() + news.len());
            let is_mostly_new = || 4 * u64::from(self.fired[group as usize]) <= whole.count();
            if group >= table.old_records && waiting > 2 && whole.span().len() <= 8 * waiting && is_mostly_new() {
                self.heap.retire(std::mem::replace(pending, WHOLE));
            } else {
                pending.add_all(news, &mut self.scratch, &mut self.heap);
            }
        }
        match &mut self.order {
            Some(order) => order.reach(group, was_idle),
            None if was_idle => self.queue.push_back(group),
            None => {}
        }
    }

    /// Fills `batch` with facts to fire. Returns false if there are none.
    #[inline]
    pub(crate) fn take(&mut self, table: &Table, batch: &mut Batch) -> bool {
        if let Some(unfired) = &mut self.unfired {
            *unfired = batch.scan(table, *unfired, false);
        } else {
            batch.clear();
            // Ordering costs something for each group, which pays only where groups are large.
            if self.feeds_itself && self.order.is_none() && table.facts >= 3 * u64::from(table.len).max(2) {
                self.order = Some(Order { places: vec![UNPLACED; self.pending.len()], ..Order::default() });
            }
            while let Some(record) = self.next_group() {
                let set = std::mem::take(&mut self.pending[record as usize]);
                let news = if set == WHOLE { table.set(record) } else { set };
                let fired = &mut self.fired[record as usize];
                *fired = fired.saturating_add(batch.push(record, news));
                self.heap.retire(set);
                if self.order.is_some() || batch.is_full() {
                    break;
                }
            }
            batch.link();
        }
        let size = (batch.entries.len() + batch.lists.len()) as u64;
        let waiting =
            self.queue.len() + self.order.as_ref().map_or(0, |order| order.stack.len() / 2 + order.this_sweep.len());
        (self.batches, self.taken, self.breadth) =
            (self.batches + 1, self.taken + size, self.breadth + size + waiting as u64);
        !batch.entries.is_empty()
    }

    /// Whether this is a good time to let another relation have its turn.
    pub fn has_ended_sweep(&self) -> bool {
        self.queue.is_empty()
            && self.order.as_ref().is_some_and(|order| order.stack.is_empty() && order.this_sweep.is_empty())
    }

    #[inline]
    fn next_group(&mut self) -> Option<u32> {
        let Some(order) = &mut self.order else { return self.queue.pop_front() };
        order.firings = order.firings.wrapping_add(1);
        while let Some(visit) = order.stack.pop().or_else(|| self.queue.pop_front().map(Visit::Enter)) {
            match visit {
                Visit::Enter(group) if order.places[group as usize] >= UNPLACED => {
                    order.places[group as usize] = BEING_PLACED;
                    order.stack.push(Visit::Leave(group));
                    return Some(group);
                }
                Visit::Enter(_) => {}
                Visit::Leave(group) => {
                    order.placed += 1;
                    order.places[group as usize] = order.placed;
                    if self.pending[group as usize] != Set::EMPTY {
                        order.next_sweep.push((order.placed, group));
                    }
                }
            }
        }
        if order.this_sweep.is_empty() {
            std::mem::swap(&mut order.this_sweep, &mut order.next_sweep);
        }
        let next = order.this_sweep.pop();
        order.reached = next.map_or(0, |(place, _)| place);
        next.map(|(_, group)| group)
    }
}

impl Order {
    #[inline]
    fn reach(&mut self, group: u32, was_idle: bool) {
        match self.places[group as usize] {
            BEING_PLACED => {}
            place if place >= UNPLACED => {
                if was_idle || place != self.firings | UNPLACED {
                    self.places[group as usize] = self.firings | UNPLACED;
                    self.stack.push(Visit::Enter(group));
                }
            }
            _ if !was_idle => {}
            place if place < self.reached => self.this_sweep.push((place, group)),
            place => self.next_sweep.push((place, group)),
        }
    }
}

impl Drop for Agenda {
    fn drop(&mut self) {
        if self.heap.bytes > 0 {
            self.pending.iter().for_each(|&set| self.heap.retire(set));
        }
    }
}
