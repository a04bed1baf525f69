//! Gives each lattice a table of its own, which holds one value for each key. The relation that the user named keeps only
//! the facts that are given.
//!
//! That table takes the lesser or the greater of two numbers by itself. For any other join, rules make *offers*, and one
//! more rule joins each offer with the present value, and overwrites that. Two such writes can cross, but the one that
//! stays is joined with all the offers again, so nothing is lost.

use super::Schema;
use crate::binding::Binder;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Call, Callee, Join, Lattice, Literal, RelId, Rule, Stratum, Var};
use crate::declarations::LatticeDeclaration;
use crate::diagnostic::Diagnostic;
use crate::source::Span;

fn call(callee: Callee, args: &[&Arg]) -> Literal {
    Literal::Call(Call { callee, args: args.iter().copied().cloned().collect(), negated: None })
}

fn join_of(declaration: &LatticeDeclaration, schema: &Schema) -> Result<(Join, Callee), Diagnostic> {
    let LatticeDeclaration { join, span, .. } = declaration;
    let own = schema.computed.iter().position(|it| *it.signature.name == **join && it.signature.arity == 3);
    match (own.map(|index| index as u32), &**join) {
        (Some(index), _) if Binder::new(&schema.computed).computes(index, vec![true, true, false]) => {
            Ok((Join::Overwrite, Callee::Computed(index)))
        }
        (Some(_), _) => {
            Err(Diagnostic::error(*span, format!("`{join}` cannot work out its third argument from the first two")))
        }
        (None, "min") => Ok((Join::Min, Callee::Builtin(Builtin::Min))),
        (None, "max") => Ok((Join::Max, Callee::Builtin(Builtin::Max))),
        (None, _) => Err(Diagnostic::error(*span, format!("`{join}` cannot be a lattice's join"))
            .help("a join is `min`, `max`, or a computed relation with three arguments")),
    }
}

/// The rules that one lattice needs, all with the same variables: the key, and then three values.
struct Scaffold {
    key: Vec<Arg>,
    values: [Arg; 3],
    span: Span,
}

impl Scaffold {
    fn atom(&self, rel: RelId, values: &[&Arg]) -> Atom {
        Atom { rel, id: None, args: self.key.iter().chain(values.iter().copied()).cloned().collect() }
    }

    fn rule(&self, body: Vec<Literal>, heads: Vec<Atom>) -> Rule {
        Rule {
            clauses: vec![self.span; body.len()],
            body,
            heads,
            var_count: self.key.len() as u32 + 3,
            origin: self.span,
        }
    }
}

/// Gives each head for a table of numbers a rule of its own, which passes over any other value.
fn guard_heads(rule: Rule, table: RelId, join: Callee, span: Span) -> Vec<Rule> {
    let (own, others): (Vec<Atom>, Vec<Atom>) = rule.heads.iter().cloned().partition(|head| head.rel == table);
    if own.is_empty() {
        return vec![rule];
    }
    let guarded = |head: Atom| {
        let (mut guarded, value) = (rule.clone(), head.args.last().expect("a lattice has a column"));
        guarded.body.push(call(join, &[value; 3]));
        guarded.heads.retain(|other| other.id.is_some());
        guarded.heads.push(head);
        guarded.clauses.push(span);
        guarded
    };
    let is_built =
        |head: &Atom| others.iter().any(|other| other.id.is_some() && other.id == head.args[head.args.len() - 1].var());
    let mut rules = Vec::from_iter(own.into_iter().filter(|head| !is_built(head)).map(guarded));
    rules.extend((!others.is_empty()).then_some(Rule { heads: others, ..rule }));
    rules
}

fn lower_one(rules: &mut Vec<Rule>, schema: &mut Schema, rel: RelId, (join, callee): (Join, Callee), span: Span) {
    let arity = schema.relations[rel.index()].signature.arity;
    let table = schema.members(rel, "lattice");
    schema.relations[table.index()].join = Some(join);
    let offers = if join == Join::Overwrite { schema.helper_for(rel, "offers", arity) } else { table };
    for rule in &mut *rules {
        rule.body.iter_mut().filter_map(Literal::atom_mut).filter(|it| it.rel == rel).for_each(|it| it.rel = table);
        rule.heads.iter_mut().filter(|head| head.rel == rel).for_each(|head| head.rel = offers);
    }
    schema.aggregates.iter_mut().filter(|it| it.source == rel).for_each(|it| it.source = table);

    let var = |number: usize| Arg::Var(Var(number as u32));
    let it = Scaffold { key: (0..arity - 1).map(var).collect(), values: [0, 1, 2].map(|at| var(arity - 1 + at)), span };
    let [offer, old, new] = &it.values;
    rules.push(it.rule(vec![Literal::Match(it.atom(rel, &[offer]))], vec![it.atom(offers, &[offer])]));
    let mut lattice = Lattice { rel, table, offers, checks: None, span };
    if join != Join::Overwrite {
        *rules = std::mem::take(rules).into_iter().flat_map(|rule| guard_heads(rule, table, callee, span)).collect();
        return schema.lattices.push(lattice);
    }
    let (started, witness) =
        (schema.helper_for(rel, "started", arity - 1), schema.helper_for(rel, "unjoined", arity + 1));
    let both = [Literal::Match(it.atom(offers, &[offer])), Literal::Match(it.atom(table, &[old]))];
    let rises = [call(callee, &[old, offer, new]), call(Callee::Builtin(Builtin::Unequal), &[old, new])];
    let unjoined = Call { callee, args: vec![old.clone(), offer.clone(), old.clone()], negated: Some(vec![false; 3]) };
    rules.extend([
        it.rule(vec![both[0].clone()], vec![it.atom(table, &[offer]), it.atom(started, &[])]),
        it.rule([&both[..], &rises].concat(), vec![it.atom(table, &[new])]),
        it.rule([&both[..], &[Literal::Call(unjoined)]].concat(), vec![it.atom(witness, &[old, offer])]),
    ]);
    lattice.checks = Some([started, witness]);
    schema.lattices.push(lattice);
}

pub fn lower(rules: &mut Vec<Rule>, declarations: &[LatticeDeclaration], schema: &mut Schema) -> Vec<Diagnostic> {
    let mut messages = Vec::new();
    for declaration @ LatticeDeclaration { name, span, .. } in declarations {
        let is_named = |&rel: &RelId| {
            let relation = &schema.relations[rel.index()];
            relation.listed && *relation.signature.name == **name
        };
        let relations = Vec::from_iter((0..schema.relations.len() as u32).map(RelId).filter(is_named));
        if schema.computed_names.contains(name) {
            messages.push(Diagnostic::error(*span, format!("`{name}` is computed, so it cannot be a lattice")));
        } else if relations.is_empty() {
            messages.push(Diagnostic::warning(*span, format!("the lattice `{name}` has no rules or facts")));
        }
        for rel in relations {
            let is_nested = |rule: &&Rule| {
                rule.atoms().chain(&rule.heads).any(|it| it.rel == rel && it.id.is_some())
                    || rule.nodes().any(|it| it == rel)
            };
            let nesting = rules.iter().chain(schema.computed.iter().flat_map(|it| &it.rules)).find(is_nested);
            let (relation, nesting) = (&schema.relations[rel.index()], nesting.map(|rule| rule.origin));
            match join_of(declaration, schema) {
                Err(error) => messages.push(error),
                _ if relation.signature.arity == 0 => {
                    messages
                        .push(Diagnostic::error(*span, format!("`{name}/0` has no column for the lattice's value")));
                }
                _ if nesting.is_some() || relation.keyed => messages.push(
                    Diagnostic::error(
                        nesting.unwrap_or(*span),
                        format!("a fact of the lattice `{name}` cannot be nested or named"),
                    )
                    .help("it may be replaced, so it has no identity: use its columns instead"),
                ),
                Ok(join) => lower_one(rules, schema, rel, join, *span),
            }
        }
    }
    messages
}

/// Lets only a key's first offer become its value unjoined. This negation needs no stratum of its own, since an offer that
/// slips past it is mended as any crossed write is.
pub fn admit_first_offers(strata: &mut [Stratum], lattices: &[Lattice]) {
    for rule in strata.iter_mut().flat_map(|stratum| &mut stratum.rules) {
        let is_started =
            |head: &&Atom| lattices.iter().any(|it| it.checks.is_some_and(|[started, _]| started == head.rel));
        if let Some(started) = rule.heads.iter().find(is_started).cloned() {
            rule.body.push(Literal::Absent(started));
            rule.clauses.push(rule.origin);
        }
    }
}
