//! The daemon's HTTP side. Internal to `slog-jit`: the routes are stable, but nothing in this crate is.
//!
//! A [`api::Backend`] answers requests. [`Server`] puts one on the network, and [`Client`] is one that is there.

#![forbid(unsafe_code)]

pub mod api;
mod client;
mod http;
mod server;

pub use client::Client;
pub use server::Server;
