//! The graph of which groups of a table feed which, and their levels in it.

use slog_threads::Pool;

/// A group that has fired, and one that it fed.
pub type Edge = [u32; 2];

/// How many edges are worth another thread.
const EDGE_GRAIN: usize = 1 << 13;
/// Each part reads all the new edges, so more would gain little.
const MOST_PARTS: usize = 4;
/// Groups are dealt to the parts in blocks, so that each gets some of the old and some of the new.
const BLOCK_BITS: u32 = 8;
const EDGES_PER_BLOCK: usize = 1 << 11;

/// Edges as they are found. They lie in blocks, since the arrays of many shards would leave a hole each time that they grew.
#[derive(Default)]
pub struct Trace {
    full: Vec<Vec<Edge>>,
    last: Vec<Edge>,
}

impl Trace {
    #[inline]
    pub fn count(&self) -> usize {
        EDGES_PER_BLOCK * self.full.len() + self.last.len()
    }

    #[inline]
    pub fn push(&mut self, edge: Edge) {
        if self.last.last() == Some(&edge) {
            return;
        }
        if self.last.len() == EDGES_PER_BLOCK {
            self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(EDGES_PER_BLOCK)));
        }
        self.last.push(edge);
    }

    /// Takes over a block of another trace.
    pub fn adopt(&mut self, block: Vec<Edge>) {
        match block.len() {
            EDGES_PER_BLOCK => self.full.push(block),
            _ => block.into_iter().for_each(|edge| self.push(edge)),
        }
    }

    pub fn into_blocks(self) -> impl Iterator<Item = Vec<Edge>> {
        self.full.into_iter().chain([self.last])
    }
}

/// The edges from some of the groups, which one thread has sorted.
struct Part {
    /// Where each source's targets start, and then where the last end.
    starts: Vec<u32>,
    targets: Vec<u32>,
}

impl Part {
    /// Keeps the first of each source's edges to one target.
    fn deduplicate(&mut self, groups: u32) {
        let (mut last_source, mut kept) = (vec![u32::MAX; groups as usize], 0);
        for place in 0..self.starts.len() - 1 {
            for at in std::mem::replace(&mut self.starts[place], kept)..self.starts[place + 1] {
                let target = self.targets[at as usize];
                self.targets[kept as usize] = target;
                kept += u32::from(std::mem::replace(&mut last_source[target as usize], place as u32) != place as u32);
            }
        }
        *self.starts.last_mut().expect("there is an end") = kept;
        self.targets.truncate(kept as usize);
        self.targets.shrink_to_fit();
    }
}

#[derive(Default)]
pub struct Feeding {
    groups: u32,
    /// Their number is a power of 2, if there are any groups.
    parts: Vec<Part>,
}

/// A group's part, of 2 to the power of `bits`, and its place there.
#[inline(always)]
fn locate(group: u32, bits: u32) -> (usize, usize) {
    let (block, offset) = (group >> BLOCK_BITS, group % (1 << BLOCK_BITS));
    ((block % (1 << bits)) as usize, (block >> bits << BLOCK_BITS | offset) as usize)
}

impl Feeding {
    #[inline]
    pub fn targets(&self, group: u32) -> &[u32] {
        let (part, place) = locate(group, self.parts.len().trailing_zeros());
        let Part { starts, targets } = &self.parts[part];
        &targets[starts[place] as usize..starts[place + 1] as usize]
    }

    /// The same with more edges, among as many groups or more.
    pub fn with(&self, traced: &[Vec<Edge>], groups: u32, pool: &Pool) -> Self {
        let count = self.groups as usize + traced.iter().map(Vec::len).sum::<usize>();
        let bits = pool.cut(0..count, EDGE_GRAIN).len().clamp(1, pool.threads().min(MOST_PARTS)).ilog2();
        let parts = pool.map(0..1 << bits, |part| {
            let own = |group| Some(locate(group, bits)).filter(|it| it.0 == part).map(|it| it.1);
            let old = || (0..self.groups).filter_map(|group| Some((own(group)?, self.targets(group))));
            let new = || traced.iter().flatten().filter_map(|&[source, target]| Some((own(source)?, target)));
            // Two ahead, so that the cursors end up as the starts.
            let mut starts = vec![0; (locate(groups, bits).1 | ((1 << BLOCK_BITS) - 1)) + 3];
            old().for_each(|(place, targets)| starts[place + 2] = targets.len() as u32);
            new().for_each(|(place, _)| starts[place + 2] += 1);
            (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
            let mut targets = vec![0; starts.pop().unwrap_or(0) as usize];
            let mut put = |(place, target): (usize, u32)| {
                targets[starts[place + 1] as usize] = target;
                starts[place + 1] += 1;
            };
            old().for_each(|(place, targets)| targets.iter().for_each(|&target| put((place, target))));
            new().for_each(put);
            let mut part = Part { starts, targets };
            part.deduplicate(groups);
            part
        });
        Self { groups, parts }
    }

    /// Of the groups that feed any.
    fn postorder(&self) -> Vec<u32> {
        let mut is_seen = Vec::from_iter((0..self.groups).map(|group| self.targets(group).is_empty()));
        let mut finished = Vec::with_capacity(self.groups as usize);
        let mut see = |group: u32| !std::mem::replace(&mut is_seen[group as usize], true);
        let mut stack = Vec::new();
        for root in 0..self.groups {
            stack.extend(see(root).then(|| (root, self.targets(root).iter())));
            while let Some((group, targets)) = stack.last_mut() {
                match targets.find(|&&target| see(target)) {
                    Some(&target) => stack.push((target, self.targets(target).iter())),
                    None => {
                        finished.push(*group);
                        stack.pop();
                    }
                }
            }
        }
        finished
    }

    /// By group, from 1 up.
    pub fn levels(&self) -> Vec<u32> {
        /// Is above any level, so that no edge back can raise the group.
        const PLACED: u32 = 1 << 31;
        let mut levels = vec![1; self.groups as usize];
        for group in self.postorder().into_iter().rev() {
            let next = levels[group as usize] + 1;
            levels[group as usize] |= PLACED;
            self.targets(group).iter().for_each(|&it| levels[it as usize] = levels[it as usize].max(next));
        }
        levels.iter_mut().for_each(|level| *level &= !PLACED);
        levels
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_comes_after_all_that_feed_it_from_outside_a_cycle() {
        let pool = Pool::default();
        let first = Feeding::default().with(&[vec![[3, 1], [1, 0], [3, 0]], vec![[3, 2], [3, 1]]], 5, &pool);
        assert_eq!((first.levels(), first.targets(3)), (vec![3, 2, 2, 1, 1], &[1, 0, 2][..]));
        assert_eq!(first.with(&[vec![[0, 4], [4, 5], [5, 4]]], 6, &pool).levels(), [3, 2, 2, 1, 4, 5]);
    }

    #[test]
    fn threads_find_the_same_levels() {
        for groups in [255, 256, 1023, 1024, 3000] {
            let chain = |start| Vec::from_iter((start..groups).step_by(2).map(|group| [group, group - 1]));
            let half = Feeding::default().with(&[chain(1)], groups, &Pool::new(2, true));
            let whole = half.with(&[chain(2), chain(1)], groups, &Pool::new(4, true));
            assert_eq!(whole.levels(), Vec::from_iter((1..=groups).rev()));
        }
    }
}
