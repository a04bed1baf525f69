//! Turns batches of terms into words in tables.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::term::{Batch, Rows, Term, Value};
use slog_rt::store::{Store, TableId};
use slog_rt::word::Word;

use super::deal::owner;
use super::naming::{ASKED, Naming, UNKNOWN};
use super::{Input, RowDealer};
use crate::Outcome;
use crate::rank::{Rank, out_of_keys};

/// One batch on its way in.
struct Loading<'a> {
    batch: &'a Batch,
    /// By tag.
    relations: Vec<RelId>,
    /// By node.
    nodes: Vec<Word>,
    tables: Vec<(RelId, &'a Rows, Vec<Word>)>,
}

impl Loading<'_> {
    fn row_count(&self) -> usize {
        self.tables.iter().map(|(_, rows, _)| rows.count).sum()
    }

    /// Keys are handed out in this order, column by column, so that values of one kind share chunks.
    /// The cells for nested facts, and for what another rank must be asked, are left without words.
    fn number_atoms(&mut self, number: usize, store: &mut Store, naming: &mut Naming) {
        let (terms, nodes) = (&self.batch.terms, &mut self.nodes);
        let mut atom = |value: Value| {
            let Some(node) = value.as_node() else { return value.as_int().map_or(UNKNOWN, |n| naming.int(store, n)) };
            if nodes[node] == UNKNOWN
                && let Term::Str(text) = terms.get(value)
            {
                nodes[node] = naming.string(store, text, number, node);
            }
            nodes[node]
        };
        for (_, rows, words) in &mut self.tables {
            let arity = rows.cells.len() / rows.count;
            for column in 0..arity {
                (column..words.len()).step_by(arity).for_each(|at| words[at] = atom(rows.cells[at]));
            }
        }
        for node in (0..terms.node_count()).map(Value::node) {
            if let Term::Fact(_, fields) = terms.get(node) {
                fields.iter().for_each(|&field| _ = atom(field));
            }
        }
    }

    #[inline]
    fn word(&self, value: Value, store: &mut Store, naming: &mut Naming) -> Word {
        value.as_int().map_or_else(|| self.nodes[value.as_node().unwrap_or_default()], |n| naming.int(store, n))
    }

    /// A nested fact's relation, with its fields in `row`, if they all have words.
    fn fields(&self, node: usize, store: &mut Store, naming: &mut Naming, row: &mut Vec<Word>) -> Option<RelId> {
        let Term::Fact(tag, fields) = self.batch.terms.get(Value::node(node)) else { return None };
        row.clear();
        row.extend(fields.iter().map(|&field| self.word(field, store, naming)));
        (!row.contains(&UNKNOWN)).then(|| self.relations[tag.0 as usize])
    }
}

impl Rank {
    /// Loads each batch's nested facts, and its rows of the relations that it is `wanted` for.
    pub fn load(&mut self, inputs: &[&Input], wanted: impl Fn(usize, RelId) -> bool) -> Outcome {
        let program = self.program.clone();
        let numbers = program.numbers();
        let mut loadings = Vec::new();
        for (number, Input { batch, .. }) in inputs.iter().enumerate() {
            let relations: Vec<RelId> = batch.terms.signatures().iter().map(|signature| numbers[signature]).collect();
            let tables = batch
                .tables()
                .map(|(tag, rows)| (relations[tag.0 as usize], rows))
                .filter(|&(rel, _)| wanted(number, rel));
            let tables = tables.map(|(rel, rows)| (rel, rows, vec![UNKNOWN; rows.cells.len()])).collect();
            loadings.push(Loading { batch, nodes: vec![UNKNOWN; batch.terms.node_count()], tables, relations });
        }
        self.make_room(&loadings)?;
        let mut naming = self.name_atoms(inputs, &mut loadings)?;
        loadings.sort_by_key(Loading::row_count);
        self.intern_nested(&mut loadings, &mut naming)?;
        let mut dealer = RowDealer::new(self.exchange.size());
        for mut loading in loadings {
            for (rel, rows, mut words) in std::mem::take(&mut loading.tables) {
                let store = &mut self.machine.store;
                let unknown = words.iter_mut().zip(&rows.cells).filter(|(word, _)| matches!(**word, UNKNOWN | ASKED));
                unknown.for_each(|(word, &cell)| *word = loading.word(cell, store, &mut naming));
                dealer.put(store, self.catalog.primary(rel), rows.count, &words);
                self.check_guard()?;
            }
        }
        dealer.deliver(self)
    }

    fn name_atoms(&mut self, inputs: &[&Input], loadings: &mut [Loading]) -> Outcome<Naming> {
        let cells = loadings.iter().flat_map(|loading| &loading.tables).map(|(_, _, words)| words.len()).sum();
        let (mut naming, store) = (Naming::new(self.exchange.size(), cells), &mut self.machine.store);
        for (input, value) in std::mem::take(&mut self.first_values) {
            match (inputs.get(input).map(|input| input.batch.terms.get(value)), value.as_node()) {
                (Some(Term::Int(n)), _) => _ = naming.int(store, n),
                (Some(Term::Str(text)), Some(node)) if loadings[input].nodes[node] == UNKNOWN => {
                    loadings[input].nodes[node] = naming.string(store, text, input, node);
                }
                _ => {}
            }
        }
        let mut smallest_first: Vec<usize> = (0..loadings.len()).collect();
        smallest_first.sort_by_key(|&at| loadings[at].row_count());
        smallest_first.into_iter().for_each(|at| loadings[at].number_atoms(at, store, &mut naming));
        naming.settle(self, |batch, node, word| loadings[batch].nodes[node] = word)?;
        Ok(naming)
    }

    /// Partitions what is about to be large, so that it never passes through one rank.
    fn make_room(&mut self, loadings: &[Loading]) -> Outcome {
        if self.exchange.size() == 1 {
            return Ok(());
        }
        let mut sizes = vec![0; self.accounts.len() + 1];
        for loading in loadings {
            loading.tables.iter().for_each(|(rel, rows, _)| sizes[rel.index()] += rows.count as u64);
            let terms = &loading.batch.terms;
            sizes[self.accounts.len()] +=
                (0..terms.node_count()).filter(|&at| matches!(terms.get(Value::node(at)), Term::Str(_))).count() as u64;
        }
        let sizes = self.sum(sizes)?;
        if self.is_many_atoms(sizes[self.accounts.len()] as usize) {
            self.spread_atoms()?;
        }
        let least = if self.has_few_ranks() { self.tuning.spread_any } else { self.tuning.spread_wide };
        let is_large = |rel: &RelId| sizes[rel.index()] >= least && !self.program.relation(*rel).keyed;
        let large: Vec<RelId> = self.program.ids().filter(is_large).collect();
        self.spread(&large).map(drop)
    }

    /// Facts that this rank owns are interned in one pass. The others take two exchanges for each level of depth.
    fn intern_nested(&mut self, loadings: &mut [Loading], naming: &mut Naming) -> Outcome {
        let (mut levels, mut row): (Vec<Vec<[u32; 2]>>, _) = (Vec::new(), Vec::new());
        for (number, loading) in loadings.iter_mut().enumerate() {
            let (store, mut level_of) = (&mut self.machine.store, FxHashMap::default());
            for node in 0..loading.nodes.len() {
                let Term::Fact(_, fields) = loading.batch.terms.get(Value::node(node)) else { continue };
                let index = loading.fields(node, store, naming, &mut row).map(|rel| self.catalog.primary(rel));
                if let Some(index) = index.filter(|index| owner(store, index, &row, 0) == store.rank) {
                    loading.nodes[node] = store.intern(TableId(index.table), &row).ok_or_else(out_of_keys)?;
                    continue;
                }
                let level = fields
                    .iter()
                    .filter_map(|field| level_of.get(&field.as_node()?))
                    .map(|level| level + 1)
                    .max()
                    .unwrap_or(0);
                level_of.insert(node, level);
                levels.resize_with(levels.len().max(level + 1), Vec::new);
                levels[level].push([number as u32, node as u32]);
            }
        }
        let mut levels = levels.into_iter();
        loop {
            let (level, mut questions) = (levels.next(), vec![Vec::new(); self.exchange.size()]);
            for &[number, node] in level.iter().flatten() {
                let store = &mut self.machine.store;
                let rel = loadings[number as usize]
                    .fields(node as usize, store, naming, &mut row)
                    .expect("the lower levels are done");
                questions[owner(store, self.catalog.primary(rel), &row, 0)]
                    .extend([number, node, rel.0].iter().chain(&row));
            }
            let (questions, any) = self.exchange.all_to_all(questions, level.is_some().into())?;
            if any == 0 {
                return Ok(());
            }
            let answers = questions.iter().map(|parcel| self.answer(parcel)).collect::<Outcome<_>>()?;
            for answer in self.exchange.all_to_all(answers, 0)?.0.iter().flat_map(|parcel| parcel.chunks(3)) {
                loadings[answer[0] as usize].nodes[answer[1] as usize] = answer[2];
            }
        }
    }

    fn answer(&mut self, mut questions: &[u32]) -> Outcome<Vec<u32>> {
        let mut answers = Vec::new();
        while let [number, node, rel, rest @ ..] = questions {
            let index = self.catalog.primary(RelId(*rel));
            let (fields, rest) = rest.split_at(index.columns);
            answers.extend([
                *number,
                *node,
                self.machine.store.intern(TableId(index.table), fields).ok_or_else(out_of_keys)?,
            ]);
            questions = rest;
        }
        Ok(answers)
    }
}
