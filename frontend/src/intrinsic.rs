//! The operators of a typed language, for both engines. They work on 64 bits and wrap, as Soufflé's do.
//!
//! An unsigned integer is stored as the signed one with the same bits. So is a float that is not finite, or is `-0.0`.

use std::borrow::Cow;
use std::fmt::Write;

use regex::bytes::{Regex, RegexBuilder};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use slog_numbers::Number;

use crate::symbol;
use crate::text::{Datum, without_idle_escapes};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Primitive {
    Signed,
    Unsigned,
    Float,
    Symbol,
}

impl Primitive {
    pub const ALL: [Self; 4] = [Self::Signed, Self::Unsigned, Self::Float, Self::Symbol];

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Signed | Self::Unsigned)
    }

    /// The value of this type that has these bits.
    #[inline]
    pub fn number(self, bits: i64) -> Number {
        let float = Number::float(f64::from_bits(bits as u64)).filter(|_| self == Self::Float && bits != i64::MIN);
        float.unwrap_or(Number::Int(bits))
    }

    /// Reads the number at the start of some text, and returns its bits and the rest.
    pub fn read(self, text: &str) -> Option<(i64, &str)> {
        let text = text.trim_ascii_start();
        if self == Self::Float {
            let end = text.find(|it: char| !it.is_ascii_alphanumeric() && !"+-.".contains(it)).unwrap_or(text.len());
            return (1..=end).rev().find_map(|end| Some((float_bits(text[..end].parse().ok()?), &text[end..])));
        }
        let (is_negative, unsigned) = (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text));
        let (radix, digits) = match unsigned.as_bytes() {
            [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => (16, &unsigned[2..]),
            [b'0', b'b' | b'B', b'0' | b'1', ..] => (2, &unsigned[2..]),
            _ => (10, unsigned),
        };
        let (digits, rest) = digits.split_at(digits.find(|it: char| !it.is_digit(radix)).unwrap_or(digits.len()));
        let size = i128::from(u64::from_str_radix(digits, radix).ok()?);
        let n = if is_negative { -size } else { size };
        Some((if self == Self::Signed { n.try_into().ok()? } else { u64::try_from(n).ok()? as i64 }, rest))
    }
}

#[inline]
pub fn bits(number: Number) -> i64 {
    match number {
        Number::Int(n) => n,
        Number::Float(x) => float_bits(x.get()),
    }
}

/// All NaNs are one, since processors disagree on their other bits.
#[inline]
pub fn float_bits(x: f64) -> i64 {
    if x.is_nan() { f64::NAN } else { x }.to_bits() as i64
}

macro_rules! operators {
    ($($(#[$doc:meta])* $operator:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub enum Operator {
            $($(#[$doc])* $operator,)*
        }

        const OPERATORS: &[(Operator, &str)] = &[$((Operator::$operator, $name),)*];
    };
}

operators! {
    Add "+",
    Subtract "-",
    Multiply "*",
    Divide "/",
    Remainder "%",
    Power "^",
    Min "min",
    Max "max",
    BitAnd "band",
    BitOr "bor",
    BitXor "bxor",
    ShiftLeft "bshl",
    ShiftRight "bshr",
    And "land",
    Or "lor",
    Xor "lxor",
    Less "<",
    AtMost "<=",
    /// The same bits, as this type.
    Reinterpret "as",
    ToSigned "to_number",
    ToUnsigned "to_unsigned",
    ToFloat "to_float",
    ToString "to_string",
    /// From a start, an end and a step: how many values a range has. With no step, it takes ones in either direction.
    Steps "range-length",
    /// From a start, an end, a position and perhaps a step: one value of that range.
    Nth "range-value",
    Concatenate "cat",
    Length "strlen",
    Substring "substr",
    /// Neither of these two holds for a pattern that is malformed.
    Match "match",
    Mismatch "!match",
}

/// An operator, and the type of its first operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Intrinsic {
    pub operator: Operator,
    pub on: Primitive,
}

/// What an operator or a functor gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Number(Number),
    /// It is in the buffer that was given.
    Text,
    Holds,
}

impl Intrinsic {
    pub fn name(self) -> &'static str {
        OPERATORS[self.operator as usize].1
    }

    /// How generated code names it.
    pub fn code(self) -> usize {
        self.operator as usize * Primitive::ALL.len() + self.on as usize
    }

    #[inline]
    pub fn of_code(code: usize) -> Self {
        Self { operator: OPERATORS[code / Primitive::ALL.len()].0, on: Primitive::ALL[code % Primitive::ALL.len()] }
    }

    pub fn is_test(self) -> bool {
        matches!(self.operator, Operator::Less | Operator::AtMost | Operator::Match | Operator::Mismatch)
    }

    /// The type of its result, unless it is a test.
    pub fn result(self) -> Primitive {
        match self.operator {
            Operator::ToSigned | Operator::Length | Operator::Steps => Primitive::Signed,
            Operator::ToUnsigned => Primitive::Unsigned,
            Operator::ToFloat => Primitive::Float,
            Operator::ToString => Primitive::Symbol,
            _ => self.on,
        }
    }

    /// For an operator on one or two numbers. A division of integers by zero has no result, nor has a test that fails.
    pub fn on_bits(self, left: i64, right: i64) -> Option<i64> {
        use Operator::*;
        if self.on == Primitive::Float {
            return self.on_floats(f64::from_bits(left as u64), f64::from_bits(right as u64));
        }
        let widen = |n: i64| if self.on == Primitive::Signed { i128::from(n) } else { i128::from(n as u64) };
        let (a, b) = (widen(left), widen(right));
        let result = match self.operator {
            Add => a + b,
            Subtract => a - b,
            Multiply => a.wrapping_mul(b),
            Divide => a.checked_div(b)?,
            Remainder => a.checked_rem(b)?,
            // Soufflé goes through a double.
            Power if self.on == Primitive::Signed => i128::from((a as f64).powf(b as f64) as i64),
            Power => i128::from((a as f64).powf(b as f64) as u64),
            Min => a.min(b),
            Max => a.max(b),
            BitAnd => a & b,
            BitOr => a | b,
            BitXor => a ^ b,
            ShiftLeft => a << (b & 63),
            ShiftRight => a >> (b & 63),
            And => (a != 0 && b != 0).into(),
            Or => (a != 0 || b != 0).into(),
            Xor => ((a != 0) != (b != 0)).into(),
            Less => (a < b).then_some(0)?,
            AtMost => (a <= b).then_some(0)?,
            ToFloat => float_bits(a as f64).into(),
            _ => a,
        };
        Some(result as i64)
    }

    fn on_floats(self, x: f64, y: f64) -> Option<i64> {
        use Operator::*;
        Some(float_bits(match self.operator {
            Add => x + y,
            Subtract => x - y,
            Multiply => x * y,
            Divide => x / y,
            Remainder => x % y,
            Power => x.powf(y),
            // Whichever comes first, so that an aggregate has one answer.
            Min | Max if x.is_nan() || y.is_nan() => x.min(y),
            Min => std::cmp::min_by(x, y, f64::total_cmp),
            Max => std::cmp::max_by(x, y, f64::total_cmp),
            Less => return (x < y).then_some(0),
            AtMost => return (x <= y).then_some(0),
            ToSigned => return Some(x as i64),
            ToUnsigned => return Some(if x < 0.0 { x as i64 } else { x as u64 as i64 }),
            _ => x,
        }))
    }
}

/// No run gets to the end of a longer range.
const MOST_STEPS: i128 = 1 << 61;
const MOST_FLOAT_STEPS: usize = 1 << 30;

/// Applies operators, and remembers what makes the next use cheap.
#[derive(Default)]
pub struct Intrinsics {
    patterns: FxHashMap<String, Option<Regex>>,
    /// The start and the step of a range of floats, and the last position asked for with its value.
    progression: ([i64; 2], i64, f64),
}

impl Intrinsics {
    /// Nothing, if there is no match. A symbol is written to `text`.
    pub fn apply(
        &mut self,
        it: Intrinsic,
        inputs: &[Datum<&str>],
        text: &mut String,
    ) -> Result<Option<Answer>, String> {
        text.clear();
        if it.on == Primitive::Symbol {
            return self.on_symbols(it, inputs, text);
        }
        let mut operands = [0; 4];
        for (operand, input) in operands.iter_mut().zip(inputs) {
            let &Datum::Number(number) = input else { return Ok(None) };
            *operand = bits(number);
        }
        let [first, second, third, fourth] = operands;
        let result = match it.operator {
            Operator::ToString => {
                _ = match it.on {
                    Primitive::Signed => write!(text, "{first}"),
                    Primitive::Unsigned => write!(text, "{}", first as u64),
                    _ => write!(text, "{:.6}", f64::from_bits(first as u64)),
                };
                text.make_ascii_lowercase();
                return Ok(Some(Answer::Text));
            }
            Operator::Steps => Some(steps(it.on, [first, second], (inputs.len() > 2).then_some(third))?),
            Operator::Nth => Some(self.nth(it.on, [first, second], third, (inputs.len() > 3).then_some(fourth))),
            _ => it.on_bits(first, second),
        };
        Ok(result.map(|bits| if it.is_test() { Answer::Holds } else { Answer::Number(it.result().number(bits)) }))
    }

    /// A float is reached by adding the step again and again, which rounds differently from one product.
    fn nth(&mut self, on: Primitive, ends: [i64; 2], position: i64, step: Option<i64>) -> i64 {
        let step = step.unwrap_or_else(|| unit_step(on, ends));
        if on != Primitive::Float {
            return ends[0].wrapping_add(position.wrapping_mul(step));
        }
        let (known, reached, value) = &mut self.progression;
        if *known != [ends[0], step] || *reached > position {
            (*known, *reached, *value) = ([ends[0], step], 0, f64::from_bits(ends[0] as u64));
        }
        (*reached..position).for_each(|_| *value += f64::from_bits(step as u64));
        *reached = position;
        float_bits(*value)
    }

    fn on_symbols(
        &mut self,
        it: Intrinsic,
        inputs: &[Datum<&str>],
        text: &mut String,
    ) -> Result<Option<Answer>, String> {
        use Datum::Str;
        use Operator::*;
        let test = |holds: bool| holds.then_some(Answer::Holds);
        Ok(match (it.operator, inputs) {
            (Concatenate | ToString, _) => {
                for input in inputs {
                    let Str(part) = input else { return Ok(None) };
                    u32::try_from(text.len() + part.len()).map_err(|_| "a symbol may hold at most 4 GB")?;
                    text.push_str(part);
                }
                // Two halves of a character may have met.
                if let Cow::Owned(bytes) = symbol::to_bytes(text) {
                    *text = symbol::from_bytes(&bytes).into_owned();
                }
                Some(Answer::Text)
            }
            (Length, [Str(symbol)]) => Some(Answer::Number(Number::Int(symbol::to_bytes(symbol).len() as i64))),
            (Substring, &[Str(symbol), Datum::Number(start), Datum::Number(length)]) => {
                let bytes = symbol::to_bytes(symbol);
                let rest = bytes.get(bits(start) as usize..).unwrap_or_default();
                text.push_str(&symbol::from_bytes(&rest[..rest.len().min(bits(length) as usize)]));
                Some(Answer::Text)
            }
            (Less, [Str(a), Str(b)]) => test(a < b),
            (AtMost, [Str(a), Str(b)]) => test(a <= b),
            (Min | Max, [Str(a), Str(b)]) => {
                text.push_str(if (a < b) == (it.operator == Min) { a } else { b });
                Some(Answer::Text)
            }
            (Match | Mismatch, [Str(pattern), Str(symbol)]) => {
                test(self.matches(pattern, symbol) == Some(it.operator == Match))
            }
            (ToSigned | ToUnsigned | ToFloat, [Str(symbol)]) => {
                it.result().read(symbol).map(|(bits, _)| Answer::Number(it.result().number(bits)))
            }
            _ => None,
        })
    }

    fn matches(&mut self, pattern: &str, symbol: &str) -> Option<bool> {
        if !self.patterns.contains_key(pattern) {
            self.patterns.insert(pattern.into(), whole_pattern(pattern).ok());
        }
        Some(self.patterns[pattern].as_ref()?.is_match(&symbol::to_bytes(symbol)))
    }
}

/// A regular expression that must match all of a symbol's bytes.
pub fn whole_pattern(pattern: &str) -> Result<Regex, String> {
    let pattern = without_idle_escapes(pattern).replace("\\<", "<").replace("\\>", ">");
    let build = |pattern: &str| RegexBuilder::new(pattern).unicode(false).build();
    build(&pattern)
        .and_then(|_| build(&format!("^(?:{pattern})$")))
        .map_err(|error| error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned())
}

fn unit_step(on: Primitive, [start, end]: [i64; 2]) -> i64 {
    let step = if (Intrinsic { operator: Operator::Less, on }).on_bits(end, start).is_some() { -1 } else { 1 };
    if on == Primitive::Float { float_bits(step as f64) } else { step }
}

fn steps(on: Primitive, ends @ [start, end]: [i64; 2], step: Option<i64>) -> Result<i64, String> {
    if on == Primitive::Float {
        let [start, end, step] = [start, end, step.unwrap_or(unit_step(on, ends))].map(|it| f64::from_bits(it as u64));
        let is_before_end = |x: &f64| if step < 0.0 { *x > end } else { *x < end };
        let values = std::iter::successors(Some(start), |x| Some(x + step)).take_while(is_before_end);
        return match if step == 0.0 { usize::from(start != end) } else { values.take(MOST_FLOAT_STEPS).count() } {
            MOST_FLOAT_STEPS => Err(format!("the range from {start} to {end} by {step} does not end")),
            count => Ok(count as i64),
        };
    }
    let widen = |n: i64| if on == Primitive::Signed { i128::from(n) } else { i128::from(n as u64) };
    let distance = widen(end) - widen(start);
    let count = match step.map(widen) {
        None => distance.abs(),
        Some(0) => (distance != 0).into(),
        Some(step) => (distance + step - step.signum()) / step,
    };
    Ok(count.clamp(0, MOST_STEPS) as i64)
}
