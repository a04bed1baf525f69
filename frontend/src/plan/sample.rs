//! Some of a relation's groups, from which to estimate what a lookup finds. Averages by column hide both that columns go
//! together and that a few values have most of the facts.

use std::hash::{BuildHasher, Hash};
use std::sync::Mutex;

use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

/// Fewer pairs of groups than this may agree by chance.
const FEWEST_PAIRS: usize = 4;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sample {
    /// For each group: one of its facts, end to end, and how many it has.
    rows: Vec<u64>,
    sizes: Vec<f64>,
    /// The share of all groups that these are.
    share: f64,
    #[serde(skip)]
    known: Mutex<FxHashMap<Vec<usize>, f64>>,
}

impl Sample {
    pub fn new(rows: Vec<u64>, sizes: Vec<f64>, groups: u64) -> Self {
        Self { share: sizes.len() as f64 / groups as f64, rows, sizes, known: Mutex::default() }
    }

    /// How many facts of other groups agree on these columns with a fact that is taken at random.
    pub fn neighbours(&self, columns: &[usize]) -> f64 {
        let mut known = self.known.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if let Some(&count) = known.get(columns) {
            return count;
        }
        let (mut seen, mut pairs, mut weight) = (FxHashMap::<u64, (usize, f64)>::default(), 0, 0.0);
        seen.reserve(self.sizes.len());
        for (row, facts) in self.rows.chunks((self.rows.len() / self.sizes.len().max(1)).max(1)).zip(&self.sizes) {
            let (groups, earlier) = seen.entry(FxBuildHasher.hash_one(Projection(row, columns))).or_default();
            (pairs, weight) = (pairs + *groups, weight + 2.0 * *earlier * facts);
            (*groups, *earlier) = (*groups + 1, *earlier + facts);
        }
        let facts: f64 = self.sizes.iter().sum();
        let count = if pairs < FEWEST_PAIRS { 0.0 } else { weight / (self.share * facts) };
        *known.entry(columns.into()).or_insert(count)
    }
}

struct Projection<'a>(&'a [u64], &'a [usize]);

impl Hash for Projection<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.1.iter().for_each(|&column| self.0.get(column).hash(state));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_value_counts_for_all_who_have_it() {
        // Of 1,000 facts, half have the same second column. Every other fact is in the sample.
        let rows = (0..500).flat_map(|at| [at, if at < 250 { 0 } else { at }]);
        let sample = Sample::new(rows.collect(), vec![1.0; 500], 1000);
        assert_eq!(sample.neighbours(&[0]), 0.0);
        assert_eq!(sample.neighbours(&[1]), 249.0);
    }
}
