//! What words stand for, apart from the fields of this rank's nested facts, which are in its tables.

mod atoms;
mod cell;
mod foreign;
pub mod keys;
mod known;

pub use known::{Notice, Scalar, Values};
