//! Join IR to machine code, through Cranelift. Internal to `slog-jit`: nothing here is a stable API.
//!
//! A kernel is compiled when it first has work, quickly, calling a shared table routine for each probe. Once it has
//! proved hot it is compiled again, optimised, with the probes and inserts inline.

mod arithmetic;
mod asm;
mod calls;
mod compiler;
mod emit;
mod gather;
mod helpers;
mod insert;
mod machine;
mod routing;
mod tables;

pub use compiler::{Code, Compiler, Listing, Target, Tier};
pub use emit::shape;
pub use machine::{Fault, Guard, Input, Machine};
