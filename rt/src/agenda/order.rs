//! A topological order of a table's groups, as a dataflow analysis has for its blocks. It is learnt by firing depth-first
//! once, and numbering the groups as they finish. They then fire in sweeps.

use std::collections::{BinaryHeap, VecDeque};

use super::{Group, WIDEST};
use crate::set::Set;

/// Places from here up are of groups that are not yet in the order; the rest of the number says who last reached it.
pub const UNPLACED: u32 = 1 << 31;
const BEING_PLACED: u32 = 0;
/// The credit that lets one group more fire in each batch of a sweep. Every group that fires earns one.
const CREDIT_PER_GROUP: usize = 4;
/// What it costs when a group is fed by its own batch, and so fires again. Wide batches save calls and wait for memory
/// together, so they widen until half of their groups do, or fewer if the repeats are large.
const CREDIT_PER_REPEAT: usize = 2;
const CHUNKS_PER_CREDIT: usize = 4;
/// After this many sweeps the order is learnt again, and after twice as many the next time.
const SWEEPS_TOLERATED: u64 = 4;

#[derive(Clone, Copy)]
enum Visit {
    Enter(u32),
    Leave(u32),
}

#[derive(Default)]
pub struct Order {
    placed: u32,
    firings: u32,
    stack: Vec<Visit>,
    /// The places of the first and the last group that this sweep has just fired.
    first: u32,
    last: u32,
    /// Decides how many groups fire together.
    credit: usize,
    /// Since the order was last learnt: the sweeps, and the groups that they fired.
    sweeps: u64,
    swept: usize,
    times_forgotten: u32,
    this_sweep: BinaryHeap<(u32, u32)>,
    next_sweep: BinaryHeap<(u32, u32)>,
}

impl Order {
    /// From places that another order gave, each with its group. All of those groups wait.
    pub fn with_places(places: Vec<(u32, u32)>) -> Self {
        let placed = places.iter().map(|&(place, _)| place).max().unwrap_or(0);
        Self { placed, next_sweep: places.into(), ..Self::default() }
    }

    /// About how many groups have yet to fire in this pass.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.stack.len() / 2 + self.this_sweep.len()
    }

    #[inline]
    pub fn has_ended_sweep(&self) -> bool {
        self.stack.is_empty() && self.this_sweep.is_empty()
    }

    /// Only the edges that carried something new were seen, so an order can be poor. It then takes many sweeps.
    #[inline]
    pub fn has_failed(&self, groups: usize) -> bool {
        self.has_ended_sweep() && self.sweeps >= SWEEPS_TOLERATED << self.times_forgotten && self.swept >= groups / 2
    }

    pub fn forget(&mut self, groups: &mut [Group], queue: &mut VecDeque<u32>) {
        groups.iter_mut().for_each(|group| group.place = UNPLACED);
        queue.extend(std::iter::from_fn(|| self.next_sweep.pop()).map(|(_, group)| group));
        *self = Self { times_forgotten: self.times_forgotten + 1, ..Self::default() };
    }

    /// The next group, depth-first, of those that have no place yet.
    #[inline]
    pub fn explore(&mut self, groups: &mut [Group], queue: &mut VecDeque<u32>) -> Option<u32> {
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
    pub fn sweep(&mut self, chosen: &mut Vec<u32>) {
        if self.this_sweep.is_empty() {
            std::mem::swap(&mut self.this_sweep, &mut self.next_sweep);
            self.sweeps += u64::from(!self.this_sweep.is_empty());
        }
        self.first = self.this_sweep.peek().map_or(0, |&(place, _)| place);
        for (place, group) in std::iter::from_fn(|| self.this_sweep.pop()).take(1 + self.credit / CREDIT_PER_GROUP) {
            chosen.push(group);
            self.last = place;
        }
        self.swept += chosen.len();
        self.credit = (self.credit + chosen.len()).min(CREDIT_PER_GROUP * (WIDEST - 1));
    }

    #[inline]
    pub fn reach(&mut self, group: u32, place: &mut u32, was_idle: bool, chunks: usize) {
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
                if place >= self.last {
                    self.credit = self.credit.saturating_sub(CREDIT_PER_REPEAT + chunks / CHUNKS_PER_CREDIT);
                }
                self.this_sweep.push((place, group));
            }
            place => self.next_sweep.push((place, group)),
        }
    }
}
