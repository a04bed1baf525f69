//! Lowers a conjunction, with its aggregates and its counters. The engines only fold whole relations, so an aggregate's body
//! fills a helper, and its rule looks the result up.
//!
//! If that body cannot run without the variables that it takes from outside, the rest of the rule first fills a relation of
//! *requests*. Those may arrive throughout a recursion, so they are answered whenever it is at rest.

use slog_frontend::binding::Binder;
use slog_frontend::core::{self, Arg, Atom, Pause, RelId, Task, Var};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::fold::Fold;
use slog_frontend::intrinsic::{Intrinsic, Operator, Primitive};
use slog_frontend::source::Span;

use super::body::Body;
use super::running::OverRange;
use super::terms::{constant, primitive};
use super::{Lowering, atom};
use crate::Checked;
use crate::check::grounding::check_body;
use crate::rule::{Aggregate, Literal, Vars};
use crate::syntax::token::Token;

/// A count or a sum of no rows is 0, so each doubles its rule. Past this, requests are cheaper.
const MOST_DOUBLED: usize = 8;

fn is_self_contained(literal: &Literal, aggregate: &Aggregate) -> bool {
    let wanted = [&literal.args[1..], aggregate.target.as_slice()].concat();
    aggregate.bodies.iter().all(|body| check_body(body, &wanted, &Vars::new()).is_ok())
}

impl Lowering<'_> {
    /// The part of a body that can run as it is, and which variables that binds.
    fn runnable(&self, body: &Body) -> (Body, Vec<bool>) {
        let (literals, clauses) = body.literals.iter().cloned().unzip();
        let rule =
            core::Rule { body: literals, heads: Vec::new(), var_count: self.var_count, origin: self.origin, clauses };
        let mut bound = vec![false; self.var_count as usize];
        let order = Binder::new(&self.module.computed).order(&rule, (0..rule.body.len()).collect(), &mut bound);
        (
            Body { literals: order.into_iter().map(|at| body.literals[at].clone()).collect(), counters: Vec::new() },
            bound,
        )
    }

    /// Adds some literals to a body, which may then have alternatives. `depth` counts the aggregates around them.
    pub(super) fn conjunction(&mut self, literals: &[Literal], mut body: Body, depth: usize) -> Checked<Vec<Body>> {
        literals.iter().try_for_each(|literal| self.literal(literal, &mut body))?;
        let mut waiting = Vec::new();
        for literal in literals {
            if let Some(aggregate) = literal.aggregate() {
                waiting.push((literal, aggregate, self.terms(&literal.args, &mut body, literal.span)?));
            }
        }
        let mut bodies = vec![body];
        while let Some((first, ..)) = waiting.first() {
            let (bound, span) = (self.runnable(&bodies[0]).1, first.span);
            let is_ready = |args: &[Arg]| args[1..].iter().filter_map(Arg::var).all(|var| bound[var.index()]);
            let next = waiting.iter().position(|(_, _, args)| is_ready(args));
            let (literal, aggregate, args) = waiting
                .remove(next.ok_or_else(|| Diagnostic::error(span, "this aggregate depends on its own result"))?);
            match OverRange::of(literal, aggregate) {
                Some(range) => self.over_range(&range, &args, &mut bodies, depth, literal.span)?,
                None => self.aggregate(literal, aggregate, args, &mut bodies, depth)?,
            }
        }
        for body in &mut bodies {
            while let Some((number, span)) = body.counters.pop() {
                let (matches, bound) = self.runnable(body);
                let mut row = Vec::from_iter(
                    (0..self.var_count).filter(|&var| bound[var as usize]).map(|var| Arg::Var(Var(var))),
                );
                let (source, result) = (self.helper("matches", row.len()), self.helper("numbered", row.len() + 1));
                self.emit(matches, atom(source, row.clone()))?;
                self.module.pauses.push(Pause { task: Task::Number, source, result, level: 0, origin: self.origin });
                row.push(number);
                body.push(core::Literal::Match(atom(result, row)), span);
            }
        }
        Ok(bodies)
    }

    /// `args` are the result, and then the group.
    fn aggregate(
        &mut self,
        literal: &Literal,
        it: &Aggregate,
        mut args: Vec<Arg>,
        bodies: &mut Vec<Body>,
        depth: usize,
    ) -> Checked<()> {
        let (value, group, span, on) = (args.remove(0), args, literal.span, primitive(literal.args[0].sort));
        let has_zero = matches!(it.fold, Token::Count | Token::Sum);
        let is_requested =
            !group.is_empty() && (!is_self_contained(literal, it) || has_zero && bodies.len() >= MOST_DOUBLED);
        let start = if is_requested { self.requests(&group, bodies, span)? } else { Body::default() };
        let locals = if matches!(it.fold, Token::Min | Token::Max) { &[] } else { &it.locals[..] };
        let source = self.helper("terms", group.len() + locals.len() + 1);
        self.fill(source, (it, locals), &group, start.clone(), depth)?;
        let is_total = has_zero && (is_requested || group.is_empty());
        if is_total {
            self.emit(
                start,
                atom(source, [group.clone(), vec![Arg::Int(0); locals.len()], vec![constant(on, 0)]].concat()),
            )?;
        }

        let operator = match it.fold {
            Token::Min => Operator::Min,
            Token::Max => Operator::Max,
            Token::Mean => Operator::Divide,
            _ => Operator::Add,
        };
        let (fold, result, origin) =
            (Fold::Typed(Intrinsic { operator, on }), self.helper("fold", group.len() + 1), self.origin);
        let fold = core::Aggregate { fold, source, group: (0..group.len()).collect(), result, origin, clause: span };
        match is_requested {
            // An inner aggregate must be answered before the terms of an outer one are complete.
            true => self.module.pauses.push(Pause { task: Task::Fold(fold), source, result, level: 1 + depth, origin }),
            false => self.module.aggregates.push(fold),
        }

        let (found, mut empty) = (atom(result, [&group[..], std::slice::from_ref(&value)].concat()), Vec::new());
        if has_zero && !is_total {
            let zero = self.zero_unless(found.clone(), &group, &value, on, span)?;
            empty.extend(bodies.iter().map(|body| body.and(&zero)));
        }
        bodies.iter_mut().for_each(|body| body.push(core::Literal::Match(found.clone()), span));
        bodies.append(&mut empty);
        Ok(())
    }

    /// Adds the requests that some bodies make with these values.
    pub(super) fn requests(&mut self, values: &[Arg], bodies: &[Body], span: Span) -> Checked<Body> {
        let (requests, mut start) = (atom(self.helper("requests", values.len()), values.into()), Body::default());
        bodies.iter().try_for_each(|body| self.emit(self.runnable(body).0, requests.clone()))?;
        start.push(core::Literal::Match(requests), span);
        Ok(start)
    }

    /// Gives the value 0 to each group that has no match for an atom.
    pub(super) fn zero_unless(
        &mut self,
        found: Atom,
        group: &[Arg],
        value: &Arg,
        on: Primitive,
        span: Span,
    ) -> Checked<Body> {
        let (groups, mut present, mut absent) =
            (atom(self.helper("groups", group.len()), group.into()), Body::default(), Body::default());
        present.push(core::Literal::Match(found), span);
        self.emit(present, groups.clone())?;
        absent.push(core::Literal::Absent(groups), span);
        absent.equate(value.clone(), constant(on, 0), span);
        Ok(absent)
    }

    /// A row is a group, what tells one term from another, and the term.
    pub(super) fn fill(
        &mut self,
        source: RelId,
        (it, locals): (&Aggregate, &[crate::syntax::ast::Term]),
        group: &[Arg],
        mut start: Body,
        depth: usize,
    ) -> Checked<()> {
        let mut row = [group, &self.terms(locals, &mut start, self.origin)?].concat();
        row.push(match &it.target {
            Some(target) if it.fold == Token::Mean && primitive(target.sort) != Primitive::Float => {
                let integer = self.term(target, &mut start, target.span)?;
                self.compute((Operator::ToFloat, primitive(target.sort)), vec![integer], &mut start, target.span)
            }
            Some(target) => self.term(target, &mut start, target.span)?,
            None => Arg::Int(1),
        });
        for literals in &it.bodies {
            let bodies = self.conjunction(literals, start.clone(), depth + 1)?;
            bodies.into_iter().try_for_each(|body| self.emit(body, atom(source, row.clone())))?;
        }
        Ok(())
    }
}
