//! From Slog text to join plans. Internal to `slog-jit`: nothing here is a stable API.
//!
//! [`syntax`] reads text into rules and facts, `lower` turns rules into [`core`] rules, `strata` orders them, and
//! [`plan`] chooses joins and indexes once the sizes of the data are known. [`Script`] runs all but the last.

#![forbid(unsafe_code)]

pub mod arithmetic;
pub mod batch;
pub mod binding;
pub mod builtin;
mod compiled;
pub mod core;
pub mod declarations;
pub mod diagnostic;
mod entry;
pub mod flow;
pub mod fold;
mod inequalities;
pub mod intrinsic;
mod lint;
mod listing;
mod lower;
pub mod module;
pub mod plan;
mod rewrite;
mod script;
pub mod source;
pub mod spelling;
mod strata;
pub mod symbol;
pub mod syntax;
pub mod term;
pub mod text;

pub use compiled::{Compiled, Query};
pub use entry::{as_query, starts_like_program};
pub use lint::nearest;
pub use script::Script;
