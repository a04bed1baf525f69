//! Sorts a relation in bounded memory. Sampled splitters cut its order into ranges; each pass over the tables picks out
//! one range for each receiving rank.

use slog_rt::set::Chunk;
use slog_threads::Pool;

use super::dictionary::Dictionary;
use super::rows::{self, SAMPLES_PER_RANGE, range_of};
use crate::failure::Outcome;
use crate::network::Network;
use crate::view::View;

pub struct Sorter<'a> {
    view: View<'a>,
    dictionary: &'a Dictionary,
    pool: &'a Pool,
    receivers: usize,
    /// The first row of every range but the first.
    splitters: Vec<Vec<u32>>,
    next_range: usize,
}

/// Visits the rows, as codes, whose first code is within `bounds`.
#[inline]
fn coded_rows(view: &View, dictionary: &Dictionary, bounds: (u32, u32), mut visit: impl FnMut(&[u32])) {
    let (mut row, is_within) = (vec![0; view.columns], |code: u32| (bounds.0..=bounds.1).contains(&code));
    for (record, key) in view.groups() {
        if view.vector > 0 && !is_within(dictionary.code(key.get(0))) {
            continue;
        }
        view.spread_key(key, &mut row, |word| dictionary.code(word));
        view.chunks(record, |chunk| {
            let coder = dictionary.coder(chunk.block());
            if view.vector == 0 && !dictionary.may_have(chunk.block(), bounds) {
                return;
            }
            for code in chunk.words().map(&coder).filter(|&code| view.vector > 0 || is_within(code)) {
                row[view.vector] = code;
                visit(&row);
            }
        });
    }
}

/// About one row in every `stride`.
fn sample(view: &View, dictionary: &Dictionary, stride: u64) -> Vec<Vec<u32>> {
    let (mut seen, mut next, mut random, mut samples) = (0, stride / 2, 1u64, Vec::new());
    coded_rows(view, dictionary, (0, u32::MAX), |row| {
        if seen == next {
            samples.push(row.to_vec());
            // Uneven steps, since even ones could keep time with the size of the groups.
            random = random.wrapping_mul(slog_rt::partition::MULTIPLIER).wrapping_add(1);
            next += 1 + (random >> 32) % (2 * stride - 1);
        }
        seen += 1;
    });
    samples
}

impl<'a> Sorter<'a> {
    /// It has one pass, in which rank 0 gets all the rows.
    pub fn new(view: View<'a>, dictionary: &'a Dictionary, pool: &'a Pool) -> Self {
        Self { view, dictionary, pool, receivers: 1, splitters: Vec::new(), next_range: 0 }
    }

    /// Cuts `facts` rows into about `passes` ranges for each of the first `receivers` ranks.
    pub fn divide(mut self, network: &mut Network, facts: u64, passes: usize, receivers: usize) -> Outcome<Self> {
        let ranges = passes * receivers;
        if ranges > 1 {
            let stride = (facts / (ranges * SAMPLES_PER_RANGE) as u64).max(1);
            let samples = self.pool.map(self.view.pieces(), |piece| sample(&piece, self.dictionary, stride)).concat();
            self.splitters = network.reduce(samples, |all| rows::splitters(all.concat(), ranges))?;
        }
        Ok(Self { receivers, ..self })
    }

    /// This rank's rows of the next pass, as codes, in several parts. Those of lower ranks come before them.
    pub fn pass(&mut self, network: &mut Network) -> Outcome<Option<Vec<Vec<u32>>>> {
        let first = self.next_range;
        if first > self.splitters.len() {
            return Ok(None);
        }
        self.next_range += self.receivers;
        let low = first.checked_sub(1).map(|at| &self.splitters[at][..]);
        let high = self.splitters.get(self.next_range - 1).map(Vec::as_slice);
        let inner = &self.splitters[first..self.splitters.len().min(self.next_range - 1)];
        let (bounds, rank) = ((low.map_or(0, |row| row[0]), high.map_or(u32::MAX, |row| row[0])), network.rank());
        let pick = |piece: View| {
            let mut by_rank = vec![Vec::new(); inner.len() + 1];
            coded_rows(&piece, self.dictionary, bounds, |row| {
                if low.is_none_or(|low| low <= row) && high.is_none_or(|high| row < high) {
                    by_rank[range_of(inner, row)].extend(row.iter().copied());
                }
            });
            by_rank
        };
        let (mut parts, mut parcels) = (Vec::new(), vec![Vec::new(); network.size()]);
        for (to, part) in self.pool.map(self.view.pieces(), pick).into_iter().flat_map(|it| it.into_iter().enumerate())
        {
            if to == rank { parts.push(part) } else { parcels[to].extend(part) }
        }
        parts.extend(network.all_to_all(parcels, 0)?.0);
        Ok(Some(rows::sort(parts, self.view.columns, self.pool)))
    }
}
