//! Estimates, from samples, how many values each column of a relation has.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::plan::{Home, Sample, Stats};
use slog_rt::set::{BLOCK_BITS, Chunk, WideChunk};
use slog_rt::table::Table;
use smallvec::SmallVec;

use super::variants::Variants;
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::settings::Tuning;

const SAMPLED_RECORDS: u64 = 2048;
/// To count its values, a small relation has so many read, and one in so many of the rest. All would cost as much as
/// deriving them did.
const FEWEST_COUNTED: u64 = 256;
const COUNTED_ONE_IN: u64 = 16;
const SAMPLED_CHUNKS: usize = 1 << 15;
const FETCHED_TOGETHER: usize = 32;
/// This many supersteps cost what copying one small relation does, so a deep recursion goes on to copy larger ones.
const SUPERSTEPS_PER_COPY: u64 = 1 << 12;

/// For each block, the words seen, and those seen again.
#[derive(Clone, Default)]
struct Tally {
    blocks: FxHashMap<u64, (u32, u32)>,
    size: u64,
}

impl Tally {
    fn add(&mut self, chunk: WideChunk) {
        let (seen, again) = self.blocks.entry(chunk.block()).or_default();
        *again |= *seen & chunk.mask();
        *seen |= chunk.mask();
        self.size += u64::from(chunk.mask().count_ones());
    }

    /// Haas and Stokes's estimator: the more values were seen only once, the more were not seen at all.
    fn distinct(&self, population: u64) -> f64 {
        let count = |mask: fn(&(u32, u32)) -> u32| {
            self.blocks.values().map(|masks| f64::from(mask(masks).count_ones())).sum::<f64>()
        };
        let (size, distinct, once) = (self.size as f64, count(|masks| masks.0), count(|masks| masks.0 & !masks.1));
        if self.size == 0 {
            0.0
        } else {
            size * distinct / (size - once + once * size / population.max(self.size) as f64)
        }
    }
}

/// Up to so many of a table's records, fetched ahead. Steps of a large prime visit them in a scattered order, each once.
fn scattered(table: &Table, most: u64) -> impl Iterator<Item = u32> {
    let records = u64::from(table.record_count());
    let count = records.min(most);
    (0..count).step_by(FETCHED_TOGETHER).flat_map(move |first| {
        let some = (first..count).take(FETCHED_TOGETHER).map(|at| (at * 4_294_967_311 % records) as u32);
        let some = SmallVec::<[u32; FETCHED_TOGETHER]>::from_iter(some);
        table.prefetch_groups(&some);
        some
    })
}

fn sample_groups(database: &Database, rel: RelId) -> Sample {
    let (view, records) = (database.view(rel, &[]), u64::from(database.primary(rel).record_count()));
    let (mut rows, mut sizes, mut row) = (Vec::new(), Vec::new(), vec![0; view.columns]);
    let (mut chunks, mut all) = (0, Vec::new());
    for (record, key) in
        scattered(database.primary(rel), SAMPLED_RECORDS).filter_map(|record| Some((record, view.key(record)?)))
    {
        all.clear();
        view.chunks(record, |chunk| all.push(chunk));
        let facts: u32 = all.iter().map(|chunk| chunk.mask().count_ones()).sum();
        let Some(chunk) = all.get(sizes.len() % all.len().max(1)) else { continue };
        let turn = record % 32;
        view.spread_key(key, &mut row, |word| word);
        row[view.vector] =
            chunk.block() << BLOCK_BITS | u64::from((chunk.mask().rotate_right(turn).trailing_zeros() + turn) % 32);
        rows.extend_from_slice(&row);
        sizes.push(f64::from(facts));
        chunks += all.len();
        if chunks > SAMPLED_CHUNKS {
            break;
        }
    }
    Sample::new(rows, sizes, records)
}

/// By column.
fn count_distinct(database: &Database, rel: RelId) -> Vec<f64> {
    let (view, table) = (database.view(rel, &[]), database.primary(rel));
    let (mut samples, mut row, mut chunks) = (vec![Tally::default(); view.columns], vec![0; view.columns], 0);
    let records = u64::from(table.record_count());
    let count = SAMPLED_RECORDS.min(FEWEST_COUNTED + records / COUNTED_ONE_IN).min(records);
    samples.iter_mut().for_each(|tally| tally.blocks.reserve(count as usize / 2));
    for (record, key) in scattered(table, count).filter_map(|record| Some((record, view.key(record)?))) {
        view.spread_key(key, &mut row, |word| word);
        (0..view.columns)
            .filter(|&column| column != view.vector)
            .for_each(|column| samples[column].add(WideChunk::of(row[column])));
        if chunks < SAMPLED_CHUNKS {
            view.chunks(record, |chunk| {
                samples[view.vector].add(chunk);
                chunks += 1;
            });
        }
    }
    let population = |column| if column == view.vector { table.facts() } else { records };
    samples.iter().enumerate().map(|(column, sample)| sample.distinct(population(column))).collect()
}

/// Samples those of the relations that have grown much since they last were.
fn refresh(database: &mut Database, network: &mut Network, relations: &[RelId]) -> Outcome {
    let is_known = |rel: &RelId| {
        let account = &database.accounts[rel.index()];
        account.stats.as_ref().is_some_and(|stats| account.facts as f64 <= 1.5 * stats.facts)
    };
    let unknown: Vec<RelId> = relations.iter().copied().filter(|rel| !is_known(rel)).collect();
    let records = network.sum(unknown.iter().map(|&rel| database.primary(rel).record_count().into()).collect())?;
    let pool = database.pool().worth(records.iter().sum::<u64>() as usize, FEWEST_COUNTED as usize);
    let own = pool.map_by_size(&unknown, |&&rel| database.facts(rel), |&rel| count_distinct(database, rel));
    let merged = network.reduce(own, |all| {
        let merge = |at: usize, column: usize| match &database.catalog.primary(unknown[at]).home {
            Home::Hashed { columns, .. } if *columns == [column] => all.iter().map(|own| own[at][column]).sum(),
            _ => all.iter().map(|own| own[at][column]).fold(0.0, f64::max),
        };
        let columns = |at: usize| Vec::from_iter((0..all[0][at].len()).map(|column| merge(at, column).max(1.0)));
        Vec::from_iter((0..unknown.len()).map(columns))
    })?;
    for ((rel, distinct), records) in unknown.into_iter().zip(merged).zip(records) {
        let groups =
            database.catalog.primary(rel).vector.filter(|_| records > 0).map(|vector| (vector, records as f64));
        let account = &mut database.accounts[rel.index()];
        account.stats = Some(Stats { facts: account.facts as f64, distinct, groups, ..Stats::default() });
    }
    Ok(())
}

/// Gives samples to the relations of the costly rules that are to be planned. Skew can come suddenly, so only that of
/// a finished relation is used again.
fn sample_costly(database: &mut Database, network: &mut Network, variants: &Variants) -> Outcome {
    let costly = variants.all.iter().filter(|it| it.is_costly && it.plan.is_none() && it.has_choice_of_order());
    let lacks_sample = |&rel: &RelId| {
        variants.is_growing(rel) || database.accounts[rel.index()].stats.as_ref().is_some_and(|it| it.sample.is_none())
    };
    let read = BTreeSet::from_iter(costly.flat_map(|it| it.rule.atoms()).map(|atom| atom.rel));
    let sampled = Vec::from_iter(read.into_iter().filter(lacks_sample));
    if sampled.is_empty() {
        return Ok(());
    }
    let is_own = |&&rel: &&RelId| database.catalog.primary(rel).holders(network.size()).start == network.rank();
    let own = database.pool().map(sampled.iter().filter(is_own), |&rel| (rel, sample_groups(database, rel)));
    for (rel, sample) in network.reduce(own, |all| Vec::from_iter(all.into_iter().flatten()))? {
        database.accounts[rel.index()].stats.get_or_insert_default().sample = Some(Arc::new(sample));
    }
    Ok(())
}

/// What the planner is to assume about the relations that a stratum reads. Those that are growing get guesses.
pub fn statistics(
    database: &mut Database,
    network: &mut Network,
    tuning: &Tuning,
    variants: &Variants,
    supersteps: u64,
) -> Outcome<FxHashMap<RelId, Stats>> {
    let most_copied = tuning.replicate * (1 + network.reduce(supersteps, |all| all[0])? / SUPERSTEPS_PER_COPY);
    refresh(database, network, &variants.read)?;
    sample_costly(database, network, variants)?;
    let typical =
        variants.read.iter().map(|&rel| database.facts(rel)).max().unwrap_or(0).clamp(64, tuning.replan.max(64));
    let assume = |&rel: &RelId| {
        let (facts, is_finished) = (database.facts(rel), !variants.is_growing(rel));
        let mut stats = database.accounts[rel.index()].stats.clone().unwrap_or_default();
        if !is_finished || stats.facts == 0.0 {
            let expected = (2 * facts).max(typical) as f64;
            let growth = (expected / stats.facts.max(1.0)).powf(if stats.distinct.len() == 1 { 1.0 } else { 0.75 });
            stats.distinct.iter_mut().for_each(|distinct| *distinct = (*distinct * growth).min(expected));
            stats.groups.iter_mut().for_each(|(_, groups)| *groups *= expected / stats.facts);
            stats.facts = expected;
        }
        let is_small = facts < if is_finished { most_copied } else { tuning.replicate / 8 };
        let is_rearranged = database.accounts[rel.index()].is_rearranged;
        (rel, Stats { is_small, is_finished, is_rearranged, ..stats })
    };
    Ok(variants.read.iter().map(assume).collect())
}
