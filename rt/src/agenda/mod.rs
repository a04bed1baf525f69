//! The facts of one table that have not yet fired their rules, and the order in which they will.
//!
//! New facts wait by group, where they merge into chunks: the longer a group waits, the more facts each operation
//! moves. So a relation that feeds itself fires its groups in topological order.

mod batch;
mod order;

use std::collections::VecDeque;

pub use batch::Batch;
use order::{Order, UNPLACED};

use crate::buffer::prefetch;
use crate::set::{Chunk, Set};
use crate::table::{Entry, Table};

/// A group that has never fired is wholly new, and needs no copy of what is new in it.
const WHOLE: Set = Set(u64::MAX >> 1);
/// The most groups that fire together in a sweep, and how far ahead their memory is fetched.
const WIDEST: usize = 32;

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
    pub entries: u64,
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
            agenda.adopt_order(std::mem::take(&mut table.places));
        }
        agenda
    }

    /// Starts from an order that another agenda learnt, which saves a pass over all the groups.
    fn adopt_order(&mut self, mut places: Vec<(u32, u32)>) {
        if places.is_empty() || !self.feeds_itself {
            return;
        }
        // A group may have come from several ranks.
        places.retain(|&(place, group)| {
            let own = &mut self.groups[group as usize].place;
            *own == UNPLACED && std::mem::replace(own, place) == UNPLACED
        });
        self.order = Some(Order::with_places(places));
    }

    /// A group's place in the order, which is not 0, if it has one.
    pub fn place(&self, group: u32) -> Option<u32> {
        self.groups.get(group as usize).map(|group| group.place).filter(|place| (1..UNPLACED).contains(place))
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
        // Counting the whole set, below, is paid for by news of a like size, or by the growth of what waits.
        let is_little = || news.len() == 1 || 16 * news.len() < table.set(group).span().len();
        if *pending != WHOLE && !(is_little() && news.iter().all(|&chunk| pending.try_add(chunk).is_some())) {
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
            Some(order) => order.reach(group, place, was_idle, news.len()),
            None if was_idle => self.queue.push_back(group),
            None => {}
        }
    }

    /// Fills `batch` with facts to fire. Returns false if there are none.
    #[inline]
    pub(crate) fn take(&mut self, table: &mut Table, batch: &mut Batch) -> bool {
        if let Some(unfired) = &mut self.unfired {
            *unfired = batch.scan(table, *unfired, |_| false);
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
        let size = batch.size() as u64;
        let waiting = self.queue.len() + self.order.as_ref().map_or(0, Order::waiting);
        (self.batches, self.taken, self.breadth) =
            (self.batches + 1, self.taken + size, self.breadth + size + waiting as u64);
        self.entries += batch.entries.len() as u64;
        !batch.entries.is_empty()
    }

    /// Whether this is a good time to let another relation have its turn.
    pub fn has_ended_sweep(&self) -> bool {
        self.queue.is_empty() && self.order.as_ref().is_some_and(Order::has_ended_sweep)
    }

    /// Chooses the next groups to fire, unless there are none.
    #[inline]
    fn choose(&mut self) -> bool {
        self.chosen.clear();
        if let Some(order) = self.order.as_mut().filter(|order| order.has_failed(self.groups.len())) {
            order.forget(&mut self.groups, &mut self.queue);
        }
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
