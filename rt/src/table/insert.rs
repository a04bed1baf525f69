//! What a kernel writes for each fact, or set of facts, that it derives: a few limbs, then the group's key, and then for
//! wide words the high limb of the set's handle.

use crate::set::{Chunk, Set};
use crate::word::{Limb, Width};

/// The low half of the handle of a set, in two limbs.
pub const FACTS: usize = 0;
/// The record of the same table that it was derived from, or [`NO_SOURCE`].
pub const SOURCE: usize = 2;
/// Where to count the facts that are new.
pub const ACCOUNT: usize = 3;
pub const KEY: usize = 4;

pub const NO_SOURCE: u32 = u32::MAX;

/// The limbs in one insert.
#[inline(always)]
pub const fn stride(key_limbs: usize, width: Width) -> usize {
    KEY + key_limbs + width.limbs() - 1
}

#[inline(always)]
pub(crate) fn facts<C: Chunk>(insert: &[Limb]) -> C {
    let high = if C::WIDTH == Width::Wide { insert[insert.len() - 1] } else { 0 };
    C::new(u64::from(insert[FACTS]) | u64::from(insert[FACTS + 1]) << 32, high)
}

/// The set that an insert adds. `lists` is added to its address, unless it is interned.
///
/// # Safety
/// That set is alive for as long as the result is used.
#[inline(always)]
pub(crate) unsafe fn set<'a, C: Chunk>(insert: &[Limb], lists: u64) -> Set<'a, C> {
    // SAFETY: the caller's promise, and a handle that is still an offset is not followed.
    unsafe {
        let set = Set::<C>::from_handle(facts(insert));
        if set.is_private() { Set::from_handle(C::new(set.handle().low() + lists, 0)) } else { set }
    }
}

/// Evaluates `work` with the limbs in a table's keys, which for the usual shapes are a constant that loops can be unrolled for.
macro_rules! with_limbs {
    ($shape:expr, $chunk:ty, |$limbs:ident| $work:expr) => {{
        const WORD: usize = <$chunk as $crate::set::Chunk>::WIDTH.limbs();
        match $shape.key_limbs / WORD {
            1 => {
                let $limbs = WORD;
                $work
            }
            2 => {
                let $limbs = 2 * WORD;
                $work
            }
            3 => {
                let $limbs = 3 * WORD;
                $work
            }
            words => {
                let $limbs = words * WORD;
                $work
            }
        }
    }};
}
pub(crate) use with_limbs;

/// The same, with the table's type of chunk.
macro_rules! with_shape {
    ($shape:expr, |$chunk:ident, $limbs:ident| $work:expr) => {
        $crate::with_chunk!($shape.width, |$chunk| $crate::table::insert::with_limbs!($shape, $chunk, |$limbs| $work))
    };
}
pub(crate) use with_shape;
