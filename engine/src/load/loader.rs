//! Turns batches of terms into words in tables.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use slog_frontend::batch::Rows;
use slog_frontend::core::RelId;
use slog_frontend::term::{Cells, Terms, Value};
use slog_rt::word::Word;

use super::input::Input;
use super::naming::{ASKED, Naming, UNKNOWN, sure_word};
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
    text: Arc<String>,
    /// Other ranks have shares of its file.
    is_share: bool,
    /// By tag.
    relations: Vec<RelId>,
    tables: Vec<Part<'a>>,
}

impl Loading<'_> {
    fn rows(&self) -> usize {
        self.tables.iter().map(|part| part.rows.count).sum()
    }
}

/// One input's rows of a relation.
struct Part<'a> {
    input: usize,
    rel: RelId,
    rows: &'a mut Rows,
    needs: Needs,
    /// Room for the words of its cells, if some are far integers.
    words: Vec<Word>,
}

/// The values in some cells that need keys.
#[derive(Clone, Copy, Default)]
struct Needs {
    has_nodes: bool,
    /// Above all those that are integers, where the negative ones come last.
    bound: u64,
}

impl Needs {
    fn of(rows: &Rows, database: &Database) -> Self {
        let (small_ints, pool) = (database.store.values.small_ints, database.pool());
        let need = |cell: Value| Self {
            has_nodes: cell.as_node().is_some(),
            bound: cell.as_int().filter(|&n| small_ints.word(n).is_none()).map_or(0, |n| (n as u64).saturating_add(1)),
        };
        let both = |a: Self, b: Self| Self { has_nodes: a.has_nodes | b.has_nodes, bound: a.bound.max(b.bound) };
        let of_piece = |piece: Range<usize>| match rows.cells.outline(piece.clone()) {
            Some((has_nodes, bound)) if small_ints.word(bound).is_some() => Self { has_nodes, bound: 0 },
            _ => rows.cells.range(piece).map(need).fold(Self::default(), both),
        };
        pool.map(pool.cut(0..rows.cells.count(), 8 * VALUE_GRAIN), of_piece).into_iter().fold(Self::default(), both)
    }

    fn is_any(self) -> bool {
        self.has_nodes || self.bound > 0
    }
}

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
        for (input, Input { batch, is_share, is_loaded, .. }) in inputs.iter_mut().map(|it| &mut **it).enumerate() {
            if !self.keeps_inputs {
                batch.terms.seal();
            }
            let (text, (terms, tables)) = (batch.terms.share_text(), batch.tables_mut());
            let relations: Vec<RelId> = terms.signatures().iter().map(|signature| numbers[signature]).collect();
            let tables = tables.map(|(tag, rows)| (relations[tag.0 as usize], rows));
            let tables = tables.filter(|&(rel, _)| !*is_loaded || stale(rel));
            let tables = tables.map(|(rel, rows)| Part {
                input,
                rel,
                needs: Needs::of(rows, self.database),
                rows,
                words: Vec::new(),
            });
            loadings.push(Loading { terms, text, is_share: *is_share, tables: tables.collect(), relations });
        }
        self.make_room(&loadings)?;

        let mut naming = self.start_naming(&mut loadings, first);
        let pool = self.database.pool();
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
            naming.offer_text(&database.store.values, *input, &loading.text);
            name_atoms(database, &naming, *input, loading, &|| self.network.check(self.guard))?;
        }
        naming.settle(&mut self.database.store, self.network)?;
        let nests: Vec<Nest> = loadings.iter().map(|loading| (loading.terms, &loading.relations[..])).collect();
        nested::intern_all(self.database, self.network, &mut naming, &nests, &order)?;

        let mut tables = BTreeMap::<RelId, Vec<_>>::new();
        loadings.into_iter().flat_map(|it| it.tables).for_each(|part| tables.entry(part.rel).or_default().push(part));
        self.store(&naming, tables)
    }

    /// Names the `first` values.
    fn start_naming<'t>(&mut self, loadings: &mut [Loading<'t>], first: &[(usize, Value)]) -> Naming<'t> {
        let parts = || loadings.iter().flat_map(|loading| &loading.tables).filter(|part| part.needs.is_any());
        let cells: usize = parts().map(|part| part.rows.cells.count()).sum();
        let near = parts().map(|part| part.needs.bound).max().unwrap_or(0).min(cells as u64);
        let naming = Naming::new(loadings.iter().map(|loading| loading.terms), self.network.size(), near as usize);
        for part in loadings.iter_mut().flat_map(|loading| &mut loading.tables).filter(|part| part.needs.bound > near) {
            part.words = vec![UNKNOWN; part.rows.cells.count()];
        }
        self.database.store.values.expect_integers(near as usize);
        let (values, pool) = (&self.database.store.values, self.database.pool());
        if values.owns_all_atoms() {
            values.expect_strings(loadings.iter().map(|loading| loading.terms.string_count()).max().unwrap_or(0));
        }
        pool.for_each(&mut pool.cut(0..first.len(), VALUE_GRAIN), |piece| {
            for run in first[piece.clone()].chunk_by(|a, b| a.0 == b.0) {
                let cells = run.iter().map(|&(_, value)| value);
                naming.name_cells(values, run[0].0, cells.clone());
                naming.name_far(values, cells.zip(&mut vec![UNKNOWN; run.len()]));
            }
        });
        naming
    }

    /// Each relation's rows go in together, since an empty table is filled faster.
    fn store(&mut self, naming: &Naming, mut tables: BTreeMap<RelId, Vec<Part>>) -> Outcome {
        let values = &self.database.store.values;
        for parts in tables.values_mut().filter(|parts| parts.iter().any(|part| !part.words.is_empty())) {
            for Part { input, rows, words, .. } in parts {
                words.resize(rows.cells.count(), UNKNOWN);
                for_each_piece(self.database, rows, words, |piece, words| {
                    let cells = rows.cells.range(piece.start * rows.arity()..piece.end * rows.arity());
                    let lacking = cells.zip(words).filter(|(_, word)| matches!(**word, UNKNOWN | ASKED));
                    lacking.for_each(|(cell, word)| *word = naming.word(values, *input, cell));
                });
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
                put(&mut router, self.database, naming, (rel, parts), keeps_inputs);
                self.network.check(self.guard)?;
            }
            router.deliver(self.database, self.network)?;
        }
        Ok(())
    }

    fn make_room(&mut self, loadings: &[Loading]) -> Outcome {
        if self.network.size() == 1 {
            return Ok(());
        }
        let (mut rows, mut strings) = (vec![0; self.database.accounts.len()], 0);
        for Loading { terms, tables, relations, is_share, .. } in loadings {
            let is_counted = |rel: &RelId| *is_share || !self.database.program.relation(*rel).keyed;
            tables.iter().filter(|it| is_counted(&it.rel)).for_each(|it| rows[it.rel.index()] += it.rows.count as u64);
            for node in 0..terms.node_count() {
                match terms.as_fact(Value::node(node)) {
                    // Other input may nest too deep to be loaded across ranks.
                    Some((tag, _)) => rows[relations[tag.0 as usize].index()] += u64::from(*is_share),
                    None => strings += 1,
                }
            }
        }
        Placement { database: self.database, network: self.network, tuning: self.tuning }.make_room(rows, strings)
    }
}

/// Either all the parts have words, or none has.
fn put<'a>(
    router: &mut RowRouter<'a>,
    database: &mut Database,
    naming: &'a Naming,
    (rel, parts): (RelId, Vec<Part<'a>>),
    keeps_inputs: bool,
) {
    if parts.iter().any(|part| !part.words.is_empty()) {
        let parts = parts.into_iter().map(|part| (part.rows.count, part.words.into()));
        return router.put(database, rel, parts.collect(), |_| |word| word);
    }
    let inputs = Vec::from_iter(parts.iter().map(|part| part.input));
    let inputs = parts.iter().any(|part| part.needs.is_any()).then_some(inputs);
    let (are_short, mut short, mut long) =
        (parts.iter().all(|part| matches!(part.rows.cells, Cells::Short(_))), Vec::new(), Vec::new());
    for Part { rows: Rows { count, cells }, .. } in parts {
        if !are_short {
            long.push((*count, lend(cells.lengthen(), keeps_inputs)));
        } else if let Cells::Short(cells) = cells {
            short.push((*count, lend(cells, keeps_inputs)));
        }
    }
    match are_short {
        true => put_cells(router, database, rel, short, naming, inputs),
        false => put_cells(router, database, rel, long, naming, inputs),
    }
}

fn lend<T: Clone>(cells: &mut Vec<T>, is_kept: bool) -> Cow<'_, [T]> {
    if is_kept { Cow::Borrowed(cells) } else { Cow::Owned(std::mem::take(cells)) }
}

/// With the input of each part, unless all their values are their own words.
fn put_cells<'a, T: Copy + Send + Sync + Into<Value>>(
    router: &mut RowRouter<'a>,
    database: &mut Database,
    rel: RelId,
    parts: Vec<(usize, Cow<'a, [T]>)>,
    naming: &'a Naming,
    inputs: Option<Vec<usize>>,
) {
    let small_ints = database.store.values.small_ints;
    match inputs {
        None => router.put(database, rel, parts, move |_| move |cell: T| sure_word(small_ints, cell.into())),
        Some(inputs) => router.put(database, rel, parts, move |part| {
            let word = naming.known(small_ints, inputs[part]);
            move |cell: T| word(cell.into())
        }),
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
    let (terms, values, pool) = (loading.terms, &database.store.values, database.pool());
    for Part { rows, words, .. } in loading.tables.iter_mut().filter(|part| part.needs.is_any()) {
        let arity = rows.arity();
        for column in 0..arity {
            for_each_piece(database, rows, words, |piece, words| {
                let cells = rows.cells.column(piece, arity, column);
                naming.name_cells(values, input, cells.clone());
                naming.name_far(values, cells.zip(words.iter_mut().skip(column).step_by(arity)));
            });
            check()?;
        }
    }
    pool.for_each(&mut pool.cut(0..terms.node_count(), VALUE_GRAIN), |nodes| {
        for node in nodes {
            if let Some((_, fields)) = terms.as_fact(Value::node(node)) {
                fields.iter().for_each(|&field| _ = naming.word(values, input, field));
            }
        }
    });
    Ok(())
}

/// Shares out whole rows, with the room for their words, if there is any.
fn for_each_piece(
    database: &Database,
    rows: &Rows,
    mut words: &mut [Word],
    work: impl Fn(Range<usize>, &mut [Word]) + Sync,
) {
    let with_room =
        |piece: Range<usize>| (words.split_off_mut(..piece.len() * rows.arity()).unwrap_or_default(), piece);
    let pieces = database.pool().cut(0..rows.count, VALUE_GRAIN).into_iter().map(with_room);
    database.pool().map(pieces, |(words, piece)| work(piece, words));
}
