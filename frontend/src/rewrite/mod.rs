//! Gives part of a body a relation of its own, where no order of joining could do the rule in linear time.
//!
//! Sizes are not known yet, so a rewrite must be safe on any data: a `branch` never makes more facts than one of its atoms
//! has, nor the steps of a `closure` than the closure. Only a rule that is too `long` to plan is cut whatever that costs.

mod body;
mod branch;
mod closure;
mod long;

pub use closure::linearise;

use crate::core::Rule;
use crate::lower::Schema;

pub fn rewrite(rules: Vec<Rule>, schema: &mut Schema) -> Vec<Rule> {
    let mut rewritten = Vec::with_capacity(rules.len());
    for mut rule in rules {
        while let Some(helper) = long::cut(&mut rule, schema) {
            rewritten.push(helper);
        }
        while let Some(helper) = branch::lift(&mut rule, schema) {
            rewritten.push(helper);
        }
        rewritten.push(rule);
    }
    rewritten
}
