//! Chooses the columns to partition a relation by. A small relation can be copied to every rank, so only joins with large
//! ones say where its facts should be. Otherwise the whole key shares them out most evenly.

use rustc_hash::FxHashSet;
use slog_frontend::core::{Atom, Literal, RelId};
use slog_frontend::plan::{Home, Index};
use slog_rt::set::{BLOCK_BITS, Chunk};
use slog_rt::word::Word;

use crate::database::Database;

/// Neighbouring values tend to have like facts, and are quicker to fire together. So each rank gets them in runs, which are
/// as long as they can be while it has this many.
const RUNS_PER_RANK: usize = 32;
/// A run of one block lets a chunk travel whole, which is worth a less even share.
const FEWEST_BLOCKS_PER_RANK: usize = 8;
/// A run of more values would leave ranks idle while a frontier crosses it.
const COARSEST: u32 = 13;
/// Each rank looks up every key for its slices. For narrower ones, that costs more than sending whole sets to the keys.
const FEWEST_BLOCKS_PER_SLICE: usize = 48;
const MOST_GROUPS_READ: usize = 1 << 16;
/// A relation is small beside one that has this many groups for each of its facts.
const SMALL_BESIDE: u64 = 16;

/// A join with a large relation, on some key columns.
struct Meeting {
    columns: Vec<usize>,
    partner: RelId,
}

/// An empty relation may be yet to be derived, and counts as large.
fn meetings(database: &Database, index: &Index) -> Vec<Meeting> {
    let least = u64::from(database.primary(index.rel).record_count()) / SMALL_BESIDE;
    let is_large = |atom: &&Atom| !(1..least).contains(&database.facts(atom.rel));
    let mut meetings = Vec::new();
    for rule in database.program.rules().filter(|rule| rule.reads().any(|rel| rel == index.rel)) {
        let roots = rule.roots().into_iter().map(|(_, atom)| atom);
        let atoms = Vec::from_iter(roots.chain(rule.body.iter().filter_map(Literal::absent)));
        for own in atoms.iter().filter(|atom| atom.rel == index.rel) {
            for other in atoms.iter().copied().filter(|other| !std::ptr::eq(*other, *own)).filter(is_large) {
                let is_shared =
                    |&at: &usize| own.args.get(at).is_some_and(|arg| arg.var().is_some() && other.args.contains(arg));
                let columns = Vec::from_iter(index.key_columns().filter(is_shared));
                meetings.extend((!columns.is_empty()).then_some(Meeting { columns, partner: other.rel }));
            }
        }
    }
    meetings
}

/// From the blocks that a column's values lie in.
fn grain(database: &Database, index: &Index, column: usize) -> u32 {
    let (at, view) = (index.key_columns().take_while(|&it| it < column).count(), database.view(index.rel, &[]));
    let blocks =
        FxHashSet::<Word>::from_iter(view.groups().take(MOST_GROUPS_READ).map(|(_, key)| key.get(at) >> BLOCK_BITS));
    let runs = |grain: u32| FxHashSet::from_iter(blocks.iter().map(|block| block >> (grain - BLOCK_BITS))).len();
    let [fewest, enough] = [FEWEST_BLOCKS_PER_RANK, RUNS_PER_RANK].map(|runs| runs * database.store.values.ranks);
    let coarsest = (BLOCK_BITS..COARSEST).take_while(|&grain| runs(grain) >= enough).last();
    coarsest.unwrap_or(if blocks.len() >= fewest { BLOCK_BITS } else { 0 })
}

/// Whether a relation's sets can be wide enough for every rank to have a fair slice. If it is empty, they may be.
pub fn has_wide_sets(database: &Database, rel: RelId) -> bool {
    let (view, mut blocks) = (database.view(rel, &[]), FxHashSet::default());
    for (record, _) in view.groups().take(MOST_GROUPS_READ) {
        view.chunks(record, |chunk| _ = blocks.insert(chunk.block()));
        if blocks.len() >= FEWEST_BLOCKS_PER_SLICE * database.store.values.ranks {
            return true;
        }
    }
    blocks.is_empty()
}

/// Returns also the grain.
pub fn choose(database: &Database, rel: RelId, is_sliced: bool) -> (Vec<usize>, u32) {
    let (index, layout) = (database.catalog.primary(rel), &database.accounts[rel.index()].layout);
    let Some(vector) = index.vector else { return ((0..index.columns).collect(), 0) };
    if is_sliced || index.columns == 1 {
        return (vec![vector], BLOCK_BITS);
    }
    let meetings = meetings(database, index);
    let served = |columns: &[usize]| {
        Vec::from_iter(meetings.iter().filter(|it| columns.iter().all(|own| it.columns.contains(own))))
    };
    let best = meetings.iter().map(|it| &it.columns).max_by_key(|columns| (served(columns).len(), columns.len()));
    let columns = best.cloned().unwrap_or_else(|| index.key_columns().collect());
    // Runs cannot be split as finely, which a single join on a skewed column may need.
    let ([column], true) = (&columns[..], layout.is_in_recursion) else { return (columns, 0) };
    let of_partner = served(&columns).into_iter().find_map(|it| match database.catalog.primary(it.partner).home {
        Home::Hashed { deal, .. } if deal.grain > 0 => Some(deal.grain),
        _ => None,
    });
    let grain = of_partner.unwrap_or_else(|| grain(database, index, *column));
    (columns, grain)
}
