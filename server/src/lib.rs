//! The daemon's HTTP side. Internal to `slog-jit`: the routes are stable, but nothing in this crate is.
//!
//! A [`Backend`] answers requests. [`Server`] puts one on the network, and a [`Client`] asks it from there.

#![forbid(unsafe_code)]

pub mod api;
mod client;
mod gate;
mod jobs;
mod routes;
mod server;

pub use client::Client;
pub use jobs::{Job, Run};
pub use routes::Backend;
pub use server::Server;
