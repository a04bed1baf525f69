//! Reads one value from text.

use slog_frontend::intrinsic::Primitive;
use slog_frontend::term::{Terms, Value};

use crate::syntax::ast::Sort;
use crate::syntax::unescape;
use crate::types::{Constructor, Types};

struct Reader<'a> {
    rest: &'a str,
    types: &'a Types,
    terms: &'a mut Terms,
}

impl Reader<'_> {
    fn take(&mut self, mark: &str) -> Option<()> {
        self.rest.trim_ascii_start().strip_prefix(mark).map(|rest| self.rest = rest)
    }

    /// A symbol that is not quoted ends at a comma, or at `close`.
    fn value(&mut self, sort: Sort, close: &str) -> Option<Value> {
        self.rest = self.rest.trim_ascii_start();
        match sort {
            Sort::Primitive(Primitive::Symbol) if self.rest.starts_with('"') => {
                let mut is_escaped = true;
                let is_end = |char| {
                    !std::mem::replace(&mut is_escaped, false)
                        && (char == '"' || std::mem::replace(&mut is_escaped, char == '\\'))
                };
                let literal;
                (literal, self.rest) = self.rest.split_at(self.rest.find(is_end)? + 1);
                Some(self.terms.string(&unescape(literal)))
            }
            Sort::Primitive(Primitive::Symbol) => {
                let symbol;
                (symbol, self.rest) = self.rest.split_at(self.rest.find(|it| it == ',' || close.contains(it))?);
                Some(self.terms.string(symbol))
            }
            Sort::Primitive(primitive) => {
                let bits;
                (bits, self.rest) = primitive.read(self.rest)?;
                Some(self.terms.number(primitive.number(bits)))
            }
            Sort::Compound(at) => stacker::maybe_grow(1 << 16, 1 << 22, || self.compound(at)),
        }
    }

    fn compound(&mut self, at: usize) -> Option<Value> {
        let compound = &self.types.compounds[at];
        if compound.is_record {
            return self
                .take("nil")
                .map(|()| Value::small(0))
                .or_else(|| self.fields(&compound.constructors[0], ["[", "]"]));
        }
        let (tag, rest) = self.rest.split_at(
            self.rest.find(|it: char| !it.is_alphanumeric() && !"$_?.".contains(it)).unwrap_or(self.rest.len()),
        );
        let constructor = compound.constructors.iter().find(|it| *it.tag == *tag)?;
        self.rest = rest;
        self.fields(
            constructor,
            if constructor.fields.is_empty() && !rest.starts_with('(') { ["", ""] } else { ["(", ")"] },
        )
    }

    fn fields(&mut self, constructor: &Constructor, [open, close]: [&str; 2]) -> Option<Value> {
        let mut fields = Vec::new();
        self.take(open)?;
        for field in &constructor.fields {
            self.take(if fields.is_empty() { "" } else { "," })?;
            fields.push(self.value(field.of_type.sort, close)?);
        }
        self.take(close).map(|()| constructor.build(&fields, self.terms))
    }
}

/// Nothing, unless all the text is one value of that sort.
pub fn read_cell(text: &str, sort: Sort, types: &Types, terms: &mut Terms) -> Option<Value> {
    if sort == Sort::Primitive(Primitive::Symbol) {
        return Some(terms.string(text));
    }
    let mut reader = Reader { rest: text, types, terms };
    reader.value(sort, "").filter(|_| reader.rest.trim_ascii().is_empty())
}
