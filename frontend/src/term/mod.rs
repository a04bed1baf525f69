//! Values outside the engine: hash-consed terms in an arena, so that no operation recurses on their depth.

mod cells;
mod novelty;
mod queue;
mod text;

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use bytemuck::Zeroable;
use rustc_hash::{FxHashMap, FxHasher};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use slog_numbers::{Float, MAX_INT, MIN_INT, Number};
use slog_probing::{Entry, Index, prefetch};

use crate::builtin::Sort;
pub use cells::Cells;
use novelty::Novelty;
pub use queue::StringQueue;
use text::Text;

pub const CONS: &str = "$cons";
pub const NIL: &str = "$nil";

/// What identifies a relation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Signature {
    pub name: String,
    pub arity: usize,
}

impl Signature {
    pub fn new(name: &str, arity: usize) -> Self {
        Self { name: name.to_owned(), arity }
    }

    pub fn is_internal(&self) -> bool {
        self.name.starts_with('$')
    }

    /// What facts sort by. A list comes before the lists that extend it.
    pub fn order(&self) -> (&str, usize) {
        (if self.name == NIL { CONS } else { &self.name }, self.arity)
    }

    /// Whether it is internal, and no part of a list.
    pub fn is_helper(&self) -> bool {
        self.is_internal() && ![CONS, NIL].contains(&self.name.as_str())
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.name, self.arity)
    }
}

/// A 63-bit integer, a packed float, or a node of some [`Terms`]. The first is even, and only the second odd and negative.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Value(i64);

impl Value {
    #[inline]
    pub fn int(n: i64) -> Option<Self> {
        (MIN_INT..=MAX_INT).contains(&n).then_some(Self(n << 1))
    }

    #[inline]
    pub fn small(n: i32) -> Self {
        Self(i64::from(n) << 1)
    }

    #[inline]
    pub fn node(index: usize) -> Self {
        Self((index as i64) << 1 | 1)
    }

    #[inline]
    pub fn as_int(self) -> Option<i64> {
        (self.0 & 1 == 0).then_some(self.0 >> 1)
    }

    #[inline]
    pub fn as_node(self) -> Option<usize> {
        (self.0 & 1 == 1 && self.0 > 0).then_some((self.0 >> 1) as usize)
    }

    #[inline]
    pub fn packed(x: Float) -> Option<Self> {
        x.pack().map(|word| Self((word << 1 | 1) as i64))
    }

    /// The word of a packed float.
    #[inline]
    pub fn as_packed(self) -> Option<u64> {
        (self.0 & 1 == 1 && self.0 < 0).then_some(self.0 as u64 >> 1)
    }

    /// As a saved database has it.
    pub fn bits(self) -> i64 {
        self.0
    }

    /// Unless no value has these bits, where there are so many nodes.
    pub fn from_bits(bits: i64, nodes: usize) -> Option<Self> {
        Some(Self(bits)).filter(|value| bits != -1 && value.as_node().is_none_or(|at| at < nodes))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tag(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Term<'a> {
    Int(i64),
    Float(Float),
    Str(&'a str),
    Fact(Tag, &'a [Value]),
}

impl Term<'_> {
    #[inline]
    pub fn number(self) -> Option<Number> {
        match self {
            Self::Int(n) => Some(Number::Int(n)),
            Self::Float(x) => Some(Number::Float(x)),
            _ => None,
        }
    }

    /// For a number that needs no node.
    #[inline]
    fn own_value(self) -> Option<Value> {
        match self {
            Self::Int(n) => Value::int(n),
            Self::Float(x) => Value::packed(x),
            _ => None,
        }
    }

    /// For a fact with nodes in it, the index after the newest.
    #[inline]
    fn place_after_fields(self) -> Option<usize> {
        let Self::Fact(_, fields) = self else { return None };
        fields.iter().filter_map(|field| field.as_node()).max().map(|newest| newest + 1)
    }

    pub fn sort(self) -> Sort {
        match self {
            Self::Int(_) => Sort::Integer,
            Self::Float(_) => Sort::Float,
            Self::Str(_) => Sort::String,
            Self::Fact(..) => Sort::Any,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Node {
    /// One that cannot be packed.
    Float(Float),
    /// One that needs all 64 bits, as only a typed language has.
    Int(i64),
    Str {
        start: usize,
        len: u32,
    },
    Fact {
        start: usize,
        tag: Tag,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Arena {
    nodes: Vec<Node>,
    text: Text,
    fields: Vec<Value>,
    signatures: Vec<Signature>,
}

impl Arena {
    #[inline]
    fn get(&self, index: usize) -> Term<'_> {
        match self.nodes[index] {
            Node::Float(x) => Term::Float(x),
            Node::Int(n) => Term::Int(n),
            Node::Str { start, len } => Term::Str(&self.text[start..start + len as usize]),
            Node::Fact { start, tag } => Term::Fact(tag, self.fields(start, tag)),
        }
    }

    /// Returns its index.
    #[inline(always)]
    fn push(&mut self, term: Term) -> usize {
        match term {
            Term::Int(n) => self.nodes.push(Node::Int(n)),
            Term::Float(x) => self.nodes.push(Node::Float(x)),
            Term::Str(text) => {
                self.nodes.push(Node::Str { start: self.text.len(), len: text.len() as u32 });
                self.text.push(text);
            }
            Term::Fact(tag, fields) => {
                self.nodes.push(Node::Fact { start: self.fields.len(), tag });
                self.fields.extend_from_slice(fields);
            }
        }
        self.nodes.len() - 1
    }

    #[inline]
    fn fields(&self, start: usize, tag: Tag) -> &[Value] {
        &self.fields[start..start + self.signatures[tag.0 as usize].arity]
    }
}

/// Strings and facts, each stored once, unless a [`StringQueue`] has found that not to pay. A node's fields come before it.
///
/// A fact that directly follows its newest field is found there, and is not in the index. Most of a tree's facts do.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    arena: Arena,
    index: Index<Indexed>,
    /// The nodes that are not in the index.
    unindexed: usize,
    novelty: Novelty,
    tags: FxHashMap<String, Vec<Tag>>,
}

impl Serialize for Terms {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.arena.serialize(serializer)
    }
}

/// Interning the nodes in their order gives each its old number.
impl<'de> Deserialize<'de> for Terms {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut terms = Self::default();
        _ = terms.absorb(&Self { arena: Arena::deserialize(deserializer)?, ..Self::default() });
        Ok(terms)
    }
}

#[derive(Clone, Copy, Debug, Default, Zeroable)]
struct Indexed {
    node: u32,
    /// Half of it, so that growing the index reads no node. It is odd.
    hash: u32,
    /// Where a string is in the text, so that finding it reads no node either. Empty for other nodes, and past 4 GB.
    start: u32,
    end: u32,
}

impl Indexed {
    #[inline]
    fn new(node: usize, hash: u32, text: Range<usize>) -> Self {
        let (start, end) = u32::try_from(text.end).map_or((0, 0), |end| (text.start as u32, end));
        Self { node: node as u32, hash, start, end }
    }
}

impl Entry for Indexed {
    #[inline]
    fn hash(&self) -> u32 {
        self.hash
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.hash == 0
    }
}

#[inline(always)]
fn short_hash(term: Term) -> u32 {
    let mut hasher = FxHasher::default();
    match term {
        Term::Str(text) => hasher.write(text.as_bytes()),
        _ => term.hash(&mut hasher),
    }
    hasher.finish() as u32 | 1
}

impl Terms {
    pub fn node_count(&self) -> usize {
        self.arena.nodes.len()
    }

    pub fn string_count(&self) -> usize {
        self.arena.nodes.iter().filter(|node| matches!(node, Node::Str { .. })).count()
    }

    #[inline]
    pub fn get(&self, value: Value) -> Term<'_> {
        match (value.as_node(), value.as_packed().and_then(Float::unpack)) {
            (Some(index), _) => self.arena.get(index),
            (_, Some(x)) => Term::Float(x),
            _ => Term::Int(value.0 >> 1),
        }
    }

    /// Starts to fetch what `get` will read.
    #[inline]
    pub fn prefetch(&self, value: Value) {
        value.as_node().inspect(|&at| prefetch(self.arena.nodes.as_ptr().wrapping_add(at)));
    }

    /// And then the text or the fields.
    #[inline]
    pub fn prefetch_parts(&self, value: Value) {
        match self.node_of(value) {
            Some(&Node::Str { start, len }) => {
                [start, start + len as usize]
                    .into_iter()
                    .for_each(|at| prefetch(self.arena.text.as_ptr().wrapping_add(at)));
            }
            Some(&Node::Fact { start, .. }) => prefetch(self.arena.fields.as_ptr().wrapping_add(start)),
            _ => {}
        }
    }

    #[inline]
    pub fn as_fact(&self, value: Value) -> Option<(Tag, &[Value])> {
        let &Node::Fact { start, tag } = self.node_of(value)? else { return None };
        Some((tag, self.arena.fields(start, tag)))
    }

    #[inline]
    pub(crate) fn is_float(&self, value: Value) -> bool {
        value.as_packed().is_some() || matches!(self.node_of(value), Some(Node::Float(_)))
    }

    /// Unlike `get`, this reads no text, where each string is a cache miss.
    #[inline]
    fn node_of(&self, value: Value) -> Option<&Node> {
        value.as_node().map(|at| &self.arena.nodes[at])
    }

    /// How deep its facts nest.
    pub fn depth(&self) -> u32 {
        let mut depths = Vec::with_capacity(self.node_count());
        for node in 0..self.node_count() {
            let fields =
                self.as_fact(Value::node(node)).map(|(_, fields)| fields.iter().filter_map(|field| field.as_node()));
            depths.push(fields.map_or(0, |fields| 1 + fields.map(|at| depths[at]).max().unwrap_or(0)));
        }
        depths.into_iter().max().unwrap_or(0)
    }

    pub fn signatures(&self) -> &[Signature] {
        &self.arena.signatures
    }

    pub fn signature(&self, tag: Tag) -> &Signature {
        &self.arena.signatures[tag.0 as usize]
    }

    pub fn tag(&mut self, name: &str, arity: usize) -> Tag {
        let mut known = self.tags.get(name).into_iter().flatten();
        if let Some(&tag) = known.find(|&&tag| self.signature(tag).arity == arity) {
            return tag;
        }
        let tag = Tag(self.arena.signatures.len() as u32);
        self.arena.signatures.push(Signature::new(name, arity));
        self.tags.entry(name.to_owned()).or_default().push(tag);
        tag
    }

    /// Frees what it takes to find a term, which is often most of its memory. From now on nothing can be interned.
    pub fn seal(&mut self) {
        self.index = Index::default();
    }

    /// The text in which all its strings lie.
    pub fn share_text(&mut self) -> Arc<String> {
        self.arena.text.share()
    }

    /// Adds a term that it is sure to lack, which needs no hashing, and leaves it sealed.
    #[inline]
    pub fn add_new(&mut self, term: Term) -> Value {
        term.own_value().unwrap_or_else(|| Value::node(self.arena.push(term)))
    }

    pub fn find(&self, term: Term) -> Option<Value> {
        term.own_value().or_else(|| self.find_node(term, short_hash(term)))
    }

    #[inline(always)]
    fn find_node(&self, term: Term, hash: u32) -> Option<Value> {
        assert_eq!(self.index.count() + self.unindexed, self.node_count(), "the terms have been sealed");
        if let Some(at) = term.place_after_fields() {
            if at == self.node_count() {
                return None;
            }
            if self.as_fact(Value::node(at)).is_some_and(|(tag, fields)| Term::Fact(tag, fields) == term) {
                return Some(Value::node(at));
            }
        }
        let found = self.index.find(hash, |it| it.hash == hash && self.arena.get(it.node as usize) == term);
        found.map(|it| Value::node(it.node as usize))
    }

    pub fn intern(&mut self, term: Term) -> Value {
        term.own_value().unwrap_or_else(|| self.node(term, short_hash(term)))
    }

    #[inline(always)]
    fn node(&mut self, term: Term, hash: u32) -> Value {
        if let Some(value) = self.find_node(term, hash) {
            return value;
        }
        let (start, at) = (self.arena.text.len(), self.arena.push(term));
        if term.place_after_fields() == Some(at) {
            self.unindexed += 1;
        } else {
            self.index.insert(Indexed::new(at, hash, start..self.arena.text.len()));
        }
        Value::node(at)
    }

    /// Puts in the index all the strings that it lacks, but for those that repeat one.
    #[cold]
    fn index_strings(&mut self) {
        self.index.reserve(self.unindexed);
        for at in 0..self.node_count() {
            let (Node::Str { start, len }, term) = (self.arena.nodes[at], self.arena.get(at)) else { continue };
            let hash = short_hash(term);
            if self.find_node(term, hash).is_none() {
                self.index.insert(Indexed::new(at, hash, start..start + len as usize));
                self.unindexed -= 1;
            }
        }
    }

    #[inline]
    pub fn number(&mut self, number: Number) -> Value {
        match number {
            Number::Int(n) => Value::int(n).unwrap_or_else(|| self.intern(Term::Int(n))),
            Number::Float(x) => Value::packed(x).unwrap_or_else(|| self.intern(Term::Float(x))),
        }
    }

    pub fn string(&mut self, text: &str) -> Value {
        self.intern(Term::Str(text))
    }

    pub fn fact(&mut self, name: &str, fields: &[Value]) -> Value {
        let tag = self.tag(name, fields.len());
        self.intern(Term::Fact(tag, fields))
    }

    pub fn list(&mut self, items: &[Value]) -> Value {
        let (cons, nil) = (self.tag(CONS, 2), self.fact(NIL, &[]));
        items.iter().rev().fold(nil, |tail, &item| self.intern(Term::Fact(cons, &[item, tail])))
    }

    /// Copies all of `other`, and returns the function that translates its values.
    pub fn absorb(&mut self, other: &Terms) -> impl Fn(Value) -> Value + use<> {
        let tags: Vec<Tag> = other.signatures().iter().map(|it| self.tag(&it.name, it.arity)).collect();
        let translate = |copies: &[Value], value: Value| value.as_node().map_or(value, |at| copies[at]);
        let (mut copies, mut row) = (Vec::with_capacity(other.node_count()), Vec::new());
        for index in 0..other.node_count() {
            copies.push(match other.arena.get(index) {
                Term::Fact(tag, fields) => {
                    row.clear();
                    row.extend(fields.iter().map(|&field| translate(&copies, field)));
                    self.intern(Term::Fact(tags[tag.0 as usize], &row))
                }
                atom => self.intern(atom),
            });
        }
        move |value| translate(&copies, value)
    }

    /// Copies one value of `other`, with what is nested in it.
    pub fn copy(&mut self, other: &Terms, value: Value) -> Value {
        let (mut copies, mut stack) = (FxHashMap::<Value, Value>::default(), vec![value]);
        while let Some(&top) = stack.last() {
            let copy = match other.get(top) {
                Term::Fact(tag, fields) => {
                    match fields.iter().map(|field| copies.get(field).copied()).collect::<Option<Vec<_>>>() {
                        Some(row) => self.fact(&other.signature(tag).name, &row),
                        None => {
                            stack.extend(fields.iter().filter(|field| !copies.contains_key(field)));
                            continue;
                        }
                    }
                }
                atom => self.intern(atom),
            };
            copies.insert(top, copy);
            stack.pop();
        }
        copies[&value]
    }

    /// The order of output: numbers, strings, then facts by tag, arity and fields.
    #[inline]
    pub fn compare(&self, left: Value, right: Value) -> Ordering {
        if (left.0 | right.0) & 1 == 0 { left.0.cmp(&right.0) } else { self.compare_terms(left, right) }
    }

    fn compare_terms(&self, mut left: Value, mut right: Value) -> Ordering {
        while left != right {
            match (self.get(left), self.get(right)) {
                (Term::Int(a), Term::Int(b)) => return a.cmp(&b),
                (Term::Str(a), Term::Str(b)) => return a.cmp(b),
                (Term::Fact(a, these), Term::Fact(b, those)) if a == b => {
                    // Equal terms are identical, so the first fields that differ decide.
                    let differing = these.iter().zip(those).find(|(a, b)| a != b);
                    (left, right) = differing.map_or((left, left), |(a, b)| (*a, *b));
                }
                (Term::Fact(a, _), Term::Fact(b, _)) => {
                    return self.signature(a).order().cmp(&self.signature(b).order());
                }
                (a, b) => {
                    let kind = |term: Term| (term.number().is_none(), matches!(term, Term::Fact(..)));
                    return a.number().zip(b.number()).map_or(kind(a).cmp(&kind(b)), |(a, b)| a.compare(b));
                }
            }
        }
        Ordering::Equal
    }

    pub fn is_list(&self, tag: Tag) -> bool {
        matches!(self.signature(tag).name.as_str(), CONS | NIL)
    }

    /// The fields of a fact, or the elements of a list.
    pub fn parts(&self, value: Value) -> Vec<Value> {
        let (mut parts, mut rest) = (Vec::new(), value);
        while let Term::Fact(tag, fields) = self.get(rest) {
            match fields {
                &[first, tail] if self.is_list(tag) => {
                    parts.push(first);
                    rest = tail;
                }
                _ if rest == value => return fields.to_vec(),
                _ => break,
            }
        }
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fact_is_stored_once_whether_or_not_it_follows_its_fields() {
        let (mut terms, mut known) = (Terms::default(), FxHashMap::default());
        let mut values = vec![Value::small(1), terms.string("a")];
        for n in (1..5000usize).map(|n| n * n % 1009) {
            // The newest value is as likely as all the others together.
            let pick = |n: usize| values[if n.is_multiple_of(2) { values.len() - 1 } else { n % 7 % values.len() }];
            let (name, fields) = (["f", "g"][n / 4 % 2], [pick(n), pick(n / 2)]);
            let value = terms.fact(name, &fields);
            assert_eq!(*known.entry((name, fields)).or_insert(value), value);
            values.push(value);
        }
        assert!(terms.node_count() == 1 + known.len() && terms.unindexed > 100 && terms.index.count() > 10);
        assert!(known.into_iter().all(|((name, fields), value)| terms.fact(name, &fields) == value));
    }
}
