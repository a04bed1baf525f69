//! Moves facts into the ranks' tables, between ranks, and out again.

mod deal;
mod dictionary;
mod export;
mod input;
mod load;
mod locality;
mod naming;
mod numbering;
mod rows;
mod save;
mod shared_file;
mod sorted;
mod view;

pub use deal::{Dealer, bucket};
pub use export::Page;
pub use input::{Input, Relations};
pub use rows::RowDealer;
pub use view::View;
