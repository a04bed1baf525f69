//! Runs one plan's kernels on this rank's threads, and takes their messages to the other ranks.
//!
//! From the smallest part up: a `unit` is a kernel, a `stream` brings facts to some units, and a `component` is the streams
//! that depend on each other. A thread's `hand` fires one batch, and in a `round` all threads fire one component's. The
//! `plan` chooses between those ways, and a `superstep` lasts from one exchange to the next.

mod component;
mod dispatch;
mod foresight;
mod hand;
mod independence;
mod lockstep;
mod plan;
mod round;
mod stream;
mod superstep;
mod unit;

pub use component::Progress;
pub use hand::Hand;
pub use plan::{Draft, Schedule};
pub use stream::Source;
pub use superstep::{Conditions, Ending, Supersteps};
pub use unit::{COPY_ACCOUNT, Toolchain, UNIT_GRAIN, Unit};
