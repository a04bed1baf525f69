//! The order in which the groups of a recursive table fire: a topological one, as a dataflow analysis has for its blocks.
//!
//! While groups fire, the table *traces* which of them feed which. From that graph each group gets a *level*: the length
//! of the longest path that leads to it, leaving out the edges that close a cycle. The groups of one level cannot feed
//! each other, so they fire together, on any number of threads. One pass through the levels is a *sweep*.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use slog_threads::Pool;

use super::feeding::{Edge, Feeding};

/// The credit that lets one group more fire together. Every group that fires earns one.
const CREDIT_PER_GROUP: usize = 4;
/// What it costs when a group is fed by one that fired with it, and so fires again. Firing several levels together saves
/// calls and waits for memory once, so more are taken until half of their groups repeat, or fewer if repeats are large.
const CREDIT_PER_REPEAT: usize = 2;
const CHUNKS_PER_CREDIT: usize = 4;
/// More sweeps than this suggest that edges have been missed.
const SWEEPS_TOLERATED: u32 = 4;
/// If all groups fire in it. With more, the other tables would fire too few at a time.
const BREAKS_PER_SWEEP: u64 = 32;
const FEWEST_BETWEEN_BREAKS: u64 = 1 << 10;
/// How many groups are worth having another thread find their levels.
const LEVEL_GRAIN: usize = 1 << 11;
/// And how many are, for a pass that only looks at each.
pub const GROUP_GRAIN: usize = 1 << 13;

/// When a group is to fire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn {
    pub sweep: u32,
    pub level: u32,
}

/// A graph, and the levels of its groups once some thread has found them.
#[derive(Default)]
struct Lesson {
    feeding: Feeding,
    levels: OnceLock<Arc<Vec<u32>>>,
}

impl Lesson {
    fn levels(&self) -> &Arc<Vec<u32>> {
        self.levels.get_or_init(|| self.feeding.levels().into())
    }
}

#[derive(Default)]
pub struct Order {
    lesson: Arc<Lesson>,
    /// The groups do not have its levels yet.
    is_pending: bool,
    pub is_learnt: bool,
    /// By group, whether some of its edges are known, so that it need not be traced.
    pub is_traced: Vec<bool>,
    /// How many firings there will have been when the levels are next worked out.
    pub next_learning: u64,
    /// And how many there were the last time.
    pub last_learning: u64,
    /// The first and the last level that are firing.
    pub now: Turn,
    pub last_level: u32,
    credit: usize,
    /// How many firings there will have been when other tables next get a turn.
    next_break: u64,
}

impl Order {
    /// The turn of a group that has just been fed, and the credit that this costs. One with no level fires soon.
    #[inline]
    pub fn turn(&self, level: &mut u32, chunks: usize) -> (Turn, usize) {
        if *level == 0 {
            *level = self.last_level + 1;
        }
        let is_repeat = (self.now.level + 1..=self.last_level).contains(level);
        let turn = Turn { sweep: self.now.sweep + u32::from(*level <= self.now.level), level: *level };
        (turn, if is_repeat { CREDIT_PER_REPEAT + chunks / CHUNKS_PER_CREDIT } else { 0 })
    }

    pub fn charge(&mut self, credit: usize) {
        self.credit = self.credit.saturating_sub(credit);
    }

    pub fn earn(&mut self, groups: usize, widest: usize) {
        self.credit = (self.credit + groups).min(CREDIT_PER_GROUP * (widest - 1));
    }

    /// How many groups should fire together, at the least.
    pub fn width(&self) -> usize {
        1 + self.credit / CREDIT_PER_GROUP
    }

    /// Whether other tables should get a turn, after so many firings in all. What they derive may then reach groups that are
    /// still to fire in this sweep, and would otherwise have to fire again.
    #[inline]
    pub fn takes_break(&mut self, firings: u64, groups: u32) -> bool {
        let is_due = firings >= self.next_break;
        if is_due {
            self.next_break = firings + (u64::from(groups) / BREAKS_PER_SWEEP).max(FEWEST_BETWEEN_BREAKS);
        }
        is_due
    }

    /// Whether all the groups should be traced again.
    pub fn has_failed(&self) -> bool {
        !self.is_traced.is_empty() && self.now.sweep >= SWEEPS_TOLERATED
    }

    pub fn note_learning(&mut self, firings: u64, groups: u32) {
        (self.last_learning, self.next_learning) = (firings, firings + u64::from(groups).max(firings / 2));
    }

    /// Starts the first sweep of new levels.
    pub fn restart(&mut self) {
        (self.is_pending, self.is_learnt, self.now, self.last_level) = (false, true, Turn::default(), 0);
    }

    /// Starts to find new levels. That cannot be shared out, so a spare thread does it while the old ones serve.
    pub fn learn(&mut self, traced: &[Vec<Edge>], groups: u32, pool: &Pool) {
        let feeding = self.lesson.feeding.with(traced, groups, pool);
        let has_edges = |piece: Range<usize>| Vec::from_iter(piece.map(|at| !feeding.targets(at as u32).is_empty()));
        self.is_traced = pool.map(pool.cut(0..groups as usize, GROUP_GRAIN), has_edges).concat();
        (self.lesson, self.is_pending) = (Lesson { feeding, levels: OnceLock::new() }.into(), true);
        let lesson = self.lesson.clone();
        match pool.cut(0..groups as usize, LEVEL_GRAIN).len() {
            2.. => pool.spawn(move || _ = lesson.levels()),
            _ => _ = lesson.levels(),
        }
    }

    /// If new levels have been found, or are overdue after so many firings in all: starts the first sweep, and returns the
    /// level of each group that there was, from 1 up.
    #[inline]
    pub fn take_levels(&mut self, firings: u64) -> Option<Arc<Vec<u32>>> {
        let is_overdue = || firings - self.last_learning > self.is_traced.len() as u64 / 4;
        (self.is_pending && (self.lesson.levels.get().is_some() || is_overdue())).then(|| {
            self.restart();
            self.lesson.levels().clone()
        })
    }
}
