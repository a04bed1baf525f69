//! The graph of which groups feed which, for a table that is partitioned, and the levels that all ranks find in it together.
//!
//! An edge stays where it was traced, which is at its target. A source on another rank is a *ghost* here, and its own rank
//! knows who watches it. A group is placed once all that feed it have been, so no rank reads more than its own edges.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;
use slog_threads::Pool;

use super::feeding::{Edge, Feeding};
use super::insert::NO_SOURCE;
use crate::net::exchange::{Exchange, Failure};

/// Marks a source that is named for all ranks.
const NAMED: u32 = 1 << 31;
/// So that groups and ghosts can both be numbered. Any beyond this get no level.
const MOST_GROUPS: u32 = 1 << 30;

/// Cycles that nothing leads into may be many, and to start them one by one would take as many exchanges. So a
/// part of the groups is started, which doubles each time.
const FIRST_STARTED_ONE_IN: usize = 64;

/// What a rank says at an exchange, unless it is the level of the next group that it would force.
const SENDING: u32 = 0;
const UNTOUCHED: u32 = u32::MAX - 1;
const FINISHED: u32 = u32::MAX;

/// The name by which all ranks know a source, if it can have one.
#[inline]
pub fn name(source: u32, rank: usize, ranks: usize) -> u32 {
    match u64::from(source) * ranks as u64 + rank as u64 {
        _ if source & NAMED != 0 => source,
        name if name < NAMED.into() => name as u32 | NAMED,
        _ => NO_SOURCE,
    }
}

/// Another rank's ghost of a group of this one's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Watcher {
    node: u32,
    rank: u32,
    ghost: u32,
}

/// The even nodes are this rank's groups, and the odd ones are ghosts.
#[derive(Default)]
pub struct Crossing {
    feeding: Feeding,
    nodes: u32,
    /// By name.
    ghosts: FxHashMap<u32, u32>,
    /// Sorted.
    watchers: Vec<Watcher>,
}

impl Crossing {
    /// Adds edges, among as many groups as before or more. All ranks must call it.
    pub fn extend(
        &mut self,
        mut traced: Vec<Vec<Edge>>,
        groups: u32,
        exchange: &mut Exchange,
        pool: &Pool,
    ) -> Result<(), Failure> {
        let (own_rank, ranks, groups) = (exchange.rank() as u32, exchange.size() as u32, groups.min(MOST_GROUPS));
        let mut parcels = vec![Vec::new(); exchange.size()];
        let mut node_of = |source: u32| {
            let (name, next) = (source & !NAMED, self.ghosts.len() as u32);
            if source == name || name % ranks == own_rank {
                let group = if source == name { source } else { name / ranks };
                return (group < groups).then(|| 2 * group);
            }
            (next + 1 < MOST_GROUPS).then(|| {
                *self.ghosts.entry(name).or_insert_with(|| {
                    parcels[(name % ranks) as usize].extend([name / ranks, 2 * next + 1]);
                    2 * next + 1
                })
            })
        };
        for edges in &mut traced {
            edges.retain_mut(|edge| {
                let [source, target] = *edge;
                let Some(source) = node_of(source).filter(|_| target < groups) else { return false };
                *edge = [source, 2 * target];
                source != 2 * target
            });
        }
        for (parcel, rank) in exchange.all_to_all(parcels, 0)?.0.iter().zip(0..) {
            // The node after the last group stands for those that have none, and nothing feeds it.
            let watcher = |&[group, ghost]: &[u32; 2]| Watcher { node: 2 * group.min(groups), rank, ghost };
            self.watchers.extend(parcel.as_chunks().0.iter().map(watcher));
        }
        self.watchers.sort_unstable();
        self.nodes = 2 * (groups + 1).max(self.ghosts.len() as u32);
        self.feeding = self.feeding.with(&traced, self.nodes, pool);
        Ok(())
    }

    fn groups(&self) -> impl Iterator<Item = u32> + use<> {
        (0..self.nodes).step_by(2)
    }

    /// By group, whether some of its edges are known.
    pub fn traced(&self) -> Vec<bool> {
        let mut traced = Vec::from_iter(self.groups().map(|node| !self.feeding.targets(node).is_empty()));
        self.watchers.iter().for_each(|watcher| traced[watcher.node as usize / 2] = true);
        traced
    }

    /// By group, from 1 up, and how many exchanges that took. All ranks must call it.
    pub fn levels(&self, exchange: &mut Exchange) -> Result<(Vec<u32>, u64), Failure> {
        let mut placing = Placing::new(self);
        for exchanges in 1.. {
            let parcels = placing.place_free(exchange.size());
            let mut least = [if parcels.iter().all(Vec::is_empty) { placing.next_to_force() } else { SENDING }];
            for parcel in exchange.all_to_all_with(parcels, 0, &mut least)?.0 {
                parcel.as_chunks().0.iter().for_each(|&[ghost, level]| placing.free(ghost, level));
            }
            match least {
                [FINISHED] => return Ok((self.groups().map(|it| placing.levels[it as usize]).collect(), exchanges)),
                [SENDING] => {}
                [level] => placing.force(level),
            }
        }
        unreachable!("each exchange or the next places a group")
    }
}

/// One rank's part in finding the levels.
struct Placing<'a> {
    graph: &'a Crossing,
    /// By node: its level so far, and how many nodes it waits for, which is 0 once it is free.
    levels: Vec<u32>,
    feeders: Vec<u32>,
    /// By group, where its watchers start.
    first_watchers: Vec<u32>,
    free: Vec<u32>,
    /// Those that a placed node feeds, by the level that they had then.
    touched: BinaryHeap<Reverse<(u32, u32)>>,
    /// All groups before this node are free.
    first_waiting: u32,
    started_one_in: usize,
}

impl<'a> Placing<'a> {
    fn new(graph: &'a Crossing) -> Self {
        let (mut feeders, mut first_watchers) = (vec![0; graph.nodes as usize], vec![0; graph.nodes as usize / 2 + 1]);
        (0..graph.nodes).flat_map(|node| graph.feeding.targets(node)).for_each(|&it| feeders[it as usize] += 1);
        graph.watchers.iter().for_each(|watcher| first_watchers[watcher.node as usize / 2 + 1] += 1);
        (1..first_watchers.len()).for_each(|at| first_watchers[at] += first_watchers[at - 1]);
        let free = graph.groups().filter(|&node| feeders[node as usize] == 0).collect();
        let levels = vec![1; graph.nodes as usize];
        Self {
            graph,
            levels,
            feeders,
            first_watchers,
            free,
            touched: BinaryHeap::new(),
            first_waiting: 0,
            started_one_in: FIRST_STARTED_ONE_IN,
        }
    }

    fn free(&mut self, node: u32, level: u32) {
        (self.levels[node as usize], self.feeders[node as usize]) = (level, 0);
        self.free.push(node);
    }

    /// Goes as far as it can alone. Returns, for each rank, its ghosts that have been placed, each with its level.
    fn place_free(&mut self, ranks: usize) -> Vec<Vec<u32>> {
        let mut parcels = vec![Vec::new(); ranks];
        while let Some(node) = self.free.pop() {
            let (level, group) = (self.levels[node as usize], node as usize / 2);
            if node % 2 == 0 {
                let watchers = self.first_watchers[group] as usize..self.first_watchers[group + 1] as usize;
                self.graph.watchers[watchers].iter().for_each(|it| parcels[it.rank as usize].extend([it.ghost, level]));
            }
            self.graph.feeding.targets(node).iter().for_each(|&target| self.feed(target, level + 1));
        }
        parcels
    }

    /// An edge to a group that is free already closes a cycle.
    fn feed(&mut self, node: u32, level: u32) {
        let (known, feeders) = (self.levels[node as usize], self.feeders[node as usize]);
        match feeders {
            0 => {}
            1 => self.free(node, known.max(level)),
            _ => {
                self.touched.extend((known == 1).then_some(Reverse((level, node))));
                (self.levels[node as usize], self.feeders[node as usize]) = (known.max(level), feeders - 1);
            }
        }
    }

    /// Where all that are left wait on cycles, those with the lowest level stop waiting.
    fn next_to_force(&mut self) -> u32 {
        while let Some(&Reverse((level, node))) = self.touched.peek() {
            let (known, is_waiting) = (self.levels[node as usize], self.feeders[node as usize] > 0);
            if is_waiting && known == level {
                return level;
            }
            self.touched.pop();
            self.touched.extend(is_waiting.then_some(Reverse((known, node))));
        }
        while self.feeders.get(self.first_waiting as usize) == Some(&0) {
            self.first_waiting += 2;
        }
        if self.first_waiting < self.graph.nodes { UNTOUCHED } else { FINISHED }
    }

    fn force(&mut self, level: u32) {
        if level == UNTOUCHED {
            let waiting = Vec::from_iter(self.graph.groups().filter(|&node| self.feeders[node as usize] > 0));
            waiting[..waiting.len().div_ceil(self.started_one_in)].iter().for_each(|&node| self.free(node, 1));
            self.started_one_in = self.started_one_in.div_ceil(2);
            return;
        }
        while self.next_to_force() == level {
            self.touched.pop().into_iter().for_each(|Reverse((level, node))| self.free(node, level));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::loopback::on_ranks;

    /// Node `n` is group `n / ranks` of rank `n % ranks`. The edges come in two lessons.
    fn levels(ranks: usize, nodes: usize, edges: &[[usize; 2]]) -> Vec<u32> {
        let by_rank = on_ranks(ranks, |comm| {
            let (mut exchange, mut graph) = (Exchange::new(comm), Crossing::default());
            let rank = exchange.rank();
            for some in edges.chunks(edges.len().div_ceil(2)) {
                let own = some.iter().filter(|[_, to]| to % ranks == rank);
                let traced =
                    own.map(|[from, to]| [name((from / ranks) as u32, from % ranks, ranks), (to / ranks) as u32]);
                graph
                    .extend(vec![traced.collect()], nodes.div_ceil(ranks) as u32, &mut exchange, &Pool::default())
                    .unwrap();
            }
            graph.levels(&mut exchange).unwrap().0
        });
        Vec::from_iter((0..nodes).map(|node| by_rank[node % ranks][node / ranks]))
    }

    #[test]
    fn a_group_comes_after_all_that_feed_it_from_outside_a_cycle() {
        let edges = [[3, 1], [1, 0], [3, 0], [3, 2], [3, 1], [0, 4], [4, 5], [5, 4], [5, 6], [6, 6]];
        for ranks in 1..=4 {
            assert_eq!(levels(ranks, 8, &edges), [3, 2, 2, 1, 4, 5, 6, 1], "{ranks}");
        }
    }

    #[test]
    fn a_cycle_that_nothing_leads_into_is_cut_in_few_places() {
        let ring = Vec::from_iter((0..60).map(|node| [node, (node + 1) % 60]));
        for ranks in 1..=4 {
            let levels = levels(ranks, 60, &ring);
            let cuts = ring.iter().filter(|&&[from, to]| levels[from] >= levels[to]).count();
            assert!((1..=ranks).contains(&cuts), "{ranks}: {levels:?}");
        }
    }
}
