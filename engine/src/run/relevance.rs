//! Finds the rules that need not run. A large analysis has many for other platforms or options, each behind a guard such
//! as `format("PE")` or an empty input, and they would be planned, and have their indexes and helpers built, for nothing.
//!
//! A rule is *possible* if each of its atoms may come to match, and *relevant* if it also leads to a relation that is kept.

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::builtin::Builtin;
use slog_frontend::core::{Arg, Atom, Callee, Literal, Program, RelId, Rule};
use slog_rt::word::Word;
use smallvec::{SmallVec, smallvec};

use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// Constants are looked for in the finished relations that have at most so many facts.
const MOST_FACTS_SEARCHED: u64 = 32;

/// A rule, or else an aggregate or a pause.
struct Producer<'a> {
    rule: Option<&'a Rule>,
    stratum: usize,
    /// It derives nothing until each of these has a fact.
    sources: SmallVec<[RelId; 4]>,
    results: SmallVec<[RelId; 4]>,
}

impl<'a> Producer<'a> {
    fn all(program: &'a Program) -> impl Iterator<Item = Self> {
        program.strata.iter().zip(0..).flat_map(|(own, stratum)| {
            let of_rule = move |rule: &'a Rule| {
                let (sources, results) = (rule.atoms().map(|it| it.rel), rule.heads.iter().map(|it| it.rel));
                Self { rule: Some(rule), stratum, sources: sources.collect(), results: results.collect() }
            };
            let folds = own.aggregates.iter().map(|it| (it.source, it.result));
            let others = folds.chain(own.pauses.iter().map(|it| (it.source, it.result)));
            let other = move |(source, result)| Self {
                rule: None,
                stratum,
                sources: smallvec![source],
                results: smallvec![result],
            };
            own.all_rules().map(of_rule).chain(others.map(other))
        })
    }

    /// Slog's own built-ins can end a run, or lead to a warning, whether or not the result is wanted.
    fn has_effects(&self) -> bool {
        use Builtin::*;
        let is_quiet = |callee| matches!(callee, Callee::Builtin(Typed(_) | Foreign(_) | Ordinal | Equal | Unequal));
        self.rule.is_some_and(|rule| !rule.calls().all(|call| is_quiet(call.callee)))
    }
}

/// All the facts of some small, finished relations.
struct Guards<'a> {
    rows: FxHashMap<RelId, Vec<Vec<Word>>>,
    literals: &'a FxHashMap<Arg, Word>,
}

impl Guards<'_> {
    /// Whether a fact has the atom's constants, if that is known.
    fn has_match(&self, atom: &Atom) -> Option<bool> {
        let fits = |(arg, word): (&Arg, &Word)| arg.var().is_some() || self.literals[arg] == *word;
        Some(self.rows.get(&atom.rel)?.iter().any(|row| atom.args.iter().zip(row).all(fits)))
    }

    fn rule_out(&self, rule: &Rule) -> bool {
        rule.body.iter().any(|literal| match literal {
            Literal::Match(atom) => self.has_match(atom) == Some(false),
            Literal::Absent(atom) => atom.vars().next().is_none() && self.has_match(atom) == Some(true),
            Literal::Call(_) => false,
        })
    }
}

/// By relation, the positions of the producers that list it.
fn by_relation(
    producers: &[Producer],
    relations: usize,
    list: impl for<'p> Fn(&'p Producer) -> &'p [RelId],
) -> Vec<SmallVec<[usize; 4]>> {
    let mut all = vec![SmallVec::new(); relations];
    for (at, producer) in producers.iter().enumerate() {
        list(producer).iter().for_each(|rel| all[rel.index()].push(at));
    }
    all
}

/// Keeps the producers whose sources can all come to have facts.
fn keep_possible(producers: &mut Vec<Producer>, database: &Database) {
    let program = &database.program;
    let mut readers = by_relation(producers, program.relations.len(), |it| &it.sources);
    let mut lacking = Vec::from_iter(producers.iter().map(|it| it.sources.len()));
    // A call can build a nested fact.
    let mut filled =
        Vec::from_iter(program.ids().filter(|&rel| database.facts(rel) > 0 || program.relation(rel).keyed));
    filled.extend(producers.iter().filter(|it| it.sources.is_empty()).flat_map(|it| &it.results));
    while let Some(rel) = filled.pop() {
        for at in std::mem::take(&mut readers[rel.index()]) {
            lacking[at] -= 1;
            filled.extend(producers[at].results.iter().filter(|_| lacking[at] == 0));
        }
    }
    let mut lacking = lacking.into_iter();
    producers.retain(|_| lacking.next() == Some(0));
}

/// Keeps the producers that lead to a relation which is not `disposable`.
fn keep_relevant(producers: &mut Vec<Producer>, disposable: &[bool]) {
    let mut writers = by_relation(producers, disposable.len(), |it| &it.results);
    let is_kept = |it: &Producer| it.results.iter().any(|rel| !disposable[rel.index()]) || it.has_effects();
    let mut needed = Vec::from_iter((0..producers.len()).filter(|&at| is_kept(&producers[at])));
    let mut is_relevant = vec![false; producers.len()];
    while let Some(at) = needed.pop() {
        if !std::mem::replace(&mut is_relevant[at], true) {
            let Producer { rule, sources, .. } = &producers[at];
            let read = rule.iter().flat_map(|rule| rule.reads()).chain(sources.iter().copied());
            read.for_each(|rel| needed.extend(writers[rel.index()].drain(..)));
        }
    }
    let mut is_relevant = is_relevant.into_iter();
    producers.retain(|_| is_relevant.next() == Some(true));
}

pub struct Relevance<'a> {
    /// Those of the strata to come that were relevant when it last looked.
    producers: Vec<Producer<'a>>,
    /// Their rules, by address.
    relevant: FxHashSet<usize>,
    /// Another look would find only what each stratum sees for itself.
    is_settled: bool,
    /// A run that is taken up again starts at any stratum.
    has_looked: bool,
}

fn address(rule: &Rule) -> usize {
    std::ptr::from_ref(rule).addr()
}

fn addresses(producers: &[Producer]) -> FxHashSet<usize> {
    producers.iter().flat_map(|it| it.rule).map(address).collect()
}

impl<'a> Relevance<'a> {
    pub fn new(program: &'a Program) -> Self {
        let producers = Vec::from_iter(Producer::all(program));
        Self { relevant: addresses(&producers), producers, is_settled: false, has_looked: false }
    }

    pub fn includes(&self, rule: &Rule) -> bool {
        self.relevant.contains(&address(rule))
    }

    /// Comes before each stratum. A look reads all the rules to come, and most guards are known early, so looks grow rarer.
    pub fn update(
        &mut self,
        stratum: usize,
        database: &Database,
        network: &mut Network,
        literals: &FxHashMap<Arg, Word>,
        disposable: &[bool],
    ) -> Outcome {
        if self.is_settled || std::mem::replace(&mut self.has_looked, true) && !(stratum + 1).is_power_of_two() {
            return Ok(());
        }
        let (program, producers) = (&database.program, &mut self.producers);
        producers.retain(|it| it.stratum >= stratum);
        let count = producers.len();
        let growing = FxHashSet::from_iter(producers.iter().flat_map(|it| &it.results).copied());
        let with_constants = |atom: &&Atom| atom.args.iter().any(|arg| arg.var().is_none());
        let atoms = producers.iter().flat_map(|it| it.rule).flat_map(|rule| &rule.body).filter_map(Literal::atom);
        let is_searched = |&rel: &RelId| {
            database.facts(rel) <= MOST_FACTS_SEARCHED && !growing.contains(&rel) && !program.relation(rel).keyed
        };
        let mut searched = FxHashSet::from_iter(atoms.filter(with_constants).map(|atom| atom.rel));
        self.is_settled = searched.is_disjoint(&growing) && !disposable.contains(&true);
        searched.retain(is_searched);
        let mut own = Vec::new();
        searched.iter().for_each(|&rel| database.view(rel, &[]).for_each_row(|row| own.push((rel, row.to_vec()))));
        let mut guards = Guards { rows: searched.iter().map(|&rel| (rel, Vec::new())).collect(), literals };
        for (rel, row) in network.reduce(own, |all| all.concat())? {
            guards.rows.entry(rel).or_default().push(row);
        }
        producers.retain(|it| !it.rule.is_some_and(|rule| guards.rule_out(rule)));
        keep_possible(producers, database);
        if disposable.contains(&true) {
            keep_relevant(producers, disposable);
        }
        if producers.len() < count {
            self.relevant = addresses(producers);
        }
        Ok(())
    }
}
