//! A *window* says where the numbers in one column must lie, given some operands. It is worked out in floats, and may let in
//! too much, since the rule's own tests still follow.

use slog_numbers::Float;
use smallvec::{SmallVec, smallvec};

use crate::intrinsic::Primitive;

/// Of the operands' sizes, more than all rounding can move a bound: the rule's own, and that of the sums here.
const SLACK: f64 = 1.0 / (1u64 << 44) as f64;
/// And more than that of results which are too small to be normal floats.
const LEAST_SLACK: f64 = 1e-200;
/// No sum of a smaller size overflows or wraps.
const LARGEST_SAFE: f64 = (1u64 << 62) as f64 * (1.0 - SLACK);
/// Two numbers of a smaller size are equal if their floats are.
const LARGEST_EXACT: f64 = (1u64 << 53) as f64;

/// The positions of some operands, each with a weight.
pub type Sum = Vec<(usize, Float)>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bound {
    pub sum: Sum,
    /// It is one operand, and the column cannot equal that. Many facts may.
    pub is_strict: bool,
}

/// From one number to another, with both.
pub type Span = (f64, f64);

/// Where a column's numbers may be. No span has numbers on both sides of where the order starts again.
#[derive(Default)]
pub struct Spans {
    pub inside: SmallVec<[Span; 2]>,
    /// Where the rule's arithmetic may wrap or overflow, so that it must try every number itself.
    pub tails: SmallVec<[Span; 2]>,
}

/// The most that the rule's arithmetic adds up: so many times the column, and so many times each operand.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reach {
    pub own: Float,
    pub operands: Sum,
    /// It may square that.
    pub is_squared: bool,
    /// The link's other column counts as its own too, so a record is in the tails if either is.
    pub is_joint: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Window {
    /// What the column is at least, and at most.
    pub bounds: [Vec<Bound>; 2],
    /// If the bounds rest on arithmetic.
    pub reach: Option<Reach>,
    /// If they are unsigned, negative integers come after all others, and each side has one operand at most.
    pub on: Primitive,
}

fn terms<'a>(sum: &'a Sum, operands: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    sum.iter().map(|&(at, weight)| weight.get() * operands[at])
}

fn size(sum: &Sum, operands: &[f64]) -> f64 {
    terms(sum, operands).map(f64::abs).sum()
}

impl Window {
    pub fn is_joint(&self) -> bool {
        self.reach.as_ref().is_some_and(|reach| reach.is_joint)
    }

    #[inline]
    pub fn spans(&self, operands: &[f64]) -> Spans {
        let slack =
            |bound: &Bound| if self.reach.is_some() { SLACK * size(&bound.sum, operands) + LEAST_SLACK } else { 0.0 };
        // Upper bounds are negated, so that they too are passed upwards.
        let edge = |side: usize, sign: f64| {
            let edges = self.bounds[side].iter().map(|bound| match sign * terms(&bound.sum, operands).sum::<f64>() {
                edge if bound.is_strict && edge.abs() < LARGEST_EXACT => edge.next_up(),
                edge => edge - slack(bound),
            });
            sign * edges.fold(f64::NEG_INFINITY, f64::max)
        };
        let (low, high) = (edge(0, 1.0), edge(1, -1.0));
        if self.on == Primitive::Unsigned {
            let (starts_large, ends_small) = (low < 0.0 && low.is_finite(), high >= 0.0 && high.is_finite());
            let small = (low.max(0.0), if ends_small { high } else { f64::INFINITY });
            let large = (if starts_large { low } else { f64::NEG_INFINITY }, high.min(-1.0));
            let inside = [(!starts_large).then_some(small), (!ends_small).then_some(large)];
            return Spans { inside: inside.into_iter().flatten().collect(), ..Spans::default() };
        }
        let Some(reach) = &self.reach else { return Spans { inside: smallvec![(low, high)], ..Spans::default() } };
        let room = if reach.is_squared { LARGEST_SAFE.sqrt() } else { LARGEST_SAFE } - size(&reach.operands, operands);
        if room <= 0.0 || room.is_nan() {
            return Spans { tails: smallvec![(f64::NEG_INFINITY, f64::INFINITY)], ..Spans::default() };
        }
        let safe = room / reach.own.get();
        let tails = [(f64::NEG_INFINITY, -safe), (safe, f64::INFINITY)].into_iter().filter(|_| reach.own.get() > 0.0);
        // A search that ends at its first match must not begin in a tail, where the head's value may wrap.
        Spans { inside: smallvec![(low.max(-safe), high.min(safe))], tails: tails.collect() }
    }
}
