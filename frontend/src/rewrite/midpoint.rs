//! A rule saves the variables that it needs after a `!` in a midpoint fact. For `(a x) (b [_ ... x _ ...])`, that would pair every `x`
//! with every list, though the answers let few through. So what the first request does not need gets a midpoint of its own,
//! and both have the *keys* on which the two sides meet.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::body::Part;
use crate::core::{Arg, Atom, Literal, RelId, Rule, Var};
use crate::lower::Schema;

type Vars = BTreeSet<Var>;
/// By midpoint, the positions of the rules that read it.
type Readers = FxHashMap<RelId, Vec<usize>>;

/// The variables of a head that a later literal has too, so that it may rule matches out.
fn tested(head: &Atom, rules: &[Rule], readers: &Readers) -> Vars {
    let mut all = Vars::new();
    for reader in readers.get(&head.rel).into_iter().flatten().map(|&at| &rules[at]) {
        let passed_on = Vars::from_iter(reader.heads.iter().flat_map(|next| tested(next, rules, readers)));
        let is_tested = |var| passed_on.contains(&var) || reader.body.iter().filter(|it| it.has(var)).count() > 1;
        let read = reader.atoms().filter(|atom| atom.rel == head.rel).flat_map(|atom| &atom.args);
        all.extend(
            head.args
                .iter()
                .zip(read)
                .filter_map(|(own, read)| own.var().filter(|_| read.var().is_some_and(is_tested))),
        );
    }
    all
}

/// Adds the variables of each literal or request that has one of them which `ties`, for as long as there is any.
fn close(mut vars: Vars, mut clauses: Vec<Vars>, ties: impl Fn(&Var) -> bool) -> Vars {
    while let Some(at) = clauses.iter().position(|own| own.intersection(&vars).any(&ties)) {
        vars.append(&mut clauses.swap_remove(at));
    }
    vars
}

/// The variables of a rule that are on the other side from its first request, if any of them is `tested`, and the keys.
fn other_side(rule: &Rule, requests: &[Atom], tested: &Vars, schema: &Schema) -> Option<[Vars; 2]> {
    let literals = rule.body.iter().map(|it| Vars::from_iter(it.vars()));
    let clauses = Vec::from_iter(literals.chain(requests.iter().map(|it| it.vars().collect())));
    let stored = Vars::from_iter(rule.atoms().flat_map(Atom::vars));
    let is_nested = |atom: &&Atom| requests.iter().flat_map(Atom::field_vars).any(|var| Some(var) == atom.id);
    let first = requests.iter().find(|it| !is_nested(it))?;
    let needed = close(first.vars().collect(), clauses.clone(), |var| !stored.contains(var));
    let (empty, roots, mut asking) = (Part::empty(rule, schema), rule.roots(), needed.clone());
    for own in roots.iter().map(|&(at, _)| empty.with_root(at, &roots)) {
        if needed.iter().any(|var| own.bound[var.index()]) {
            asking.extend(own.inside().flat_map(|(_, literal)| literal.vars()));
        }
    }
    let side = |&var: &Var| {
        let tied = close([var].into(), clauses.clone(), |var| !asking.contains(var));
        let (keys, own): (Vars, Vars) = tied.into_iter().partition(|var| asking.contains(var));
        // Without an atom of its own, a value does not multiply the others.
        (!own.is_disjoint(&stored)).then_some([own, keys])
    };
    tested.difference(&asking).find_map(side)
}

/// One of the two midpoints that stand for one.
struct Half {
    rel: RelId,
    /// Of the old one's, followed by the keys that it lacked.
    columns: Vec<usize>,
}

impl Half {
    fn atom(&self, args: &[Arg]) -> Atom {
        Atom { rel: self.rel, id: None, args: self.columns.iter().map(|&column| args[column].clone()).collect() }
    }
}

/// A midpoint, after those of the requests that are its side's own, or are nested in those.
fn heads(midpoint: Atom, requests: &[Atom], is_own: impl Fn(&Atom) -> bool) -> Vec<Atom> {
    let mut heads = vec![midpoint];
    for request in requests.iter().rev() {
        let is_field = heads.iter().flat_map(Atom::field_vars).any(|var| Some(var) == request.id);
        heads.extend((is_field || is_own(request)).then(|| request.clone()));
    }
    heads.into_iter().rev().collect()
}

/// Gives the rules for the two midpoints that are to stand for a rule's own, if it needs that, and has its readers read those.
fn divide(rule: &Rule, rules: &mut [Rule], readers: &mut Readers, schema: &mut Schema) -> Option<[Rule; 2]> {
    let (midpoint, requests) = rule.heads.split_last().filter(|(last, _)| readers.contains_key(&last.rel))?;
    let [other, keys] = other_side(rule, requests, &tested(midpoint, rules, readers), schema)?;
    let more = Vec::from_iter(keys.iter().map(|&key| Arg::Var(key)).filter(|key| !midpoint.args.contains(key)));
    let args = [&midpoint.args[..], &more].concat();
    let halves = [false, true].map(|is_other| {
        let is_own = |var| keys.contains(&var) || other.contains(&var) == is_other;
        let columns = Vec::from_iter((0..args.len()).filter(|&column| args[column].var().is_none_or(is_own)));
        Half { rel: schema.helper_at("midpoint", rule.origin, columns.len()), columns }
    });
    let own = readers.remove(&midpoint.rel)?;
    for &reader in &own {
        let Rule { body, clauses, var_count, .. } = &mut rules[reader];
        let at =
            body.iter().position(|it| it.matched().is_some_and(|it| it.rel == midpoint.rel)).expect("it reads that");
        let mut read = body[at].atom().expect("it is an atom").args.clone();
        read.extend((*var_count..).take(more.len()).map(|var| Arg::Var(Var(var))));
        *var_count += more.len() as u32;
        body[at] = Literal::Match(halves[0].atom(&read));
        body.push(Literal::Match(halves[1].atom(&read)));
        clauses.push(clauses[at]);
    }
    schema.midpoints.extend(halves.iter().map(|half| half.rel));
    readers.extend(halves.iter().map(|half| (half.rel, own.clone())));
    Some([false, true].map(|is_other| {
        let is_own = |request: &Atom| request.vars().any(|var| other.contains(&var)) == is_other;
        Rule { heads: heads(halves[usize::from(is_other)].atom(&args), requests, is_own), ..rule.clone() }
    }))
}

/// A rule comes before those that read its midpoint.
pub fn divide_all(mut rules: Vec<Rule>, schema: &mut Schema) -> Vec<Rule> {
    let (mut readers, mut divided) = (Readers::default(), Vec::with_capacity(rules.len()));
    for (at, rule) in rules.iter().enumerate() {
        let read = rule.atoms().filter(|atom| schema.midpoints.contains(&atom.rel));
        read.for_each(|atom| readers.entry(atom.rel).or_default().push(at));
    }
    if readers.is_empty() {
        return rules;
    }
    for at in 0..rules.len() {
        let mut waiting = vec![rules[at].clone()];
        while let Some(rule) = waiting.pop() {
            match divide(&rule, &mut rules, &mut readers, schema) {
                Some(halves) => waiting.extend(halves),
                None => divided.push(rule),
            }
        }
    }
    divided
}
