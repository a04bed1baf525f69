//! Sets of words, as hashed bitmaps. The unit of storage and of work is a [`Chunk`]: up to 32 neighbouring words.
//!
//! A set is one `u64`, and its container fits its contents:
//! - one chunk is stored in place;
//! - a few are packed, and searched in order;
//! - many are hashed, with linear probing;
//! - a dense range is a bitmap, in which each block has its own slot.
//!
//! The last three are one layout, so that one probe serves them all: a [`Header`], the slots, then a wall that ends
//! every search. A [`Set`] is a borrowed view. Only this crate can own a set, and so change it.

mod arena;
mod chunk;
mod heap;
mod union;
mod view;

pub(crate) use chunk::compact;
pub use chunk::{BLOCK_BITS, Chunk, block, chunk_of, with_mask, words};
pub(crate) use heap::{Heap, OwnedSet};
pub(crate) use union::count;
pub use view::{ADDRESS, DENSE, Header, MULTIPLIERS, ON_HEAP, SCHEME_SHIFT, SIZE_SHIFT, Set, WALL};
