//! A relation is read from any table or view. It is written as Soufflé does: a table `_NAME` of numbers, one table of symbols
//! for the whole database, and a view `NAME` that joins them.

use std::error::Error;
use std::path::Path;

use rusqlite::types::{Value as Cell, ValueRef};
use rusqlite::{Connection, OpenFlags, params_from_iter};
use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::intrinsic::{Primitive, bits};
use slog_frontend::symbol;
use slog_frontend::term::{Terms, Value};

use super::cell::read_cell;
use super::spell::{is_text, text_of};
use crate::schema::Relation;
use crate::syntax::ast::Sort;
use crate::types::Types;

pub type IoError = Box<dyn Error + Send + Sync>;
pub type Outcome<T = ()> = Result<T, IoError>;

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn read(
    path: &Path,
    name: &str,
    relation: &Relation,
    types: &Types,
    (batch, outlet): (&mut Batch, &mut Outlet),
) -> Outcome {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let mut statement = connection.prepare(&format!("SELECT * FROM {}", quoted(name)))?;
    let (mut rows, mut number) = (statement.query([])?, 0);
    while let Some(cells) = rows.next()? {
        let mut row = Vec::new();
        number += 1;
        for (at, column) in relation.columns.iter().enumerate() {
            let text = match cells.get_ref(at)? {
                ValueRef::Integer(n) if column.of_type.sort == Sort::Primitive(Primitive::Unsigned) => {
                    (n as u64).to_string().into()
                }
                ValueRef::Integer(n) => n.to_string().into(),
                ValueRef::Real(x) => x.to_string().into(),
                ValueRef::Text(bytes) | ValueRef::Blob(bytes) => symbol::from_bytes(bytes),
                ValueRef::Null => "n/a".into(),
            };
            let misfit =
                || format!("row {number}, column {}: {text:?} is not of type `{}`", at + 1, column.of_type.name);
            row.push(read_cell(&text, column.of_type.sort, types, &mut batch.terms).ok_or_else(misfit)?);
        }
        batch.push(&relation.name, &row);
        outlet.follow(1, batch);
    }
    Ok(())
}

pub fn cells(row: &[Value], relation: &Relation, context @ (terms, _): (&Terms, &Types)) -> Vec<Cell> {
    let cell = |(&value, sort): (&Value, Sort)| match (sort, terms.get(value).number().map_or(0, bits)) {
        _ if is_text(sort) => Cell::Text(text_of(value, sort, context)),
        (Sort::Primitive(Primitive::Float), bits) => Cell::Real(f64::from_bits(bits as u64)),
        (_, bits) => Cell::Integer(bits),
    };
    row.iter().zip(relation.columns.iter().map(|it| it.of_type.sort)).map(cell).collect()
}

/// All that it writes is one transaction.
pub struct Table {
    connection: Connection,
    insert: String,
}

impl Table {
    pub fn create(path: &Path, name: &str, relation: &Relation) -> Outcome<Self> {
        let (connection, view, table) = (Connection::open(path)?, quoted(name), quoted(&format!("_{name}")));
        let list = |item: &dyn Fn(usize, Sort) -> String, if_none: &str| {
            let items = Vec::from_iter(relation.columns.iter().enumerate().map(|(at, it)| item(at, it.of_type.sort)));
            if items.is_empty() { if_none.into() } else { items.join(", ") }
        };
        let stored = list(
            &|at, sort| {
                format!("\"{at}\" {}", if sort == Sort::Primitive(Primitive::Float) { "REAL" } else { "INTEGER" })
            },
            "\"0\"",
        );
        let source = |at, sort| match is_text(sort) {
            true => format!("(SELECT symbol FROM __SymbolTable WHERE id = {table}.\"{at}\")"),
            false => format!("\"{at}\""),
        };
        let shown = list(&|at, sort| format!("{} AS {}", source(at, sort), quoted(&relation.columns[at].name)), "*");
        connection.execute_batch(&format!(
            "BEGIN; CREATE TABLE IF NOT EXISTS __SymbolTable(id INTEGER PRIMARY KEY, symbol TEXT UNIQUE);
             DROP VIEW IF EXISTS {view}; DROP TABLE IF EXISTS {table};
             CREATE TABLE {table}({stored}); CREATE VIEW {view} AS SELECT {shown} FROM {table};"
        ))?;
        let values = list(
            &|_, sort| if is_text(sort) { "(SELECT id FROM __SymbolTable WHERE symbol = ?)" } else { "?" }.into(),
            "NULL",
        );
        Ok(Self { connection, insert: format!("INSERT INTO {table} VALUES ({values})") })
    }

    pub fn insert(&self, row: &[Cell]) -> Outcome {
        for symbol in row.iter().filter(|cell| matches!(cell, Cell::Text(_))) {
            self.connection
                .prepare_cached("INSERT OR IGNORE INTO __SymbolTable(symbol) VALUES (?)")?
                .execute([symbol])?;
        }
        self.connection.prepare_cached(&self.insert)?.execute(params_from_iter(row))?;
        Ok(())
    }

    pub fn commit(self) -> Outcome {
        Ok(self.connection.execute_batch("COMMIT")?)
    }
}
