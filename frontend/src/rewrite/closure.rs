//! A transitive rule joins a relation with itself, and so finds each fact once for every point on its way: cubic work for a
//! quadratic result. It is enough to extend each fact by one *step*, where the steps are the facts that came in any other way.
//! If the relation is symmetric too, it is enough that the steps are. With just two columns it is then an *equivalence*,
//! which its table can keep with no rules at all. A rule that wants the ends of a path to differ takes steps too, since the shortest
//! path between two points never comes back to the first.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashSet;

use super::share::shape;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Call, Literal, RelId, Rule, Var};
use crate::declarations::LatticeDeclaration;
use crate::lower::Schema;
use crate::strata::recursions;
use crate::term::Signature;

/// The two columns that a path runs between. Any others only say which graph it is in.
type Ends = [usize; 2];

/// The head and the body, if they are all atoms of one relation with a different variable in each column. The body may also
/// have so many calls.
fn plain_atoms(rule: &Rule, calls: usize) -> Option<(&Atom, Vec<&Atom>)> {
    let ([head], 1..=2) = (&rule.heads[..], rule.body.len().saturating_sub(calls)) else { return None };
    let body = Some(Vec::from_iter(rule.atoms())).filter(|atoms| atoms.len() + calls == rule.body.len())?;
    let is_plain =
        |atom: &Atom| atom.rel == head.rel && BTreeSet::from_iter(atom.field_vars()).len() == atom.args.len();
    (body.iter().all(|atom| is_plain(atom)) && is_plain(head)).then_some((head, body))
}

fn differences(one: &Atom, other: &Atom) -> Vec<usize> {
    (0..one.args.len()).filter(|&column| one.args[column] != other.args[column]).collect()
}

fn is_inequality(call: &Call) -> bool {
    call.builtin() == Some(Builtin::Unequal) && call.negated.is_none()
}

fn transitive(rule: &Rule) -> Option<Ends> {
    let (head, body) = plain_atoms(rule, rule.calls().count().min(1))?;
    let [left, right] = body[..] else { return None };
    let (&[to], &[from]) = (&differences(head, left)[..], &differences(head, right)[..]) else { return None };
    let parts_ends =
        |call: &Call| is_inequality(call) && [from, to].iter().all(|&end| call.args.contains(&head.args[end]));
    (from != to && left.args[to] == right.args[from] && rule.calls().all(parts_ends))
        .then_some([from.min(to), from.max(to)])
}

/// As `transitive`, for a binary relation that is symmetric, whichever way round the rule has its atoms.
fn joins_classes(rule: &Rule) -> Option<Ends> {
    let (head, body) = plain_atoms(rule, 0).filter(|(head, _)| head.args.len() == 2)?;
    let [left, right] = body[..] else { return None };
    let other =
        |atom: &Atom, own: &Arg| atom.args.iter().position(|arg| arg == own).map(|at| atom.args[1 - at].clone());
    let is_path = |[one, two]: [&Atom; 2]| {
        other(one, &head.args[0]).is_some_and(|middle| other(two, &head.args[1]) == Some(middle))
    };
    (is_path([left, right]) || is_path([right, left])).then_some([0, 1])
}

fn symmetric(rule: &Rule) -> Option<Ends> {
    let (head, body) = plain_atoms(rule, 0)?;
    let [atom] = body[..] else { return None };
    let [from, to] = differences(head, atom)[..] else { return None };
    (head.args[from] == atom.args[to] && head.args[to] == atom.args[from]).then_some([from, to])
}

/// Whether each body that derives a pair for a binary relation derives it both ways round, but for its transitive rules.
fn is_derived_both_ways(rel: RelId, rules: &[Rule]) -> bool {
    let heads = rules.iter().flat_map(|rule| rule.heads.iter().map(move |head| (rule, head)));
    let own = Vec::from_iter(heads.filter(|(rule, head)| head.rel == rel && transitive(rule).is_none()));
    // A shape does not say what a nested fact is made of.
    if own.iter().any(|(rule, _)| rule.heads.iter().any(|head| head.id.is_some())) {
        return false;
    }
    let shapes = FxHashSet::from_iter(own.iter().map(|(rule, head)| shape(rule.body.clone(), head.args.clone())));
    own.iter().all(|(rule, head)| shapes.contains(&shape(rule.body.clone(), head.args.iter().rev().cloned().collect())))
}

fn copy(from: RelId, to: RelId, like: &Rule) -> Rule {
    let args = Vec::from_iter((0..like.heads[0].args.len() as u32).map(|var| Arg::Var(Var(var))));
    let atom = |rel| Atom { rel, id: None, args: args.clone() };
    let (body, heads) = (vec![Literal::Match(atom(from))], vec![atom(to)]);
    Rule { body, heads, var_count: args.len() as u32, origin: like.origin, clauses: vec![like.clauses[0]] }
}

/// Whether a rule says nothing but what holds of any equivalence.
fn is_implied(rule: &Rule, rel: RelId) -> bool {
    let ends = |atom: &Atom| {
        Some([atom.args.first()?.var()?.index(), atom.args.last()?.var()?.index()]).filter(|_| atom.rel == rel)
    };
    let premises = rule.body.iter().filter(|it| !matches!(it, Literal::Call(call) if is_inequality(call)));
    let Some(body) = premises.map(|literal| ends(literal.matched()?)).collect::<Option<Vec<_>>>() else {
        return false;
    };
    let mut classes = UnionFind::new(rule.var_count as usize);
    body.into_iter().for_each(|[one, other]| _ = classes.union(one, other));
    !rule.heads.is_empty()
        && rule.heads.iter().all(|head| ends(head).is_some_and(|[one, other]| classes.equiv(one, other)))
}

/// Returns the rules that make steps of the given facts. They must run before any others.
pub fn linearise(
    rules: &mut Vec<Rule>,
    lattices: &[LatticeDeclaration],
    is_given: impl Fn(&Signature) -> bool,
    schema: &mut Schema,
) -> Vec<Rule> {
    let mut symmetries =
        BTreeSet::from_iter(rules.iter().filter_map(|rule| symmetric(rule).map(|ends| (rule.heads[0].rel, ends))));
    // And those in which a path may lead back to its start.
    let (mut closures, mut with_loops) = (BTreeMap::new(), BTreeSet::new());
    for rule in rules.iter() {
        let is_symmetric = |ends: &Ends| symmetries.contains(&(rule.heads[0].rel, *ends));
        let ends = transitive(rule).or_else(|| joins_classes(rule).filter(is_symmetric));
        with_loops.extend(ends.filter(|_| rule.calls().next().is_none()).map(|_| rule.heads[0].rel));
        ends.into_iter().for_each(|ends| _ = closures.entry(rule.heads[0].rel).or_insert((rule.clone(), ends)));
    }
    if closures.is_empty() {
        return Vec::new();
    }
    for &rel in closures.keys() {
        let signature = &schema.relations[rel.index()].signature;
        if signature.arity == 2 && !is_given(signature) && is_derived_both_ways(rel, rules) {
            symmetries.insert((rel, [0, 1]));
        }
    }
    // Steps make a relation grow in many small instalments, and other rules of its recursion would fire for each. That is
    // worth it only for a symmetric relation, whose classes are dense.
    let recursions = recursions(rules, schema);
    let is_alone = |rel: RelId| recursions.iter().filter(|&&it| it == recursions[rel.index()]).count() == 1;
    closures.retain(|rel, (_, ends)| is_alone(*rel) || symmetries.contains(&(*rel, *ends)));
    // Facts that are nested, and those of a lattice, do not all come through the heads of rules.
    closures.retain(|rel, _| lattices.iter().all(|it| *it.name != schema.relations[rel.index()].signature.name));
    for rule in rules.iter().chain(schema.computed.iter().flat_map(|computed| &computed.rules)) {
        let named = rule.body.iter().filter_map(Literal::atom).chain(&rule.heads).filter(|atom| atom.id.is_some());
        named.map(|atom| atom.rel).chain(rule.nodes()).for_each(|rel| _ = closures.remove(&rel));
    }
    closures.retain(|&rel, (_, ends)| {
        let relation = &mut schema.relations[rel.index()];
        relation.is_equivalence = relation.signature.arity == 2
            && !relation.keyed
            && with_loops.contains(&rel)
            && symmetries.contains(&(rel, *ends));
        !relation.is_equivalence
    });
    let is_equivalence = |head: &&Atom| schema.relations[head.rel.index()].is_equivalence;
    rules.retain(|rule| rule.heads.first().filter(is_equivalence).is_none_or(|head| !is_implied(rule, head.rel)));
    let with_steps = |(rel, (like, ends)): (RelId, (Rule, Ends))| {
        (rel, (schema.helper_at("steps", like.origin, like.heads[0].args.len()), like, ends))
    };
    let closures = BTreeMap::from_iter(closures.into_iter().map(with_steps));
    for rule in rules.iter_mut() {
        let own = rule.heads.first().and_then(|head| closures.get(&head.rel));
        let own =
            own.and_then(|&(steps, _, ends)| (transitive(rule).or(symmetric(rule)) == Some(ends)).then_some(steps));
        own.zip(rule.body.iter_mut().rev().find_map(Literal::atom_mut))
            .into_iter()
            .for_each(|(steps, last)| last.rel = steps);
        if own.is_none() || rule.body.len() == 1 {
            rule.heads.iter_mut().for_each(|head| head.rel = closures.get(&head.rel).map_or(head.rel, |it| it.0));
        }
    }
    let copies = closures.iter().map(|(&rel, (steps, like, _))| (copy(*steps, rel, like), copy(rel, *steps, like)));
    let (of_steps, of_given): (Vec<_>, _) = copies.unzip();
    rules.extend(of_steps);
    of_given
}
