//! Works out the expression of an `#if`, once its macros have been expanded.

use chumsky::prelude::*;
use slog_frontend::intrinsic::Primitive;

/// From the tightest. Within a level, a mark comes before any that it starts with.
const LEVELS: [&[&str]; 10] = [
    &["*", "/", "%"],
    &["+", "-"],
    &["<<", ">>"],
    &["<=", ">=", "<", ">"],
    &["==", "!="],
    &["&"],
    &["^"],
    &["|"],
    &["&&"],
    &["||"],
];

/// A division by zero has no value.
fn apply(left: Option<i64>, (mark, right): (&str, Option<i64>)) -> Option<i64> {
    let a = left?;
    if mark == "&&" && a == 0 || mark == "||" && a != 0 {
        return Some((a != 0).into());
    }
    let b = right?;
    Some(match mark {
        "*" => a.wrapping_mul(b),
        "/" => a.checked_div(b)?,
        "%" => a.checked_rem(b)?,
        "+" => a.wrapping_add(b),
        "-" => a.wrapping_sub(b),
        "<<" => a.wrapping_shl(b as u32),
        ">>" => a.wrapping_shr(b as u32),
        "&" => a & b,
        "^" => a ^ b,
        "|" => a | b,
        "<=" => (a <= b).into(),
        ">=" => (a >= b).into(),
        "<" => (a < b).into(),
        ">" => (a > b).into(),
        "==" => (a == b).into(),
        "!=" => (a != b).into(),
        _ => (b != 0).into(),
    })
}

/// Nothing, if it is malformed. A name that is left is 0.
pub fn value(text: &str) -> Option<i64> {
    let expression = recursive(|expression| {
        let word = any::<&str, extra::Default>().filter(|it| it.is_ascii_alphanumeric() || *it == '_');
        let number =
            word.repeated().at_least(1).to_slice().map(|word| Some(Primitive::Signed.read(word).map_or(0, |it| it.0)));
        let operand = number.or(expression.clone().delimited_by(just('('), just(')'))).padded();
        let negated = |mark, n: Option<i64>| {
            n.map(|n| [n, n.wrapping_neg(), !n, (n == 0).into()]["+-~!".find(mark).unwrap_or(0)])
        };
        let unary = one_of("+-~!").padded().repeated().foldr(operand, negated).boxed();
        let binary = LEVELS.iter().fold(unary, |tighter, marks| {
            let mark = choice(Vec::from_iter(marks.iter().map(|&mark| just(mark))));
            tighter.clone().foldl(mark.then(tighter).repeated(), apply).boxed()
        });
        let branches = just('?').ignore_then(expression.clone()).then_ignore(just(':')).then(expression);
        binary.then(branches.or_not()).map(|(test, branches)| match branches {
            Some((yes, no)) => test.and_then(|test| if test != 0 { yes } else { no }),
            None => test,
        })
    });
    expression.parse(text).into_output()?
}
