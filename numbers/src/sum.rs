//! Adds numbers with no rounding, so that the order cannot matter, and rounds once at the end.
//!
//! The sum is one long fixed-point number. Each of its digits stands 32 bits from the next, and has room to spare, so a
//! term goes into a single digit and the carries wait. Only the digits that have been touched are kept.

use serde::{Deserialize, Serialize};

use crate::float::Float;

const DIGIT_BITS: u32 = 32;
/// The place of the units, in bits from the least that a double has.
const UNITS: u32 = 1074;
const FRACTION_BITS: u32 = 52;
/// Digits that a quotient gets below the sum's own, which keep it exact to well past a double's last bit.
const GUARD_DIGITS: usize = 5;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExactSum {
    /// The number of the first digit that is kept.
    first: usize,
    digits: Vec<i128>,
}

impl ExactSum {
    #[inline]
    fn add_at(&mut self, digit: usize, amount: i128) {
        if digit.wrapping_sub(self.first) >= self.digits.len() {
            self.reach(digit);
        }
        self.digits[digit - self.first] += amount;
    }

    #[cold]
    fn reach(&mut self, digit: usize) {
        if self.digits.is_empty() {
            self.first = digit;
        }
        self.digits.splice(..0, std::iter::repeat_n(0, self.first.saturating_sub(digit)));
        self.first = self.first.min(digit);
        self.digits.resize(self.digits.len().max(digit + 1 - self.first), 0);
    }

    #[inline]
    fn add_bits(&mut self, place: u32, amount: i64) {
        if amount != 0 {
            self.add_at((place / DIGIT_BITS) as usize, i128::from(amount) << (place % DIGIT_BITS));
        }
    }

    #[inline]
    pub fn add_float(&mut self, x: Float) {
        let bits = x.get().to_bits();
        let exponent = (bits << 1 >> 1 >> FRACTION_BITS) as u32;
        let size = (bits & ((1 << FRACTION_BITS) - 1) | u64::from(exponent > 0) << FRACTION_BITS) as i64;
        self.add_bits(exponent.saturating_sub(1), if x.get() < 0.0 { -size } else { size });
    }

    pub fn add_integer(&mut self, n: i128) {
        self.add_bits(UNITS, (n as u32).into());
        self.add_bits(UNITS + 32, ((n >> 32) as u32).into());
        self.add_bits(UNITS + 64, (n >> 64) as i64);
    }

    pub fn merge(&mut self, other: &Self) {
        other.digits.iter().zip(other.first..).for_each(|(&amount, digit)| self.add_at(digit, amount));
    }

    /// The digits of the sum times `sign`, from the least, unless that is negative.
    fn carried(&self, sign: i128) -> Option<Vec<u32>> {
        let (mut digits, mut carry) = (vec![0; GUARD_DIGITS], 0);
        for digit in self.digits.iter().chain(&[0; 4]) {
            carry += sign * digit;
            digits.push(carry as u32);
            carry >>= DIGIT_BITS;
        }
        (carry == 0).then_some(digits)
    }

    /// The double nearest to the sum over `divisor`, or on a tie the even one. It is infinite if none is large enough.
    pub fn round(&self, divisor: u64) -> f64 {
        let (sign, mut digits) = match self.carried(1) {
            Some(digits) => (1.0, digits),
            None => (-1.0, self.carried(-1).expect("a sum has one sign")),
        };
        let mut remainder = 0u128;
        for digit in digits.iter_mut().rev().filter(|_| divisor > 1) {
            let dividend = remainder << DIGIT_BITS | u128::from(*digit);
            (*digit, remainder) = ((dividend / u128::from(divisor)) as u32, dividend % u128::from(divisor));
        }
        let Some(top) = digits.iter().rposition(|&digit| digit != 0) else { return 0.0 };
        let (rest, leading) = digits[..=top].split_at(top - 2);
        let leading = leading.iter().rev().fold(0, |bits, &digit| bits << DIGIT_BITS | u128::from(digit));
        // The lowest bit says whether anything lies below, which is all that rounding needs of it.
        let leading = leading | u128::from(remainder != 0 || rest.iter().any(|&digit| digit != 0));
        sign * nearest(leading, i64::from(DIGIT_BITS) * ((self.first + rest.len()) as i64 - GUARD_DIGITS as i64))
    }
}

/// The double nearest to `bits`, of which there are over 64, when their lowest is at `place`.
fn nearest(bits: u128, place: i64) -> f64 {
    let dropped = i64::from(bits.ilog2() - FRACTION_BITS).max(-place);
    if dropped >= 128 {
        return 0.0;
    }
    let (kept, lost, half) = ((bits >> dropped) as u64, bits & ((1 << dropped) - 1), 1 << (dropped - 1));
    let rounded = kept + u64::from(lost > half || lost == half && kept % 2 == 1);
    // The leading bit carries into the exponent, as does any carry from rounding.
    f64::from_bits(((((place + dropped) as u64).min(2047) << FRACTION_BITS) + rounded).min(f64::INFINITY.to_bits()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(terms: &[f64], divisor: u64) -> f64 {
        let mut sum = ExactSum::default();
        terms.iter().for_each(|&term| sum.add_float(Float::new(term).unwrap()));
        sum.round(divisor)
    }

    #[test]
    fn nothing_is_lost_on_the_way() {
        assert_eq!(sum(&[1e16, 1.0, 1.0, -1e16], 1), 2.0);
        assert_eq!(sum(&[f64::MAX, f64::MAX, 5e-324, -f64::MAX, -f64::MAX], 1), 5e-324);
        assert_eq!((sum(&[f64::MAX, f64::MAX], 1), sum(&[f64::MAX, f64::MAX], 2)), (f64::INFINITY, f64::MAX));
        assert_eq!((sum(&[0.1; 10], 1), sum(&[1.0, -1.0], 1)), (1.0, 0.0));
        let mut large = ExactSum::default();
        large.add_integer(-(1 << 100) - 1);
        assert_eq!(large.round(1), -(2f64.powi(100)));
    }

    /// The machine rounds one addition or division correctly.
    #[test]
    fn it_rounds_as_the_machine_does() {
        let mut state = 1u64;
        let mut random = || {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            state ^ state >> 29
        };
        for _ in 0..100_000 {
            let (bits, divisor) =
                (random() >> [0, 0, 9][random() as usize % 3], (random() >> (11 + random() % 53)) + 1);
            let [a, b] = [bits, bits ^ random() >> 7 ^ random() << 63].map(f64::from_bits);
            if a.is_finite() && b.is_finite() {
                assert_eq!((sum(&[a, b], 1), sum(&[a], divisor)), (a + b, a / divisor as f64), "{a:e} {b:e}");
            }
        }
    }
}
