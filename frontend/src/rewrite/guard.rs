//! A *guard* is some atoms that give the heads nothing, with tests between them, as in "`k` has two children". It would be tried
//! again for each match of the rest, or the rest for each of its own. So it is worked out once, for each key.

use super::body::{Part, Split};
use crate::core::{Atom, Literal, Rule, Var};
use crate::lower::Schema;

/// Whether it can neither end the run nor build a fact, and binds only what it stores.
fn is_plain(literal: &Literal) -> bool {
    match literal {
        Literal::Match(atom) | Literal::Absent(atom) => atom.id.is_none(),
        Literal::Call(call) => call.builtin().is_some_and(|it| it.results() == 0 && !it.is_reversible()),
    }
}

/// The guard that an atom starts, with the variables that it shares with the rest. One of its atoms has all of those.
fn guard<'a>(rule: &'a Rule, (first, atom): (usize, &Atom), schema: &Schema) -> Option<(Part<'a>, Vec<Var>)> {
    let gives_more = |other: &&Atom| other.vars().any(|var| rule.has_in_head(var) && atom.vars().all(|own| own != var));
    let of_givers = Vec::from_iter(rule.atoms().filter(gives_more).flat_map(Atom::vars));
    let is_own = |var: Var| !rule.has_in_head(var) && !of_givers.contains(&var);
    let (mut part, mut next) = ((!of_givers.is_empty()).then(|| Part::empty(rule, schema))?, Some(first));
    while let Some(at) = next {
        part.take_alone(at);
        let is_tied = |literal: &Literal| literal.vars().any(|var| part.bound[var.index()] && is_own(var));
        next = part.outside().find(|(_, literal)| is_tied(literal)).map(|(at, _)| at);
    }
    let (shared, literals) = (part.shared(), Vec::from_iter(part.inside().map(|(_, literal)| literal)));
    let is_closed =
        literals.iter().all(|it| is_plain(it) && !part.may_lapse(it) && it.vars().all(|var| part.stores(&[var])));
    let spans_atoms = literals.iter().any(|it| !part.stores(&Vec::from_iter(it.vars())));
    (is_closed && spans_atoms && part.stores(&shared)).then_some((part, shared))
}

/// Takes one guard out of a rule, if it has any.
pub fn lift(rule: &Rule, schema: &mut Schema) -> Option<Split> {
    let roots = Some(rule.roots()).filter(|roots| roots.len() > 2 && roots.len() < rule.body.len())?;
    let (part, shared) = roots.into_iter().find_map(|root| guard(rule, root, schema))?;
    Some(part.split(shared, schema))
}
