//! Sorts rows of codes on all threads: each takes the rows between two sampled splitters.

use slog_threads::Pool;

/// How many rows are worth another thread.
const ROW_GRAIN: usize = 1 << 13;
pub const SAMPLES_PER_RANGE: usize = 32;

/// Fewer rows than this are sorted by comparing them.
const LEAST_FOR_RADIX: usize = 64;
/// The counters for a digit should stay in the first cache.
const MOST_DIGIT_BITS: u32 = 14;

/// Sorts rows that agree before `column`, most significant digit first. Codes are dense, so a digit spans only those that
/// occur, and one or two passes do for a column.
fn radix_sort<const N: usize>(rows: &mut [[u32; N]], column: usize, spare: &mut Vec<[u32; N]>) {
    if rows.len() < LEAST_FOR_RADIX {
        return rows.sort_unstable();
    }
    let (least, most) =
        rows.iter().fold((u32::MAX, 0), |(least, most), row| (row[column].min(least), row[column].max(most)));
    let bits = u32::BITS - (most - least).leading_zeros();
    let shift = bits.saturating_sub(MOST_DIGIT_BITS.min(rows.len().ilog2() + 1));
    let digit = |row: &[u32; N]| ((row[column] - least) >> shift) as usize;
    if !rows.is_sorted_by_key(digit) {
        let (mut places, mut total) = (vec![0; ((most - least) >> shift) as usize + 1], 0);
        rows.iter().for_each(|row| places[digit(row)] += 1);
        places.iter_mut().for_each(|place| total += std::mem::replace(place, total));
        spare.clear();
        spare.extend_from_slice(rows);
        for row in spare.iter() {
            let place = &mut places[digit(row)];
            rows[*place] = *row;
            *place += 1;
        }
    }
    let next = column + usize::from(shift == 0);
    if next < N {
        let runs = rows.chunk_by_mut(|a, b| digit(a) == digit(b));
        runs.filter(|run| run.len() > 1).for_each(|run| radix_sort(run, next, spare));
    }
}

fn sort_rows(mut codes: Vec<u32>, columns: usize) -> Vec<u32> {
    match columns {
        1 => radix_sort::<1>(codes.as_chunks_mut().0, 0, &mut Vec::new()),
        2 => radix_sort::<2>(codes.as_chunks_mut().0, 0, &mut Vec::new()),
        3 => radix_sort::<3>(codes.as_chunks_mut().0, 0, &mut Vec::new()),
        4 => radix_sort::<4>(codes.as_chunks_mut().0, 0, &mut Vec::new()),
        _ => {
            let mut rows: Vec<&[u32]> = codes.chunks(columns).collect();
            rows.sort_unstable();
            return rows.concat();
        }
    }
    codes
}

/// The first row of each of so many ranges, but for the first.
pub fn splitters(mut samples: Vec<Vec<u32>>, ranges: usize) -> Vec<Vec<u32>> {
    samples.sort_unstable();
    (1..ranges).filter_map(|range| samples.get(range * samples.len() / ranges).cloned()).collect()
}

#[inline]
pub fn range_of(splitters: &[Vec<u32>], row: &[u32]) -> usize {
    splitters.partition_point(|splitter| &splitter[..] <= row)
}

fn concat(mut parts: Vec<Vec<u32>>) -> Vec<u32> {
    parts.retain(|part| !part.is_empty());
    if parts.len() == 1 { parts.remove(0) } else { parts.concat() }
}

/// Returns the rows of all the parts in order, in new parts.
pub fn sort(parts: Vec<Vec<u32>>, columns: usize, pool: &Pool) -> Vec<Vec<u32>> {
    let count = parts.iter().map(Vec::len).sum::<usize>() / columns;
    let ranges = pool.cut(0..count, ROW_GRAIN).len();
    if ranges <= 1 {
        return vec![sort_rows(concat(parts), columns)];
    }
    let stride = (count / (SAMPLES_PER_RANGE * ranges)) | 1;
    let samples = parts.iter().flat_map(|part| part.chunks(columns).step_by(stride)).map(<[u32]>::to_vec);
    let splitters = splitters(samples.collect(), ranges);
    let divide = |part: Vec<u32>| {
        let mut by_range = vec![Vec::new(); ranges];
        part.chunks(columns).for_each(|row| by_range[range_of(&splitters, row)].extend(row.iter().copied()));
        by_range
    };
    let mut by_range = vec![Vec::new(); ranges];
    for divided in pool.map(parts, divide) {
        by_range.iter_mut().zip(divided).for_each(|(parts, part)| parts.push(part));
    }
    pool.map(by_range, |parts| sort_rows(concat(parts), columns))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_of_any_width_and_spread_come_out_in_order() {
        let mut state = 1u64;
        for (columns, bits) in (1..=5).flat_map(|columns| [1, 5, 15, 32].map(|bits| (columns, bits))) {
            let mut random = || {
                state = state.wrapping_mul(slog_rt::partition::MULTIPLIER).wrapping_add(1);
                u32::MAX - (state >> (64 - bits)) as u32
            };
            let codes = Vec::from_iter((0..columns * 20_000).map(|_| random()));
            let mut rows = Vec::from_iter(codes.chunks(columns));
            rows.sort();
            assert!(sort_rows(codes.clone(), columns) == rows.concat(), "{columns} columns of {bits} bits");
        }
    }
}
