//! The files that facts come from and go to. Internal to `slog-jit`: nothing here is a stable API.
//!
//! Every reader fills a [`slog_frontend::batch::Batch`], and fails with a message that names the file and the place.

mod cells;
pub mod database;
mod decode;
mod file;
mod gzip;
mod json;
mod marks;
mod matrix;
pub mod names;
pub mod output;
pub mod partial;
mod pieces;
mod read;
mod spelling;
mod table;

pub use cells::leading_digits;
pub use decode::{open, read_text};
pub use file::{DataFile, Kind, Loaded, Mixture};
pub use gzip::{blocks_of_lines, pieces_of_lines};
pub use marks::cell_end;
