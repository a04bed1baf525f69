//! The built-in relations: their names, and which arguments each needs.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Builtin {
    Add,
    Subtract,
    Add1,
    Sub1,
    Multiply,
    Divide,
    Remainder,
    DivRem,
    Power,
    Min,
    Max,
    BitAnd,
    BitOr,
    BitXor,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    IsNumber,
    IsString,
    NotNumber,
    NotString,
    IsList,
    IfThenElse,
    Range,
    Depth,
    Text(TextOp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TextOp {
    Append,
    Length,
    Substring,
    Split,
    Contains,
    RegexpMatch,
    NumberToString,
}

use Builtin::*;

/// Name, the least and the greatest arity, and meaning.
const NAMES: &[(&str, usize, usize, Builtin)] = &[
    ("+", 3, 3, Add),
    ("-", 3, 3, Subtract),
    ("add1", 2, 2, Add1),
    ("sub1", 2, 2, Sub1),
    ("*", 3, 3, Multiply),
    ("/", 3, 3, Divide),
    ("%", 3, 3, Remainder),
    ("div-rem", 4, 4, DivRem),
    ("expt", 3, 3, Power),
    ("min", 3, 3, Min),
    ("max", 3, 3, Max),
    ("bitwise-and", 3, 3, BitAnd),
    ("bitwise-or", 3, 3, BitOr),
    ("bitwise-ior", 3, 3, BitOr),
    ("bitwise-xor", 3, 3, BitXor),
    ("<", 2, 2, Less),
    ("<=", 2, 2, AtMost),
    (">", 2, 2, Greater),
    (">=", 2, 2, AtLeast),
    ("=", 2, 2, Equal),
    ("=/=", 2, 2, Unequal),
    ("/=", 2, 2, Unequal),
    ("number?", 1, 1, IsNumber),
    ("string?", 1, 1, IsString),
    ("not-number?", 1, 1, NotNumber),
    ("not-string?", 1, 1, NotString),
    ("$list?", 1, 1, IsList),
    ("if-then-else", 4, 4, IfThenElse),
    ("range", 3, 3, Range),
    ("depth", 2, 2, Depth),
    ("string-append", 2, usize::MAX, Text(TextOp::Append)),
    ("string-length", 2, 2, Text(TextOp::Length)),
    ("substring", 3, 4, Text(TextOp::Substring)),
    ("string-split", 3, 3, Text(TextOp::Split)),
    ("string-contains?", 2, 2, Text(TextOp::Contains)),
    ("regexp-match", 2, 2, Text(TextOp::RegexpMatch)),
    ("number->string", 2, 2, Text(TextOp::NumberToString)),
];

impl Builtin {
    pub fn named(name: &str, arity: usize) -> Option<Self> {
        NAMES.iter().find(|entry| entry.0 == name && (entry.1..=entry.2).contains(&arity)).map(|entry| entry.3)
    }

    /// The least arity of the built-in with this name.
    pub fn arity_of(name: &str) -> Option<usize> {
        NAMES.iter().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    pub fn name(self) -> &'static str {
        NAMES.iter().find(|entry| entry.3 == self).expect("every built-in is listed").0
    }

    /// Whether any one argument follows from the others.
    pub fn is_reversible(self) -> bool {
        matches!(self, Add | Subtract | Add1 | Sub1 | Equal | Text(TextOp::NumberToString))
    }

    /// How many of the last arguments are results.
    pub fn results(self) -> usize {
        match self {
            Less | AtMost | Greater | AtLeast | Unequal | IsNumber | IsString | NotNumber | NotString | IsList => 0,
            Text(TextOp::Contains | TextOp::RegexpMatch) => 0,
            DivRem => 2,
            _ => 1,
        }
    }

    pub fn runs_with(self, bound: &[bool]) -> bool {
        if self.is_reversible() {
            bound.iter().filter(|&&bound| !bound).count() <= 1
        } else {
            bound[..bound.len() - self.results()].iter().all(|&bound| bound)
        }
    }

    /// Whether one use can match many times.
    pub fn is_generator(self) -> bool {
        matches!(self, Range | Text(TextOp::Split))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fold {
    Count,
    Sum,
    Minimum,
    Maximum,
}

impl Fold {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "count" | "count-by" => Some(Self::Count),
            "sum" => Some(Self::Sum),
            "minimum" => Some(Self::Minimum),
            "maximum" => Some(Self::Maximum),
            _ => None,
        }
    }

    /// Wide, so that the order of the rows cannot decide whether a sum overflows.
    pub fn combine(self, left: i128, right: i128) -> i128 {
        match self {
            Self::Count | Self::Sum => left + right,
            Self::Minimum => left.min(right),
            Self::Maximum => left.max(right),
        }
    }
}
