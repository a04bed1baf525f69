//! A table's *delta*: the facts that have not yet fired their rules, and the order in which they will.
//!
//! New facts wait by group, where they merge into chunks: the longer a group waits, the more facts each operation moves.
//! Records that have never fired are wholly new, and are just those past a cursor. They go first. Any other group keeps a
//! copy of what is new in it, and waits in the [`Queue`] of its shard.

mod levels;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use slog_probing::{prefetch_to_write, touch};
use slog_threads::Pool;

use super::batch::take;
use super::calendar::Calendar;
use super::feeding::Edge;
use super::horizon::Horizon;
use super::order::{GROUP_GRAIN, Order, Turn};
use super::queue::{Effect, Queue, Queues};
use super::stretches::Stretches;
use crate::buffer::Buffer;
use crate::set::{Chunk, Heap, Interning, OwnedSet, Set, count};
use crate::with_chunk;
use crate::word::Width;

/// Bounds the memory for tracing, as a multiple of the groups.
const MOST_EDGES_PER_GROUP: usize = 32;
/// New groups fire with the next levels if those have so many times as many.
const LEVEL_PER_NEWCOMER: usize = 8;
/// Most groups never need their state, so it is left untouched until they have fired this many facts at once.
pub const LEAST_FIRED_NOTED: u32 = 3;
/// In a pass over all the groups, so many sets are on their way from memory.
const SETS_AHEAD: u32 = 16;

/// All zero while it has had nothing to do.
#[repr(C)]
pub struct Group<C> {
    /// Its delta. The mark stands for the whole of its set.
    pub delta: OwnedSet<C>,
    /// About how many facts it has fired.
    pub fired: u32,
    pub level: u32,
}

#[inline]
fn group_limbs(width: Width) -> usize {
    with_chunk!(width, |C| size_of::<Group<C>>() / 4)
}

/// What a table has to fire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// So many groups are ready.
    Ready(usize),
    /// There is more, but this is a good time to let another table have its turn.
    Yielding,
    /// There is more, which must wait for other ranks.
    Early,
    AtRest,
}

pub struct Agenda {
    /// The first record that has never fired.
    unfired: AtomicU32,
    /// Records that count as having fired, but are wholly new, in the order in which they will. Whoever takes them must
    /// take their marks off.
    pub sorted: Stretches,
    /// The groups in the queues.
    ready: AtomicUsize,
    /// The groups that wait for their turn, and how many more are still in the queues.
    later: Calendar,
    uncollected: usize,
    firings: AtomicU64,
    /// A [`Group`] for each record that the table has room for, unless it has identities, which never change.
    groups: Buffer,
    width: Width,
    /// Records that an earlier run has done with, and that must not fire whole.
    old_records: u32,
    pub feeds_itself: bool,
    order: Option<Order>,
    /// If other ranks have the rest of the table.
    horizon: Option<Box<Horizon>>,
    pool: Pool,
}

impl Agenda {
    pub fn new(old_records: u32, groups: u32, width: Width, feeds_itself: bool, pool: Pool) -> Self {
        Self {
            unfired: old_records.into(),
            sorted: Stretches::default(),
            ready: 0.into(),
            later: Calendar::default(),
            uncollected: 0,
            firings: 0.into(),
            groups: Buffer::growing(group_limbs(width) * groups as usize),
            width,
            old_records,
            feeds_itself,
            order: None,
            horizon: None,
            pool,
        }
    }

    pub fn grow(&mut self, groups: u32) {
        self.groups.grow(group_limbs(self.width) * groups as usize, self.groups.len(), &self.pool);
    }

    /// Without an order, most groups may never be touched.
    #[inline]
    pub fn fault_ahead(&mut self, records: u32) {
        if self.order.is_some() {
            self.groups.fault_ahead(group_limbs(self.width) * records as usize, &self.pool);
        }
    }

    #[inline]
    fn address(&self, record: u32) -> *mut u32 {
        self.groups.start().wrapping_add(record as usize * group_limbs(self.width))
    }

    /// # Safety
    /// The caller holds the record's shard, or has just taken the record from the cursor, and has no other such borrow.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "shards say who owns a group")]
    pub unsafe fn group<C: Chunk>(&self, record: u32) -> &mut Group<C> {
        assert!(C::WIDTH == self.width && (record as usize + 1) * group_limbs(C::WIDTH) <= self.groups.len());
        // SAFETY: it is inside the buffer, zero is a group, and the caller owns it.
        let group: &mut Group<C> = unsafe { &mut *self.address(record).cast() };
        touch(&mut group.level);
        group
    }

    /// # Safety
    /// Nothing changes the record's group while the result is in use.
    #[inline]
    pub unsafe fn delta<C: Chunk>(&self, record: u32) -> &OwnedSet<C> {
        assert!(C::WIDTH == self.width && self.has_fired(record));
        // SAFETY: a record that has fired has a group, and the caller promises the rest.
        unsafe { &(*self.address(record).cast::<Group<C>>()).delta }
    }

    /// Takes all the `records` that there are to have fired, with their sets.
    pub fn pass_over<'a, C: Chunk>(&mut self, records: u32, set: impl Fn(u32) -> Set<'a, C> + Sync) {
        let first = std::mem::replace(self.unfired.get_mut(), records);
        self.pool.for_each(&mut self.pool.cut(first as usize..records as usize, GROUP_GRAIN), |piece| {
            for record in piece.start as u32..piece.end as u32 {
                set((record + SETS_AHEAD).min(records - 1)).prefetch();
                if let fired @ LEAST_FIRED_NOTED.. = set(record).count() as u32 {
                    // SAFETY: `&mut self` holds every group, and each is in one piece.
                    unsafe { self.group::<C>(record) }.fired = fired;
                }
            }
        });
    }

    #[inline]
    pub fn first_unfired(&self) -> u32 {
        self.unfired.load(Relaxed)
    }

    #[inline]
    pub fn has_fired(&self, record: u32) -> bool {
        record < self.first_unfired()
    }

    /// Starts to fetch the groups of those records that have fired.
    #[inline(always)]
    pub fn prefetch<C>(&self, records: impl Iterator<Item = u32>) {
        let (groups, unfired) = (self.groups.start().cast::<Group<C>>(), self.first_unfired());
        records.for_each(|record| prefetch_to_write(groups.wrapping_add(record.min(unfired) as usize)));
    }

    pub fn is_ordered(&self) -> bool {
        self.order.as_ref().is_some_and(|order| order.is_learnt)
    }

    /// Whether the edges from a group are wanted.
    #[inline]
    pub fn traces(&self, source: u32) -> bool {
        self.order.as_ref().is_some_and(|order| order.is_traced.get(source as usize) != Some(&true))
    }

    #[inline]
    pub fn trace(&self, queue: &mut Queue, edge: Edge, shards: usize) {
        let has_room = queue.traced.count() * shards < MOST_EDGES_PER_GROUP * self.first_unfired() as usize;
        if has_room && edge[0] != edge[1] {
            queue.traced.push(edge);
        }
    }

    /// Adds `news`, which are now in `whole`, to the delta of a group that has fired.
    ///
    /// # Safety
    /// The heap and the queue are those of the record's shard.
    #[inline(always)]
    pub unsafe fn feed<C: Chunk>(
        &self,
        record: u32,
        whole: Set<C>,
        news: &[C],
        owner: (&mut Heap, &mut Queue, &mut Effect),
    ) {
        // SAFETY: the caller holds the shard.
        let (Group { delta, fired, level }, (heap, queue, effect)) = (unsafe { self.group(record) }, owner);
        if delta.is_mark() {
            return;
        }
        if delta.is_empty() {
            self.wake(record, level, news.len(), queue, effect);
        }
        // Counting the whole set, below, is paid for by news of a like size, or by the growth of what waits.
        let is_little = news.len() == 1 || 16 * news.len() < whole.span().len();
        if is_little && news.iter().all(|&chunk| delta.try_add(chunk).is_some()) {
            return;
        }
        // Firing a few old facts again is cheaper than keeping a copy of all the others.
        let waiting = delta.view().span().len() + news.len();
        let is_mostly_new = || whole.span().len() <= 8 * waiting && 4 * u64::from(*fired) <= count(whole.span());
        if record >= self.old_records && waiting > 2 && is_mostly_new() {
            heap.retire(std::mem::replace(delta, OwnedSet::mark()));
        } else {
            delta.extend(news, queue.scratch.get(), heap);
        }
    }

    /// As `feed`, and the delta stays interned while it can.
    ///
    /// # Safety
    /// As for [`Self::feed`], and the news are in place or interned in this table.
    #[inline(always)]
    pub unsafe fn feed_interned<C: Chunk>(
        &self,
        record: u32,
        whole: Set<C>,
        news: Set<C>,
        (interning, queue, effect): (&mut Interning, &mut Queue, &mut Effect),
    ) {
        // SAFETY: the caller's promise.
        unsafe {
            let Group { delta, level, .. } = self.group::<C>(record);
            if delta.is_empty() {
                self.wake(record, level, news.span().len(), queue, effect);
                *delta = OwnedSet::of_interned(news.handle());
            } else if !delta.is_mark() && (delta.view().is_private() || interning.add(delta, news, false).is_none()) {
                self.feed(record, whole, news.in_order(), (interning.heap, queue, effect));
            }
        }
    }

    /// Makes the whole set of a group that has fired its delta.
    ///
    /// # Safety
    /// As for [`Self::feed`].
    pub unsafe fn fire_again<C: Chunk>(
        &self,
        record: u32,
        (heap, queue, effect): (&mut Heap, &mut Queue, &mut Effect),
    ) {
        // SAFETY: the caller holds the shard.
        let Group { delta, level, .. } = unsafe { self.group::<C>(record) };
        if delta.is_empty() {
            self.wake(record, level, 1, queue, effect);
        }
        heap.retire(std::mem::replace(delta, OwnedSet::mark()));
    }

    #[inline(never)]
    fn wake(&self, record: u32, level: &mut u32, chunks: usize, queue: &mut Queue, effect: &mut Effect) {
        let Some(order) = self.order.as_ref().filter(|order| order.is_learnt) else {
            effect.readied += 1;
            return queue.ready.push_back(record);
        };
        let (turn, credit) = order.turn(level, chunks);
        (effect.postponed, effect.credit) = (effect.postponed + 1, effect.credit + credit);
        queue.later.push((turn, record));
    }

    #[inline]
    pub fn absorb(&mut self, effect: Effect) {
        *self.ready.get_mut() += effect.readied;
        self.uncollected += effect.postponed;
        self.order.iter_mut().for_each(|order| order.charge(effect.credit));
    }

    /// Takes up to `most` records that have never fired, of the `records` that there are.
    #[inline]
    pub fn take_unfired(&self, records: u32, most: usize) -> Range<u32> {
        take(&self.unfired, records, most)
    }

    /// Has the next records that have never fired go in this order.
    pub fn sort_unfired<C: Chunk>(&mut self, order: Vec<u32>) {
        assert_eq!(self.sorted.left(), 0);
        // SAFETY: `&mut self` holds every group.
        order.iter().for_each(|&record| unsafe { self.group::<C>(record) }.delta = OwnedSet::mark());
        *self.unfired.get_mut() += order.len() as u32;
        self.sorted = Stretches::new(order, self.pool.threads());
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        self.ready.load(Relaxed) > 0
    }

    #[inline]
    pub fn note_taken(&self, queued: usize) {
        self.ready.fetch_sub(queued, Relaxed);
        self.firings.fetch_add(queued as u64, Relaxed);
    }

    /// Readies the next groups to fire, if none are. At most about `widest` come from different levels.
    #[inline]
    pub fn advance(&mut self, records: u32, facts: u64, widest: usize, queues: &mut impl Queues) -> Outlook {
        let unfired = (records - *self.unfired.get_mut()) as usize + self.sorted.left();
        if self.feeds_itself {
            self.revise_order(records, facts, queues);
        }
        match (unfired + *self.ready.get_mut(), self.later.len() + self.uncollected) {
            (0, 0) => Outlook::AtRest,
            _ if unfired == 0 && self.horizon.as_ref().is_some_and(|it| it.wants_levels) => Outlook::Early,
            (0, _) => self.release(records, widest, queues),
            (ready, 1..) if ready == unfired && self.may_join_next_level(unfired) => {
                match self.release(records, widest, queues) {
                    Outlook::Ready(released) => Outlook::Ready(unfired + released),
                    Outlook::Early => Outlook::Ready(unfired),
                    other => other,
                }
            }
            (ready, _) => Outlook::Ready(ready),
        }
    }

    /// So many new groups would keep all threads but one idle, if they fired by themselves.
    #[inline]
    fn may_join_next_level(&self, unfired: usize) -> bool {
        self.pool.threads() > 1
            && self.order.as_ref().is_some_and(|order| LEVEL_PER_NEWCOMER * unfired <= order.width())
    }

    /// The groups that have fired, and wait to again.
    #[inline]
    fn queued(&mut self) -> u64 {
        (*self.ready.get_mut() + self.later.len() + self.uncollected) as u64
    }

    fn firings(&mut self) -> u64 {
        *self.firings.get_mut() + u64::from(*self.unfired.get_mut() - self.old_records)
    }

    /// Puts all that wait for their turn back in their queues.
    pub fn recall(&mut self, queues: &mut impl Queues) {
        self.uncollected += self.later.len();
        while let Some(turn) = self.later.next_turn() {
            self.later.pop(|(record, shard)| queues.of(shard).later.push((turn, record)));
        }
    }

    #[inline]
    fn collect(&mut self, queues: &mut impl Queues) {
        if std::mem::take(&mut self.uncollected) > 0 {
            for (queue, shard) in queues.all().zip(0..).filter(|(queue, _)| !queue.later.is_empty()) {
                queue.later.drain(..).for_each(|(turn, record)| self.later.push(turn, (record, shard)));
            }
        }
    }

    #[inline]
    fn release(&mut self, records: u32, widest: usize, queues: &mut impl Queues) -> Outlook {
        self.collect(queues);
        let firings = self.firings();
        let (order, mut released) = (self.order.as_mut().expect("only an order postpones groups"), 0);
        if self.horizon.is_none() && order.takes_break(firings, records) {
            return Outlook::Yielding;
        }
        let last = Turn { level: self.horizon.as_ref().map_or(u32::MAX, |horizon| horizon.last_level), ..order.now };
        while let Some(turn) = self.later.next_turn().filter(|&turn| turn <= last && released < order.width()) {
            (order.now, order.last_level) = (if released == 0 { turn } else { order.now }, turn.level);
            self.later.pop(|(record, shard)| {
                queues.of(shard).ready.push_back(record);
                released += 1;
            });
        }
        if let Some(horizon) = &mut self.horizon {
            if released == 0 {
                return Outlook::Early;
            }
            horizon.note_firing(order.now.level);
        } else if released == 0 {
            (order.now, order.last_level) = (Turn { sweep: order.now.sweep + 1, level: 0 }, 0);
            self.learn_after_sweep(records, queues);
            return Outlook::Yielding;
        }
        order.earn(released, widest);
        *self.ready.get_mut() = released;
        Outlook::Ready(released)
    }
}
