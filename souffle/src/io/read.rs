//! Reads a relation's facts, and cuts a table into cells.

use std::borrow::Cow;
use std::path::Path;

use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::symbol;
use slog_threads::Pool;

use super::cell::read_cell;
use super::plain::Plain;
use super::port::{Medium, Port};
use super::{json, sqlite};
use crate::schema::Schema;
use crate::syntax::ast::Sort;

enum Trouble {
    /// More text may close the quote.
    Unclosed,
    AfterQuote,
}

struct Cutter<'a> {
    port: &'a Port,
    rest: &'a str,
    line: usize,
}

/// A delimiter is nearly always one byte, for which a call to compare them costs most.
#[inline]
fn starts_with(bytes: &[u8], delimiter: &[u8]) -> bool {
    bytes.first() == delimiter.first() && (delimiter.len() == 1 || bytes.starts_with(delimiter))
}

impl<'a> Cutter<'a> {
    /// The length of a cell that is not quoted. A record has commas of its own.
    fn bare_length(&self, may_nest: bool) -> usize {
        let (delimiter, bytes, mut depth) = (self.port.delimiter.as_bytes(), self.rest.as_bytes(), 0);
        let is_end = |&at: &usize| bytes[at] == b'\n' || starts_with(&bytes[at..], delimiter);
        if !may_nest {
            return memchr::memchr2_iter(b'\n', delimiter[0], bytes).find(is_end).unwrap_or(bytes.len());
        }
        let is_outer_end = |at: &usize| {
            depth += i32::from(b"[(".contains(&bytes[*at])) - i32::from(b"])".contains(&bytes[*at]));
            (depth <= 0 || bytes[*at] == b'\n') && is_end(at)
        };
        (0..bytes.len()).find(is_outer_end).unwrap_or(bytes.len())
    }

    fn quoted(&mut self) -> Result<Cow<'a, str>, Trouble> {
        let mut end = 0;
        while self.rest[end..].starts_with('"') {
            end += 2 + self.rest[end + 1..].find('"').ok_or(Trouble::Unclosed)?;
        }
        let cell = self.rest[1..end - 1].replace("\"\"", "\"");
        (self.rest, self.line) = (&self.rest[end..], self.line + cell.matches('\n').count());
        Ok(cell.into())
    }

    /// Returns also whether its line has more.
    fn cell(&mut self, may_nest: bool) -> Result<(Cow<'a, str>, bool), Trouble> {
        let cell = if self.port.is_rfc4180 && self.rest.starts_with('"') {
            self.quoted()?
        } else {
            let (cell, rest) = self.rest.split_at(self.bare_length(may_nest));
            self.rest = rest;
            cell.strip_suffix('\r').filter(|_| rest.is_empty() || rest.starts_with('\n')).unwrap_or(cell).into()
        };
        let next_line = self
            .rest
            .strip_prefix('\n')
            .or_else(|| self.rest.strip_prefix("\r\n"))
            .or(self.rest.is_empty().then_some(""));
        let rest = next_line.or_else(|| {
            let delimiter = self.port.delimiter.as_bytes();
            starts_with(self.rest.as_bytes(), delimiter).then(|| &self.rest[delimiter.len()..])
        });
        self.rest = rest.ok_or(Trouble::AfterQuote)?;
        Ok((cell, next_line.is_none()))
    }
}

/// A table that is being read.
struct Table<'a> {
    port: &'a Port,
    schema: &'a Schema,
    name: &'a str,
    line: usize,
    /// The text of an earlier block that could not be read by itself.
    unread: String,
    batch: Batch,
}

impl<'a> Table<'a> {
    /// It starts after a line, which is 0 at the start of the file.
    fn new(port: &'a Port, schema: &'a Schema, name: &'a str, line: usize) -> Self {
        let mut batch = Batch::default();
        batch.terms.tag(&schema.relations[port.relation].name, port.columns.len());
        Self { port, schema, name, line, unread: String::new(), batch }
    }

    /// Reads some whole lines.
    fn read(&mut self, block: Result<Cow<[u8]>, String>, outlet: &mut Outlet) -> Result<(), String> {
        let Self { port, schema, name, line, .. } = *self;
        let block = block.map_err(|cause| format!("cannot read {name}: {cause}"))?;
        let text = symbol::from_bytes(&block);
        let text = if self.unread.is_empty() { text } else { (std::mem::take(&mut self.unread) + &text).into() };
        let mut cutter = Cutter { port, rest: &text, line };
        if port.has_header && line == 0 {
            (cutter.rest, cutter.line) = (text.split_once('\n').map_or("", |(_, rows)| rows), 1);
        }
        port.read_table(&mut cutter, schema, (&mut self.batch, outlet))
            .map_err(|cause| format!("{name}:{}: {cause}", cutter.line))?;
        (self.unread, self.line) = (cutter.rest.into(), cutter.line);
        Ok(())
    }

    fn finish(self) -> Result<Batch, String> {
        let Self { name, line, unread, batch, .. } = self;
        if unread.is_empty() { Ok(batch) } else { Err(format!("{name}:{}: a quote is never closed", line + 1)) }
    }
}

impl Port {
    /// `folder` is the one that `-F` names. Returns what the outlet has not taken.
    pub fn read(&self, schema: &Schema, folder: &Path, outlet: &mut Outlet) -> Result<Batch, String> {
        let (relation, mut batch) = (&schema.relations[self.relation], Batch::default());
        let path = self.path(folder).unwrap_or("-".into());
        let name = if self.file.is_some() { path.display().to_string() } else { "standard input".into() };
        if self.medium == Medium::Sqlite {
            sqlite::read(&path, &self.name, relation, &schema.types, (&mut batch, outlet))
                .map_err(|cause| format!("{name}: {cause}"))?;
            return Ok(batch);
        }
        let bytes = slog_formats::open(&path)?;
        if self.medium == Medium::Json {
            let blocks: Result<Vec<_>, _> = slog_formats::blocks_of_lines(&bytes).collect();
            let whole =
                blocks.map_err(|cause| format!("cannot read {name}: {cause}"))?.into_iter().reduce(|mut all, next| {
                    all.to_mut().extend(&*next);
                    all
                });
            return json::read(
                &symbol::from_bytes(&whole.unwrap_or_default()),
                relation,
                &schema.types,
                (&mut batch, outlet),
            )
            .map_or_else(|cause| Err(format!("{name}: {cause}")), |()| Ok(batch));
        }
        let mut table = Table::new(self, schema, &name, 0);
        slog_formats::blocks_of_lines(&bytes).try_for_each(|block| table.read(block, outlet))?;
        table.finish()
    }

    /// As `read`, on all threads if it is a table.
    pub fn read_pieces(&self, schema: &Schema, folder: &Path, pool: &Pool) -> Result<Vec<Batch>, String> {
        let count = pool.cut(0..pool.threads(), 1).len();
        let Some(path) = self.path(folder).filter(|it| count > 1 && self.medium == Medium::Table && it.is_file())
        else {
            return Ok(vec![self.read(schema, folder, &mut Outlet::default())?]);
        };
        let (bytes, name) = (slog_formats::open(&path)?, path.display().to_string());
        let read = |(at, piece): (usize, &[u8])| {
            let mut table = Table::new(self, schema, &name, at);
            table.read(Ok(piece.into()), &mut Outlet::default()).and_then(|()| table.finish()).ok()
        };
        // A cut inside a quoted cell leaves the piece before it with a quote that is never closed.
        let pieces = slog_formats::pieces_of_lines(&bytes, count);
        if let Some(pieces) = pieces.and_then(|it| pool.map(it.into_iter().enumerate(), read).into_iter().collect()) {
            return Ok(Batch::join(pieces, pool));
        }
        // It is compressed, or a row spans two pieces, or it has a fault whose line is wanted.
        let (mut table, mut blocks) = (Table::new(self, schema, &name, 0), slog_formats::blocks_of_lines(&bytes));
        let mut next = blocks.next();
        while let Some(block) = next {
            let outcome;
            (outcome, next) = pool.join(|| table.read(block, &mut Outlet::default()), || blocks.next());
            outcome?;
        }
        Ok(vec![table.finish()?])
    }

    /// Stops at a row that has a quote with no end.
    fn read_table(
        &self,
        cutter: &mut Cutter,
        schema: &Schema,
        (batch, outlet): (&mut Batch, &mut Outlet),
    ) -> Result<(), String> {
        let (relation, width) =
            (&schema.relations[self.relation], self.columns.iter().max().map_or(0, |last| last + 1));
        let mut may_nest = vec![false; width];
        for (&at, column) in self.columns.iter().zip(&relation.columns) {
            may_nest[at] = matches!(column.of_type.sort, Sort::Compound(_));
        }
        let (tag, mut cells, mut row) = (batch.terms.tag(&relation.name, self.columns.len()), Vec::new(), Vec::new());
        let plain = Plain::of(self, &relation.columns);
        while !cutter.rest.is_empty() {
            let most = outlet.rows_per_piece().unwrap_or(usize::MAX);
            if let Some(count @ 1..) = plain.as_ref().map(|it| it.read_rows(&mut cutter.rest, (batch, tag), most)) {
                cutter.line += count;
                outlet.follow(count, batch);
                continue;
            }
            let start = (cutter.rest, cutter.line);
            cutter.line += 1;
            cells.clear();
            let mut has_more = true;
            while has_more {
                let cell;
                (cell, has_more) = match cutter.cell(may_nest.get(cells.len()) == Some(&true)) {
                    Err(Trouble::Unclosed) => {
                        (cutter.rest, cutter.line) = start;
                        return Ok(());
                    }
                    Err(Trouble::AfterQuote) => return Err("a delimiter must follow a closing quote".into()),
                    Ok(cell) => cell,
                };
                cells.push(cell);
            }
            if cells.len() < width {
                return Err(format!("`{}` needs {width} values, but this line has {}", relation.name, cells.len()));
            }
            row.clear();
            for (&at, column) in self.columns.iter().zip(&relation.columns) {
                let misfit = || {
                    let cell = &cells[at][..cells[at].floor_char_boundary(200)];
                    format!("column {}: {cell:?} is not of type `{}`", at + 1, column.of_type.name)
                };
                row.push(
                    read_cell(&cells[at], column.of_type.sort, &schema.types, &mut batch.terms).ok_or_else(misfit)?,
                );
            }
            batch.rows_mut(tag).push(&row);
            outlet.follow(1, batch);
        }
        Ok(())
    }
}
