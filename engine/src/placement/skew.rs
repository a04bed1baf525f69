//! Finds the buckets that make their rank much fuller than the others.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::plan::{Deal, Home};
use slog_rt::set::Chunk;

use super::owner::bucket;
use crate::database::Database;

/// How much fuller than the mean a rank may be before its buckets are weighed.
pub const TOLERATED_SKEW: f64 = 1.15;
/// A bucket is heavy if it is more than this part of a fair share.
const HEAVY_PART: u64 = 8;
/// Several middling buckets can fall to one rank. If that makes it this much fuller, a smaller part counts as heavy.
const GRAVE_SKEW: f64 = 1.35;
const HEAVY_PART_OF_FULL_RANK: u64 = 64;

/// Of this rank's buckets that are not yet split.
pub fn heavy_buckets(database: &Database, rel: RelId) -> Vec<usize> {
    let (index, table) = (database.catalog.primary(rel), database.primary(rel));
    let mut weights: FxHashMap<usize, u64> = FxHashMap::default();
    database.view(rel, &[]).for_each_chunk(|key, chunk| {
        *weights.entry(bucket(index, key, chunk).unwrap_or(0)).or_default() += u64::from(chunk.mask().count_ones());
    });
    let mut whole = Vec::from_iter(weights.into_iter().filter(|&(it, _)| table.split_buckets().get(it) != Some(&1)));
    whole.sort_unstable_by_key(|&(_, weight)| std::cmp::Reverse(weight));

    let share = database.facts(rel) / index.holders(database.store.values.ranks).len() as u64;
    let skew = table.facts() as f64 / share as f64;
    let mut excess = if skew > GRAVE_SKEW { ((skew - TOLERATED_SKEW) * share as f64) as u64 } else { 0 };
    let is_heavy = |&(_, weight): &(usize, u64)| {
        let part = match index.home {
            // There are few such buckets, and so all are middling.
            Home::Hashed { deal: Deal { grain: 1.., .. }, .. } => 1,
            _ if excess > 0 => HEAVY_PART_OF_FULL_RANK,
            _ => HEAVY_PART,
        };
        excess = excess.saturating_sub(weight);
        weight > share / part
    };
    whole.into_iter().take_while(is_heavy).map(|(bucket, _)| bucket).collect()
}
