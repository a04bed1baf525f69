//! Where one thread's results go. A table that its loan lets it write takes them at once. For any other they are
//! *staged*, by shard, until all threads have stopped reading, and then *merged*, each shard by one thread.

use std::cmp::Reverse;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use slog_probing::prefetch_to_write;
use slog_threads::Pool;
use smallvec::SmallVec;

use crate::lanes::{Lane, Lanes, Pages, Stamp};
use crate::loan::Loan;
use crate::set::{Chunk, ON_HEAP, Set};
use crate::table::insert::{self, FACTS, KEY, with_shape};
use crate::table::{Full, Hash, LEAST_REHASH_SHARED, Refusal, Run, Table, TableId, Tally, Writer, offer, pick};
use crate::values::Values;
use crate::values::keys::{FIRST_TABLE, Keys};
use crate::word::{Limb, Word};

/// How many bytes of inserts are worth another thread.
const MERGE_GRAIN: usize = 3 << 8;
/// What an insert costs, and a chunk of its set, beside visiting a row.
const INSERT_EFFORT: u64 = 8;
const CHUNKS_PER_EFFORT: u64 = 2;
const LIST_CELLS_AHEAD: usize = 64;

/// What one thread has for one table.
#[derive(Default)]
struct Staged {
    /// By shard: its inserts, and how many chunks their sets have. The address of a set is an offset into the stage's lists.
    shards: Vec<(Lane, usize)>,
    stamp: Stamp,
    bytes: usize,
    run: Run,
    is_touched: bool,
}

/// A nested fact that a mirror lacks.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Request {
    pub table: TableId,
    pub account: usize,
    pub fields: Vec<Limb>,
}

#[derive(Default)]
pub struct Stage {
    /// By table.
    staged: Vec<Staged>,
    touched: Vec<TableId>,
    lanes: Lanes,
    /// Copies of sets, since merging may move the originals: each is a count and that many chunks.
    lists: Vec<u64>,
    /// Room for what is left of some inserts into a lattice.
    offers: Vec<Limb>,
    bytes: usize,
    /// It has enough for a table of one shard that the merge will split it. More would be merged by one thread.
    awaits_split: bool,
    /// The facts that this thread has found to be new, by the accounts that inserts name.
    pub new_facts: Vec<u64>,
    pub requests: FxHashSet<Request>,
    /// What all that it has been given has cost, or will, in units of one row visited.
    pub effort: u64,
}

fn touch<'a>(staged: &'a mut Vec<Staged>, touched: &mut Vec<TableId>, id: TableId) -> &'a mut Staged {
    if staged.len() <= id.index() {
        staged.resize_with(id.index() + 1, Staged::default);
    }
    let own = &mut staged[id.index()];
    if !std::mem::replace(&mut own.is_touched, true) {
        touched.push(id);
    }
    own
}

/// # Safety
/// As for [`Writer::insert`].
#[inline(always)]
unsafe fn carry_out(
    writer: &mut Writer,
    values: &Values,
    inserts: &mut &[Limb],
    lists: u64,
    accounts: &mut [u64],
) -> Result<(), Full> {
    // SAFETY: the caller's promise, and no rule derives witnesses from themselves.
    unsafe {
        match (writer.keep, writer.witnesses) {
            (Some(keep), _) => offer(writer, (keep, values), inserts, accounts),
            (_, Some(enough)) => writer.insert_witnesses(enough, inserts, lists, accounts),
            _ if writer.has_classes() => writer.unite_all(inserts, lists, accounts),
            _ => writer.insert(inserts, lists, accounts),
        }
    }
}

impl Stage {
    /// How much waits to be merged.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn is_full(&self, most_bytes: usize) -> bool {
        self.awaits_split || self.bytes >= most_bytes
    }

    /// Carries out, or stages, the inserts that a kernel has laid end to end.
    ///
    /// # Safety
    /// Their sets are alive.
    #[inline]
    pub unsafe fn insert(&mut self, loan: &mut Loan, values: &Values, id: TableId, inserts: &[Limb]) {
        let shape = loan.get(id).shape();
        self.effort +=
            INSERT_EFFORT * u64::from(inserts.len() as u32 / insert::stride(shape.key_limbs, shape.width) as u32);
        let mut offers = std::mem::take(&mut self.offers);
        let kept = loan.get(id).bounds.as_ref().map_or(inserts, |bounds| bounds.sieve(inserts, &mut offers));
        // SAFETY: the caller's promise.
        unsafe { self.write_or_stage(loan, values, id, kept) };
        self.offers = offers;
    }

    #[inline(always)]
    unsafe fn write_or_stage(&mut self, loan: &mut Loan, values: &Values, id: TableId, mut inserts: &[Limb]) {
        if let Some(table) = loan.get_mut(id) {
            return table.write_alone(|writer| {
                // SAFETY: the caller's promise, and the writer has every shard.
                let outcome = unsafe { carry_out(writer, values, &mut inserts, 0, &mut self.new_facts) };
                self.effort += writer.tally.chunks as u64 / CHUNKS_PER_EFFORT;
                outcome
            });
        }
        let table = loan.get(id);
        // SAFETY: the caller's promise.
        with_shape!(table.shape(), |C, limbs| unsafe { self.stage::<C>(id, table.shard_count(), inserts, limbs) });
        self.awaits_split |= table.is_worth_splitting(self.staged[id.index()].bytes);
    }

    #[inline(always)]
    unsafe fn stage<C: Chunk>(&mut self, id: TableId, shard_count: usize, inserts: &[Limb], limbs: usize) {
        let (staged, lists) = (touch(&mut self.staged, &mut self.touched, id), &mut self.lists);
        if staged.shards.is_empty() {
            staged.shards.resize(shard_count, Default::default());
            staged.stamp = self.lanes.stamp();
        }
        let (listed, mut chunks, mut last, mut limbs_added) = (lists.len(), 0, (0, 0), 0);
        let inserts = inserts.chunks_exact(insert::stride(limbs, C::WIDTH));
        for insert in inserts.clone() {
            if insert::facts::<C>(insert).low() & ON_HEAP == 0 {
                self.lanes.prefetch_note(staged.stamp, Hash::of(&insert[KEY..][..limbs]).digest(), insert);
            } else {
                // SAFETY: the caller's promise.
                unsafe { insert::set::<C>(insert, 0) }.prefetch();
            }
        }
        for insert in inserts {
            let (hash, handle) = (Hash::of(&insert[KEY..][..limbs]), insert::facts::<C>(insert));
            let (lane, own_chunks) = &mut staged.shards[hash.shard(shard_count)];
            if handle.low() & ON_HEAP == 0 {
                let is_combined = self.lanes.combine(lane, staged.stamp, hash.digest(), insert);
                limbs_added += if is_combined { 0 } else { insert.len() };
                continue;
            }
            // SAFETY: the caller's promise.
            let set = unsafe { Set::from_handle(handle) };
            if set.is_interned() {
                self.lanes.push(lane, insert);
                limbs_added += insert.len();
                continue;
            }
            // One set often goes to many groups.
            if handle.low() != last.0 {
                // Another thread may have read these lines in the last merge.
                let ahead = (LIST_CELLS_AHEAD..LIST_CELLS_AHEAD + set.span().len().min(LIST_CELLS_AHEAD)).step_by(8);
                ahead.for_each(|at| prefetch_to_write(lists.as_ptr().wrapping_add(lists.len() + at)));
                lists.push(set.span().len() as u64);
                last = (handle.low(), ON_HEAP | (8 * lists.len() as u64));
                lists.extend_from_slice(bytemuck::cast_slice(set.span()));
            }
            (chunks, *own_chunks) = (chunks + set.span().len(), *own_chunks + set.span().len());
            let copy = self.lanes.push(lane, insert);
            copy[FACTS..][..2].copy_from_slice(&[last.1 as u32, (last.1 >> 32) as u32]);
            limbs_added += insert.len();
        }
        staged.bytes += 4 * limbs_added + chunks;
        self.effort += chunks as u64 / CHUNKS_PER_EFFORT;
        self.bytes += 4 * limbs_added + size_of_val(&lists[listed..]);
    }

    /// The key of a nested fact of rank 0's, if it has one yet.
    pub fn find_or_ask(&mut self, loan: &Loan, id: TableId, fields: &[Limb], account: usize) -> Result<Word, Refusal> {
        loan.get(id).find_fact(fields).ok_or_else(|| {
            self.requests.insert(Request { table: id, account, fields: fields.to_vec() });
            Refusal::Asked
        })
    }

    /// The key of a nested fact.
    #[inline]
    pub fn intern(
        &mut self,
        loan: &mut Loan,
        keys: &Keys,
        id: TableId,
        fields: &[Limb],
        account: usize,
    ) -> Result<Word, Refusal> {
        let tag = FIRST_TABLE + id.0;
        self.effort += 2 * INSERT_EFFORT;
        if loan.get(id).is_mirror {
            return self.find_or_ask(loan, id, fields, account);
        }
        if let Some(table) = loan.get_mut(id) {
            let (before, key) = (table.facts(), table.intern(fields, keys, tag));
            self.new_facts[account] += table.facts() - before;
            return key.ok_or(Refusal::OutOfKeys);
        }
        let run = &mut touch(&mut self.staged, &mut self.touched, id).run;
        let (before, key) = (run.interned, loan.get(id).intern_shared(run, fields, keys, tag));
        self.new_facts[account] += u64::from(run.interned - before);
        key
    }
}

/// What is left to merge into one shard.
#[derive(Default)]
struct Pending<'a> {
    /// From each stage: what is left of a page of inserts, the later pages, and the address of its lists.
    parts: SmallVec<[(&'a [Limb], Pages<'a>, u64); 2]>,
    /// A measure of the work to merge it, in which a chunk counts as a byte.
    weight: usize,
}

/// What is left to merge into one table.
struct Backlog<'a> {
    id: TableId,
    shards: Vec<Pending<'a>>,
    /// At the start: those of its inserts, and the table's.
    limbs: usize,
    records: u32,
}

impl<'a> Backlog<'a> {
    fn new(id: TableId, table: &Table, shards: Vec<Pending<'a>>) -> Self {
        let backlog = Self { id, shards, limbs: 0, records: table.record_count() };
        Self { limbs: backlog.limbs_left(), ..backlog }
    }

    fn limbs_left(&self) -> usize {
        self.shards
            .iter()
            .flat_map(|pending| &pending.parts)
            .map(|(inserts, later, _)| inserts.len() + later.limbs)
            .sum()
    }

    /// If the rest bring new keys half as often as those so far. Each step of growth would stop all the threads.
    fn records_expected(&self, table: &Table) -> usize {
        let (added, left) = ((table.record_count() - self.records) as usize, self.limbs_left());
        table.record_count() as usize + added * left / (2 * (self.limbs - left)).max(1)
    }
}

fn write(writer: &mut Writer, values: &Values, pending: &mut Pending, new_facts: &mut [u64]) -> Result<(), Full> {
    while let Some((inserts, later, lists)) = pending.parts.last_mut() {
        // SAFETY: the sets are in the lists of a stage that is borrowed.
        let outcome = unsafe { carry_out(writer, values, inserts, *lists, new_facts) };
        writer.reclaim();
        outcome?;
        match later.next() {
            Some(page) => *inserts = page,
            None => _ = pending.parts.pop(),
        }
    }
    Ok(())
}

/// Carries out all that the stages hold, of which there is one for each thread.
pub fn merge(tables: &mut [Table], values: &Values, stages: &mut [&mut Stage], pool: &Pool) {
    let mut touched: Vec<TableId> = stages.iter().flat_map(|stage| &stage.touched).copied().collect();
    touched.sort_unstable();
    touched.dedup();
    let mut accounts: Vec<Vec<u64>> = stages.iter_mut().map(|stage| std::mem::take(&mut stage.new_facts)).collect();
    merge_inserts(tables, values, stages, &touched, &mut accounts, pool);
    for &id in &touched {
        let bytes: usize = stages.iter().filter_map(|stage| stage.staged.get(id.index())).map(|it| it.bytes).sum();
        tables[id.index()].suit_shards(bytes);
    }
    for (stage, new_facts) in stages.iter_mut().zip(accounts) {
        for id in stage.touched.drain(..) {
            let staged = &mut stage.staged[id.index()];
            if tables[id.index()].shape().has_identities {
                tables[id.index()].end_run(std::mem::take(&mut staged.run));
            }
            staged.shards.clear();
            (staged.bytes, staged.is_touched) = (0, false);
        }
        stage.lanes.clear();
        stage.lists.clear();
        (stage.bytes, stage.awaits_split, stage.new_facts) = (0, false, new_facts);
    }
}

fn merge_inserts(
    tables: &mut [Table],
    values: &Values,
    stages: &[&mut Stage],
    touched: &[TableId],
    accounts: &mut [Vec<u64>],
    pool: &Pool,
) {
    let staged = |id: TableId| stages.iter().filter_map(move |stage| Some((stage.staged.get(id.index())?, stage)));
    let pending = |id: TableId, shard: usize| {
        let mut pending = Pending::default();
        for (own, Stage { lanes, lists, .. }) in staged(id) {
            if let Some((lane, chunks)) = own.shards.get(shard).filter(|(lane, _)| lane.limbs() > 0) {
                pending.parts.push((&[], lanes.pages(lane), lists.as_ptr() as u64));
                pending.weight += size_of::<Limb>() * lane.limbs() + chunks;
            }
        }
        pending
    };
    let groups = touched.iter().filter(|id| !tables[id.index()].shape().has_identities);
    let backlog = |&id: &TableId| {
        let table = &tables[id.index()];
        Backlog::new(id, table, (0..table.shard_count()).map(|shard| pending(id, shard)).collect())
    };
    let mut work = Vec::from_iter(groups.map(backlog));
    let bytes: usize = touched.iter().flat_map(|&id| staged(id)).map(|(own, _)| own.bytes).sum();
    let threads = bytes / pool.grain(MERGE_GRAIN);
    while !work.is_empty() {
        let mut jobs = Vec::with_capacity(work.iter().map(|it| it.shards.len()).sum());
        let ids = Vec::from_iter(work.iter().map(|it| it.id));
        for (table, Backlog { id, shards, .. }) in pick(tables, ids.into_iter()).zip(&mut work) {
            let count = shards.len();
            let own = table.writers(1).zip(shards).enumerate().filter(|(_, (_, pending))| !pending.parts.is_empty());
            jobs.extend(own.map(|(shard, (writer, pending))| (1024 * shard / count, *id, writer, pending)));
        }
        // Each thread then meets the same shards, of every table, in every round.
        let mut order = Vec::from_iter(&mut jobs);
        order.sort_by_key(|(position, ..)| *position);
        // And what one takes from another, at the end, is small.
        pool.stretches(threads, &mut order).for_each(|own| own.sort_by_key(|(.., pending)| Reverse(pending.weight)));
        pool.for_each_with(threads, accounts, &mut order, |new_facts, (_, _, writer, pending)| {
            _ = write(writer, values, pending, new_facts);
        });
        let total = |own: &[(_, TableId, Writer, _)]| (own[0].1, own.iter().map(|job| job.2.tally).sum());
        let tallies: Vec<(TableId, Tally)> = jobs.chunk_by(|a, b| a.1 == b.1).map(total).collect();
        drop(jobs);
        tallies.into_iter().for_each(|(id, tally)| tables[id.index()].absorb(tally));
        work.retain(|it| it.limbs_left() > 0);
        let full = pick(tables, work.iter().map(|it| it.id)).zip(&work);
        let grow = |(table, backlog): (&mut Table, &Backlog)| table.grow_to(backlog.records_expected(table));
        pool.map_fairly(full, |(table, _)| table.record_count().into(), LEAST_REHASH_SHARED, grow);
    }
}
