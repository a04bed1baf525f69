//! Plans built-ins and computed relations.

use super::ir::{Class, Function, OnOverflow, Operand, Step};
use super::pipeline::{Pipeline, Place};
use super::planner::Planner;
use crate::binding::{bound_args, given_vars, stored_vars};
use crate::builtin::{Builtin, TextOp};
use crate::core::{Arg, Atom, Call, Callee, Literal};
use crate::intrinsic::Primitive;

/// How many matches a generator is taken to have.
const GENERATED: f64 = 30.0;
/// A loop over so many costs more than another set saves by staying in chunks.
const MANY_WITNESSES: f64 = 32.0;

impl Pipeline<'_> {
    /// `at` is its position in the body.
    pub fn call(&mut self, at: usize, call: &Call) {
        let given = bound_args(call, &self.bound());
        if let (Callee::Node(rel), [fields @ .., fact]) = (call.callee, &call.args[..]) {
            let atom = Atom { rel, id: fact.var(), args: fields.to_vec() };
            return if self.is_bound(fact) { self.open(&atom, fact) } else { self.build(&atom) };
        }
        if !given.contains(&false) {
            self.loop_over_needed_first(&call.args);
        }
        if let (Callee::Builtin(builtin @ (Builtin::Equal | Builtin::Unequal)), [true, true]) =
            (call.callee, &given[..])
        {
            let is_tagged =
                call.args.iter().filter_map(Arg::var).any(|var| self.bindings[var.index()].tagged.is_some());
            let wanted = (builtin == Builtin::Equal) == call.negated.is_none();
            if !wanted && !is_tagged && self.remove_from_set(&call.args) {
                return;
            }
            let [left, right] =
                [0, 1].map(|at| if is_tagged { self.tagged(&call.args[at]) } else { self.word(&call.args[at]) });
            return self.push(Step::Same { left, right, wanted }, 0.1);
        }
        let values: Vec<Option<Operand>> =
            call.args.iter().zip(&given).map(|(arg, &given)| given.then(|| self.tagged(arg))).collect();
        self.prepare_to_wait();
        let start = self.steps.len();
        match call.callee {
            Callee::Builtin(builtin) => self.builtin(builtin, at, call, &values),
            Callee::Node(_) => unreachable!("it was planned above"),
            Callee::Computed(index) => {
                let mode = (index, given);
                let function = self.calls.iter().position(|other| *other == mode).unwrap_or_else(|| {
                    self.calls.push(mode);
                    self.calls.len() - 1
                });
                let results: Vec<&Arg> =
                    call.args.iter().zip(&values).filter(|(_, value)| value.is_none()).map(|(arg, _)| arg).collect();
                let outputs: Vec<_> = results.iter().map(|_| self.reg(Class::Tagged)).collect();
                self.push(
                    Step::Call { function, inputs: values.into_iter().flatten().collect(), outputs: outputs.clone() },
                    20.0,
                );
                results.into_iter().zip(outputs).for_each(|(arg, reg)| self.unify(arg, reg, 1.0, 1.0));
            }
        }
        if call.negated.is_some() {
            let steps = self.take_steps(start);
            self.steps.push(Step::Unless(steps).into());
        }
    }

    /// Where a test is the last to read a set, or the set is large and no head wants it, its loop goes innermost, so that it can
    /// stop at its first match.
    fn loop_over_needed_first(&mut self, args: &[Arg]) {
        let sets = args.iter().filter(|arg| self.candidates(arg).is_some());
        let is_small = |arg: &Arg| self.candidates(arg).is_some_and(|set| set.size < MANY_WITNESSES);
        let is_needed = |arg: &&Arg| {
            arg.var().is_some_and(|var| self.rule.has_in_head(var) || self.is_needed(var) && is_small(arg))
        };
        let (needed, spent): (Vec<&Arg>, _) = sets.partition(is_needed);
        if let [spent] = spent[..] {
            // A source's set comes in pieces, and the other loops would run again for each.
            let is_source = self
                .candidates(spent)
                .zip(self.source.as_ref())
                .is_some_and(|(set, source)| set.all.contains(&source.payload));
            needed.into_iter().for_each(|arg| _ = self.word(arg));
            self.cost += if is_source { self.rows } else { 0.0 };
        }
    }

    /// Takes one of two unequal arguments out of the other's set, if either is a set. One that a head adds whole stays so.
    fn remove_from_set(&mut self, args: &[Arg]) -> bool {
        let is_vector = |arg: &Arg| {
            let vector = |head: &Atom| self.planner.catalog.primary(head.rel).vector;
            self.rule.heads.iter().any(|head| vector(head).and_then(|column| head.args.get(column)) == Some(arg))
        };
        let sets = (0..2).filter(|&at| args[0] != args[1] && self.candidates(&args[at]).is_some());
        let Some(at) = sets.max_by_key(|&at| is_vector(&args[at])) else { return false };
        let (var, word) = (args[at].var().expect("only a variable is a set"), self.word(&args[1 - at]));
        let (chunk, rest) = (self.chunk(var, false), self.reg(Class::Chunk));
        self.push(Step::Without { chunk, word, rest }, 0.1);
        self.bindings[var.index()].candidates.iter_mut().for_each(|candidates| candidates.all[0] = rest);
        true
    }

    /// Whether a call gives the same answers now as it would once every atom has been joined.
    pub fn may_run_early(&self, literal: &Literal, bound: &[bool]) -> bool {
        let Literal::Call(call) = literal else { return false };
        let may_be_float = |arg: &Arg| arg.var().map_or(matches!(arg, Arg::Float(_)), |var| self.floats[var.index()]);
        let is_exact =
            !self.planner.program.has_floats || call.builtin().is_some() && !call.args.iter().any(may_be_float);
        if is_exact { &self.planner.binder } else { &self.planner.forward }.can_run(literal, bound)
    }

    fn on_overflow(&self, call: &Call, results: &[Arg]) -> OnOverflow {
        let stored = stored_vars(self.rule);
        let is_free = |arg: &Arg| !self.is_bound(arg) && arg.var().is_some_and(|var| !stored[var.index()]);
        let is_provisional = |atom: &Atom| self.is_growing_lattice(atom.rel);
        let is_last = self.waiting.is_empty() && call.negated.is_none() && !self.rule.is_computed();
        match () {
            () if !results.iter().any(is_free) => OnOverflow::Skip,
            () if is_last && results.len() == 1 && !self.rule.atoms().any(is_provisional) => OnOverflow::Fail,
            () => OnOverflow::Report,
        }
    }

    fn builtin(&mut self, builtin: Builtin, at: usize, call: &Call, values: &[Option<Operand>]) {
        use Builtin::*;
        let site = self.planner.sites.partition_point(|&(span, _)| span < self.rule.clauses[at]) as u32;
        let test =
            |builtin, inputs| Step::Compute { builtin, inputs, outputs: Vec::new(), overflow: OnOverflow::Skip, site };
        let missing = values.iter().position(Option::is_none).unwrap_or(values.len() - 1);
        let known: Vec<Operand> =
            values.iter().enumerate().filter(|&(at, _)| at != missing).filter_map(|(_, value)| *value).collect();
        let (one, first_result) = (Operand::Tagged(1 << 1), values.len() - builtin.results());
        let (builtin, inputs, results) = match builtin {
            _ if let Some((solver, left, right)) = builtin.solved_for(missing) => {
                let operands = [values[left], right.map_or(Some(one), |right| values[right])];
                (solver, operands.into_iter().flatten().collect(), missing..missing + 1)
            }
            Equal => (Equal, known, missing..missing + 1),
            Text(TextOp::NumberToString) => {
                self.push(test(if missing == 1 { IsNumber } else { IsString }, known.clone()), 0.1);
                (builtin, known, missing..missing + 1)
            }
            Range if let &[Some(low), Some(high), Some(value)] = values => {
                for operand in [low, high, value].into_iter().filter(|_| self.planner.program.has_floats) {
                    self.push(test(IsInteger, vec![operand]), 0.1);
                }
                self.push(test(AtMost, vec![low, value]), 0.1);
                (Less, vec![value, high], 0..0)
            }
            _ => (builtin, values[..first_result].iter().flatten().copied().collect(), first_result..values.len()),
        };
        // The lesser of a number and itself only tests that it is one.
        let is_guard = matches!(builtin, Min | Max) && call.args.iter().all(|arg| *arg == call.args[0]);
        let results = &call.args[results];
        let overflow = self.on_overflow(call, results);
        let outputs: Vec<_> = results.iter().map(|_| self.reg(Class::Tagged)).collect();
        let price = match builtin {
            Text(_) | Depth | TermLess | Ordinal | Foreign(_) | Registered(_) => 10.0,
            Typed(intrinsic) if [intrinsic.on, intrinsic.result()].contains(&Primitive::Symbol) => 10.0,
            _ => 0.1,
        };
        self.push(Step::Compute { builtin, inputs, outputs: outputs.clone(), overflow, site }, price);
        self.rows *= match () {
            () if builtin.is_generator() => GENERATED,
            () if outputs.is_empty() => 0.5,
            () => 1.0,
        };
        results.iter().zip(outputs).filter(|_| !is_guard).for_each(|(arg, reg)| self.unify(arg, reg, 1.0, 1.0));
    }

    /// Runs the waiting calls and negations in the order that both engines share.
    pub fn finish_body(&mut self) {
        let order = self.planner.binder.order(self.rule, self.waiting.clone(), &mut self.bound());
        for at in order {
            self.take(at);
            match &self.rule.body[at] {
                Literal::Call(call) => {
                    // A call that can fail the run must see only bindings that every atom matches.
                    self.confirm_candidates();
                    self.call(at, call);
                }
                Literal::Absent(atom) => self.join(atom, self.planner.catalog.primary(atom.rel).vector, true),
                Literal::Match(_) => unreachable!("the search joins every atom"),
            }
        }
    }
}

/// The functions for `calls`, and for all that those call in turn. A function cannot travel, so it needs `mirrors`.
pub fn functions(planner: &Planner, mut calls: Vec<(u32, Vec<bool>)>, mirrors: &mut Vec<u32>) -> Vec<Function> {
    let mut functions = Vec::new();
    while let Some((index, given)) = calls.get(functions.len()).cloned() {
        let computed = &planner.program.computed[index as usize];
        let inputs = given.iter().filter(|&&given| given).count();
        let mut function = Function { name: computed.signature.name.clone(), inputs, rules: Vec::new() };
        for rule in &computed.rules {
            let mut pipeline = Pipeline::new(planner, rule);
            pipeline.calls = calls;
            pipeline.place = if planner.is_distributed { Place::Unknown } else { Place::Root };
            let parameters = |wanted| {
                rule.heads[0].args.iter().zip(&given).filter(move |(_, given)| **given == wanted).map(|(arg, _)| arg)
            };
            let regs: Vec<_> = (0..inputs).map(|_| pipeline.reg(Class::Tagged)).collect();
            parameters(true).zip(regs).for_each(|(arg, reg)| pipeline.unify(arg, reg, 1.0, 1.0));
            debug_assert_eq!(pipeline.bound(), given_vars(rule, &given));
            pipeline.finish_body();
            let results = parameters(false).map(|arg| pipeline.tagged(arg)).collect();
            pipeline.push(Step::Yield(results), 0.0);
            function.rules.push((rule.origin, pipeline.take_steps(0)));
            calls = pipeline.calls;
            mirrors.extend(pipeline.mirrors);
        }
        functions.push(function);
    }
    functions
}
