//! The tables of a database, and where each lives. Every rank keeps the same catalog.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ir;
use super::layout::Layout;
use super::sample::Sample;
use crate::core::{RelId, Relation};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Home {
    /// All on rank 0: too small, or too sequential, to be worth spreading.
    Root,
    /// A copy on every rank.
    Everywhere,
    /// By the hash of some columns.
    Hashed { columns: Vec<usize>, deal: Deal, split: bool },
}

/// How values lead to ranks. Equal values meet on one rank if their deals are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deal {
    /// If this is not 0, there is one column, and so many of its low bits are left out. That is at least a block, so a whole
    /// chunk leads to one rank.
    pub grain: u32,
    /// The ranks before this get none.
    pub first_rank: usize,
}

/// One arrangement of a relation's facts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Index {
    pub table: u32,
    pub rel: RelId,
    /// One more than the relation has, if all of those are in the key. That one holds a constant.
    pub columns: usize,
    /// The column whose values form sets. The others are the key. A relation with identities has none.
    pub vector: Option<usize>,
    pub home: Home,
    /// A *partial* copy has only the facts in which this column holds a fact of this relation.
    pub only: Option<(usize, RelId)>,
}

impl Index {
    /// A relation's first index, on rank 0.
    pub fn primary(table: u32, rel: RelId, relation: &Relation, layout: &Layout) -> Self {
        let arity = relation.signature.arity;
        let (columns, vector) = if relation.keyed { (arity, None) } else { (arity.max(1), Some(layout.vector)) };
        Self { table, rel, columns, vector, home: Home::Root, only: None }
    }

    pub fn key_columns(&self) -> impl Iterator<Item = usize> + use<> {
        let vector = self.vector;
        (0..self.columns).filter(move |&column| Some(column) != vector)
    }

    /// Whether each rank has a part of every set.
    pub fn is_sliced(&self) -> bool {
        matches!(&self.home, Home::Hashed { columns, .. } if columns.iter().eq(&self.vector) && self.vector.is_some())
    }

    /// Those of so many ranks that have its facts. The share of any of them may stand for the whole.
    pub fn holders(&self, ranks: usize) -> Range<usize> {
        match &self.home {
            Home::Root => 0..1,
            Home::Everywhere => 0..ranks,
            Home::Hashed { deal, .. } => deal.first_rank..ranks,
        }
    }

    pub fn ir(&self) -> ir::Table {
        ir::Table {
            id: self.table,
            width: self.columns - self.vector.iter().len(),
            has_identities: self.vector.is_none(),
        }
    }
}

/// Lists the records of table `of` by some of the words in their keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub table: u32,
    pub of: u32,
    pub positions: Vec<usize>,
    /// For an ordered link, the position of the number that it sorts them by, and perhaps of a second.
    pub order: Vec<usize>,
    /// Those are floats of a typed language, among which an integer stands for the float with its bits.
    pub has_float_bits: bool,
}

impl Link {
    pub fn ir(&self) -> ir::Table {
        ir::Table { id: self.table, width: self.positions.len(), has_identities: false }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// By relation. The first index decides whether a fact is new, and the others are copies.
    pub indexes: Vec<Vec<Index>>,
    /// By relation.
    pub links: Vec<Vec<Link>>,
    pub table_count: u32,
}

impl Catalog {
    pub fn primary(&self, rel: RelId) -> &Index {
        &self.indexes[rel.index()][0]
    }

    /// Becomes a copy of another, as far as these relations go.
    pub fn imitate(&mut self, other: &Self, relations: impl Iterator<Item = RelId>) {
        self.indexes.resize(other.indexes.len(), Vec::new());
        self.links.resize(other.links.len(), Vec::new());
        for at in relations.map(RelId::index) {
            self.indexes[at].clone_from(&other.indexes[at]);
            self.links[at].clone_from(&other.links[at]);
        }
        self.table_count = other.table_count;
    }

    pub fn new_table(&mut self) -> u32 {
        self.table_count += 1;
        self.table_count - 1
    }
}

/// What the planner knows, or guesses, about a relation's contents.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub facts: f64,
    /// By column.
    pub distinct: Vec<f64>,
    /// Its first index's vector column, and how many groups that makes.
    pub groups: Option<(usize, f64)>,
    /// Its facts have shown that sets of any other column would be sparse.
    pub is_rearranged: bool,
    /// It may be copied to every rank.
    pub is_small: bool,
    /// It may be copied to every rank, if that lets a cyclic join intersect.
    pub is_finished: bool,
    /// Only if a costly rule of this stratum has read it.
    pub sample: Option<Arc<Sample>>,
}

impl Stats {
    /// How many different values these columns have together.
    pub fn combinations(&self, columns: impl IntoIterator<Item = usize>) -> f64 {
        let (mut product, mut groups) = (1.0, self.groups);
        for column in columns {
            product *= self.distinct.get(column).unwrap_or(&1.0);
            groups.take_if(|(vector, _)| *vector == column);
        }
        f64::min(product, groups.map_or(self.facts, |(_, groups)| groups)).max(1.0)
    }
}
