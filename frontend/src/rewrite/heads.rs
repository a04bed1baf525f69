//! `[(a k x) (b k y) --> (p x) (q y)]` would pair every `x` with every `y`, which no head wants. As two rules, each stops at
//! the first match of the atom that it only needs to exist. Both would then sift the same facts, so that is done first.

use std::collections::BTreeSet;

use crate::core::{Atom, Literal, Rule, Var};
use crate::lower::Schema;

/// Some heads, by position, and the atoms whose own variables they need.
#[derive(Default)]
struct Bundle {
    heads: BTreeSet<usize>,
    sources: BTreeSet<usize>,
}

/// A head with all that is nested in it. `owners` has, by variable, the only atom of the body with it, whatever tests it.
fn bundle(heads: &[Atom], outer: usize, owners: &[Option<usize>]) -> Bundle {
    let (mut bundle, mut vars) = (Bundle::default(), BTreeSet::<Var>::new());
    for (at, head) in heads[..=outer].iter().enumerate().rev() {
        if at == outer || head.id.is_some_and(|id| vars.contains(&id)) {
            bundle.heads.insert(at);
            vars.extend(head.field_vars());
        }
    }
    bundle.sources.extend(vars.iter().filter_map(|var| owners[var.index()]));
    bundle
}

/// The heads, in sets that need the same atoms or some of those.
fn bundles(rule: &Rule) -> Vec<Bundle> {
    let (mut owners, mut uses) = (vec![None; rule.var_count as usize], vec![0; rule.var_count as usize]);
    rule.atoms().flat_map(Atom::vars).for_each(|var| uses[var.index()] += 1);
    for (at, atom) in rule.roots() {
        atom.field_vars().filter(|var| uses[var.index()] == 1).for_each(|var| owners[var.index()] = Some(at));
    }
    let nested = BTreeSet::from_iter(rule.heads.iter().flat_map(Atom::field_vars));
    let outer = (0..rule.heads.len()).filter(|&at| rule.heads[at].id.is_none_or(|id| !nested.contains(&id)));
    let mut all = Vec::from_iter(outer.map(|outer| bundle(&rule.heads, outer, &owners)));
    all.sort_by_key(|bundle| std::cmp::Reverse(bundle.sources.len()));
    let mut widest: Vec<Bundle> = Vec::new();
    for bundle in all {
        match widest.iter_mut().find(|wider| wider.sources.is_superset(&bundle.sources)) {
            Some(wider) => wider.heads.extend(bundle.heads),
            None => widest.push(bundle),
        }
    }
    widest
}

/// The *hub* of a body is the atoms that only join others. Has each other atom that `may_sift` read just those of its facts
/// which meet the hub, and returns the rules for these.
fn sift(rule: &mut Rule, may_sift: impl Fn(&Atom) -> bool, schema: &mut Schema) -> Vec<Rule> {
    let roots =
        Vec::from_iter(rule.roots().into_iter().filter(|(_, it)| it.id.is_none()).map(|(at, it)| (at, it.clone())));
    let is_joined = |var: Var| roots.iter().filter(|(_, atom)| atom.vars().any(|own| own == var)).count() > 1;
    let (hub, spokes): (Vec<_>, Vec<_>) = roots.iter().partition(|(_, atom)| atom.vars().all(is_joined));
    let mut helpers = Vec::new();
    for spoke in spokes.into_iter().filter(|(_, atom)| may_sift(atom)) {
        let mut part = vec![spoke];
        let meets = |part: &[&(usize, Atom)], other: &Atom| {
            part.iter().flat_map(|(_, atom)| atom.vars()).any(|var| other.vars().any(|own| own == var))
        };
        while let Some(&next) = hub.iter().find(|it| !part.contains(it) && meets(&part, &it.1)) {
            part.push(next);
        }
        if part.len() > 1 {
            let head = Atom { rel: schema.helper_at("sifted", rule.origin, spoke.1.args.len()), ..spoke.1.clone() };
            let (body, clauses) =
                part.iter().map(|(at, atom)| (Literal::Match(atom.clone()), rule.clauses[*at])).unzip();
            rule.body[spoke.0] = Literal::Match(head.clone());
            helpers.push(Rule { body, clauses, heads: vec![head], ..*rule });
        }
    }
    helpers
}

/// Returns one rule for each bundle of heads, after any helpers.
pub fn separate(mut rule: Rule, may_sift: impl Fn(&Atom) -> bool, schema: &mut Schema) -> Vec<Rule> {
    let bundles = if rule.heads.len() > 1 { bundles(&rule) } else { Vec::new() };
    if bundles.len() < 2 {
        return vec![rule];
    }
    let helpers = sift(&mut rule, may_sift, schema);
    let own = |bundle: &Bundle| Rule {
        heads: bundle.heads.iter().map(|&at| rule.heads[at].clone()).collect(),
        ..rule.clone()
    };
    helpers.into_iter().chain(bundles.iter().map(own)).collect()
}
