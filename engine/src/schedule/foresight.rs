//! A kernel takes one entry at a time, and waits for memory at every lookup in a large table. But the keys of its first
//! lookups are in its batch, so those can all be fetched together before it starts.

use slog_frontend::plan::ir::{Kernel, Operand, Step};
use slog_rt::loan::Loan;
use slog_rt::table::{Entry, TableId};
use slog_rt::word::{Limb, Word};

/// With fewer, there is nothing to overlap.
const FEWEST_ENTRIES: usize = 4;

#[derive(Clone, Copy)]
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
}

#[derive(Default)]
pub struct Foresight {
    source: Option<TableId>,
    lookups: Vec<Lookup>,
}

impl Foresight {
    pub fn of(kernel: &Kernel) -> Self {
        let Some(source) = &kernel.source else { return Self::default() };
        let part = |operand: &Operand| match *operand {
            Operand::Word(word) => Some(Part::Word(word)),
            _ => source.key.iter().position(|reg| *reg == operand.reg()).map(Part::Position),
        };
        let lookup = |step: &Step| {
            let (table, key, listed) = match step {
                Step::Find { table, key, .. } => (table, key, None),
                Step::Each { table, link: Some((link, key)), .. } => (link, key, Some(TableId(table.id))),
                _ => return None,
            };
            Some(Lookup { table: TableId(table.id), key: key.iter().map(part).collect::<Option<_>>()?, listed })
        };
        // After a test, most entries may never get there.
        let is_sure = |step: &&Step| {
            matches!(
                step,
                Step::Find { .. } | Step::Each { .. } | Step::Chunks { .. } | Step::Words { .. } | Step::Unpack { .. }
            )
        };
        Self {
            source: Some(TableId(source.table.id)),
            lookups: kernel.steps.iter().take_while(is_sure).filter_map(lookup).collect(),
        }
    }

    /// A table is `large` from so many records on.
    #[inline]
    pub fn fetch(&self, loan: &Loan, entries: &[Entry], large: u32, keys: &mut Vec<Limb>) {
        let Some(source) = self.source.filter(|_| entries.len() >= FEWEST_ENTRIES) else { return };
        for Lookup { table, key, listed } in self.lookups.iter().filter(|it| loan.get(it.table).record_count() >= large)
        {
            let (source, table) = (loan.get(source), loan.get(*table));
            keys.clear();
            for own in entries.iter().map(|entry| source.key(entry.record())) {
                let word = |part: &Part| match *part {
                    Part::Position(at) => own.get(at),
                    Part::Word(word) => word,
                };
                table.shape().width.extend(keys, key.iter().map(word));
            }
            table.prefetch(keys, listed.map(|listed| loan.get(listed)));
        }
    }
}
