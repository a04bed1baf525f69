//! Gives part of a body a relation of its own, where no order of joining could do the rule in linear time.
//!
//! Sizes are not known yet, so a rewrite must be safe on any data: a `branch` never makes more facts than one of its atoms
//! has, nor the steps of a `closure` than the closure. Only a rule that is too `long` to plan is cut whatever that costs.

mod body;
mod branch;
mod closure;
mod long;
mod share;

pub use closure::linearise;

use crate::core::Rule;
use crate::lower::Schema;

/// With lattices no helper is shared, since one inside a recursion would keep values that later rules must not see.
pub fn rewrite(mut rules: Vec<Rule>, has_lattices: bool, schema: &mut Schema) -> Vec<Rule> {
    let mut helpers = share::Helpers::default();
    let mut rewritten = if has_lattices { Vec::new() } else { share::project_scans(&mut rules, &mut helpers, schema) };
    for mut rule in rules {
        while let Some(helper) = long::cut(&mut rule, schema) {
            rewritten.push(helper);
        }
        while let Some(helper) = branch::lift(&mut rule, schema) {
            rewritten.extend(if has_lattices { Some(helper) } else { helpers.unless_known(helper, &mut rule, schema) });
        }
        rewritten.push(rule);
    }
    rewritten
}
