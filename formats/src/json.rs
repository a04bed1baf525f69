//! JSON as nested facts. `docs/data.md` gives the mapping.

use std::cell::RefCell;

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::syntax::is_name;
use slog_frontend::term::Value;
use slog_numbers::Number;

use crate::cells::is_integer;
use crate::decode::{Check, line_number, lines};
use crate::file::{DataFile, Kind, Loaded};
use crate::spelling;

/// The keys of a fact as `output` writes it.
pub const TAG: &str = "$tag";
pub const FIELDS: &str = "$fields";
const NODES_PER_CHECK: usize = 1 << 8;
/// How serde_json hands over a number with its spelling: as an object with this one key.
const NUMBER: &str = "$serde_json::private::Number";

pub fn read(
    file: &DataFile,
    text: &str,
    Loaded { batch, messages, .. }: &mut Loaded,
    check: Check,
    outlet: &mut Outlet,
) -> Result<(), String> {
    let (text, lone) = spelling::without_lone_surrogates(text);
    let (text, name) = (&*text, file.name());
    messages.extend(lone.map(|at| {
        format!(
            "{name}:{}: warning: half of a surrogate pair is no character, so each is read as U+FFFD",
            line_number(text, &text[at..])
        )
    }));
    let documents: Vec<(usize, &str)> = match file.kind {
        Kind::JsonLines => lines(text).enumerate().filter(|(_, line)| !line.trim().is_empty()).collect(),
        _ => vec![(0, text)],
    };
    for (lines_before, document) in documents {
        let mut parser = serde_json::Deserializer::from_str(document);
        parser.disable_recursion_limit();
        let numbers = &RefCell::new(Numbers { spellings: Box::new(spelling::numbers(document)), passed: 0 });
        let root = Reader { batch, numbers, check, is_top: true, is_in_fact: false }
            .deserialize(&mut parser)
            .and_then(|root| parser.end().map(|()| root));
        let root = root.map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            format!("{}:{}:{}: {cause}", file.name(), lines_before + error.line(), error.column())
        })?;
        root.iter().for_each(|&root| batch.push(&file.relation, &[root]));
        outlet.follow(1, batch);
    }
    Ok(())
}

/// Keeps step with the parser, which tidies a number's exponent.
struct Numbers<'a> {
    spellings: Box<dyn Iterator<Item = &'a str> + 'a>,
    /// The integers that the parser has read since the last spelling was taken.
    passed: usize,
}

/// Reads one value. A written fact at the top of a document is added as it is, and gives none.
struct Reader<'a, 'b> {
    numbers: &'a RefCell<Numbers<'b>>,
    check: Check<'a>,
    batch: &'a mut Batch,
    is_top: bool,
    is_in_fact: bool,
}

/// Reads the elements of an array.
struct Elements<'a, 'b>(Reader<'a, 'b>);

impl<'b> Reader<'_, 'b> {
    fn inner(&mut self) -> Reader<'_, 'b> {
        Reader {
            numbers: self.numbers,
            check: self.check,
            batch: self.batch,
            is_top: false,
            is_in_fact: self.is_in_fact,
        }
    }

    /// Only a written fact has floats.
    fn number(self, text: &str) -> Value {
        let (numbers, terms) = (&mut *self.numbers.borrow_mut(), &mut self.batch.terms);
        let number = Number::spelt(text).number().filter(|it| is_integer(text) || self.is_in_fact && it.is_float());
        if let Some(number) = number {
            numbers.passed += 1;
            return terms.number(number);
        }
        let is_same = |own: &&str| own.parse::<f64>().ok() == text.parse().ok();
        terms.string(numbers.spellings.nth(std::mem::take(&mut numbers.passed)).filter(is_same).unwrap_or(text))
    }

    fn elements<'de, A: SeqAccess<'de>>(&mut self, mut array: A) -> Result<Vec<Value>, A::Error> {
        let mut values = Vec::new();
        while let Some(value) = array.next_element_seed(self.inner())? {
            values.extend(value);
        }
        Ok(values)
    }

    fn written_fact<'de, A: MapAccess<'de>>(mut self, mut object: A) -> Result<Option<Value>, A::Error> {
        let tag: String = object.next_value()?;
        if !is_name(&tag) || object.next_key::<String>()?.as_deref() != Some(FIELDS) {
            return Err(A::Error::custom(format!("`{TAG}` must be a relation's name, with `{FIELDS}` after it")));
        }
        let fields = object.next_value_seed(Elements(Reader { is_in_fact: true, ..self.inner() }))?;
        if self.is_top {
            self.batch.push(&tag, &fields);
            return Ok(None);
        }
        Ok(Some(self.batch.terms.fact(&tag, &fields)))
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_, '_> {
    type Value = Option<Value>;

    fn deserialize<D: serde::Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        if self.batch.terms.node_count() % NODES_PER_CHECK == NODES_PER_CHECK - 1 {
            (self.check)().map_err(D::Error::custom)?;
        }
        // The stack grows on the heap as the nesting needs it.
        stacker::maybe_grow(64 << 10, 4 << 20, || parser.deserialize_any(self))
    }
}

impl<'de> Visitor<'de> for Reader<'_, '_> {
    type Value = Option<Value>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Some(self.batch.terms.fact("null", &[])))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Some(self.batch.terms.fact(if value { "true" } else { "false" }, &[])))
    }

    fn visit_i64<E: Error>(self, n: i64) -> Result<Self::Value, E> {
        Ok(Some(self.number(itoa::Buffer::new().format(n))))
    }

    fn visit_u64<E: Error>(self, n: u64) -> Result<Self::Value, E> {
        Ok(Some(self.number(itoa::Buffer::new().format(n))))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Some(self.batch.terms.string(text)))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, array: A) -> Result<Self::Value, A::Error> {
        let values = self.elements(array)?;
        let list = self.batch.terms.list(&values);
        if !self.is_in_fact {
            (0..).zip(values).for_each(|(index, value)| self.batch.push("item", &[list, Value::small(index), value]));
        }
        Ok(Some(list))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut members: Vec<(String, Value)> = Vec::new();
        while let Some(key) = object.next_key::<String>()? {
            match key.as_str() {
                NUMBER if members.is_empty() => return Ok(Some(self.number(&object.next_value::<String>()?))),
                TAG if members.is_empty() => return self.written_fact(object),
                _ => members.extend(object.next_value_seed(self.inner())?.map(|value| (key, value))),
            }
        }
        members.sort_by(|a, b| a.0.cmp(&b.0));
        let terms = &mut self.batch.terms;
        let kind = members.iter().find(|(key, _)| key == "_type" || key == "type").map(|&(_, kind)| kind);
        let kind = kind.unwrap_or_else(|| terms.string(""));
        let pairs: Vec<[Value; 2]> = members.iter().map(|(key, value)| [terms.string(key), *value]).collect();
        let list: Vec<Value> = pairs.iter().map(|pair| terms.fact("member", pair)).collect();
        let list = terms.list(&list);
        let node = terms.fact("object", &[kind, list]);
        pairs.into_iter().for_each(|[key, value]| self.batch.push("field", &[node, key, value]));
        Ok(Some(node))
    }
}

impl<'de> DeserializeSeed<'de> for Elements<'_, '_> {
    type Value = Vec<Value>;

    fn deserialize<D: serde::Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        parser.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Elements<'_, '_> {
    type Value = Vec<Value>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an array of fields")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, array: A) -> Result<Self::Value, A::Error> {
        self.0.elements(array)
    }
}
