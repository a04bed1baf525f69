//! The linear inequalities that one call implies, unless it overflows.

use smallvec::{SmallVec, smallvec};

use crate::arithmetic::OrderTest;
use crate::builtin::Builtin;
use crate::core::{Arg, Call};
use crate::intrinsic::{Operator, Primitive};

const ONE: &Arg = &Arg::Int(1);
/// The sizes of constant factors, of which a chain is sure to have a finite product.
const FACTORS: std::ops::RangeInclusive<f64> = 1e-12..=1e12;

/// Each with its weight.
pub type Terms<'a> = SmallVec<[(f64, &'a Arg); 3]>;

/// The lesser and the greater of each two arguments that a call puts in order, and whether they must differ.
pub fn ordered(call: &Call, on: Primitive) -> SmallVec<[([&Arg; 2], bool); 2]> {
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Or a difference.
    Sum,
    /// Its result is one of its operands.
    Choice,
    /// By a constant.
    Scaling,
    Abs,
    Square,
}

/// What a call that computes says.
pub struct Implied<'a> {
    /// Each with how many times its size the result may have from it.
    pub operands: Terms<'a>,
    pub result: &'a Arg,
    /// Each comes to at most 0.
    pub sums: Vec<Terms<'a>>,
    pub kind: Kind,
}

/// The built-in of Slog's that acts as this one does on numbers that are not too large.
fn untyped(builtin: Builtin, on: Primitive) -> Option<Builtin> {
    match (builtin, on) {
        (_, Primitive::Unsigned) => None,
        (Builtin::Typed(it), _) if it.on == on => match (it.operator, on) {
            (Operator::Add, _) => Some(Builtin::Add),
            (Operator::Subtract, _) => Some(Builtin::Subtract),
            (Operator::Multiply, _) => Some(Builtin::Multiply),
            (Operator::Divide, _) => Some(Builtin::Divide),
            // Of floats, these may choose a NaN.
            (Operator::Min, Primitive::Signed) => Some(Builtin::Min),
            (Operator::Max, Primitive::Signed) => Some(Builtin::Max),
            _ => None,
        },
        _ => (on == Primitive::Signed).then_some(builtin),
    }
}

fn factor(arg: &Arg, on: Primitive) -> Option<f64> {
    let factor = match *arg {
        Arg::Int(n) if on == Primitive::Signed => n as f64,
        Arg::Float(x) => x.get(),
        _ => return None,
    };
    FACTORS.contains(&factor.abs()).then_some(factor)
}

/// That some terms are no further from 0 than some others come to.
fn within<'a>(terms: &[(f64, &'a Arg)], margin: &[(f64, &'a Arg)]) -> Vec<Terms<'a>> {
    let scaled =
        |terms: &[(f64, &'a Arg)], by: f64| Terms::from_iter(terms.iter().map(|&(weight, arg)| (by * weight, arg)));
    Vec::from([1.0, -1.0].map(|sign| scaled(terms, sign).into_iter().chain(scaled(margin, -1.0)).collect()))
}

impl<'a> Implied<'a> {
    pub fn by(call: &'a Call, on: Primitive, are_equal: impl Fn(&Arg, &Arg) -> bool) -> Option<Self> {
        let builtin = untyped(call.builtin()?, on)?;
        let (a, b, result) = match (builtin, &call.args[..]) {
            (Builtin::Add1 | Builtin::Sub1 | Builtin::Abs, [a, result]) => (a, ONE, result),
            (Builtin::Multiply, [a, b, result]) if b.var().is_some() => (b, a, result),
            (_, [a, b, result]) => (a, b, result),
            _ => return None,
        };
        let magnitude = |margin| [vec![smallvec![(-1.0, result)]], within(&[(1.0, a)], margin)].concat();
        let (both, has_integers) = (smallvec![(1.0, a), (1.0, b)], on == Primitive::Signed);
        let (kind, operands, sums) = match (builtin, factor(b, on)) {
            (Builtin::Add | Builtin::Add1, _) => (Kind::Sum, both, within(&[(1.0, a), (1.0, b), (-1.0, result)], &[])),
            (Builtin::Subtract | Builtin::Sub1, _) => {
                (Kind::Sum, both, within(&[(1.0, a), (-1.0, b), (-1.0, result)], &[]))
            }
            (Builtin::Min | Builtin::Max, _) => {
                let sign = if builtin == Builtin::Max { 1.0 } else { -1.0 };
                (Kind::Choice, both, [a, b].map(|operand| smallvec![(sign, operand), (-sign, result)]).into())
            }
            (Builtin::Multiply, Some(by)) => {
                (Kind::Scaling, smallvec![(by.abs().max(1.0), a)], within(&[(by, a), (-1.0, result)], &[]))
            }
            (Builtin::Divide, Some(by)) => {
                let remainder = [(by.abs(), ONE)];
                let sums = within(&[(1.0, a), (-by, result)], &remainder[..has_integers.into()]);
                (Kind::Scaling, smallvec![(by.abs().recip().max(1.0), a)], sums)
            }
            (Builtin::Abs, _) => (Kind::Abs, smallvec![(1.0, a)], magnitude(&[(1.0, result)])),
            // A fraction is larger than its square.
            (Builtin::Multiply, _) if has_integers && are_equal(a, b) => {
                (Kind::Square, both, magnitude(&[(1.0, result), (1.0, ONE)]))
            }
            _ => return None,
        };
        Some(Self { operands, result, sums, kind })
    }
}

/// Whether a window on a call's operand can stand in for one on its result.
pub fn is_transparent(call: &Call) -> bool {
    [Primitive::Signed, Primitive::Float].into_iter().any(|on| Implied::by(call, on, |_, _| false).is_some())
}
