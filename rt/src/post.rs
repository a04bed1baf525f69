//! What a rank has ready for the next exchange.

use crate::remote::Notice;

/// Updates to indexes are applied before any work from the same exchange, so that the work sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    Index,
    Work,
}

#[derive(Default)]
pub struct Outbox {
    pub notices: Vec<Notice>,
    pub lanes: [Vec<u32>; 2],
}

pub struct Post {
    pub outboxes: Vec<Outbox>,
    /// Work that waits for an answer from another rank, and is then tried again.
    pub parked: Vec<u32>,
    /// The words in all the lanes.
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
    pub fn send(&mut self, rank: usize, lane: Lane, message: &[u32]) {
        self.outboxes[rank].lanes[lane as usize].extend_from_slice(message);
        self.queued += message.len();
        self.index_messages += u64::from(lane == Lane::Index);
    }

    pub fn is_empty(&self) -> bool {
        self.queued == 0 && self.outboxes.iter().all(|outbox| outbox.notices.is_empty())
    }

    /// One parcel for each rank: the work, the index updates, the notices, and the lengths of the first two.
    pub fn pack(&mut self) -> Vec<Vec<u32>> {
        self.queued = 0;
        let pack = |outbox: &mut Outbox| {
            let Outbox { notices, lanes: [index, mut parcel] } = std::mem::take(outbox);
            if parcel.is_empty() && index.is_empty() && notices.is_empty() {
                return Vec::new();
            }
            let lengths = [parcel.len(), index.len()].map(|length| [length as u32, (length >> 32) as u32]);
            parcel.extend(index);
            if !notices.is_empty() {
                parcel.extend(crate::exchange::encode(&notices));
            }
            parcel.extend(lengths.as_flattened());
            parcel
        };
        self.outboxes.iter_mut().map(pack).collect()
    }
}

pub fn unpack(mut parcel: Vec<u32>) -> Outbox {
    let Some(&[work_low, work_high, index_low, index_high]) = parcel.last_chunk() else { return Outbox::default() };
    let length = |low: u32, high: u32| low as usize | (high as usize) << 32;
    let (work, index) = (length(work_low, work_high), length(index_low, index_high));
    let notices = &parcel[work + index..parcel.len() - 4];
    let notices = if notices.is_empty() { Vec::new() } else { crate::exchange::decode(notices) };
    let index = parcel[work..work + index].to_vec();
    parcel.truncate(work);
    Outbox { notices, lanes: [index, parcel] }
}
