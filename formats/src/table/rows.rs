//! Reads rows, once their dialect is known.

use slog_frontend::batch::Batch;
use slog_frontend::builtin::Sort;
use slog_frontend::term::{StringQueue, Value};
use slog_probing::prefetch;

use super::dialect::Dialect;
use super::integers;
use crate::cells::{Cell, Separator, looks_numeric, plain_row, split_line, split_quoted};
use crate::decode::{Check, lines};
use crate::file::{DataFile, Mixture};

/// The limits are looked at after so many rows, and it is tried whether the next bytes are all integers.
const FIRST_CHECK: usize = 1 << 4;
const ROWS_PER_CHECK: usize = 1 << 12;
const BYTES_PER_CHECK: usize = 1 << 18;
/// The processor does not fetch ahead by itself past the end of a page.
const BYTES_AHEAD: usize = 1 << 11;

/// For each column, its first string that looks like a number.
#[derive(Default)]
pub struct Lookalikes(Vec<Option<String>>);

impl Lookalikes {
    /// With those of later rows.
    pub fn then(self, later: Self) -> Self {
        Self(self.0.into_iter().zip(later.0).map(|(own, later)| own.or(later)).collect())
    }

    /// By column.
    pub fn mixtures<'a>(
        &self,
        file: &DataFile,
        dialect: &Dialect,
        batches: impl Iterator<Item = &'a Batch> + Clone,
    ) -> Vec<Mixture> {
        let cells = |column| batches.clone().flat_map(Batch::tables).flat_map(move |(_, rows)| rows.column(column));
        let mixture = |(column, lookalike): (usize, &Option<String>)| {
            let (name, number, spoiler) = (file.name(), dialect.picks[column] + 1, &dialect.spoilers[column]);
            let warning = lookalike.as_ref().map(|text| match spoiler {
                Some(spoiler) => format!(
                    "{name}: warning: the rules compute with column {number}, but {spoiler:?} is no number, so cells such as {text:?} are read as strings"
                ),
                None => format!("{name}: warning: column {number} mixes integers with strings such as {text:?}, which will not join with them"),
            });
            Mixture { wants_numbers: spoiler.is_some() || cells(column).any(|cell| cell.as_int().is_some()), warning }
        };
        self.0.iter().enumerate().map(mixture).collect()
    }
}

pub enum Trouble<'a> {
    /// With the text from the bad row on.
    Fault(&'a str, String),
    /// A column that was being read as numbers has this cell.
    Spoilt(usize, String),
}

fn fit(cells: &mut Vec<Cell>, width: usize) -> bool {
    while cells.len() > width && cells.pop_if(|cell| cell.is_blank() || cell.has_no_fields(width == 0)).is_some() {}
    cells.len() == width
}

/// Splits the first row. With tabs, quotes hold a row together only if its lines make no sense otherwise.
fn split<'a>(
    text: &'a str,
    &Dialect { separator, width, .. }: &Dialect,
    cells: &mut Vec<Cell<'a>>,
) -> Result<&'a str, &'static str> {
    if separator != Separator::Tab {
        return split_quoted(text, separator, cells);
    }
    let rest = split_line(text, cells);
    let mut quoted = Vec::new();
    let is_open = |cell: &Cell| if cell.is_quoted { cell.text.ends_with('"') } else { cell.text.starts_with('"') };
    if (cells.len() != width.max(1) || cells.iter().any(is_open))
        && let Ok(after) = split_quoted(text, separator, &mut quoted)
        && fit(&mut quoted, width)
        && (cells.len() != width
            || lines(&text[..text.len() - after.len()])
                .any(|line| !line.is_empty() && line.split('\t').count() != width))
    {
        *cells = quoted;
        return Ok(after);
    }
    Ok(rest)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// The text has been cut at some lines, so a row that spans lines is a fault.
    Piece,
    /// It is the rest of the file, of which about so many rows are wanted.
    Rows(usize),
}

/// Returns also the text that is left.
pub fn read_rows<'a>(
    file: &DataFile,
    dialect @ Dialect { separator, width, picks, sorts, .. }: &Dialect,
    mut text: &'a str,
    extent: Extent,
    batch: &mut Batch,
    check: Check,
) -> Result<(Lookalikes, &'a str), Trouble<'a>> {
    let (tag, separator, width) = (batch.terms.tag(&file.relation, picks.len()), *separator, *width);
    let (mut rows, mut cells) = (std::mem::take(batch.rows_mut(tag)), Vec::new());
    let mut lookalikes: Vec<Option<String>> = vec![None; picks.len()];
    let (mut strings, mut queue) = (Vec::new(), StringQueue::default());
    let may_be_plain = picks.iter().copied().eq(0..width);
    let may_be_integers =
        may_be_plain && width > 0 && sorts.iter().all(|sort| matches!(sort, Sort::Any | Sort::Number | Sort::Integer));
    let mut next_check = FIRST_CHECK;
    let most = if let Extent::Rows(most) = extent { most } else { usize::MAX };
    while !text.is_empty() && rows.count < most {
        if rows.count >= next_check {
            check().map_err(|reason| Trouble::Fault(text, reason))?;
            let some = &text.as_bytes()[..if may_be_integers { text.len().min(BYTES_PER_CHECK) } else { 0 }];
            let taken = integers::read(some, separator.byte(), width, &mut rows);
            next_check = rows.count + if 2 * taken > some.len() { 1 } else { ROWS_PER_CHECK };
            text = &text[taken..];
        }
        strings.drain(..).for_each(|(at, text)| queue.push(text, at, &mut batch.terms, &mut rows.cells));
        (0..2).for_each(|line| prefetch(text.as_ptr().wrapping_add(BYTES_AHEAD + 64 * line)));
        if may_be_plain && let Some(length) = plain_row(text, separator.byte(), sorts, &mut rows.cells, &mut strings) {
            rows.count += 1;
            text = &text[length..];
            continue;
        }
        rows.cells.truncate(rows.count * picks.len());
        strings.clear();
        let rest = split(text, dialect, &mut cells).map_err(|cause| Trouble::Fault(text, cause.to_owned()))?;
        let row = std::mem::replace(&mut text, rest);
        if cells.iter().all(Cell::is_blank) {
            continue;
        }
        if !fit(&mut cells, width)
            || (extent == Extent::Piece && lines(&row[..row.len() - rest.len()]).nth(1).is_some())
        {
            return Err(Trouble::Fault(
                row,
                format!("this row has {} columns, but the others have {width}", cells.len()),
            ));
        }
        for (column, (&pick, &sort)) in picks.iter().zip(sorts).enumerate() {
            let (cell, lookalike) = (&cells[pick], &mut lookalikes[column]);
            let later =
                cell.plain_text(sort).inspect(|text| strings.push((rows.cells.count(), *text))).map(|_| Value::node(0));
            let value = later.or_else(|| cell.value(sort, separator, &mut batch.terms)).ok_or_else(|| match sort {
                Sort::Number => Trouble::Spoilt(column, cell.text.to_string()),
                _ => Trouble::Fault(
                    row,
                    format!("column {} is declared to hold {}, but has {:?}", pick + 1, sort.plural(), cell.text),
                ),
            })?;
            rows.cells.push(value);
            if sort == Sort::Any && lookalike.is_none() && value.as_int().is_none() && looks_numeric(&cell.text) {
                *lookalike = Some(cell.text.to_string());
            }
        }
        rows.count += 1;
    }
    strings.into_iter().for_each(|(at, text)| queue.push(text, at, &mut batch.terms, &mut rows.cells));
    queue.finish(&mut batch.terms, &mut rows.cells);
    *batch.rows_mut(tag) = rows;
    Ok((Lookalikes(lookalikes), text))
}
