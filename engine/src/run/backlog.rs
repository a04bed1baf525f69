//! Says which rules run next. Mostly that is one whole stratum. But where a long recursion leaves threads idle, *parts* of
//! later strata that do not need it start beside it.
//!
//! A part starts once all that it uses has been written by the parts before it. It also waits while an unfinished stratum
//! reads what it writes, so that a run can always be taken up again from the first of those.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeSet;

use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Aggregate, Pause, RelId, Rule, Stratum};

/// Tables are freed in the order of the strata, so running far ahead would cost memory.
const MOST_STRATA_OPEN: usize = 16;

/// Some of the work of the strata, which can start together.
#[derive(Default)]
pub struct Part<'a> {
    pub aggregates: Vec<&'a Aggregate>,
    /// Each with 0, or for a gate its level plus one.
    pub rules: Vec<(&'a Rule, usize)>,
    pub pauses: &'a [Pause],
    /// The relations whose facts its calls may open or build.
    pub nodes: Vec<RelId>,
    /// Those that its rules and pauses may add to.
    pub growing: BTreeSet<RelId>,
    is_begun: Cell<bool>,
}

impl<'a> Part<'a> {
    fn whole(stratum: &'a Stratum) -> Self {
        let levels = [&stratum.rules].into_iter().chain(&stratum.gates).zip(0..);
        Self {
            aggregates: stratum.aggregates.iter().collect(),
            rules: levels.flat_map(|(rules, level)| rules.iter().map(move |rule| (rule, level))).collect(),
            pauses: &stratum.pauses,
            nodes: stratum.nodes.iter().copied().collect(),
            growing: stratum.written(),
            is_begun: false.into(),
        }
    }

    fn of_rule(rule: &'a Rule) -> Self {
        Self { rules: vec![(rule, 0)], growing: rule.heads.iter().map(|head| head.rel).collect(), ..Self::default() }
    }

    fn absorb(&mut self, other: &Self) {
        self.aggregates.extend(&other.aggregates);
        self.rules.extend(&other.rules);
        self.growing.extend(&other.growing);
    }

    fn read(&self) -> impl Iterator<Item = RelId> {
        self.rules.iter().flat_map(|(rule, _)| rule.reads()).chain(self.aggregates.iter().map(|it| it.source))
    }

    fn written(&self) -> impl Iterator<Item = RelId> {
        self.growing.iter().copied().chain(self.aggregates.iter().map(|it| it.result))
    }
}

/// Gates and pauses wait for all else to rest, and a call does not say which facts it will build.
fn is_divisible(stratum: &Stratum) -> bool {
    stratum.gates.is_empty() && stratum.pauses.is_empty() && stratum.nodes.is_empty()
}

/// Into parts of which none uses what another writes.
fn divide(stratum: &Stratum) -> Vec<Part<'_>> {
    let folds = stratum.aggregates.iter().map(|fold| Part { aggregates: vec![fold], ..Part::default() });
    let pieces = Vec::from_iter(folds.chain(stratum.rules.iter().map(Part::of_rule)));
    let writers =
        FxHashMap::from_iter(pieces.iter().zip(0..).flat_map(|(it, at)| it.written().map(move |rel| (rel, at))));
    let mut joined = UnionFind::<usize>::new(pieces.len());
    for (at, piece) in pieces.iter().enumerate() {
        let used = piece.read().chain(piece.written());
        used.filter_map(|rel| writers.get(&rel)).for_each(|&writer| _ = joined.union(at, writer));
    }
    let mut parts = Vec::from_iter(pieces.iter().map(|_| None::<Part>));
    pieces.iter().zip(joined.into_labeling()).for_each(|(it, label)| parts[label].get_or_insert_default().absorb(it));
    parts.into_iter().flatten().collect()
}

pub struct Backlog<'a> {
    strata: &'a [Stratum],
    /// So many are finished, and those from there to `begun` have begun whole.
    finished: usize,
    begun: usize,
    /// By stratum, once it has been looked at for what could start early.
    parts: Vec<OnceCell<Vec<Part<'a>>>>,
}

impl<'a> Backlog<'a> {
    pub fn new(strata: &'a [Stratum], finished: usize) -> Self {
        Self { strata, finished, begun: finished, parts: strata.iter().map(|_| OnceCell::new()).collect() }
    }

    pub fn finished(&self) -> usize {
        self.finished
    }

    /// The strata that parts may come from, in order.
    fn open(&self) -> impl Iterator<Item = &[Part<'a>]> {
        let numbers = (self.finished..self.strata.len()).take(MOST_STRATA_OPEN);
        numbers.take_while(|&number| is_divisible(&self.strata[number])).map(|number| {
            &self.parts[number].get_or_init(|| {
                let parts = divide(&self.strata[number]);
                parts.iter().for_each(|part| part.is_begun.set(number < self.begun));
                parts
            })[..]
        })
    }

    /// The parts that can start beside rules which add to these relations.
    fn ready(&self, growing: impl IntoIterator<Item = RelId>) -> Vec<&Part<'a>> {
        let (mut unfinished, mut read, mut ready) = (FxHashSet::from_iter(growing), FxHashSet::default(), Vec::new());
        for parts in self.open() {
            let waiting = parts.iter().filter(|part| !part.is_begun.get());
            ready.extend(waiting.clone().filter(|part| {
                !part.read().chain(part.written()).any(|rel| unfinished.contains(&rel))
                    && !part.written().any(|rel| read.contains(&rel))
            }));
            unfinished.extend(waiting.flat_map(Part::written));
            read.extend(parts.iter().flat_map(Part::read));
        }
        ready
    }

    pub fn has_ready(&self, growing: impl IntoIterator<Item = RelId>) -> bool {
        !self.ready(growing).is_empty()
    }

    /// Gives out all that can start beside rules which add to these relations.
    pub fn take(&mut self, growing: &[RelId]) -> Part<'a> {
        if growing.is_empty() && self.parts[self.finished].get().is_none() {
            self.begun = self.finished + 1;
            return Part::whole(&self.strata[self.finished]);
        }
        let mut all = Part::default();
        for part in self.ready(growing.iter().copied()) {
            part.is_begun.set(true);
            all.absorb(part);
        }
        all
    }

    pub fn has_begun_all_of_first(&self) -> bool {
        self.parts[self.finished].get().is_none_or(|parts| parts.iter().all(|part| part.is_begun.get()))
    }

    /// Counts the first unfinished stratum as finished, if it is, where only these sorted relations still grow. Says whether
    /// it was.
    pub fn advance(&mut self, growing: &[RelId]) -> bool {
        let is_over =
            |part: &Part| part.is_begun.get() && !part.written().any(|rel| growing.binary_search(&rel).is_ok());
        let is_finished = match self.parts.get(self.finished).and_then(OnceCell::get) {
            Some(parts) => parts.iter().all(is_over),
            None => self.finished < self.begun && growing.is_empty(),
        };
        self.finished += usize::from(is_finished);
        is_finished
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use slog_frontend::Script;
    use slog_frontend::core::Program;
    use slog_frontend::term::Signature;

    use super::*;

    fn compile(text: &str) -> Arc<Program> {
        let mut script = Script::default();
        script.add(vec![("test".into(), text.into(), None)], &|_| Err(String::new()), &Default::default()).unwrap();
        script.compile(&[], false).unwrap().program
    }

    /// The relations of each part that starts while `long` grows, and then of each that starts after it.
    fn order(program: &Program) -> [Vec<String>; 2] {
        let mut backlog = Backlog::new(&program.strata, 0);
        let name = |rel: &RelId| &*program.relation(*rel).signature.name;
        let names = |part: Part| Vec::from_iter(BTreeSet::from_iter(part.growing.iter().map(name))).join(" ");
        let long = [program.find(&Signature::new("long", 1)).unwrap()];
        assert!(backlog.take(&[]).growing.contains(&long[0]));
        let (mut beside, mut after) = (Vec::new(), Vec::new());
        while backlog.has_ready(long) {
            assert!(!backlog.advance(&long));
            beside.push(names(backlog.take(&long)));
        }
        for _ in &program.strata {
            while !backlog.advance(&[]) {
                after.push(names(backlog.take(&[])));
            }
        }
        [beside, after]
    }

    #[test]
    fn parts_start_in_their_own_order_beside_a_recursion_that_they_do_not_need() {
        let program = compile(
            "[(long x) (e x y) --> (long y)] [(e x _) --> (a x)] [(a x) --> (b x)] [(a x) ~(long x) --> (c x)]
            [(b x) --> (d x)] [(c x) (b x) --> (f x)] [(f x) --> (g x)] [(d x) ~(b 1) --> (h x)]",
        );
        assert_eq!(order(&program), [["b", "d", "h"], ["c", "f", "g"]]);
    }

    #[test]
    fn a_nested_relation_stays_as_it_is_until_the_strata_that_open_it_have_finished() {
        let program = compile(
            "[(long x) (e x y) --> (long y)] [(e (box x) _) --> (a x)] [(a x) --> (b (box x))] [(a x) --> (c x)]",
        );
        assert_eq!(order(&program), [["c"], ["b box"]]);
    }
}
