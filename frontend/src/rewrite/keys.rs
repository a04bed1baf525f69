//! Tells when the rest of a body could not look an atom up, because what they meet on is in none of its columns.

use super::body::Part;
use crate::arithmetic::OrderTest;
use crate::binding::bound_args;
use crate::core::{Arg, Atom, Call, Literal, Rule, Var};
use crate::inequalities::is_transparent;

pub fn results(literal: &Literal) -> impl Iterator<Item = Var> {
    let call = if let Literal::Call(call @ Call { negated: None, .. }) = literal { Some(call) } else { None };
    call.and_then(Call::operands_and_results).into_iter().flat_map(|(_, results)| results).filter_map(Arg::var)
}

pub fn has_results(rule: &Rule) -> bool {
    rule.body.iter().flat_map(results).next().is_some()
}

/// Whether it works out a key that the rest of the body works out too, so that neither can look the other up.
pub fn computes_key(part: &Part, is_lifted: impl Fn(&Atom) -> bool) -> bool {
    let is_matched = |key| part.rule.atoms().any(|atom| !is_lifted(atom) && atom.vars().any(|var| var == key));
    let meets = |key, literal: &Literal| match literal {
        Literal::Match(atom) => atom.vars().any(|var| var == key),
        _ => results(literal).any(|var| var == key),
    };
    let mut keys = part.inside().flat_map(|(_, literal)| results(literal)).filter(|&key| !is_matched(key));
    keys.any(|key| part.outside().any(|(_, literal)| meets(key, literal)))
}

/// Whether the rest gives a variable of the root that the part computes with, if need be by running its calls backwards.
fn can_look_up(part: &Part, root: &Atom) -> bool {
    let mut bound = vec![false; part.bound.len()];
    let atoms = part.outside().filter_map(|(_, literal)| literal.matched());
    atoms.flat_map(Atom::vars).for_each(|var| bound[var.index()] = true);
    for (_, literal) in Vec::from_iter(part.inside()).into_iter().rev() {
        if let Literal::Call(call @ Call { negated: None, .. }) = literal
            && call.builtin().is_some_and(|builtin| builtin.runs_with(&bound_args(call, &bound)))
        {
            literal.vars().for_each(|var| bound[var.index()] = true);
        }
    }
    let is_operand = |var| part.inside().any(|(_, literal)| results(literal).next().is_some() && literal.has(var));
    root.vars().any(|var| bound[var.index()] && is_operand(var))
}

/// The two sides of a test of order.
fn compared(literal: &Literal) -> Option<[Var; 2]> {
    let Literal::Call(call) = literal else { return None };
    OrderTest::of(call.builtin()?).and_then(|_| Some([call.args[0].var()?, call.args[1].var()?]))
}

/// Whether the rest must look it up by what it works out: a key, or the end of an interval from its start and its length. An
/// atom of a recursion must, for each new fact, and so must another such interval.
pub fn is_sought_by_result(part: &Part, root: &Atom, is_recursive: impl Fn(&Atom) -> bool) -> bool {
    let outside = || part.outside().map(|(_, literal)| literal);
    let is_fired =
        |var| outside().filter_map(Literal::matched).any(|it| is_recursive(it) && it.vars().any(|own| own == var));
    let sides = || outside().filter_map(compared).flat_map(|[one, other]| [[one, other], [other, one]]);
    // With one operand, a window on that may do.
    let hides_operand = |literal: &Literal| matches!(literal, Literal::Call(call) if !is_transparent(call));
    let ends = |literal| results(literal).filter(move |_| literal.vars().count() > 2 || hides_operand(literal));
    let meets_interval =
        sides().any(|[own, other]| part.bound[own.index()] && outside().flat_map(ends).any(|it| it == other));
    let is_sought = |literal| {
        let is_compared = |end| sides().any(|[own, other]| own == end && (meets_interval || is_fired(other)));
        results(literal).any(is_fired) || ends(literal).any(is_compared)
    };
    part.inside().any(|(_, literal)| is_sought(literal)) && !can_look_up(part, root)
}

/// Whether another atom of a recursion meets it only inside its nested pattern. Each new fact of that atom would have to
/// try all the nested facts that fit, of which this one may hold very few.
pub fn nests_key(part: &Part, root: &Atom, is_recursive: impl Fn(&Atom) -> bool) -> bool {
    let meets_inside = |other: &Atom| {
        let mut common = other.field_vars().filter(|var| part.bound[var.index()]).peekable();
        common.peek().is_some() && common.all(|var| root.vars().all(|own| own != var))
    };
    part.rule.roots().into_iter().any(|(at, other)| !part.members[at] && is_recursive(other) && meets_inside(other))
}
