//! The language server. Internal to `slog-jit`: nothing here is a stable API.
//!
//! The `workspace` knows which files make a program. Messages come from the compiler itself, through `check`. All else comes
//! from an `outline`, which is made from tokens alone, so that it still works on text that is half typed.

#![forbid(unsafe_code)]

mod check;
mod completion;
mod highlighting;
mod navigation;
mod outline;
mod position;
mod rename;
mod server;
mod workspace;

pub use server::serve;
