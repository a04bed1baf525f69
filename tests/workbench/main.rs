//! The REPL, the server, and the server's page in a real browser.

mod browser;
mod client;
mod page;
mod repl;
mod server;
#[path = "../support/mod.rs"]
mod support;
