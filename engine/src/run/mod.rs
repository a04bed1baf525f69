//! Takes a program to its fixed point. `start` works out by a `revision` what an earlier run leaves to do, and loads the
//! inputs. Then `strata` takes parts from the `backlog`, folds their aggregates and lists the `variants` of their rules, which
//! `fixed_point` has planned and scheduled.

mod aggregate;
mod backlog;
mod checkpoint;
mod fixed_point;
mod lifetimes;
mod misfits;
mod overflow;
mod pause;
mod planning;
mod relevance;
mod revision;
mod start;
mod statistics;
mod strata;
mod vacancy;
mod variants;
mod watch;
mod workspace;

pub use start::Run;
pub use workspace::Workspace;
