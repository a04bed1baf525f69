//! The grammar of terms, bodies and clauses.

use std::iter::Peekable;

use chumsky::prelude::*;

use super::ast::{Atom, Clause, Formula, Kind, Plan, Term};
use super::grammar::{Rule, between, in_brackets, integer, list, name, simple_name, span, spelt};
use super::lex::unescape;
use super::token::Token::{self, *};
use crate::joined;
use crate::preprocess::Text;

/// From the loosest. Signs bind tighter than these, and `^` tighter still.
const LEVELS: [&[Token]; 9] = [
    &[Lor],
    &[Lxor],
    &[Land],
    &[Bor],
    &[Bxor],
    &[Band],
    &[Bshl, Bshr, Bshru],
    &[Plus, Minus],
    &[Times, Slash, Percent],
];

fn level(operator: Token) -> Option<usize> {
    LEVELS.iter().position(|level| level.contains(&operator))
}

fn binary(operator: Token, left: Term, right: Term) -> Term {
    let span = joined(left.span, right.span);
    Term::new(Kind::Apply(operator), vec![left, right], span)
}

/// Takes all the operators from the `loosest` level on.
fn associate(mut left: Term, rest: &mut Peekable<std::vec::IntoIter<(Token, Term)>>, loosest: Option<usize>) -> Term {
    while let Some((operator, right)) = rest.next_if(|(operator, _)| level(*operator) >= loosest) {
        left = binary(operator, left, associate(right, rest, level(operator).map(|own| own + 1)));
    }
    left
}

fn signed(operator: Token, operand: Term) -> (Kind, Vec<Term>) {
    match (operator, &operand.kind) {
        (Minus, Kind::Integer(n)) => (Kind::Integer(-n), Vec::new()),
        (Minus, Kind::Float(x)) => (Kind::Float(-x), Vec::new()),
        _ => (Kind::Apply(operator), vec![operand]),
    }
}

fn atom<'a>(text: &'a Text, term: Rule<'a, Term>) -> Rule<'a, Atom> {
    name(text)
        .then(in_brackets(term))
        .map_with(|(name, args), extra| Atom { name, args, span: span(text, extra) })
        .boxed()
}

fn operand<'a>(text: &'a Text, term: Rule<'a, Term>, body: Rule<'a, Formula>) -> Rule<'a, Term> {
    let (args, nothing) = (in_brackets(term.clone()), just([Open, Close]));
    let simple = choice((
        spelt(text, Name).map(|name| Kind::Var(name.into())),
        just(Wildcard).to(Kind::Wildcard),
        integer(text, Integer).map(Kind::Integer),
        spelt(text, Str).map(|literal| Kind::Str(unescape(literal).into())),
        integer(text, Unsigned).map(Kind::Unsigned),
        spelt(text, Float).map(|digits| Kind::Float(digits.parse().unwrap_or_default())),
        just(Nil).to(Kind::Nil),
        just(AutoInc).then(nothing).to(Kind::Counter),
    ));
    let folded = between(OpenCurly, body, CloseCurly).or(atom(text, term.clone()).map(Formula::Atom));
    let target =
        just(Count).map(|it| (it, Vec::new())).or(one_of([Sum, Mean, Min, Max]).then(term.clone().map(|it| vec![it])));
    let intrinsic =
        one_of([Cat, Ord, Strlen, Substr, Range, ToNumber, ToUnsigned, ToFloat, ToString]).then(args.clone());
    let branch = name(text).then(args.clone()).or(simple_name(text).map(|name| (name, Vec::new())));
    let cast =
        just([As, Open]).ignore_then(term.clone()).then_ignore(just(Comma)).then(name(text)).then_ignore(just(Close));
    let parts = choice((
        simple.map(|kind| (kind, Vec::new())).boxed(),
        between(OpenSquare, list(term.clone(), 0), CloseSquare).map(|fields| (Kind::Record, fields)).boxed(),
        cast.map(|(value, target)| (Kind::Cast(target), vec![value])).boxed(),
        intrinsic
            .or(one_of([Min, Max]).then(between(Open, list(term.clone(), 2), Close)))
            .map(|(it, args)| (Kind::Apply(it), args))
            .boxed(),
        target
            .then_ignore(just(Colon))
            .then(folded)
            .map(|((it, args), body)| (Kind::Aggregate(it, body.into()), args))
            .boxed(),
        just(At).ignore_then(simple_name(text)).then(args).map(|(name, args)| (Kind::Functor(name), args)).boxed(),
        just(Dollar)
            .ignore_then(
                branch.map(|(name, args)| (Kind::Branch(name), args)).or(empty().to((Kind::Counter, Vec::new()))),
            )
            .boxed(),
    ));
    parts
        .map_with(|(kind, args), extra| Term::new(kind, args, span(text, extra)))
        .or(between(Open, term, Close))
        .boxed()
}

fn term<'a>(text: &'a Text, body: Rule<'a, Formula>) -> Rule<'a, Term> {
    recursive(|term| {
        let operand = operand(text, term.boxed(), body);
        let unary = recursive(|unary| {
            let power =
                operand.then(just(Caret).ignore_then(unary.clone()).or_not()).map(|(base, exponent)| match exponent {
                    Some(exponent) => binary(Caret, base, exponent),
                    None => base,
                });
            let prefixed = one_of([Minus, Bnot, Lnot]).then(unary).map(|(operator, operand)| signed(operator, operand));
            power.or(prefixed.map_with(|(kind, args), extra| Term::new(kind, args, span(text, extra))))
        });
        let rest = any().filter(|&token| level(token).is_some()).then(unary.clone()).repeated().collect::<Vec<_>>();
        unary.then(rest).map(|(first, rest)| associate(first, &mut rest.into_iter().peekable(), None))
    })
    .boxed()
}

/// One part is itself.
fn combined(mut parts: Vec<Formula>, combine: fn(Vec<Formula>) -> Formula) -> Formula {
    if parts.len() == 1 { parts.remove(0) } else { combine(parts) }
}

pub fn body<'a>(text: &'a Text) -> Rule<'a, Formula> {
    recursive(|body| {
        let term = term(text, body.clone().boxed());
        let comparison = group((term.clone(), one_of([Equal, Unequal, Less, AtMost, Greater, AtLeast]), term.clone()));
        let pair = between(Open, term.clone().then_ignore(just(Comma)).then(term.clone()).boxed(), Close);
        let test = comparison.or(one_of([Match, Contains]).then(pair).map(|(test, (left, right))| (left, test, right)));
        let positive = choice((
            atom(text, term).map(Formula::Atom),
            test.map_with(|(left, test, right), extra| Formula::Test(test, [left, right].into(), span(text, extra))),
            between(Open, body.boxed(), Close),
            just(True).to(Formula::And(Vec::new())),
            just(False).to(Formula::Or(Vec::new())),
        ));
        let literal = just(Not).repeated().foldr(positive, |_, inner| Formula::Not(inner.into()));
        let conjunction = list(literal.boxed(), 1).map(|parts| combined(parts, Formula::And));
        conjunction.separated_by(just(Semicolon)).at_least(1).collect().map(|parts| combined(parts, Formula::Or))
    })
    .boxed()
}

pub fn any_term<'a>(text: &'a Text) -> Rule<'a, Term> {
    term(text, body(text))
}

pub fn clause<'a>(text: &'a Text) -> Rule<'a, Clause> {
    let (atom, number) = (atom(text, any_term(text)), integer(text, Integer));
    let plan = number.then_ignore(just(Colon)).then(in_brackets(number.boxed()));
    let plan = plan.map_with(|(version, order), extra| self::Plan { version, order, span: span(text, extra) });
    let heads = list(atom.clone(), 1).then(just(AtMost).ignore_then(atom).or_not());
    let rule = heads.then(just(If).ignore_then(body(text)).or_not());
    let clause = rule.then_ignore(just(Dot)).map_with(|((heads, subsumer), body), extra| Clause {
        heads,
        subsumer,
        body,
        plans: Vec::new(),
        span: span(text, extra),
    });
    let plans = just(Token::Plan).ignore_then(list(plan.boxed(), 1)).or_not();
    clause.then(plans).map(|(clause, plans)| Clause { plans: plans.unwrap_or_default(), ..clause }).boxed()
}
