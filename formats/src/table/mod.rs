//! Delimited text, as people really save it.

mod comments;
mod dialect;
pub mod pieces;
mod rows;
mod sample;

use crate::decode::line_number;
use crate::file::{DataFile, Loaded};

pub fn read(file: &DataFile, text: &str, Loaded { batch, messages }: &mut Loaded) -> Result<(), String> {
    let Some((dialect, rows)) = dialect::sniff(file, text, messages)? else {
        // An empty file still says that its relation is an input.
        file.arities.iter().for_each(|&arity| _ = batch.terms.tag(&file.relation, arity));
        return Ok(());
    };
    let lookalikes = rows::read_rows(file, dialect, rows, true, batch);
    let lookalikes = lookalikes.map_err(|(row, cause)| file.error(line_number(text, row), cause))?;
    messages.extend(lookalikes.warnings(file, std::iter::once(&*batch)));
    Ok(())
}
