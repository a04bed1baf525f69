//! Sorts a relation in bounded memory. Sampled splitters cut its order into ranges; each pass over the tables picks out
//! one range for each receiving rank. Rows cross ranks as words, so no rank needs the terms of more than it holds.

use std::sync::Arc;

use slog_frontend::core::RelId;
use slog_frontend::plan::Home;
use slog_rt::set::{BLOCK_BITS, Chunk};
use slog_rt::sort::{self, SAMPLES_PER_RANGE};
use slog_rt::word::{Width, Word};
use slog_threads::Pool;

use super::dictionary::{Census, Dictionary};
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::view::View;

/// Each pass reads the whole relation, so past this many the ranges grow instead.
const MOST_PASSES: u64 = 64;
/// From so many facts in a group, it pays to sort the groups first.
const LARGE_GROUP: u64 = 4;

pub struct Sorter<'a> {
    rel: RelId,
    filter: &'a [(usize, Word)],
    /// Of this rank's rows, and of the splitters.
    pub dictionary: Arc<Dictionary>,
    pub receivers: usize,
    /// The first row of every range but the first.
    splitters: Vec<Vec<u32>>,
    next_range: usize,
    /// The records by their keys, if groups are large. Their rows then need sorting only by the vector column.
    order: Vec<u32>,
}

/// One rank's rows of one pass, as codes, in several parts. Those of lower ranks come before them.
pub struct Pass {
    pub dictionary: Arc<Dictionary>,
    pub parts: Vec<Vec<u32>>,
}

/// The rows from the first of these up to the second.
type Between<'a> = (Option<&'a [u32]>, Option<&'a [u32]>);

/// The least and the most that their first codes can be.
fn leads((low, high): Between) -> (u32, u32) {
    (low.map_or(0, |row| row[0]), high.map_or(u32::MAX, |row| row[0]))
}

/// Appends some of the rows, as codes. `may_have` is a sieve for their first column.
fn pick(
    view: &View,
    dictionary: &Dictionary,
    (low, high): Between,
    may_have: impl Fn(u64) -> bool,
    out: &mut Vec<u32>,
) {
    let ((least, most), mut row, mut codes) = (leads((low, high)), vec![0; view.columns], Vec::new());
    for (record, key) in view.groups() {
        if view.vector > 0 && !(least..=most).contains(&dictionary.code(key.get(0))) {
            continue;
        }
        view.spread_key(key, &mut row, |word| dictionary.code(word));
        codes.clear();
        view.chunks(record, |chunk| {
            if view.vector > 0 || may_have(chunk.block()) {
                let (coder, first) = (dictionary.coder(chunk.block()), chunk.block() << BLOCK_BITS);
                let mut mask = chunk.mask();
                codes.extend((0..mask.count_ones()).map(|_| {
                    let word = first | Word::from(mask.trailing_zeros());
                    mask &= mask - 1;
                    coder(word)
                }));
            }
        });
        let lead = row[0];
        codes.retain(|&code| {
            (least + 1..most).contains(if view.vector == 0 { &code } else { &lead }) || {
                row[view.vector] = code;
                low.is_none_or(|low| *low <= *row) && high.is_none_or(|high| *row < *high)
            }
        });
        Width::Narrow.extend_rows(out, (codes.len(), view.columns), |rows, column| {
            let (is_vector, constant) = (column == view.vector, row[column]);
            codes[rows].iter().map(move |&code| if is_vector { code } else { constant }.into())
        });
    }
}

/// About one row in every `stride`, end to end.
fn sample(view: &View, stride: u64) -> Vec<Word> {
    let (mut seen, mut next, mut random, mut samples) = (0, stride / 2, 1u64, Vec::new());
    let mut row = vec![0; view.columns];
    view.for_each_chunk(|key, chunk| {
        let count = u64::from(chunk.mask().count_ones());
        while let Some(word) = (next < seen + count).then(|| chunk.words().nth((next - seen) as usize)).flatten() {
            view.spread_key(key, &mut row, |word| word);
            row[view.vector] = word;
            samples.extend_from_slice(&row);
            // Uneven steps, since even ones could keep time with the size of the groups.
            random = random.wrapping_mul(slog_rt::partition::MULTIPLIER).wrapping_add(1);
            next += 1 + (random >> 32) % (2 * stride - 1);
        }
        seen += count;
    });
    samples
}

fn order_groups(view: &View, dictionary: &Dictionary, pool: &Pool) -> Vec<u32> {
    if view.facts_per_group() < LARGE_GROUP {
        return Vec::new();
    }
    let keys = |piece: View| {
        let mut rows = Vec::new();
        for (record, key) in piece.groups() {
            rows.extend(key.words().map(|word| dictionary.code(word)).chain([record]));
        }
        rows
    };
    let parts = sort::sort(pool.map(view.pieces(), keys), (view.columns, view.columns), pool);
    sort::last_column(&parts, view.columns)
}

fn dictionary_of(database: &mut Database, network: &mut Network, words: &[Word]) -> Outcome<Dictionary> {
    let census = Census::of(&[], words, true, &database.store);
    Dictionary::new(database, network, census)
}

fn coded(words: &[Word], columns: usize, dictionary: &Dictionary) -> Vec<Vec<u32>> {
    words.chunks(columns).map(|row| row.iter().map(|&word| dictionary.code(word)).collect()).collect()
}

/// Sorts a whole relation at one go, for a rank that is alone.
pub fn sort_local(database: &Database, rel: RelId) -> Outcome<Pass> {
    let (view, pool) = (database.view(rel, &[]), database.pool());
    let dictionary = Dictionary::local(database, Census::of(std::slice::from_ref(&view), &[], true, &database.store))?;
    let (order, columns, mut rows) = (order_groups(&view, &dictionary, pool), view.columns, Vec::new());
    pick(&view.in_order(&order), &dictionary, (None, None), |_| true, &mut rows);
    Ok(Pass { dictionary: dictionary.into(), parts: sort::sort(vec![rows], (columns, columns), pool) })
}

impl<'a> Sorter<'a> {
    /// Each receiver gets about `rows` in a pass. Rank 0 is the only one, unless all that hold rows `share` them.
    pub fn new(
        database: &mut Database,
        network: &mut Network,
        (rel, filter): (RelId, &'a [(usize, Word)]),
        rows: u64,
        share: bool,
    ) -> Outcome<Self> {
        let receivers = if share && database.catalog.primary(rel).home != Home::Root { network.size() } else { 1 };
        let (view, mut splitters) = (database.view(rel, filter), Vec::new());
        let (facts, columns) = (network.sum(vec![view.count()])?[0], view.columns);
        let ranges = facts.div_ceil(rows * receivers as u64).clamp(1, MOST_PASSES) as usize * receivers;
        if ranges > 1 {
            let stride = (facts / (ranges * SAMPLES_PER_RANGE) as u64).max(1);
            let samples =
                network.gather(database.pool().map(view.pieces(), |it| sample(&it, stride)).concat())?.concat();
            let dictionary = dictionary_of(database, network, &samples)?;
            let chosen = sort::splitters(coded(&samples, columns, &dictionary), ranges).concat();
            splitters =
                network.reduce((), |_| Vec::from_iter(chosen.into_iter().map(|code| dictionary.entry(code).0)))?;
        }
        let census = Census::of(&[database.view(rel, filter)], &splitters, true, &database.store);
        let dictionary = Arc::new(Dictionary::new(database, network, census)?);
        Ok(Self {
            rel,
            filter,
            splitters: coded(&splitters, columns, &dictionary),
            order: order_groups(&database.view(rel, filter), &dictionary, database.pool()),
            dictionary,
            receivers,
            next_range: 0,
        })
    }

    pub fn pass(&mut self, database: &mut Database, network: &mut Network) -> Outcome<Option<Pass>> {
        let first = self.next_range;
        if first > self.splitters.len() {
            return Ok(None);
        }
        self.next_range += self.receivers;
        let low = first.checked_sub(1).map(|at| &self.splitters[at][..]);
        let high = self.splitters.get(self.next_range - 1).map(Vec::as_slice);
        let inner = &self.splitters[first..self.splitters.len().min(self.next_range - 1)];
        let (view, pool) = (database.view(self.rel, self.filter).in_order(&self.order), database.pool().clone());
        let (pieces, columns) = (view.pieces(), view.columns);
        let room = if self.filter.is_empty() {
            view.count() as usize * columns * 5 / 4 * (inner.len() + 1)
                / (self.splitters.len() + 1)
                / pieces.len().max(1)
        } else {
            0
        };
        let sieve = self.dictionary.sieve(leads((low, high)));
        let picked = pool.map(pieces, |piece| {
            let mut rows = Vec::with_capacity(room);
            pick(&piece, &self.dictionary, (low, high), &sieve, &mut rows);
            if inner.is_empty() { vec![rows] } else { sort::divide(&rows, columns, inner) }
        });
        let Pass { dictionary, parts } = match database.catalog.primary(self.rel).home {
            Home::Root => Pass { dictionary: self.dictionary.clone(), parts: picked.into_iter().flatten().collect() },
            _ => self.exchange(database, network, picked)?,
        };
        Ok(Some(Pass { dictionary, parts: sort::sort(parts, (columns, columns), &pool) }))
    }

    fn exchange(&self, database: &mut Database, network: &mut Network, picked: Vec<Vec<Vec<u32>>>) -> Outcome<Pass> {
        let (mut parcels, width) = (vec![Vec::new(); network.size()], database.store.width());
        for (to, codes) in picked.into_iter().flat_map(|by_rank| by_rank.into_iter().enumerate()) {
            width.extend(&mut parcels[to], codes.into_iter().map(|code| self.dictionary.entry(code).0));
        }
        let words = Vec::from_iter(network.all_to_all(parcels, 0)?.0.iter().flat_map(|it| width.row(it).words()));
        // Or the rank that prints would come to know every value.
        database.store.values.forget_foreign_values();
        let dictionary = dictionary_of(database, network, &words)?;
        Ok(Pass {
            parts: vec![words.into_iter().map(|word| dictionary.code(word)).collect()],
            dictionary: dictionary.into(),
        })
    }
}
