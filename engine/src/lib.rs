//! Runs a program on a cluster of ranks, each with its threads. Internal to `slog-jit`: nothing here is a stable API.
//!
//! Rank 0 leads: its [`Cluster`] broadcasts each command, and then every rank carries it out, together. A rank has a
//! `database` and a `network`, which it lends to one of these at a time: `load` brings facts in, `run` takes each stratum
//! to its fixed point by way of a `schedule`, `placement` moves relations between ranks, and `export` takes facts out.

mod cluster;
mod database;
mod export;
mod failure;
mod guard;
mod load;
mod memory;
mod network;
mod placement;
mod rank;
pub mod report;
mod run;
mod schedule;
mod settings;
mod view;
mod widening;

pub use cluster::{Cluster, follow};
pub use export::{OutputFile, Page, Piece};
pub use failure::interpreter_failure;
pub use guard::{Controls, Guard};
pub use load::{Input, Relations};
pub use memory::{MemoryPool, resident_bytes};
pub use settings::{Checkpoint, Emit, Limits, Settings, Tuning};
pub use slog_rt::net::exchange::{Algorithm, Cause, Failure};
pub use slog_rt::word::Width;
