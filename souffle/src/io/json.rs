//! A relation is an array of rows. A row or a record is an array of its fields, or an object of them, and `nil` is `null`.

use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::Value as Json;
use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::term::{Terms, Value};

use super::cell::read_cell;
use super::spell::{Style, is_text, spell, text_of};
use crate::schema::Relation;
use crate::syntax::ast::Sort;
use crate::types::{Field, Types};

fn read_fields(json: &Json, fields: &[Field], types: &Types, terms: &mut Terms) -> Result<Vec<Value>, String> {
    if json.as_array().is_some_and(|items| items.len() != fields.len()) {
        return Err(format!("{json} must have {} fields", fields.len()));
    }
    let read = |(at, Field { name, of_type }): (usize, &Field)| {
        let own = json.get(at).or(json.get(&**name)).ok_or_else(|| format!("{json} has no `{name}`"))?;
        let value = match (of_type.sort, own) {
            (Sort::Compound(at), Json::Null) if types.compounds[at].is_record => Some(Value::small(0)),
            (Sort::Compound(at), _) if types.compounds[at].is_record => {
                let constructor = &types.compounds[at].constructors[0];
                Some(constructor.build(&read_fields(own, &constructor.fields, types, terms)?, terms))
            }
            (sort, _) if is_text(sort) => own.as_str().and_then(|it| read_cell(it, sort, types, terms)),
            (sort, _) => read_cell(&own.to_string(), sort, types, terms),
        };
        value.ok_or_else(|| format!("{own} is not of type `{}`", of_type.name))
    };
    fields.iter().enumerate().map(read).collect()
}

/// Shows its closure each row of an array as it is read, until that refuses one. Its value is then the reason.
struct EachRow<F>(F);

impl<'de, F: FnMut(Json) -> Result<(), String>> Visitor<'de> for EachRow<F> {
    type Value = Result<(), String>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut rows: A) -> Result<Self::Value, A::Error> {
        let (mut outcome, mut number) = (Ok(()), 0);
        while let Some(row) = rows.next_element()? {
            number += 1;
            outcome = outcome.and_then(|()| self.0(row).map_err(|cause| format!("row {number}: {cause}")));
        }
        Ok(outcome)
    }
}

pub fn read(
    text: &str,
    relation: &Relation,
    types: &Types,
    (batch, outlet): (&mut Batch, &mut Outlet),
) -> Result<(), String> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let outcome = parser.deserialize_seq(EachRow(|row| {
        let row = read_fields(&row, &relation.columns, types, &mut batch.terms)?;
        batch.push(&relation.name, &row);
        outlet.follow(1, batch);
        Ok(())
    }));
    outcome.and_then(|outcome| parser.end().map(|()| outcome)).map_err(|error| error.to_string())?
}

pub fn write(
    out: &mut String,
    values: &[Value],
    fields: &[Field],
    has_objects: bool,
    context @ (terms, types): (&Terms, &Types),
) {
    out.push(if has_objects { '{' } else { '[' });
    for (at, (&value, Field { name, of_type })) in values.iter().zip(fields).enumerate() {
        out.push_str(if at > 0 { ", " } else { "" });
        out.extend(has_objects.then(|| format!("\"{name}\": ")));
        match of_type.sort {
            Sort::Compound(at) if types.compounds[at].is_record => match types.compounds[at].open(value, terms) {
                Some((it, values)) => {
                    stacker::maybe_grow(1 << 16, 1 << 22, || write(out, values, &it.fields, has_objects, context))
                }
                None => out.push_str("null"),
            },
            sort if is_text(sort) => out.push_str(&Json::from(text_of(value, sort, context)).to_string()),
            sort => spell(out, value, sort, Style::Bare, context),
        }
    }
    out.push(if has_objects { '}' } else { ']' });
}
