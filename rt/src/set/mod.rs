//! Sets of words, as hashed bitmaps. The unit of storage and of work is a [`Chunk`]: up to 32 neighbouring words.
//!
//! A set is the size of one chunk, and its container fits its contents:
//! - one chunk is stored in place;
//! - a few are packed, and searched in order. So are any number in a link, which is never searched;
//! - many are hashed, with linear probing;
//! - a dense range is a bitmap, in which each block has its own slot.
//!
//! The last three are one layout, so that one probe serves them all: a [`Header`], the slots, then a wall that ends
//! every search. A [`Set`] is a borrowed view. Only this crate can own a set, and so change it. One that is
//! *interned* never changes, and many groups may hold it.

mod arena;
mod chunk;
mod container;
mod credit;
mod heap;
mod interner;
mod merger;
mod shelf;
mod union;
mod view;

pub use chunk::{BLOCK_BITS, Chunk, NarrowChunk, WideChunk, normalise};
pub(crate) use chunk::{Scratch, compact, compact_into, push_merged};
pub(crate) use credit::Credit;
pub(crate) use heap::{Heap, OwnedSet};
pub(crate) use interner::{Filled, Interner, Interning, Workspace};
pub use merger::Merger;
pub use shelf::Shelf;
pub(crate) use union::count;
pub use view::{
    ADDRESS, DENSE, HIGH_MULTIPLIER, Header, MULTIPLIERS, ON_HEAP, SCHEME_SHIFT, SIZE_SHIFT, Set, WALL, is_private,
};
