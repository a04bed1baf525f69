//! Follows values through a program's columns, without running it.

mod floats;
mod leaks;
mod numeric;

pub use floats::{float_vars, infer_floats};
pub(crate) use leaks::leaks;
pub use numeric::numeric_columns;
