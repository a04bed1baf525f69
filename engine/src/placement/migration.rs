//! Moves a relation's stored facts to the ranks that own them from now on.

use std::ops::Range;

use slog_frontend::core::RelId;
use slog_frontend::plan::Index;
use slog_rt::set::{Chunk, WideChunk};
use slog_rt::store::Store;
use slog_rt::table::{Firing, Retired, Table, TableId};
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
    fn put_group<C: Chunk>(&mut self, store: &Store, index: &Index, (old, firing): (&Retired, Firing), record: u32) {
        let key = old.key(record);
        self.owned.clear();
        old.for_each_chunk(record, firing, |chunk| self.owned.push((owner(store, index, key, chunk), chunk)));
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

/// Sends at most about `most_words` at a time.
fn send(
    (database, network): (&mut Database, &mut Network),
    (rel, mut records): (RelId, Range<u32>),
    most_words: usize,
    put: impl Fn(&mut Parcels, &Store, u32),
) -> Outcome {
    while network.any(!records.is_empty())? {
        let mut parcels = Parcels { by_rank: vec![Vec::new(); network.size()], limbs: 0, owned: Vec::new() };
        while let Some(record) = (parcels.limbs < most_words).then(|| records.next()).flatten() {
            put(&mut parcels, &database.store, record);
        }
        for parcel in network.all_to_all(parcels.by_rank, 0)?.0 {
            with_chunk!(database.store.width(), |C| unpack::<C>(&parcel, database.primary_mut(rel)));
        }
        network.notify(&mut database.store, 0)?;
    }
    Ok(())
}

/// Facts that have fired in the running stratum do not fire again.
pub fn migrate(
    database: &mut Database,
    network: &mut Network,
    rel: RelId,
    split: Vec<u8>,
    most_words: usize,
) -> Outcome {
    database.drop_derived(rel, |_| true);
    let (index, width) = (database.catalog.primary(rel).clone(), database.store.width());
    if index.vector.is_none() {
        // Rank 0 keeps the records of nested facts, since the keys that it handed out lead to them.
        let records = 0..database.primary(rel).record_count();
        send((database, network), (rel, records), most_words, |it, store, record| it.put_fact(store, &index, record))?;
        if !network.is_leader() {
            database.primary_mut(rel).end_agenda();
            database.primary_mut(rel).age();
        }
        return Ok(());
    }
    let old = Retired::new(database.renew(&index));
    database.primary_mut(rel).set_split_buckets(split);
    for firing in [Firing::Done, Firing::Due] {
        if firing == Firing::Due {
            old.hand_over_agenda(database.primary_mut(rel));
        }
        send((database, network), (rel, old.records(firing)), most_words, |parcels, store, record| {
            with_chunk!(width, |C| parcels.put_group::<C>(store, &index, (&old, firing), record))
        })?;
    }
    Ok(())
}
