//! Adds many rows to a shard at once, as loading does. Their words are sorted by record first, so that each set is made
//! once, at its size, and next to the one before.

use super::records::Hash;
use super::writer::{AT_ONCE, Few, Full, Lookup, Writer};
use crate::set::{Chunk, block, chunk_of};
use crate::word::Word;

/// The rows for one shard: each is a key, and a word for its set.
#[derive(Default)]
pub struct Rows {
    /// The last is the next to be read.
    pub parts: Vec<Vec<Word>>,
    /// How many words of that have been.
    read: usize,
    /// Each word that has been located, after its record.
    members: Vec<(u32, Word)>,
}

impl Rows {
    /// Finds the records of the rows, and leaves their words for [`Self::add`].
    pub fn locate(&mut self, writer: &Writer) -> Result<(), Full> {
        let width = writer.records.shape().width;
        while let Some(part) = self.parts.last() {
            for rows in part[self.read..].chunks(AT_ONCE * (width + 1)) {
                let mut lookups = Few::new();
                for at in (0..rows.len()).step_by(width + 1) {
                    let hash = Hash::of(&rows[at..][..width]);
                    writer.records.prefetch_slots(hash);
                    lookups.push(Lookup { hash, at: at as u32, record: 0 });
                }
                writer.locate(lookups.items(), rows, width)?;
                self.members.extend(lookups.items().iter().map(|it| (it.record, rows[it.at as usize + width])));
                self.read += rows.len();
            }
            self.parts.pop();
            self.read = 0;
        }
        Ok(())
    }

    /// The records must have been committed.
    pub fn add(&mut self, writer: &mut Writer) {
        let (mut members, mut chunks) = (std::mem::take(&mut self.members), Vec::<Chunk>::new());
        if !members.is_sorted_by_key(|&(record, _)| record) {
            radsort::sort_by_key(&mut members, |&(record, _)| record);
        }
        for group in members.chunk_by(|a, b| a.0 == b.0) {
            chunks.clear();
            for chunk in group.iter().map(|&(_, word)| chunk_of(word)) {
                match chunks.last_mut().filter(|last| block(**last) == block(chunk)) {
                    Some(last) => *last |= chunk,
                    None => chunks.push(chunk),
                }
            }
            let record = group[0].0;
            let hash = if writer.shard_count == 1 { Hash::default() } else { Hash::of(writer.records.key(record)) };
            let lookup = Lookup { hash, at: 0, record };
            writer.add_chunks(&lookup, &chunks);
            writer.shard(&lookup).heap.reclaim();
        }
    }
}
