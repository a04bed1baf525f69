//! A bounded memory of the facts that a thread has sent. Most that it derives are repeats, or neighbours of one that
//! has yet to leave, and those need no message.

/// The longest message that is remembered.
const MOST_CELLS: usize = 6;
const PLACE_BITS: u32 = 14;
const MASK: u64 = u32::MAX as u64;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Note {
    /// The mask in the last has all that was sent with the rest the same.
    cells: [u64; MOST_CELLS],
    /// When it was last put in a lane, and where it ends there.
    era: u64,
    end: usize,
}

#[derive(Default)]
pub struct Sent {
    notes: Vec<Note>,
    era: u64,
}

impl Sent {
    /// Says that the lanes no longer hold what they did.
    pub fn lanes_have_left(&mut self) {
        self.era += 1;
    }

    /// Puts a message in the lane that it always goes to, but for the part of the mask at its end that has been sent.
    #[inline]
    pub fn put(&mut self, message: &[u64], lane: &mut Vec<u64>) {
        let Some((&last, rest)) = message.split_last().filter(|_| message.len() <= MOST_CELLS) else {
            return lane.extend_from_slice(message);
        };
        if self.notes.is_empty() {
            self.notes.resize(1 << PLACE_BITS, Note::default());
        }
        let hash = crate::partition::hash(rest.iter().copied().chain([last >> 32, 0]));
        let note = &mut self.notes[(hash >> (64 - PLACE_BITS)) as usize];
        let (known, sent) = (&note.cells[..rest.len()], note.cells[rest.len()]);
        if known.iter().zip(rest).fold((sent ^ last) >> 32, |difference, (a, b)| difference | (a ^ b)) != 0 {
            note.cells[..message.len()].copy_from_slice(message);
        } else {
            note.cells[rest.len()] |= last;
            if last & !sent & MASK == 0 {
                return;
            }
            if note.era == self.era {
                return lane[note.end - 1] |= last;
            }
        }
        message.iter().for_each(|&cell| lane.push(cell));
        (note.era, note.end) = (self.era, lane.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_share_a_message_and_repeats_need_none() {
        let (mut sent, mut lane, block) = (Sent::default(), Vec::new(), 5 << 32);
        [[7, block | 1], [8, block | 1], [7, block | 4], [7, block | 1]].iter().for_each(|it| sent.put(it, &mut lane));
        assert_eq!(std::mem::take(&mut lane), [7, block | 5, 8, block | 1]);
        sent.lanes_have_left();
        [[7, block | 4], [7, block | 2], [7, 6 << 32 | 4]].iter().for_each(|it| sent.put(it, &mut lane));
        assert_eq!(lane, [7, block | 2, 7, 6 << 32 | 4]);
    }
}
