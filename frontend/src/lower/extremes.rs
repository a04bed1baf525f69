//! A subsumption that keeps each key's least or greatest number is a lattice, if its recursion is monotone. The best values
//! then fire first, and the others are never stored.

use std::collections::BTreeSet;

use super::Schema;
use crate::arithmetic::OrderTest;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Call, Join, Literal, RelId, Rule, Var};
use crate::intrinsic::{Intrinsic, Operator, Primitive};
use crate::module::Restriction;

#[derive(Clone, Copy)]
struct Extreme {
    rel: RelId,
    column: usize,
    join: Join,
}

/// The side of a comparison of integers that a lesser value would help, and then the other.
fn sides(call: &Call) -> Option<[&Arg; 2]> {
    let test = OrderTest::of(call.builtin()?).filter(|test| test.on == Primitive::Signed && call.negated.is_none())?;
    let [left, right] = &call.args[..] else { return None };
    Some(if test.first_is_less { [left, right] } else { [right, left] })
}

/// The positions of the operands with which a call's result rises.
fn rising_operands(call: &Call) -> &'static [usize] {
    match call.builtin().filter(|_| call.negated.is_none()) {
        Some(Builtin::Typed(Intrinsic { operator, on: Primitive::Signed })) => match operator {
            Operator::Add | Operator::Min | Operator::Max => &[0, 1],
            Operator::Subtract => &[0],
            _ => &[],
        },
        _ => &[],
    }
}

impl Extreme {
    /// If the only rule that subsumes a relation's facts compares one column, and wants the others equal.
    fn of(rel: RelId, rule: &Rule) -> Option<Self> {
        let [first, second] = rule.atoms().collect::<Vec<_>>()[..] else { return None };
        let gone = &rule.heads[0].args;
        let kept = match [first, second].map(|atom| (atom.rel == rel).then_some(&atom.args)) {
            [Some(own), Some(other)] | [Some(other), Some(own)] if own == gone => other,
            _ => return None,
        };
        let column = (0..gone.len()).find(|&at| gone[at] != kept[at])?;
        let pair = [&gone[column], &kept[column]];
        let vars = BTreeSet::from_iter(gone.iter().chain([pair[1]]).filter_map(Arg::var));
        let is_plain = gone[column + 1..] == kept[column + 1..] && vars.len() == gone.len() + 1;
        let is_on_pair = |call: &Call| pair.iter().all(|arg| call.args.contains(arg));
        let tests = Vec::from_iter(rule.calls().filter(|call| !(call.is_inequality() && is_on_pair(call))));
        let ([test], true) = (&tests[..], is_plain && rule.body.len() == 2 + rule.calls().count()) else { return None };
        let [lesser, _] = sides(test).filter(|_| is_on_pair(test))?;
        Some(Self { rel, column, join: if lesser == pair[1] { Join::Min } else { Join::Max } })
    }

    /// Whether a rule of its recursion would give as good a value, for the same key, from a better one.
    fn is_monotone(self, rule: &Rule) -> bool {
        let read = rule.atoms().filter(|atom| atom.rel == self.rel).map(|atom| atom.args[self.column].var());
        let (Some(mut values), [head]) = (read.collect::<Option<Vec<Var>>>(), &rule.heads[..]) else { return false };
        let rising = |call: &Call, values: &[Var]| {
            rising_operands(call).iter().filter_map(|&at| call.args[at].var()).filter(|it| values.contains(it)).count()
        };
        let mut waiting = Vec::from_iter(rule.calls());
        while let Some(at) = waiting.iter().position(|call| rising(call, &values) > 0) {
            let Some(result) = waiting.swap_remove(at).args.last().and_then(Arg::var) else { return false };
            values.push(result);
        }
        // Each of those must be given once, and used only where a better one does no harm.
        let is_value = |arg: &Arg| arg.var().is_some_and(|var| values.contains(&var));
        let tested = rule.calls().filter_map(sides).map(|sides| sides[usize::from(self.join == Join::Max)]);
        let harmless = rule.calls().map(|call| rising(call, &values)).sum::<usize>()
            + tested.chain([&head.args[self.column]]).filter(|arg| is_value(arg)).count();
        let uses = rule.body.iter().flat_map(Literal::vars).chain(head.vars()).filter(|var| values.contains(var));
        uses.count() == BTreeSet::from_iter(&values).len() + harmless
    }

    /// The same fact in a table whose last column has the value.
    fn in_table(self, table: RelId, atom: &Atom) -> Atom {
        let mut args = atom.args.clone();
        args[self.column..].rotate_left(1);
        Atom { rel: table, id: None, args }
    }

    fn lower(self, restriction: &Restriction, rules: &mut Vec<Rule>, schema: &mut Schema) {
        let (rel, arity) = (self.rel, schema.relations[self.rel.index()].signature.arity);
        let (table, members) = (schema.helper_for(rel, "extreme", arity), schema.members(rel, "members"));
        schema.relations[table.index()].join = Some(self.join);
        schema.aggregates.iter_mut().filter(|it| it.source == rel).for_each(|it| it.source = members);
        rules.retain(|rule| !derives(rule, restriction.subsumed));
        for rule in &mut *rules {
            let is_inside = recurs(rule, rel);
            let heads = rule.heads.iter_mut().filter(|_| is_inside);
            for atom in rule.body.iter_mut().filter_map(Literal::atom_mut).chain(heads).filter(|it| it.rel == rel) {
                *atom = if is_inside { self.in_table(table, atom) } else { Atom { rel: members, ..atom.clone() } };
            }
        }
        let (args, origin) = ((0..arity as u32).map(|var| Arg::Var(Var(var))).collect(), restriction.span);
        let given = Atom { rel, id: None, args };
        let (offered, kept) = (self.in_table(table, &given), Atom { rel: members, ..given.clone() });
        rules.extend([(given, offered.clone()), (offered, kept)].map(|(from, to)| Rule {
            body: vec![Literal::Match(from)],
            heads: vec![to],
            var_count: arity as u32,
            origin,
            clauses: vec![origin],
        }));
    }
}

fn derives(rule: &Rule, rel: Option<RelId>) -> bool {
    rule.heads.iter().any(|head| Some(head.rel) == rel)
}

fn recurs(rule: &Rule, rel: RelId) -> bool {
    derives(rule, Some(rel)) && rule.reads().any(|it| it == rel)
}

fn extreme(restriction: &Restriction, rules: &[Rule], recursions: &[usize]) -> Option<Extreme> {
    let &Restriction { rel, subsumed, ref domains, limit, .. } = restriction;
    let [subsumption] = rules.iter().filter(|rule| derives(rule, subsumed)).collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_other = |other: usize| other != rel.index() && Some(RelId(other as u32)) != subsumed;
    let is_alone = !(0..recursions.len()).any(|other| recursions[other] == recursions[rel.index()] && is_other(other));
    let extreme = Extreme::of(rel, subsumption).filter(|_| is_alone && domains.is_empty() && limit.is_none())?;
    let mut recursive = rules.iter().filter(|rule| recurs(rule, rel)).peekable();
    (recursive.peek().is_some() && recursive.all(|rule| extreme.is_monotone(rule))).then_some(extreme)
}

/// Takes those restrictions out of the schema. `recursions` has a number for each relation, which those of one recursion share.
pub fn lower(rules: &mut Vec<Rule>, schema: &mut Schema, recursions: &[usize]) {
    for restriction in std::mem::take(&mut schema.restrictions) {
        match extreme(&restriction, rules, recursions) {
            Some(extreme) => extreme.lower(&restriction, rules, schema),
            None => schema.restrictions.push(restriction),
        }
    }
}
