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

/// One shard's part.
#[derive(Default)]
pub struct Frontier {
    /// Those that were there at the start, with the best last. They would only deepen the heap.
    initial: Vec<Change>,
    later: BinaryHeap<Reverse<Change>>,
    /// How many more may fire before the next release.
    quota: usize,
    fired: usize,
    wasted: usize,
    worst_fired: Option<Priority>,
}

impl Frontier {
    pub fn of(mut initial: Vec<Change>) -> Self {
        initial.sort_unstable_by_key(|&change| Reverse(change));
        Self { initial, ..Self::default() }
    }

    pub fn into_changes(self) -> impl Iterator<Item = Change> {
        self.initial.into_iter().chain(self.later.into_iter().map(|Reverse(change)| change))
    }

    #[inline]
    pub fn push(&mut self, change: Change, replaced: Option<Priority>) {
        self.wasted += usize::from(replaced.is_some() && replaced <= self.worst_fired);
        self.later.push(Reverse(change));
    }

    #[inline]
    pub fn ready(&self) -> usize {
        self.quota.min(self.initial.len() + self.later.len())
    }

    /// The best that is ready. The caller must say whether it fired.
    #[inline]
    pub fn pop(&mut self) -> Option<Change> {
        match (self.initial.last(), self.later.peek()) {
            _ if self.quota == 0 => None,
            (Some(initial), Some(Reverse(later))) if initial < later => self.initial.pop(),
            (_, Some(_)) => self.later.pop().map(|Reverse(change)| change),
            (_, None) => self.initial.pop(),
        }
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
