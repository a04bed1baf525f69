//! Delimited text, as people really save it.

mod comments;
pub mod dialect;
mod integers;
mod names;
pub mod rows;
pub mod sample;

use rows::Trouble;

use crate::decode::{Check, line_number};
use crate::file::{DataFile, Loaded, Mixture};

pub fn read(
    file: &DataFile,
    text: &str,
    Loaded { batch, messages, .. }: &mut Loaded,
    check: Check,
) -> Result<(), String> {
    let Some((mut dialect, rows)) = dialect::sniff(file, text, messages)? else {
        // An empty file still says that its relation is an input.
        file.arities.iter().for_each(|&arity| _ = batch.terms.tag(&file.relation, arity));
        return Ok(());
    };
    loop {
        match rows::read_rows(file, &dialect, rows, true, batch, check) {
            Ok(lookalikes) => {
                messages.extend(Mixture::warnings(&[lookalikes.mixtures(file, &dialect, std::iter::once(&*batch))]));
                return Ok(());
            }
            Err(Trouble::Fault(row, cause)) => return Err(file.error(line_number(text, row), cause)),
            Err(Trouble::Spoilt(column, cell)) => dialect.spoil(column, cell),
        }
        *batch = Default::default();
    }
}
