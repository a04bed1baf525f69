//! Finds a header that has all the names which the program declares for a relation's columns.

use crate::cells::{Cell, Separator};
use crate::file::DataFile;

use super::sample::Sample;

/// A header may stand below a few titles and comments.
const MOST_ROWS_ABOVE: usize = 20;

pub struct Header<'a> {
    pub separator: Separator,
    pub width: usize,
    /// For each of the relation's columns, the file's.
    pub picks: Vec<usize>,
    /// The text from each row above it on, and from the row below it.
    pub above: Vec<&'a str>,
    pub rest: &'a str,
}

fn position(cells: &[Cell], name: &str) -> Result<Option<usize>, String> {
    // A header may be written as a comment, and a name in a program can hold no space.
    let fold = |text: &str| text.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    let mut found = (0..cells.len()).filter(|&at| fold(&cells[at].text) == fold(name));
    match (found.next(), found.next()) {
        (Some(_), Some(_)) => Err(format!("two columns are called `{name}`")),
        (first, _) => Ok(first),
    }
}

/// Fails with the text from the row at fault on.
pub fn find<'a>(
    file: &DataFile,
    text: &'a str,
    separators: &[Separator],
) -> Result<Option<Header<'a>>, (&'a str, String)> {
    let declared = file.readings.iter().filter(|columns| columns.iter().all(|column| !column.name.is_empty()));
    for (columns, &separator) in declared.flat_map(|columns| separators.iter().map(move |it| (columns, it))) {
        let rows = Sample::of_rows(MOST_ROWS_ABOVE, text, separator, &[]).rows;
        for (at, (row, cells)) in rows.iter().enumerate() {
            let picks: Result<Option<Vec<usize>>, String> =
                columns.iter().map(|it| position(cells, &it.name).transpose()).collect::<Option<_>>().transpose();
            if let Some(picks) = picks.map_err(|cause| (*row, cause))?.filter(|picks| !picks.is_empty()) {
                let (above, rest) = (rows[..at].iter().map(|it| it.0).collect(), crate::decode::first_line(row).1);
                return Ok(Some(Header { separator, width: cells.len(), picks, above, rest }));
            }
            let is_full = cells.iter().filter(|cell| !cell.is_blank()).count() >= columns.len();
            if is_full && !row.trim_start().starts_with(['#', '%']) {
                break;
            }
        }
    }
    Ok(None)
}
