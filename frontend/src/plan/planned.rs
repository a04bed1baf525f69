//! A finished plan, and how the tables that it adds get into the catalog.

use super::catalog::{Catalog, Index, Link};
use super::ir::Kernel;
use crate::core::{RelId, Rule};
use crate::source::Span;

/// The catalog as a plan found it.
#[derive(Clone, Copy)]
pub(super) struct Basis {
    /// The plan numbered its own tables from here on.
    table_count: u32,
    /// The indexes and links that it could choose from.
    choices: usize,
}

impl Basis {
    pub fn of(rule: &Rule, catalog: &Catalog) -> Self {
        let choices = rule.reads().map(|rel| catalog.indexes[rel.index()].len() + catalog.links[rel.index()].len());
        Self { table_count: catalog.table_count, choices: choices.sum() }
    }
}

#[derive(Clone)]
pub struct Planned {
    pub kernel: Kernel,
    /// The position of the atom that it starts from, and its relation.
    pub start: Option<(usize, RelId)>,
    /// The user's clauses, in the order in which it joins them.
    pub clauses: Vec<Span>,
    /// The tables that it looks things up in.
    pub indexes: Vec<Index>,
    pub links: Vec<(RelId, Link)>,
    /// One of those lists records by fewer columns than it looks for.
    pub has_loose_link: bool,
    /// The tables of nested facts that it needs mirrors of.
    pub mirrors: Vec<u32>,
    pub(super) basis: Basis,
}

impl Planned {
    /// Whether its rule would get the same plan from a catalog that has only grown since.
    pub fn is_current(&self, rule: &Rule, catalog: &Catalog) -> bool {
        Basis::of(rule, catalog).choices == self.basis.choices
    }

    pub fn adds_tables(&self) -> bool {
        let tables = self.indexes.iter().map(|index| index.table).chain(self.links.iter().map(|(_, link)| link.table));
        tables.max() >= Some(self.basis.table_count)
    }

    /// Gives its new tables their final numbers, and adds them.
    pub fn enter(&mut self, catalog: &mut Catalog) {
        let (first_new, shift) = (self.basis.table_count, catalog.table_count - self.basis.table_count);
        let mut renumber = |table: &mut u32| {
            *table += if *table >= first_new { shift } else { 0 };
            catalog.table_count = catalog.table_count.max(*table + 1);
        };
        self.kernel.for_each_table(&mut renumber);
        self.indexes.iter_mut().for_each(|index| renumber(&mut index.table));
        self.links.iter_mut().flat_map(|(_, link)| [&mut link.table, &mut link.of]).for_each(renumber);
        for index in &self.indexes {
            if !catalog.indexes[index.rel.index()].contains(index) {
                catalog.indexes[index.rel.index()].push(index.clone());
            }
        }
        for (rel, link) in &self.links {
            if !catalog.links[rel.index()].contains(link) {
                catalog.links[rel.index()].push(link.clone());
            }
        }
    }
}
