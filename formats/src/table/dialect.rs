//! Works out from a table's first rows how it is separated, how wide it is, and where its data starts.

use slog_frontend::builtin::Sort;

use super::sample::Sample;
use super::{comments, names};
use crate::cells::{Cell, Separator};
use crate::decode::{first_line, line_number};
use crate::file::{DataFile, Kind};

const SEPARATORS: [Separator; 4] = [Separator::Tab, Separator::Comma, Separator::Semicolon, Separator::Spaces];

pub struct Dialect {
    pub separator: Separator,
    pub width: usize,
    /// For each of the relation's columns: the file's column, and how to read it.
    pub picks: Vec<usize>,
    pub sorts: Vec<Sort>,
    /// The cell, if any, that keeps a column from being read as numbers.
    pub spoilers: Vec<Option<String>>,
}

impl Dialect {
    fn new(file: &DataFile, separator: Separator, width: usize, picks: Vec<usize>, rows: &[(&str, Vec<Cell>)]) -> Self {
        let mut dialect =
            Self { separator, width, sorts: file.sorts(picks.len()), spoilers: vec![None; picks.len()], picks };
        for column in 0..dialect.picks.len() {
            let mut cells =
                rows.iter().filter(|(_, cells)| cells.len() == width).map(|(_, cells)| &cells[dialect.picks[column]]);
            if let Some(cell) = cells.find(|cell| dialect.sorts[column] == Sort::Number && cell.number().is_none()) {
                dialect.spoil(column, cell.text.to_string());
            }
        }
        dialect
    }

    pub fn spoil(&mut self, column: usize, cell: String) {
        (self.sorts[column], self.spoilers[column]) = (Sort::Any, Some(cell));
    }
}

/// Whether a `.csv` is tab-separated, as Soufflé writes it.
fn is_tabbed_csv(tabs: &Sample, commas: &Sample) -> bool {
    let quotes_its_tabs = |(row, cells): &(&str, Vec<Cell>)| {
        let quoted = cells.iter().filter(|cell| cell.is_quoted).map(|cell| cell.text.matches('\t').count());
        first_line(row).0.matches('\t').count() <= quoted.sum()
    };
    let with_tabs = tabs.rows.iter().filter(|(row, _)| first_line(row).0.trim_end().contains('\t')).count();
    2 * with_tabs >= tabs.rows.len() && !commas.rows.iter().all(quotes_its_tabs)
}

/// The reading to take, and another separator that a writer could as well have meant.
fn choose<'a>(file: &DataFile, text: &'a str) -> (Sample<'a>, Option<Separator>) {
    let [tabs, commas, semicolons, spaces] = SEPARATORS.map(|separator| Sample::new(text, separator, &file.arities));
    let has_width = |sample: &Sample| match file.arities[..] {
        [] => sample.width > 1,
        _ => file.arities.contains(&sample.width),
    };
    let fits = |sample: &Sample| has_width(sample) && sample.is_steady();
    let prefers_commas = file.kind == Kind::Csv && !(is_tabbed_csv(&tabs, &commas) && (fits(&tabs) || !fits(&commas)));
    let (named, other) = if prefers_commas { (commas, tabs) } else { (tabs, commas) };
    let mut guesses = if prefers_commas { vec![semicolons, other, spaces] } else { vec![other, semicolons, spaces] };
    // Text is full of spaces and commas, so with no width to go by only integers speak for a guess.
    let is_evident = |guess: &Sample| match (file.names_separator(), guess.separator) {
        (true, Separator::Spaces | Separator::Comma) => guess.is_all_integers(),
        _ => guess.integers() > 0,
    };
    guesses.retain(|guess| guess.width > 1 && fits(guess) && (!file.arities.is_empty() || is_evident(guess)));
    guesses.sort_by_key(|guess| std::cmp::Reverse((guess.agreeing, guess.integers())));
    let is_credible = |guess: &Sample| guess.separator != Separator::Spaces || guess.is_all_integers();
    // Some edge lists mix tabs and spaces, and some spreadsheets write decimal commas between semicolons.
    let is_better = |guess: &Sample| !named.is_even() && guess.is_even() && named.width > 1 && is_credible(guess);
    let better = if fits(&named) { guesses.iter().position(is_better) } else { (!guesses.is_empty()).then_some(0) };
    let chosen = better.map_or(named, |at| guesses.remove(at));
    let differs = |guess: &Sample| guess.rows.iter().zip(&chosen.rows).any(|(own, other)| own.1 != other.1);
    let rival = guesses.iter().find(|guess| guess.agreeing >= chosen.agreeing && is_credible(guess) && differs(guess));
    let rival = rival.map(|guess| guess.separator);
    (chosen, rival)
}

/// Takes off the line with which Excel names a file's separator.
fn declared_separator(text: &str) -> (Option<Separator>, &str) {
    let (line, rest) = first_line(text);
    match line.strip_prefix("sep=") {
        Some("\t") => (Some(Separator::Tab), rest),
        Some(",") => (Some(Separator::Comma), rest),
        Some(";") => (Some(Separator::Semicolon), rest),
        Some(other) if other.len() == 1 => (None, rest),
        _ => (None, text),
    }
}

/// The dialect and the text from the first row of data on, unless there are no rows.
pub fn sniff<'a>(
    file: &DataFile,
    whole: &'a str,
    messages: &mut Vec<String>,
) -> Result<Option<(Dialect, &'a str)>, String> {
    let place = |row: &str| format!("{}:{}", file.name(), line_number(whole, row));
    let (declared, text) = declared_separator(whole);
    if file.header != Some(false) {
        let separators = declared.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
        if let Some(header) =
            names::find(file, text, &separators).map_err(|(row, cause)| format!("{}: {cause}", place(row)))?
        {
            let titles = header.above.iter().filter(|row| !row.trim_start().starts_with(['#', '%']));
            messages
                .extend(titles.map(|row| format!("{}: note: skipped {:?} as a title", place(row), first_line(row).0)));
            return Ok(Some((Dialect::new(file, header.separator, header.width, header.picks, &[]), header.rest)));
        }
    }
    let read = |text: &'a str| match declared {
        Some(separator) => (Sample::new(text, separator, &file.arities), None),
        None => choose(file, text),
    };
    let (text, notes) = comments::skip(file, text, |text| read(text).0);
    messages.extend(notes.into_iter().map(|(row, note)| format!("{}: note: {note}", place(row))));
    let (sample, rival) = read(text);
    if let Some(rival) = rival {
        let (chosen, rival) = (sample.separator.name(), rival.name());
        messages.push(format!("{}: note: the rows are split at {chosen}, though {rival} would fit too", place(text)));
    }
    let heading = sample.heading_rows_for(&file.sorts(sample.width));
    let skipped = match file.header {
        Some(true) => heading.max(1),
        Some(false) => 0,
        None => heading,
    };
    if file.header.is_none() {
        let note = |(row, _): &(&str, _)| {
            format!("{}: note: skipped {:?} as a header or title (--no-header keeps it)", place(row), first_line(row).0)
        };
        messages.extend(sample.rows[..skipped].iter().map(note));
        if skipped == 0 && sample.starts_like_header() {
            messages.push(format!(
                "{}: warning: this row looks like a header, but is read as a fact: say --header or --no-header",
                place(sample.rows[0].0)
            ));
        }
    }
    let Some((first, _)) = sample.rows.get(skipped) else { return Ok(None) };
    if !file.arities.is_empty() && !file.arities.contains(&sample.width) {
        let arities = file.arities.iter().map(usize::to_string).collect::<Vec<_>>().join(" or ");
        let named = file
            .readings
            .iter()
            .flatten()
            .filter(|column| !column.name.is_empty())
            .map(|column| format!("`{}`", column.name));
        let named =
            named.reduce(|all, name| format!("{all}, {name}")).map(|all| format!(", and no header has all of {all}"));
        let named = named.unwrap_or_default();
        return Err(format!(
            "{}: the rows have {} columns, but the program uses `{}` with {arities}{named}",
            place(first),
            sample.width,
            file.relation
        ));
    }
    let picks = (0..sample.width).collect();
    Ok(Some((Dialect::new(file, sample.separator, sample.width, picks, &sample.rows[skipped..]), first)))
}
