//! Reads rows, once their dialect is known.

use slog_frontend::term::Batch;

use super::dialect::Dialect;
use crate::cells::{Cell, NO_FIELDS, Separator, integer_row, looks_numeric, split_line, split_quoted};
use crate::decode::lines;
use crate::file::DataFile;

/// For each column, its first string that looks like a number.
#[derive(Default)]
pub struct Lookalikes(Vec<Option<String>>);

impl Lookalikes {
    pub fn any(&self) -> bool {
        self.0.iter().any(Option::is_some)
    }

    /// With those of later rows.
    pub fn then(self, later: Self) -> Self {
        Self(self.0.into_iter().zip(later.0).map(|(own, later)| own.or(later)).collect())
    }

    pub fn warnings<'a>(&self, file: &DataFile, batches: impl Iterator<Item = &'a Batch> + Clone) -> Vec<String> {
        let rows = || batches.clone().flat_map(Batch::tables).flat_map(|(_, rows)| rows.iter());
        let warning = |(column, lookalike): (usize, &Option<String>)| {
            let text = lookalike.as_ref().filter(|_| rows().any(|row| row[column].as_int().is_some()))?;
            let (name, number) = (file.name(), column + 1);
            Some(format!(
                "{name}: warning: column {number} mixes integers with strings such as {text:?}, which will not join with them"
            ))
        };
        self.0.iter().enumerate().filter_map(warning).collect()
    }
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

/// Fails with the text from the bad row on. Unless `is_whole`, so is one that spans lines.
pub fn read_rows<'a>(
    file: &DataFile,
    dialect @ Dialect { separator, width }: Dialect,
    mut text: &'a str,
    is_whole: bool,
    batch: &mut Batch,
) -> Result<Lookalikes, (&'a str, String)> {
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
                *lookalike = Some(cell.text.to_string());
            }
        }
        rows.count += 1;
    }
    *batch.rows_mut(tag) = rows;
    Ok(Lookalikes(lookalikes))
}
