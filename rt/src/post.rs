//! What a rank has ready for the next exchange. Messages are made of 64-bit *cells*.

use crate::remote::Notice;
use crate::set::{ON_HEAP, Set, compact};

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
    /// The cells in all the lanes.
    pub queued: usize,
    /// How many messages have ever been put in the index lane.
    pub index_messages: u64,
}

impl Post {
    pub fn new(ranks: usize) -> Self {
        Self {
            outboxes: (0..ranks).map(|_| Outbox::default()).collect(),
            parked: Vec::new(),
            queued: 0,
            index_messages: 0,
        }
    }

    #[inline]
    pub fn send(&mut self, rank: usize, lane: Lane, write: impl FnOnce(&mut Vec<u64>)) {
        let cells = &mut self.outboxes[rank].lanes[lane as usize];
        let before = cells.len();
        write(cells);
        self.queued += cells.len() - before;
        self.index_messages += u64::from(lane == Lane::Index);
    }

    pub fn is_empty(&self) -> bool {
        self.queued == 0 && self.outboxes.iter().all(|outbox| outbox.notices.is_empty())
    }

    /// One parcel for each rank: the lengths of the lanes, the lanes, and the notices.
    pub fn pack(&mut self) -> Vec<Vec<u32>> {
        self.queued = 0;
        let pack = |outbox: &mut Outbox| {
            let Outbox { notices, lanes: [index, work] } = outbox;
            if work.is_empty() && index.is_empty() && notices.is_empty() {
                return Vec::new();
            }
            let notices =
                if notices.is_empty() { Vec::new() } else { crate::exchange::encode(&std::mem::take(notices)) };
            let lengths = [index.len() as u64, work.len() as u64];
            // With room for what the exchange appends.
            let mut parcel = Vec::with_capacity(2 * (index.len() + work.len()) + notices.len() + 8);
            [&lengths[..], index, work].iter().for_each(|cells| parcel.extend_from_slice(bytemuck::cast_slice(cells)));
            parcel.extend(notices);
            (*index, *work) = (Vec::new(), Vec::with_capacity(work.len()));
            parcel
        };
        self.outboxes.iter_mut().map(pack).collect()
    }
}

/// Appends `message` and then a set: its only chunk, or else a count that is marked with [`ON_HEAP`], and that many.
#[inline]
pub fn write_with_set(cells: &mut Vec<u64>, message: &[u64], set: Set) {
    for piece in set.span().chunks(MOST_CHUNKS).filter(|piece| piece.iter().any(|&chunk| chunk != 0)) {
        cells.extend_from_slice(message);
        if let [chunk] = piece {
            cells.push(*chunk);
            continue;
        }
        let header = cells.len();
        cells.push(0);
        compact(piece, cells);
        cells[header] = ON_HEAP | (cells.len() - header - 1) as u64;
    }
}

pub fn unpack(parcel: &[u32]) -> Outbox {
    let Some((lengths, mut rest)) = parcel.split_first_chunk::<4>() else { return Outbox::default() };
    let lanes = bytemuck::cast::<_, [u64; 2]>(*lengths).map(|length| {
        bytemuck::pod_collect_to_vec(rest.split_off(..2 * length as usize).expect("the lengths are the lanes'"))
    });
    Outbox { notices: if rest.is_empty() { Vec::new() } else { crate::exchange::decode(rest) }, lanes }
}
