//! Finds what a rule's waiting calls say of a variable that is not yet bound. Comparisons, sums, differences, `abs`, `min`,
//! `max` and `range` each imply linear inequalities, and a chain of those can lead from the variable to known values.
//! So `(< {abs {- x y}} 5)` keeps `y` from `x - 5` to `x + 5`.

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::pipeline::Pipeline;
use super::window::{Bound, Reach, Window};
use crate::arithmetic::OrderTest;
use crate::binding::stored_vars;
use crate::builtin::Builtin;
use crate::core::{Arg, Call, Literal};
use crate::intrinsic::{Operator, Primitive};

/// Of a bound, and of an expression.
const MOST_TERMS: usize = 8;
const ONE: &Arg = &Arg::Int(1);

/// Each is added, or with `false` subtracted.
type Terms<'a> = SmallVec<[(bool, &'a Arg); 3]>;

/// The result of the call at a position in the body.
#[derive(Clone)]
struct Expression<'a> {
    at: usize,
    /// What it is made of, with repeats: known values, and the variable in question.
    leaves: Vec<&'a Arg>,
}

/// Terms that come to at most 0, or else to a bound, unless one of the expressions overflows.
struct Claim<'a> {
    terms: Terms<'a>,
    expressions: Vec<Expression<'a>>,
    /// They come to less.
    is_strict: bool,
}

/// The lesser and the greater of each two arguments that a call puts in order, and whether they must differ.
fn ordered(call: &Call, on: Primitive) -> SmallVec<[([&Arg; 2], bool); 2]> {
    match (call.builtin().and_then(OrderTest::of).filter(|test| test.on == on), &call.args[..]) {
        (Some(test), [left, right]) => {
            smallvec![(if test.first_is_less { [left, right] } else { [right, left] }, test.is_strict)]
        }
        (None, [low, high, value]) if call.builtin() == Some(Builtin::Range) && on == Primitive::Signed => {
            smallvec![([low, value], false), ([value, high], false)]
        }
        _ => SmallVec::new(),
    }
}

/// What a call that computes says.
struct Implied<'a> {
    operands: SmallVec<[&'a Arg; 2]>,
    result: &'a Arg,
    /// Each comes to at most 0.
    sums: [Terms<'a>; 2],
    /// Its result is one of its operands.
    chooses: bool,
}

fn implied(call: &Call, on: Primitive) -> Option<Implied<'_>> {
    let builtin = match (call.builtin()?, on) {
        (_, Primitive::Unsigned) => return None,
        (Builtin::Typed(it), _) if it.on == on => match (it.operator, on) {
            (Operator::Add, _) => Builtin::Add,
            (Operator::Subtract, _) => Builtin::Subtract,
            // Of floats, these may choose a NaN.
            (Operator::Min, Primitive::Signed) => Builtin::Min,
            (Operator::Max, Primitive::Signed) => Builtin::Max,
            _ => return None,
        },
        (builtin, Primitive::Signed) => builtin,
        _ => return None,
    };
    let (a, b, result) = match (builtin, &call.args[..]) {
        (Builtin::Add1 | Builtin::Sub1, [a, result]) => (a, ONE, result),
        (Builtin::Abs, [a, result]) => {
            let sums = [true, false].map(|sign| smallvec![(sign, a), (false, result)]);
            return Some(Implied { operands: smallvec![a], result, sums, chooses: false });
        }
        (_, [a, b, result]) => (a, b, result),
        _ => return None,
    };
    let equation = |adds: bool| [true, false].map(|sign| smallvec![(sign, a), (sign == adds, b), (!sign, result)]);
    let sums = match builtin {
        Builtin::Add | Builtin::Add1 => equation(true),
        Builtin::Subtract | Builtin::Sub1 => equation(false),
        Builtin::Min | Builtin::Max => {
            [a, b].map(|operand| smallvec![(builtin == Builtin::Max, operand), (builtin == Builtin::Min, result)])
        }
        _ => return None,
    };
    Some(Implied { operands: smallvec![a, b], result, sums, chooses: matches!(builtin, Builtin::Min | Builtin::Max) })
}

fn count(leaves: &[&Arg], arg: &Arg) -> i8 {
    leaves.iter().filter(|leaf| **leaf == arg).count() as i8
}

/// The bounds on one variable: the lower, and then the upper.
pub struct Bounds<'a> {
    own: &'a Arg,
    sides: [Vec<Claim<'a>>; 2],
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
        self.sides.iter().flatten().flat_map(|bound| &bound.expressions)
    }

    /// Whether their window has all the values for which the call at this position could overflow in its tails.
    pub fn covers(&self, at: usize) -> bool {
        self.expressions().any(|expression| expression.at == at)
    }

    /// The known values that they need, with repeats.
    pub fn operands(&self) -> impl Iterator<Item = &'a Arg> {
        let terms = self.sides.iter().flatten().flat_map(|bound| &bound.terms).map(|&(_, arg)| arg);
        terms.chain(self.expressions().flat_map(|it| &it.leaves).copied()).filter(|&arg| arg != self.own)
    }

    /// Over some operands, which include its own.
    pub fn window(&self, operands: &[&Arg]) -> Window {
        let weight = |bound: &Claim, operand: &Arg| {
            let own = bound.terms.iter().filter(|(_, arg)| *arg == operand);
            own.map(|&(is_added, _)| if is_added { 1 } else { -1 }).sum()
        };
        let sum = |bound: &Claim| Bound {
            sum: operands.iter().map(|operand| weight(bound, operand)).collect(),
            is_strict: bound.is_strict && bound.expressions.is_empty(),
        };
        let most = |arg: &Arg| self.expressions().map(|it| count(&it.leaves, arg)).max().unwrap_or(0);
        let reach = || Reach { own: most(self.own), operands: operands.iter().map(|operand| most(operand)).collect() };
        Window {
            bounds: self.sides.each_ref().map(|side| side.iter().map(sum).collect()),
            reach: self.expressions().next().map(|_| reach()),
            on: self.on,
        }
    }
}

impl<'a> Pipeline<'a> {
    /// Arithmetic counts only if it is on known values and on `own`, since no window could tell when any other overflows. A test
    /// counts only if it is on such results and on stored values, as does `min` or `max`.
    fn inequalities(&self, own: &'a Arg, on: Primitive) -> Vec<Claim<'a>> {
        let calls = self.waiting.iter().filter_map(|&at| match &self.rule.body[at] {
            Literal::Call(call @ Call { negated: None, .. }) => Some((at, call)),
            _ => None,
        });
        let tests = Vec::from_iter(calls.clone().flat_map(|(_, call)| ordered(call, on)));
        if tests.is_empty() {
            return Vec::new();
        }
        let mut computing = Vec::from_iter(calls.filter_map(|(at, call)| Some((at, implied(call, on)?))));
        let (mut all, mut results) = (Vec::new(), FxHashMap::<&Arg, Expression>::default());
        loop {
            let leaves_of = |arg: &'a Arg| match arg == own || self.is_bound(arg) {
                true => Some(vec![arg]),
                false => results.get(arg).map(|expression| expression.leaves.clone()),
            };
            let ready = computing.iter().enumerate().find_map(|(number, &(at, ref call))| {
                let leaves = call.operands.iter().map(|arg| leaves_of(arg)).collect::<Option<Vec<_>>>()?.concat();
                (leaves.len() <= MOST_TERMS).then_some((number, Expression { at, leaves }))
            });
            let Some((number, expression)) = ready else { break };
            let (_, Implied { result, sums, .. }) = computing.remove(number);
            all.extend(sums.map(|terms| Claim { terms, expressions: vec![expression.clone()], is_strict: false }));
            results.entry(result).or_insert(expression);
        }
        let (stored, mut chosen) = (stored_vars(self.rule), Vec::new());
        let is_plain = |arg: &&Arg| self.is_bound(arg) || arg.var().is_some_and(|var| stored[var.index()]);
        for (_, call) in computing.into_iter().filter(|(_, it)| it.chooses && it.operands.iter().all(is_plain)) {
            all.extend(call.sums.map(|terms| Claim { terms, expressions: Vec::new(), is_strict: false }));
            chosen.push(call.result);
        }
        let is_sure = |arg: &&Arg| is_plain(arg) || chosen.contains(arg) || results.contains_key(arg);
        let tested = |(sides, is_strict): ([&'a Arg; 2], bool)| Claim {
            is_strict,
            terms: smallvec![(true, sides[0]), (false, sides[1])],
            expressions: sides.iter().filter_map(|side| results.get(side)).cloned().collect(),
        };
        tests.into_iter().filter(|(sides, _)| sides.iter().all(is_sure)).map(tested).chain(all).collect()
    }

    /// Solves an inequality for a bound on one side of `arg`. `tried` has the sides of variables that are not to be followed again.
    fn solve(
        &self,
        all: &[Claim<'a>],
        inequality: &Claim<'a>,
        (is_upper, arg): (bool, &'a Arg),
        tried: &mut Vec<(bool, &'a Arg)>,
    ) -> Option<Claim<'a>> {
        let own = inequality.terms.iter().position(|&term| term == (is_upper, arg))?;
        let mut bound = Claim { terms: Terms::new(), expressions: inequality.expressions.clone(), ..*inequality };
        for (_, &(sign, other)) in inequality.terms.iter().enumerate().filter(|&(at, _)| at != own) {
            let (is_added, side) = (sign != is_upper, (!sign, other));
            if self.is_bound(other) {
                bound.terms.push((is_added, other));
                continue;
            }
            if tried.contains(&side) {
                return None;
            }
            tried.push(side);
            let mut others = all.iter().filter(|next| !std::ptr::eq(*next, inequality));
            let Claim { terms, expressions, is_strict } = others.find_map(|next| self.solve(all, next, side, tried))?;
            bound.terms.extend(terms.into_iter().map(|(sign, term)| (sign == is_added, term)));
            bound.expressions.extend(expressions);
            bound.is_strict |= is_strict;
        }
        (bound.terms.len() <= MOST_TERMS).then_some(bound)
    }

    /// Whether it is not bound, and a waiting call has it.
    pub fn awaits_call(&self, arg: &Arg) -> bool {
        let has_it = |&at: &usize| matches!(&self.rule.body[at], Literal::Call(call) if call.args.contains(arg));
        !self.is_bound(arg) && self.waiting.iter().any(has_it)
    }

    /// Those that vary with what is known, if there are any.
    pub fn bounds(&self, own: &'a Arg) -> Option<Bounds<'a>> {
        if !self.awaits_call(own) {
            return None;
        }
        [Primitive::Signed, Primitive::Unsigned, Primitive::Float].into_iter().find_map(|on| {
            let all = self.inequalities(own, on);
            let sides = [false, true].map(|is_upper| {
                let solved = all
                    .iter()
                    .filter_map(|first| self.solve(&all, first, (is_upper, own), &mut vec![(false, own), (true, own)]));
                let varying = solved.filter(|bound| bound.terms.iter().any(|(_, arg)| arg.var().is_some()));
                Vec::from_iter(varying.take(if on == Primitive::Unsigned { 1 } else { MOST_TERMS }))
            });
            sides.iter().any(|side| !side.is_empty()).then_some(Bounds { own, sides, on })
        })
    }
}
