//! Gives part of a body a relation of its own, where no order of joining could do the rule in linear time.
//!
//! Sizes are not known yet, so a rewrite should be safe on any data: a `branch` or a `guard` makes no more facts than one of its
//! atoms has, nor the steps of a `closure` than the closure. One side of a self-join, or a `spread` record, is stored whole only
//! where the rule would most likely go through all of it anyway. A rule that is too `long` to plan is cut whatever that costs.

mod body;
mod branch;
mod closure;
mod guard;
mod heads;
mod keys;
mod long;
mod midpoint;
mod overflow;
mod share;
mod spread;

use body::{Origins, Split};
pub use closure::linearise;

use crate::core::{Atom, RelId, Rule};
use crate::lower::Schema;
use crate::strata::recursions;

/// A test of whether a relation is in the recursion of one of a rule's heads. No helper is.
fn recursive_in<'a>(rule: &Rule, recursions: &'a [usize]) -> impl Fn(&RelId) -> bool + use<'a> {
    let own = Vec::from_iter(rule.heads.iter().filter_map(|head| recursions.get(head.rel.index())));
    move |rel| recursions.get(rel.index()).is_some_and(|it| own.contains(&it))
}

fn lift(rule: &Rule, origins: &Origins, is_recursive: impl Fn(&RelId) -> bool, schema: &mut Schema) -> Option<Split> {
    let is_recursive = |atom: &Atom| origins.behind(atom).iter().any(&is_recursive);
    branch::lift(rule, origins, is_recursive, schema)
        .or_else(|| guard::lift(rule, schema))
        .or_else(|| spread::lift(rule, origins, is_recursive, schema))
}

/// With lattices no helper is shared, since one inside a recursion would keep values that later rules must not see.
pub fn rewrite(rules: Vec<Rule>, has_lattices: bool, schema: &mut Schema) -> Vec<Rule> {
    let mut rules = midpoint::divide_all(rules, schema);
    let (mut helpers, recursions) = (share::Helpers::default(), recursions(&rules, schema));
    let mut rewritten = if has_lattices { Vec::new() } else { share::project_scans(&mut rules, &mut helpers, schema) };
    let separate = |rule: Rule| {
        let is_recursive = recursive_in(&rule, &recursions);
        heads::separate(rule, |atom| !has_lattices && is_recursive(&atom.rel), schema)
    };
    let mut origins = Origins::default();
    for mut rule in Vec::from_iter(rules.into_iter().flat_map(separate)) {
        let is_recursive = recursive_in(&rule, &recursions);
        while let Some(Split { helper, rest, for_overflows }) = long::cut(&rule, schema) {
            rule = rest;
            rewritten.extend([helper].into_iter().chain(for_overflows));
        }
        while let Some(Split { helper, rest, for_overflows }) = lift(&rule, &origins, &is_recursive, schema) {
            rule = rest;
            origins.note(&helper);
            rewritten.extend(if has_lattices { Some(helper) } else { helpers.unless_known(helper, &mut rule, schema) });
            rewritten.extend(for_overflows);
        }
        rewritten.push(rule);
    }
    rewritten
}
