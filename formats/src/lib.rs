//! The files that facts come from and go to. Internal to `slog-jit`: nothing here is a stable API.
//!
//! Every reader fills a [`slog_frontend::term::Batch`], and fails with a message that names the file and the place.

mod cells;
pub mod database;
mod decode;
mod file;
mod json;
mod matrix;
pub mod names;
pub mod output;
mod read;
mod table;

pub use decode::read_text;
pub use file::{DataFile, Kind, Loaded};
