//! The terms of a saved database. Rows refer to them by number, and a fact's fields come before it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use slog_frontend::term::{Tag, Term, Terms, Value};
use slog_numbers::Float;

use super::block::{Block, put, take};

/// Starts a term that is a float.
const FLOAT: i64 = i64::MIN;
/// Starts one that is an integer of 64 bits.
const INTEGER: i64 = i64::MIN + 1;

/// The terms that some rows hold. Each rank writes its own, so none needs them all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lexicon {
    /// The names and arities that terms refer to by number.
    pub tags: Vec<(String, usize)>,
    pub terms: Block,
    /// How deep its facts nest, if that is known.
    pub depth: Option<u32>,
}

pub fn encode_terms(terms: &Terms) -> Vec<u8> {
    let mut out = Vec::new();
    for index in 0..terms.node_count() {
        match terms.get(Value::node(index)) {
            Term::Str(text) => {
                put(&mut out, -1 - text.len() as i64);
                out.extend_from_slice(text.as_bytes());
            }
            Term::Fact(tag, fields) => [tag.0.into()]
                .into_iter()
                .chain(fields.iter().map(|&field| field.bits()))
                .for_each(|n| put(&mut out, n)),
            Term::Float(x) => {
                put(&mut out, FLOAT);
                out.extend(x.get().to_le_bytes());
            }
            Term::Int(n) => {
                put(&mut out, INTEGER);
                out.extend(n.to_le_bytes());
            }
        }
    }
    out
}

/// A bit for each term that is wanted, which any thread may set.
pub struct Reached(Box<[AtomicU64]>);

impl Reached {
    pub fn new(terms: usize) -> Self {
        Self((0..terms.div_ceil(64)).map(|_| AtomicU64::new(0)).collect())
    }

    #[inline]
    fn has(&self, number: usize) -> bool {
        self.0[number / 64].load(Relaxed) >> (number % 64) & 1 == 1
    }

    #[inline]
    pub fn note(&self, value: Value) {
        if let Some(number) = value.as_node().filter(|&number| !self.has(number)) {
            self.0[number / 64].fetch_or(1 << (number % 64), Relaxed);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|bits| bits.load(Relaxed) == 0)
    }
}

impl Lexicon {
    /// Shows `visit` each term with its number, unless the bytes are damaged. A fact's tag is a position in `tags`.
    fn for_each(&self, mut bytes: &[u8], mut visit: impl FnMut(usize, Term)) -> Option<()> {
        let mut fields = Vec::new();
        for number in 0..self.terms.count as usize {
            let term = match take(&mut bytes)? {
                FLOAT => Term::Float(Float::new(f64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?))?),
                INTEGER => Term::Int(i64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)),
                length @ ..0 => Term::Str(str::from_utf8(bytes.split_off(..!length as usize)?).ok()?),
                tag => {
                    fields.clear();
                    for _ in 0..self.tags.get(tag as usize)?.1 {
                        fields.push(Value::from_bits(take(&mut bytes)?, number)?);
                    }
                    Term::Fact(Tag(tag as u32), &fields)
                }
            };
            visit(number, term);
        }
        Some(())
    }

    /// Adds all that is nested in the terms that have been reached.
    fn reach_fields(&self, bytes: &[u8], reached: &Reached) -> Option<()> {
        let mut nestings = Vec::new();
        self.for_each(bytes, |number, term| {
            if let Term::Fact(_, fields) = term {
                nestings.extend(fields.iter().filter(|field| field.as_node().is_some()).map(|&field| (number, field)));
            }
        })?;
        nestings
            .into_iter()
            .rev()
            .filter(|&(holder, _)| reached.has(holder))
            .for_each(|(_, field)| reached.note(field));
        Some(())
    }

    /// Adds those that are reached to `terms`, and returns the new value of each by its number. They were distinct when they
    /// were saved, so none is hashed.
    pub(super) fn read(&self, bytes: &[u8], reached: &Reached, terms: &mut Terms) -> Option<Vec<Value>> {
        if !self.tags.is_empty() {
            self.reach_fields(bytes, reached)?;
        }
        let (mut copies, mut tags, mut row) = (Vec::<Value>::new(), vec![None; self.tags.len()], Vec::new());
        self.for_each(bytes, |number, term| {
            copies.push(match term {
                _ if !reached.has(number) => Value::small(0),
                Term::Fact(Tag(tag), fields) => {
                    row.clear();
                    row.extend(fields.iter().map(|&field| field.as_node().map_or(field, |at| copies[at])));
                    let (name, arity) = &self.tags[tag as usize];
                    let tag = *tags[tag as usize].get_or_insert_with(|| terms.tag(name, *arity));
                    terms.add_new(Term::Fact(tag, &row))
                }
                atom => terms.add_new(atom),
            });
        })?;
        Some(copies)
    }
}
