//! A shard's part of an agenda, which its writer changes while others change theirs.

use std::collections::VecDeque;

use super::feeding::{Edge, Trace};
use super::order::Turn;
use crate::set::Scratch;

/// The groups of one shard that have a delta.
#[derive(Default)]
pub struct Queue {
    pub ready: VecDeque<u32>,
    /// Those that must wait for their turn, and that the agenda has yet to collect.
    pub later: Vec<(Turn, u32)>,
    pub traced: Trace,
    pub scratch: Scratch,
}

/// What feeding groups has done to the agenda.
#[derive(Clone, Copy, Default)]
pub struct Effect {
    pub readied: usize,
    pub postponed: usize,
    pub credit: usize,
}

impl Effect {
    pub fn and(self, other: Self) -> Self {
        Self {
            readied: self.readied + other.readied,
            postponed: self.postponed + other.postponed,
            credit: self.credit + other.credit,
        }
    }
}

/// The queues of all a table's shards.
pub trait Queues {
    fn all(&mut self) -> impl Iterator<Item = &mut Queue>;
    fn of(&mut self, shard: u32) -> &mut Queue;

    fn take_traced(&mut self) -> Vec<Vec<Edge>> {
        self.all().flat_map(|queue| std::mem::take(&mut queue.traced).into_blocks()).collect()
    }
}
