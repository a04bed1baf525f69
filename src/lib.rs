//! Runs Slog, a Datalog in which facts nest, by compiling its rules to machine code as they are needed.
//!
//! An [`Engine`] holds a program and its database. Add rules and facts, run, and read the results:
//!
//! ```
//! use slog_jit::{Engine, Options, Value};
//!
//! let mut engine = Engine::new(Options::default())?;
//! engine.add_source("paths", "[(edge x y) --> (path x y)] [(path x y) (edge y z) --> (path x z)]")?;
//! engine.add_fact("edge", &[Value::Int(1), Value::Int(2)])?;
//! engine.add_fact("edge", &[Value::Int(2), Value::Str("end")])?;
//! engine.run()?;
//!
//! let answers = engine.query("(path 1 _)")?;
//! let lines: Vec<String> = answers.iter().map(|fact| fact.to_string()).collect();
//! assert_eq!(lines, ["(path 1 2)", "(path 1 \"end\")"]);
//! # Ok::<(), slog_jit::Error>(())
//! ```
//!
//! More can be added after a run. The next one continues from the present database.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod embedding;
mod engine;
mod error;
mod explain;
mod facts;
mod failure;
mod functions;
mod inputs;
mod readings;
mod results;
mod souffle;
mod why;

pub use engine::{Engine, Options};
pub use error::Error;
pub use facts::{Fact, Facts, List, Value};
pub use functions::Scalar;
pub use results::Relation;
