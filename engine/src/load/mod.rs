//! Brings facts in: `input` reads them as terms, `numbering` chooses an order for their values, and the `loader` gives
//! those keys and puts the rows into tables.

mod dealing;
mod input;
mod loader;
mod locality;
mod naming;
mod nested;
mod numbering;

pub use input::{Input, Reader, Relations};
pub use loader::Loader;
pub use numbering::Numbering;
