//! One rank's share of a database.

use slog_numbers::Number;
use slog_threads::Pool;

use crate::table::{LEAST_REHASH_SHARED, Shape, Table, TableId, pick};
use crate::values::keys::FIRST_TABLE;
use crate::values::{Notice, Scalar, Values};
use crate::word::{Limb, Row, Width, Word};

/// How many records are worth another thread to free.
const DISCARD_GRAIN: usize = 1 << 10;

/// What a word stands for.
#[derive(Clone, Copy, Debug)]
pub enum Node<'a> {
    Number(Number),
    Str(&'a str),
    Fact(TableId, Row<'a>),
}

pub struct Store {
    /// By id.
    pub tables: Vec<Table>,
    pub values: Values,
    pub pool: Pool,
}

impl Store {
    pub fn new(values: Values, pool: Pool) -> Self {
        Self { tables: Vec::new(), values, pool }
    }

    #[inline]
    pub fn width(&self) -> Width {
        self.values.keys.width()
    }

    /// Stores words wide from now on, and hands out wide keys. The narrow ones stay as they are.
    pub fn widen(&mut self) {
        self.pool.for_each(&mut self.tables, Table::widen);
        self.values.keys.widen();
    }

    #[inline]
    pub fn table(&self, id: TableId) -> &Table {
        &self.tables[id.index()]
    }

    #[inline]
    pub fn table_mut(&mut self, id: TableId) -> &mut Table {
        &mut self.tables[id.index()]
    }

    /// Puts an empty table at `id`, and returns the one that was there.
    pub fn replace_table(&mut self, id: TableId, shape: Shape) -> Table {
        let empty = || Table::new(shape, self.pool.clone());
        if self.tables.len() <= id.index() {
            self.tables.resize_with(id.index() + 1, empty);
        }
        std::mem::replace(&mut self.tables[id.index()], empty())
    }

    /// Has a spare thread free a large table.
    pub fn discard(&self, table: Table) {
        self.pool.worth(table.record_count() as usize, DISCARD_GRAIN).discard(table);
    }

    /// See [`Table::index_keys`].
    pub fn index_keys(&mut self, mut ids: Vec<TableId>) {
        ids.retain(|&id| self.table_mut(id).expect_searches());
        ids.sort_unstable();
        ids.dedup();
        let (unindexed, size) =
            (pick(&mut self.tables, ids.into_iter()), |table: &&mut Table| table.record_count().into());
        self.pool.map_fairly(unindexed, size, LEAST_REHASH_SHARED, Table::index_keys);
    }

    /// See [`Table::start_agenda`].
    pub fn start_agenda(&mut self, id: TableId, feeds_itself: bool) {
        self.tables[id.index()].start_agenda(feeds_itself, &self.values);
    }

    /// The key of a fact that this rank owns, unless the keys have run out.
    pub fn intern(&mut self, id: TableId, fields: &[Limb]) -> Option<Word> {
        self.tables[id.index()].intern(fields, &self.values.keys, FIRST_TABLE + id.0)
    }

    /// Takes what [`Table::take_unmirrored`] gave on rank 0.
    pub fn extend_mirror(&mut self, id: TableId, records: &[Limb]) {
        self.tables[id.index()].extend_mirror(records, &self.values.keys, FIRST_TABLE + id.0);
    }

    /// What `word` stands for, if this rank knows.
    #[inline]
    pub fn node(&self, word: Word) -> Option<Node<'_>> {
        let keys = &self.values.keys;
        let Some(table) = keys.tag(word).checked_sub(FIRST_TABLE).map(TableId) else {
            return self.values.scalar(word).map(|scalar| match scalar {
                Scalar::Number(number) => Node::Number(number),
                Scalar::Str(text) => Node::Str(text),
            });
        };
        let own = keys.is_own(word).then(|| self.table(table).key(keys.record(word)));
        Some(Node::Fact(table, own.or_else(|| self.values.foreign_fields(word))?))
    }

    pub fn receive(&mut self, sender: usize, notice: Notice) {
        self.values.receive(sender, notice, |tag, record| self.tables[(tag - FIRST_TABLE) as usize].key(record));
    }
}
