//! Adds many rows to a shard at once, as loading does. Their words are sorted by record first, so that each set is made
//! once, at its size, and next to the one before.

use super::records::Hash;
use super::writer::{AT_ONCE, Few, Full, Lookup, Writer};
use crate::set::{Chunk, push_merged};
use crate::word::Limb;

/// If fewer words than one in so many come after their record's turn, adding those singly is cheaper than sorting.
const ROWS_PER_STRAGGLER: usize = 16;

/// The rows for one shard: each is a key, and a word for its set.
#[derive(Default)]
pub struct Rows<C: Chunk> {
    /// The last is the next to be read.
    pub parts: Vec<Vec<Limb>>,
    /// How many limbs of that have been.
    read: usize,
    /// Each word that has been located, after its record.
    members: Vec<(u32, C::Limbs)>,
}

impl<C: Chunk> Rows<C> {
    /// Finds the records of the rows, and leaves their words for [`Self::add`].
    pub fn locate(&mut self, writer: &mut Writer) -> Result<(), Full> {
        let limbs = writer.records.shape().key_limbs;
        let stride = limbs + C::WIDTH.limbs();
        while let Some(part) = self.parts.last() {
            for rows in part[self.read..].chunks(AT_ONCE * stride) {
                let mut lookups = Few::new();
                for at in (0..rows.len()).step_by(stride) {
                    let hash = Hash::of(&rows[at..][..limbs]);
                    writer.records.prefetch_slots(hash);
                    lookups.push(Lookup { hash, at: at as u32, record: 0 });
                }
                writer.locate(lookups.items(), rows, limbs)?;
                let word = |at: u32| bytemuck::cast_slice(&rows[at as usize..][limbs..stride])[0];
                self.members.extend(lookups.items().iter().map(|it| (it.record, word(it.at))));
                self.read += rows.len();
            }
            self.parts.pop();
            self.read = 0;
        }
        Ok(())
    }

    /// The records must have been committed.
    pub fn add(&mut self, writer: &mut Writer) {
        let (mut members, mut chunks) = (std::mem::take(&mut self.members), Vec::<C>::new());
        let (_, stragglers) = members
            .iter()
            .fold((0, 0), |(last, count), &(record, _)| (record.max(last), count + usize::from(record < last)));
        if stragglers > members.len() / ROWS_PER_STRAGGLER {
            radsort::sort_by_key(&mut members, |&(record, _)| record);
        }
        for group in members.chunk_by(|a, b| a.0 == b.0) {
            chunks.clear();
            for (_, word) in group {
                push_merged(&mut chunks, C::of(C::WIDTH.row(bytemuck::cast_slice(std::slice::from_ref(word))).get(0)));
            }
            let record = group[0].0;
            let hash = if writer.shard_count == 1 { Hash::default() } else { Hash::of(writer.records.key(record)) };
            let lookup = Lookup { hash, at: 0, record };
            writer.add_chunks(&lookup, &chunks);
            writer.shard(&lookup).heap.reclaim();
        }
    }
}
