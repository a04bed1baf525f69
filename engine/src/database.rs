//! One rank's share of a database: its tables, and what every rank knows about them.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::core::{Join, Program, RelId};
use slog_frontend::plan::{Catalog, Home, Index, Layout, Stats, ir};
use slog_frontend::symbol::Ordinals;
use slog_frontend::term::{CONS, NIL, Signature};
use slog_kernels::{TableName, Target};
use slog_rt::partition;
use slog_rt::store::Store;
use slog_rt::table::{Keep, Shape, Table, TableId};
use slog_rt::values::Values;
use slog_rt::values::keys::{FIRST_TABLE, Keys};
use slog_rt::word::{SmallInts, Width, Word};
use slog_threads::Pool;

use crate::view::View;

/// What every rank knows about one relation.
pub struct Account {
    pub layout: Layout,
    /// On all ranks together, when last counted.
    pub facts: u64,
    /// Only their number has been kept.
    pub is_freed: bool,
    /// How many of those an earlier run has done with.
    pub old_facts: u64,
    /// This rank's facts at the start of the running stratum, if that writes it.
    pub at_start: Option<u64>,
    /// How many facts it had when a better vector column was last looked for, and whether one has ever been found.
    pub weighed_at: u64,
    pub is_rearranged: bool,
    pub stats: Option<Stats>,
    pub reason_to_partition: Option<String>,
}

pub struct Database {
    pub program: Arc<Program>,
    pub store: Store,
    pub catalog: Catalog,
    /// By relation.
    pub accounts: Vec<Account>,
    /// For each table of a copy or a link that exists: how many facts its relation had when it was last complete.
    pub derived: FxHashMap<u32, u64>,
    /// Until something is partitioned, rank 0 works alone and kernels have no routing.
    pub is_distributed: bool,
}

impl Database {
    /// One with no tables yet.
    pub fn new(program: Arc<Program>, values: Values, pool: Pool) -> Self {
        let (catalog, accounts, derived) = Default::default();
        Self { program, store: Store::new(values, pool), catalog, accounts, derived, is_distributed: false }
    }

    pub fn reset(&mut self, small_ints: SmallInts, width: Width, narrow_keys: u64) {
        let Store { values, pool, .. } = &self.store;
        let keys = Keys::new(values.rank, values.ranks, width, narrow_keys);
        *self = Self::new(self.program.clone(), Values::new(values.rank, values.ranks, small_ints, keys), pool.clone());
    }

    /// Stores words wide from now on. What was under way is dropped, so all facts must fire again.
    pub fn widen(&mut self) {
        for rel in (0..self.accounts.len() as u32).map(RelId) {
            self.drop_derived(rel, |_| true);
            self.accounts[rel.index()].old_facts = 0;
        }
        self.store.values.abandon_notices();
        self.store.widen();
    }

    pub fn pool(&self) -> &Pool {
        &self.store.pool
    }

    pub fn primary_id(&self, rel: RelId) -> TableId {
        TableId(self.catalog.primary(rel).table)
    }

    pub fn primary(&self, rel: RelId) -> &Table {
        self.store.table(self.primary_id(rel))
    }

    pub fn primary_mut(&mut self, rel: RelId) -> &mut Table {
        self.store.table_mut(self.primary_id(rel))
    }

    pub fn copies(&self, rel: RelId) -> &[Index] {
        &self.catalog.indexes[rel.index()][1..]
    }

    /// On all ranks together, when last counted.
    pub fn facts(&self, rel: RelId) -> u64 {
        self.accounts[rel.index()].facts
    }

    /// The relations whose facts users see.
    pub fn listed(&self) -> impl Iterator<Item = RelId> {
        self.program.ids().filter(|&rel| self.program.relation(rel).listed).map(|rel| self.program.members(rel))
    }

    /// By table.
    pub fn table_names(&self) -> Arc<[TableName]> {
        let mut relations = Vec::from_iter(self.program.ids().filter(|&rel| self.program.relation(rel).keyed));
        relations.sort_by_key(|&rel| self.program.relation(rel).signature.order());
        let mut names = vec![TableName::default(); self.catalog.table_count as usize];
        for (rel, place) in relations.into_iter().zip(0..) {
            let name = &*self.program.relation(rel).signature.name;
            names[self.primary_id(rel).index()] = TableName { text: name.into(), place, hash: Ordinals::hash(name) };
        }
        names.into()
    }

    /// The facts whose columns have the words in `filter`.
    pub fn view<'a>(&'a self, rel: RelId, filter: &'a [(usize, Word)]) -> View<'a> {
        View::new(&self.store, self.catalog.primary(rel), filter)
    }

    pub fn target(&self) -> Target {
        let tag = |name, arity| {
            self.program.find(&Signature::new(name, arity)).map_or(u32::MAX, |rel| FIRST_TABLE + self.primary_id(rel).0)
        };
        let values = &self.store.values;
        Target {
            small_ints: values.small_ints,
            width: self.store.width(),
            has_floats: self.program.has_floats,
            ranks: values.ranks,
            list_tags: [tag(CONS, 2), tag(NIL, 0)],
        }
    }

    /// Gives a relation, which may be the next new one, an empty table on rank 0.
    pub fn clear(&mut self, rel: RelId, layout: Layout) {
        let table = self.catalog.indexes.get(rel.index()).map_or(self.catalog.table_count, |own| own[0].table);
        let index = Index::primary(table, rel, self.program.relation(rel), &layout);
        let account = Account {
            layout,
            facts: 0,
            is_freed: false,
            old_facts: 0,
            at_start: None,
            weighed_at: 0,
            is_rearranged: false,
            stats: None,
            reason_to_partition: None,
        };
        if rel.index() < self.accounts.len() {
            self.drop_derived(rel, |_| true);
            if self.primary(rel).shape().has_identities {
                self.store.values.forget_foreign_facts();
            }
            self.catalog.indexes[rel.index()] = vec![index];
            self.accounts[rel.index()] = account;
        } else {
            self.catalog.new_table();
            self.catalog.indexes.push(vec![index]);
            self.catalog.links.push(Vec::new());
            self.accounts.push(account);
        }
        self.renew(&self.catalog.primary(rel).clone());
    }

    /// Makes an empty table, and returns the one that had its number.
    pub fn replace_table(&mut self, table: ir::Table) -> Table {
        self.store.replace_table(TableId(table.id), Shape::new(table.width, self.store.width(), table.has_identities))
    }

    /// Gives an index an empty table, and returns the one that it had.
    pub fn renew(&mut self, index: &Index) -> Table {
        let old = self.replace_table(index.ir());
        let is_mirror = index.vector.is_none() && index.home == Home::Root && self.store.values.rank > 0;
        self.store.table_mut(TableId(index.table)).is_mirror = is_mirror;
        if index.table == self.primary_id(index.rel).0 {
            let (relation, table) = (self.program.relation(index.rel), self.store.table_mut(TableId(index.table)));
            table.witnesses = relation.witnesses;
            table.keep = relation.join.map(|join| match join {
                Join::Min | Join::First => Keep::Least,
                Join::Max | Join::Last => Keep::Greatest,
                Join::Overwrite => Keep::Latest,
            });
            if relation.is_equivalence {
                table.make_equivalence();
            }
        }
        if let Home::Hashed { split: true, .. } = index.home {
            self.store.table_mut(TableId(index.table)).set_split_buckets(old.split_buckets().into());
        }
        if index.is_sliced() {
            let bits = partition::stride_bits(index.holders(self.store.values.ranks).len());
            self.store.table_mut(TableId(index.table)).set_stride_bits(bits);
        }
        old
    }

    /// Frees some of a relation's copies and links, by table.
    pub fn drop_derived(&mut self, rel: RelId, is_unwanted: impl Fn(u32) -> bool) {
        let copies = self.catalog.indexes[rel.index()].extract_if(1.., |index| is_unwanted(index.table));
        let copies: Vec<u32> = copies.map(|index| index.table).collect();
        let links =
            self.catalog.links[rel.index()].extract_if(.., |link| is_unwanted(link.table) || copies.contains(&link.of));
        for table in Vec::from_iter(links.map(|link| link.table).chain(copies.iter().copied())) {
            self.derived.remove(&table);
            let old = self.replace_table(ir::Table { id: table, width: 0, has_identities: false });
            self.store.discard(old);
        }
    }

    /// After a run: drops the copies that have fallen behind, and makes all facts old.
    pub fn age(&mut self) {
        for rel in self.program.ids() {
            let facts = self.facts(rel);
            let copies = self.copies(rel).iter().map(|copy| copy.table);
            let outdated: Vec<u32> = copies.filter(|table| self.derived.get(table) != Some(&facts)).collect();
            self.drop_derived(rel, |table| outdated.contains(&table));
            self.accounts[rel.index()].old_facts = facts;
            self.primary_mut(rel).age();
        }
    }
}
