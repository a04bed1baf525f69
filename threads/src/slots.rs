//! Claims a slot of an open-addressed hash table, while other threads do the same. A slot goes from 0 to its content
//! once, and never changes again.

use crate::sync::atomic::AtomicU32;
use crate::sync::atomic::Ordering::{Acquire, Release};

/// Puts `content` in the first free slot from `start` on, unless it meets a slot that `is_same` accepts: then it returns
/// that. Whoever sees the content also sees what this thread wrote before. There are 2ⁿ slots, and `step` is odd.
#[inline]
pub fn claim(
    slots: &[AtomicU32],
    start: u32,
    step: u32,
    content: u32,
    is_same: impl Fn(u32) -> bool,
) -> Result<(), u32> {
    let mut at = start;
    loop {
        let slot = &slots[at as usize & (slots.len() - 1)];
        let found = match slot.load(Acquire) {
            0 => match slot.compare_exchange(0, content, Release, Acquire) {
                Ok(_) => return Ok(()),
                Err(found) => found,
            },
            found => found,
        };
        if is_same(found) {
            return Err(found);
        }
        at = at.wrapping_add(step);
    }
}
