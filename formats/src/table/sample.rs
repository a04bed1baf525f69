//! A table's first rows, as one separator would split them.

use slog_frontend::builtin::Sort;

use crate::cells::{Cell, ESCAPE, Separator, looks_numeric, split_line, split_quoted};

pub const SAMPLE_ROWS: usize = 200;
const COLUMN_NAMES: &str = "a b c x y z id key name value from to src dst dest source target destination parent child left right \
    head tail subject predicate object caller callee type kind label node node1 node2 first second col1 col2 column1 column2";

/// The first rows that are not blank, each with the text from its start on.
pub struct Sample<'a> {
    pub separator: Separator,
    pub rows: Vec<(&'a str, Vec<Cell<'a>>)>,
    /// The most common width, and how many rows have it.
    pub width: usize,
    pub agreeing: usize,
}

impl<'a> Sample<'a> {
    pub fn new(text: &'a str, separator: Separator, arities: &[usize]) -> Self {
        Self::of_rows(SAMPLE_ROWS, text, separator, arities)
    }

    pub fn of_rows(most: usize, mut text: &'a str, separator: Separator, arities: &[usize]) -> Self {
        let mut rows = Vec::new();
        while !text.is_empty() && rows.len() < most {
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
                cells.retain(|cell| !cell.has_no_fields(arities.contains(&0) && !arities.contains(&1)));
                rows.push((text, cells));
            }
            text = rest.unwrap_or_default();
        }
        let count = |width: usize| rows.iter().filter(|(_, cells)| cells.len() == width).count();
        let widths = rows.iter().rev().map(|(_, cells)| cells.len());
        let width = widths.max_by_key(|width| (arities.contains(width), count(*width), *width)).unwrap_or(0);
        Self { separator, agreeing: count(width), width, rows }
    }

    pub fn is_steady(&self) -> bool {
        2 * self.agreeing >= self.rows.len()
    }

    pub fn is_even(&self) -> bool {
        self.agreeing == self.rows.len()
    }

    /// Whether the rows below any heading hold nothing but integers.
    pub fn is_all_integers(&self) -> bool {
        self.rows[self.heading_rows()..].iter().flat_map(|(_, cells)| cells).all(Cell::is_integer)
    }

    pub fn integers(&self) -> usize {
        self.rows.iter().flat_map(|(_, cells)| cells).filter(|cell| cell.is_integer()).count()
    }

    /// How many rows at the top are titles or a header above a column of integers.
    pub fn heading_rows(&self) -> usize {
        self.heading_rows_for(&vec![Sort::Any; self.width])
    }

    /// As `heading_rows`, where some columns are to be read as numbers or as strings.
    pub fn heading_rows_for(&self, sorts: &[Sort]) -> usize {
        let is_full = |cells: &[Cell]| cells.len() == self.width && !cells.iter().any(Cell::is_blank);
        let is_heading = |cells: &[Cell]| {
            let is_data = |cell: &Cell| cell.is_integer() || cell.text.starts_with(ESCAPE) || looks_numeric(&cell.text);
            if cells.len() == self.width { !cells.iter().any(is_data) } else { !is_data(&cells[0]) }
        };
        let count = self.rows.iter().take_while(|(_, cells)| !cells.is_empty() && is_heading(cells)).count();
        let (heading, data) = self.rows.split_at(count);
        let is_numeric = |column: usize| {
            let mut cells = data.iter().filter_map(|(_, cells)| cells.get(column));
            match sorts[column] {
                Sort::Any => cells.all(Cell::is_integer),
                Sort::Number => cells.all(|cell| cell.number().is_some()),
                Sort::Integer | Sort::Float => true,
                Sort::String => false,
            }
        };
        let is_plausible = count <= 4 && heading.iter().filter(|(_, cells)| is_full(cells)).count() <= 1;
        if is_plausible && !data.is_empty() && (0..self.width).any(is_numeric) { count } else { 0 }
    }

    pub fn starts_like_header(&self) -> bool {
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
