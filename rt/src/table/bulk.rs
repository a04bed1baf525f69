//! Adds many rows to a shard at once, as loading does. Their words are sorted by record first, so that each set is made
//! once, at its size, and next to the one before.
//!
//! An empty table is filled by sorting the rows themselves. That hashes nothing, and the records of one key's neighbours lie
//! together, so that a link reads them in one stretch.

use slog_threads::Pool;

use super::hash::Hash;
use super::insert::with_shape;
use super::records::Records;
use super::runs::Runs;
use super::writer::{AT_ONCE, Few, Full, Lookup, Writer};
use crate::set::{Chunk, OwnedSet, push_merged};
use crate::sort::MOST_RADIX_COLUMNS;
use crate::word::{Limb, Width};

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
        let (stride, finder) = (limbs + C::WIDTH.limbs(), writer.records.finder(limbs));
        while let Some(part) = self.parts.last() {
            for rows in part[self.read..].chunks(AT_ONCE * stride) {
                let mut lookups = Few::new();
                for at in (0..rows.len()).step_by(stride) {
                    let hash = Hash::of(&rows[at..][..limbs]);
                    finder.prefetch_slots(hash);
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
    pub fn add(&mut self, writer: &mut Writer, runs: Option<&Runs>) {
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
                let word = C::WIDTH.row(bytemuck::cast_slice(std::slice::from_ref(word))).get(0);
                push_merged(&mut chunks, Runs::chunk(runs, word));
            }
            let record = group[0].0;
            let hash = if writer.shard_count == 1 { Hash::default() } else { Hash::of(writer.records.key(record)) };
            let lookup = Lookup { hash, at: 0, record };
            writer.add_chunks(&lookup, &chunks);
            writer.shard(&lookup).heap.reclaim();
        }
    }
}

/// The rows of each key, of some that are sorted.
#[inline(always)]
fn groups(mut rows: &[Limb], limbs: usize, stride: usize) -> impl Iterator<Item = &[Limb]> {
    std::iter::from_fn(move || {
        let key = rows.get(..stride)?;
        let is_same = |row: &&[Limb]| row[..limbs].iter().zip(key).fold(0, |any, (a, b)| any | (a ^ b)) == 0;
        rows.split_off(..stride * (1 + rows[stride..].chunks_exact(stride).take_while(is_same).count()))
    })
}

pub fn count_keys(records: &Records, sorted: &[Limb]) -> usize {
    with_shape!(records.shape(), |C, limbs| groups(sorted, limbs, limbs + C::WIDTH.limbs()).count())
}

/// Exchanges a row's first word with the one that is to lead the order.
#[inline(always)]
pub fn swap_lead(row: &mut [Limb], lead: usize, width: Width) {
    (0..width.limbs()).filter(|_| lead > 0).for_each(|limb| row.swap(limb, lead * width.limbs() + limb));
}

/// Stores the keys of sorted rows in claimed records, each with its first chunk. Returns how many facts those have, and the
/// other words, by shard.
fn store_part<C: Chunk>(
    records: &Records,
    first: u32,
    sorted: &[Limb],
    (lead, runs): (usize, Option<&Runs>),
    shards: usize,
) -> (u64, Vec<Rows<C>>) {
    let (mut facts, mut rest) = (0, Vec::from_iter((0..shards).map(|_| Rows::<C>::default())));
    with_shape!(records.shape(), |Same, limbs| {
        let (stride, mut key) = (limbs + Same::WIDTH.limbs(), [0; MOST_RADIX_COLUMNS]);
        let (key, chunk_of) =
            (&mut key[..limbs], |row: &[Limb]| Runs::chunk::<C>(runs, C::WIDTH.row(&row[limbs..]).get(0)));
        for (group, record) in groups(sorted, limbs, stride).zip(first..) {
            key.copy_from_slice(&group[..limbs]);
            swap_lead(key, lead, C::WIDTH);
            records.fill(record, key);
            let (mut rows, mut chunk) = (group[stride..].chunks_exact(stride).peekable(), chunk_of(group));
            while let Some(row) = rows.next_if(|row| chunk_of(row).has_block_of(chunk)) {
                chunk = chunk.union(chunk_of(row));
            }
            facts += if chunk.mask() & (chunk.mask() - 1) == 0 { 1 } else { u64::from(chunk.mask().count_ones()) };
            // SAFETY: the record has been claimed for this part, and has no set yet.
            unsafe { records.payload(record).cast::<OwnedSet<C>>().write(OwnedSet::of_chunk(chunk)) };
            if rows.peek().is_some() {
                let members = &mut rest[Hash::of(key).shard(shards)].members;
                members.extend(rows.map(|row| (record, bytemuck::cast_slice(&row[limbs..])[0])));
            }
        }
    });
    (facts, rest)
}

/// As `store_part`, for all the parts of a table that is empty and has room. Each comes with how many keys it has.
pub fn store_sorted<C: Chunk>(
    records: &mut Records,
    parts: Vec<(Vec<Limb>, usize)>,
    (lead, runs): (usize, Option<&Runs>),
    shards: usize,
    pool: &Pool,
) -> (u64, Vec<Rows<C>>) {
    let claim = |(part, keys)| Some((records.claim(true, |_| keys as u32)?, part));
    let claimed = Vec::from_iter(parts.into_iter().filter_map(claim));
    let stored = pool.map(claimed, |(first, part)| store_part::<C>(records, first, &part, (lead, runs), shards));
    records.commit();
    let merge = |(facts, mut all): (u64, Vec<Rows<C>>), (more, mut others): (u64, Vec<Rows<C>>)| {
        all.iter_mut().zip(&mut others).for_each(|(own, other)| own.members.append(&mut other.members));
        (facts + more, all)
    };
    stored.into_iter().reduce(merge).expect("there is a part")
}
