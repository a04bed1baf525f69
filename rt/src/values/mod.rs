//! What words stand for, apart from the fields of this rank's nested facts, which are in its tables.

mod atoms;
pub mod keys;
mod known;
mod listed;

pub use known::{Notice, Scalar, Values};
