//! What a rank holds, and how ranks meet. Internal to `slog-jit`: nothing here is a stable API.
//!
//! A [`store::Store`] is one rank's share of a database: [`table`]s of [`set`]s of [`word`]s. Generated code reads these
//! structures directly, at the offsets that each module publishes. Ranks share nothing, and meet in an [`exchange`].

pub mod agenda;
pub mod allocator;
mod arena;
pub mod atoms;
mod buffer;
mod bulk;
pub mod comm;
pub mod exchange;
pub mod keys;
pub mod partition;
pub mod pending;
pub mod post;
pub mod remote;
pub mod set;
mod spill;
pub mod store;
pub mod table;
pub mod threads;
mod union;
pub mod word;
