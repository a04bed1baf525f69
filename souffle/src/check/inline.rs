//! Replaces each atom of an inline relation by the bodies of its rules. A relation is stored all the same if its rules
//! can run alone and that is sure to be cheap, since its alternatives would otherwise multiply those of every rule that uses it.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;

use super::grounding;
use super::normal::{Alternatives, product};
use super::recursion::recursions;
use crate::Checked;
use crate::rule::{Form, Fresh, Literal, Rule, Vars, has, vars};
use crate::schema::Schema;
use crate::syntax::ast::{Kind, Term};
use crate::syntax::token::Token;

/// A negation with more alternatives than this is read from a stored relation, if it can be.
const MOST_NEGATED: usize = 8;

#[derive(Default)]
struct Inlined {
    /// With no inline atoms left.
    rules: Vec<Rule>,
    can_be_stored: bool,
    is_cheap: bool,
    is_stored: bool,
}

#[derive(Default)]
pub struct Inliner {
    relations: FxHashMap<usize, Inlined>,
}

fn is_cheap(rule: &Rule) -> bool {
    let terms = rule.body.iter().chain([&rule.head]).flat_map(|it| &it.args);
    rule.body.iter().filter(|it| it.matched().is_some()).count() <= 1
        && has(terms, |it| matches!(it, Kind::Apply(Token::Range))).is_none()
}

/// Matches a head's term with a caller's. Where a variable of the head can simply stand for that, it goes in `meanings`.
fn equate(
    own: &Term,
    given: &Term,
    span: Span,
    meanings: &mut Option<FxHashMap<Arc<str>, Term>>,
    equations: &mut Vec<Literal>,
) {
    let is_alike = match (&own.kind, &given.kind) {
        (Kind::Branch(a), Kind::Branch(b)) => a.text == b.text,
        (a, b) => matches!((a, b), (Kind::Record, Kind::Record)),
    };
    match (&own.kind, meanings.as_mut()) {
        _ if is_alike => {
            own.args.iter().zip(&given.args).for_each(|(own, given)| equate(own, given, span, meanings, equations))
        }
        (Kind::Var(name), Some(meanings)) if !meanings.contains_key(name) => {
            _ = meanings.insert(name.clone(), given.clone())
        }
        _ if matches!(given.kind, Kind::Wildcard) => {}
        _ => equations.push(Literal::equation(own.clone(), given.clone(), span)),
    }
}

/// The literals that must all hold for a rule to give an atom. Its variables have new names.
fn instance(rule: &Rule, atom: &Literal, fresh: &mut Fresh) -> Vec<Literal> {
    let (mut head, mut body, suffix) = (rule.head.clone(), rule.body.clone(), fresh.suffix());
    body.iter_mut().chain([&mut head]).for_each(|it| it.rename(&|name| Some(format!("{name}{suffix}").into())));
    // An equation cannot give a variable its value once it is negated.
    let mut meanings = atom.is_negated.then(FxHashMap::default);
    head.args.iter().zip(&atom.args).for_each(|(own, given)| equate(own, given, atom.span, &mut meanings, &mut body));
    let Some(mut meanings) = meanings else { return body };
    let is_own = |term: &Term, meanings: &FxHashMap<_, _>| {
        term.var().is_some_and(|it| it.ends_with(&suffix) && !meanings.contains_key(it))
    };
    let defined = |it: &Literal, meanings: &FxHashMap<_, _>| {
        let sides = it.args.iter().zip(it.args.iter().rev()).filter(|_| it.is_equation());
        sides
            .filter(|(own, other)| is_own(own, meanings) && own.var().is_some_and(|it| !vars([*other]).contains(it)))
            .find_map(|(own, other)| Some((own.var()?.clone(), other.clone())))
    };
    loop {
        let mut substitute = |term: &mut Term| {
            term.var().and_then(|name| meanings.get(name)).cloned().into_iter().for_each(|it| *term = it)
        };
        body.iter_mut().for_each(|it| it.rewrite(&mut substitute));
        let Some((at, (name, meaning))) =
            body.iter().enumerate().find_map(|(at, it)| Some((at, defined(it, &meanings)?)))
        else {
            return body;
        };
        meanings.insert(name, meaning);
        body.remove(at);
    }
}

impl Inliner {
    /// Returns also the rules of the relations that are not inline, with no inline atoms left.
    pub fn new(mut rules: Vec<Rule>, schema: &Schema, fresh: &mut Fresh) -> Checked<(Self, Vec<Rule>)> {
        let (mut inliner, is_inline) = (Self::default(), |relation: usize| schema.relations[relation].is_inline);
        let order = recursions(&rules, schema, is_inline);
        let mut written = FxHashMap::<usize, Vec<Rule>>::default();
        rules
            .extract_if(.., |rule| is_inline(rule.relation()))
            .for_each(|rule| written.entry(rule.relation()).or_default().push(rule));
        for members in order.into_iter().filter(|members| is_inline(members[0])) {
            let own = written.remove(&members[0]).unwrap_or_default();
            if members.len() > 1 || own.iter().flat_map(|rule| &rule.body).any(|it| it.relation() == Some(members[0])) {
                let relation = &schema.relations[members[0]];
                return Err(Diagnostic::error(
                    relation.span,
                    format!("`{}` cannot be inlined into itself", relation.name),
                ));
            }
            let rules = inliner.expand(own, fresh)?;
            let can_be_stored = rules.iter().all(|rule| grounding::check(rule, &Vars::new()).is_ok());
            let is_cheap = rules.len() != 1 && rules.iter().all(is_cheap);
            inliner.relations.insert(members[0], Inlined { rules, can_be_stored, is_cheap, is_stored: false });
        }
        let rules = inliner.expand_checked(rules, fresh)?;
        Ok((inliner, rules))
    }

    /// The rules of the inline relations that must be stored for the rules expanded so far.
    pub fn stored(&self) -> Vec<Rule> {
        let stored = std::collections::BTreeMap::from_iter(self.relations.iter().filter(|(_, it)| it.is_stored));
        stored.into_values().flat_map(|it| it.rules.clone()).collect()
    }

    fn expand_checked(&mut self, rules: Vec<Rule>, fresh: &mut Fresh) -> Checked<Vec<Rule>> {
        let (inlining, mut others): (Vec<Rule>, _) =
            rules.into_iter().partition(|rule| rule.body.iter().any(|it| self.affects(it)));
        for rule in self.expand(inlining, fresh)? {
            grounding::check(&rule, &Vars::new()).map_err(|error| {
                let own = error.span;
                error.label(own, "here").label(rule.span, "once it is inlined into this rule")
            })?;
            others.push(rule);
        }
        Ok(others)
    }

    fn affects(&self, literal: &Literal) -> bool {
        let mut is_affected = false;
        literal.walk(&mut |it| is_affected |= it.relation().is_some_and(|it| self.relations.contains_key(&it)));
        is_affected
    }

    fn expand(&mut self, rules: Vec<Rule>, fresh: &mut Fresh) -> Checked<Vec<Rule>> {
        let mut expanded = Vec::new();
        for rule in rules {
            let bodies = self.body(rule.body, rule.span, fresh)?;
            expanded.extend(bodies.into_iter().map(|body| Rule { head: rule.head.clone(), body, ..rule }));
        }
        Ok(expanded)
    }

    fn body(&mut self, body: Vec<Literal>, span: Span, fresh: &mut Fresh) -> Checked<Alternatives> {
        body.into_iter()
            .try_fold(vec![Vec::new()], |all, literal| product(all, self.literal(literal, span, fresh)?, span))
    }

    fn literal(&mut self, mut literal: Literal, span: Span, fresh: &mut Fresh) -> Checked<Alternatives> {
        if let Form::Aggregate(it) = &mut literal.form {
            let bodies = std::mem::take(&mut it.bodies).into_iter().map(|body| self.body(body, span, fresh));
            it.bodies = bodies.collect::<Checked<Vec<_>>>()?.concat();
        }
        let Some(own) = literal.relation().and_then(|it| self.relations.get_mut(&it)) else {
            return Ok(vec![vec![literal]]);
        };
        let mut instances = Vec::from_iter(own.rules.iter().map(|rule| instance(rule, &literal, fresh)));
        let (callers, is_wild) = (vars(&literal.args), has(&literal.args, |it| matches!(it, Kind::Wildcard)).is_some());
        let has_locals = instances.iter().flatten().any(|it| !vars(&it.args).is_subset(&callers));
        let alternatives = instances.iter().fold(1, |all: usize, body| all.saturating_mul(body.len()));
        let is_hard = literal.is_negated && (has_locals || is_wild);
        if own.can_be_stored && (own.is_cheap || is_hard || literal.is_negated && alternatives > MOST_NEGATED) {
            own.is_stored = true;
            return Ok(vec![vec![literal]]);
        }
        if is_hard {
            return Err(Diagnostic::error(
                literal.span,
                "this inline relation cannot be negated: that would leave variables with no value",
            ));
        }
        if !literal.is_negated {
            return Ok(instances);
        }
        instances.iter_mut().flatten().for_each(|it| it.is_negated ^= true);
        instances
            .into_iter()
            .try_fold(vec![Vec::new()], |all, body| product(all, body.into_iter().map(|it| vec![it]).collect(), span))
    }
}
