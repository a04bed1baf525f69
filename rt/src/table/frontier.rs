//! The delta of a lattice's table: the groups whose value has changed, with the best values first.
//!
//! Firing one at a time, as Dijkstra's algorithm does, would never fire a value that is later replaced, but would leave
//! threads and the memory idle. So a number of them are released together, which grows while few of those turn out to have
//! been fired in vain.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::agenda::Outlook;
use crate::word::Word;

const NARROWEST: usize = 16;
const WIDEST: usize = 1 << 14;
/// One in so many may be fired in vain.
const TOLERATED_WASTE: usize = 8;

/// Of the changes that wait, one in so many are put in order at a time.
const SORTED_PART: usize = 4;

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
    pub fn record(self) -> u32 {
        (self.0 >> 64) as u32
    }

    #[inline]
    pub fn value(self) -> Word {
        self.0 as Word
    }
}

/// One shard's part. A heap of them all would miss the cache at every level, so only the best are kept in order.
#[derive(Default)]
pub struct Frontier {
    /// Sorted, with the best last.
    best: Vec<Change>,
    /// Those that have come since, and would have been among the best.
    later: BinaryHeap<Reverse<Change>>,
    /// In no order. All are worse than those two's.
    rest: Vec<Change>,
    /// How many more may fire before the next release.
    quota: usize,
    fired: usize,
    wasted: usize,
    worst_fired: Option<Priority>,
}

impl Frontier {
    pub fn of(changes: Vec<Change>) -> Self {
        Self { rest: changes, ..Self::default() }
    }

    pub fn into_changes(self) -> impl Iterator<Item = Change> {
        self.best.into_iter().chain(self.rest).chain(self.later.into_iter().map(|Reverse(change)| change))
    }

    #[inline]
    pub fn push(&mut self, change: Change, replaced: Option<Priority>) {
        self.wasted += usize::from(replaced.is_some() && replaced <= self.worst_fired);
        match self.best.first() {
            Some(&worst) if change < worst => self.later.push(Reverse(change)),
            _ => self.rest.push(change),
        }
    }

    #[inline]
    pub fn ready(&self) -> usize {
        self.quota.min(self.best.len() + self.later.len() + self.rest.len())
    }

    /// The best that is ready. The caller must say whether it fired.
    #[inline]
    pub fn pop(&mut self) -> Option<Change> {
        if self.quota == 0 {
            return None;
        }
        if self.best.is_empty() {
            self.sort_more();
        }
        match self.later.peek() {
            Some(Reverse(later)) if self.best.last().is_none_or(|best| later < best) => self.later.pop().map(|it| it.0),
            _ => self.best.pop(),
        }
    }

    #[cold]
    fn sort_more(&mut self) {
        let kept = self.rest.len().saturating_sub(self.quota.max(self.rest.len() / SORTED_PART));
        if kept > 0 {
            self.rest.select_nth_unstable_by_key(kept, |&change| Reverse(change));
        }
        self.best.extend(self.rest.drain(kept..));
        self.best.sort_unstable_by_key(|&change| Reverse(change));
    }

    #[inline]
    pub fn note_fired(&mut self, change: Change) {
        (self.quota, self.fired) = (self.quota - 1, self.fired + 1);
        self.worst_fired = self.worst_fired.max(Some((change.0 >> 96) as Priority));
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
                assert!(frontier.pop() == model.pop().map(|it| it.0));
            }
        }
        assert!(model.is_empty());
    }
}
