//! Text to syntax. Ground facts go straight into a [`crate::batch::Batch`]; all else becomes an [`Expr`].

mod expr;
mod ground;
mod lex;
mod tree;

pub use expr::{Expr, Kind, Name};
pub use ground::{ground_fact, read_facts, read_facts_apart};
pub use lex::{Prefix, Token, is_name, is_unfinished, tokens};
pub use tree::{Forest, Form};
