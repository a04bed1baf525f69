//! Runs a program on a cluster of ranks. Internal to `slog-jit`: nothing here is a stable API.
//!
//! Rank 0 leads: its [`Cluster`] broadcasts each command, and then every rank carries it out, together. `data` moves
//! facts in and out, and `run` takes each stratum to its fixed point.

mod cluster;
mod data;
mod guard;
mod rank;
pub mod report;
mod run;
mod settings;

pub use cluster::{Cluster, follow};
pub use data::{Input, Page, Relations};
pub use guard::{Controls, Guard, resident_bytes};
pub use run::failure;
pub use settings::{Checkpoint, Emit, Limits, Settings, Tuning};
pub use slog_rt::exchange::{Algorithm, Cause, Failure};

type Outcome<T = ()> = Result<T, Failure>;
