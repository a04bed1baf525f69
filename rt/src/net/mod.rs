//! How ranks meet. They share nothing: each fills a [`post`], and all take part in an [`exchange`].

pub mod comm;
pub mod exchange;
pub mod loopback;
pub mod post;
mod sent;
mod spill;
