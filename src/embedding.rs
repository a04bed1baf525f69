//! What the Python module needs beyond the library's API. It is not part of that API.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use slog_engine::Page;
use slog_frontend::Query;
use slog_frontend::batch::Batch;
use slog_frontend::term::{self, Signature, Terms};

use crate::why::{WhyFormat, render};
use crate::{Engine, Error, Value};

/// Answers, by column.
#[derive(Default)]
pub struct Table {
    pub terms: Terms,
    /// A row has the fields of one fact for each.
    pub clauses: Vec<Signature>,
    /// For each column, if the program declares one.
    pub names: Vec<Option<String>>,
    pub columns: Vec<Vec<term::Value>>,
    pub count: usize,
}

/// While it is set, runs stop.
pub fn interruption(engine: &Engine) -> Arc<AtomicBool> {
    engine.controls.interrupted.clone()
}

pub fn take_warnings(engine: &mut Engine) -> Vec<String> {
    engine.take_warnings()
}

/// Whether a run that fails would take anything back.
pub fn has_additions(engine: &Engine) -> bool {
    engine.draft.has_additions
}

pub fn check_name(name: &str) -> Result<(), Error> {
    crate::engine::check_name(name)
}

pub fn add_batch(engine: &mut Engine, batch: Batch) -> Result<(), Error> {
    engine.add_batch(batch)
}

/// What a nested fact or a list is a view of.
pub fn term_of(value: Value<'_>) -> Option<(&Terms, term::Value)> {
    match value {
        Value::Fact(fact) | Value::List(crate::List(fact)) => Some((fact.terms, fact.value)),
        _ => None,
    }
}

pub fn facts(engine: &mut Engine, signature: Signature) -> Result<Table, Error> {
    engine.whole(signature)?.map_or(Ok(Table::default()), |query| table(engine, query))
}

pub fn query(engine: &mut Engine, pattern: &str) -> Result<Table, Error> {
    engine.ask(pattern).and_then(|query| table(engine, query))
}

/// As text, and as JSON.
pub fn why(engine: &mut Engine, fact: &str) -> Result<(String, String), Error> {
    engine.why(fact).map(|why| (render(&why, WhyFormat::Text), render(&why, WhyFormat::Json)))
}

fn table(engine: &mut Engine, Query { answers, clauses }: Query) -> Result<Table, Error> {
    let names_of = |clause: &Signature| match engine.column_names(std::slice::from_ref(clause)) {
        Some(names) => names.into_iter().map(Some).collect(),
        None => vec![None; clause.arity],
    };
    let (names, count) = (Vec::from_iter(clauses.iter().flat_map(names_of)), engine.cluster.count(answers) as usize);
    let columns = names.iter().map(|_| Vec::with_capacity(count)).collect();
    let mut table = Table { terms: Terms::default(), clauses, names, columns, count: 0 };
    let add = |table: &mut Table, row: &[term::Value]| {
        table.columns.iter_mut().zip(row).for_each(|(column, &value)| column.push(value));
        table.count += 1;
    };
    engine.cluster.copy(Page::all(answers), &mut table, |table| &mut table.terms, add).map_err(Error::failed)?;
    Ok(table)
}
