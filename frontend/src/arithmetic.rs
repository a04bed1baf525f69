//! What the numeric built-ins mean. Kernels have their own code for the common cases, and come here for the rest.

use std::cmp::Ordering;

use slog_numbers::Number;

use crate::builtin::Builtin;
use crate::intrinsic::{Intrinsic, Operator, Primitive};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Value(Number),
    /// A test holds.
    Holds,
    NoMatch,
    /// With about the size that the result would have had.
    Overflow(f64),
}

fn integer(n: i128) -> Answer {
    Number::int(n).map_or(Answer::Overflow(n as f64), Answer::Value)
}

fn float(x: f64) -> Answer {
    if x.is_nan() { Answer::NoMatch } else { Number::float(x).map_or(Answer::Overflow(x), Answer::Value) }
}

/// Whether a comparison holds of two values that are in this order.
pub fn comparison(builtin: Builtin, order: Ordering) -> Option<bool> {
    match builtin {
        Builtin::Less | Builtin::Typed(Intrinsic { operator: Operator::Less, on: Primitive::Signed }) => {
            Some(order.is_lt())
        }
        Builtin::AtMost | Builtin::Typed(Intrinsic { operator: Operator::AtMost, on: Primitive::Signed }) => {
            Some(order.is_le())
        }
        Builtin::Greater => Some(order.is_gt()),
        Builtin::AtLeast => Some(order.is_ge()),
        _ => None,
    }
}

/// What a comparison of numbers asks.
#[derive(Clone, Copy)]
pub struct OrderTest {
    pub first_is_less: bool,
    pub is_strict: bool,
    /// Slog's own numbers are in the order of the signed ones.
    pub on: Primitive,
}

impl OrderTest {
    pub fn of(builtin: Builtin) -> Option<Self> {
        match builtin {
            Builtin::Typed(Intrinsic { on: Primitive::Symbol, .. }) => None,
            Builtin::Typed(Intrinsic { operator: operator @ (Operator::Less | Operator::AtMost), on }) => {
                Some(Self { first_is_less: true, is_strict: operator == Operator::Less, on })
            }
            _ => Some(Self {
                first_is_less: comparison(builtin, Ordering::Less)?,
                is_strict: !comparison(builtin, Ordering::Equal)?,
                on: Primitive::Signed,
            }),
        }
    }
}

/// For a built-in that has at most one result, run forwards. One with a single operand ignores `right`.
pub fn apply(builtin: Builtin, left: Number, right: Number) -> Answer {
    use Builtin::*;
    if let Some(holds) = comparison(builtin, left.compare_size(right)) {
        return if holds { Answer::Holds } else { Answer::NoMatch };
    }
    let (x, y) = (left.to_f64(), right.to_f64());
    match (builtin, left, right) {
        (Overflows(number), ..) => match apply(Builtin::numbered(number.into()), left, right) {
            Answer::Overflow(_) => Answer::Holds,
            _ => Answer::NoMatch,
        },
        (Min, ..) => Answer::Value(left.extreme(right, Ordering::Less)),
        (Max, ..) => Answer::Value(left.extreme(right, Ordering::Greater)),
        (ToFloat, ..) => float(x),
        (Sqrt, ..) => float(x.sqrt()),
        (Exp, ..) => float(x.exp()),
        (Log, ..) if x > 0.0 => float(x.ln()),
        (Abs, Number::Int(n), _) => integer(i128::from(n).abs()),
        (Abs, ..) => float(x.abs()),
        (Floor | Ceiling | Round | Truncate, Number::Int(_), _) => Answer::Value(left),
        (Floor, ..) => integer(x.floor() as i128),
        (Ceiling, ..) => integer(x.ceil() as i128),
        (Round, ..) => integer(x.round_ties_even() as i128),
        (Truncate, ..) => integer(x as i128),
        (_, Number::Int(a), Number::Int(b)) => on_integers(builtin, a.into(), b.into()),
        (Add, ..) => float(x + y),
        (Subtract, ..) => float(x - y),
        (Multiply, ..) => float(x * y),
        (Divide, ..) if y != 0.0 => float(x / y),
        (Power, ..) if x != 0.0 || y >= 0.0 => float(x.powf(y)),
        _ => Answer::NoMatch,
    }
}

fn on_integers(builtin: Builtin, a: i128, b: i128) -> Answer {
    use Builtin::*;
    integer(match builtin {
        Add => a + b,
        Subtract => a - b,
        Multiply => a * b,
        Divide if b != 0 => a / b,
        Remainder if b != 0 => a % b,
        // Past 64 only the parity of the exponent matters: for -1, 0 and 1 nothing changes, and all else has overflowed.
        Power if b >= 0 => a.saturating_pow(b.min(64 + b % 2) as u32),
        BitAnd => a & b,
        BitOr => a | b,
        BitXor => a ^ b,
        _ => return Answer::NoMatch,
    })
}
