//! Facts outside a database, as rows of terms.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use slog_threads::Pool;
use smallvec::SmallVec;

use crate::term::{Cells, Signature, Tag, Terms, Value};

/// Ranks that each load a share of some facts need two exchanges for each level of nesting.
pub const DEEPEST_SHARED: u32 = 1 << 12;
/// Values are ordered by looking at a whole table, unless it is larger than this, or they seldom repeat.
const MOST_CELLS_JOINED: usize = 1 << 22;
const LEAST_CELLS_PER_STRING: usize = 4;
/// How many cells are worth another thread.
const CELL_GRAIN: usize = 1 << 13;

/// Facts on their way into a database. Every fact in `terms` is one of them too: it is nested somewhere.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub terms: Terms,
    /// By tag.
    rows: Vec<Rows>,
}

/// Rows of one relation, end to end. The count is kept because a row may have no cells.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rows {
    pub count: usize,
    pub cells: Cells,
}

impl Rows {
    pub fn push(&mut self, row: &[Value]) {
        self.count += 1;
        self.cells.extend_from_slice(row);
    }

    #[inline]
    pub fn arity(&self) -> usize {
        self.cells.count().checked_div(self.count).unwrap_or(0)
    }

    pub fn iter(&self) -> impl Iterator<Item = SmallVec<[Value; 8]>> {
        let arity = self.arity();
        (0..self.count).map(move |row| self.cells.range(row * arity..(row + 1) * arity).collect())
    }

    /// There must be some rows.
    #[inline]
    pub fn column(&self, at: usize) -> impl Iterator<Item = Value> + Clone + Sync {
        self.cells.column(0..self.count, self.arity(), at)
    }
}

impl Batch {
    pub fn rows_mut(&mut self, tag: Tag) -> &mut Rows {
        if self.rows.len() <= tag.0 as usize {
            self.rows.resize_with(tag.0 as usize + 1, Rows::default);
        }
        &mut self.rows[tag.0 as usize]
    }

    pub fn push(&mut self, name: &str, row: &[Value]) {
        let tag = self.terms.tag(name, row.len());
        self.rows_mut(tag).push(row);
    }

    /// Makes one of the pieces of a file, if that is worth it. There is at least one in the result.
    pub fn join(pieces: Vec<Self>, pool: &Pool) -> Vec<Self> {
        let cells: usize = pieces.iter().flat_map(Self::tables).map(|(_, rows)| rows.cells.count()).sum();
        let strings: usize = pieces.iter().map(|piece| piece.terms.node_count()).sum();
        if cells > MOST_CELLS_JOINED || cells < LEAST_CELLS_PER_STRING * strings {
            return pieces;
        }
        vec![pieces.into_iter().reduce(|all, next| all.followed_by(next, pool)).unwrap_or_default()]
    }

    fn followed_by(mut self, other: Self, pool: &Pool) -> Self {
        let translate = self.terms.absorb(&other.terms);
        for (tag, rows) in other.tables() {
            let signature = other.terms.signature(tag);
            let tag = self.terms.tag(&signature.name, signature.arity);
            let Rows { count, cells } = self.rows_mut(tag);
            *count += rows.count;
            let translated =
                pool.map(pool.cut(0..rows.cells.count(), CELL_GRAIN), |piece| rows.cells.map(piece, &translate));
            translated.iter().for_each(|more| cells.append(more));
        }
        self
    }

    pub fn tables(&self) -> impl Iterator<Item = (Tag, &Rows)> {
        self.rows.iter().enumerate().map(|(tag, rows)| (Tag(tag as u32), rows)).filter(|(_, rows)| rows.count > 0)
    }

    /// As `tables`, with the terms beside them.
    pub fn tables_mut(&mut self) -> (&Terms, impl Iterator<Item = (Tag, &mut Rows)>) {
        (&self.terms, (0..).map(Tag).zip(&mut self.rows).filter(|(_, rows)| rows.count > 0))
    }

    /// Whether it can be loaded across ranks.
    pub fn is_shareable(&self) -> bool {
        self.terms.depth() <= DEEPEST_SHARED
    }

    /// Each relation that is nested here, with each that holds its facts.
    pub fn nestings(&self) -> Vec<[Signature; 2]> {
        let facts = (0..self.terms.node_count()).filter_map(|node| self.terms.as_fact(Value::node(node)));
        let mut pairs = BTreeSet::new();
        let nesting = |holder: Tag| move |cell| Some([self.terms.as_fact(cell)?.0.0, holder.0]);
        facts.for_each(|(holder, fields)| pairs.extend(fields.iter().copied().filter_map(nesting(holder))));
        self.tables().for_each(|(holder, rows)| pairs.extend(rows.cells.iter().filter_map(nesting(holder))));
        pairs.into_iter().map(|pair| pair.map(|tag| self.terms.signature(Tag(tag)).clone())).collect()
    }

    /// Each relation here, with what the compiler must know of its facts.
    pub fn relations(&self) -> Vec<(Signature, Given)> {
        let mut given = vec![Given::default(); self.terms.signatures().len()];
        let is_float = |cell: &Value| self.terms.is_float(*cell);
        let mut has_wide_floats = false;
        for node in (0..self.terms.node_count()).map(Value::node) {
            has_wide_floats |= is_float(&node);
            if let Some((tag, fields)) = self.terms.as_fact(node) {
                given[tag.0 as usize].is_nested = true;
                given[tag.0 as usize].floats.extend((0..fields.len()).filter(|&at| is_float(&fields[at])));
            }
        }
        for (tag, rows) in self.tables() {
            let is_packed = |any, cell: &Value| any | cell.as_packed().is_some();
            if has_wide_floats || matches!(&rows.cells, Cells::Long(cells) if cells.iter().fold(false, is_packed)) {
                let has_float = |&at: &usize| rows.column(at).any(|cell| is_float(&cell));
                given[tag.0 as usize].floats.extend((0..rows.arity()).filter(has_float));
            }
        }
        self.terms.signatures().iter().cloned().zip(given).collect()
    }
}

/// Takes a reader's facts a piece at a time, so that it never holds them all. The default takes none.
#[derive(Default)]
pub struct Outlet<'a> {
    take: Option<&'a mut dyn FnMut(Batch)>,
    rows_per_piece: usize,
    rows: usize,
}

impl<'a> Outlet<'a> {
    pub fn new(rows_per_piece: usize, take: &'a mut dyn FnMut(Batch)) -> Self {
        Self { take: Some(take), rows_per_piece, rows: 0 }
    }

    /// If it takes any.
    pub fn rows_per_piece(&self) -> Option<usize> {
        self.take.is_some().then_some(self.rows_per_piece)
    }

    /// Is told when so many rows have been added, and no other values of the batch are in use. Its tags stay valid.
    #[inline]
    pub fn follow(&mut self, rows: usize, batch: &mut Batch) {
        self.rows += rows;
        if let Some(take) = self.take.as_mut().filter(|_| self.rows >= self.rows_per_piece) {
            let piece = std::mem::take(batch);
            piece.terms.signatures().iter().for_each(|it| _ = batch.terms.tag(&it.name, it.arity));
            self.rows = 0;
            take(piece);
        }
    }
}

/// What is known of the facts that a relation has from outside the rules.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Given {
    /// Some are nested in others.
    pub is_nested: bool,
    /// The columns that hold floats.
    pub floats: BTreeSet<usize>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlet_takes_whole_pieces_and_leaves_the_tags() {
        let (mut batch, mut pieces) = (Batch::default(), Vec::new());
        let mut take =
            |piece: Batch| pieces.push((piece.tables().map(|(_, rows)| rows.count).sum(), piece.terms.node_count()));
        let (mut outlet, _, tag) = (Outlet::new(3, &mut take), batch.terms.tag("other", 2), batch.terms.tag("name", 1));
        for text in ["a", "b", "a", "c", "c", "c", "a"] {
            let value = batch.terms.string(text);
            batch.rows_mut(tag).push(&[value]);
            outlet.follow(1, &mut batch);
        }
        assert_eq!(pieces, [(3usize, 2), (3, 1)]);
        assert_eq!(
            Vec::from_iter(batch.tables().map(|(tag, rows)| (batch.terms.signature(tag).to_string(), rows.count))),
            [("name/1".into(), 1)]
        );
    }
}
