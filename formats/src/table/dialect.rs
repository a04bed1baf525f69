//! Works out from a table's first rows how it is separated, how wide it is, and where its data starts.

use super::cells::{Cell, ESCAPE, NO_FIELDS, Separator, split_line, split_quoted};
use crate::decode::{first_line, line_number};
use crate::input::{DataFile, Kind};

const SAMPLE_ROWS: usize = 200;
const COLUMN_NAMES: &str = "a b c x y z id key name value from to src dst dest source target destination parent child left right \
    head tail subject predicate object caller callee type kind label node node1 node2 first second col1 col2 column1 column2";

#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: Separator,
    pub width: usize,
}

/// The first rows that are not blank, each with the text from its start on.
struct Sample<'a> {
    separator: Separator,
    rows: Vec<(&'a str, Vec<Cell<'a>>)>,
    /// The most common width, and how many rows have it.
    width: usize,
    agreeing: usize,
}

impl<'a> Sample<'a> {
    fn new(mut text: &'a str, separator: Separator, arities: &[usize]) -> Self {
        let mut rows = Vec::new();
        while !text.is_empty() && rows.len() < SAMPLE_ROWS {
            let mut cells = Vec::new();
            let mut rest =
                if separator == Separator::Tab { Err("") } else { split_quoted(text, separator, &mut cells) };
            if rest.is_err() {
                rest = Ok(split_line(text, &mut cells));
                let mut quoted = Vec::new();
                if let Ok(after) = split_quoted(text, separator, &mut quoted)
                    && !arities.contains(&cells.len())
                    && arities.contains(&quoted.len())
                {
                    (rest, cells) = (Ok(after), quoted);
                }
            }
            while !arities.contains(&cells.len())
                && !arities.is_empty()
                && cells.pop_if(|cell| cell.is_blank()).is_some()
            {}
            if !cells.iter().all(Cell::is_blank) {
                cells.retain(|cell| cell.text != NO_FIELDS);
                rows.push((text, cells));
            }
            text = rest.unwrap_or_default();
        }
        let count = |width: usize| rows.iter().filter(|(_, cells)| cells.len() == width).count();
        let widths = rows.iter().rev().map(|(_, cells)| cells.len());
        let width = widths.max_by_key(|width| (arities.contains(width), count(*width), *width)).unwrap_or(0);
        Self { separator, agreeing: count(width), width, rows }
    }

    fn integers(&self) -> usize {
        self.rows.iter().flat_map(|(_, cells)| cells).filter(|cell| cell.is_integer()).count()
    }

    /// How many rows at the top are titles or a header above a column of integers.
    fn heading_rows(&self) -> usize {
        let is_full = |cells: &[Cell]| cells.len() == self.width && !cells.iter().any(Cell::is_blank);
        let is_heading = |cells: &[Cell]| {
            let is_data =
                |cell: &Cell| cell.is_integer() || cell.text.starts_with(ESCAPE) || super::looks_numeric(&cell.text);
            if cells.len() == self.width { !cells.iter().any(is_data) } else { !is_data(&cells[0]) }
        };
        let count = self.rows.iter().take_while(|(_, cells)| !cells.is_empty() && is_heading(cells)).count();
        let (heading, data) = self.rows.split_at(count);
        let all_integers = |column: usize| data.iter().all(|(_, cells)| cells.get(column).is_none_or(Cell::is_integer));
        let is_plausible = count <= 4 && heading.iter().filter(|(_, cells)| is_full(cells)).count() <= 1;
        if is_plausible && !data.is_empty() && (0..self.width).any(all_integers) { count } else { 0 }
    }

    fn starts_like_header(&self) -> bool {
        let [(_, first), rest @ ..] = &self.rows[..] else { return false };
        let is_column_name = |cell: &Cell| COLUMN_NAMES.split(' ').any(|name| cell.text.eq_ignore_ascii_case(name));
        let has_digit = |cell: &Cell| cell.text.contains(|char: char| char.is_ascii_digit());
        let recurs = rest.iter().flat_map(|(_, cells)| cells).any(|cell| first.contains(cell));
        let all_named = first.iter().all(is_column_name) && first.iter().any(|cell| cell.text.len() > 1);
        let stands_out = rest.len() >= 2
            && !first.iter().any(has_digit)
            && rest.iter().all(|(_, cells)| cells.iter().any(has_digit));
        !rest.is_empty()
            && !recurs
            && (all_named || stands_out)
            && !first.iter().any(|cell| cell.text.starts_with(ESCAPE))
    }
}

fn choose<'a>(file: &DataFile, text: &'a str) -> Sample<'a> {
    let sample = |separator| Sample::new(text, separator, &file.arities);
    let (tabs, commas) = (sample(Separator::Tab), sample(Separator::Comma));
    let with_tabs = tabs.rows.iter().filter(|(row, _)| first_line(row).0.trim_end().contains('\t')).count();
    let is_quoted_tab = |(row, cells): &(&str, Vec<Cell>)| {
        first_line(row).0.matches('\t').count()
            <= cells.iter().filter(|cell| cell.is_quoted).map(|cell| cell.text.matches('\t').count()).sum()
    };
    let is_csv = file.kind == Kind::Csv;
    let fits = |sample: &Sample| file.arities.contains(&sample.width) || file.arities.is_empty();
    // Quotes that end at commas are no accident, whatever they hold.
    let has_quotes = commas.rows.iter().any(|(_, cells)| cells.iter().any(|cell| cell.is_quoted));
    if is_csv
        && has_quotes
        && commas.width > 1
        && commas.agreeing == commas.rows.len()
        && commas.rows.iter().all(is_quoted_tab)
    {
        return commas;
    }
    if 2 * with_tabs >= tabs.rows.len() && !(is_csv && commas.rows.iter().all(is_quoted_tab)) {
        let spaces = sample(Separator::Spaces);
        // Some edge lists mix tabs and spaces.
        let is_mixed = spaces.agreeing == spaces.rows.len()
            && spaces.integers() == spaces.width * spaces.rows.len()
            && spaces.integers() > tabs.integers();
        return if is_mixed && fits(&spaces) { spaces } else { tabs };
    }
    let (native, other) = if is_csv { (commas, tabs) } else { (tabs, commas) };
    let mut samples = [native, sample(Separator::Semicolon), other, sample(Separator::Spaces)];
    if !is_csv {
        samples.swap(1, 2);
    }
    let native = samples[0].separator;
    let merit = |sample: &Sample| {
        let is_foreign =
            sample.separator != native && (sample.width <= 1 || (file.arities.is_empty() && sample.integers() == 0));
        let is_steady = 2 * sample.agreeing >= sample.rows.len();
        (!is_foreign, fits(sample) && is_steady, sample.width > 1 && is_steady, sample.agreeing, sample.integers())
    };
    let is_one_column = file.arities.contains(&1) && samples[0].width == 1;
    samples.into_iter().take(if is_one_column { 1 } else { 4 }).rev().max_by_key(merit).expect("there are samples")
}

/// The dialect and the text from the first row of data on, unless there are no rows.
pub fn sniff<'a>(
    file: &DataFile,
    whole: &'a str,
    messages: &mut Vec<String>,
) -> Result<Option<(Dialect, &'a str)>, String> {
    let mut text = whole;
    while let (line, rest) = first_line(text)
        && !text.is_empty()
        && (line.trim().is_empty()
            || line.trim_start().starts_with(['#', '%'])
            || (line.starts_with("sep=") && line.len() == 5))
    {
        text = rest;
    }
    let sample = choose(file, text);
    let skipped = match file.header {
        Some(true) => sample.heading_rows().max(1),
        Some(false) => 0,
        None => sample.heading_rows(),
    };
    let place = |row: &str| format!("{}:{}", file.name(), line_number(whole, row));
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
        return Err(format!(
            "{}: the rows have {} columns, but the program uses `{}` with {arities}",
            place(first),
            sample.width,
            file.relation
        ));
    }
    Ok(Some((Dialect { separator: sample.separator, width: sample.width }, first)))
}
