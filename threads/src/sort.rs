//! Sorts on all threads: halves the items about their median until there are enough parts, and sorts each.

use std::cmp::Ordering;

use crate::pool::Pool;

const LEAST_PART: usize = 1 << 10;

impl Pool {
    pub fn sort_by<T: Send>(&self, items: &mut [T], compare: impl Fn(&T, &T) -> Ordering + Sync) {
        if items.is_sorted_by(|a, b| compare(a, b).is_le()) {
            return;
        }
        let wanted = self.cut(0..items.len(), LEAST_PART).len().min(2 * self.threads());
        let mut parts = vec![items];
        while 2 * parts.len() <= wanted {
            let halves = self.map(parts, |part| {
                part.select_nth_unstable_by(part.len() / 2, &compare);
                <[_; 2]>::from(part.split_at_mut(part.len() / 2))
            });
            parts = halves.into_iter().flatten().collect();
        }
        self.for_each(&mut parts, |part| part.sort_unstable_by(&compare));
    }
}
