//! The built-in relations: their names, and which arguments each needs.

use serde::{Deserialize, Serialize};

use crate::intrinsic::{Intrinsic, Operator, Primitive};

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
    ToFloat,
    Floor,
    Ceiling,
    Round,
    Truncate,
    Abs,
    Sqrt,
    Exp,
    Log,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    IsNumber,
    IsInteger,
    IsFloat,
    IsString,
    NotNumber,
    NotString,
    IsList,
    IfThenElse,
    Range,
    Depth,
    TermLess,
    Text(TextOp),
    /// Holds of operands for which the built-in with this number overflows. It and the next three have no names in Slog.
    Overflows(u8),
    Typed(Intrinsic),
    Ordinal,
    Foreign(Linkage),
    Registered(Registered),
}

/// A function of the program that has the engine as its library.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Registered {
    pub number: u32,
    pub is_test: bool,
}

/// What planning and compiling need to know of a program's functor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Linkage {
    pub index: u16,
    /// It is a plain function from integers to an integer.
    pub is_integral: bool,
    pub result: Primitive,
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
    ToNumber,
    Before,
    NotAfter,
    After,
    NotBefore,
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
    ("to-float", 2, 2, ToFloat),
    ("floor", 2, 2, Floor),
    ("ceiling", 2, 2, Ceiling),
    ("round", 2, 2, Round),
    ("truncate", 2, 2, Truncate),
    ("abs", 2, 2, Abs),
    ("sqrt", 2, 2, Sqrt),
    ("exp", 2, 2, Exp),
    ("log", 2, 2, Log),
    ("term<?", 2, 2, TermLess),
    ("<", 2, 2, Less),
    ("<=", 2, 2, AtMost),
    (">", 2, 2, Greater),
    (">=", 2, 2, AtLeast),
    ("=", 2, 2, Equal),
    ("=/=", 2, 2, Unequal),
    ("/=", 2, 2, Unequal),
    ("number?", 1, 1, IsNumber),
    ("integer?", 1, 1, IsInteger),
    ("float?", 1, 1, IsFloat),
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
    ("string->number", 2, 2, Text(TextOp::ToNumber)),
    ("string<?", 2, 2, Text(TextOp::Before)),
    ("string<=?", 2, 2, Text(TextOp::NotAfter)),
    ("string>?", 2, 2, Text(TextOp::After)),
    ("string>=?", 2, 2, Text(TextOp::NotBefore)),
];

impl Builtin {
    pub fn named(name: &str, arity: usize) -> Option<Self> {
        NAMES.iter().find(|entry| entry.0 == name && (entry.1..=entry.2).contains(&arity)).map(|entry| entry.3)
    }

    /// Those that a program can write.
    pub fn names() -> impl Iterator<Item = &'static str> {
        NAMES.iter().map(|entry| entry.0).filter(|name| !name.starts_with('$'))
    }

    /// The least arity of the built-in with this name.
    pub fn arity_of(name: &str) -> Option<usize> {
        NAMES.iter().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    pub fn name(self) -> &'static str {
        match self {
            Typed(intrinsic) => intrinsic.name(),
            Ordinal => "ord",
            Foreign(_) => "functor",
            Registered(_) => "function",
            _ => NAMES[self.number() % NAMES.len()].0,
        }
    }

    /// How generated code names it.
    pub fn number(self) -> usize {
        match self {
            Overflows(number) => NAMES.len() + usize::from(number),
            _ => NAMES.iter().position(|entry| entry.3 == self).expect("it has a name in Slog"),
        }
    }

    #[inline]
    pub fn numbered(number: usize) -> Self {
        NAMES.get(number).map_or_else(|| Overflows((number - NAMES.len()) as u8), |entry| entry.3)
    }

    pub fn overflow_test(self) -> Self {
        Overflows(self.number() as u8)
    }

    /// Whether any one argument follows from the others.
    pub fn is_reversible(self) -> bool {
        matches!(self, Equal | Text(TextOp::NumberToString)) || self.solved_for(0).is_some()
    }

    /// How many of the last arguments are results.
    pub fn results(self) -> usize {
        match self {
            Less | AtMost | Greater | AtLeast | Unequal | IsNumber | IsString | NotNumber | NotString | IsList => 0,
            IsInteger | IsFloat | TermLess | Overflows(_) | Text(TextOp::Contains | TextOp::RegexpMatch) => 0,
            Text(TextOp::Before | TextOp::NotAfter | TextOp::After | TextOp::NotBefore) => 0,
            Typed(intrinsic) if intrinsic.is_test() => 0,
            Registered(function) if function.is_test => 0,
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

    /// What the argument at one position must be for a match.
    pub fn expects(self, at: usize, arity: usize) -> Sort {
        let is_result = at + self.results() >= arity;
        match self {
            Typed(_) | Foreign(_) | Registered(_) => Sort::Any,
            Remainder | DivRem | BitAnd | BitOr | BitXor | Range => Sort::Integer,
            _ if is_result && self.makes_integers() => Sort::Integer,
            Text(TextOp::ToNumber) if is_result => Sort::Number,
            _ if is_result && self.makes_floats() => Sort::Float,
            Add | Subtract | Add1 | Sub1 | Multiply | Divide | Power | Min | Max | Less | AtMost | Greater
            | AtLeast | ToFloat | Floor | Ceiling | Round | Truncate | Abs | Sqrt | Exp | Log | Overflows(_) => {
                Sort::Number
            }
            Text(TextOp::NumberToString) if at == 0 => Sort::Number,
            Text(TextOp::Substring) if at > 0 && !is_result => Sort::Integer,
            Text(_) => Sort::String,
            _ => Sort::Any,
        }
    }

    /// Whether it can give a float when it is given none.
    pub fn makes_floats(self) -> bool {
        matches!(self, ToFloat | Sqrt | Exp | Log | Text(TextOp::ToNumber))
            || matches!(self, Registered(function) if !function.is_test)
            || self.typed_result() == Some(Primitive::Float)
    }

    pub fn typed_result(self) -> Option<Primitive> {
        match self {
            Typed(intrinsic) if !intrinsic.is_test() => Some(intrinsic.result()),
            Foreign(functor) => Some(functor.result),
            Ordinal => Some(Primitive::Signed),
            _ => None,
        }
    }

    /// Whether its results are integers, whatever it is given.
    pub fn makes_integers(self) -> bool {
        matches!(self, Remainder | DivRem | BitAnd | BitOr | BitXor | Range | Floor | Ceiling | Round | Truncate)
            || matches!(self, Depth | Text(TextOp::Length))
            || self.typed_result().is_some_and(Primitive::is_integer)
    }

    /// For `+` and `-` with the argument at `missing` unknown: what works it out, and from which positions. With no second
    /// position, that operand is 1.
    pub fn solved_for(self, missing: usize) -> Option<(Self, usize, Option<usize>)> {
        match (self, missing) {
            (Typed(Intrinsic { operator: operator @ (Operator::Add | Operator::Subtract), on }), _)
                if on.is_integer() =>
            {
                let (solver, left, right) =
                    if operator == Operator::Add { Add } else { Subtract }.solved_for(missing)?;
                let operator = if solver == Add { Operator::Add } else { Operator::Subtract };
                Some((Typed(Intrinsic { operator, on }), left, right))
            }
            (Add, 2) => Some((Add, 0, Some(1))),
            (Add, _) => Some((Subtract, 2, Some(1 - missing))),
            (Subtract, 0) => Some((Add, 1, Some(2))),
            (Subtract, _) => Some((Subtract, 0, Some(3 - missing))),
            (Add1, 1) | (Sub1, 0) => Some((Add, 1 - missing, None)),
            (Add1 | Sub1, _) => Some((Subtract, 1 - missing, None)),
            _ => None,
        }
    }

    /// Whether it finds an operand from its result, which with floats need not be the only such operand.
    pub fn runs_backwards(self, bound: &[bool]) -> bool {
        self.is_reversible() && self != Equal && bound[..bound.len() - 1].contains(&false)
    }

    /// Whether it may read any nested fact.
    pub fn follows_facts(self) -> bool {
        matches!(self, Depth | TermLess | Ordinal | Registered(_))
    }

    /// Whether one use can match many times.
    pub fn is_generator(self) -> bool {
        matches!(self, Range | Text(TextOp::Split))
    }
}

/// What a built-in wants of an argument, or a declaration of a column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sort {
    #[default]
    Any,
    Number,
    Integer,
    Float,
    String,
}

impl Sort {
    pub fn plural(self) -> &'static str {
        ["values", "numbers", "integers", "floats", "strings"][self as usize]
    }

    /// `own` is the sort of a value, or `Any` for a fact.
    pub fn admits(self, own: Self) -> bool {
        self == Self::Any || self == own || self == Self::Number && matches!(own, Self::Integer | Self::Float)
    }
}
