//! A finished plan, and how the tables that it adds get into the catalog.

use std::collections::BTreeMap;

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
    /// It goes through the whole of some relation for each match so far.
    pub has_product: bool,
    /// The tables of nested facts that it needs mirrors of.
    pub mirrors: Vec<u32>,
    /// What one entry of its source is expected to cost, in hash probes.
    pub entry_cost: f64,
    pub(super) basis: Basis,
}

impl Planned {
    /// Whether its rule would get the same plan from a catalog that has only grown since.
    pub fn is_current(&self, rule: &Rule, catalog: &Catalog) -> bool {
        Basis::of(rule, catalog).choices == self.basis.choices
    }

    /// The tables that it adds, each with its relation, and with one that another plan has since added for the same job.
    fn additions(&self, catalog: &Catalog) -> BTreeMap<u32, (RelId, Option<u32>)> {
        let (mut additions, is_new) = (BTreeMap::new(), |table: u32| table >= self.basis.table_count);
        for own in self.indexes.iter().filter(|own| is_new(own.table)) {
            let is_twin = |other: &&Index| **other == Index { table: other.table, ..own.clone() };
            let twin = catalog.indexes[own.rel.index()].iter().find(is_twin);
            additions.insert(own.table, (own.rel, twin.map(|twin| twin.table)));
        }
        for (rel, own) in self.links.iter().filter(|(_, own)| is_new(own.table)) {
            let of = additions.get(&own.of).map_or(Some(own.of), |&(_, twin)| twin);
            let is_twin =
                |other: &&Link| (Some(other.of), &other.positions, &other.order) == (of, &own.positions, &own.order);
            additions.insert(own.table, (*rel, catalog.links[rel.index()].iter().find(is_twin).map(|twin| twin.table)));
        }
        additions
    }

    /// The relations to which it would add a table.
    pub fn extends(&self, catalog: &Catalog) -> Vec<RelId> {
        self.additions(catalog).into_values().filter(|(_, twin)| twin.is_none()).map(|(rel, _)| rel).collect()
    }

    /// Whether a relation has gained a table since the plan was made, which it might have used.
    pub fn has_missed(&self, rel: RelId, catalog: &Catalog) -> bool {
        let indexes = catalog.indexes[rel.index()].iter().map(|index| index.table);
        indexes.chain(catalog.links[rel.index()].iter().map(|link| link.table)).max() >= Some(self.basis.table_count)
    }

    /// Gives its new tables their final numbers, and adds them.
    pub fn enter(&mut self, catalog: &mut Catalog) {
        let additions = self.additions(catalog).into_iter();
        let numbers =
            BTreeMap::from_iter(additions.map(|(own, (_, twin))| (own, twin.unwrap_or_else(|| catalog.new_table()))));
        let mut renumber = |table: &mut u32| *table = numbers.get(table).copied().unwrap_or(*table);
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
