//! Searches for the cheapest order of a rule's body.

use super::access::stored_args;
use super::calls::functions;
use super::catalog::Index;
use super::ir::{Errand, Kernel, Operand, Step};
use super::pipeline::{Binding, Pipeline, Place};
use super::planned::{Basis, Planned};
use super::planner::Planner;
use super::prune;
use super::range::Range;
use super::repeats::pass_over_repeats;
use crate::binding::is_test;
use crate::core::{Arg, Atom, Literal, Rule, Var};
use crate::source::Span;

/// How many partial plans are kept, and how many literals each tries next. A long body gets a greedy search.
const BEAM: usize = 16;
const CHOICES: usize = 8;
const LONG_BODY: usize = 24;
/// What a full search costs, in hash probes, for each cube of a body's length. A greedy plan that is cheaper is kept.
const SEARCH_PRICE: f64 = 512.0;
/// And what a greedy one from another start does, for each square.
const START_PRICE: f64 = 128.0;
/// Estimates that differ by less than this factor count as the same.
const ROUNDING: f64 = 1.01;

/// A rule to plan: from the atom at `start`, or from whichever is best, for its delta or for all its facts.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub rule: &'a Rule,
    pub start: Option<usize>,
    /// An atom that is known to be a bad one to start from.
    pub shunned: Option<usize>,
    pub is_delta: bool,
    /// It has been seen to take more work than a search does.
    pub is_costly: bool,
    /// Small relations are to get the steps that large ones would, for tests.
    pub is_thorough: bool,
    /// The rows that its earlier plans have visited.
    pub spent: u64,
}

impl Request<'_> {
    /// Orders requests by how long they may take.
    pub fn longest_search(&self) -> (bool, usize) {
        let length = self.rule.body.len();
        (self.is_costly, length.pow(3) * if self.start.is_some() { 1 } else { length })
    }
}

#[derive(Clone, Copy)]
enum Move {
    /// A literal, and its vector column.
    Join(usize, Option<usize>),
    /// As `Join`, merging the sets of all its matches.
    Gather(usize, usize),
    /// A literal, and the columns that the body bounds.
    Range(usize, Range),
    /// Goes to the head's rank now, before further joins multiply the messages.
    Travel,
}

impl Planner<'_> {
    /// The plan must be entered in the catalog before it is run.
    pub fn rule(&self, request: Request) -> Planned {
        let Request { rule, start, shunned, is_costly, .. } = request;
        let atoms = || (0..rule.body.len()).filter(|&at| rule.body[at].matched().is_some() && Some(at) != shunned);
        let mut starts: Vec<Option<usize>> =
            start.map_or_else(|| atoms().take(LONG_BODY).map(Some).collect(), |at| vec![Some(at)]);
        // The smallest is the likeliest to be cheap, and a cheap plan cuts the other searches short.
        starts.sort_by_key(|at| at.and_then(|at| rule.body[at].matched()).map(|it| self.stats[&it.rel].facts as u64));
        starts.extend(starts.is_empty().then_some(None));
        let is_long = rule.body.len() + rule.heads.len() / 4 > LONG_BODY;
        let length = if is_costly { 0.0 } else { rule.body.len() as f64 };
        let mut best: Option<(Pipeline, Option<usize>)> = None;
        let (start_price, beam_price) = (START_PRICE * length.powi(2), SEARCH_PRICE * length.powi(3));
        for width in [1, BEAM].into_iter().take(if is_long { 1 } else { 2 }) {
            if best.as_ref().is_some_and(|(best, _)| best.cost < beam_price) {
                break;
            }
            for &at in &starts {
                let bound = best.as_ref().map_or(f64::INFINITY, |(best, _)| best.cost);
                if bound >= start_price {
                    best = self.search(Request { start: at, ..request }, width, bound).map(|it| (it, at)).or(best);
                }
            }
        }
        let (pipeline, start) = best.expect("any atom can be joined next");
        self.finish(pipeline, start)
    }

    /// Plans the copying of a relation's facts into another of its indexes.
    pub fn copy(&self, index: &Index) -> Planned {
        let atom = Atom {
            rel: index.rel,
            id: None,
            args: (0..self.catalog.primary(index.rel).columns as u32).map(|var| Arg::Var(Var(var))).collect(),
        };
        let body = vec![Literal::Match(atom.clone())];
        let rule = Rule {
            body,
            heads: vec![atom.clone()],
            var_count: index.columns as u32,
            origin: Span::default(),
            clauses: Vec::new(),
        };
        let mut pipeline = Pipeline::new(self, &rule);
        pipeline.waiting.clear();
        pipeline.scan(&atom, true);
        if let Some((column, rel)) = index.only {
            let value = pipeline.word(&atom.args[column]);
            pipeline.push(Step::IsFact { table: self.catalog.primary(rel).ir(), value }, 0.1);
        }
        pipeline.conclude(Some(index));
        self.finish(pipeline, Some(0))
    }

    fn finish(&self, mut pipeline: Pipeline, start: Option<usize>) -> Planned {
        if !self.is_distributed {
            pipeline.delay_negations();
        }
        // After a loop that stops at its first match, each share could be at another.
        let stops =
            |step: &Step| matches!(step, Step::Each { first_only: true, .. } | Step::Chunks { first_only: true, .. });
        if !self.is_distributed && !pipeline.steps.iter().any(|step| stops(step)) {
            pipeline.share_loop();
        }
        let (mut steps, entry_cost) = (pipeline.take_steps(0), pipeline.cost / pipeline.source_rows.max(1.0));
        let Pipeline {
            source,
            calls,
            indexes,
            links,
            mut mirrors,
            rule,
            joined,
            reg_count,
            has_loose_link,
            has_product,
            long_loops,
            ..
        } = pipeline;
        // A last loop that only adds each chunk of one set is a union.
        if let [.., Step::Chunks { all, none, chunk, .. }, Step::Insert { value, .. }] = &mut steps[..]
            && let ([set], [], true) = (&all[..], &none[..], *value == Operand::Reg(*chunk))
        {
            *value = Operand::Reg(*set);
            steps.remove(steps.len() - 2);
        }
        prune::stop_at_first_match(&mut steps, self.is_distributed);
        pass_over_repeats(&mut steps, source.as_ref(), &long_loops, self.is_distributed);
        let mut kernel = Kernel {
            source,
            steps,
            reg_count,
            functions: functions(self, calls, &mut mirrors),
            may_wait: self.is_distributed,
        };
        prune::drop_unread_words(&mut kernel);
        let start = start.and_then(|at| Some((at, rule.body[at].matched()?.rel)));
        let clauses = joined.iter().filter_map(|&at| rule.clauses.get(at).copied()).collect();
        Planned {
            kernel,
            start,
            clauses,
            indexes,
            links,
            has_loose_link,
            has_product,
            mirrors,
            entry_cost,
            basis: Basis::of(rule, self.catalog),
        }
    }

    /// Finds a plan, unless all cost more than `bound`.
    fn search<'b>(&'b self, request: Request<'b>, width: usize, bound: f64) -> Option<Pipeline<'b>> {
        let Request { rule, start, is_delta, is_costly, is_thorough, spent, .. } = request;
        let mut first = Pipeline { is_costly, is_thorough, spent, ..Pipeline::new(self, rule) };
        if let Some(at) = start {
            first.take(at);
            first.scan(rule.body[at].matched().expect("a rule starts from an atom"), is_delta);
        }
        let (mut beam, mut best): (_, Option<Pipeline>) = (vec![first], None);
        let is_better = |pipeline: &Pipeline| bound == f64::INFINITY || pipeline.cost < bound;
        while !beam.is_empty() {
            let mut next = Vec::new();
            for mut pipeline in beam.into_iter().filter(is_better) {
                pipeline.take_free_steps();
                for choice in pipeline.moves(width > 1) {
                    let longer = Box::new(pipeline.clone().after(choice));
                    next.push((longer.outlook(), longer));
                }
                if pipeline.waiting.iter().all(|&at| rule.body[at].matched().is_none()) {
                    pipeline.finish_body();
                    pipeline.conclude(None);
                    best = best.filter(|best| best.cost <= pipeline.cost).or(Some(pipeline));
                }
            }
            next.retain(|(_, it)| is_better(it) && best.as_ref().is_none_or(|best| it.cost < best.cost));
            next.sort_by(|a, b| a.0.total_cmp(&b.0));
            beam = Vec::new();
            for (_, pipeline) in next {
                if beam.len() < width && !beam.iter().any(|other| other.outdoes(&pipeline)) {
                    beam.push(*pipeline);
                }
            }
        }
        best.filter(is_better)
    }
}

impl Pipeline<'_> {
    /// The cost so far, with a guess at what its matches will go on to cost.
    fn outlook(&self) -> f64 {
        let sets = self.bindings.iter().filter_map(|binding| binding.candidates.as_ref());
        self.cost + 2.0 * self.rows * sets.map(|candidates| candidates.size.sqrt()).product::<f64>()
    }

    /// Whether it has come to the same point in another order, at no more cost and with no more matches.
    fn outdoes(&self, other: &Self) -> bool {
        let form = |binding: &Binding| binding.candidates.as_ref().map(|set| (set.all[0].1, set.all.len()));
        self.cost <= other.cost
            && self.rows <= ROUNDING * other.rows
            && (&self.waiting, &self.place) == (&other.waiting, &other.place)
            && self.bindings.iter().map(form).eq(other.bindings.iter().map(form))
    }

    /// Takes the steps that only ever cut the work down.
    fn take_free_steps(&mut self) {
        loop {
            self.retire_candidates();
            let is_free = |literal: &Literal| match literal {
                Literal::Match(atom) => atom.id.is_some_and(|id| self.is_scalar(&Arg::Var(id))),
                Literal::Call(call) => {
                    call.args.iter().all(|arg| self.is_scalar(arg)) && is_test(literal, &self.bound())
                }
                Literal::Absent(_) => false,
            };
            let Some(&at) = self.waiting.iter().find(|&&at| is_free(&self.rule.body[at])) else { return };
            self.join_literal(at, None);
        }
    }

    fn join_literal(&mut self, at: usize, vector: Option<usize>) {
        self.take(at);
        match &self.rule.body[at] {
            Literal::Match(atom) => match atom.id.map(Arg::Var).filter(|id| self.is_bound(id)) {
                Some(id) => self.open(atom, &id),
                None => self.join(atom, vector, false),
            },
            Literal::Absent(atom) => self.join(atom, vector, true),
            Literal::Call(call) => {
                if !is_test(&self.rule.body[at], &self.bound()) {
                    self.confirm_candidates();
                }
                self.call(at, call);
            }
        }
    }

    fn after(mut self, choice: Move) -> Self {
        match choice {
            Move::Join(at, vector) => self.join_literal(at, vector),
            Move::Gather(at, vector) => {
                self.take(at);
                self.gather(self.rule.body[at].matched().expect("only atoms are gathered"), vector);
            }
            Move::Range(at, range) => {
                self.take(at);
                self.join_range(self.rule.body[at].matched().expect("only atoms have ranges"), range);
            }
            Move::Travel => {
                let index = self.planner.catalog.primary(self.rule.heads[0].rel);
                self.travel(index, &stored_args(&self.rule.heads[0], index), Errand::CarryOn);
            }
        }
        self
    }

    fn may_copy(&self, atom: &Atom, vector: usize) -> bool {
        let is_there = || self.planner.catalog.indexes[atom.rel.index()].iter().any(|it| it.vector == Some(vector));
        !self.is_growing_lattice(atom.rel) && (self.has_earned_copy(atom.rel) || is_there())
    }

    fn moves(&self, is_in_beam: bool) -> Vec<Move> {
        let (bound, body) = (self.bound(), &self.rule.body);
        let mut ready: Vec<usize> = self.waiting.clone();
        ready.retain(|&at| match &body[at] {
            literal @ Literal::Call(_) => {
                self.may_run_early(literal, &bound) && (is_test(literal, &bound) || self.feeds_atom(at, &bound))
            }
            literal => self.planner.binder.can_run(literal, &bound),
        });
        let unbound_share = |at: &usize| {
            100 * body[*at].vars().filter(|var| !bound[var.index()]).count() / body[*at].vars().count().max(1)
        };
        ready.sort_by_cached_key(unbound_share);
        let mut moves = Vec::new();
        for &at in ready.iter().take(CHOICES) {
            let atom = body[at].atom();
            let vector = atom.and_then(|atom| self.planner.catalog.primary(atom.rel).vector);
            moves.push(Move::Join(at, vector));
            moves.extend(
                body[at].matched().iter().flat_map(|atom| self.ranges(atom)).map(|range| Move::Range(at, range)),
            );
            let others = atom.filter(|_| vector.is_some()).into_iter().flat_map(|atom| {
                let is_free = move |&column: &usize| Some(column) != vector && !self.is_scalar(&atom.args[column]);
                (0..atom.args.len()).filter(is_free).filter(move |&column| self.may_copy(atom, column))
            });
            moves.extend(others.take(if is_in_beam { CHOICES } else { 1 }).map(|column| Move::Join(at, Some(column))));
        }
        let gather = |choice: &Move| match *choice {
            Move::Join(at, Some(vector)) => {
                body[at].matched().filter(|atom| self.may_gather(at, atom, vector)).map(|_| Move::Gather(at, vector))
            }
            _ => None,
        };
        moves.extend(moves.iter().filter_map(gather).collect::<Vec<_>>());
        if let ([head], true) = (&self.rule.heads[..], is_in_beam && !moves.is_empty()) {
            let index = self.planner.catalog.primary(head.rel);
            // With a set to say where, the joins would be repeated for each of its chunks.
            let is_one =
                |place: &Place| matches!(place, Place::Bucket(key, _) if key.iter().all(|it| self.is_scalar(it)));
            let place = self.bucket_of(index, &stored_args(head, index));
            moves.extend(place.filter(|place| *place != self.place && is_one(place)).map(|_| Move::Travel));
        }
        moves
    }

    /// Whether a call's results lead, perhaps through more calls, to a variable of an atom still to be joined.
    fn feeds_atom(&self, call: usize, bound: &[bool]) -> bool {
        let unbound = |at: usize| self.rule.body[at].vars().filter(|var| !bound[var.index()]);
        let (mut reached, mut next) = (vec![call], 0);
        while let Some(&at) = reached.get(next) {
            if self.rule.body[at].matched().is_some() {
                return true;
            }
            let shares = |other: &&usize| {
                self.rule.body[**other].absent().is_none()
                    && unbound(**other).any(|var| unbound(at).any(|own| own == var))
            };
            let more: Vec<usize> =
                self.waiting.iter().filter(|other| !reached.contains(other)).filter(shares).copied().collect();
            reached.extend(more);
            next += 1;
        }
        false
    }
}
