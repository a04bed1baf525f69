//! The part of a table that one thread at a time may change: the sets and the deltas of the keys that hash to it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crossbeam_utils::CachePadded;
use slog_threads::Pool;

use super::classes::Classes;
use super::frontier::Frontier;
use super::queue::{Queue, Queues};
use crate::set::{Heap, Scratch, WideChunk, Workspace};

#[derive(Default)]
pub struct Shard {
    pub heap: Heap,
    pub interning: Workspace,
    pub queue: Queue,
    pub frontier: Frontier,
    /// For an equivalence, which has only this shard.
    pub classes: Option<Box<Classes>>,
    /// What has been added to old records since the last run.
    pub journal: Vec<(u32, WideChunk)>,
    pub chunks: Scratch,
    pub news: Scratch,
}

/// Writers borrow a shard. The lock is for threads that take deltas from a table which they share.
#[derive(Default)]
pub struct ShardCell(CachePadded<Mutex<Shard>>);

impl ShardCell {
    #[inline]
    pub fn get_mut(&mut self) -> &mut Shard {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, Shard> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Queues for Vec<ShardCell> {
    #[inline]
    fn all(&mut self) -> impl Iterator<Item = &mut Queue> {
        self.iter_mut().map(|shard| &mut shard.get_mut().queue)
    }

    #[inline]
    fn of(&mut self, shard: u32) -> &mut Queue {
        &mut self[shard as usize].get_mut().queue
    }
}

impl Shard {
    pub fn bytes(&self) -> usize {
        self.heap.bytes + self.classes.as_ref().map_or(0, |classes| classes.bytes())
    }

    /// Shares all out among `count` new shards.
    pub fn split(self, count: usize, shard_of: impl Fn(u32) -> usize, pool: &Pool) -> Vec<ShardCell> {
        let mut parts: Vec<Self> =
            self.heap.split(count, pool).into_iter().map(|heap| Self { heap, ..Self::default() }).collect();
        parts.iter_mut().for_each(|part| part.interning.credit = self.interning.credit.share(count));
        let Queue { ready, later, traced, .. } = self.queue;
        ready.into_iter().for_each(|record| parts[shard_of(record)].queue.ready.push_back(record));
        later.into_iter().for_each(|waiting| parts[shard_of(waiting.1)].queue.later.push(waiting));
        traced.into_blocks().enumerate().for_each(|(at, block)| parts[at % count].queue.traced.adopt(block));
        self.journal.into_iter().for_each(|line| parts[shard_of(line.0)].journal.push(line));
        let mut changes = vec![Vec::new(); count];
        self.frontier.into_changes().for_each(|change| changes[shard_of(change.record())].push(change));
        parts.iter_mut().zip(changes).for_each(|(part, changes)| part.frontier = Frontier::of(changes));
        parts.into_iter().map(|part| ShardCell(Mutex::new(part).into())).collect()
    }
}
