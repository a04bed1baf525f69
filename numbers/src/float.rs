//! A double that is finite and is not `-0.0`, so that two are equal just when their bits are.
//!
//! Most fit in 62 bits, and are then *packed* into a word, with no key: zero, and all from about 10⁻⁷⁷ to 10⁷⁷. Packing
//! moves the sign to the lowest bit, and counts the exponent from the least that fits.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Marks a word as a packed float. This word itself is 0.0.
pub const PACKED: u64 = 1 << 62;
/// What packing takes off the rotated bits.
pub const BIAS: u64 = 768 << 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Float(u64);

impl Float {
    #[inline]
    pub fn new(x: f64) -> Option<Self> {
        // Adding zero turns -0.0 into 0.0.
        x.is_finite().then(|| Self((x + 0.0).to_bits()))
    }

    #[inline]
    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }

    /// The word with all 62 bits set is left free, for "no value".
    #[inline]
    pub fn pack(self) -> Option<u64> {
        match self.0.rotate_left(1).wrapping_sub(BIAS) {
            _ if self.0 == 0 => Some(PACKED),
            offset => (1..PACKED - 1).contains(&offset).then_some(PACKED | offset),
        }
    }

    #[inline]
    pub fn unpack(word: u64) -> Option<Self> {
        word.checked_sub(PACKED).map(|offset| Self(if offset == 0 { 0 } else { (offset + BIAS).rotate_right(1) }))
    }
}

/// The shortest text that reads back as it, with a `.` or an `e`.
impl fmt::Display for Float {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}", self.get())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_every_bit_or_refuses() {
        for x in [0.0, -0.0, 1.0, -2.5, 0.1, 1e76, -1e-76] {
            assert_eq!(Float::new(x).and_then(Float::pack).and_then(Float::unpack).map(Float::get), Some(x));
        }
        let last = Float((PACKED - 1 + BIAS).rotate_right(1)).get();
        for x in [1e78, -1e-78, f64::MAX, f64::MIN_POSITIVE, 2f64.powi(-255), last] {
            assert_eq!(Float::new(x).unwrap().pack(), None);
        }
    }
}
