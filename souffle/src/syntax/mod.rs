//! Preprocessed text to a tree.

pub mod ast;
mod clauses;
mod grammar;
mod items;
mod lex;
pub mod token;

pub use items::{parse_body, parse_program};
pub use lex::unescape;
