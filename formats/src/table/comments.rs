//! Tells the comments on top of a table from rows whose first cell merely starts with `#` or `%`.

use super::sample::Sample;
use crate::cells::Cell;
use crate::decode::first_line;
use crate::file::DataFile;

const MARKS: [char; 2] = ['#', '%'];

fn is_marked(line: &str) -> bool {
    line.trim_start().starts_with(MARKS)
}

/// Whether a space or nothing follows the marks, as in `# Nodes: 3`.
fn reads_as_prose(line: &str) -> bool {
    is_marked(line) && line.trim_start().trim_start_matches(MARKS).chars().next().is_none_or(|next| next == ' ')
}

/// The text from each of the first lines that are blank or `is_skipped`, leaving out the blank ones, and then the rest.
fn leading(mut text: &str, is_skipped: fn(&str) -> bool) -> (Vec<&str>, &str) {
    let mut skipped = Vec::new();
    while let (line, rest) = first_line(text)
        && !text.is_empty()
        && (line.trim().is_empty() || is_skipped(line))
    {
        skipped.extend(is_skipped(line).then_some(text));
        text = rest;
    }
    (skipped, text)
}

/// Returns the text below the comments, and notes for the user, each with the text from its row on.
pub fn skip<'a>(
    file: &DataFile,
    text: &'a str,
    read: impl Fn(&'a str) -> Sample<'a>,
) -> (&'a str, Vec<(&'a str, String)>) {
    let (marked, unmarked) = leading(text, is_marked);
    if marked.is_empty() {
        return (unmarked, Vec::new());
    }
    let below = [unmarked, leading(text, reads_as_prose).1, text].into_iter().find(|text| !text.is_empty());
    let table = read(below.unwrap_or(text));
    let is_integer_column = |column: &usize| {
        let mut cells = table.rows[table.heading_rows()..].iter().map(|(_, cells)| cells.get(*column));
        !unmarked.is_empty() && cells.all(|cell| cell.is_some_and(Cell::is_integer))
    };
    let integer_columns: Vec<usize> = (0..table.width).filter(is_integer_column).collect();
    let is_used = file.arities.is_empty() || file.arities.contains(&table.width);
    let cells_of = |row: &'a str| {
        let own = Sample::of_rows(1, row, table.separator, &[table.width]);
        own.rows.into_iter().next().map(|(_, cells)| cells).filter(|cells| cells.len() == table.width)
    };
    let is_row = |row: &&'a str| {
        let Some(cells) = cells_of(row).filter(|_| is_used) else { return false };
        let matches_columns = integer_columns.iter().all(|&column| cells[column].is_integer());
        match (reads_as_prose(first_line(row).0), file.header) {
            (true, Some(false)) | (false, None) => matches_columns,
            (false, Some(_)) => true,
            (true, _) => false,
        }
    };
    let comments = marked.iter().rposition(|row| !is_row(row)).map_or(0, |last| last + 1);
    let mut notes = Vec::new();
    let mut doubtful = marked[..comments].iter().filter(|row| cells_of(row).is_some());
    if let Some(&row) = doubtful.next() {
        let more = match doubtful.count() {
            0 => String::new(),
            count => format!(" and {count} more like it"),
        };
        let line = first_line(row).0;
        notes.push((row, format!("skipped {line:?}{more} as a comment (quote the first cell to make it a row)")));
    }
    let is_unlike_the_rest = || table.rows.iter().flat_map(|(_, cells)| cells).all(|cell| !is_marked(&cell.text));
    if let Some(&row) = marked.get(comments).filter(|_| file.header.is_none() && is_unlike_the_rest()) {
        notes.push((row, format!("read {:?} as a row (a comment has a space after its mark)", first_line(row).0)));
    }
    (marked.get(comments).copied().unwrap_or(unmarked), notes)
}
