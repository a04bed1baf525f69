//! A table whose facts are moving to others. Those that have fired go first, so that they need not fire again.

use super::core::Table;
use crate::set::{Chunk, WideChunk};
use crate::with_chunk;
use crate::word::Row;

/// Which of a table's facts are meant. Without an agenda, all are due.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Firing {
    Done,
    Due,
}

/// It can only be read, so its delta stays as it is.
pub struct Retired(Table);

impl Retired {
    pub fn new(table: Table) -> Self {
        assert!(!table.shape().has_identities);
        Self(table)
    }

    pub fn into_table(self) -> Table {
        self.0
    }

    /// Those that may have such facts.
    pub fn records(&self, firing: Firing) -> std::ops::Range<u32> {
        match firing {
            Firing::Done => 0..self.0.agenda.as_ref().map_or(0, |agenda| agenda.first_unfired()),
            Firing::Due => 0..self.0.record_count(),
        }
    }

    #[inline]
    pub fn key(&self, record: u32) -> Row<'_> {
        self.0.key(record)
    }

    #[inline]
    pub fn for_each_chunk(&self, record: u32, firing: Firing, mut visit: impl FnMut(WideChunk)) {
        with_chunk!(self.0.shape().width, |C| {
            let agenda = self.0.agenda.as_deref().filter(|agenda| agenda.has_fired(record));
            // SAFETY: nothing changes the groups of a retired table.
            let delta = agenda.map(|agenda| unsafe { agenda.delta::<C>(record) }).filter(|delta| !delta.is_mark());
            match (delta.map(|delta| delta.view()), firing) {
                (None, Firing::Done) => {}
                (None, Firing::Due) => self.0.for_each_chunk(record, visit),
                (Some(delta), Firing::Due) => delta.chunks().for_each(|chunk| visit(chunk.cast())),
                (Some(delta), Firing::Done) => {
                    let whole = self.0.set::<C>(record);
                    let fired = whole.chunks().map(|chunk| chunk.with_mask(chunk.mask() & !delta.meet(chunk)));
                    fired.filter(|chunk| chunk.mask() != 0).for_each(|chunk| visit(chunk.cast()));
                }
            }
        });
    }

    /// Gives a table that has taken the fired facts an agenda, if this one had one. Only what it gets from now on will fire.
    pub fn hand_over_agenda(&self, heir: &mut Table) {
        self.0.agenda.as_ref().inspect(|agenda| heir.start_agenda_at_rest(agenda.feeds_itself));
    }
}
