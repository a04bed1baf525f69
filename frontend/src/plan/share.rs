//! Threads share a batch out by its entries. One entry may be most of the work, and then they share out one of its loops.

use super::ir::{Class, Step};
use super::pipeline::Pipeline;

/// An entry that costs fewer hash probes than this is never cut.
const LEAST_COST: f64 = 2048.0;
/// Every share repeats the steps before the loop, and passes over the others' matches.
const LEAST_MATCHES: f64 = 16.0;
const LEAST_COST_OF_MATCH: f64 = 16.0;

impl Pipeline<'_> {
    /// Adds a [`Step::Share`] to the outermost loop that has many costly matches, if any has.
    pub fn share_loop(&mut self) {
        let is_worth_it = |&at: &usize| {
            self.outlay.get(at + 1).is_some_and(|&(rows, before)| {
                let (rest, repeated) =
                    (self.cost - before, self.outlay[..=at].iter().map(|it| it.0).fold(rows, f64::max));
                rows >= LEAST_MATCHES * self.source_rows
                    && rest >= (LEAST_COST_OF_MATCH * repeated).max(LEAST_COST * self.source_rows)
            })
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
