//! JSON as nested facts. `docs/data.md` gives the mapping.

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use slog_frontend::syntax::is_name;
use slog_frontend::term::{Batch, Value};

use crate::cells::is_integer;
use crate::decode::lines;
use crate::file::{DataFile, Kind};

/// The keys of a fact as `output` writes it.
pub const TAG: &str = "$tag";
pub const FIELDS: &str = "$fields";
/// How serde_json hands over a number with its spelling: as an object with this one key.
const NUMBER: &str = "$serde_json::private::Number";

pub fn read(file: &DataFile, text: &str, batch: &mut Batch) -> Result<(), String> {
    let documents: Vec<(usize, &str)> = match file.kind {
        Kind::JsonLines => lines(text).enumerate().filter(|(_, line)| !line.trim().is_empty()).collect(),
        _ => vec![(0, text)],
    };
    for (lines_before, document) in documents {
        let mut parser = serde_json::Deserializer::from_str(document);
        parser.disable_recursion_limit();
        let root = Reader { batch, is_top: true, is_in_fact: false }
            .deserialize(&mut parser)
            .and_then(|root| parser.end().map(|()| root));
        let root = root.map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            format!("{}:{}:{}: {cause}", file.name(), lines_before + error.line(), error.column())
        })?;
        root.iter().for_each(|&root| batch.push(&file.relation, &[root]));
    }
    Ok(())
}

/// Reads one value. A written fact at the top of a document is added as it is, and gives none.
struct Reader<'a> {
    batch: &'a mut Batch,
    is_top: bool,
    is_in_fact: bool,
}

/// Reads the elements of an array.
struct Elements<'a>(Reader<'a>);

impl Reader<'_> {
    fn inner(&mut self) -> Reader<'_> {
        Reader { batch: self.batch, is_top: false, is_in_fact: self.is_in_fact }
    }

    fn number<E: Error>(self, text: &str) -> Result<Option<Value>, E> {
        if !is_integer(text) {
            return Ok(Some(self.batch.terms.string(text)));
        }
        text.parse()
            .ok()
            .and_then(Value::int)
            .map(Some)
            .ok_or_else(|| E::custom(format!("the integer {text} is out of range")))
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

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Option<Value>;

    fn deserialize<D: serde::Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        // The stack grows on the heap as the nesting needs it.
        stacker::maybe_grow(64 << 10, 4 << 20, || parser.deserialize_any(self))
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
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
        self.number(itoa::Buffer::new().format(n))
    }

    fn visit_u64<E: Error>(self, n: u64) -> Result<Self::Value, E> {
        self.number(itoa::Buffer::new().format(n))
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
                NUMBER if members.is_empty() => return self.number(&object.next_value::<String>()?),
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

impl<'de> DeserializeSeed<'de> for Elements<'_> {
    type Value = Vec<Value>;

    fn deserialize<D: serde::Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        parser.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Elements<'_> {
    type Value = Vec<Value>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an array of fields")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, array: A) -> Result<Self::Value, A::Error> {
        self.0.elements(array)
    }
}
