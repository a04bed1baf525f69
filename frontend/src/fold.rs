//! The aggregates, for both engines.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use slog_numbers::{ExactSum, Number};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fold {
    Count,
    Sum,
    Mean,
    Minimum,
    Maximum,
}

impl Fold {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "count" | "count-by" => Some(Self::Count),
            "sum" => Some(Self::Sum),
            "mean" => Some(Self::Mean),
            "minimum" => Some(Self::Minimum),
            "maximum" => Some(Self::Maximum),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        ["count", "sum", "mean", "minimum", "maximum"][self as usize]
    }

    fn direction(self) -> Ordering {
        if self == Self::Minimum { Ordering::Less } else { Ordering::Greater }
    }

    /// The total of one term. A count adds up ones.
    #[inline]
    pub fn of(self, term: Number) -> Total {
        let mut total = match self {
            Self::Minimum | Self::Maximum => return Total::Extreme(term),
            _ => Total::Sum { integers: 0, floats: None, terms: 0 },
        };
        self.add(&mut total, term);
        total
    }

    #[inline]
    pub fn add(self, total: &mut Total, term: Number) {
        match total {
            Total::Extreme(extreme) => *extreme = extreme.extreme(term, self.direction()),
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
            (total, Total::Extreme(term)) => self.add(total, term),
            (Total::Sum { integers, floats, terms }, Total::Sum { integers: more, floats: others, terms: count }) => {
                (*integers, *terms) = (*integers + more, *terms + count);
                others.into_iter().for_each(|others| floats.get_or_insert_default().merge(&others));
            }
            _ => unreachable!("the totals of one fold are of one kind"),
        }
    }

    /// Unless it is too large.
    pub fn result(self, total: &Total) -> Option<Number> {
        match total {
            Total::Extreme(extreme) => Some(*extreme),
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
    Sum { integers: i128, floats: Option<Box<ExactSum>>, terms: u64 },
    Extreme(Number),
}
