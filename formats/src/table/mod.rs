//! Delimited text, as people really save it.

pub mod cells;
mod comments;
mod dialect;
mod sample;

use cells::{Cell, NO_FIELDS, Separator, integer_row, looks_numeric, split_line, split_quoted};
use dialect::Dialect;
pub use dialect::sniff;

use crate::decode::{line_number, lines};
use crate::file::{DataFile, Loaded};

pub fn read(file: &DataFile, text: &str, loaded: &mut Loaded) -> Result<(), String> {
    let Some((dialect, rows)) = sniff(file, text, &mut loaded.messages)? else {
        // An empty file still says that its relation is an input.
        file.arities.iter().for_each(|&arity| _ = loaded.batch.terms.tag(&file.relation, arity));
        return Ok(());
    };
    read_rows(file, dialect, rows, true, loaded).map_err(|(row, cause)| file.error(line_number(text, row), cause))
}

fn fit(cells: &mut Vec<Cell>, width: usize) -> bool {
    while cells.len() > width && cells.pop_if(|cell| cell.is_blank() || cell.text == NO_FIELDS).is_some() {}
    cells.len() == width
}

/// Splits the first row. With tabs, quotes hold a row together only if its lines make no sense otherwise.
fn split<'a>(
    text: &'a str,
    Dialect { separator, width }: Dialect,
    cells: &mut Vec<Cell<'a>>,
) -> Result<&'a str, &'static str> {
    if separator != Separator::Tab {
        return split_quoted(text, separator, cells);
    }
    let rest = split_line(text, cells);
    let mut quoted = Vec::new();
    if cells.iter().any(|cell| !cell.is_quoted && cell.text.starts_with('"'))
        && let Ok(after) = split_quoted(text, separator, &mut quoted)
        && fit(&mut quoted, width)
        && lines(&text[..text.len() - after.len()]).any(|line| !line.is_empty() && line.split('\t').count() != width)
    {
        *cells = quoted;
        return Ok(after);
    }
    Ok(rest)
}

/// Fails with the text from the bad row on. Unless `is_whole`, so is one that may span lines or lead to a warning.
pub fn read_rows<'a>(
    file: &DataFile,
    dialect: Dialect,
    mut text: &'a str,
    is_whole: bool,
    loaded: &mut Loaded,
) -> Result<(), (&'a str, String)> {
    let (Dialect { separator, width }, batch) = (dialect, &mut loaded.batch);
    let tag = batch.terms.tag(&file.relation, width);
    let (mut rows, mut cells) = (std::mem::take(batch.rows_mut(tag)), Vec::new());
    let mut lookalikes: Vec<Option<String>> = vec![None; width];
    while !text.is_empty() {
        if let Some(length) = integer_row(text.as_bytes(), separator.byte(), width, &mut rows.cells) {
            rows.count += 1;
            text = &text[length..];
            continue;
        }
        rows.cells.truncate(rows.count * width);
        let rest = split(text, dialect, &mut cells).map_err(|cause| (text, cause.to_owned()))?;
        let row = std::mem::replace(&mut text, rest);
        if cells.iter().all(Cell::is_blank) {
            continue;
        }
        if !fit(&mut cells, width) || (!is_whole && lines(&row[..row.len() - rest.len()]).nth(1).is_some()) {
            return Err((row, format!("this row has {} columns, but the others have {width}", cells.len())));
        }
        for (cell, lookalike) in cells.iter().zip(&mut lookalikes) {
            rows.cells.push(cell.value(separator, &mut batch.terms).map_err(|cause| (row, cause))?);
            if lookalike.is_none() && !cell.is_integer() && looks_numeric(&cell.text) {
                if !is_whole {
                    return Err((row, "the warning about this depends on the other rows".into()));
                }
                *lookalike = Some(cell.text.to_string());
            }
        }
        rows.count += 1;
    }
    for (column, lookalike) in lookalikes.iter().enumerate() {
        if let Some(text) = lookalike.as_ref().filter(|_| rows.iter().any(|row| row[column].as_int().is_some())) {
            let name = file.name();
            loaded.messages.push(format!("{name}: warning: column {} mixes integers with strings such as {text:?}, which will not join with them", column + 1));
        }
    }
    *batch.rows_mut(tag) = rows;
    Ok(())
}
