//! Relations as lists of facts, with a hash index for each way that they have been searched.

use std::cmp::Ordering;

use rustc_hash::FxHashMap;
use slog_frontend::batch::Batch;
use slog_frontend::core::{Join, Program, RelId};
use slog_frontend::term::{Tag, Term, Terms, Value};

use crate::Fault;

/// Where a matcher gets its facts. A fact is its own term, whose tag is its relation's number.
pub trait Facts {
    fn terms(&mut self) -> &mut Terms;

    /// The facts that have the given values, where any is given.
    fn select(&mut self, rel: RelId, pattern: &[Option<Value>]) -> Result<&[Value], Fault>;

    fn count(&self) -> u64;

    /// A fact that a computed relation makes.
    fn draft(&mut self, rel: RelId, fields: &[Value]) -> Value;
}

type Index = FxHashMap<Vec<Value>, Vec<Value>>;

#[derive(Default)]
struct Relation {
    facts: Vec<Value>,
    /// The position of each.
    members: FxHashMap<Value, usize>,
    join: Option<Join>,
    /// By which columns they are keyed on.
    indexes: Vec<(Vec<bool>, Index)>,
    is_listed: bool,
}

pub struct Database {
    pub terms: Terms,
    relations: Vec<Relation>,
    /// The facts in the order that they were added.
    pub(crate) history: Vec<Value>,
    listed: u64,
}

pub(crate) fn parts(terms: &Terms, fact: Value) -> Option<(RelId, &[Value])> {
    if let Term::Fact(tag, fields) = terms.get(fact) { Some((RelId(tag.0), fields)) } else { None }
}

fn bucket<'a>(index: &'a mut Index, columns: &[bool], terms: &Terms, fact: Value) -> &'a mut Vec<Value> {
    let fields = parts(terms, fact).map_or(&[][..], |(_, fields)| fields);
    index.entry(fields.iter().zip(columns).filter(|(_, keyed)| **keyed).map(|(field, _)| *field).collect()).or_default()
}

impl Database {
    pub fn new(program: &Program) -> Self {
        let mut terms = Terms::default();
        program.relations.iter().for_each(|relation| _ = terms.tag(&relation.signature.name, relation.signature.arity));
        let mut relations =
            Vec::from_iter(program.relations.iter().map(|it| Relation { join: it.join, ..Relation::default() }));
        for rel in program.ids().filter(|&rel| program.relation(rel).listed) {
            relations[program.members(rel).index()].is_listed = true;
        }
        Self { terms, relations, history: Vec::new(), listed: 0 }
    }

    pub fn load(&mut self, batch: &Batch) {
        let translate = self.terms.absorb(&batch.terms);
        (0..batch.terms.node_count()).for_each(|node| self.add(translate(Value::node(node))));
        for (tag, rows) in batch.tables() {
            for row in rows.iter() {
                let fact = self.terms.fact(
                    &batch.terms.signature(tag).name,
                    &row.iter().map(|&cell| translate(cell)).collect::<Vec<_>>(),
                );
                self.add(fact);
            }
        }
    }

    pub fn insert(&mut self, rel: RelId, fields: &[Value]) -> Value {
        let fact = self.terms.intern(Term::Fact(Tag(rel.0), fields));
        if self.relations[rel.index()].join.is_none_or(|join| self.makes_way(rel, join, fields)) {
            self.add(fact);
        }
        fact
    }

    /// Takes a key's value out of a lattice, unless it is to stay.
    fn makes_way(&mut self, rel: RelId, join: Join, fields: &[Value]) -> bool {
        let (&new, key) = fields.split_last().expect("a lattice has a column");
        let pattern = Vec::from_iter(key.iter().copied().map(Some).chain([None]));
        let Ok(&[fact]) = self.select(rel, &pattern) else { return true };
        let old = parts(&self.terms, fact).map_or(new, |(_, fields)| fields[key.len()]);
        let stays = match (join, self.terms.get(old).number().zip(self.terms.get(new).number())) {
            (Join::Min, Some((old, new))) => old.extreme(new, Ordering::Less) == old,
            (Join::Max, Some((old, new))) => old.extreme(new, Ordering::Greater) == old,
            _ => old == new,
        };
        if !stays {
            self.remove(rel, fact);
        }
        !stays
    }

    fn remove(&mut self, rel: RelId, fact: Value) {
        let Relation { facts, members, indexes, is_listed, .. } = &mut self.relations[rel.index()];
        let at = members.remove(&fact).expect("it is there");
        facts.swap_remove(at);
        members.extend(facts.get(at).map(|&moved| (moved, at)));
        indexes
            .iter_mut()
            .for_each(|(columns, index)| bucket(index, columns, &self.terms, fact).retain(|&it| it != fact));
        self.listed -= u64::from(*is_listed);
    }

    /// Whether a fact of the history has not been replaced since.
    pub(crate) fn holds(&self, fact: Value) -> bool {
        parts(&self.terms, fact).is_some_and(|(rel, _)| self.relations[rel.index()].members.contains_key(&fact))
    }

    fn add(&mut self, fact: Value) {
        let Some(relation) = parts(&self.terms, fact).map(|(rel, _)| &mut self.relations[rel.index()]) else { return };
        if !relation.members.contains_key(&fact) {
            relation.members.insert(fact, relation.facts.len());
            relation.facts.push(fact);
            relation
                .indexes
                .iter_mut()
                .for_each(|(columns, index)| bucket(index, columns, &self.terms, fact).push(fact));
            self.history.push(fact);
            self.listed += u64::from(relation.is_listed);
        }
    }

    pub fn facts(&self, rel: RelId) -> &[Value] {
        &self.relations[rel.index()].facts
    }

    /// All the facts, with only those that are nested as terms.
    pub fn to_batch(&self) -> Batch {
        let mut batch = Batch::default();
        let mut is_nested = vec![false; self.terms.node_count()];
        let fields = |fact: &Value| parts(&self.terms, *fact).map_or(&[][..], |(_, fields)| fields);
        self.history
            .iter()
            .flat_map(fields)
            .filter_map(|field| field.as_node())
            .for_each(|node| is_nested[node] = true);
        let mut copies = vec![Value::small(0); is_nested.len()];
        let copy = |copies: &[Value], fields: &[Value]| {
            fields.iter().map(|&field| field.as_node().map_or(field, |at| copies[at])).collect::<Vec<_>>()
        };
        for node in (0..is_nested.len()).filter(|&node| is_nested[node]) {
            copies[node] = match self.terms.get(Value::node(node)) {
                Term::Fact(tag, fields) => batch.terms.fact(&self.terms.signature(tag).name, &copy(&copies, fields)),
                atom => batch.terms.intern(atom),
            };
        }
        for (rel, fields) in
            self.history.iter().filter(|&&fact| self.holds(fact)).filter_map(|&fact| parts(&self.terms, fact))
        {
            batch.push(&self.terms.signature(Tag(rel.0)).name, &copy(&copies, fields));
        }
        batch
    }
}

impl Facts for Database {
    fn terms(&mut self) -> &mut Terms {
        &mut self.terms
    }

    fn select(&mut self, rel: RelId, pattern: &[Option<Value>]) -> Result<&[Value], Fault> {
        let (relation, columns): (_, Vec<bool>) =
            (&mut self.relations[rel.index()], pattern.iter().map(Option::is_some).collect());
        let key: Vec<Value> = pattern.iter().flatten().copied().collect();
        if key.is_empty() {
            return Ok(&relation.facts);
        }
        if key.len() == pattern.len() {
            let member = self.terms.find(Term::Fact(Tag(rel.0), &key)).and_then(|fact| relation.members.get(&fact));
            return Ok(member.map_or(&[], |&at| &relation.facts[at..=at]));
        }
        let at = relation.indexes.iter().position(|(other, _)| *other == columns).unwrap_or_else(|| {
            let mut index = Index::default();
            relation.facts.iter().for_each(|&fact| bucket(&mut index, &columns, &self.terms, fact).push(fact));
            relation.indexes.push((columns, index));
            relation.indexes.len() - 1
        });
        Ok(relation.indexes[at].1.get(&key).map_or(&[], Vec::as_slice))
    }

    fn count(&self) -> u64 {
        self.listed
    }

    fn draft(&mut self, rel: RelId, fields: &[Value]) -> Value {
        self.insert(rel, fields)
    }
}
