//! Threads share a batch out by its entries. One entry may be most of the work, and then they share out one of its loops.

use super::ir::{Class, Step};
use super::pipeline::Pipeline;

/// An entry that costs fewer hash probes than this is never cut.
const LEAST_COST: f64 = 2048.0;
/// Every share repeats the steps before the loop, and passes over the others' matches.
const LEAST_MATCHES: f64 = 16.0;
const LEAST_COST_OF_MATCH: f64 = 16.0;

/// `outlay` is a pipeline's, up to the step after a loop.
fn is_worth_sharing(outlay: &[(f64, f64)], cost: f64, source_rows: f64) -> bool {
    let Some(&(matches, before)) = outlay.last() else { return false };
    let repeated = outlay.iter().map(|&(rows, _)| rows).fold(0.0, f64::max);
    matches >= LEAST_MATCHES * source_rows
        && cost - before >= (LEAST_COST_OF_MATCH * repeated).max(LEAST_COST * source_rows)
}

impl Pipeline<'_> {
    /// Adds a [`Step::Share`] to the outermost loop that has many costly matches, if any has.
    pub fn share_loop(&mut self) {
        let is_worth_it = |&at: &usize| {
            self.outlay.get(..at + 2).is_some_and(|outlay| is_worth_sharing(outlay, self.cost, self.source_rows))
        };
        let is_whole = |step: &Step| {
            matches!(step, Step::Each { first_only: false, .. } | Step::Between { .. } | Step::Words { .. })
        };
        let words = |at: usize| Vec::from_iter(self.steps[at].writes().into_iter().filter(|reg| reg.1 == Class::Word));
        let mut loops = (0..self.steps.len()).filter(|&at| is_whole(&self.steps[at]) && !words(at).is_empty());
        if let Some(at) = loops.find(is_worth_it) {
            self.steps.insert(at + 1, Step::Share(words(at)).into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_is_not_shared_after_a_much_longer_one() {
        assert!(is_worth_sharing(&[(1.0, 0.0), (500.0, 1e3), (100.0, 2e3)], 5e4, 1.0));
        assert!(!is_worth_sharing(&[(1.0, 0.0), (1e5, 1e5), (100.0, 2e5)], 25e4, 1.0));
    }
}
