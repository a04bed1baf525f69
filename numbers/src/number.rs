//! Integers and floats together: their order, and how they are spelt.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::float::Float;

pub const MIN_INT: i64 = i64::MIN >> 1;
pub const MAX_INT: i64 = i64::MAX >> 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Number {
    Int(i64),
    Float(Float),
}

/// What some text is, read as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Number(Number),
    IntegerOutOfRange,
    FloatOutOfRange,
    Other,
}

impl Number {
    #[inline]
    pub fn int(n: i128) -> Option<Self> {
        i64::try_from(n).ok().filter(|n| (MIN_INT..=MAX_INT).contains(n)).map(Self::Int)
    }

    #[inline]
    pub fn float(x: f64) -> Option<Self> {
        Float::new(x).map(Self::Float)
    }

    /// The nearest double.
    #[inline]
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Int(n) => n as f64,
            Self::Float(x) => x.get(),
        }
    }

    /// By size alone, and exactly: a large integer is not rounded first.
    #[inline]
    pub fn compare_size(self, other: Self) -> Ordering {
        let whole = |number| match number {
            Self::Int(n) => i128::from(n),
            Self::Float(x) => x.get() as i128,
        };
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => left.cmp(&right),
            _ => self.to_f64().total_cmp(&other.to_f64()).then_with(|| whole(self).cmp(&whole(other))),
        }
    }

    /// The order of output: by size, with the integer first on a tie.
    #[inline]
    pub fn compare(self, other: Self) -> Ordering {
        self.compare_size(other).then_with(|| self.is_float().cmp(&other.is_float()))
    }

    #[inline]
    pub fn is_float(self) -> bool {
        matches!(self, Self::Float(_))
    }

    /// The one that lies further in `direction`, or on a tie the integer.
    #[inline]
    pub fn extreme(self, other: Self, direction: Ordering) -> Self {
        match other.compare_size(self) {
            Ordering::Equal if self.is_float() => other,
            order if order == direction => other,
            _ => self,
        }
    }

    /// As in a program: `12`, `0x1F`, `0b101`, `1.5` or `2e-3`, with an optional sign.
    pub fn typed(text: &str) -> Spelling {
        let digits_follow = |mark: usize| text.as_bytes().get(mark + 1).is_some_and(u8::is_ascii_digit);
        let starts_well = text.strip_prefix(['-', '+']).unwrap_or(text).starts_with(|it: char| it.is_ascii_digit());
        if starts_well && text.find('.').is_none_or(digits_follow) { Self::spelt(text) } else { Spelling::Other }
    }

    /// As in data, where `.5` and `5.` are floats too.
    #[inline]
    pub fn spelt(text: &str) -> Spelling {
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (digits, radix) = match unsigned.as_bytes() {
            [b'0', b'x' | b'X', ..] => (&unsigned[2..], 16),
            [b'0', b'b' | b'B', ..] => (&unsigned[2..], 2),
            [b'0'..=b'9' | b'.', ..] => (unsigned, 10),
            _ => return Spelling::Other,
        };
        if !digits.is_empty() && digits.bytes().all(|byte| char::from(byte).is_digit(radix)) {
            let size = u64::from_str_radix(digits, radix).ok().map(i128::from);
            let number = size.and_then(|size| Self::int(if text.starts_with('-') { -size } else { size }));
            return number.map_or(Spelling::IntegerOutOfRange, Spelling::Number);
        }
        text.parse().map_or(Spelling::Other, |x| Self::float(x).map_or(Spelling::FloatOutOfRange, Spelling::Number))
    }
}

impl Spelling {
    #[inline]
    pub fn number(self) -> Option<Number> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }

    /// Why a number cannot be had, if one is spelt.
    pub fn complaint(self) -> Option<String> {
        match self {
            Self::IntegerOutOfRange => {
                Some(format!("this integer is out of range: integers go from {MIN_INT} to {MAX_INT}"))
            }
            Self::FloatOutOfRange => Some(format!("this float is out of range: the largest is {:e}", f64::MAX)),
            _ => None,
        }
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Int(n) => n.fmt(f),
            Self::Float(x) => x.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_integers_are_not_rounded_to_compare_them() {
        let (float, above) = (Number::float(2f64.powi(60)).unwrap(), Number::Int((1 << 60) + 1));
        assert_eq!((above.compare_size(float), float.compare_size(above)), (Ordering::Greater, Ordering::Less));
        assert_eq!(Number::Int(1 << 60).compare(float), Ordering::Less);
    }

    #[test]
    fn only_numbers_are_numbers() {
        let typed = |text| Number::typed(text).number().map(|number| number.to_string());
        for (text, shown) in [("0x1F", "31"), ("-0b101", "-5"), ("2e-3", "0.002"), ("-0.0", "0.0"), ("1E16", "1e16")] {
            assert_eq!(typed(text).as_deref(), Some(shown));
        }
        for text in ["1.", ".5", "1e", "0x", "0b2", "1st", "inf", "-nan", "1.e3", "1_000", "--1", "0x-1"] {
            assert_eq!(Number::typed(text), Spelling::Other, "{text}");
        }
    }
}
