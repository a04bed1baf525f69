//! How the threads of one process work together. Internal to `slog-jit`: nothing here is a stable API.
//!
//! A [`Pool`] shares out the items of one *phase* at a time, and [`slots`] lets threads fill one hash table. These are
//! the only hand-written protocols between threads, and `tests/model.rs` checks their interleavings with loom.

pub mod cores;
mod crew;
mod pool;
pub mod slots;
mod sort;
pub mod sync;

pub use pool::Pool;
