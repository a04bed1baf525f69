//! Sorts a relation in bounded memory. Sampled splitters cut its order into ranges; each pass over the tables picks out
//! one range for each receiving rank.

use slog_frontend::core::RelId;
use slog_rt::set::{block, words};
use slog_rt::word::Word;

use super::View;
use super::dictionary::Dictionary;
use crate::Outcome;
use crate::rank::Rank;

const SAMPLES_PER_RANGE: u64 = 32;

pub struct Sorter<'a> {
    rel: RelId,
    filter: &'a [(usize, Word)],
    dictionary: &'a Dictionary,
    receivers: usize,
    /// The first row of every range but the first.
    splitters: Vec<Vec<u32>>,
    next_range: usize,
}

/// Visits the rows, as codes, whose first code is within `bounds`.
#[inline]
fn coded_rows(view: &View, dictionary: &Dictionary, bounds: (u32, u32), mut visit: impl FnMut(&[u32])) {
    let (mut row, is_within) = (vec![0; view.columns], |code: u32| (bounds.0..=bounds.1).contains(&code));
    for (record, key) in view.records().filter_map(|record| Some((record, view.key(record)?))) {
        if view.vector > 0 && !is_within(dictionary.code(key[0])) {
            continue;
        }
        view.spread_key(key, &mut row, |word| dictionary.code(word));
        view.chunks(record, |chunk| {
            let coder = dictionary.coder(block(chunk));
            if view.vector == 0 && !dictionary.may_have(block(chunk), bounds) {
                return;
            }
            for code in words(chunk).map(&coder).filter(|&code| view.vector > 0 || is_within(code)) {
                row[view.vector] = code;
                visit(&row);
            }
        });
    }
}

fn sort_rows(mut codes: Vec<u32>, columns: usize) -> Vec<u32> {
    match columns {
        1 => codes.sort_unstable(),
        2 => {
            codes.as_chunks_mut().0.sort_unstable_by_key(|&[first, second]| u64::from(first) << 32 | u64::from(second))
        }
        3 => codes.as_chunks_mut::<3>().0.sort_unstable(),
        _ => {
            let mut rows: Vec<&[u32]> = codes.chunks(columns).collect();
            rows.sort_unstable();
            return rows.concat();
        }
    }
    codes
}

impl<'a> Sorter<'a> {
    /// Cuts `facts` rows into about `passes` ranges for each of the first `receivers` ranks.
    pub fn new(
        rank: &mut Rank,
        (rel, filter): (RelId, &'a [(usize, Word)]),
        dictionary: &'a Dictionary,
        facts: u64,
        passes: u64,
        receivers: usize,
    ) -> Outcome<Self> {
        let (ranges, mut splitters) = (passes * receivers as u64, Vec::new());
        if ranges > 1 {
            let (stride, mut seen, mut samples) = ((facts / (ranges * SAMPLES_PER_RANGE)).max(1), 0u64, Vec::new());
            let (mut next, mut random) = (0, 1u64);
            coded_rows(&rank.view(rel, filter), dictionary, (0, u32::MAX), |row| {
                if seen == next {
                    samples.push(row.to_vec());
                    // Uneven steps, since even ones could keep time with the size of the groups.
                    random = random.wrapping_mul(slog_rt::partition::MULTIPLIER).wrapping_add(1);
                    next += 1 + (random >> 32) % (2 * stride - 1);
                }
                seen += 1;
            });
            splitters = rank.exchange.reduce(samples, |all| {
                let mut samples = all.concat();
                samples.sort_unstable();
                (1..ranges as usize)
                    .filter_map(|range| samples.get(range * samples.len() / ranges as usize).cloned())
                    .collect()
            })?;
        }
        Ok(Self { rel, filter, dictionary, receivers, splitters, next_range: 0 })
    }

    /// This rank's rows of the next pass, as codes. Those of lower ranks come before them.
    pub fn pass(&mut self, rank: &mut Rank) -> Outcome<Option<Vec<u32>>> {
        let first = self.next_range;
        if first > self.splitters.len() {
            return Ok(None);
        }
        rank.check_guard()?;
        self.next_range += self.receivers;
        let (low, high) = (
            first.checked_sub(1).map(|at| &self.splitters[at][..]),
            self.splitters.get(self.next_range - 1).map(Vec::as_slice),
        );
        let inner = &self.splitters[first..self.splitters.len().min(self.next_range - 1)];
        let bounds = (low.map_or(0, |row| row[0]), high.map_or(u32::MAX, |row| row[0]));
        let (view, mut parcels) = (rank.view(self.rel, self.filter), vec![Vec::new(); rank.exchange.size()]);
        coded_rows(&view, self.dictionary, bounds, |row| {
            if low.is_none_or(|low| low <= row) && high.is_none_or(|high| row < high) {
                parcels[inner.partition_point(|splitter| &splitter[..] <= row)].extend(row.iter().copied());
            }
        });
        let columns = view.columns;
        let received = rank.exchange.all_to_all(parcels, 0)?.0.into_iter().reduce(|mut all, parcel| {
            all.extend(parcel);
            all
        });
        Ok(received.map(|codes| sort_rows(codes, columns)))
    }
}
