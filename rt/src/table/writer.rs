//! Adds facts to the shards of a table that one thread holds: all of them, or one while other threads have the rest.
//!
//! An insert follows a chain: a slot, a record, a set. Taken alone, each link is a cache miss. Here one pass starts to
//! fetch a link for many inserts, and the next pass finds it there.

use std::mem::MaybeUninit;

use slog_probing::{Avx2, prefetch_to_write, with_best_instructions};

use super::agenda::Agenda;
use super::bounds::Bounds;
use super::hash::Hash;
use super::insert::{self, ACCOUNT, KEY, SOURCE, with_limbs, with_shape};
use super::records::Records;
use super::shard::{Shard, ShardCell};
use super::target::{LastList, Tally, Target};
use crate::set::{Chunk, Interner, ON_HEAP, OwnedSet, Set};
use crate::with_chunk;
use crate::word::Limb;

pub const AT_ONCE: usize = 64;
/// A table with fewer records than this stays in cache.
const LEAST_PREFETCHED: u32 = 1 << 12;
const MOST_IN_CACHE: u32 = 1 << 15;

/// Which of two words a lattice's table keeps. To compare them, its rank must know them both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Least,
    Greatest,
    Latest,
}

/// The table must grow before this can go on.
pub struct Full;

/// A key on its way to a record.
#[derive(Clone, Copy)]
pub struct Lookup {
    pub hash: Hash,
    /// Where the caller has the key.
    pub at: u32,
    pub record: u32,
}

/// As an insert has them.
#[derive(Clone, Copy)]
struct Cause {
    source: u32,
    account: u32,
}

impl Cause {
    #[inline(always)]
    fn of(insert: &[Limb]) -> Self {
        Self { source: insert[SOURCE], account: insert[ACCOUNT] }
    }
}

/// Consecutive inserts that differ only in their facts.
#[derive(Clone, Copy)]
struct Run<'s, C> {
    first: Set<'s, C>,
    others: u32,
    cause: Cause,
}

/// Up to [`AT_ONCE`] items, at no cost for those that are not there.
pub struct Few<T> {
    items: [MaybeUninit<T>; AT_ONCE],
    len: usize,
}

impl<T: Copy> Few<T> {
    #[inline(always)]
    pub fn new() -> Self {
        Self { items: [MaybeUninit::uninit(); AT_ONCE], len: 0 }
    }

    #[inline(always)]
    pub fn push(&mut self, item: T) {
        self.items[self.len].write(item);
        self.len += 1;
    }

    #[inline(always)]
    pub fn items(&mut self) -> &mut [T] {
        // SAFETY: that many have been written.
        unsafe { std::slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.len) }
    }
}

/// Those of different threads lie side by side.
#[repr(align(128))]
pub struct Writer<'a> {
    pub records: &'a Records,
    pub agenda: Option<&'a Agenda>,
    pub interner: Option<&'a Interner>,
    pub keep: Option<Keep>,
    pub witnesses: Option<usize>,
    pub bounds: Option<&'a Bounds>,
    pub is_link: bool,
    pub has_frontier: bool,
    pub old_records: u32,
    /// The shards that it holds, from the one numbered `first_shard`, of `shard_count`.
    pub shards: &'a mut [ShardCell],
    pub first_shard: usize,
    pub shard_count: usize,
    /// How many more records it may add. A shard's keys have their own stretch of the slots, which a writer that got
    /// ahead of the others would fill.
    pub room: usize,
    pub tally: Tally,
}

impl Writer<'_> {
    /// Finds or adds the record for each lookup, whose key is `limbs` of `keys`. If they do not fit, adds none.
    #[inline(always)]
    pub fn locate(&mut self, lookups: &mut [Lookup], keys: &[Limb], limbs: usize) -> Result<(), Full> {
        let (records, is_alone) = (self.records, self.shards.len() == self.shard_count);
        let finder = records.finder(limbs);
        let key = |lookup: &Lookup| &keys[lookup.at as usize..][..limbs];
        let is_guessed = records.limit() >= LEAST_PREFETCHED && lookups.len() > 1;
        for lookup in lookups.iter_mut().filter(|_| is_guessed) {
            lookup.record = finder.guess(lookup.hash).unwrap_or(0);
            finder.prefetch_record(lookup.record);
        }
        // Each key that is missing, with its free slot, and then those that repeat one of them.
        let (mut missing, mut repeats, mut seen) = (Few::<(usize, u32)>::new(), Few::<[usize; 2]>::new(), [0u64; 16]);
        let guessable = if is_guessed { records.count() } else { 0 };
        for at in 0..lookups.len() {
            let lookup = &mut lookups[at];
            // SAFETY: it is one of the records.
            if lookup.record < guessable && unsafe { finder.has_key(lookup.record, key(lookup)) } {
                continue;
            }
            let slot = match finder.search(key(lookup), lookup.hash) {
                Ok(record) => {
                    lookup.record = record;
                    continue;
                }
                Err(slot) => slot,
            };
            prefetch_to_write(finder.slot(slot));
            // Not by the slot, which another thread may fill between two searches for one key.
            let digest = lookups[at].hash.digest();
            let (flags, flag) = (&mut seen[digest / 64 % 16], 1 << (digest % 64));
            let is_same = |&&(other, _): &&(usize, u32)| {
                lookups[other].hash == lookups[at].hash && key(&lookups[other]) == key(&lookups[at])
            };
            match if *flags & flag == 0 { None } else { missing.items().iter().rfind(is_same) } {
                Some(&(other, _)) => repeats.push([at, other]),
                None => missing.push((at, slot)),
            }
            *flags |= flag;
        }
        let missing = missing.items();
        if missing.is_empty() {
            return Ok(());
        }
        self.room = self.room.checked_sub(missing.len()).ok_or(Full)?;
        let first = records.claim(is_alone, |_| missing.len() as u32).ok_or(Full)?;
        records.expect(first..first + missing.len() as u32);
        finder.prefetch_room(first, missing.len() as u32);
        for (&(at, _), record) in missing.iter().zip(first..) {
            lookups[at].record = record;
            records.fill(record, key(&lookups[at]));
        }
        missing.iter().for_each(|&(at, slot)| records.publish(lookups[at].record, lookups[at].hash, slot, is_alone));
        repeats.items().iter().for_each(|&[at, other]| lookups[at].record = lookups[other].record);
        Ok(())
    }

    /// Carries out inserts, and takes them off the front of the slice. `lists` is added to the address of each set.
    ///
    /// # Safety
    /// Those sets are alive, and none is the table's own unless this writer has every shard.
    pub unsafe fn insert(&mut self, inserts: &mut &[Limb], lists: u64, accounts: &mut [u64]) -> Result<(), Full> {
        let shape = self.records.shape();
        while !inserts.is_empty() {
            if self.records.limit() <= MOST_IN_CACHE {
                *inserts = &inserts[with_best_instructions(
                    #[inline(always)]
                    |_| with_shape!(shape, |C, limbs| self.insert_easy::<C>(inserts, limbs, accounts)),
                )..];
            }
            *inserts = &inserts[with_chunk!(shape.width, |C| {
                let (mut lookups, mut runs) = (Few::new(), Few::new());
                // SAFETY: the caller's promise.
                unsafe {
                    let end = with_best_instructions(
                        #[inline(always)]
                        |_| {
                            with_limbs!(shape, C, |limbs| self.locate_runs::<C>(
                                (inserts, lists),
                                limbs,
                                &mut lookups,
                                &mut runs
                            ))
                        },
                    )?;
                    with_best_instructions(
                        #[inline(always)]
                        |avx2| self.add_runs(lookups.items(), runs.items(), (inserts, lists), accounts, avx2),
                    );
                    end
                }
            })..];
        }
        Ok(())
    }

    /// While a table is in cache, adding a chunk to a group that is there needs no passes. Returns how many limbs of
    /// such inserts it has read.
    #[inline(always)]
    fn insert_easy<C: Chunk>(&mut self, inserts: &[Limb], limbs: usize, accounts: &mut [u64]) -> usize {
        let (stride, finder) = (insert::stride(limbs, C::WIDTH), self.records.finder(limbs));
        for (at, insert) in inserts.chunks_exact(stride).enumerate() {
            let (key, chunk, before) = (&insert[KEY..][..limbs], insert::facts::<C>(insert), self.tally.facts);
            let hash = Hash::of(key);
            let (0, Ok(record)) = (chunk.low() & ON_HEAP, finder.search(key, hash)) else { return at * stride };
            let lookup = Lookup { hash, at: 0, record };
            self.target(&lookup).add_chunk(chunk);
            self.account(Cause::of(insert), &lookup, before, accounts);
        }
        inserts.len()
    }

    /// Follows an insert, before which the tally was at `before`.
    #[inline(always)]
    fn account(&mut self, Cause { source, account }: Cause, lookup: &Lookup, before: u64, accounts: &mut [u64]) {
        accounts[account as usize] += self.tally.facts - before;
        let shards = self.shard_count;
        if source != insert::NO_SOURCE
            && let Some(agenda) = self.agenda.filter(|agenda| agenda.traces(source))
        {
            agenda.trace(&mut self.shard(lookup).queue, [source, lookup.record], shards);
        }
    }

    /// Locates the first few runs, and returns where they end.
    #[inline(always)]
    unsafe fn locate_runs<'s, C: Chunk>(
        &mut self,
        (inserts, lists): (&[Limb], u64),
        limbs: usize,
        lookups: &mut Few<Lookup>,
        runs: &mut Few<Run<'s, C>>,
    ) -> Result<usize, Full> {
        let (stride, finder) = (insert::stride(limbs, C::WIDTH), self.records.finder(limbs));
        let (mut end, mut last) = (0, None::<&[Limb]>);
        for insert in inserts[..inserts.len().min(u32::MAX as usize / 2)].chunks_exact(stride) {
            let group = &insert[SOURCE..KEY + limbs];
            if last.replace(group).is_some_and(|last| last.iter().zip(group).fold(0, |any, (a, b)| any | (a ^ b)) == 0)
            {
                runs.items().last_mut().into_iter().for_each(|run| run.others += 1);
            } else if runs.len == AT_ONCE {
                break;
            } else {
                // SAFETY: the caller's promise.
                let (hash, first) = (Hash::of(&insert[KEY..][..limbs]), unsafe { insert::set(insert, lists) });
                finder.prefetch_slots(hash);
                first.prefetch();
                lookups.push(Lookup { hash, at: (end + KEY) as u32, record: 0 });
                runs.push(Run { first, others: 0, cause: Cause::of(insert) });
            }
            end += stride;
        }
        self.locate(lookups.items(), inserts, limbs).map(|()| end)
    }

    /// The runs have been located among the inserts.
    #[inline(always)]
    unsafe fn add_runs<C: Chunk>(
        &mut self,
        lookups: &[Lookup],
        runs: &[Run<C>],
        (inserts, lists): (&[Limb], u64),
        accounts: &mut [u64],
        avx2: Option<Avx2>,
    ) {
        for (lookup, run) in lookups.iter().zip(runs) {
            // SAFETY: the record has been located, and this writer is given only the keys of its own shards.
            unsafe { (*self.set::<C>(lookup)).view() }.prefetch_for(run.first.handle());
        }
        self.agenda.inspect(|agenda| agenda.prefetch::<C>(lookups.iter().map(|lookup| lookup.record)));
        let mut last = LastList::default();
        for (lookup, run) in lookups.iter().zip(runs) {
            let before = self.tally.facts;
            if run.others == 0 {
                self.target(lookup).add_set(run.first, &mut last, avx2);
            } else {
                let stride = insert::stride(self.records.shape().key_limbs, C::WIDTH);
                let own = inserts[lookup.at as usize - KEY..].chunks_exact(stride).take(1 + run.others as usize);
                // SAFETY: the caller's promise.
                self.add_long_run(lookup, own.map(|insert| unsafe { insert::set::<C>(insert, lists) }));
            }
            self.account(run.cause, lookup, before, accounts);
        }
    }

    #[inline(never)]
    fn add_long_run<'s, C: Chunk>(&mut self, run: &Lookup, sets: impl Iterator<Item = Set<'s, C>>) {
        with_best_instructions(
            #[inline(always)]
            |avx2| self.target(run).add_sets(sets, avx2),
        );
    }

    /// Frees the sets that it has outgrown, which no kernel may be reading.
    pub fn reclaim(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.get_mut().heap.reclaim());
        self.tally.touched = 0;
    }

    /// Panics if the key is another writer's.
    #[inline(always)]
    pub fn shard(&mut self, lookup: &Lookup) -> &mut Shard {
        self.shards[lookup.hash.shard(self.shard_count) - self.first_shard].get_mut()
    }

    #[inline(always)]
    fn set<C: Chunk>(&self, lookup: &Lookup) -> *mut OwnedSet<C> {
        self.records.payload(lookup.record).cast()
    }

    /// The lookup has been located. Panics if its key is another writer's.
    #[inline(always)]
    pub fn target<C: Chunk>(&mut self, lookup: &Lookup) -> Target<'_, C> {
        let (set, number) = (self.set(lookup), lookup.hash.shard(self.shard_count));
        let Self { shards, tally, agenda, interner, old_records, first_shard, .. } = self;
        let shard = shards[number - *first_shard].get_mut();
        tally.touched |= 1 << number;
        // SAFETY: this writer holds the record's shard.
        let set = unsafe { &mut *set };
        Target {
            record: lookup.record,
            set,
            shard,
            tally,
            agenda: *agenda,
            interner: *interner,
            old_records: *old_records,
        }
    }

    /// Some of the chunks may be empty. A link is given each record once.
    pub fn add_chunks<C: Chunk>(&mut self, lookup: &Lookup, chunks: &[C]) {
        let (is_link, mut target) = (self.is_link, self.target(lookup));
        match chunks {
            _ if is_link => target.set.append(chunks, &mut target.shard.heap),
            &[chunk] => target.add_chunk(chunk),
            _ => with_best_instructions(
                #[inline(always)]
                |avx2| target.add_chunks(chunks, avx2),
            ),
        }
    }
}
