//! Finds what a rule's waiting calls say of a variable that is not yet bound. Each implies linear inequalities, and a chain of
//! those can lead from the variable to known values. So `(< {abs {- x y}} 5)` keeps `y` from `x - 5` to `x + 5`.

use rustc_hash::FxHashMap;
use slog_numbers::Float;
use smallvec::smallvec;

use super::pipeline::Pipeline;
use super::window::{Bound, Reach, Window};
use crate::binding::stored_vars;
use crate::core::{Arg, Call, Literal};
use crate::inequalities::{Implied, Kind, Terms, ordered};
use crate::intrinsic::Primitive;

/// Of a bound, and of an expression.
const MOST_TERMS: usize = 8;
/// Of any one term, in either.
const WEIGHTS: std::ops::RangeInclusive<f64> = 1e-24..=1e24;

/// The result of the call at a position in the body.
#[derive(Clone)]
struct Expression<'a> {
    at: usize,
    /// What it is made of: known values, the variable in question, and its partner. No step on the way to it is larger than
    /// their weighted sizes add up to, or else than the square of that.
    leaves: Terms<'a>,
    has_square: bool,
}

impl Expression<'_> {
    fn weight(&self, arg: &Arg) -> f64 {
        self.leaves.iter().filter(|(_, leaf)| *leaf == arg).map(|(weight, _)| weight).sum()
    }
}

/// Terms that come to at most 0, or else to a bound, unless one of the expressions overflows.
struct Claim<'a> {
    terms: Terms<'a>,
    expressions: Vec<Expression<'a>>,
    /// They come to less.
    is_strict: bool,
}

fn is_moderate(terms: &Terms) -> bool {
    terms.len() <= MOST_TERMS && terms.iter().all(|(weight, _)| WEIGHTS.contains(&weight.abs()))
}

/// The bounds on one variable: the lower, and then the upper.
pub struct Bounds<'a> {
    own: &'a Arg,
    partner: Option<&'a Arg>,
    sides: [Vec<Claim<'a>>; 2],
    /// All the linear arithmetic on it, of which a search that ends at its first match must miss no overflow.
    arithmetic: Vec<Expression<'a>>,
    pub on: Primitive,
}

impl<'a> Bounds<'a> {
    pub fn is_one_sided(&self) -> bool {
        self.sides.iter().any(Vec::is_empty)
    }

    pub fn has_floats(&self) -> bool {
        self.on == Primitive::Float
    }

    fn expressions(&self) -> impl Iterator<Item = &Expression<'a>> {
        self.sides.iter().flatten().flat_map(|bound| &bound.expressions).chain(&self.arithmetic)
    }

    /// Of the arithmetic that no bound rests on, keeps the calls at these positions. Each puts more numbers in the tails.
    pub fn cover_only(&mut self, is_kept: impl Fn(usize) -> bool) {
        self.arithmetic.retain(|expression| is_kept(expression.at));
    }

    /// Whether a value rises with the variable or falls, if it is the sum or the difference of that and known values.
    pub fn rises_with(&self, call: &Call, value: &Arg, is_known: impl Fn(&Arg) -> bool) -> Option<bool> {
        let it = Implied::by(call, self.on, |_, _| false).filter(|it| it.kind == Kind::Sum && it.result == value)?;
        let (own, others): (Vec<_>, Vec<_>) = it.sums[0][..2].iter().partition(|(_, arg)| *arg == self.own);
        others.first().zip(own.first()).filter(|((_, other), _)| is_known(other)).map(|(_, &(weight, _))| weight > 0.0)
    }

    /// Whether their window has all the values for which the call at this position could overflow in its tails.
    pub fn covers(&self, at: usize) -> bool {
        self.expressions().any(|expression| expression.at == at)
    }

    /// The known values that they need, with repeats.
    pub fn operands(&self) -> impl Iterator<Item = &'a Arg> {
        let terms = self.sides.iter().flatten().flat_map(|bound| &bound.terms);
        let all = terms.chain(self.expressions().flat_map(|it| &it.leaves)).map(|&(_, arg)| arg);
        all.filter(|&arg| arg != self.own && Some(arg) != self.partner)
    }

    /// Over some operands, which include its own.
    pub fn window(&self, operands: &[&Arg]) -> Window {
        let finite = |weight| Float::new(weight).expect("weights are moderate");
        let term = |&(weight, arg): &(f64, &Arg)| Some((operands.iter().position(|it| *it == arg)?, finite(weight)));
        let sum = |bound: &Claim| Bound {
            sum: bound.terms.iter().filter_map(term).collect(),
            is_strict: bound.is_strict && bound.expressions.is_empty(),
        };
        let most = |arg: &Arg| self.expressions().map(|it| it.weight(arg)).fold(0.0, f64::max);
        let reach = || Reach {
            own: finite(most(self.own) + self.partner.map_or(0.0, most)),
            operands: operands.iter().map(|operand| finite(most(operand))).enumerate().collect(),
            is_squared: self.expressions().any(|it| it.has_square),
            is_joint: self.partner.is_some(),
        };
        Window {
            bounds: self.sides.each_ref().map(|side| side.iter().map(sum).collect()),
            reach: self.expressions().next().map(|_| reach()),
            on: self.on,
        }
    }
}

impl<'a> Pipeline<'a> {
    /// Those that are not negated, with their positions.
    pub fn waiting_calls(&self) -> impl Iterator<Item = (usize, &'a Call)> + Clone {
        self.waiting.iter().filter_map(|&at| match &self.rule.body[at] {
            Literal::Call(call @ Call { negated: None, .. }) => Some((at, call)),
            _ => None,
        })
    }

    fn computing(&self, on: Primitive) -> impl Iterator<Item = (usize, Implied<'a>)> {
        let recipe = |value: &Arg| {
            self.waiting_calls().find_map(|(_, call)| {
                let (operands, results) = call.operands_and_results().filter(|_| call.builtin().is_some())?;
                (results == std::slice::from_ref(value) && !call.builtin()?.is_generator())
                    .then_some((call.callee, operands))
            })
        };
        let are_equal = move |a: &Arg, b: &Arg| a == b || recipe(a).is_some_and(|own| recipe(b) == Some(own));
        self.waiting_calls().filter_map(move |(at, call)| Some((at, Implied::by(call, on, are_equal)?)))
    }

    /// Whether a waiting call gives a magnitude. That is never negative, so it can bound a sum whatever its operand is.
    pub fn awaits_magnitude(&self) -> bool {
        self.computing(Primitive::Signed).any(|(_, it)| matches!(it.kind, Kind::Abs | Kind::Square))
    }

    /// Arithmetic counts only if it is on known values and on the `columns`, since no window could tell when any other overflows.
    /// A test counts only if it is on such results and on stored values, as does `min` or `max`. Returns also the linear
    /// arithmetic on the first column.
    fn inequalities(&self, columns: &[&'a Arg], on: Primitive) -> (Vec<Claim<'a>>, Vec<Expression<'a>>) {
        let tests = Vec::from_iter(self.waiting_calls().flat_map(|(_, call)| ordered(call, on)));
        let mut computing = Vec::from_iter(self.computing(on));
        // Sums alone would run backwards.
        if tests.is_empty() && computing.iter().all(|(_, it)| matches!(it.kind, Kind::Sum | Kind::Choice)) {
            return Default::default();
        }
        let (mut all, mut results, mut arithmetic) = (Vec::new(), FxHashMap::<&Arg, Expression>::default(), Vec::new());
        loop {
            let express = |at, call: &Implied<'a>| {
                let mut whole = Expression { at, leaves: Terms::new(), has_square: call.kind == Kind::Square };
                for &(weight, operand) in &call.operands {
                    if columns.contains(&operand) || self.is_bound(operand) {
                        whole.leaves.push((weight, operand));
                        continue;
                    }
                    let part = results.get(operand).filter(|it| !it.has_square || call.kind != Kind::Square)?;
                    whole.leaves.extend(part.leaves.iter().map(|&(own, leaf)| (weight * own, leaf)));
                    whole.has_square |= part.has_square;
                }
                is_moderate(&whole.leaves).then_some(whole)
            };
            let ready =
                computing.iter().enumerate().find_map(|(number, (at, call))| Some((number, express(*at, call)?)));
            let Some((number, expression)) = ready else { break };
            let (_, Implied { result, sums, .. }) = computing.remove(number);
            let claim = |terms| Claim { terms, expressions: vec![expression.clone()], is_strict: false };
            all.extend(sums.into_iter().map(claim));
            arithmetic
                .extend((expression.weight(columns[0]) > 0.0 && !expression.has_square).then(|| expression.clone()));
            results.entry(result).or_insert(expression);
        }
        let (stored, mut chosen) = (stored_vars(self.rule), Vec::new());
        let is_plain = |arg: &&Arg| self.is_bound(arg) || arg.var().is_some_and(|var| stored[var.index()]);
        for (_, call) in computing
            .into_iter()
            .filter(|(_, it)| it.kind == Kind::Choice && it.operands.iter().all(|(_, arg)| is_plain(arg)))
        {
            all.extend(call.sums.into_iter().map(|terms| Claim { terms, expressions: Vec::new(), is_strict: false }));
            chosen.push(call.result);
        }
        let is_sure = |arg: &&Arg| is_plain(arg) || chosen.contains(arg) || results.contains_key(arg);
        let tested = |(sides, is_strict): ([&'a Arg; 2], bool)| Claim {
            is_strict,
            terms: smallvec![(1.0, sides[0]), (-1.0, sides[1])],
            expressions: sides.iter().filter_map(|side| results.get(side)).cloned().collect(),
        };
        (tests.into_iter().filter(|(sides, _)| sides.iter().all(is_sure)).map(tested).chain(all).collect(), arithmetic)
    }

    /// Solves an inequality for a bound on one side of `arg`. `tried` has the sides of variables that are not to be followed again.
    fn solve(
        &self,
        all: &[Claim<'a>],
        inequality: &Claim<'a>,
        (is_upper, arg): (bool, &'a Arg),
        tried: &mut Vec<(bool, &'a Arg)>,
    ) -> Option<Claim<'a>> {
        let own = inequality.terms.iter().position(|&(weight, term)| (weight > 0.0, term) == (is_upper, arg))?;
        let mut bound = Claim { terms: Terms::new(), expressions: inequality.expressions.clone(), ..*inequality };
        for (_, &(weight, other)) in inequality.terms.iter().enumerate().filter(|&(at, _)| at != own) {
            let (scale, side) = (-weight / inequality.terms[own].0, (weight < 0.0, other));
            if self.is_bound(other) {
                bound.terms.push((scale, other));
                continue;
            }
            if tried.contains(&side) {
                return None;
            }
            tried.push(side);
            let mut others = all.iter().filter(|next| !std::ptr::eq(*next, inequality));
            let Claim { terms, expressions, is_strict } = others.find_map(|next| self.solve(all, next, side, tried))?;
            bound.terms.extend(terms.into_iter().map(|(weight, term)| (scale * weight, term)));
            bound.expressions.extend(expressions);
            bound.is_strict |= is_strict;
        }
        is_moderate(&bound.terms).then_some(bound)
    }

    /// Whether it is not bound, and a waiting call has it.
    pub fn awaits_call(&self, arg: &Arg) -> bool {
        let has_it = |&at: &usize| matches!(&self.rule.body[at], Literal::Call(call) if call.args.contains(arg));
        !self.is_bound(arg) && self.waiting.iter().any(has_it)
    }

    /// Those that vary with what is known, if there are any. They may rest on arithmetic with a `partner`, the link's other column.
    pub fn bounds(&self, own: &'a Arg, partner: Option<&'a Arg>) -> Option<Bounds<'a>> {
        if !self.awaits_call(own) {
            return None;
        }
        [Primitive::Signed, Primitive::Unsigned, Primitive::Float].into_iter().find_map(|on| {
            let (all, arithmetic) = self.inequalities(&Vec::from_iter([own].into_iter().chain(partner)), on);
            let sides = [false, true].map(|is_upper| {
                let solved = all
                    .iter()
                    .filter_map(|first| self.solve(&all, first, (is_upper, own), &mut vec![(false, own), (true, own)]));
                let varying = solved.filter(|bound| bound.terms.iter().any(|(_, arg)| arg.var().is_some()));
                // A square leaves far more numbers in the tails.
                let (squared, linear): (Vec<_>, Vec<_>) =
                    varying.partition(|it| it.expressions.iter().any(|it| it.has_square));
                let mut best = if linear.is_empty() { squared } else { linear };
                best.truncate(if on == Primitive::Unsigned { 1 } else { MOST_TERMS });
                best
            });
            sides.iter().any(|side| !side.is_empty()).then_some(Bounds { own, partner, sides, arithmetic, on })
        })
    }
}
