//! The reference: core rules over plain terms and sets, one fact at a time. Internal to `slog-jit`: nothing here is a
//! stable API.
//!
//! It has no planner and shares no storage with the engine, so the two agreeing means something. [`explain`] uses its
//! matcher to find out why a fact holds.

#![forbid(unsafe_code)]

mod builtins;
mod database;
pub mod explain;
mod fixpoint;
mod matcher;

pub use database::{Database, Facts};
pub use fixpoint::{Ending, check_overflows, run};
use slog_frontend::source::Span;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    Overflow(Span),
    TooDeep(Span),
    Invalid(Span, String),
    /// The guard, or the source of facts, gave up.
    Stopped(String),
}

/// Asked now and then, with the rule at work and the number of facts so far, whether to go on.
pub type Guard<'a> = &'a dyn Fn(Span, u64) -> Result<(), String>;
