//! The state that a running kernel sees: one rank's store, and what it needs to pause or fail.

use rustc_hash::FxHashMap;
use slog_frontend::plan::ir::MOST_GATHERS;
use slog_frontend::source::Span;
use slog_frontend::text::TextOps;
use slog_rt::pending::Inserts;
use slog_rt::store::{Store, TableId};
use slog_rt::table::{Entry, Table};
use slog_rt::word::{Wide, Word};

use crate::Code;
use crate::gather::Gatherer;

/// How many rows are visited between two looks at the guard.
pub(crate) const FUEL: i64 = 1 << 14;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// With the rule of a computed relation, if it happened in one.
    Overflow(Option<Span>),
    TooDeep(Option<Span>),
    OutOfKeys,
    Invalid(String),
    Stopped(String),
}

/// Asked now and then whether the run may go on, and if not, why.
pub type Guard = Box<dyn FnMut(&Store) -> Result<(), String>>;

pub enum Input<'a> {
    Once,
    /// Entries for the records of a table.
    Records(&'a Table, &'a [Entry]),
    /// As `Records`, for a table of the store.
    Stored(TableId, &'a [Entry]),
    /// The kernel reads these for as long as they are for it.
    Messages(&'a [u64]),
}

#[repr(C)]
pub struct Machine {
    pub(crate) fuel: i64,
    pub(crate) tables: *const Box<Table>,
    pub(crate) pages: *const u32,
    /// The end of the rows that the last call returned.
    pub(crate) results_end: *const Wide,
    /// A message is tagged with this, plus the number of the step that it resumes at.
    pub(crate) channel: u32,
    pub(crate) rank: u32,
    /// Set when the outboxes are full. A kernel then returns after its present input.
    pub(crate) is_full: u32,
    /// Inserts into a table with this many records are put off, and done several at a time.
    pub large_table: u32,
    pub(crate) inserts: Inserts,
    pub(crate) gatherers: [Gatherer; MOST_GATHERS],
    pub store: Store,
    pub outbox_limit: usize,
    pub guard: Guard,
    pub(crate) burnt: u64,
    pub(crate) fault: Option<Fault>,
    /// The results of the calls in progress.
    pub(crate) frames: Vec<Vec<Wide>>,
    pub(crate) text: TextOps,
    pub(crate) depths: FxHashMap<Word, i64>,
    /// For each fact whose depth waits for another rank, the way down to what is missing.
    pub(crate) descents: FxHashMap<Word, Vec<Word>>,
}

impl Machine {
    pub fn new(store: Store) -> Self {
        Self {
            fuel: FUEL,
            tables: std::ptr::null(),
            pages: store.keys.pages(),
            results_end: std::ptr::null(),
            channel: 0,
            rank: store.rank as u32,
            is_full: 0,
            large_table: u32::MAX,
            inserts: Inserts::default(),
            gatherers: Default::default(),
            store,
            outbox_limit: usize::MAX,
            guard: Box::new(|_| Ok(())),
            burnt: 0,
            fault: None,
            frames: Vec::new(),
            text: TextOps::default(),
            depths: FxHashMap::default(),
            descents: FxHashMap::default(),
        }
    }

    /// How many rows and chunks kernels have visited.
    #[inline]
    pub fn visited(&self) -> u64 {
        self.burnt.wrapping_add((FUEL - self.fuel) as u64)
    }

    pub fn is_full(&self) -> bool {
        2 * self.store.post.cells() >= self.outbox_limit
    }

    /// Runs a kernel, and returns how much of the input it read: entries, or cells of messages.
    ///
    /// # Safety
    /// The code must have been planned for this store's tables as they are now, compiled for its target and for this
    /// kind of input, by a compiler that is still alive.
    #[inline]
    pub unsafe fn run(&mut self, code: Code, channel: u32, input: Input) -> Result<usize, Fault> {
        (self.tables, self.channel, self.is_full) = (self.store.tables.as_ptr(), channel, 0);
        let (table, begin, count, size): (*const Table, *const u8, _, _) = match input {
            Input::Once => (std::ptr::null(), std::ptr::dangling(), 0, 1),
            Input::Records(table, entries) => (table, entries.as_ptr().cast(), entries.len(), size_of::<Entry>()),
            Input::Stored(table, entries) => {
                (self.store.table(table), entries.as_ptr().cast(), entries.len(), size_of::<Entry>())
            }
            Input::Messages(cells) => (std::ptr::null(), cells.as_ptr().cast(), cells.len(), size_of::<u64>()),
        };
        // SAFETY: the caller vouches for the code, and the range is that of a live slice.
        let end = unsafe { (code.0)(self, table, begin, begin.add(count * size)) };
        if self.inserts.count > 0 {
            // SAFETY: the kernel's input is still here, and no set has been freed since it started.
            unsafe { self.inserts.perform() };
        }
        if end.is_null() {
            return Err(self.fault.take().unwrap_or(Fault::OutOfKeys));
        }
        Ok((end as usize - begin as usize) / size)
    }
}
