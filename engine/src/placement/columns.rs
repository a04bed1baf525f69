//! Chooses the columns to partition a relation by: the best for its rules, of those whose values are many enough to
//! share out evenly.

use rustc_hash::FxHashSet;
use slog_frontend::core::RelId;
use slog_rt::set::BLOCK_BITS;
use slog_rt::word::Word;

use crate::database::Database;

const VALUES_PER_RANK: usize = 8;
const MOST_GROUPS_READ: usize = 1 << 16;

/// Returns also whether to go by blocks of 32 values, so that a whole chunk leads to one rank.
pub fn choose(database: &Database, rel: RelId) -> (Vec<usize>, bool) {
    let (index, layout) = (database.catalog.primary(rel), &database.accounts[rel.index()].layout);
    let Some(vector) = index.vector else { return ((0..index.columns).collect(), false) };
    let (view, wanted) = (database.view(rel, &[]), VALUES_PER_RANK * database.store.values.ranks);
    let has_many = |column: usize, shift: u32| {
        let (at, mut seen) = (column - usize::from(column > vector), FxHashSet::<Word>::default());
        view.groups().take(MOST_GROUPS_READ).any(|(_, key)| seen.insert(key.get(at) >> shift) && seen.len() >= wanted)
    };
    match layout.partition().next().expect("a table has a column") {
        (column, _) if column == vector => (vec![vector], true),
        // A join that had to visit every rank would cost more than splitting a few heavy buckets.
        (column, true) => (vec![column], layout.is_probed && has_many(column, BLOCK_BITS)),
        _ => match layout.partition().find(|&(column, _)| has_many(column, 0)) {
            Some((column, _)) => (vec![column], false),
            None => (index.key_columns().collect(), false),
        },
    }
}
