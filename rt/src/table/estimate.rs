//! Says how many keys some rows have before they are added, so that a table can grow while it is empty, and not rehash.

use std::ops::Range;

use slog_threads::Pool;

use super::hash::HASH_MULTIPLIER;
use crate::word::Limb;

/// With fewer rows, rehashing is cheap.
const FEWEST_ROWS: usize = 1 << 18;
/// Times the root of the number of rows. Even rows that all differ then give 500 pairs, so the error is about 5%.
const SAMPLE_FACTOR: usize = 32;
/// How many draws are worth another thread.
const DRAW_GRAIN: usize = 1 << 10;

/// Chao's lower bound, from how many keys a random sample has once and how many twice. It errs low where keys are skewed, and
/// never much too high. `row` appends a key and more, or nothing.
pub fn fewest_keys(
    rows: Range<usize>,
    key_limbs: usize,
    pool: &Pool,
    row: impl Fn(usize, &mut Vec<Limb>) + Sync,
) -> usize {
    if rows.len() < FEWEST_ROWS {
        return 0;
    }
    let mix = |state: u64| (state ^ state >> 32).wrapping_mul(HASH_MULTIPLIER);
    let sample = |draws: Range<usize>| {
        let (mut limbs, mut digests) = (Vec::new(), Vec::new());
        for draw in draws {
            limbs.clear();
            row(
                rows.start + ((u128::from(mix(mix(mix(draw as u64)))) * rows.len() as u128) >> 64) as usize,
                &mut limbs,
            );
            let key = limbs.get(..key_limbs).filter(|_| !limbs.is_empty());
            digests.extend(key.map(|key| key.iter().fold(1, |digest, &limb| mix(mix(digest) ^ u64::from(limb)))));
        }
        digests
    };
    let mut digests = pool.map(pool.cut(0..SAMPLE_FACTOR * rows.len().isqrt(), DRAW_GRAIN), sample).concat();
    radsort::sort(&mut digests);
    let mut by_count = [0; 4];
    digests.chunk_by(|a, b| a == b).for_each(|run| by_count[run.len().min(3)] += 1);
    let [_, once, twice, more] = by_count;
    (once + twice + more + once * once / (2 * twice + 1)).min(rows.len()) * 9 / 10
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_is_close_and_not_too_high() {
        let pool = Pool::new(3, false);
        let estimate =
            |key: fn(u32) -> u32| fewest_keys(0..1 << 20, 1, &pool, |at, row| row.extend([key(at as u32), 0]));
        assert!((800_000..=1 << 20).contains(&estimate(|at| at)));
        assert!((200_000..=1 << 18).contains(&estimate(|at| at / 4)));
        assert!((800..=1000).contains(&estimate(|at| at % 1000)));
        assert!((400_000..=1 << 19).contains(&estimate(|at| at % 2 * at)));
    }
}
