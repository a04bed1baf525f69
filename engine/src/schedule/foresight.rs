//! A kernel takes one entry at a time, and waits for memory at every lookup in a large table. But the keys of some lookups
//! are in its batch. So before it starts, the entries that cannot match are sieved out, and what the others will read is
//! fetched together.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use slog_frontend::plan::ir::{Kernel, Operand, Step};
use slog_rt::loan::Loan;
use slog_rt::table::{Entry, Table, TableId};
use slog_rt::word::{Limb, Word};

/// With fewer, there is nothing to overlap.
const FEWEST_ENTRIES: usize = 4;
/// A sieve that drops less than one entry in so many is seldom tried again. The prime keeps that out of step with batches.
const FUTILE: usize = 16;
const RETRIED_ONE_IN: u32 = 17;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// Of the source's key.
    Position(usize),
    Word(Word),
}

struct Lookup {
    table: TableId,
    key: Vec<Part>,
    /// For a link, the table whose records it lists.
    listed: Option<TableId>,
    /// An entry has no match without it.
    is_required: bool,
    /// No test comes before it, which most entries might fail.
    is_sure: bool,
    is_futile: AtomicBool,
}

/// The last that some entries were asked for. Most of a stream's kernels want the same.
#[derive(Default)]
struct Keys {
    parts: Vec<Part>,
    limbs: Vec<Limb>,
}

impl Keys {
    #[inline]
    fn of(&mut self, lookup: &Lookup, source: &Table, entries: &[Entry]) -> &[Limb] {
        if self.parts != lookup.key {
            self.parts.clone_from(&lookup.key);
            self.limbs.clear();
            source.shape().width.extend_rows(&mut self.limbs, (entries.len(), lookup.key.len()), |rows, column| {
                let part = lookup.key[column];
                entries[rows].iter().map(move |entry| match part {
                    Part::Position(at) => source.key(entry.record()).get(at),
                    Part::Word(word) => word,
                })
            });
        }
        &self.limbs
    }

    /// Comes before other entries.
    #[inline]
    fn forget(&mut self) {
        self.parts.clear();
    }
}

impl Lookup {
    /// Says whether it has made `kept` those of the entries that may match.
    #[inline]
    fn sieve(
        &self,
        [source, table]: [&Table; 2],
        (entries, kept): (&[Entry], &mut Vec<Entry>),
        keys: &mut Keys,
    ) -> bool {
        let (count, was_futile) = (entries.len(), self.is_futile.load(Relaxed));
        let is_tried = !was_futile || entries.first().is_some_and(|it| it.record().is_multiple_of(RETRIED_ONE_IN));
        let has_sieved = is_tried && table.sieve(entries, || keys.of(self, source, entries), kept);
        if has_sieved && count >= FUTILE && (FUTILE * (count - kept.len()) < count) != was_futile {
            self.is_futile.store(!was_futile, Relaxed);
        }
        has_sieved
    }
}

/// What one thread has made of some entries.
#[derive(Default)]
pub struct Buffers {
    /// Those that are left, and room for those that the next sieve leaves.
    kept: [Vec<Entry>; 2],
    /// Of all the entries, and of those that are left.
    first_keys: Keys,
    later_keys: Keys,
}

impl Buffers {
    /// Comes before other entries.
    #[inline]
    pub fn forget(&mut self) {
        self.first_keys.forget();
    }
}

#[derive(Default)]
pub struct Foresight {
    source: Option<TableId>,
    lookups: Vec<Lookup>,
    /// While one of these is empty, nothing matches. The plan may not look there until its last loop.
    required: Vec<TableId>,
}

impl Foresight {
    pub fn of(kernel: &Kernel) -> Self {
        let Some(source) = &kernel.source else { return Self::default() };
        let part = |operand: &Operand| match *operand {
            Operand::Word(word) => Some(Part::Word(word)),
            _ => source.key.iter().position(|reg| *reg == operand.reg()).map(Part::Position),
        };
        let cannot_fail_early = |step: &&Step| match step {
            Step::Find { .. } | Step::Each { .. } | Step::Chunks { .. } | Step::Words { .. } | Step::Unpack { .. } => {
                true
            }
            Step::Compute { outputs, .. } => !outputs.is_empty(),
            _ => false,
        };
        let first_test = kernel.steps.iter().take_while(cannot_fail_early).count();
        let lookup = |(at, step): (usize, &Step)| {
            let (table, key, listed, is_required) = match step {
                Step::Find { table, key, or_empty, .. } => (table, key, None, !or_empty),
                Step::Each { table, link: Some((link, key)), .. } => (link, key, Some(TableId(table.id)), true),
                _ => return None,
            };
            let key = key.iter().map(part).collect::<Option<Vec<_>>>()?;
            let varies = key.iter().any(|part| matches!(part, Part::Position(_)));
            let (table, is_sure) = (TableId(table.id), at < first_test);
            varies.then_some(Lookup { table, key, listed, is_required, is_sure, is_futile: false.into() })
        };
        let only_reads = |step: &&Step| !matches!(step, Step::Route { .. } | Step::Intern { .. } | Step::Insert { .. });
        // A nested fact that another thread has just made is not counted yet.
        let required = |step: &Step| match step {
            Step::Find { table, or_empty: false, .. } | Step::Each { table, .. } | Step::Between { table, .. } => {
                Some(TableId(table.id)).filter(|_| !table.has_identities)
            }
            _ => None,
        };
        Self {
            source: Some(TableId(source.table.id)),
            required: kernel.steps.iter().take_while(only_reads).filter_map(required).collect(),
            lookups: kernel.steps.iter().take_while(only_reads).enumerate().filter_map(lookup).collect(),
        }
    }

    /// Returns the entries that may match. A table is `large` from so many records on.
    #[inline]
    pub fn prepare<'a>(&self, loan: &Loan, entries: &'a [Entry], large: u32, buffers: &'a mut Buffers) -> &'a [Entry] {
        if self.required.iter().any(|&table| loan.get(table).record_count() == 0) {
            return &[];
        }
        let is_worth_it = entries.len() >= FEWEST_ENTRIES && !self.lookups.is_empty();
        let Some(source) = self.source.filter(|_| is_worth_it).map(|id| loan.get(id)) else { return entries };
        let (Buffers { kept: [kept, next], first_keys, later_keys }, mut is_sieved) = (buffers, false);
        for lookup in self.lookups.iter().filter(|it| it.is_required) {
            let (left, keys) = if is_sieved { (&kept[..], &mut *later_keys) } else { (entries, &mut *first_keys) };
            if lookup.sieve([source, loan.get(lookup.table)], (left, next), keys) {
                std::mem::swap(kept, next);
                later_keys.forget();
                is_sieved = true;
            }
        }
        let (left, keys) = if is_sieved { (&kept[..], later_keys) } else { (entries, first_keys) };
        for lookup in self.lookups.iter().filter(|it| it.is_sure && loan.get(it.table).record_count() >= large) {
            let listed = lookup.listed.map(|listed| loan.get(listed));
            loan.get(lookup.table).prefetch(keys.of(lookup, source, left), listed);
        }
        left
    }
}
