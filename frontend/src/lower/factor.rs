//! Keeps a rule's `or`s from multiplying, by giving them relations of their own.

use std::collections::BTreeSet;

use super::shape::Shaped;
use super::{Meaning, Schema};
use crate::source::Span;
use crate::syntax::{Expr, Kind, Name};

/// Up to so many, separate rules are better, since each is planned as a whole.
const MOST_EXPANDED: usize = 16;
/// Passing the whole body through each test is a last resort.
const MOST_UNSTAGED: usize = 256;

type Names = BTreeSet<Name>;

fn alternatives(expr: &Expr) -> usize {
    let counts = expr.parts.iter().map(alternatives);
    match &expr.kind {
        Kind::Not => 1,
        Kind::Clause(tag) if &**tag == "or" => counts.fold(0, usize::saturating_add).max(1),
        _ => counts.fold(1, usize::saturating_mul),
    }
}

fn product(body: &[Expr]) -> usize {
    body.iter().map(alternatives).fold(1, usize::saturating_mul)
}

fn names<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Names {
    let mut names = Names::new();
    exprs.into_iter().for_each(|expr| expr.walk(&mut |part| names.extend(part.name().cloned())));
    names
}

/// The variables that stored facts bind in a pattern, whichever alternative matches.
fn held(pattern: &Expr) -> Names {
    let parts = pattern.parts.iter().map(held);
    match &pattern.kind {
        Kind::Var(name) => Names::from([name.clone()]),
        Kind::Clause(tag) if &**tag == "or" => parts.reduce(|all, own| &all & &own).unwrap_or_default(),
        Kind::Clause(_) | Kind::List | Kind::Splice => parts.flatten().collect(),
        _ => Names::new(),
    }
}

/// As `held`, for a clause of a body.
fn binds(clause: &Expr, schema: &Schema) -> Names {
    let parts = clause.parts.iter().map(|part| binds(part, schema));
    match clause.tag() {
        _ if clause.connects("or") => parts.reduce(|all, own| &all & &own).unwrap_or_default(),
        _ if clause.connects("and") => parts.flatten().collect(),
        _ if clause.is_equation() && clause.parts.iter().any(|part| part.tag().is_some_and(|tag| tag != "or")) => {
            held(clause)
        }
        Some(tag) if schema.meaning(tag, clause.parts.len(), clause.parts.first()) == Meaning::Stored => held(clause),
        _ => Names::new(),
    }
}

/// Whether it needs nothing from the rest of the body.
fn stands_alone(clause: &Expr, schema: &Schema) -> bool {
    match clause.connects("or") {
        true => clause.parts.iter().all(|part| stands_alone(part, schema)),
        false => clause.tag().is_some() && names([clause]).is_subset(&binds(clause, schema)),
    }
}

/// The clause of a new relation, which holds these variables of the body's matches.
fn gather(mut body: Vec<Expr>, columns: Names, origin: Span, schema: &mut Schema) -> Expr {
    let span = body[body.len() - 1].span;
    let head =
        Expr::clause(&schema.helper_name("either"), columns.iter().map(|name| Expr::var(name, span)).collect(), span);
    body.extend([Expr::new(Kind::Forward, Vec::new(), span), head.clone()]);
    schema.backlog.push_back((Expr::new(Kind::Rule, body, span), origin));
    head
}

/// The variables that the clause at `at` has in common with the rest of the rule.
fn shared(rule: &Shaped, at: usize) -> Names {
    &names([&rule.body[at]]) & &names(rule.body[..at].iter().chain(&rule.body[at + 1..]).chain(&rule.heads))
}

pub fn factor(mut rule: Shaped, origin: Span, schema: &mut Schema) -> Shaped {
    let mut has_request = false;
    rule.body
        .iter()
        .chain(&rule.heads)
        .for_each(|clause| clause.walk(&mut |part| has_request |= part.kind == Kind::Assert));
    let is_computed = rule.heads.iter().any(|head| head.tag().is_some_and(|tag| schema.computed_names.contains(tag)));
    let multiplies = |body: &[Expr]| body.iter().filter(|clause| alternatives(clause) > 1).count() > 1;
    if is_computed || product(&rule.body) <= MOST_EXPANDED || !multiplies(&rule.body) {
        return rule;
    }
    for at in 0..rule.body.len() {
        let clause = &rule.body[at];
        let mut asks = false;
        clause.walk(&mut |part| asks |= part.kind == Kind::Assert);
        if alternatives(clause) > 1
            && !asks
            && stands_alone(clause, schema)
            && shared(&rule, at).is_subset(&binds(clause, schema))
        {
            rule.body[at] = gather(vec![clause.clone()], shared(&rule, at), origin, schema);
        }
    }
    // The order of a body says when its requests are made.
    if has_request || product(&rule.body) <= MOST_UNSTAGED { rule } else { stage(rule, origin, schema) }
}

/// Passes the matches of the atoms through the `or`s that only test them, one at a time.
fn stage(mut rule: Shaped, origin: Span, schema: &mut Schema) -> Shaped {
    let is_base = |clause: &Expr| alternatives(clause) == 1 && stands_alone(clause, schema);
    let bound = names(rule.body.iter().filter(|clause| is_base(clause)));
    let is_test = Vec::from_iter(
        (0..rule.body.len()).map(|at| alternatives(&rule.body[at]) > 1 && shared(&rule, at).is_subset(&bound)),
    );
    if !rule.body.iter().any(is_base) || is_test.iter().filter(|&&is_test| is_test).count() < 2 {
        return rule;
    }
    let (mut so_far, mut tests, mut rest) = (Vec::new(), Vec::new(), Vec::new());
    for (clause, is_test) in std::mem::take(&mut rule.body).into_iter().zip(is_test) {
        if is_test {
            &mut tests
        } else if is_base(&clause) {
            &mut so_far
        } else {
            &mut rest
        }
        .push(clause);
    }
    while let Some(test) = tests.pop() {
        so_far.push(test);
        so_far = vec![gather(so_far, &bound & &names(tests.iter().chain(&rest).chain(&rule.heads)), origin, schema)];
    }
    Shaped { body: [so_far, rest].concat(), ..rule }
}
