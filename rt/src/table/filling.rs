//! Adds many rows to a table on all threads: by sorting them if it is empty, and otherwise by dealing them to its shards.

use std::ops::Range;

use super::bulk::{self, Rows};
use super::core::Table;
use super::estimate::fewest_keys;
use super::hash::Hash;
use super::records::Shape;
use super::runs::Runs;
use super::writer::{Full, Writer};
use crate::buffer::append;
use crate::set::Chunk;
use crate::sort::{MOST_RADIX_COLUMNS, sort};
use crate::with_chunk;
use crate::word::Limb;

/// Bounds the memory for sorting rows.
const MOST_ROWS_SORTED: usize = 1 << 22;
/// How many rows are worth another thread, when they are sorted and when they are hashed.
const ROW_GRAIN: usize = 1 << 10;
pub const HASHING_GRAIN: usize = 1 << 7;

/// How many rows each thread reads before their source is told to let go of them.
const ROWS_PER_WAVE: usize = 1 << 20;
const MOST_WAVES: usize = 16;
/// How many each deals to the shards before those take them, so that the same memory serves for the next.
const ROWS_DEALT: usize = 1 << 14;

/// Some rows, each of which is a key and a word for its set.
pub trait RowSource: Sync {
    /// Appends a range of them, and may leave some out.
    fn fill(&self, rows: Range<usize>, limbs: &mut Vec<Limb>);

    /// Is told that only so many of the first may be read again.
    fn truncate(&mut self, _rows: usize) {}
}

impl<F: Fn(Range<usize>, &mut Vec<Limb>) + Sync> RowSource for F {
    fn fill(&self, rows: Range<usize>, limbs: &mut Vec<Limb>) {
        self(rows, limbs);
    }
}

type Fill<'a> = &'a (dyn Fn(Range<usize>, &mut Vec<Limb>) + Sync);

impl Table {
    /// Adds so many rows, on all threads. Keys that agree in word `lead` are stored together, if the table is empty.
    pub fn insert_rows(&mut self, count: usize, lead: usize, mut source: impl RowSource) {
        self.insert_runs(count, (lead, None), &mut source);
    }

    /// The words of the rows may stand for runs.
    pub(crate) fn insert_runs(
        &mut self,
        count: usize,
        (lead, runs): (usize, Option<&Runs>),
        source: &mut dyn RowSource,
    ) {
        let Shape { key_limbs, width, .. } = self.shape();
        let may_sort = self.record_count() == 0
            && (1..=MOST_RADIX_COLUMNS - width.limbs()).contains(&key_limbs)
            && !self.is_equivalence;
        with_chunk!(width, |C| match may_sort && count >= self.pool.grain(ROW_GRAIN) {
            true => self.insert_by_sorting::<C>(count, (lead, runs), source),
            false => self.insert_by_hashing::<C>(0..count, runs, &|rows, limbs| source.fill(rows, limbs)),
        });
    }

    fn insert_by_sorting<C: Chunk>(
        &mut self,
        count: usize,
        (lead, runs): (usize, Option<&Runs>),
        source: &mut dyn RowSource,
    ) {
        let (pool, limbs) = (self.pool.clone(), self.shape().key_limbs);
        let (stride, wave, mut parts) =
            (limbs + C::WIDTH.limbs(), pool.grain(ROWS_PER_WAVE).max(count / MOST_WAVES) * pool.threads(), Vec::new());
        // From the end, so that the memory which the source gives back can serve for the next.
        for first in (0..count).step_by(wave).rev() {
            let read = |piece: Range<usize>| {
                let mut part = Vec::with_capacity(stride * piece.len());
                source.fill(piece, &mut part);
                let rows = part.chunks_exact_mut(stride).take_while(|_| lead > 0);
                rows.for_each(|row| bulk::swap_lead(row, lead, C::WIDTH));
                part
            };
            parts.splice(..0, pool.map(pool.cut(first..count.min(first + wave), ROW_GRAIN), read));
            source.truncate(first);
        }
        let parts = pool.map(sort(parts, (stride, limbs), &pool), |part| {
            let keys = bulk::count_keys(&self.records, &part);
            (part, keys)
        });
        let keys = parts.iter().map(|(_, keys)| keys).sum();
        if self.records.limit() as usize <= keys {
            self.grow_to(keys);
        }
        if parts.len() > 1 {
            self.split();
        }
        let (facts, mut rest) =
            bulk::store_sorted::<C>(&mut self.records, parts, (lead, runs), self.shards.len(), &pool);
        self.facts += facts;
        self.add_members(&mut rest, runs);
        self.records.is_indexed = false;
        if self.is_searched {
            self.complete_index();
        }
    }

    fn add_members<C: Chunk>(&mut self, shares: &mut [Rows<C>], runs: Option<&Runs>) {
        self.on_all_shards(shares, |rows, writer| {
            rows.add(writer, runs);
            Ok(())
        });
    }

    fn insert_by_hashing<C: Chunk>(&mut self, rows: Range<usize>, runs: Option<&Runs>, fill: Fill) {
        if self.is_equivalence {
            let mut pair = Vec::new();
            return rows.for_each(|at| {
                pair.clear();
                fill(at..at + 1, &mut pair);
                self.insert_group(&pair[..C::WIDTH.limbs()], &[C::of(C::WIDTH.row(&pair).get(1))]);
            });
        }
        let pool = self.pool.clone();
        let keys = fewest_keys(rows.clone(), self.shape().key_limbs, &pool, |at, row| fill(at..at + 1, row));
        if (self.records.limit() as usize) < keys {
            self.grow_to(keys);
        }
        for first in rows.clone().step_by(MOST_ROWS_SORTED) {
            let some = first..rows.end.min(first + MOST_ROWS_SORTED);
            let mut shares: Vec<Rows<C>> = match pool.cut(some.clone(), HASHING_GRAIN).len() {
                1 => vec![self.locate_alone(some, fill)],
                _ => self.locate_together(some, fill),
            };
            self.add_members(&mut shares, runs);
        }
    }

    fn locate_alone<C: Chunk>(&mut self, rows: Range<usize>, fill: Fill) -> Rows<C> {
        let mut all = Rows::default();
        // A few at a time, so that they stay in cache.
        for first in rows.clone().step_by(ROW_GRAIN) {
            let mut part = Vec::with_capacity(rows.len().min(ROW_GRAIN) * (self.shape().key_limbs + C::WIDTH.limbs()));
            fill(first..rows.end.min(first + ROW_GRAIN), &mut part);
            all.parts.push(part);
            self.write_alone(|writer| all.locate(writer));
        }
        all
    }

    /// By shard.
    fn locate_together<C: Chunk>(&mut self, rows: Range<usize>, fill: Fill) -> Vec<Rows<C>> {
        self.split();
        let mut shares = Vec::from_iter(self.shards.iter().map(|_| Rows::default()));
        let wave = ROWS_DEALT * self.pool.threads();
        for first in rows.clone().step_by(wave) {
            self.deal(first..rows.end.min(first + wave), fill, &mut shares);
            while !self.on_all_shards(&mut shares, |rows, writer| rows.locate(writer)) {
                self.grow();
            }
        }
        shares
    }

    fn deal<C: Chunk>(&self, rows: Range<usize>, fill: Fill, shares: &mut [Rows<C>]) {
        let (count, limbs) = (self.shards.len(), self.shape().key_limbs);
        let by_shard = |piece: Range<usize>| {
            let room = (limbs + C::WIDTH.limbs()) * (piece.len() / count * 9 / 8 + 1);
            let (mut parts, mut own) = (Vec::from_iter((0..count).map(|_| Vec::with_capacity(room))), Vec::new());
            for first in piece.clone().step_by(ROW_GRAIN) {
                own.clear();
                fill(first..piece.end.min(first + ROW_GRAIN), &mut own);
                for row in own.chunks_exact(limbs + C::WIDTH.limbs()) {
                    append(&mut parts[Hash::of(&row[..limbs]).shard(count)], row);
                }
            }
            parts
        };
        for parts in self.pool.map(self.pool.cut(rows, HASHING_GRAIN), by_shard).into_iter().rev() {
            shares.iter_mut().zip(parts).for_each(|(share, part)| share.parts.push(part));
        }
    }

    /// Gives each share a writer: for one shard, or for all if it is the only one. Says whether all had room.
    fn on_all_shards<C: Chunk>(
        &mut self,
        shares: &mut [Rows<C>],
        work: impl Fn(&mut Rows<C>, &mut Writer) -> Result<(), Full> + Sync,
    ) -> bool {
        let (pool, each) = (self.pool.clone(), self.shards.len() / shares.len());
        let outcomes =
            pool.map(self.writers(each).zip(shares), |(mut writer, rows)| (work(rows, &mut writer), writer.tally));
        outcomes.iter().for_each(|(_, tally)| self.absorb(*tally));
        outcomes.iter().all(|(outcome, _)| outcome.is_ok())
    }
}

#[cfg(test)]
mod tests {
    use slog_threads::Pool;

    use super::*;
    use crate::word::Width;

    /// Neighbouring rows repeat a key, while the writers of other shards fill the slots around it.
    #[test]
    fn threads_give_each_key_one_record() {
        let pool = Pool::new(16, true);
        for keys in (1..200).map(|n| 97 * n) {
            let mut table = Table::new(Shape::new(1, Width::Narrow, false), pool.clone());
            table.insert_group(&[0], &[<u64 as Chunk>::of(32)]);
            table.insert_rows(3 * keys, 0, |rows: Range<usize>, limbs: &mut Vec<Limb>| {
                limbs.extend(rows.flat_map(|at| [(at / 3) as u32, 32 + at as u32 % 3]))
            });
            assert_eq!((table.record_count() as usize, table.facts() as usize), (keys, 3 * keys));
        }
    }

    #[test]
    fn sorted_rows_are_found_and_can_be_added_to() {
        for (threads, width, lead) in [(1, Width::Narrow, 0), (3, Width::Narrow, 1), (3, Width::Wide, 1)] {
            let mut table = Table::new(Shape::new(2, width, false), Pool::new(threads, true));
            table.index_keys();
            let row = |at: usize| [at % 7, at * at % 101, at * 13 % 977].map(|it| 32 + it as u64);
            for first in [0, 4000] {
                table.insert_rows(5000, lead, |rows: Range<usize>, limbs: &mut Vec<Limb>| {
                    width.extend(limbs, rows.flat_map(|at| row(first + at)))
                });
                let mut key = Vec::new();
                width.extend(&mut key, row(first).into_iter().take(2));
                assert!(table.find(&key).is_some());
            }
            let wanted = std::collections::BTreeSet::from_iter((0..9000).map(row));
            assert_eq!(table.facts(), wanted.len() as u64);
            for [first, second, value] in wanted {
                let mut key = Vec::new();
                width.extend(&mut key, [first, second]);
                assert!(table.has(table.find(&key).unwrap(), value));
            }
        }
    }
}
