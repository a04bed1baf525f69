//! What a rank holds, and how ranks meet. Internal to `slog-jit`: nothing here is a stable API.
//!
//! A [`store::Store`] is one rank's share of a database: [`table`]s of [`set`]s of [`word`]s, and the [`values`] that
//! words stand for. Generated code reads these structures directly, at the offsets that each module publishes. A rank's
//! threads work on a [`loan`] of its tables, and put what they may not write on a [`stage`]. Ranks meet in [`net`].

pub mod allocator;
mod buffer;
mod lanes;
pub mod loan;
pub mod net;
pub mod partition;
pub mod set;
pub mod sort;
pub mod stage;
pub mod store;
pub mod table;
pub mod values;
pub mod word;
