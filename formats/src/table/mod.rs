//! Delimited text, as people really save it.

mod comments;
pub mod dialect;
mod integers;
mod names;
pub mod rows;
pub mod sample;

use dialect::Dialect;
use rows::{Extent, Trouble, read_rows};
use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::builtin::Sort;

use crate::decode::{Check, line_number};
use crate::file::{DataFile, Loaded, Mixture};

/// Returns the last piece, and the warnings about all of them.
fn read_all<'a>(
    file: &DataFile,
    dialect: &Dialect,
    mut text: &'a str,
    check: Check,
    outlet: &mut Outlet,
) -> Result<(Batch, Vec<String>), Trouble<'a>> {
    let (mut batch, mut mixtures, most) = (Batch::default(), Vec::new(), outlet.rows_per_piece().unwrap_or(usize::MAX));
    loop {
        let lookalikes;
        (lookalikes, text) = read_rows(file, dialect, text, Extent::Rows(most), &mut batch, check)?;
        mixtures.push(lookalikes.mixtures(file, dialect, std::iter::once(&batch)));
        if text.is_empty() {
            return Ok((batch, Mixture::warnings(&mixtures)));
        }
        outlet.follow(most, &mut batch);
    }
}

pub fn read(file: &DataFile, text: &str, loaded: &mut Loaded, check: Check, outlet: &mut Outlet) -> Result<(), String> {
    let Some((mut dialect, rows)) = dialect::sniff(file, text, &mut loaded.messages)? else {
        // An empty file still says that its relation is an input.
        file.arities.iter().for_each(|&arity| _ = loaded.batch.terms.tag(&file.relation, arity));
        return Ok(());
    };
    loop {
        // What the outlet has taken cannot be read again, so a column must first prove to hold only numbers.
        let rehearsal = outlet.rows_per_piece().filter(|_| dialect.sorts.contains(&Sort::Number));
        let rehearse = |most| read_all(file, &dialect, rows, check, &mut Outlet::new(most, &mut drop)).map(drop);
        match rehearsal.map_or(Ok(()), rehearse).and_then(|()| read_all(file, &dialect, rows, check, outlet)) {
            Ok((batch, warnings)) => {
                loaded.batch = batch;
                loaded.messages.extend(warnings);
                return Ok(());
            }
            Err(Trouble::Fault(row, cause)) => return Err(file.error(line_number(text, row), cause)),
            Err(Trouble::Spoilt(column, cell)) => dialect.spoil(column, cell),
        }
    }
}
