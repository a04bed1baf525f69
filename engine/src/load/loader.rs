//! Turns batches of terms into words in tables.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use slog_frontend::batch::Rows;
use slog_frontend::core::RelId;
use slog_frontend::term::{Term, Terms, Value};
use slog_rt::word::Word;

use super::input::Input;
use super::naming::{ASKED, Naming, UNKNOWN, own_word};
use super::nested::{self, Nest};
use crate::database::Database;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::placement::{Placement, RowRouter, is_local};
use crate::settings::Tuning;

/// How many values are worth another thread. Each has its own pages of keys, so a short piece would spoil their order.
const VALUE_GRAIN: usize = 1 << 15;
/// And how many rows are, in whole inputs.
const ROW_GRAIN: usize = 1 << 11;
const INPUTS_PER_CHECK: usize = 64;

/// One batch on its way in.
struct Loading<'a> {
    terms: &'a Terms,
    /// Other ranks have shares of its file.
    is_share: bool,
    /// By tag.
    relations: Vec<RelId>,
    /// Each with room for its words, unless all its values are their own.
    tables: Vec<(RelId, &'a mut Rows, Vec<Word>)>,
}

impl Loading<'_> {
    fn rows(&self) -> usize {
        self.tables.iter().map(|(_, rows, _)| rows.count).sum()
    }
}

/// One input's rows of a relation: the input's position, the rows, and the room for their words.
type Part<'a> = (usize, &'a mut Rows, Vec<Word>);

pub struct Loader<'a> {
    pub database: &'a mut Database,
    pub network: &'a mut Network,
    pub tuning: &'a Tuning,
    pub guard: &'a Guard,
    /// If not, their cells are freed as they are stored, once the keys can no longer run out.
    pub keeps_inputs: bool,
}

impl Loader<'_> {
    /// Loads each input's nested facts, and its rows, or only those of the `stale` relations if it has been loaded before.
    /// The `first` values, each with the position of its input, get their keys before any others.
    pub fn load(
        &mut self,
        inputs: &mut [&mut Input],
        first: &[(usize, Value)],
        stale: impl Fn(RelId) -> bool,
    ) -> Outcome {
        let (numbers, mut loadings) = (self.database.program.numbers(), Vec::new());
        for Input { batch, is_share, is_loaded, .. } in inputs.iter_mut().map(|input| &mut **input) {
            let (terms, tables) = batch.tables_mut();
            let relations: Vec<RelId> = terms.signatures().iter().map(|signature| numbers[signature]).collect();
            let tables = tables.map(|(tag, rows)| (relations[tag.0 as usize], rows));
            let tables = tables.filter(|&(rel, _)| !*is_loaded || stale(rel));
            let tables = tables.map(|(rel, rows)| {
                let words = vec![UNKNOWN; if self.needs_keys(rows) { rows.cells.len() } else { 0 }];
                (rel, rows, words)
            });
            loadings.push(Loading { terms, is_share: *is_share, tables: tables.collect(), relations });
        }
        self.make_room(&loadings)?;

        let cells = loadings.iter().flat_map(|loading| &loading.tables).map(|(_, _, words)| words.len()).sum();
        let mut naming = Naming::new(loadings.iter().map(|loading| loading.terms), self.network.size(), cells);
        let (values, pool) = (&self.database.store.values, self.database.pool());
        pool.for_each(&mut pool.cut(0..first.len(), VALUE_GRAIN), |piece| {
            for run in first[piece.clone()].chunk_by(|a, b| a.0 == b.0) {
                naming.fill(values, run[0].0, run.iter().map(|&(_, value)| value).zip(&mut vec![UNKNOWN; run.len()]));
            }
        });
        let mut by_size = Vec::from_iter(loadings.iter_mut().enumerate());
        by_size.sort_by_key(|(_, loading)| loading.rows());
        let order = Vec::from_iter(by_size.iter().map(|&(input, _)| input));
        let small = by_size.partition_point(|(_, loading)| loading.rows() < 2 * VALUE_GRAIN);
        let ((small, large), database) = (by_size.split_at_mut(small), &*self.database);
        // Inputs that are too small to cut go to a thread each.
        for some in small.chunks_mut(INPUTS_PER_CHECK) {
            let threads = some.iter().map(|(_, loading)| loading.rows()).sum::<usize>() / pool.grain(ROW_GRAIN);
            pool.for_each_with(threads, &mut vec![(); pool.threads()], some, |(), (input, loading)| {
                _ = name_atoms(database, &naming, *input, loading, &|| Ok(()));
            });
            self.network.check(self.guard)?;
        }
        for (input, loading) in large {
            name_atoms(database, &naming, *input, loading, &|| self.network.check(self.guard))?;
        }
        naming.settle(&mut self.database.store, self.network)?;
        let nests: Vec<Nest> = loadings.iter().map(|loading| (loading.terms, &loading.relations[..])).collect();
        nested::intern_all(self.database, self.network, &mut naming, &nests, &order)?;

        let mut tables = BTreeMap::<RelId, Vec<_>>::new();
        for (input, loading) in loadings.into_iter().enumerate() {
            loading
                .tables
                .into_iter()
                .for_each(|(rel, rows, words)| tables.entry(rel).or_default().push((input, rows, words)));
        }
        self.store(&naming, tables)
    }

    /// Each relation's rows go in together, since an empty table is filled faster.
    fn store(&mut self, naming: &Naming, mut tables: BTreeMap<RelId, Vec<Part>>) -> Outcome {
        for parts in tables.values_mut().filter(|parts| parts.iter().any(|(.., words)| !words.is_empty())) {
            for (input, rows, words) in parts {
                words.resize(rows.cells.len(), UNKNOWN);
                fill(self.database, naming, *input, rows, words, None);
            }
            self.network.check(self.guard)?;
        }
        // Those that can no longer run out of keys go last, so that they may use their inputs up.
        let database = &*self.database;
        let (last, first): (Vec<_>, Vec<_>) =
            tables.into_iter().partition(|&(rel, _)| is_local(database, rel) && !database.program.relation(rel).keyed);
        for (tables, keeps_inputs) in [(first, true), (last, self.keeps_inputs)] {
            let mut router = RowRouter::new(self.network.size());
            for (rel, parts) in tables {
                put(&mut router, self.database, rel, parts, keeps_inputs);
                self.network.check(self.guard)?;
            }
            router.deliver(self.database, self.network)?;
        }
        Ok(())
    }

    fn needs_keys(&self, rows: &Rows) -> bool {
        let (small_ints, pool) = (self.database.store.values.small_ints, self.database.pool());
        let needs_key =
            |piece: Range<usize>| rows.cells[piece].iter().any(|&cell| own_word(small_ints, cell).is_none());
        pool.map(pool.cut(0..rows.cells.len(), 8 * VALUE_GRAIN), needs_key).contains(&true)
    }

    fn make_room(&mut self, loadings: &[Loading]) -> Outcome {
        if self.network.size() == 1 {
            return Ok(());
        }
        let (mut rows, mut strings) = (vec![0; self.database.accounts.len()], 0);
        for Loading { terms, tables, relations, is_share } in loadings {
            let is_counted = |rel: &RelId| *is_share || !self.database.program.relation(*rel).keyed;
            tables
                .iter()
                .filter(|(rel, ..)| is_counted(rel))
                .for_each(|(rel, own, _)| rows[rel.index()] += own.count as u64);
            for node in 0..terms.node_count() {
                match terms.get(Value::node(node)) {
                    // Other input may nest too deep to be loaded across ranks.
                    Term::Fact(tag, _) => rows[relations[tag.0 as usize].index()] += u64::from(*is_share),
                    _ => strings += 1,
                }
            }
        }
        Placement { database: self.database, network: self.network, tuning: self.tuning }.make_room(rows, strings)
    }
}

/// Either all the parts have words, or none needs any.
fn put(router: &mut RowRouter, database: &mut Database, rel: RelId, parts: Vec<Part>, keeps_inputs: bool) {
    let (small_ints, mut by_cells, mut by_words) = (database.store.values.small_ints, Vec::new(), Vec::new());
    for (_, Rows { count, cells }, words) in parts {
        let cells = if keeps_inputs { Cow::Borrowed(&cells[..]) } else { Cow::Owned(std::mem::take(cells)) };
        if words.is_empty() { by_cells.push((*count, cells)) } else { by_words.push((*count, words.into())) }
    }
    match by_words.is_empty() {
        true => router.put(database, rel, by_cells, |cell| own_word(small_ints, cell).unwrap_or(UNKNOWN)),
        false => router.put(database, rel, by_words, |word| word),
    }
}

/// Keys are handed out column by column, so that values of one kind share chunks.
fn name_atoms(
    database: &Database,
    naming: &Naming,
    input: usize,
    loading: &mut Loading,
    check: &dyn Fn() -> Outcome,
) -> Outcome {
    for (_, rows, words) in &mut loading.tables {
        for column in 0..words.len() / rows.count {
            fill(database, naming, input, rows, words, Some(column));
            check()?;
        }
    }
    let (terms, values, pool) = (loading.terms, &database.store.values, database.pool());
    pool.for_each(&mut pool.cut(0..terms.node_count(), VALUE_GRAIN), |nodes| {
        for node in nodes {
            if let Term::Fact(_, fields) = terms.get(Value::node(node)) {
                fields.iter().for_each(|&field| _ = naming.word(values, input, field));
            }
        }
    });
    Ok(())
}

/// Gives words to the cells that lack one, in one column or in all.
fn fill(database: &Database, naming: &Naming, input: usize, rows: &Rows, words: &mut [Word], column: Option<usize>) {
    let (arity, values, pool) = (rows.cells.len() / rows.count, &database.store.values, database.pool());
    let size = (arity * rows.count.div_ceil(pool.cut(0..rows.count, VALUE_GRAIN).len())).max(1);
    pool.for_each(&mut Vec::from_iter(words.chunks_mut(size).zip(rows.cells.chunks(size))), |(words, cells)| {
        let all =
            cells.iter().copied().zip(words.iter_mut()).skip(column.unwrap_or(0)).step_by(column.map_or(1, |_| arity));
        naming.fill(values, input, all.filter(|(_, word)| matches!(**word, UNKNOWN | ASKED)));
    });
}
