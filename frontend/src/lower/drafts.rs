//! A computed relation, or a rule that offers a lattice a value, builds nested facts that may come to nothing. Those are
//! *drafts*: they have keys, but fire no rules and show in no output.
//!
//! A relation that has drafts keeps its true *members* in a second one. A draft becomes a member once a stored fact, or a
//! lattice's final value, holds it.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::Schema;
use crate::binding::{Binder, bound_args, given_vars, stored_vars};
use crate::core::{Arg, Atom, Call, Callee, Computed, Literal, RelId, Rule, Stratum, Var};
use crate::source::Span;

/// The relations whose facts a rule's calls build, once these variables are bound.
fn built_by(rule: &Rule, mut bound: Vec<bool>, binder: &Binder, computed: &[Computed]) -> BTreeSet<RelId> {
    let (mut built, mut seen, mut rules) = (BTreeSet::new(), FxHashSet::default(), Vec::new());
    let mut rule = rule;
    loop {
        for at in binder.order(rule, (0..rule.body.len()).collect(), &mut bound.clone()) {
            if let Literal::Call(call @ Call { negated: None, .. }) = &rule.body[at] {
                match (call.callee, bound_args(call, &bound)) {
                    (Callee::Node(rel), given) if given.last() == Some(&false) => _ = built.insert(rel),
                    (Callee::Computed(index), given) if seen.insert((index, given.clone())) => {
                        rules
                            .extend(computed[index as usize].rules.iter().map(|rule| (rule, given_vars(rule, &given))));
                    }
                    _ => {}
                }
            }
            rule.body[at].vars().for_each(|var| bound[var.index()] = true);
        }
        let Some(next) = rules.pop() else { return built };
        (rule, bound) = next;
    }
}

/// A pattern for what a computed relation gives back must match a draft too, so it takes the fact apart and looks
/// nothing up.
pub fn open_results(rule: &mut Rule, binder: &Binder, drafted: &BTreeSet<RelId>) {
    let is_result = |atom: &Atom, rule: &Rule| {
        let is_argument =
            rule.calls().any(|call| call.builtin().is_none() && call.args.iter().any(|arg| arg.var() == atom.id));
        atom.id.is_some() && drafted.contains(&atom.rel) && is_argument
    };
    for at in (0..rule.body.len()).rev() {
        let Some(id) = rule.body[at].matched().filter(|atom| is_result(atom, rule)).and_then(|atom| atom.id) else {
            continue;
        };
        let (mut inside, mut pattern) = (vec![id], Vec::new());
        while let Some(id) = inside.pop() {
            for (own, literal) in rule.body.iter().enumerate() {
                if let Some(atom) = literal.matched().filter(|atom| atom.id == Some(id) && !pattern.contains(&own)) {
                    pattern.push(own);
                    inside.extend(atom.field_vars());
                }
            }
        }
        let mut bound = vec![false; rule.var_count as usize];
        binder.order(rule, (0..rule.body.len()).filter(|own| !pattern.contains(own)).collect(), &mut bound);
        for own in pattern.into_iter().filter(|_| bound[id.index()]) {
            rule.body[own] = rule.body[own].matched().and_then(Atom::node).expect("it names a fact");
        }
    }
}

/// The facts that a rule builds for nothing but a lattice's value.
fn offered(rule: &Rule, schema: &Schema) -> FxHashSet<Var> {
    let (mut offered, mut held) = (FxHashSet::default(), FxHashSet::default());
    for head in rule.heads.iter().rev() {
        let is_offer = schema.lattices.iter().any(|lattice| lattice.offers == head.rel);
        let is_draft = head.id.is_some_and(|id| offered.contains(&id) && !held.contains(&id));
        for (column, var) in head.args.iter().enumerate().filter_map(|(column, arg)| Some((column, arg.var()?))) {
            if is_draft || is_offer && column + 1 == head.args.len() { &mut offered } else { &mut held }.insert(var);
        }
    }
    &offered - &held
}

fn fields(rel: RelId, schema: &Schema) -> Vec<Arg> {
    (0..schema.relations[rel.index()].signature.arity as u32).map(|var| Arg::Var(Var(var))).collect()
}

fn plain(rel: RelId, args: &[Arg]) -> Atom {
    Atom { rel, id: None, args: args.to_vec() }
}

fn rule(body: Vec<Atom>, heads: Vec<Atom>, origin: Span) -> Rule {
    let var_count = body.iter().flat_map(Atom::vars).map(|var| var.0 + 1).max().unwrap_or(0);
    Rule {
        clauses: vec![origin; body.len()],
        body: body.into_iter().map(Literal::Match).collect(),
        heads,
        var_count,
        origin,
    }
}

/// A relation for values whose drafts are to become members, and the rules that see to it.
fn keeper(built: &BTreeSet<RelId>, origin: Span, schema: &mut Schema, rules: &mut Vec<Rule>) -> RelId {
    let kept = schema.relation(&format!("$kept{}:{}", origin.file, origin.start), 1);
    for &rel in built {
        let args = fields(rel, schema);
        let (id, members) = (Var(args.len() as u32), schema.members(rel, "members"));
        let heads = [plain(members, &args)].into_iter().chain(args.chunks(1).map(|field| plain(kept, field))).collect();
        let keeping = rule(vec![plain(kept, &[Arg::Var(id)]), Atom { rel, id: Some(id), args }], heads, origin);
        rules.extend((!rules.contains(&keeping)).then_some(keeping));
    }
    kept
}

/// Makes a rule read and write members, where it does not follow a key.
fn use_members(rule: &mut Rule, schema: &Schema) {
    let members = |atom: &Atom| {
        let relation = &schema.relations[atom.rel.index()];
        relation.members.filter(|_| relation.has_drafts()).map(|members| plain(members, &atom.args))
    };
    let negations = (0..rule.body.len()).filter(|&at| rule.body[at].absent().is_some());
    for at in Vec::from_iter(rule.roots().into_iter().map(|(at, _)| at).chain(negations)) {
        let atom = rule.body[at].atom_mut().expect("it is an atom");
        match (members(atom), atom.id) {
            (Some(members), None) => *atom = members,
            (Some(members), Some(_)) => {
                rule.body.push(Literal::Match(members));
                rule.clauses.push(rule.clauses[at]);
            }
            (None, _) => {}
        }
    }
    let offered = offered(rule, schema);
    let real = rule.heads.iter().filter(|head| head.id.is_none_or(|id| !offered.contains(&id)));
    rule.heads.extend(Vec::from_iter(real.filter_map(members)));
}

/// The relations that computed relations open or build.
pub fn nodes(computed: &[Computed]) -> BTreeSet<RelId> {
    computed.iter().flat_map(|computed| &computed.rules).flat_map(Rule::nodes).collect()
}

/// Returns the stratum that makes members of the given facts. It must run before there are any drafts.
pub fn lower(rules: &mut Vec<Rule>, schema: &mut Schema) -> Stratum {
    let (computed, lattices) = (schema.computed.clone(), schema.lattices.clone());
    let (binder, mut drafted, mut added) = (Binder::new(&computed), nodes(&computed), Vec::new());
    if drafted.is_empty() && lattices.is_empty() {
        return Stratum::default();
    }
    let mut provisional = BTreeSet::new();
    for own in &mut *rules {
        let (built, offered) = (built_by(own, stored_vars(own), &binder, &computed), offered(own, schema));
        let is_for_lattice = |head: &Atom| lattices.iter().any(|it| [it.offers, it.table].contains(&head.rel));
        provisional.extend(built.iter().filter(|_| own.heads.iter().any(is_for_lattice)));
        provisional
            .extend(own.heads.iter().filter(|it| it.id.is_some_and(|id| offered.contains(&id))).map(|it| it.rel));
        drafted.extend(own.nodes());

        let is_query = |head: &Atom| schema.relations[head.rel.index()].signature.name.starts_with("$query");
        let is_stored = |head: &&Atom| !is_query(head) && head.id.is_none_or(|id| !offered.contains(&id));
        let stored_args = own
            .heads
            .iter()
            .filter(is_stored)
            .flat_map(|it| &it.args[..it.args.len() - usize::from(is_for_lattice(it))]);
        let matched = stored_vars(own);
        let is_new = |var: &Var| !matched[var.index()] && own.heads.iter().all(|head| head.id != Some(*var));
        let results = BTreeSet::from_iter(stored_args.filter_map(Arg::var).filter(is_new));
        if !built.is_empty() && !results.is_empty() {
            let kept = keeper(&built, own.origin, schema, &mut added);
            own.heads.extend(results.into_iter().map(|var| plain(kept, &[Arg::Var(var)])));
        }
    }
    for lattice in lattices.iter().filter(|lattice| lattice.checks.is_some() && !provisional.is_empty()) {
        let (kept, args) = (keeper(&provisional, lattice.span, schema, &mut added), fields(lattice.rel, schema));
        added.push(rule(vec![plain(lattice.table, &args)], vec![plain(kept, &args[args.len() - 1..])], lattice.span));
    }

    let mut given = Stratum::default();
    for &rel in drafted.union(&provisional) {
        let (members, args) = (schema.members(rel, "members"), fields(rel, schema));
        schema.relations[rel.index()].keyed = true;
        schema.aggregates.iter_mut().filter(|it| it.source == rel).for_each(|it| it.source = members);
        given.rules.push(rule(
            vec![plain(rel, &args)],
            vec![plain(members, &args)],
            rules.first().map_or(Span::default(), |it| it.origin),
        ));
    }
    rules.iter_mut().for_each(|rule| use_members(rule, schema));
    rules.append(&mut added);
    given
}
