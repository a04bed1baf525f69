//! Facts as lines of text. Whatever is written here reads back as the same facts.

use std::borrow::Cow;
use std::fmt::Write;

use serde::{Deserialize, Serialize};
use slog_frontend::term::{Term, Terms, Value};

use crate::cells::{ESCAPE, NO_FIELDS, is_formula, is_integer};
use crate::json::{FIELDS, TAG};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Format {
    Tsv,
    Csv,
    Jsonl,
    Slog,
}

impl Format {
    pub fn extension(self) -> &'static str {
        ["tsv", "csv", "jsonl", "slog"][self as usize]
    }

    /// What comes before a fact's values, between them, and after them.
    pub fn frame(self, name: &str, arity: usize) -> (Cow<'static, str>, char, &'static str) {
        match self {
            Self::Slog => (format!("({name}{}", if arity == 0 { "" } else { " " }).into(), ' ', ")"),
            Self::Jsonl => (json_opening(name).into(), ',', "]}"),
            _ => (if arity == 0 { NO_FIELDS } else { "" }.into(), if self == Self::Tsv { '\t' } else { ',' }, ""),
        }
    }

    /// Appends a fact, without a line end. See [`could_pass_for_header`] for `shielded`.
    pub fn write(self, out: &mut String, terms: &Terms, name: &str, row: &[Value], shielded: bool) {
        let (opening, separator, closing) = self.frame(name, row.len());
        out.push_str(&opening);
        for (column, &value) in row.iter().enumerate() {
            out.extend((column > 0).then_some(separator));
            self.write_value(out, terms, value, shielded && column == 0, row.len() == 1);
        }
        out.push_str(closing);
    }

    /// A value `is_alone` if its fact has no other.
    #[inline]
    pub fn write_value(self, out: &mut String, terms: &Terms, value: Value, shielded: bool, is_alone: bool) {
        match (value.as_int(), self) {
            (Some(n), _) => out.push_str(itoa::Buffer::new().format(n)),
            (_, Self::Slog) => terms.write(out, value).expect("a string takes any text"),
            (_, Self::Jsonl) => write_json(out, terms, value),
            _ => self.write_cell(out, terms, value, shielded, is_alone),
        }
    }

    /// The line that names a table's columns, if the format has one.
    pub fn header(self, names: &[String]) -> Option<String> {
        let (mut terms, mut line) = (Terms::default(), String::new());
        let row = Vec::from_iter(names.iter().map(|name| terms.string(name)));
        self.write(&mut line, &terms, "", &row, false);
        (matches!(self, Self::Tsv | Self::Csv) && !names.is_empty()).then_some(line + "\n")
    }

    fn write_cell(self, out: &mut String, terms: &Terms, value: Value, shielded: bool, is_alone: bool) {
        let needs_escape = |text: &str| {
            text.starts_with(ESCAPE)
                || if self == Self::Tsv { has_any(text, b"\0\t\n\r") } else { has_any(text, b"\0") }
        };
        let text = match terms.get(value) {
            Term::Int(n) => return out.push_str(itoa::Buffer::new().format(n)),
            Term::Float(x) => return write!(out, "{x}").expect("a string takes any text"),
            Term::Str(text) if !shielded && !needs_escape(text) => text,
            _ => &format!("{ESCAPE}{}", terms.show(value)),
        };
        let is_defused = self == Self::Csv && is_formula(text);
        let needs_quotes = text.is_empty()
            || is_defused
            || is_integer(text)
            || text.starts_with(char::is_whitespace)
            || text.ends_with(char::is_whitespace)
            || text.starts_with(['"', '#', '%', '\u{feff}', '\u{1f}'])
            || text.starts_with("sep=")
            || (is_alone && could_pass_for_row(text))
            || (self == Self::Csv && has_any(text, b",;\"\t\n\r"));
        if needs_quotes {
            out.extend(["\"", if is_defused { "'" } else { "" }, &text.replace('"', "\"\""), "\""]);
        } else {
            out.push_str(text);
        }
    }
}

/// It never stops early, so that it can take many bytes at a time.
#[inline]
fn has_any<const N: usize>(text: &str, wanted: &[u8; N]) -> bool {
    text.bytes().fold(false, |any, byte| wanted.iter().fold(any, |any, &own| any | (own == byte)))
}

/// Whether a reader with no width to go by could take this text for several cells.
fn could_pass_for_row(text: &str) -> bool {
    let is_list_of_integers = |separator| {
        text.contains(separator) && text.split(separator).map(str::trim).all(|part| part.is_empty() || is_integer(part))
    };
    [' ', ','].into_iter().any(is_list_of_integers)
        || (text.contains(';') && text.split(';').map(str::trim).any(is_integer))
}

/// Whether a reader could skip a table's `first` row as a header. If so it must be written shielded.
pub fn could_pass_for_header(terms: &Terms, first: &[Value], table_has_numbers: bool) -> bool {
    table_has_numbers && first.iter().all(|&value| terms.get(value).number().is_none())
}

fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn json_opening(name: &str) -> String {
    format!("{{\"{TAG}\":{},\"{FIELDS}\":[", json_string(name))
}

fn write_json(out: &mut String, terms: &Terms, value: Value) {
    if let Term::Str(text) = terms.get(value)
        && !text.bytes().fold(false, |any, byte| any | matches!(byte, ..b' ' | b'"' | b'\\'))
    {
        return out.extend(["\"", text, "\""]);
    }
    // Each open array: what is left of it, in reverse, and what closes it.
    let (mut stack, start) = (vec![(vec![value], "")], out.len());
    while let Some((parts, close)) = stack.last_mut() {
        let Some(value) = parts.pop() else {
            out.push_str(close);
            stack.pop();
            continue;
        };
        if out.len() > start && !out.ends_with('[') {
            out.push(',');
        }
        match terms.get(value) {
            Term::Int(n) => out.push_str(itoa::Buffer::new().format(n)),
            Term::Float(x) => out.push_str(&x.to_string()),
            Term::Str(text) => out.push_str(&json_string(text)),
            Term::Fact(tag, _) => {
                let is_list = terms.is_list(tag);
                out.push_str(&if is_list { "[".into() } else { json_opening(&terms.signature(tag).name) });
                stack.push((terms.parts(value).into_iter().rev().collect(), if is_list { "]" } else { "]}" }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn shown(terms: &Terms, row: &[Value]) -> String {
        row.iter().map(|&value| format!(" {}", terms.show(value))).collect()
    }
    use crate::{DataFile, Kind};

    fn cell() -> impl Strategy<Value = (u8, String)> {
        let pieces = [
            "a", "12", "0", "-", "=", "'", "\"", ",", ";", " ", "\t", "\n", "\r", "#", "%", "\\", "é", "\0",
            "\u{feff}", "\u{a0}", "slog:", "()", "sep=", "[",
        ];
        (0..6u8, prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..4).prop_map(|pieces| pieces.concat()))
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 30_000, failure_persistence: None, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn what_is_written_reads_back(width in 0..4usize, cells in prop::collection::vec(prop::collection::vec(cell(), 3), 1..5)) {
            let mut terms = Terms::default();
            let mut value = |(kind, text): &(u8, String)| {
                let string = terms.string(text);
                match kind {
                    0 => Value::small(text.len() as i32 - 2),
                    1 => {
                        let list = terms.list(&[string]);
                        terms.fact("wrap", &[list, string])
                    }
                    _ => string,
                }
            };
            let rows: Vec<Vec<Value>> = cells.iter().map(|row| row[..width].iter().map(&mut value).collect()).collect();
            let wanted: Vec<String> = rows.iter().map(|row| shown(&terms, row)).collect();
            for (format, kind) in [(Format::Tsv, Kind::Table), (Format::Csv, Kind::Csv), (Format::Jsonl, Kind::JsonLines), (Format::Slog, Kind::Slog)] {
                let mut text = String::new();
                for (at, row) in rows.iter().enumerate() {
                    format.write(&mut text, &terms, "r", row, at == 0 && could_pass_for_header(&terms, row, rows.iter().flatten().any(|value| value.as_int().is_some())));
                    text.push('\n');
                }
                let file = DataFile::new("r".into(), kind, "r", vec![width]);
                let batch = file.parse(text.as_bytes()).map_err(|error| TestCaseError::fail(format!("{error} in {text:?}")))?.batch;
                let read: Vec<String> = batch.tables().flat_map(|(_, rows)| rows.iter()).map(|row| shown(&batch.terms, &row)).collect();
                prop_assert_eq!(&read, &wanted, "in {:?}", text);
            }
        }
    }
}
