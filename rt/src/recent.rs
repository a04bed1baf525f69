//! Combines inserts while they wait. Most repeat a recent one, or add a neighbour to its chunk, and those need never
//! leave the thread that made them.

use crate::table::insert::FACTS;
use crate::word::Limb;

const PLACE_BITS: u32 = 14;
/// A note is a position in a list, under some bits of a hash.
const POSITION_BITS: u32 = 22;
const MULTIPLIER: u64 = 0xd6e8_feb8_6659_fd93;

/// Where in its list each recent insert is. It is never cleared, since a note counts only if the list bears it out.
#[derive(Default)]
pub struct Recent(Vec<u32>);

impl Recent {
    /// Adds the chunk of an insert to one in `list` that differs only in its mask. If there is none, notes that the
    /// caller will append this. `digest` tells keys apart.
    #[inline(always)]
    pub fn absorb(&mut self, digest: usize, insert: &[Limb], list: &mut [Limb]) -> bool {
        if self.0.is_empty() {
            self.0.resize(1 << PLACE_BITS, 0);
        }
        let hash = (digest as u64 ^ u64::from(insert[FACTS + 1]) << 32).wrapping_mul(MULTIPLIER);
        let (note, mark) = (&mut self.0[(hash >> (64 - PLACE_BITS)) as usize], (hash >> 18) as u32 >> POSITION_BITS);
        let position = (*note & ((1 << POSITION_BITS) - 1)) as usize * insert.len();
        if *note >> POSITION_BITS == mark
            && let Some([mask, rest @ ..]) = list.get_mut(position..position + insert.len())
            && rest.iter().zip(&insert[1..]).fold(0, |difference, (own, other)| difference | (own ^ other)) == 0
        {
            *mask |= insert[FACTS];
            return true;
        }
        *note = mark << POSITION_BITS | (list.len() / insert.len()) as u32 & ((1 << POSITION_BITS) - 1);
        false
    }
}
