//! Writes a relation. Any thread may render some of its rows, and one then takes the pieces in order.

use std::hash::BuildHasher;
use std::io::Write;
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use rusqlite::types::Value as Cell;
use rustc_hash::FxBuildHasher;
use slog_formats::partial::PartialFile;
use slog_frontend::symbol;
use slog_frontend::term::{Terms, Value};

use super::port::{Medium, Port};
use super::spell::{Style, is_text, spell, text_of};
use super::sqlite::Outcome;
use super::{json, sqlite};
use crate::schema::Schema;
use crate::syntax::ast::Sort;
use crate::types::{Field, Types};

const RULE: &str = "===============\n";
const JSON_SEPARATOR: &str = ",\n";
/// Text is encoded while it is still in the cache.
const BYTES_AT_ONCE: usize = 1 << 15;
const SPELLINGS_KEPT: usize = 1 << 8;

/// Shows its argument each of some rows.
pub type Rows<'a> = &'a dyn Fn(&mut dyn FnMut(&Terms, &[Value]));

#[derive(Default)]
pub struct Rendered {
    bytes: Vec<u8>,
    cells: Vec<Vec<Cell>>,
}

enum Target {
    Terminal,
    File(PartialFile, std::fs::File),
    /// A device or a pipe.
    Stream(std::fs::File),
    Database(sqlite::Table),
}

pub struct Sink<'a> {
    port: &'a Port,
    target: Target,
    has_rows: bool,
}

/// Turns text into a piece of a file. Each piece of a compressed file is a gzip member of its own.
enum Encoder {
    Plain(Vec<u8>),
    Compressed(Box<GzEncoder<Vec<u8>>>),
}

impl Encoder {
    fn of(port: &Port) -> Self {
        match port.is_compressed && port.file.is_some() {
            true => Self::Compressed(GzEncoder::new(Vec::new(), Compression::fast()).into()),
            false => Self::Plain(Vec::new()),
        }
    }

    fn put(&mut self, text: &str) {
        match self {
            Self::Plain(bytes) => bytes.extend_from_slice(&symbol::to_bytes(text)),
            Self::Compressed(encoder) => encoder.write_all(&symbol::to_bytes(text)).expect("a vector takes any bytes"),
        }
    }

    fn finish(mut self, text: &str) -> Vec<u8> {
        self.put(text);
        match self {
            Self::Plain(bytes) => bytes,
            Self::Compressed(encoder) => encoder.finish().expect("a vector takes any bytes"),
        }
    }
}

/// The text of some records and branches, each with its type. The same few, such as contexts, fill many rows.
#[derive(Default)]
struct Spellings(Vec<(Option<(usize, Value)>, String)>);

impl Spellings {
    #[inline]
    fn of(&mut self, typed: (usize, Value), spell: impl FnOnce(&mut String)) -> &str {
        self.0.resize_with(SPELLINGS_KEPT, Default::default);
        let (known, text) = &mut self.0[FxBuildHasher.hash_one(typed) as usize % SPELLINGS_KEPT];
        if known.replace(typed) != Some(typed) {
            text.clear();
            spell(text);
        }
        text
    }
}

impl Port {
    #[inline]
    fn spell_cell(&self, text: &mut String, value: Value, sort: Sort, context: (&Terms, &Types)) {
        match self.is_rfc4180 && is_text(sort) {
            true => text.extend(["\"", &text_of(value, sort, context).replace('"', "\"\""), "\""]),
            false => spell(text, value, sort, Style::Bare, context),
        }
    }

    fn spell_row(
        &self,
        (text, spellings): (&mut String, &mut Spellings),
        row: &[Value],
        columns: &[Field],
        context: (&Terms, &Types),
    ) {
        for (at, (&value, column)) in row.iter().zip(columns).enumerate() {
            text.push_str(if at > 0 { &self.delimiter } else { "" });
            let spell = |text: &mut String| self.spell_cell(text, value, column.of_type.sort, context);
            match column.of_type.sort {
                Sort::Compound(of_type) => text.push_str(spellings.of((of_type, value), spell)),
                Sort::Primitive(_) => spell(text),
            }
        }
        text.push_str(if row.is_empty() { "()\n" } else { "\n" });
    }

    pub fn render(&self, schema: &Schema, rows: Rows) -> Rendered {
        let (relation, mut encoder) = (&schema.relations[self.relation], Encoder::of(self));
        let (mut text, mut cells, mut separator, mut spellings) = (String::new(), Vec::new(), "", Spellings::default());
        rows(&mut |terms, row| {
            match (self.medium, (terms, &schema.types)) {
                (Medium::Sqlite, context) => cells.push(sqlite::cells(row, relation, context)),
                (Medium::Json, context) => {
                    text.push_str(std::mem::replace(&mut separator, JSON_SEPARATOR));
                    json::write(&mut text, row, &relation.columns, self.has_objects, context);
                }
                (Medium::Table, context) => {
                    self.spell_row((&mut text, &mut spellings), row, &relation.columns, context)
                }
            }
            if text.len() >= BYTES_AT_ONCE {
                encoder.put(&text);
                text.clear();
            }
        });
        Rendered { bytes: encoder.finish(&text), cells }
    }

    /// `folder` is the one that `-D` names.
    pub fn create(&self, schema: &Schema, folder: &Path) -> Outcome<Sink<'_>> {
        let relation = &schema.relations[self.relation];
        let target = match self.path(folder) {
            None => Target::Terminal,
            Some(path) if self.medium == Medium::Sqlite => {
                Target::Database(sqlite::Table::create(&path, &self.name, relation)?)
            }
            Some(path) if path.symlink_metadata().is_ok_and(|it| !it.is_file()) => {
                Target::Stream(std::fs::File::create(path)?)
            }
            Some(path) => {
                let (partial, file) = PartialFile::create(&path)?;
                Target::File(partial, file)
            }
        };
        let names = Vec::from_iter(relation.columns.iter().map(|it| &*it.name)).join(&self.delimiter);
        let header = if self.has_header { names + "\n" } else { String::new() };
        let mut sink = Sink { port: self, target, has_rows: false };
        sink.put_text(match (self.medium, &self.file) {
            (Medium::Json, _) => "[".into(),
            (_, None) => format!("---------------\n{}\n{header}{RULE}", self.name),
            _ => header,
        })?;
        Ok(sink)
    }
}

impl Sink<'_> {
    fn put_text(&mut self, text: String) -> Outcome {
        self.put(&Encoder::of(self.port).finish(&text))
    }

    fn put(&mut self, bytes: &[u8]) -> Outcome {
        match &mut self.target {
            Target::Terminal => std::io::stdout().write_all(bytes)?,
            Target::File(_, file) | Target::Stream(file) => file.write_all(bytes)?,
            Target::Database(_) => {}
        }
        Ok(())
    }

    pub fn append(&mut self, piece: Rendered) -> Outcome {
        if let Target::Database(table) = &self.target {
            piece.cells.iter().try_for_each(|row| table.insert(row))?;
        }
        if std::mem::replace(&mut self.has_rows, true) && self.port.medium == Medium::Json {
            self.put_text(JSON_SEPARATOR.into())?;
        }
        self.put(&piece.bytes)
    }

    /// Returns the file that it has delivered, if any.
    pub fn finish(mut self) -> Outcome<Option<PartialFile>> {
        match (self.port.medium, &self.port.file) {
            (Medium::Json, _) => self.put_text("]\n".into())?,
            (_, None) => self.put_text(RULE.into())?,
            _ => {}
        }
        match self.target {
            Target::File(partial, _) => return Ok(Some(partial.deliver().map(|()| partial)?)),
            Target::Database(table) => table.commit()?,
            Target::Terminal | Target::Stream(_) => {}
        }
        Ok(None)
    }
}
