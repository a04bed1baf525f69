//! Finds the variables that get values. An atom gives one to each variable that it has, alone or in a record, and an
//! equation passes a value either way. No operator runs backwards.

use slog_frontend::diagnostic::Diagnostic;

use crate::Checked;
use crate::rule::{Literal, Rule, Vars, has, occurrences, shown};
use crate::syntax::ast::{Kind, Term};

fn has_value(term: &Term, grounded: &Vars) -> bool {
    match &term.kind {
        Kind::Var(name) => grounded.contains(name),
        Kind::Wildcard => false,
        _ => term.args.iter().all(|arg| has_value(arg, grounded)),
    }
}

fn give_value(term: &Term, grounded: &mut Vars) {
    grounded.extend(term.var().cloned());
    term.args.iter().filter(|_| term.is_pattern()).for_each(|arg| give_value(arg, grounded));
}

/// An aggregate is taken to have its result.
pub fn grounded(body: &[Literal], given: &Vars) -> Vars {
    let mut grounded = given.clone();
    for literal in body {
        let count = if literal.matched().is_some() { literal.args.len() } else { literal.aggregate().iter().len() };
        literal.args[..count].iter().for_each(|arg| give_value(arg, &mut grounded));
    }
    let mut waiting = Vec::from_iter(body.iter().filter(|literal| literal.is_equation()));
    while let Some(at) = waiting.iter().position(|it| it.args.iter().any(|side| has_value(side, &grounded))) {
        waiting.swap_remove(at).args.iter().for_each(|side| give_value(side, &mut grounded));
    }
    grounded
}

/// A wildcard may be matched, but nothing can be worked out from it.
fn check_wildcards(term: &Term) -> Checked<()> {
    if term.is_pattern() {
        return term.args.iter().try_for_each(check_wildcards);
    }
    has(&term.args, |it| matches!(it, Kind::Wildcard))
        .map_or(Ok(()), |span| Err(Diagnostic::error(span, "`_` cannot be an operand")))
}

/// `wanted` are more terms that need values.
pub fn check_body(body: &[Literal], wanted: &[Term], given: &Vars) -> Checked<()> {
    let (grounded, terms) = (grounded(body, given), || wanted.iter().chain(body.iter().flat_map(|it| &it.args)));
    terms().try_for_each(check_wildcards)?;
    if let Some((name, span)) =
        occurrences(terms()).into_iter().find_map(|it| Some((it.var().filter(|it| !grounded.contains(*it))?, it.span)))
    {
        return Err(Diagnostic::error(span, format!("{} is ungrounded: nothing gives it a value", shown(name)))
            .help("a variable must be in an atom that is not negated, or be equal to something that has a value"));
    }
    for literal in body {
        let known = literal.args.iter().filter(|side| has_value(side, &grounded)).count();
        match literal.aggregate() {
            Some(it) => it.bodies.iter().try_for_each(|body| check_body(body, it.target.as_slice(), &grounded))?,
            None if literal.relation().is_none() && known == 0 => {
                return Err(Diagnostic::error(literal.span, "neither side of this has a value"));
            }
            None => {}
        }
    }
    Ok(())
}

pub fn check(rule: &Rule, given: &Vars) -> Checked<()> {
    check_body(&rule.body, &rule.head.args, given)
}
