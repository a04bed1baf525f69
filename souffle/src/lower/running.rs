//! Lowers a count or a sum over a range, such as `count : { a(z), z < x }`. Answering each request by itself would take
//! quadratic time and memory. So the body is folded once into *running totals*, and a range is the difference of two.

use slog_frontend::builtin::Builtin;
use slog_frontend::core::{self, Arg, Callee, RelId};
use slog_frontend::fold::{Fold, Running};
use slog_frontend::intrinsic::{Intrinsic, Operator, Primitive};
use slog_frontend::source::Span;

use super::body::Body;
use super::terms::primitive;
use super::{Lowering, atom};
use crate::Checked;
use crate::check::grounding::{check_body, grounded};
use crate::rule::{Aggregate, Literal, Order, Vars, has, vars};
use crate::syntax::ast::{Kind, Sort, Term};
use crate::syntax::token::Token;

/// One end of a range.
struct End<'a> {
    term: &'a Term,
    is_strict: bool,
}

/// An aggregate whose body needs values from outside only for the ends of a range.
pub struct OverRange<'a> {
    /// Without the comparisons.
    rest: Aggregate,
    /// The variables from outside that it has too.
    group: Vec<Term>,
    key: &'a Term,
    low: Option<End<'a>>,
    high: Option<End<'a>>,
}

/// A key or an end is worked out even where it meets no other, so it must have one value, and never fail.
fn is_plain(term: &Term) -> bool {
    let is_plain = |kind: &Kind| match kind {
        Kind::Apply(token) => {
            matches!(
                token,
                Token::Plus | Token::Minus | Token::Times | Token::Min | Token::Max | Token::Ord | Token::Strlen
            )
        }
        _ => matches!(kind, Kind::Var(_) | Kind::Integer(_) | Kind::Unsigned(_) | Kind::Cast(_)),
    };
    has([term], |kind| !is_plain(kind)).is_none()
}

/// Of plain terms.
fn is_same(one: &Term, other: &Term) -> bool {
    let is_alike = match (&one.kind, &other.kind) {
        (Kind::Apply(one), Kind::Apply(other)) => one == other,
        (Kind::Integer(one), Kind::Integer(other)) => one == other,
        _ => one.var().is_some() && one.var() == other.var(),
    };
    is_alike
        && one.args.len() == other.args.len()
        && one.args.iter().zip(&other.args).all(|(one, other)| is_same(one, other))
}

fn is_integer(term: &Term) -> bool {
    matches!(term.sort, Sort::Primitive(it) if it.is_integer())
}

/// The lesser side of a comparison of integers, the greater, and whether they must differ.
fn ordered(test: &Literal) -> Option<(&Term, &Term, bool)> {
    let (Order { is_swapped, is_strict }, [left, right]) = (test.order()?, &test.args[..]) else { return None };
    is_integer(left).then_some(if is_swapped { (right, left, is_strict) } else { (left, right, is_strict) })
}

impl<'a> OverRange<'a> {
    pub fn of(literal: &Literal, it: &'a Aggregate) -> Option<Self> {
        let ([body], Token::Count | Token::Sum, true) = (&it.bodies[..], it.fold, is_integer(&literal.args[0])) else {
            return None;
        };
        let (outside, inside) = (vars(&literal.args[1..]), grounded(body, &Vars::new()));
        let needs_outside = |test: &&Literal| !vars(&test.args).is_subset(&inside);
        let is_key = |term: &Term| is_plain(term) && vars([term]).is_subset(&inside);
        let (mut key, mut low, mut high) = (None, None, None);
        for test in body.iter().filter(needs_outside) {
            let (lesser, greater, is_strict) = ordered(test)?;
            let (own, term, end) =
                if is_key(lesser) { (lesser, greater, &mut high) } else { (greater, lesser, &mut low) };
            let is_end =
                is_plain(term) && vars([term]).is_subset(&outside) && end.replace(End { term, is_strict }).is_none();
            if !is_end || !is_key(own) || key.replace(own).is_some_and(|other| !is_same(other, own)) {
                return None;
            }
        }
        let rest = Vec::from_iter(body.iter().filter(|it| !needs_outside(it)).cloned());
        check_body(&rest, it.target.as_slice(), &Vars::new()).ok()?;
        let group = literal.args[1..].iter().filter(|it| it.var().is_some_and(|name| inside.contains(name))).cloned();
        Some(Self {
            rest: Aggregate { bodies: vec![rest], ..it.clone() },
            group: group.collect(),
            key: key?,
            low,
            high,
        })
    }
}

/// Where the totals of one aggregate are looked up.
struct Lookup<'a> {
    /// Its rows are a group, what tells one term from another, the key and the term.
    source: RelId,
    group: &'a [Arg],
    value: &'a Arg,
    span: Span,
}

fn compare(is_strict: bool, on: Primitive, sides: [&Arg; 2], body: &mut Body, span: Span) {
    let operator = if is_strict { Operator::Less } else { Operator::AtMost };
    body.call(Callee::Builtin(Builtin::Typed(Intrinsic { operator, on })), sides.map(Arg::clone).into(), span);
}

impl Lowering<'_> {
    /// `args` are the result, and then what it takes from outside. Rules answer its requests, so they need no pause.
    pub(super) fn over_range(
        &mut self,
        range: &OverRange,
        args: &[Arg],
        bodies: &mut [Body],
        depth: usize,
        span: Span,
    ) -> Checked<()> {
        let (value, group) = (&self.temporary(), &self.terms(&range.group, &mut Body::default(), span)?);
        let others = range.rest.locals.iter().filter(|local| local.var() != range.key.var());
        let locals = Vec::from_iter(others.chain([range.key]).cloned());
        let source = self.helper("terms", group.len() + locals.len() + 1);
        self.fill(source, (&range.rest, &locals), group, Body::default(), depth)?;
        let mut ways = self.total_over(range, &Lookup { source, group, value, span })?;
        if group.is_empty() {
            self.emit(Body::default(), atom(source, vec![Arg::Int(0); locals.len() + 1]))?;
        } else {
            let row = group.iter().cloned().chain((0..=locals.len()).map(|_| self.temporary())).collect();
            ways.push(self.zero_unless(atom(source, row), group, value, Primitive::Signed, span)?);
        }
        let (start, totals) = (self.requests(&args[1..], bodies, span)?, self.helper("totals", args.len()));
        let total = |value: &Arg| atom(totals, args[1..].iter().chain([value]).cloned().collect());
        // These rules are the aggregate's own, so an explanation does not go into them.
        let origin = std::mem::replace(&mut self.origin, span);
        ways.iter().try_for_each(|way| self.emit(start.and(way), total(value)))?;
        self.origin = origin;
        bodies.iter_mut().for_each(|body| body.push(core::Literal::Match(total(&args[0])), span));
        Ok(())
    }

    /// The total of the terms whose keys come before a value, or are equal to it too.
    fn total_to(&mut self, lookup: &Lookup, running: Running, end: &Arg, body: &mut Body) -> Arg {
        let &Lookup { source, group, span, .. } = lookup;
        let (result, [from, to, total]) = (self.helper("running", group.len() + 3), [(); 3].map(|()| self.temporary()));
        let (fold, columns) = (Fold::Running(running), (0..group.len()).collect());
        self.module.aggregates.push(core::Aggregate {
            fold,
            source,
            group: columns,
            result,
            origin: self.origin,
            clause: span,
        });
        compare(false, running.on, [&from, end], body, span);
        compare(false, running.on, [end, &to], body, span);
        body.push(core::Literal::Match(atom(result, [group, &[from, to, total.clone()]].concat())), span);
        total
    }

    /// The ways in which a group that has terms gets its value.
    fn total_over(&mut self, range: &OverRange, lookup: &Lookup) -> Checked<Vec<Body>> {
        let (on, span, mut body) = (primitive(range.key.sort), lookup.span, Body::default());
        let mut lower = |end: &Option<End>| {
            end.as_ref().map(|end| Ok((self.term(end.term, &mut body, span)?, end.is_strict))).transpose()
        };
        let [low, high]: [Checked<_>; 2] = [lower(&range.low), lower(&range.high)];
        let (low, high, mut ways) = (low?, high?, Vec::new());
        if let (Some((low, is_above)), Some((high, is_below))) = (&low, &high) {
            // The difference would be negative, where the ends have crossed.
            let (mut crossed, must_differ) = (body.clone(), *is_above && *is_below);
            compare(!must_differ, on, [high, low], &mut crossed, span);
            crossed.equate(lookup.value.clone(), Arg::Int(0), span);
            ways.push(crossed);
            compare(must_differ, on, [low, high], &mut body, span);
        }
        let (high, is_strict) = high.unwrap_or((Arg::Int(Running::greatest(on)), false));
        let mut total = self.total_to(lookup, Running { on, is_strict }, &high, &mut body);
        if let Some((low, is_above)) = low {
            let before = self.total_to(lookup, Running { on, is_strict: !is_above }, &low, &mut body);
            total = self.compute((Operator::Subtract, Primitive::Signed), vec![total, before], &mut body, span);
        }
        body.equate(lookup.value.clone(), total, span);
        ways.push(body);
        Ok(ways)
    }
}
