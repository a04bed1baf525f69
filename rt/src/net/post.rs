//! What a rank has ready for the next exchange. Messages are made of 64-bit *cells*.

use super::exchange::{decode, encode};
use super::sent::Sent;
use super::spill::Spill;
use crate::set::{Chunk, ON_HEAP, Set, compact_into};
use crate::values::Notice;

/// A larger set goes in several messages, between which the kernel that reads them can pause.
const MOST_CHUNKS: usize = 256;

/// Updates to indexes are applied before any work from the same exchange, so that the work sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    Index,
    Work,
}

#[derive(Default)]
pub struct Outbox {
    pub notices: Vec<Notice>,
    pub lanes: [Vec<u64>; 2],
}

pub struct Post {
    pub outboxes: Vec<Outbox>,
    /// Work that waits for an answer from another rank, and is then tried again.
    pub parked: Vec<u64>,
    /// The cells in all the outboxes, by lane.
    queued: [usize; 2],
    spill: Spill,
    sent: Sent,
    /// The temporary file could not be written, so messages stay in memory until the next exchange.
    cannot_spill: bool,
    /// How many messages have ever been put in the index lane.
    pub index_messages: u64,
}

impl Post {
    pub fn new(ranks: usize) -> Self {
        Self {
            outboxes: (0..ranks).map(|_| Outbox::default()).collect(),
            parked: Vec::new(),
            queued: [0; 2],
            spill: Spill::default(),
            sent: Sent::default(),
            cannot_spill: false,
            index_messages: 0,
        }
    }

    #[inline]
    pub fn send(&mut self, rank: usize, lane: Lane, write: impl FnOnce(&mut Vec<u64>)) {
        let cells = &mut self.outboxes[rank].lanes[lane as usize];
        let before = cells.len();
        write(cells);
        self.queued[lane as usize] += cells.len() - before;
        self.index_messages += u64::from(lane == Lane::Index);
    }

    /// Sends facts to their owner, unless they have been sent. The message ends with their chunk's low half.
    #[inline]
    pub fn send_facts(&mut self, rank: usize, message: &[u64]) {
        let lane = &mut self.outboxes[rank].lanes[Lane::Work as usize];
        let before = lane.len();
        self.sent.put(message, lane);
        self.queued[Lane::Work as usize] += lane.len() - before;
    }

    /// For when messages are to have other meanings.
    pub fn forget_sent(&mut self) {
        self.sent = Sent::default();
    }

    /// Takes over what another thread has ready. That one has not spilt.
    pub fn absorb(&mut self, other: &mut Self) {
        if other.cells() == 0 {
            return;
        }
        for (own, other) in self.outboxes.iter_mut().zip(&mut other.outboxes) {
            own.lanes.iter_mut().zip(&mut other.lanes).for_each(|(own, other)| own.append(other));
        }
        other.sent.lanes_have_left();
        self.parked.append(&mut other.parked);
        self.queued.iter_mut().zip(std::mem::take(&mut other.queued)).for_each(|(own, other)| *own += other);
    }

    /// The cells in memory.
    #[inline]
    pub fn cells(&self) -> usize {
        self.queued[0] + self.queued[1] + self.parked.len()
    }

    /// Moves the work to a file if it takes more than `most` cells. What is parked will come back to `own_rank`.
    #[inline]
    pub fn spill_beyond(&mut self, most: usize, own_rank: usize) {
        if self.queued[Lane::Work as usize] + self.parked.len() > most && !self.cannot_spill {
            self.spill(own_rank);
        }
    }

    #[cold]
    fn spill(&mut self, own_rank: usize) {
        let mut parked = std::mem::take(&mut self.parked);
        self.send(own_rank, Lane::Work, |lane| lane.append(&mut parked));
        self.cannot_spill = self.spill.push(work_lanes(&mut self.outboxes).map(|lane| &lane[..])).is_err();
        if !self.cannot_spill {
            work_lanes(&mut self.outboxes).for_each(Vec::clear);
            self.queued[Lane::Work as usize] = 0;
            self.sent.lanes_have_left();
        }
    }

    /// Puts some of the work from the file back in the outboxes, if there is any.
    pub fn unspill(&mut self) -> std::io::Result<()> {
        self.queued[Lane::Work as usize] += self.spill.pop(work_lanes(&mut self.outboxes))?;
        Ok(())
    }

    /// Whether it has anything for other ranks.
    pub fn has_mail(&self) -> bool {
        self.queued != [0; 2] || !self.spill.is_empty() || self.outboxes.iter().any(|outbox| !outbox.notices.is_empty())
    }

    /// One parcel for each rank: the lengths of the lanes, the lanes, and the notices.
    pub fn pack(&mut self) -> Vec<Vec<u32>> {
        (self.queued, self.cannot_spill) = ([0; 2], false);
        self.sent.lanes_have_left();
        let pack = |outbox: &mut Outbox| {
            let Outbox { notices, lanes: [index, work] } = outbox;
            if work.is_empty() && index.is_empty() && notices.is_empty() {
                return Vec::new();
            }
            let notices = if notices.is_empty() { Vec::new() } else { encode(&std::mem::take(notices)) };
            let lengths = [index.len() as u64, work.len() as u64];
            // With room for what the exchange appends.
            let mut parcel = Vec::with_capacity(2 * (index.len() + work.len()) + notices.len() + 16);
            [&lengths[..], index, work].iter().for_each(|cells| parcel.extend_from_slice(bytemuck::cast_slice(cells)));
            parcel.extend(notices);
            (*index, *work) = (Vec::new(), Vec::with_capacity(work.len()));
            parcel
        };
        self.outboxes.iter_mut().map(pack).collect()
    }
}

fn work_lanes(outboxes: &mut [Outbox]) -> impl Iterator<Item = &mut Vec<u64>> {
    outboxes.iter_mut().map(|outbox| &mut outbox.lanes[Lane::Work as usize])
}

/// Appends `message` and then a set: its only chunk if that is one cell, or else a count that is marked with [`ON_HEAP`], and that many.
#[inline]
pub fn write_with_set<C: Chunk>(cells: &mut Vec<u64>, message: &[u64], set: Set<C>) {
    for piece in set.span().chunks(MOST_CHUNKS).filter(|piece| piece.iter().any(|chunk| !chunk.is_empty())) {
        cells.extend_from_slice(message);
        if let [chunk] = bytemuck::cast_slice(piece) {
            cells.push(*chunk);
            continue;
        }
        let header = cells.len();
        cells.resize(header + 1 + size_of_val(piece) / 8, 0);
        let count = compact_into(piece, bytemuck::cast_slice_mut(&mut cells[header + 1..]));
        cells.truncate(header + 1 + count * size_of::<C>() / 8);
        cells[header] = ON_HEAP | count as u64;
    }
}

pub fn unpack(parcel: &[u32]) -> Outbox {
    let Some((lengths, mut rest)) = parcel.split_first_chunk::<4>() else { return Outbox::default() };
    let lanes = bytemuck::cast::<_, [u64; 2]>(*lengths).map(|length| {
        bytemuck::pod_collect_to_vec(rest.split_off(..2 * length as usize).expect("the lengths are the lanes'"))
    });
    Outbox { notices: if rest.is_empty() { Vec::new() } else { decode(rest) }, lanes }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spilt_work_stays_out_of_memory_and_all_arrives() {
        let (mut post, mut arrived) = (Post::new(3), vec![Vec::<u64>::new(); 3]);
        for cell in 0..1000 {
            match cell % 4 {
                3 => post.parked.push(cell),
                rank => post.send(rank as usize, Lane::Work, |lane| lane.push(cell)),
            }
            post.spill_beyond(9, 1);
            assert!(post.cells() <= 9);
        }
        while post.has_mail() {
            post.unspill().unwrap();
            assert_eq!(post.cells(), 10);
            for (cells, parcel) in arrived.iter_mut().zip(post.pack()) {
                cells.extend(&unpack(&parcel).lanes[Lane::Work as usize]);
            }
        }
        for (rank, mut cells) in arrived.into_iter().enumerate() {
            cells.sort_unstable();
            assert_eq!(cells, Vec::from_iter((0..1000u64).filter(|&cell| [0, 1, 2, 1][cell as usize % 4] == rank)));
        }
    }
}
