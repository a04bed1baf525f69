//! The aggregates, for both engines.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use slog_numbers::{ExactSum, Number};

use crate::intrinsic::{Intrinsic, Operator, Primitive, bits, float_bits};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fold {
    Count,
    Sum,
    Mean,
    Minimum,
    Maximum,
    /// Combines the terms with `+`, `min` or `max`. With `/` it is their mean.
    Typed(Intrinsic),
    Running(Running),
}

/// Adds up, for every integer of a type, the terms whose keys come before it. A key is in the column before its term. The
/// results are stretches that cover the type: the first integer of each, the last, and their total, which wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Running {
    pub on: Primitive,
    /// If not, the terms whose keys are equal to it count too.
    pub is_strict: bool,
}

impl Running {
    /// The bits of a type's greatest integer. The least comes next.
    pub fn greatest(on: Primitive) -> i64 {
        if on == Primitive::Signed { i64::MAX } else { -1 }
    }

    fn stretches(self, steps: &[[i64; 2]], mut visit: impl FnMut([i64; 3])) {
        let (greatest, mut steps) = (Self::greatest(self.on), steps.to_vec());
        let (mut from, mut total) = (greatest.wrapping_add(1), 0i64);
        steps.retain(|&[key, _]| !self.is_strict || key != greatest);
        steps.sort_unstable_by_key(|[key, _]| key.wrapping_sub(from) as u64);
        for [key, term] in steps {
            let start = key.wrapping_add(self.is_strict.into());
            if start != from {
                visit([from, start.wrapping_sub(1), total]);
            }
            (from, total) = (start, total.wrapping_add(term));
        }
        visit([from, greatest, total]);
    }
}

impl Fold {
    pub const NAMES: [(&str, Self); 6] = [
        ("count", Self::Count),
        ("count-by", Self::Count),
        ("sum", Self::Sum),
        ("mean", Self::Mean),
        ("minimum", Self::Minimum),
        ("maximum", Self::Maximum),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Typed(intrinsic) => intrinsic.name(),
            Self::Running(_) => "sum",
            _ => Self::NAMES.iter().find(|entry| entry.1 == self).expect("it has a name in Slog").0,
        }
    }

    /// How many of the source's last columns it reads as numbers.
    pub fn operands(self) -> usize {
        match self {
            Self::Count => 0,
            Self::Running(_) => 2,
            _ => 1,
        }
    }

    fn direction(self) -> Ordering {
        if self == Self::Minimum { Ordering::Less } else { Ordering::Greater }
    }

    /// The total of one term. A count adds up ones.
    #[inline]
    pub fn of(self, term: Number) -> Total {
        let mut total = match self {
            Self::Typed(Intrinsic { operator: Operator::Add | Operator::Divide, on: Primitive::Float }) => {
                Total::Reals { finite: Box::default(), others: 0.0, terms: 0 }
            }
            Self::Minimum | Self::Maximum | Self::Typed(_) => return Total::One(term),
            _ => Total::Sum { integers: 0, floats: None, terms: 0 },
        };
        self.add(&mut total, term);
        total
    }

    #[inline]
    pub fn add(self, total: &mut Total, term: Number) {
        match total {
            Total::One(so_far) if let Self::Typed(it) = self => {
                *so_far = it.on_bits(bits(*so_far), bits(term)).map_or(term, |bits| it.on.number(bits));
            }
            Total::Reals { finite, others, terms } => {
                *terms += 1;
                match term {
                    Number::Float(x) => finite.add_float(x),
                    Number::Int(bits) => *others += f64::from_bits(bits as u64),
                }
            }
            Total::Steps(_) => unreachable!("a step comes with its key"),
            Total::One(extreme) => *extreme = extreme.extreme(term, self.direction()),
            Total::Sum { integers, floats, terms } => {
                *terms += 1;
                match term {
                    Number::Int(n) => *integers += i128::from(n),
                    Number::Float(x) => floats.get_or_insert_default().add_float(x),
                }
            }
        }
    }

    pub fn merge(self, total: &mut Total, other: Total) {
        match (total, other) {
            (total, Total::One(term)) => self.add(total, term),
            (Total::Sum { integers, floats, terms }, Total::Sum { integers: more, floats: others, terms: count }) => {
                (*integers, *terms) = (*integers + more, *terms + count);
                others.into_iter().for_each(|others| floats.get_or_insert_default().merge(&others));
            }
            (Total::Reals { finite, others, terms }, Total::Reals { finite: more, others: rest, terms: count }) => {
                finite.merge(&more);
                (*others, *terms) = (*others + rest, *terms + count);
            }
            (Total::Steps(steps), Total::Steps(more)) => steps.extend(more),
            _ => unreachable!("the totals of one fold are of one kind"),
        }
    }

    /// Visits the rows that follow a group in the result, unless its total is too large.
    pub fn results(self, total: &Total, mut visit: impl FnMut(&[Number])) -> Option<()> {
        match (self, total) {
            (Self::Running(it), Total::Steps(steps)) => it.stretches(steps, |row| visit(&row.map(Number::Int))),
            _ => visit(&[self.result(total)?]),
        }
        Some(())
    }

    fn result(self, total: &Total) -> Option<Number> {
        match total {
            Total::Steps(_) => unreachable!("only a running fold has steps"),
            Total::One(extreme) => Some(*extreme),
            Total::Reals { finite, others, terms } => {
                let is_mean = matches!(self, Self::Typed(Intrinsic { operator: Operator::Divide, .. }));
                Some(Primitive::Float.number(float_bits(finite.round(if is_mean { *terms } else { 1 }) + others)))
            }
            Total::Sum { integers, floats: None, .. } if self != Self::Mean => Number::int(*integers),
            Total::Sum { integers, floats, terms } => {
                let mut sum = floats.as_deref().cloned().unwrap_or_default();
                sum.add_integer(*integers);
                Number::float(sum.round(if self == Self::Mean { *terms } else { 1 }))
            }
        }
    }
}

/// What has been folded of one group. It is exact, so that the order of the rows cannot matter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Total {
    Sum {
        integers: i128,
        floats: Option<Box<ExactSum>>,
        terms: u64,
    },
    /// `others` is the sum of the floats that are not finite.
    Reals {
        finite: Box<ExactSum>,
        others: f64,
        terms: u64,
    },
    One(Number),
    /// The bits of each key, and of its term.
    Steps(Vec<[i64; 2]>),
}

impl Total {
    /// What a running fold starts from.
    pub const NO_STEPS: Self = Self::Steps(Vec::new());

    pub fn add_step(&mut self, key: Number, term: Number) {
        let Self::Steps(steps) = self else { unreachable!("only a running fold has steps") };
        steps.push([bits(key), bits(term)]);
    }
}
