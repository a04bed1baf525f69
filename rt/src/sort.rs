//! Sorts rows of limbs on all threads: each takes the rows between two sampled splitters.

use slog_threads::Pool;

use crate::buffer::append;

/// How many rows are worth another thread.
pub const ROW_GRAIN: usize = 1 << 13;
pub const SAMPLES_PER_RANGE: usize = 32;

/// Wider rows are sorted by comparing them, which is several times as slow.
pub const MOST_RADIX_COLUMNS: usize = 6;
/// Fewer rows than this are sorted by comparing them.
const LEAST_FOR_RADIX: usize = 64;
const MOST_RANKED: usize = 24;
/// The counters for a digit should stay in the first cache.
const MOST_DIGIT_BITS: u32 = 14;

/// Puts each of a few rows at the count of those before it. That compares all pairs, but has no branch to mispredict.
#[inline]
fn sort_by_ranking<const N: usize>(rows: &mut [[u32; N]], key: impl Fn(&[u32; N]) -> u64) {
    let (mut keys, mut ranked) = ([0; MOST_RANKED], [[0; N]; MOST_RANKED]);
    keys.iter_mut().zip(&*rows).for_each(|(own, row)| *own = key(row));
    let (keys, mut taken) = (&keys[..rows.len()], 0u32);
    for (row, own) in rows.iter().zip(keys) {
        let below = keys.iter().filter(|&other| other < own).count();
        let rank = below + (taken >> below).trailing_ones() as usize;
        (ranked[rank], taken) = (*row, taken | 1 << rank);
    }
    rows.copy_from_slice(&ranked[..keys.len()]);
}

/// Sorts rows that agree before `column`, most significant digit first. Keys are dense, so a digit spans only those that
/// occur, and one or two passes do for a column.
fn radix_sort<const N: usize>(rows: &mut [[u32; N]], column: usize, spare: &mut Vec<[u32; N]>) {
    if rows.len() < LEAST_FOR_RADIX {
        // Two limbs compare at once, and seldom leave a tie.
        let lead = |row: &[u32; N]| u64::from(row[column]) << 32 | u64::from(row[(column + 1).min(N - 1)]);
        match rows.len() {
            _ if rows.is_sorted_by_key(lead) => {}
            ..=MOST_RANKED => sort_by_ranking(rows, lead),
            _ => rows.sort_unstable_by_key(lead),
        }
        if column + 2 < N {
            let ties = rows.chunk_by_mut(|a, b| lead(a) == lead(b));
            ties.filter(|run| run.len() > 1).for_each(|run| radix_sort(run, column + 2, spare));
        }
        return;
    }
    if rows.is_sorted_by_key(|row| row[column]) {
        let runs = rows.chunk_by_mut(|a, b| a[column] == b[column]).take_while(|_| column + 1 < N);
        return runs.filter(|run| run.len() > 1).for_each(|run| radix_sort(run, column + 1, spare));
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
        5 => radix_sort::<5>(codes.as_chunks_mut().0, 0, &mut Vec::new()),
        6 => radix_sort::<6>(codes.as_chunks_mut().0, 0, &mut Vec::new()),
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
fn range_of(splitters: &[Vec<u32>], row: &[u32]) -> usize {
    splitters.partition_point(|splitter| &splitter[..] <= row)
}

fn concat(mut parts: Vec<Vec<u32>>) -> Vec<u32> {
    parts.retain(|part| !part.is_empty());
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let mut all = Vec::with_capacity(parts.iter().map(Vec::len).sum());
    parts.into_iter().for_each(|part| all.extend(part));
    all
}

/// Deals rows out to their ranges. Neighbours often go together, and are then copied together.
pub fn divide(part: &[u32], columns: usize, splitters: &[Vec<u32>]) -> Vec<Vec<u32>> {
    let room = part.len() / (splitters.len() + 1) * 5 / 4;
    let (mut by_range, mut start) = (Vec::from_iter((0..=splitters.len()).map(|_| Vec::with_capacity(room))), 0);
    // Two limbs compare at once, and seldom leave a tie.
    let led = splitters.first().map_or(1, |splitter| splitter.len().min(2));
    let lead_of = |row: &[u32]| u64::from(row[0]) << 32 | u64::from(row[led - 1]);
    let leads = Vec::from_iter(splitters.iter().map(|splitter| lead_of(splitter)));
    while let Some(row) = part.get(start..start + columns) {
        let mut range = leads.partition_point(|&lead| lead < lead_of(row));
        if leads.get(range) == Some(&lead_of(row)) {
            range = range_of(splitters, row);
        }
        let (below, above) = (range.checked_sub(1).map(|below| leads[below]), leads.get(range));
        let is_inside = |lead| below < Some(lead) && above.is_none_or(|&above| lead < above);
        let more = part[start + columns..].chunks_exact(columns).take_while(|row| is_inside(lead_of(row))).count();
        append(&mut by_range[range], row);
        if more > 0 {
            by_range[range].extend_from_slice(&part[start + columns..][..more * columns]);
        }
        start += (1 + more) * columns;
    }
    by_range
}

/// Whether the first column ascends through all the parts, each of which has several values of it.
fn are_in_order(parts: &[Vec<u32>], columns: usize, pool: &Pool) -> bool {
    let last = |part: &[u32]| part[part.len() - columns];
    parts.iter().all(|part| part[0] < last(part))
        && parts.windows(2).all(|pair| last(&pair[0]) <= pair[1][0])
        && !pool.map(parts, |part| part.iter().step_by(columns).is_sorted()).contains(&false)
}

/// For parts that are in order: each is sorted by itself, once it has the rest of its last value's rows.
fn sort_apart(parts: Vec<Vec<u32>>, columns: usize, pool: &Pool) -> Vec<Vec<u32>> {
    let head = |part: &[u32]| columns * part.iter().step_by(columns).take_while(|&&lead| lead == part[0]).count();
    let mut heads = Vec::from_iter(parts.iter().skip(1).map(|part| part[..head(part)].to_vec()));
    heads.push(Vec::new());
    pool.map(parts.into_iter().zip(heads).enumerate(), |(at, (mut part, next_head))| {
        part.drain(..if at == 0 { 0 } else { head(&part) });
        part.reserve_exact(next_head.len());
        part.extend(next_head);
        sort_rows(part, columns)
    })
}

/// Returns the rows of all the parts in order, in new parts. Rows that agree in the first `undivided` columns are in one.
pub fn sort(mut parts: Vec<Vec<u32>>, (columns, undivided): (usize, usize), pool: &Pool) -> Vec<Vec<u32>> {
    let count = parts.iter().map(Vec::len).sum::<usize>() / columns;
    let ranges = pool.cut(0..count, ROW_GRAIN).len();
    let is_long = |part: &Vec<u32>| part.len() > 2 * columns * count / ranges;
    parts.retain(|part| !part.is_empty());
    let may_stay = parts.len() > 1 && count >= 2 * pool.grain(ROW_GRAIN) && !parts.iter().any(is_long);
    if may_stay && are_in_order(&parts, columns, pool) {
        return sort_apart(parts, columns, pool);
    }
    if ranges <= 1 {
        return vec![sort_rows(concat(parts), columns)];
    }
    let stride = (count / (SAMPLES_PER_RANGE * ranges)) | 1;
    let samples =
        parts.iter().flat_map(|part| part.chunks(columns).step_by(stride)).map(|row| row[..undivided].to_vec());
    let splitters = splitters(samples.collect(), ranges);

    let mut by_range = vec![Vec::new(); ranges];
    let divided = match parts.iter().any(is_long) {
        true => pool.map(parts.iter().flat_map(|it| it.chunks(columns * (count / ranges))), |it| {
            divide(it, columns, &splitters)
        }),
        false => pool.map(parts, |part| divide(&part, columns, &splitters)),
    };
    for divided in divided {
        by_range.iter_mut().zip(divided).for_each(|(parts, part)| parts.push(part));
    }
    pool.map(by_range, |parts| sort_rows(concat(parts), columns))
}

pub fn last_column(parts: &[Vec<u32>], columns: usize) -> Vec<u32> {
    let mut all = Vec::with_capacity(parts.iter().map(Vec::len).sum::<usize>() / columns);
    parts.iter().for_each(|part| all.extend(part.chunks_exact(columns).map(|row| row[columns - 1])));
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_of_any_width_and_spread_come_out_in_order() {
        let mut state = 1u64;
        for (columns, bits) in
            (1..=MOST_RADIX_COLUMNS + 1).flat_map(|columns| [1, 5, 15, 32].map(|bits| (columns, bits)))
        {
            let mut random = || {
                state = state.wrapping_mul(crate::partition::MULTIPLIER).wrapping_add(1);
                u32::MAX - (state >> (64 - bits)) as u32
            };
            let codes = Vec::from_iter((0..columns * 20_000).map(|_| random()));
            let mut rows = Vec::from_iter(codes.chunks(columns));
            rows.sort();
            assert!(sort_rows(codes.clone(), columns) == rows.concat(), "{columns} columns of {bits} bits");
            let shared = sort(vec![codes.clone()], (columns, 1 + bits as usize % columns), &Pool::new(3, true));
            assert!(shared.concat() == rows.concat(), "{columns} columns of {bits} bits, on threads");
            let mut by_lead = Vec::from_iter(codes.chunks(columns));
            by_lead.sort_by_key(|row| row[0]);
            let apart = sort(by_lead.chunks(777).map(<[_]>::concat).collect(), (columns, 1), &Pool::new(3, true));
            assert!(apart.concat() == rows.concat(), "{columns} columns of {bits} bits, half in order");
            let leads = apart.iter().filter(|part| !part.is_empty()).map(|part| [part[0], part[part.len() - columns]]);
            assert!(leads.is_sorted_by(|a, b| a[1] < b[0]));
        }
    }
}
