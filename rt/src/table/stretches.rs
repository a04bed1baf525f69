//! Hands out a list so that each thread gets a long stretch of it. What a thread derives is then in the list's order.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

#[derive(Default)]
pub struct Stretches {
    records: Vec<u32>,
    /// For each thread, where what is left of its stretch starts, under where that ends.
    ends: Vec<CachePadded<AtomicU64>>,
}

fn length(ends: u64) -> u64 {
    (ends >> 32) - u64::from(ends as u32)
}

impl Stretches {
    pub fn new(records: Vec<u32>, threads: usize) -> Self {
        let bound = |thread: usize| (records.len() * thread / threads) as u64;
        let ends = (0..threads).map(|thread| AtomicU64::new(bound(thread + 1) << 32 | bound(thread)).into()).collect();
        Self { records, ends }
    }

    #[inline]
    pub fn left(&self) -> usize {
        self.ends.iter().map(|ends| length(ends.load(Relaxed)) as usize).sum()
    }

    /// Takes up to `most` from the front of a thread's own stretch, or else from the back of another.
    #[inline]
    pub fn take(&self, thread: usize, most: usize) -> &[u32] {
        let count = |ends: u64| length(ends).min(most as u64);
        let take_at = |distance: usize| {
            let shorten = |ends: u64| if distance == 0 { ends + count(ends) } else { ends - (count(ends) << 32) };
            let stretch = &self.ends[(thread + distance) % self.ends.len()];
            let ends = stretch.fetch_update(Relaxed, Relaxed, |ends| (count(ends) > 0).then(|| shorten(ends))).ok()?;
            let start = if distance == 0 { ends as u32 } else { (shorten(ends) >> 32) as u32 };
            Some(&self.records[start as usize..][..count(ends) as usize])
        };
        (0..self.ends.len()).find_map(take_at).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_keeps_to_its_stretch_and_then_takes_the_far_end_of_another() {
        let stretches = Stretches::new((0..10).collect(), 2);
        let taken = [(1, 2), (0, 3), (0, 3), (0, 2), (1, 2), (1, 2)].map(|(thread, most)| stretches.take(thread, most));
        assert_eq!(taken, [&[5, 6][..], &[0, 1, 2], &[3, 4], &[8, 9], &[7], &[]]);
        assert_eq!(stretches.left(), 0);
    }
}
