//! The facts of one table that have not yet fired their rules, and the order in which they will.
//!
//! New facts wait by group, where they merge into chunks: the longer a group waits, the more facts each operation
//! moves. So a relation that feeds itself fires its groups in topological order, as a dataflow analysis visits blocks.
//! The order is learnt by firing depth-first once, and numbering the groups as they finish.

use std::collections::{BinaryHeap, VecDeque};

use crate::buffer::prefetch;
use crate::set::{Chunk, Set, compact};
use crate::table::{Entry, Table};
use crate::union::count;

/// A group that has never fired is wholly new, and needs no copy of what is new in it.
const WHOLE: Set = Set(u64::MAX >> 1);
/// Places from here up are of groups that are not yet in the order; the rest of the number says who last reached it.
const UNPLACED: u32 = 1 << 31;
const BEING_PLACED: u32 = 0;
/// Enough work to pay for calling a kernel, and little enough to stay in cache.
const BATCH_CHUNKS: usize = 256;
/// The most groups that fire together in a sweep, and how far ahead their memory is fetched.
const WIDEST: usize = 32;
/// The batches that must pass without a group feeding a later one, for each group more.
const PATIENCE: usize = 4;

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
        // With its few gaps left in, a bitmap lines up with others for a union by vectors.
        let is_full = 8 * self.scratch.len() >= 7 * set.span().len() && self.scratch.len() >= 16;
        let chunks = if is_full { set.span() } else { &self.scratch };
        for piece in chunks.chunks(BATCH_CHUNKS).filter(|piece| piece.iter().any(|&chunk| chunk != 0)) {
            self.unlinked.push(self.entries.len());
            self.entries.push(Entry { payload: self.lists.len() as u64, record });
            self.lists.push(piece.len() as u64);
            self.lists.extend_from_slice(piece);
        }
        count(chunks) as u32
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

#[derive(Clone, Copy)]
struct Group {
    pending: Set,
    /// About how many facts it has fired.
    fired: u32,
    /// A group fires before those with lower places.
    place: u32,
}

const NEW: Group = Group { pending: WHOLE, fired: 0, place: UNPLACED };

#[derive(Default)]
struct Order {
    placed: u32,
    firings: u32,
    stack: Vec<Visit>,
    /// The places of the first and the last group that this sweep has just fired.
    first: u32,
    last: u32,
    /// Over [`PATIENCE`], how many groups may fire beside the first. It halves when one of them is fed by another.
    company: usize,
    this_sweep: BinaryHeap<(u32, u32)>,
    next_sweep: BinaryHeap<(u32, u32)>,
}

#[derive(Default)]
pub struct Agenda {
    feeds_itself: bool,
    /// For a table of identities, which never changes a record: the first that has not fired.
    unfired: Option<u32>,
    groups: Vec<Group>,
    scratch: Vec<Chunk>,
    queue: VecDeque<u32>,
    /// The groups for the batch that is being filled.
    chosen: Vec<u32>,
    order: Option<Order>,
    pub batches: u64,
    /// The entries and chunks in all of those.
    pub taken: u64,
    /// As `taken`, but counting also the groups that could have fired at the same time as each batch.
    pub breadth: u64,
}

impl Agenda {
    /// Starts with the facts that are not yet old.
    pub(crate) fn new(table: &mut Table, feeds_itself: bool) -> Self {
        let mut agenda = Self { feeds_itself, ..Self::default() };
        if table.shape.has_identities {
            agenda.unfired = Some(table.old_records);
        } else {
            agenda.groups = vec![Group { pending: Set::EMPTY, ..NEW }; table.old_records as usize];
            let journal = std::mem::take(&mut table.journal);
            agenda.note(table, &journal);
            table.journal = journal;
        }
        agenda
    }

    #[inline]
    pub(crate) fn note(&mut self, table: &mut Table, log: &[Entry]) {
        if self.unfired.is_none() {
            self.admit(table.len);
            for entries in log.chunks(WIDEST) {
                entries.iter().for_each(|entry| self.prefetch(entry.record, false));
                entries.iter().for_each(|entry| self.prefetch(entry.record, true));
                entries.iter().for_each(|entry| self.note_group(table, entry.record, &[entry.payload]));
            }
        }
    }

    /// Starts to fetch a group's state, or with `deep` the set that it leads to.
    #[inline]
    pub(crate) fn prefetch(&self, group: u32, deep: bool) {
        if let Some(group) = self.groups.get(group as usize) {
            if deep { group.pending.prefetch() } else { prefetch(group) }
        }
    }

    /// Makes the groups that are new wait.
    #[inline]
    pub(crate) fn admit(&mut self, records: u32) {
        if self.groups.len() < records as usize {
            self.queue.extend(self.groups.len() as u32..records);
            self.groups.resize(records as usize, NEW);
        }
    }

    #[inline]
    pub(crate) fn note_group(&mut self, table: &mut Table, group: u32, news: &[Chunk]) {
        let Group { pending, fired, place } = &mut self.groups[group as usize];
        let was_idle = *pending == Set::EMPTY;
        if *pending != WHOLE && !matches!(news, [chunk] if pending.try_add(*chunk).is_some()) {
            // Firing a few old facts again is cheaper than keeping a copy of all the others.
            let (whole, waiting) = (table.set(group), pending.span().len() + news.len());
            let is_mostly_new = || 4 * u64::from(*fired) <= whole.count();
            if group >= table.old_records && waiting > 2 && whole.span().len() <= 8 * waiting && is_mostly_new() {
                table.heap.retire(std::mem::replace(pending, WHOLE));
            } else {
                pending.add_all(news, &mut self.scratch, &mut table.heap);
            }
        }
        match &mut self.order {
            Some(order) => order.reach(group, place, was_idle),
            None if was_idle => self.queue.push_back(group),
            None => {}
        }
    }

    /// Fills `batch` with facts to fire. Returns false if there are none.
    #[inline]
    pub(crate) fn take(&mut self, table: &mut Table, batch: &mut Batch) -> bool {
        if let Some(unfired) = &mut self.unfired {
            *unfired = batch.scan(table, *unfired, false);
        } else {
            batch.clear();
            // Ordering costs something for each group, which pays only where groups are large.
            if self.feeds_itself && self.order.is_none() && table.facts >= 3 * u64::from(table.len).max(2) {
                self.order = Some(Order::default());
            }
            while self.choose() {
                self.fill(table, batch);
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

    /// Chooses the next groups to fire, unless there are none.
    #[inline]
    fn choose(&mut self) -> bool {
        self.chosen.clear();
        match &mut self.order {
            None => self.chosen.extend(self.queue.drain(..self.queue.len().min(WIDEST))),
            Some(order) => match order.explore(&mut self.groups, &mut self.queue) {
                Some(group) => self.chosen.push(group),
                None => order.sweep(&mut self.chosen),
            },
        }
        !self.chosen.is_empty()
    }

    #[inline]
    fn fill(&mut self, table: &mut Table, batch: &mut Batch) {
        if self.chosen.len() > 1 {
            for &record in &self.chosen {
                self.prefetch(record, false);
                table.prefetch(record);
            }
            self.chosen.iter().for_each(|&record| self.groups[record as usize].news(table, record).prefetch());
        }
        for &record in &self.chosen {
            let group = &mut self.groups[record as usize];
            group.fired = group.fired.saturating_add(batch.push(record, group.news(table, record)));
            table.heap.retire(std::mem::take(&mut group.pending));
        }
        table.heap.reclaim();
    }
}

impl Group {
    #[inline]
    fn news(&self, table: &Table, record: u32) -> Set {
        if self.pending == WHOLE { table.set(record) } else { self.pending }
    }
}

impl Order {
    /// The next group, depth-first, of those that have no place yet.
    #[inline]
    fn explore(&mut self, groups: &mut [Group], queue: &mut VecDeque<u32>) -> Option<u32> {
        self.firings = self.firings.wrapping_add(1);
        loop {
            match self.stack.pop().or_else(|| queue.pop_front().map(Visit::Enter))? {
                Visit::Enter(group) if groups[group as usize].place >= UNPLACED => {
                    groups[group as usize].place = BEING_PLACED;
                    self.stack.push(Visit::Leave(group));
                    return Some(group);
                }
                Visit::Enter(_) => {}
                Visit::Leave(group) => {
                    self.placed += 1;
                    groups[group as usize].place = self.placed;
                    if groups[group as usize].pending != Set::EMPTY {
                        self.next_sweep.push((self.placed, group));
                    }
                }
            }
        }
    }

    #[inline]
    fn sweep(&mut self, chosen: &mut Vec<u32>) {
        if self.this_sweep.is_empty() {
            std::mem::swap(&mut self.this_sweep, &mut self.next_sweep);
        }
        self.first = self.this_sweep.peek().map_or(0, |&(place, _)| place);
        for (place, group) in std::iter::from_fn(|| self.this_sweep.pop()).take(1 + self.company / PATIENCE) {
            chosen.push(group);
            self.last = place;
        }
        self.company = (self.company + 1).min(PATIENCE * chosen.len()).min(PATIENCE * (WIDEST - 1));
    }

    #[inline]
    fn reach(&mut self, group: u32, place: &mut u32, was_idle: bool) {
        match *place {
            BEING_PLACED => {}
            UNPLACED.. => {
                if was_idle || *place != self.firings | UNPLACED {
                    *place = self.firings | UNPLACED;
                    self.stack.push(Visit::Enter(group));
                }
            }
            _ if !was_idle => {}
            place if place < self.first => {
                self.company /= if place >= self.last { 2 } else { 1 };
                self.this_sweep.push((place, group));
            }
            place => self.next_sweep.push((place, group)),
        }
    }
}
