//! Reads and writes relations as `.input` and `.output` say, in Soufflé's formats. Nothing is guessed.

mod cell;
mod json;
mod plain;
mod port;
mod read;
mod spell;
mod sqlite;
mod write;

pub use port::{Direction, Port, own_files, ports};
pub use spell::{Style, spell};
pub use sqlite::IoError;
