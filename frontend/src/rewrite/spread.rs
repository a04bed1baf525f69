//! A record is often *spread* over several relations, as an interval is in `(start b l) (end b h)`. No index has its fields
//! together. Most often a join can start from there, but where the rest must search for it, its atoms are joined first.

use super::body::{Origins, Part, Split, is_lifted};
use super::keys::{computes_key, has_results, is_sought_by_result, results};
use crate::arithmetic::OrderTest;
use crate::core::{Atom, Call, Rule, Var};
use crate::lower::Schema;

/// The lesser and the greater side of a test of order.
fn ordered(call: &Call) -> Option<[Var; 2]> {
    let test = OrderTest::of(call.builtin()?).filter(|_| call.negated.is_none())?;
    let [first, second] = [call.args[0].var()?, call.args[1].var()?];
    Some(if test.first_is_less { [first, second] } else { [second, first] })
}

fn binds(part: &Part, vars: [Var; 2]) -> bool {
    vars.iter().all(|var| part.bound[var.index()])
}

/// The variables on which the rest joins a part.
fn keys(part: &Part) -> impl Iterator<Item = Var> {
    part.outside().filter_map(|(_, it)| it.matched()).flat_map(Atom::vars).filter(|key| part.bound[key.index()])
}

/// One rule's body.
struct Records<'a> {
    /// Each root, with all that follows from it.
    whole: Vec<(&'a Atom, Part<'a>)>,
    /// The roots that each variable ties.
    spread: Vec<Part<'a>>,
    tests: Vec<[Var; 2]>,
}

impl Records<'_> {
    fn holder(&self, vars: [Var; 2]) -> Option<&Atom> {
        self.whole.iter().find(|(_, part)| binds(part, vars)).map(|&(root, _)| root)
    }

    /// The tests of which a part has the lesser side alone, or else the greater: each as its own side, and the other.
    fn crossing(&self, part: &Part, own: usize) -> impl Iterator<Item = [Var; 2]> {
        let sides = self.tests.iter().map(move |test| [test[own], test[1 - own]]);
        sides.filter(|[own, other]| part.bound[own.index()] && !part.bound[other.index()])
    }

    /// Whether it has the two ends of an interval, which meets another such, or an atom from which a join may have to start.
    fn has_sought_interval(&self, part: &Part, must_start: impl Fn(&Atom) -> bool) -> bool {
        let is_apart = |other: &Part| part.inside().all(|(at, _)| !other.members[at]);
        let must_search = |ends| match self.holder(ends) {
            Some(atom) => must_start(atom),
            None => self.spread.iter().any(|other| binds(other, ends) && is_apart(other)),
        };
        let mut ends = self.crossing(part, 0).flat_map(|low| self.crossing(part, 1).map(move |high| (low, high)));
        ends.any(|([low, above], [high, below])| self.holder([low, high]).is_none() && must_search([below, above]))
    }

    /// Whether one of its variables is compared within a group that another of its atoms gives. What ties them might itself be a
    /// large group.
    fn is_compared_in_group(&self, part: &Part) -> bool {
        let mut compared = self.crossing(part, 0).chain(self.crossing(part, 1)).map(|[own, _]| own);
        compared.any(|own| keys(part).any(|key| self.holder([key, own]).is_none()))
    }

    fn computes_from_several(&self, part: &Part) -> bool {
        let own = || self.whole.iter().filter(|(_, whole)| whole.inside().all(|(at, _)| part.members[at]));
        part.inside()
            .flat_map(|(_, literal)| results(literal))
            .any(|it| own().all(|(_, whole)| !whole.bound[it.index()]))
    }
}

/// Takes one such record out of a rule, if it needs that.
pub fn lift(
    rule: &Rule,
    origins: &Origins,
    is_recursive: impl Fn(&Atom) -> bool,
    schema: &mut Schema,
) -> Option<Split> {
    let tests = Vec::from_iter(rule.calls().filter_map(ordered));
    let may_search = !tests.is_empty() || has_results(rule);
    let roots = may_search.then(|| rule.roots()).filter(|roots| roots.len() > 2)?;
    let (empty, is_lifted) = (Part::empty(rule, schema), |atom: &Atom| is_lifted(atom, schema));
    let whole = roots.iter().map(|&(at, root)| (root, empty.with_root(at, &roots))).collect();
    let spread = empty.around_each_variable(&roots).into_iter().map(|(_, part)| part).collect();
    let records = Records { whole, spread, tests };
    let sought = |part: &Part| {
        let (shared, root) = (part.detach(&roots)?, part.inside().find_map(|(_, literal)| literal.matched())?);
        // With a stored key, the rest may want very little of a large join.
        let is_stored = |key| part.stores(&[key]);
        let is_needed_whole = part.is_mirrored(origins) || !keys(part).any(is_stored);
        let has_sought_result = || computes_key(part, is_lifted) || is_sought_by_result(part, root, &is_recursive);
        let is_sought = records.has_sought_interval(part, |atom| is_recursive(atom) || is_lifted(atom))
            || part.is_mirrored(origins) && records.is_compared_in_group(part)
            || is_needed_whole && records.computes_from_several(part) && has_sought_result();
        is_sought.then_some(shared)
    };
    // Of the helpers, only a lattice is sure to leave a record as small as it was.
    let may_multiply = |atom: &Atom| is_lifted(atom) && schema.relations[atom.rel.index()].join.is_none();
    let mut parts =
        records.spread.iter().filter(|part| !part.inside().filter_map(|(_, it)| it.matched()).any(may_multiply));
    let (part, shared) = parts.find_map(|part| Some((part, sought(part)?)))?;
    Some(part.split(shared, schema))
}
