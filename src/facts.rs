//! Results, and views of the values in them. Views are copied freely, and no depth of nesting is too much for them.

use std::fmt;

use slog_frontend::term::{self, Term, Terms};
use slog_numbers::Number;

/// Some facts, in the order of output. They stay as they are whatever happens to the engine.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub(crate) terms: Terms,
    pub(crate) facts: Vec<term::Value>,
}

/// A fact, which displays as it is typed.
#[derive(Clone, Copy)]
pub struct Fact<'a> {
    pub(crate) terms: &'a Terms,
    pub(crate) value: term::Value,
}

/// A list, which displays as it is typed.
#[derive(Clone, Copy, Debug)]
pub struct List<'a>(pub(crate) Fact<'a>);

/// A field of a fact.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Value<'a> {
    /// An integer of at most 63 bits.
    Int(i64),
    /// A string.
    Str(&'a str),
    /// A nested fact.
    Fact(Fact<'a>),
    /// A list.
    List(List<'a>),
    /// A float, which is finite. `-0.0` is stored as `0.0`.
    Float(f64),
}

impl Facts {
    /// How many facts there are.
    pub fn len(&self) -> usize {
        self.facts.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.facts.is_empty()
    }

    /// The facts, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Fact<'_>> {
        self.facts.iter().map(|&value| Fact { terms: &self.terms, value })
    }
}

impl<'a> Fact<'a> {
    /// The name of its relation.
    pub fn name(self) -> &'a str {
        let Term::Fact(tag, _) = self.terms.get(self.value) else { unreachable!("only facts are viewed as facts") };
        &self.terms.signature(tag).name
    }

    /// Its fields, in order.
    pub fn fields(self) -> impl ExactSizeIterator<Item = Value<'a>> {
        let terms = self.terms;
        terms.parts(self.value).into_iter().map(move |value| Value::of(terms, value))
    }
}

impl<'a> List<'a> {
    /// Its elements, in order.
    pub fn items(self) -> impl ExactSizeIterator<Item = Value<'a>> {
        self.0.fields()
    }
}

impl<'a> Value<'a> {
    pub(crate) fn of(terms: &'a Terms, value: term::Value) -> Self {
        match terms.get(value) {
            Term::Int(n) => Self::Int(n),
            Term::Float(x) => Self::Float(x.get()),
            Term::Str(text) => Self::Str(text),
            Term::Fact(tag, _) if terms.is_list(tag) => Self::List(List(Fact { terms, value })),
            Term::Fact(..) => Self::Fact(Fact { terms, value }),
        }
    }

    /// Copies this value into `terms`, unless it is a number out of range.
    pub(crate) fn copy_to(self, terms: &mut Terms) -> Option<term::Value> {
        match self {
            Self::Int(n) => term::Value::int(n),
            Self::Float(x) => Number::float(x).map(|number| terms.number(number)),
            Self::Str(text) => Some(terms.string(text)),
            Self::Fact(fact) | Self::List(List(fact)) => Some(terms.copy(fact.terms, fact.value)),
        }
    }
}

impl fmt::Display for Fact<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.terms.write(f, self.value)
    }
}

impl fmt::Debug for Fact<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Int(n) => write!(f, "{n}"),
            Self::Float(x) => write!(f, "{x:?}"),
            Self::Str(text) => slog_frontend::spelling::write_string(f, text),
            Self::Fact(fact) | Self::List(List(fact)) => fact.fmt(f),
        }
    }
}
