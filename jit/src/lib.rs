//! Join IR to machine code, through Cranelift. Internal to `slog-jit`: nothing here is a stable API.
//!
//! A kernel's steps are walked until that has cost what compiling would. Then it is compiled quickly, calling a shared table
//! routine for each probe. Once it has proved hot it is compiled again, optimised, with the probes inline. A kernel only
//! reads tables: what it derives goes into queues, which the runtime empties. So the same code serves a thread that has
//! the tables to itself, and many that share them.

mod arithmetic;
mod asm;
mod backend;
mod builtins;
mod calls;
mod code;
mod compiler;
mod emitter;
mod evaluate;
mod floats;
mod gather;
mod gathered;
mod gathering;
mod helpers;
mod insert;
mod intrinsics;
mod keys;
mod lookups;
mod machine;
mod narrowing;
mod ranges;
mod registered;
mod repeats;
mod routing;
mod run;
mod scratch;
mod steps;
mod tables;
mod walker;
mod words;

pub use code::{Listing, Target};
pub use compiler::{Compiler, Tiers};
pub use machine::{Call, Ending, Fault, Input, Limits, SHARES, Site, TableName, Worker};
pub use run::run;
