//! Chooses, from a relation's facts, the column to keep as sets. The rules alone cannot show that columns travel together,
//! as those of a context do. Then each set has one value, and another column may pack a hundred times as close.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use slog_frontend::core::{RelId, Relation};
use slog_rt::partition::hash;
use slog_rt::set::{BLOCK_BITS, Chunk};
use slog_rt::table::{Firing, Retired, Table};
use slog_rt::word::{Limb, Word};
use slog_threads::Pool;

use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::settings::Tuning;
use crate::view::View;

/// With fewer bytes than this for each fact, most chunks hold several already.
pub const SPARSE_BYTES: u64 = 8;
/// A relation with less than this part of its stratum's memory is not worth moving.
const LEAST_SHARE: u64 = 4;
/// A relation is looked at from this many times the facts that make it worth planning for.
pub const LEAST_FACTS: u64 = 8;
/// And again at each new plan, if it has grown by this part. The next may be far off, and then far more facts must move.
const GROWTH_SHARE: u64 = 4;
/// If no column was better than its own, it must first grow so many times.
const GROWTH_IF_BEST: u64 = 3;
const MOST_FACTS_READ: usize = 1 << 17;
/// Of each arrangement, one group in so many is counted, with all its facts.
const SAMPLED_ONE_IN: u64 = 8;
/// The rules suit the present column, and all facts must move, so another must be this many times as compact.
const LEAST_GAIN: f64 = 2.5;
/// But a recursion suits all the columns that it keeps alike, and its newest facts do not show how its sets will fill.
const LEAST_GAIN_IF_KEPT: f64 = 1.5;
/// How many times larger a column may be, and still be chosen because its facts would be derived a set at a time.
const WORTH_OF_SETS: f64 = 4.0;
/// How many rows are worth another thread.
const ROW_GRAIN: usize = 1 << 11;
/// Few enough that their rows need no new memory.
const RECORDS_AT_ONCE: usize = 1 << 9;
/// With the slack of its set.
const CHUNK_BYTES: usize = 12;

/// Whether most of a relation's facts come from a rule that could derive this column as sets.
pub type Supplies<'a> = &'a dyn Fn(&Database, RelId, usize) -> bool;

/// Some of the groups that one column would make. Their hashes say which, so the samples of threads or ranks add up.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Groups {
    /// Each is its group's hash, and its block.
    chunks: Vec<(u64, Word)>,
    facts: usize,
}

/// By column.
type Sample = Vec<Groups>;

/// A product alone is linear, and the sums of keys that count up together would collide.
fn mix(product: u64) -> u64 {
    hash([product ^ product >> 32])
}

/// The records with the newest facts, each with how many of those are wanted.
fn newest_records(view: &View, mut records: usize, mut left: usize, pool: &Pool) -> Vec<(u32, usize)> {
    let count = |record: usize| {
        let mut facts = 0;
        view.chunks(record as u32, |chunk| facts += chunk.mask().count_ones() as usize);
        (record as u32, facts)
    };
    let mut newest = Vec::new();
    while left > 0 && records > 0 {
        let first = records.saturating_sub(1 + left / view.facts_per_group().max(1) as usize);
        let counts = pool.map(pool.cut(first..records, ROW_GRAIN), |piece| Vec::from_iter(piece.map(count)));
        for (record, facts) in counts.into_iter().flatten().rev() {
            newest.extend((left > 0).then_some((record, facts.min(left))));
            left -= facts.min(left);
        }
        records = first;
    }
    newest
}

/// Those facts, end to end.
fn rows_of(view: &View, records: &[(u32, usize)]) -> Vec<Word> {
    let (mut rows, mut row) = (Vec::new(), vec![0; view.columns]);
    for (record, key, wanted) in
        records.iter().filter_map(|&(record, wanted)| Some((record, view.key(record)?, wanted)))
    {
        view.spread_key(key, &mut row, |word| word);
        let end = rows.len() + wanted * view.columns;
        view.chunks(record, |chunk| {
            for word in chunk.words().take((end - rows.len()) / view.columns) {
                row[view.vector] = word;
                rows.extend_from_slice(&row);
            }
        });
    }
    rows
}

fn sample_chunks(rows: &[Word], columns: usize) -> Sample {
    let (mut samples, mut parts) = (vec![Groups::default(); columns], vec![0; columns]);
    for row in rows.chunks(columns) {
        // A sum, so that leaving a column out is one subtraction.
        parts.iter_mut().zip(row).zip(1..).for_each(|((part, &word), column)| *part = mix(hash([column, word])));
        let whole = parts.iter().fold(0u64, |sum, &part| sum.wrapping_add(part));
        for ((sample, part), word) in samples.iter_mut().zip(&parts).zip(row) {
            let chunk = (whole.wrapping_sub(*part), word >> BLOCK_BITS);
            if chunk.0 < u64::MAX / SAMPLED_ONE_IN {
                sample.chunks.extend((sample.chunks.last() != Some(&chunk)).then_some(chunk));
                sample.facts += 1;
            }
        }
    }
    samples
}

/// Of this rank's share of the newest facts.
fn sample(database: &Database, rel: RelId) -> Vec<Sample> {
    let (view, pool) = (database.view(rel, &[]), database.pool());
    let holders = database.catalog.primary(rel).holders(database.store.values.ranks).len();
    let newest =
        newest_records(&view, database.primary(rel).record_count() as usize, MOST_FACTS_READ.div_ceil(holders), pool);
    let pieces = pool.cut(0..newest.len(), (ROW_GRAIN * newest.len() / MOST_FACTS_READ).max(1));
    let sample_piece = |piece: Range<usize>| {
        let some = newest[piece].chunks(RECORDS_AT_ONCE);
        Vec::from_iter(some.map(|records| sample_chunks(&rows_of(&view, records), view.columns)))
    };
    pool.map(pieces, sample_piece).into_iter().flatten().collect()
}

/// The best column, and how many times as good as the present one it is.
fn best(database: &Database, rel: RelId, samples: &[Sample], supplies: Supplies) -> Option<(usize, f64)> {
    let View { columns, vector, .. } = database.view(rel, &[]);
    // For each fact, since a few large groups may have most of them, and be in the sample or not.
    let bytes = database.pool().map(0..columns, |column| {
        let mut chunks = Vec::from_iter(samples.iter().flat_map(|sample| &sample[column].chunks).copied());
        chunks.sort_unstable();
        chunks.dedup();
        let bytes = 4 * columns * chunks.chunk_by(|a, b| a.0 == b.0).count() + CHUNK_BYTES * chunks.len();
        bytes as f64 / samples.iter().map(|sample| sample[column].facts).sum::<usize>().max(1) as f64
    });
    // A column with no group in the sample has a few huge ones, whose chunks may be as sparse as any.
    let price = |&column: &usize| bytes[column] * if supplies(database, rel, column) { 1.0 } else { WORTH_OF_SETS };
    let best = choices(database, rel)
        .into_iter()
        .filter(|&column| bytes[column] > 0.0)
        .min_by(|a, b| price(a).total_cmp(&price(b)))?;
    let stays = &database.accounts[rel.index()].layout.stays_in_place;
    let loss = match (stays[vector], stays[best]) {
        // The recursion would have to take its sets apart.
        (true, false) => WORTH_OF_SETS,
        (true, true) if best != vector => LEAST_GAIN_IF_KEPT / LEAST_GAIN,
        _ => 1.0,
    };
    Some((best, bytes[vector] / (loss * bytes[best])))
}

/// The columns that may be a relation's vector, if it has a choice. A recursion that stays local must go on to.
pub fn choices(database: &Database, rel: RelId) -> Vec<usize> {
    let relation @ Relation { keyed, is_equivalence, .. } = database.program.relation(rel);
    let layout = &database.accounts[rel.index()].layout;
    let columns = match layout.stays_local() {
        _ if *keyed || relation.is_selective() || *is_equivalence => Vec::new(),
        true => layout.local_columns.clone(),
        false => (0..database.catalog.primary(rel).columns).collect(),
    };
    if columns.len() > 1 { columns } else { Vec::new() }
}

/// Those of a stratum's relations that should have other vectors, each with its new one.
pub fn improvements(
    database: &mut Database,
    network: &mut Network,
    tuning: &Tuning,
    relations: &[RelId],
    supplies: Supplies,
) -> Outcome<Vec<(RelId, usize)>> {
    let sizes = relations.iter().map(|&rel| database.primary(rel)).flat_map(|it| [it.facts(), it.bytes() as u64]);
    let sizes = network.sum(sizes.collect())?;
    let (all_bytes, mut found) = (sizes.iter().skip(1).step_by(2).sum::<u64>(), Vec::new());
    for (&rel, &[facts, bytes]) in relations.iter().zip(sizes.as_chunks().0) {
        let choices = choices(database, rel);
        let (index, account) = (database.catalog.primary(rel), &mut database.accounts[rel.index()]);
        let has_grown =
            facts >= (LEAST_FACTS * tuning.replan).max(account.weighed_at + account.weighed_at / GROWTH_SHARE);
        let is_burden = bytes >= SPARSE_BYTES * facts && LEAST_SHARE * bytes >= all_bytes;
        if !choices.is_empty() && has_grown && (tuning.replans_eagerly || is_burden) {
            account.weighed_at = facts;
            let column = match tuning.replans_eagerly {
                true => Some(choices[facts as usize % choices.len()]).filter(|&column| Some(column) != index.vector),
                false => {
                    let judge = |all: Vec<Vec<Sample>>| {
                        best(database, rel, &Vec::from_iter(all.into_iter().flatten()), supplies)
                    };
                    let best = network.reduce(sample(database, rel), judge)?;
                    if best.is_some_and(|(_, gain)| gain <= 1.0) {
                        database.accounts[rel.index()].weighed_at *= GROWTH_IF_BEST;
                    }
                    best.filter(|&(_, gain)| gain >= LEAST_GAIN).map(|(column, _)| column)
                }
            };
            found.extend(column.map(|column| (rel, column)));
        }
    }
    Ok(found)
}

/// Arranges this rank's facts by another vector.
pub fn change(database: &mut Database, rel: RelId, vector: usize) {
    database.drop_derived(rel, |_| true);
    let at = database.catalog.indexes[rel.index()][0].vector.replace(vector).expect("it has sets");
    database.accounts[rel.index()].layout.vector = vector;
    let index = database.catalog.primary(rel).clone();
    let (old, width) = (Retired::new(database.renew(&index)), database.store.width());
    let columns = Vec::from_iter(index.key_columns().chain([vector]));
    let copy = |table: &mut Table, firing| {
        table.insert_rows(old.records(firing).end as usize, 0, |records: Range<usize>, limbs: &mut Vec<Limb>| {
            let mut row = Vec::new();
            for record in records.start as u32..records.end as u32 {
                row.clear();
                row.extend(old.key(record).words());
                row.insert(at, 0);
                old.for_each_chunk(record, firing, |chunk| {
                    for word in chunk.words() {
                        row[at] = word;
                        width.extend(limbs, columns.iter().map(|&column| row[column]));
                    }
                });
            }
        })
    };
    let table = database.primary_mut(rel);
    copy(table, Firing::Done);
    old.hand_over_agenda(table);
    copy(table, Firing::Due);
    database.store.discard(old.into_table());
}
