//! The set of a negated atom rules nothing out until it is used, which may be several lookups after it has been found.
//! Those fail more often than the estimates say, so it is found as late as is nearly as cheap.

use super::ir::Step;
use super::pipeline::Pipeline;

/// How many times as often it may then be expected to run.
const MOST_GROWTH: f64 = 2.0;

impl Pipeline<'_> {
    pub fn delay_negations(&mut self) {
        for at in (0..self.steps.len().min(self.outlay.len())).rev() {
            let Step::Find { payload, or_empty: true, .. } = *self.steps[at] else { continue };
            let used = (at + 1..self.steps.len()).find(|&later| self.steps[later].reads().contains(&payload));
            let is_cheap = |&later: &usize| {
                self.outlay.get(later).is_some_and(|&(rows, _)| rows <= MOST_GROWTH * self.outlay[at].0)
            };
            if let Some(before) = (at + 1..=used.unwrap_or(at)).rev().find(is_cheap) {
                self.steps[at..before].rotate_left(1);
                self.outlay[at] = self.outlay[before];
                self.outlay[at..before].rotate_left(1);
            }
        }
    }
}
