//! Moves a relation's stored facts to the ranks that own them from now on.

use slog_frontend::core::RelId;
use slog_frontend::plan::Index;
use slog_rt::set::{Chunk, WideChunk};
use slog_rt::store::Store;
use slog_rt::table::{Table, TableId};
use slog_rt::with_chunk;
use slog_rt::word::Limb;

use super::owner::owner;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// The facts for each rank. An entry is a key, and then a nested fact's own key, or a count and that many chunks.
struct Parcels {
    by_rank: Vec<Vec<Limb>>,
    limbs: usize,
    owned: Vec<(usize, WideChunk)>,
}

impl Parcels {
    /// A nested fact goes with the key that it has.
    #[inline]
    fn put_fact(&mut self, store: &Store, index: &Index, record: u32) {
        let table = store.table(TableId(index.table));
        let (fields, owner) = (table.key(record), owner(store, index, table.key(record), WideChunk::default()));
        if owner != store.values.rank && !table.is_hole(record) {
            self.by_rank[owner].extend(fields.limbs);
            store.width().push(&mut self.by_rank[owner], table.identity(record));
            self.limbs += table.shape().stride();
        }
    }

    /// This rank's share waits too, so that all insert at once.
    fn put_group<C: Chunk>(&mut self, store: &Store, index: &Index, old: &Table, record: u32) {
        let key = old.key(record);
        self.owned.clear();
        old.for_each_chunk(record, |chunk| self.owned.push((owner(store, index, key, chunk), chunk)));
        self.owned.sort_unstable_by_key(|&(owner, chunk)| (owner, chunk.block()));
        for share in self.owned.chunk_by(|a, b| a.0 == b.0) {
            let parcel = &mut self.by_rank[share[0].0];
            parcel.extend(key.limbs.iter().chain(&[share.len() as Limb]));
            share.iter().for_each(|(_, chunk)| parcel.extend_from_slice(bytemuck::cast_slice(&[chunk.cast::<C>()])));
            self.limbs += key.limbs.len() + 1 + share.len() * size_of::<C>() / 4;
        }
    }
}

fn unpack<C: Chunk>(mut parcel: &[Limb], table: &mut Table) {
    let (shape, mut chunks) = (table.shape(), Vec::<C>::new());
    if shape.has_identities {
        let facts = parcel.chunks(shape.stride()).map(|fact| fact.split_at(shape.key_limbs));
        return facts.for_each(|(fields, key)| table.adopt(fields, shape.width.row(key).get(0)));
    }
    while let Some((key, [count, rest @ ..])) = parcel.split_at_checked(shape.key_limbs) {
        chunks.resize(*count as usize, C::default());
        let (limbs, rest) = rest.split_at(size_of_val(&chunks[..]) / 4);
        bytemuck::cast_slice_mut(&mut chunks).copy_from_slice(limbs);
        table.insert_group(key, &chunks);
        parcel = rest;
    }
}

/// Sends at most about `most_words` at a time. Plain facts arrive as new, and fire again.
pub fn migrate(
    database: &mut Database,
    network: &mut Network,
    rel: RelId,
    split: Vec<u8>,
    most_words: usize,
) -> Outcome {
    database.drop_derived(rel, |_| true);
    let (index, width) = (database.catalog.primary(rel).clone(), database.store.width());
    // Rank 0 keeps the records of nested facts, since the keys that it handed out lead to them.
    let old = index.vector.map(|_| database.renew(&index));
    database.primary_mut(rel).set_split_buckets(split);
    let mut records = 0..old.as_ref().unwrap_or(database.primary(rel)).record_count();
    while network.any(!records.is_empty())? {
        let mut parcels = Parcels { by_rank: vec![Vec::new(); network.size()], limbs: 0, owned: Vec::new() };
        while let Some(record) = (parcels.limbs < most_words).then(|| records.next()).flatten() {
            match &old {
                Some(old) => with_chunk!(width, |C| parcels.put_group::<C>(&database.store, &index, old, record)),
                None => parcels.put_fact(&database.store, &index, record),
            }
        }
        let received = network.all_to_all(parcels.by_rank, 0)?.0;
        received.iter().for_each(|parcel| with_chunk!(width, |C| unpack::<C>(parcel, database.primary_mut(rel))));
        network.notify(&mut database.store, 0)?;
    }
    if old.is_none() && !network.is_leader() {
        database.primary_mut(rel).end_agenda();
        database.primary_mut(rel).age();
    }
    Ok(())
}
