//! Turns batches of terms into words in tables.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::term::{Batch, Rows, Term, Value};
use slog_rt::store::{Store, TableId};
use slog_rt::word::Word;

use super::Input;
use super::deal::{Dealer, owner};
use crate::Outcome;
use crate::rank::{Rank, out_of_keys};

/// A word that is not yet known.
const UNKNOWN: Word = 0;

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
    /// Keys are handed out in this order, column by column, so that values of one kind share chunks.
    fn number_atoms(&mut self, store: &mut Store) -> bool {
        let (terms, nodes, mut is_done) = (&self.batch.terms, &mut self.nodes, true);
        let mut atom = |value: Value| {
            let word = match (value.as_node().map(|at| &mut nodes[at]), terms.get(value)) {
                (_, Term::Int(n)) => store.int(n),
                (Some(word), Term::Str(text)) if *word == UNKNOWN => store.string(text).inspect(|&found| *word = found),
                (word, _) => word.copied(),
            };
            is_done &= word.is_some();
            word.unwrap_or(UNKNOWN)
        };
        for (_, rows, words) in &mut self.tables {
            let arity = rows.cells.len() / rows.count;
            for column in 0..arity {
                for at in (column..words.len()).step_by(arity) {
                    if words[at] == UNKNOWN {
                        words[at] = atom(rows.cells[at]);
                    }
                }
            }
        }
        for node in (0..terms.node_count()).map(Value::node) {
            if let Term::Fact(_, fields) = terms.get(node) {
                fields.iter().for_each(|&field| _ = atom(field));
            }
        }
        is_done
    }

    /// A nested fact's relation, with its fields in `row`, if they all have words.
    fn fields(&self, node: usize, store: &mut Store, row: &mut Vec<Word>) -> Option<RelId> {
        let Term::Fact(tag, fields) = self.batch.terms.get(Value::node(node)) else { return None };
        let mut word = |field: &Value| field.as_node().map(|at| self.nodes[at]).or_else(|| store.int(field.as_int()?));
        row.clear();
        row.extend(fields.iter().map(|field| word(field).unwrap_or(UNKNOWN)));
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
        loadings.sort_by_key(|loading| loading.tables.iter().map(|(_, rows, _)| rows.count).sum::<usize>());
        self.make_room(&loadings)?;
        for (input, value) in std::mem::take(&mut self.first_values) {
            _ = match inputs.get(input).map(|input| input.batch.terms.get(value)) {
                Some(Term::Int(n)) => self.machine.store.int(n),
                Some(Term::Str(text)) => self.machine.store.string(text),
                _ => None,
            };
        }
        self.persist(|store| {
            loadings.iter_mut().map(|loading| loading.number_atoms(store)).filter(|is_done| !is_done).count() == 0
        })?;
        self.intern_nested(&mut loadings)?;
        let mut dealer = Dealer::new(self.exchange.size());
        for Loading { nodes, tables, .. } in loadings {
            for (rel, rows, mut words) in tables {
                let unknown = words.iter_mut().zip(&rows.cells).filter(|(word, _)| **word == UNKNOWN);
                unknown.for_each(|(word, cell)| *word = nodes[cell.as_node().expect("integers have their words")]);
                let (index, arity) = (self.catalog.primary(rel), words.len() / rows.count);
                (0..rows.count)
                    .for_each(|row| dealer.put_row(&mut self.machine.store, index, &words[row * arity..][..arity]));
                self.check_guard()?;
            }
        }
        dealer.deliver(self)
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
    fn intern_nested(&mut self, loadings: &mut [Loading]) -> Outcome {
        let (mut levels, mut row): (Vec<Vec<[u32; 2]>>, _) = (Vec::new(), Vec::new());
        for (number, loading) in loadings.iter_mut().enumerate() {
            let (store, mut level_of) = (&mut self.machine.store, FxHashMap::default());
            for node in 0..loading.nodes.len() {
                let Term::Fact(_, fields) = loading.batch.terms.get(Value::node(node)) else { continue };
                let index = loading.fields(node, store, &mut row).map(|rel| self.catalog.primary(rel));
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
                    .fields(node as usize, store, &mut row)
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
