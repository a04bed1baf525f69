//! Sorts the variables of each aggregate into three kinds:
//!
//! - one that the rule outside it gives a value is *injected*, unless the aggregate folds it or is what gives it;
//! - one that the rule needs but gives no value is a *witness* of a minimum or a maximum;
//! - any other is local, and gets a name of its own.

use slog_frontend::diagnostic::Diagnostic;

use super::grounding::grounded;
use crate::Checked;
use crate::rule::{Aggregate, Form, Fresh, Literal, Rule, Vars, occurrences, shown, vars};
use crate::syntax::ast::Term;
use crate::syntax::token::Token;

/// Those of nested aggregates too.
fn all_occurrences(literal: &Literal) -> Vec<&Term> {
    let mut terms = Vec::new();
    literal.walk(&mut |it| terms.extend(it.args.iter().chain(it.aggregate().and_then(|it| it.target.as_ref()))));
    occurrences(terms)
}

fn rename(literal: &mut Literal, names: &Vars, fresh: &mut Fresh) {
    let suffix = fresh.suffix();
    literal.rename(&|name| names.contains(name).then(|| format!("{name}{suffix}").into()));
}

fn inner(literal: &mut Literal) -> &mut Aggregate {
    let Form::Aggregate(aggregate) = &mut literal.form else { unreachable!("it is an aggregate") };
    aggregate
}

/// A witness has its value from a copy of the body, whose target must equal the result. Returns that copy. `results`
/// are the variables that have values only through this aggregate.
fn lift_witnesses(
    literal: &mut Literal,
    [visible, known, results]: [&Vars; 3],
    fresh: &mut Fresh,
) -> Checked<Vec<Literal>> {
    let aggregate = inner(literal);
    let matched = vars(aggregate.bodies.iter().flatten().filter(|it| it.matched().is_some()).flat_map(|it| &it.args));
    let shadowed = &(&(&vars(&aggregate.target) & known) | results) & &matched;
    let (fold, result) = (aggregate.fold, literal.args.remove(0));
    rename(literal, &shadowed, fresh);
    let own = vars(all_occurrences(literal));
    let (witnesses, locals) = (&(&own & visible) - known, &own - visible);
    let mut copy = Vec::new();
    if let Some(witness) = witnesses.first() {
        if !matches!(fold, Token::Min | Token::Max) {
            return Err(Diagnostic::error(
                literal.span,
                format!("{} has a value only inside this aggregate", shown(witness)),
            )
            .help("only `min` and `max` can give a variable its value"));
        }
        let mut twin = literal.clone();
        rename(&mut twin, &locals, fresh);
        let Aggregate { bodies, target, .. } = inner(&mut twin);
        copy = bodies.concat();
        copy.extend(target.take().map(|target| Literal::equation(result.clone(), target, literal.span)));
    }
    rename(literal, &(&witnesses | &locals), fresh);
    literal.args.push(result);
    Ok(copy)
}

/// `outside` are the variables that the scopes around the body have, and `given` those of them that have values.
fn resolve_body(body: &mut Vec<Literal>, outside: &Vars, given: &Vars, fresh: &mut Fresh) -> Checked<()> {
    let mut next = 0;
    while let Some(at) = (next..body.len()).find(|&at| body[at].aggregate().is_some()) {
        let (visible, known) = (outside | &vars(body.iter().flat_map(|it| &it.args)), grounded(body, given));
        let results = &known - &grounded(&[&body[..at], &body[at + 1..]].concat(), given);
        let copy = lift_witnesses(&mut body[at], [&visible, &known, &results], fresh)?;
        body.extend(copy);
        let Aggregate { fold, target, locals, bodies } = inner(&mut body[at]);
        for inside in bodies.iter_mut() {
            resolve_body(inside, &(&visible | &vars(&*target)), &known, fresh)?;
            // Soufflé counts every fact, but sums over several atoms only the bindings of named variables.
            let is_per_fact = *fold == Token::Count || inside.iter().filter(|it| it.matched().is_some()).count() == 1;
            let atoms = inside.iter_mut().filter(|it| it.matched().is_some() && is_per_fact);
            atoms.for_each(|atom| atom.rewrite(&mut |term| fresh.name_wildcard(term)));
        }
        let mut seen = Vars::new();
        let mut distinct = occurrences(bodies.iter().flatten().flat_map(|it| &it.args).chain(&*target));
        distinct.retain(|term| term.var().is_some_and(|name| seen.insert(name.clone())));
        let injected: Vec<Term>;
        (injected, *locals) =
            distinct.into_iter().cloned().partition(|term| term.var().is_some_and(|it| visible.contains(it)));
        body[at].args.extend(injected);
        next = at + 1;
    }
    Ok(())
}

pub fn resolve(rule: &mut Rule, given: &Vars, fresh: &mut Fresh) -> Checked<()> {
    resolve_body(&mut rule.body, &vars(&rule.head.args), given, fresh)
}
