//! The order in which the groups of a recursive table fire: a topological one, as a dataflow analysis has for its blocks.
//!
//! While groups fire, the table *traces* which of them feed which. From that graph each group gets a *level*: the length
//! of the longest path that leads to it, leaving out the edges that close a cycle. The groups of one level cannot feed
//! each other, so they fire together, on any number of threads. One pass through the levels is a *sweep*.

/// A group that has fired, and one that it fed.
pub type Edge = [u32; 2];

/// The credit that lets one group more fire together. Every group that fires earns one.
const CREDIT_PER_GROUP: usize = 4;
/// What it costs when a group is fed by one that fired with it, and so fires again. Firing several levels together saves
/// calls and waits for memory once, so more are taken until half of their groups repeat, or fewer if repeats are large.
const CREDIT_PER_REPEAT: usize = 2;
const CHUNKS_PER_CREDIT: usize = 4;
/// More sweeps than this suggest that edges have been missed.
const SWEEPS_TOLERATED: u32 = 4;

/// When a group is to fire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn {
    pub sweep: u32,
    pub level: u32,
}

#[derive(Default)]
pub struct Order {
    /// All that have been traced, sorted.
    edges: Vec<Edge>,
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

    /// Whether all the groups should be traced again.
    pub fn has_failed(&self) -> bool {
        !self.is_traced.is_empty() && self.now.sweep >= SWEEPS_TOLERATED
    }

    /// Returns the level of each group, from 1 up, and starts the first sweep.
    pub fn learn(&mut self, traced: Vec<Edge>, groups: u32) -> Vec<u32> {
        self.edges.extend(traced);
        radsort::sort_by_key(&mut self.edges, |&[source, _]| source);
        let starts = deduplicate(&mut self.edges, groups as usize);
        self.is_traced = starts.windows(2).map(|edges| edges[0] < edges[1]).collect();
        (self.is_learnt, self.now, self.last_level) = (true, Turn::default(), 0);
        levels(&self.edges, &starts)
    }
}

/// For edges that are sorted by source. Returns where each source's edges start, and then where the last end.
fn deduplicate(edges: &mut Vec<Edge>, groups: usize) -> Vec<u32> {
    let (mut last_source, mut starts) = (vec![u32::MAX; groups], vec![0; groups + 1]);
    edges.retain(|&[source, target]| std::mem::replace(&mut last_source[target as usize], source) != source);
    edges.iter().for_each(|&[source, _]| starts[source as usize + 1] += 1);
    (0..groups).for_each(|at| starts[at + 1] += starts[at]);
    starts
}

fn postorder(edges: &[Edge], starts: &[u32]) -> Vec<u32> {
    let groups = starts.len() - 1;
    let (mut is_seen, mut finished, mut stack) = (vec![false; groups], Vec::with_capacity(groups), Vec::new());
    for root in 0..groups {
        if !std::mem::replace(&mut is_seen[root], true) {
            stack.push((root, starts[root]));
        }
        while let Some((group, next)) = stack.last_mut() {
            if *next == starts[*group + 1] {
                finished.push(*group as u32);
                stack.pop();
                continue;
            }
            let target = edges[*next as usize][1] as usize;
            *next += 1;
            if !std::mem::replace(&mut is_seen[target], true) {
                stack.push((target, starts[target]));
            }
        }
    }
    finished
}

fn levels(edges: &[Edge], starts: &[u32]) -> Vec<u32> {
    let (mut levels, mut is_placed) = (vec![1; starts.len() - 1], vec![false; starts.len() - 1]);
    for group in postorder(edges, starts).into_iter().rev().map(|group| group as usize) {
        is_placed[group] = true;
        for &[_, target] in &edges[starts[group] as usize..starts[group + 1] as usize] {
            if !is_placed[target as usize] {
                levels[target as usize] = levels[target as usize].max(levels[group] + 1);
            }
        }
    }
    levels
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_comes_after_all_that_feed_it_from_outside_a_cycle() {
        let mut order = Order::default();
        assert_eq!(order.learn(vec![[3, 1], [1, 0], [3, 0], [3, 2], [3, 1]], 5), [3, 2, 2, 1, 1]);
        // What was traced before still counts.
        assert_eq!(order.learn(vec![[0, 4], [4, 5], [5, 4]], 6), [3, 2, 2, 1, 4, 5]);
    }
}
