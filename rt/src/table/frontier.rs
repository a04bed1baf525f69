//! The delta of a lattice's table: the groups whose value has changed, with the best values first.
//!
//! Firing one at a time, as Dijkstra's algorithm does, would never fire a value that is later replaced, but would leave
//! threads and the memory idle. So a number of them are released together, which grows while few of those turn out to have
//! been fired in vain.

use std::cmp::{Ordering, Reverse};
use std::collections::{BinaryHeap, VecDeque};
use std::mem::take;

use super::agenda::Outlook;
use crate::word::Word;

const NARROWEST: usize = 16;
const WIDEST: usize = 1 << 14;
/// One in so many may be fired in vain.
const TOLERATED_WASTE: usize = 8;
/// A frontier is arranged afresh once one change in so many is better than those that are firing.
const PART_BELOW: usize = 4;
/// So many changes show whether most of a list have been replaced.
const SAMPLED: usize = 16;

/// The lower, the sooner.
pub type Priority = u32;

/// A priority, a record and its value, which sort in that order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Change(u128);

impl Change {
    #[inline]
    pub fn new(priority: Priority, record: u32, value: Word) -> Self {
        Self(u128::from(priority) << 96 | u128::from(record) << 64 | u128::from(value))
    }

    #[inline]
    fn priority(self) -> Priority {
        (self.0 >> 96) as Priority
    }

    #[inline]
    pub fn record(self) -> u32 {
        (self.0 >> 64) as u32
    }

    #[inline]
    pub fn value(self) -> Word {
        self.0 as Word
    }
}

/// One shard's part, as a radix heap. A binary heap of them all would miss the cache at every level.
#[derive(Default)]
pub struct Frontier {
    /// The priority that is firing, and the changes that have it.
    floor: Priority,
    level: VecDeque<Change>,
    /// Those that have come since, and are better.
    below: BinaryHeap<Reverse<Change>>,
    /// The others, by the highest bit in which they differ from the floor.
    above: Vec<Vec<Change>>,
    len: usize,
    /// How many more may fire before the next release.
    quota: usize,
    fired: usize,
    wasted: usize,
    /// Since the pace last changed.
    worst_fired: Option<Priority>,
}

impl Frontier {
    pub fn of(changes: Vec<Change>) -> Self {
        let mut frontier = Self::default();
        changes.into_iter().for_each(|change| frontier.push(change, None));
        frontier
    }

    pub fn into_changes(self) -> impl Iterator<Item = Change> {
        self.level
            .into_iter()
            .chain(self.above.into_iter().flatten())
            .chain(self.below.into_iter().map(|Reverse(change)| change))
    }

    #[inline]
    pub fn push(&mut self, change: Change, replaced: Option<Priority>) {
        self.wasted += usize::from(replaced.is_some() && replaced <= self.worst_fired);
        self.len += 1;
        self.place(change);
        if self.below.len() > NARROWEST.max(self.len / PART_BELOW) {
            self.lower_floor();
        }
    }

    #[cold]
    fn lower_floor(&mut self) {
        self.floor = self.below.peek().map_or(self.floor, |Reverse(best)| best.priority());
        let (level, below, above) = (take(&mut self.level), take(&mut self.below), take(&mut self.above));
        Self { level, below, above, ..Self::default() }.into_changes().for_each(|change| self.place(change));
    }

    #[inline]
    fn place(&mut self, change: Change) {
        match change.priority().cmp(&self.floor) {
            Ordering::Less => self.below.push(Reverse(change)),
            Ordering::Equal => self.level.push_back(change),
            Ordering::Greater => {
                if self.above.is_empty() {
                    self.above.resize(Priority::BITS as usize, Vec::new());
                }
                self.above[(change.priority() ^ self.floor).ilog2() as usize].push(change);
            }
        }
    }

    #[inline]
    pub fn ready(&self) -> usize {
        self.quota.min(self.len)
    }

    /// The best that is ready, though it may pass over those that no longer `hold`. The caller must say whether it fired.
    #[inline]
    pub fn pop(&mut self, holds: impl Fn(&Change) -> bool) -> Option<Change> {
        while self.ready() > 0 {
            if let Some(change) = self.below.pop().map(|Reverse(change)| change).or_else(|| self.level.pop_front()) {
                self.len -= 1;
                return Some(change);
            }
            self.raise_floor(&holds);
        }
        None
    }

    fn raise_floor(&mut self, holds: impl Fn(&Change) -> bool) {
        let bit = self.above.iter().position(|changes| !changes.is_empty()).expect("some change waits");
        let mut changes = take(&mut self.above[bit]);
        // Each of many would be moved several times more, but looking at it is a cache miss.
        let count = changes.len();
        if count > SAMPLED.pow(2)
            && 2 * changes.iter().step_by(count / SAMPLED).filter(|it| holds(it)).count() < SAMPLED
        {
            changes.retain(holds);
            self.len -= count - changes.len();
        }
        self.floor = changes.iter().map(|change| change.priority()).min().unwrap_or(self.floor);
        changes.drain(..).for_each(|change| self.place(change));
        if changes.capacity() <= WIDEST {
            self.above[bit] = changes;
        }
    }

    #[inline]
    pub fn note_fired(&mut self, change: Change) {
        (self.quota, self.fired) = (self.quota - 1, self.fired + 1);
        self.worst_fired = self.worst_fired.max(Some(change.priority()));
    }
}

/// How many changes are released together.
pub struct Pace {
    width: usize,
    fired: usize,
    wasted: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self { width: NARROWEST, fired: 0, wasted: 0 }
    }
}

impl Pace {
    /// Readies more, if none are. Keys are spread evenly, so each shard's best are about as good as another's.
    pub fn advance<'a, S>(&mut self, shards: &'a mut [S], frontier: impl Fn(&mut S) -> &mut Frontier + 'a) -> Outlook {
        let ready = |shards: &mut [S]| shards.iter_mut().map(|shard| frontier(shard).ready()).sum();
        if let ready @ 1.. = ready(shards) {
            return Outlook::Ready(ready);
        }
        for own in shards.iter_mut().map(&frontier) {
            (self.fired, self.wasted) = (self.fired + own.fired, self.wasted + own.wasted);
            (own.fired, own.wasted) = (0, 0);
        }
        if self.fired >= 2 * self.width {
            let is_wasteful = TOLERATED_WASTE * self.wasted > self.fired;
            let width = if is_wasteful { self.width * 3 / 4 } else { self.width * 5 / 4 };
            *self = Self { width: width.clamp(NARROWEST, WIDEST), fired: 0, wasted: 0 };
            // Or one poor value, fired when there was no other, would make all that improve on it count as waste.
            shards.iter_mut().for_each(|shard| frontier(shard).worst_fired = None);
        }
        let quota = self.width.div_ceil(shards.len());
        shards.iter_mut().for_each(|shard| frontier(shard).quota = quota);
        match ready(shards) {
            0 => Outlook::AtRest,
            ready => Outlook::Ready(ready),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_poor_value_does_not_keep_the_pace_narrow() {
        let (mut shards, mut pace) = ([Frontier::of(vec![Change::new(Priority::MAX, 0, 0)])], Pace::default());
        for turn in 0..40 {
            pace.advance(&mut shards, |own| own);
            let [frontier] = &mut shards;
            while let Some(change) = frontier.pop(|_| true) {
                frontier.note_fired(change);
            }
            // Each replaces a value that has never fired.
            (0..pace.width).for_each(|_| frontier.push(Change::new(turn, 0, 0), Some(1000)));
        }
        assert!(pace.width > 4 * NARROWEST);
    }

    #[test]
    fn only_replaced_changes_are_passed_over() {
        let mut frontier = Frontier::of((0..50_000).map(|n| Change::new(n, n, 0)).collect());
        let holds = |change: &Change| change.record().is_multiple_of(9001);
        frontier.quota = 1;
        let popped = Vec::from_iter(std::iter::from_fn(|| frontier.pop(holds)));
        assert!(popped.len() < 1000 && frontier.ready() == 0);
        assert!(popped.into_iter().filter(holds).map(Change::record).eq((0..50_000).step_by(9001)));
    }

    #[test]
    fn the_best_always_comes_first() {
        let change = |n: u32| Change::new(n.wrapping_mul(0x9e37_79b9) >> 20, n, 0);
        let (mut frontier, mut model) = (Frontier::of((0..500).map(change).collect()), BinaryHeap::new());
        model.extend((0..500).map(change).map(Reverse));
        for n in 500..9000 {
            if n < 5000 && n % 3 > 0 {
                frontier.push(change(n), None);
                model.push(Reverse(change(n)));
            } else {
                frontier.quota = 1;
                assert!(frontier.pop(|_| true) == model.pop().map(|it| it.0));
            }
        }
        assert!(model.is_empty());
    }
}
