//! What a kernel writes for each fact, or set of facts, that it derives: a few words, and then the group's key.

use crate::word::Word;

/// The handle of a set, in two words.
pub const FACTS: usize = 0;
/// The record of the same table that it was derived from, or [`NO_SOURCE`].
pub const SOURCE: usize = 2;
/// Where to count the facts that are new.
pub const ACCOUNT: usize = 3;
pub const KEY: usize = 4;

pub const NO_SOURCE: u32 = u32::MAX;

#[inline(always)]
pub(crate) fn facts(insert: &[Word]) -> u64 {
    u64::from(insert[FACTS]) | u64::from(insert[FACTS + 1]) << 32
}

/// Calls `work` with the width, which for the usual ones is a constant that its loops can be unrolled for.
macro_rules! with_width {
    ($width:expr, |$name:ident| $work:expr) => {
        match $width {
            1 => {
                let $name = 1;
                $work
            }
            2 => {
                let $name = 2;
                $work
            }
            3 => {
                let $name = 3;
                $work
            }
            $name => $work,
        }
    };
}
pub(crate) use with_width;
