//! A compiled kernel, and the choices that go into one.

use std::sync::atomic::AtomicUsize;

use slog_rt::table::TableId;
use slog_rt::values::keys::Tag;
use slog_rt::word::{SmallInts, Width};

/// The facts about a database that are compiled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub small_ints: SmallInts,
    pub width: Width,
    pub has_floats: bool,
    pub ranks: usize,
    /// The tags of `$cons` and `$nil`.
    pub list_tags: [Tag; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Tier {
    Quick,
    Optimised,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Clif,
    Asm,
}

pub struct Code {
    /// Of a function from `(machine, begin, end)` to how far it read, or 0.
    pub(crate) address: usize,
    /// The table of each insert, which has the queue of that number.
    pub(crate) outputs: Vec<TableId>,
    /// In limbs.
    pub(crate) longest_insert: usize,
    /// The addresses of its computed relations, which the code reads.
    pub(crate) _functions: Box<[AtomicUsize]>,
}
