//! A compiled kernel, and the choices that go into one.

use std::sync::atomic::AtomicUsize;

use slog_frontend::plan::ir::{Kernel, Step};
use slog_rt::table::{TableId, insert};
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

/// What running a kernel takes, in any tier.
pub struct Signature {
    pub target: Target,
    /// The table of each insert, which has the queue of that number.
    pub outputs: Vec<TableId>,
    /// In limbs. No gather has a longer key.
    pub longest_insert: usize,
    /// The steps whose repeats may be told from call to call, each with the tables that decide what follows it.
    pub repeats: Vec<(usize, Vec<TableId>)>,
}

impl Signature {
    pub fn of(kernel: &Kernel, target: Target) -> Self {
        let output = |step: &Step| if let Step::Insert { table, .. } = step { Some(TableId(table.id)) } else { None };
        let outputs = kernel.steps.iter().filter_map(output).collect();
        let keys = kernel.steps.iter().filter_map(|step| match step {
            Step::Insert { key, .. } | Step::Gather { key, .. } => Some(key.len() * target.width.limbs()),
            _ => None,
        });
        let longest_insert = keys.max().map_or(0, |limbs| insert::stride(limbs, target.width));
        let lasting = |at| Some((at, kernel.tables_behind_repeats(at)?.into_iter().map(TableId).collect()));
        Self { target, outputs, longest_insert, repeats: (0..kernel.steps.len()).filter_map(lasting).collect() }
    }
}

pub struct Code {
    /// Of a function from `(machine, begin, end)` to how far it read, or 0.
    pub(crate) address: usize,

    /// The addresses of its computed relations, which the code reads.
    pub(crate) _functions: Box<[AtomicUsize]>,
}
