//! Takes a program to its fixed point. `start` works out by a `revision` what an earlier run leaves to do, and loads the
//! inputs. Then each `stratum` folds its aggregates, lists the `variants` of its rules, and has them planned and scheduled.

mod aggregate;
mod backlog;
mod checkpoint;
mod lifetimes;
mod misfits;
mod overflow;
mod pause;
mod planning;
mod relevance;
mod revision;
mod start;
mod statistics;
mod stratum;
mod vacancy;
mod variants;
mod watch;
mod workspace;

pub use start::Run;
pub use workspace::Workspace;
