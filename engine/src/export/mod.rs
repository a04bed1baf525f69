//! Takes facts out: a `dictionary` gives their words codes that sort as the terms do, `sorted` puts the rows in order, and
//! the `exporter` shows or writes them. `save` writes a database, whose rows need no order.

mod dictionary;
mod exporter;
mod order;
mod printer;

mod save;
mod shared_file;
mod sorted;

pub use dictionary::terms_of;
pub use exporter::{Exporter, OutputFile, Page, Piece};
pub use save::save;
