//! The front end for Soufflé's language. Internal to `slog-jit`: nothing here is a stable API.
//!
//! `preprocess` makes one text of a program's files, and `syntax` a tree of that. `components` are instantiated, the `schema`
//! takes the declarations, `check` turns each clause into typed rules, and `lower` makes core rules of those. [`Analysis`] runs
//! it all, and `io` reads and writes the relations.

#![forbid(unsafe_code)]

mod analysis;
mod check;
mod components;
mod io;
mod language;
mod lexemes;
mod lower;
mod message;
mod options;
mod preprocess;
mod rule;
mod schema;
mod syntax;
mod types;

pub use analysis::{Analysis, Lowered};
pub use io::{Direction, IoError, Port, own_files};
pub use language::is_souffle;
pub use lexemes::{Lexeme, is_keyword, keywords, lexemes};
use message::{Checked, DEEPEST, joined, with_deep_stack};
pub use options::Options;
