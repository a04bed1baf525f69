//! Text to syntax. Ground facts go straight into a [`crate::term::Batch`]; all else becomes an [`Expr`].

mod entry;
mod expr;
mod ground;
mod lex;
mod tree;

pub use entry::{as_query, is_unfinished};
pub use expr::{Expr, Kind, Name};
pub use ground::{ground_fact, read_facts};
pub use lex::is_name;
pub use tree::{Forest, Form};
