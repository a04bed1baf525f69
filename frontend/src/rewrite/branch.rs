//! A *branch* is one atom with all that tests it or follows from it. It is lifted out if it has a variable that would
//! multiply the rest of the body for nothing, or if the rest could not otherwise look it up. Where a few values of that variable
//! are as good as all, a branch may also have the atoms that only lead to it.

use super::body::{Origins, Part, Split};
use super::keys::{computes_key, has_results, is_sought_by_result, nests_key};
use crate::arithmetic::comparison;
use crate::builtin::{Builtin, TextOp};
use crate::core::{Arg, Atom, Call, Callee, Join, Literal, Rule, Var};
use crate::inequalities::is_transparent;
use crate::intrinsic::{Intrinsic, Operator, Primitive};
use crate::lower::Schema;

/// Whether it tests a variable that nothing else wants, so that one match is as good as many.
fn is_witness(part: &Part, root: usize, shared: &[Var]) -> bool {
    let is_private = |var: &Var| !shared.contains(var) && part.uses[var.index()] > 1;
    let is_filter = |literal: &Literal| match literal {
        Literal::Call(call) => {
            call.builtin().is_some_and(|builtin| builtin.results() == 0 && builtin != Builtin::IsList)
        }
        Literal::Match(atom) => atom.id.is_none(),
        Literal::Absent(_) => true,
    };
    let is_tested = part
        .inside()
        .any(|(at, literal)| at != root && is_filter(literal) && literal.vars().any(|var| is_private(&var)));
    is_tested && rest_has_more(part, shared)
}

/// Whether the rest may have many matches for each of the part's.
fn rest_has_more(part: &Part, shared: &[Var]) -> bool {
    let mut others = part.outside().filter_map(|(_, literal)| literal.matched()).flat_map(Atom::field_vars);
    others.any(|var| !shared.contains(&var) && part.uses[var.index()] > 1)
}

/// Whether it only guards, with arithmetic that may overflow on a variable of its own. No search could stop at a first match.
fn is_risky_guard(part: &Part, shared: &[Var]) -> bool {
    let is_private = |literal: &Literal| part.may_overflow(literal) && literal.vars().all(|var| !shared.contains(&var));
    part.inside().any(|(_, literal)| is_private(literal)) && !gives_to_head(part, shared) && rest_has_more(part, shared)
}

/// Whether it gives a head a value that no other atom has.
fn gives_to_head(part: &Part, shared: &[Var]) -> bool {
    let is_matched = |var| part.outside().any(|(_, literal)| literal.matched().is_some() && literal.has(var));
    shared.iter().any(|&var| part.rule.has_in_head(var) && !is_matched(var))
}

/// Whether it only has to exist, with any value of some variable, for the rest to give a head values. In a recursion, those
/// would be derived again for each new value.
fn only_exists(part: &Part, shared: &[Var]) -> bool {
    let vars =
        |(_, literal): (usize, &Literal)| Vec::from_iter(literal.matched().into_iter().flat_map(Atom::field_vars));
    part.inside().flat_map(vars).any(|var| part.uses[var.index()] == 1)
        && part.outside().flat_map(vars).any(|var| !shared.contains(&var) && part.rule.has_in_head(var))
        && !gives_to_head(part, shared)
}

/// For each side of a comparison, the join that keeps the value which is likeliest to pass.
fn likeliest(builtin: Builtin) -> Option<[Join; 2]> {
    match builtin {
        Builtin::Text(TextOp::Before | TextOp::NotAfter)
        | Builtin::Typed(Intrinsic { operator: Operator::Less | Operator::AtMost, on: Primitive::Symbol }) => {
            Some([Join::First, Join::Last])
        }
        Builtin::Text(TextOp::After | TextOp::NotBefore) => Some([Join::Last, Join::First]),
        _ if comparison(builtin, std::cmp::Ordering::Less)? => Some([Join::Min, Join::Max]),
        _ => Some([Join::Max, Join::Min]),
    }
}

/// A lattice takes only the sort of value that its comparison does. This passes those, unless their type sees to that.
fn guard(join: Join, var: Var, comparison: &Literal) -> Option<Literal> {
    let (builtin, arity) = match comparison {
        _ if join.is_of_strings() => (Builtin::Text(TextOp::NotAfter), 2),
        Literal::Call(Call { callee: Callee::Builtin(Builtin::Typed(_)), .. }) => return None,
        _ => (Builtin::Min, 3),
    };
    Some(Literal::Call(Call { callee: Callee::Builtin(builtin), args: vec![Arg::Var(var); arity], negated: None }))
}

/// Whether the rest would have to search the branch by the order of a variable.
fn is_searched_by(part: &Part, var: Var) -> bool {
    let uses = || part.outside().map(|(_, literal)| literal).filter(|literal| literal.has(var));
    let orders = |call: &Call| {
        let is_operand = |(operands, _): (&[Arg], _)| operands.contains(&Arg::Var(var));
        call.builtin().and_then(likeliest).is_some()
            || is_transparent(call) && call.operands_and_results().is_some_and(is_operand)
    };
    uses().any(|literal| matches!(literal, Literal::Call(call) if orders(call)))
        && uses().all(|it| it.matched().is_none())
}

/// A variable that the rest only compares with one value, so that its greatest or its least is as good as all. A lattice
/// that is growing has no ordered index, so in a recursion no other variable may need one.
fn extreme(part: &Part, (root, is_recursive): (&Atom, bool), shared: &[Var]) -> Option<(Var, Join)> {
    if is_recursive && shared.iter().filter(|&&var| is_searched_by(part, var)).count() > 1 {
        return None;
    }
    let is_in_head = |var: Var| part.rule.has_in_head(var);
    let is_self_join = || part.outside().any(|(_, literal)| literal.matched().is_some_and(|atom| atom.rel == root.rel));
    shared.iter().copied().filter(|&var| !is_in_head(var)).find_map(|var| {
        let mut uses = part.outside().map(|(_, literal)| literal).filter(|it| it.has(var));
        let Literal::Call(call @ Call { negated: None, .. }) = uses.next().filter(|_| uses.next().is_none())? else {
            return None;
        };
        let (joins, at) = (likeliest(call.builtin()?)?, call.args.iter().position(|arg| arg.var() == Some(var))?);
        // Otherwise each key most often has one value, and this would only copy the relation.
        let may_multiply = is_self_join() || call.args[1 - at].var().is_some_and(is_in_head);
        may_multiply.then_some((var, joins[at]))
    })
}

/// A variable that the rest only wants to differ from some values, with how many of its own are sure to have one that does.
/// A search for that would be made again for each new fact of a recursion, or for each value that the branch gives a head.
fn witness(part: &Part, is_recursive: bool, shared: &[Var]) -> Option<(Var, usize)> {
    let outside = || part.outside().map(|(_, literal)| literal);
    let may_repeat = is_recursive || gives_to_head(part, shared);
    shared.iter().rev().copied().filter(|&var| may_repeat && !part.rule.has_in_head(var)).find_map(|var| {
        let is_inequality = |literal: &&Literal| matches!(literal, Literal::Call(call) if call.is_inequality());
        let uses = Vec::from_iter(outside().filter(|literal| literal.has(var)));
        let meets_head = uses.iter().flat_map(|it| it.vars()).any(|other| part.rule.has_in_head(other));
        (meets_head && uses.iter().all(is_inequality)).then_some((var, uses.len() + 1))
    })
}

/// Which values of a variable are as good as all.
#[derive(Clone, Copy)]
enum Enough {
    Extreme(Join),
    Witnesses(usize),
}

/// Takes one branch out of a rule, if any is worth it.
pub fn lift(
    rule: &Rule,
    origins: &Origins,
    is_recursive: impl Fn(&Atom) -> bool,
    schema: &mut Schema,
) -> Option<Split> {
    let roots = Some(rule.roots()).filter(|roots| roots.len() > 1)?;
    let is_lifted = |atom: &Atom| super::body::is_lifted(atom, schema);
    let empty = Part::empty(rule, schema);
    let branch = |take: &dyn Fn(&mut Part)| {
        let mut part = empty.clone();
        take(&mut part);
        part.detach(&roots).map(|shared| (part, shared))
    };
    let enough = |part: &Part, root: &Atom, shared: &[Var]| {
        let few = || witness(part, is_recursive(root), shared).map(|(var, count)| (var, Enough::Witnesses(count)));
        extreme(part, (root, is_recursive(root)), shared).map(|(var, join)| (var, Enough::Extreme(join))).or_else(few)
    };
    let tested = |&(at, root): &(usize, &Atom)| {
        let (part, shared) = branch(&|part| part.take(at))?;
        let enough = enough(&part, root, &shared);
        (enough.is_some()
            || is_witness(&part, at, &shared)
            || computes_key(&part, is_lifted)
            || nests_key(&part, root, &is_recursive))
        .then_some((part, shared, enough))
    };
    // Nothing else will do, so this one takes the calls that may overflow. It leaves out the atoms that may look it up.
    let computing = |&(at, root): &(usize, &Atom)| {
        let may_seek = |atom: &Atom| atom.id.is_none() && (is_recursive(atom) || is_lifted(atom));
        let (part, shared) = branch(&|part| part.take_with(at, |_, it| !it.matched().is_some_and(may_seek)))?;
        let extreme = is_recursive(root).then(|| extreme(&part, (root, true), &shared)).flatten();
        (extreme.is_some()
            || is_risky_guard(&part, &shared)
            || computes_key(&part, is_lifted)
            || is_sought_by_result(&part, root, &is_recursive))
        .then_some((part, shared, extreme.map(|(var, join)| (var, Enough::Extreme(join)))))
    };
    // One variable goes at a time, so that a chain of atoms costs no more than their facts.
    let joined = |(id, part): (Var, _)| {
        let shared = Part::detach(&part, &roots).filter(|_| !rule.has_in_head(id))?;
        let mut own = roots.iter().filter(|(at, root)| part.members[*at] && !is_lifted(root));
        let (last, enough) = own.find_map(|(_, root)| enough(&part, root, &shared))?;
        let keys = Vec::from_iter(shared.iter().copied().filter(|&var| var != last));
        let is_bounded = !keys.contains(&id) && (part.stores(&keys) || part.is_mirrored(origins));
        is_bounded.then_some((part, shared, Some((last, enough))))
    };
    // This comes last, since what has been lifted gets no key.
    let existing = |&(at, root): &(usize, &Atom)| {
        let (part, shared) = is_recursive(root).then(|| branch(&|part| part.take(at)))??;
        only_exists(&part, &shared).then_some((part, shared, None))
    };
    let mut candidates = roots.iter().rev().filter(|(_, atom)| !is_lifted(atom));
    let may_join = roots.len() > 2 && rule.calls().next().is_some();
    let (part, shared, enough) = (candidates.clone().find_map(tested))
        .or_else(|| has_results(rule).then(|| candidates.clone().find_map(computing))?)
        .or_else(|| may_join.then(|| empty.around_each_variable(&roots).into_iter().find_map(joined))?)
        .or_else(|| candidates.find_map(existing))?;
    let last = enough.map(|(var, _)| var);
    let mut split = part.split(shared.into_iter().filter(|&var| Some(var) != last).chain(last), schema);
    let Split { helper, rest, .. } = &mut split;
    let relation = &mut schema.relations[helper.heads[0].rel.index()];
    match enough {
        Some((last, Enough::Extreme(join))) => {
            let compared = rest.body.iter().rposition(|literal| literal.has(last)).expect("it is compared");
            if let Some(guard) = guard(join, last, &rest.body[compared]) {
                helper.body.push(guard);
                helper.clauses.push(rest.clauses[compared]);
            }
            relation.join = Some(join);
        }
        Some((_, Enough::Witnesses(count))) => relation.witnesses = Some(count),
        None => {}
    }
    Some(split)
}
