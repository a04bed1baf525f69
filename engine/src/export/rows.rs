//! Sorts rows of codes on all threads: each takes the rows between two sampled splitters.

use slog_threads::Pool;

/// How many rows are worth another thread.
const ROW_GRAIN: usize = 1 << 13;
pub const SAMPLES_PER_RANGE: usize = 32;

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
