//! Gives nested facts their keys. Each page of a table's records has a page of keys, so one leads to the other by
//! arithmetic.
//!
//! A kernel needs a key at once, so this is the one thing that threads write while they share a table. Each claims a
//! *run* of records for itself. Long runs keep facts that are alike together, but what is left of one stays a hole.

use std::sync::Mutex;

use slog_probing::prefetch_to_write;
use slog_threads::sync::lock;

use super::hash::Hash;
use super::records::Records;
use crate::values::keys::{Keys, PAGE_BITS, PAGE_MASK, Tag};
use crate::word::{Limb, Word};

const LONGEST_RUN: u32 = 256;
/// A thread's next run is this part of what it has interned in the phase.
const RUN_SHARE: u32 = 8;
/// Or this part of the table, while that has fewer holes than facts, and too few to cost much.
const TABLE_SHARE: u32 = 32;
const CHEAP_HOLES: u32 = 1 << 15;
const RECORDS_AHEAD: u32 = 16;

/// The shortest run for a table with so many facts and records.
#[inline]
pub fn shortest_run(facts: u32, records: u32) -> u32 {
    if records.saturating_sub(facts) < facts.min(CHEAP_HOLES) { facts / TABLE_SHARE } else { 0 }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The table must grow, which no thread can do while it is shared.
    Full,
    OutOfKeys,
    /// The table is a mirror, and another rank has been asked.
    Asked,
}

/// The records that one thread has claimed in one table, for one phase.
#[derive(Clone, Default)]
pub struct Run {
    records: std::ops::Range<u32>,
    next_key: Word,
    pub interned: u32,
}

/// For each page of records, its first key, or 0.
#[derive(Default)]
pub struct Pages(Mutex<Vec<Word>>);

#[inline]
fn key_of(pages: &mut Vec<Word>, record: u32, keys: &Keys, tag: Tag) -> Option<Word> {
    let page = (record >> PAGE_BITS) as usize;
    if pages.len() <= page {
        pages.resize(page + 1, 0);
    }
    if pages[page] == 0 {
        pages[page] = keys.claim(tag, record & !PAGE_MASK)?;
    }
    Some(pages[page] + Word::from(record & PAGE_MASK))
}

impl Pages {
    #[inline]
    pub fn key(&mut self, record: u32, keys: &Keys, tag: Tag) -> Option<Word> {
        key_of(self.0.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner), record, keys, tag)
    }

    /// The key of a fact, while other threads intern too.
    #[inline]
    pub fn intern(
        &self,
        records: &Records,
        (run, shortest): (&mut Run, u32),
        fields: &[Limb],
        keys: (&Keys, Tag),
    ) -> Result<Word, Refusal> {
        let hash = Hash::of(fields);
        let finder = records.finder(fields.len());
        let slot = match finder.search(fields, hash) {
            Ok(record) => return Ok(records.identity(record)),
            Err(slot) => slot,
        };
        prefetch_to_write(finder.slot(slot));
        if run.records.is_empty() {
            self.extend(records, run, shortest.max(run.interned / RUN_SHARE).clamp(1, LONGEST_RUN), keys)?;
        }
        let (record, key) = (run.records.start, run.next_key);
        // Publishing waits for all the writes before it.
        prefetch_to_write(finder.payload((record + RECORDS_AHEAD).min(run.records.end - 1)));
        records.fill(record, fields);
        records.set_identity(record, key);
        if let Err(winner) = records.race(record, fields, hash, slot) {
            records.set_identity(record, 0);
            return Ok(records.identity(winner));
        }
        (run.records.start, run.next_key, run.interned) = (record + 1, key + 1, run.interned + 1);
        Ok(key)
    }

    fn extend(&self, records: &Records, run: &mut Run, wanted: u32, (keys, tag): (&Keys, Tag)) -> Result<(), Refusal> {
        let count = |first: u32| wanted.min((first | PAGE_MASK) + 1 - first).min(records.limit() - first);
        let first = records.claim(false, count).ok_or(Refusal::Full)?;
        let is_same_page = run.next_key as u32 & PAGE_MASK != 0 && first >> PAGE_BITS == run.records.end >> PAGE_BITS;
        run.next_key = match is_same_page {
            true => run.next_key & !Word::from(PAGE_MASK) | Word::from(first & PAGE_MASK),
            false => key_of(&mut lock(&self.0), first, keys, tag).ok_or(Refusal::OutOfKeys)?,
        };
        run.records = first..first + count(first);
        Ok(())
    }
}
