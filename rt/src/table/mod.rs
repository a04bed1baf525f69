//! A table is an array of records with a hash index on their keys.
//!
//! A record is its key's limbs and then a payload. In a table of *groups* the key is all of a relation's columns but
//! one, and the payload is the set of that column's values. In a table of *identities* the key is a fact's fields, and
//! the payload is the fact's own key.
//!
//! Readers see one table. For writers it is made of *shards*: a key's hash says which owns its set and its delta.

mod agenda;
mod batch;
mod bounds;
mod bulk;
mod calendar;
mod classes;
mod core;
mod crossing;
mod delta;
mod estimate;
mod feeding;
mod filling;
mod filter;
mod finder;
mod frontier;
mod hash;
mod horizon;
mod identities;
pub mod insert;
mod lattice;
mod lockstep;
mod lookups;
mod nested;
mod order;
mod queue;
mod records;
mod retired;
mod runs;
mod scan;
mod shard;
mod sorted;
mod stretches;
mod target;
mod witnesses;
mod writer;

pub use core::Table;

pub use agenda::Outlook;
pub use batch::{Batch, Entry, Portion};
pub(crate) use filling::HASHING_GRAIN;
pub use filling::RowSource;
pub use finder::PROBE_STEP;
pub(crate) use hash::Hash;
pub use hash::{HASH_MULTIPLIER, HASH_ROTATION, NEIGHBOUR_BITS, NEIGHBOUR_MASK};
pub use horizon::{Standing, Wish};
pub use identities::Refusal;
pub(crate) use identities::Run;
pub(crate) use lattice::offer;
pub(crate) use records::LEAST_REHASH_SHARED;
pub use records::{Records, Shape};
pub use retired::{Firing, Retired};
pub(crate) use runs::Runs;
pub use sorted::{Extent, Listing, Sieve, SortedRecords};
pub(crate) use target::Tally;
pub use writer::Keep;
pub(crate) use writer::{Full, Writer};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId(pub u32);

impl TableId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The tables with some ids, which ascend.
pub fn pick(tables: &mut [Table], ids: impl Iterator<Item = TableId>) -> impl Iterator<Item = &mut Table> {
    let (mut rest, mut next) = (tables.iter_mut(), 0);
    ids.map(move |id| rest.nth(id.index() - std::mem::replace(&mut next, id.index() + 1)).expect("ids are sorted"))
}
