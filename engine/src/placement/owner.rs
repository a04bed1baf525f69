//! Says which rank owns a fact, as the kernels' routing does.

use slog_frontend::plan::{Home, Index};
use slog_rt::partition;
use slog_rt::set::{Chunk, WideChunk};
use slog_rt::store::Store;
use slog_rt::table::TableId;
use slog_rt::word::{Row, Word};

/// A word of the key, or the block of the set's.
#[inline]
fn part(index: &Index, column: usize, key: Row, chunk: WideChunk) -> Word {
    match index.vector {
        Some(vector) if column == vector => chunk.block(),
        Some(vector) if column > vector => key.get(column - 1),
        _ => key.get(column),
    }
}

fn bucket_by(index: &Index, columns: impl Iterator<Item = usize> + Clone, key: Row, chunk: WideChunk) -> usize {
    if index.vector.is_some() && columns.clone().eq(index.vector) {
        return partition::block_bucket(chunk.block());
    }
    partition::bucket(partition::hash(columns.map(|column| part(index, column, key, chunk))))
}

/// The bucket of the facts with this key and chunk, if the index is partitioned.
#[inline]
pub fn bucket(index: &Index, key: Row, chunk: WideChunk) -> Option<usize> {
    let Home::Hashed { columns, deal, .. } = &index.home else { return None };
    if deal.grain > 0 && !index.is_sliced() {
        return Some(partition::block_bucket(part(index, columns[0], key, chunk) >> deal.grain));
    }
    Some(bucket_by(index, columns.iter().copied(), key, chunk))
}

#[inline]
pub fn owner(store: &Store, index: &Index, key: Row, chunk: WideChunk) -> usize {
    let Some(bucket) = bucket(index, key, chunk) else { return 0 };
    let bucket = match store.table(TableId(index.table)).split_buckets().get(bucket) {
        Some(1) => partition::part_bucket(bucket, bucket_by(index, 0..index.columns, key, chunk)),
        _ => bucket,
    };
    let holders = index.holders(store.values.ranks);
    holders.start + partition::owner(bucket, holders.len())
}
