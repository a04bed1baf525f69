//! Slog's numbers, as every other crate must see them. Internal to `slog-jit`: nothing here is a stable API.

#![forbid(unsafe_code)]

pub mod float;
mod number;
mod sum;

pub use float::Float;
pub use number::{MAX_INT, MIN_INT, Number, Spelling};
pub use sum::ExactSum;
