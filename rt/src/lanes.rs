//! Holds the inserts that one thread has staged, in a *lane* for each shard of each table. A lane is a chain of pages,
//! which are cut from one array. So every round uses the same memory, whichever tables it adds to.
//!
//! Most inserts repeat a recent one, or add a neighbour to its chunk. Those are combined here, and never leave the thread.

use std::ops::Range;

use slog_probing::{prefetch, prefetch_to_write};

use crate::table::insert::FACTS;
use crate::word::Limb;

/// Most lanes are short, so a page has about three times what its lane had before.
const INSERTS_PER_PAGE: [usize; 2] = [16, 256];
const LIMBS_PER_LINE: usize = 16;
const LIMBS_AHEAD: usize = 8 * LIMBS_PER_LINE;

const PLACES: usize = 1 << 13;
/// A note is a stamp, some bits of a hash, and a position in the array.
const POSITION_BITS: u32 = 30;
const MARK_BITS: u32 = 8;
/// Stamps start again from half of this, between rounds.
const STAMPS: u64 = 1 << (64 - MARK_BITS - POSITION_BITS);
const MULTIPLIER: u64 = 0xd6e8_feb8_6659_fd93;

#[derive(Clone)]
struct Page {
    limbs: Range<usize>,
    next: usize,
}

#[derive(Clone, Default)]
pub struct Lane {
    /// What is left of its last page.
    room: Range<usize>,
    first_page: usize,
    last_page: usize,
    /// Of all its pages.
    capacity: usize,
}

impl Lane {
    #[inline]
    pub fn limbs(&self) -> usize {
        self.capacity - self.room.len()
    }
}

/// Tells the inserts for one table in one round from all others.
#[derive(Clone, Copy, Default)]
pub struct Stamp(u64);

#[derive(Default)]
pub struct Lanes {
    limbs: Vec<Limb>,
    pages: Vec<Page>,
    /// Where each recent insert is.
    notes: Vec<u64>,
    stamps: u64,
}

impl Lanes {
    /// Its lanes and stamps must not be used again.
    pub fn clear(&mut self) {
        self.pages.clear();
        if self.stamps > STAMPS / 2 {
            (self.stamps, self.notes) = (0, Vec::new());
        }
    }

    pub fn stamp(&mut self) -> Stamp {
        self.notes.resize(PLACES, 0);
        self.stamps += 1;
        assert!(self.stamps < STAMPS, "a round adds to fewer tables");
        Stamp(self.stamps << MARK_BITS)
    }

    #[inline(never)]
    fn add_page(&mut self, lane: &mut Lane, stride: usize) {
        let start = self.pages.last().map_or(0, |page| page.limbs.end);
        let size = stride * (3 * lane.capacity / stride).clamp(INSERTS_PER_PAGE[0], INSERTS_PER_PAGE[1]);
        let number = self.pages.len();
        *if lane.capacity == 0 { &mut lane.first_page } else { &mut self.pages[lane.last_page].next } = number;
        (lane.room, lane.last_page, lane.capacity) = (start..start + size, number, lane.capacity + size);
        self.pages.push(Page { limbs: lane.room.clone(), next: number });
        self.limbs.resize(self.limbs.len().max(lane.room.end), 0);
        let next = self.limbs.as_ptr().wrapping_add(lane.room.end);
        (0..LIMBS_AHEAD).step_by(LIMBS_PER_LINE).for_each(|at| prefetch_to_write(next.wrapping_add(at)));
    }

    /// Returns the copy. All of a lane's inserts have the same length.
    #[inline(always)]
    pub fn push(&mut self, lane: &mut Lane, insert: &[Limb]) -> &mut [Limb] {
        if lane.room.is_empty() {
            self.add_page(lane, insert.len());
        }
        let copy = &mut self.limbs[lane.room.start..][..insert.len()];
        lane.room.start += insert.len();
        prefetch_to_write(copy.as_ptr().wrapping_add(LIMBS_AHEAD));
        copy.copy_from_slice(insert);
        copy
    }

    /// Where the note on an insert like this would be, and what it would say.
    #[inline(always)]
    fn note_for(Stamp(stamp): Stamp, digest: usize, insert: &[Limb]) -> (usize, u64) {
        let hash = ((digest as u64 + stamp) ^ u64::from(insert[FACTS + 1]) << 32).wrapping_mul(MULTIPLIER);
        ((hash >> (64 - PLACES.ilog2())) as usize, stamp | ((hash >> 40) % (1 << MARK_BITS)))
    }

    /// Starts to fetch what `combine` reads first, which the kernel has pushed out of the cache.
    #[inline(always)]
    pub fn prefetch_note(&self, stamp: Stamp, digest: usize, insert: &[Limb]) {
        prefetch(self.notes.as_ptr().wrapping_add(Self::note_for(stamp, digest, insert).0));
    }

    /// As `push` for an insert of one chunk, unless it can add that to one which differs only in its mask. Says whether it
    /// could. `digest` tells keys apart.
    #[inline(always)]
    pub fn combine(&mut self, lane: &mut Lane, stamp: Stamp, digest: usize, insert: &[Limb]) -> bool {
        let (place, label) = Self::note_for(stamp, digest, insert);
        let note = self.notes[place];
        if note >> POSITION_BITS == label
            && let [mask, rest @ ..] = &mut self.limbs[note as usize % (1 << POSITION_BITS)..][..insert.len()]
            && rest.iter().zip(&insert[1..]).fold(0, |difference, (own, other)| difference | (own ^ other)) == 0
        {
            *mask |= insert[FACTS];
            return true;
        }
        self.push(lane, insert);
        let position = lane.room.start - insert.len();
        if position >> POSITION_BITS == 0 {
            self.notes[place] = label << POSITION_BITS | position as u64;
        }
        false
    }

    /// A lane's inserts, a page at a time.
    pub fn pages(&self, lane: &Lane) -> Pages<'_> {
        Pages { lanes: self, next: lane.first_page, limbs: lane.limbs() }
    }
}

pub struct Pages<'a> {
    lanes: &'a Lanes,
    next: usize,
    /// Those that are left.
    pub limbs: usize,
}

impl<'a> Iterator for Pages<'a> {
    type Item = &'a [Limb];

    #[inline]
    fn next(&mut self) -> Option<&'a [Limb]> {
        let Lanes { limbs, pages, .. } = self.lanes;
        let page = pages.get(self.next).filter(|_| self.limbs > 0)?;
        let inserts = &limbs[page.limbs.start..][..page.limbs.len().min(self.limbs)];
        (self.next, self.limbs) = (page.next, self.limbs - inserts.len());
        let following = limbs.as_ptr().wrapping_add(pages[page.next].limbs.start);
        (0..LIMBS_AHEAD).step_by(LIMBS_PER_LINE).for_each(|at| prefetch(following.wrapping_add(at)));
        Some(inserts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inserts_are_combined_only_within_a_table_and_a_round() {
        let mut lanes = Lanes::default();
        for round in 0..4 {
            let mut tables = [(); 2].map(|()| (lanes.stamp(), Lane::default()));
            for (key, at, bit) in (0..500).flat_map(|key| [(key, 0, 1), (key, 0, 4), (key, 1, 1), (key, 1, 4)]) {
                let (stamp, lane) = &mut tables[at];
                // The digests make the tables' notes collide, in every round.
                let digest = (1 << 40) + key as usize - stamp.0 as usize;
                assert_eq!(lanes.combine(lane, *stamp, digest, &[bit, 7, 0, 0, key]), bit == 4);
            }
            let wanted = Vec::from_iter((0..500).flat_map(|key| [5, 7, 0, 0, key]));
            for (_, lane) in &tables {
                assert_eq!(Vec::from_iter(lanes.pages(lane).flatten().copied()), wanted);
            }
            lanes.stamps += round % 2 * STAMPS / 2;
            lanes.clear();
        }
    }
}
