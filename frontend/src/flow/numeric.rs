//! Finds the columns whose values the rules compute with, compare or fold, so that their cells can be read as numbers.
//!
//! That need flows backwards, from a built-in to the columns that feed it. A column that is joined with one of those, or
//! with a copy of one, must be read in the same way, or the two would no longer meet.

use rustc_hash::FxHashSet;

use crate::builtin::{Builtin, Sort};
use crate::core::{Arg, Callee, Literal, Program, RelId, Rule, Var};
use crate::fold::Fold;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holder {
    Stored(RelId),
    Computed(u32),
}

type Column = (Holder, usize);

#[derive(Default)]
struct Flow {
    needed: FxHashSet<Column>,
    /// Those that are given values from a needed one.
    copies: FxHashSet<Column>,
}

fn columns(holder: Holder, args: &[Arg]) -> impl Iterator<Item = (Var, Column)> {
    args.iter().enumerate().filter_map(move |(column, arg)| Some((arg.var()?, (holder, column))))
}

impl Flow {
    fn follow(&mut self, rule: &Rule, computed: Option<u32>) {
        let (mut read, mut needed) = (Vec::new(), FxHashSet::default());
        for literal in &rule.body {
            match literal {
                Literal::Match(atom) | Literal::Absent(atom) => {
                    read.extend(columns(Holder::Stored(atom.rel), &atom.args))
                }
                Literal::Call(call) => match call.callee {
                    Callee::Builtin(builtin) => {
                        let is_numeric =
                            |at| matches!(builtin.expects(at, call.args.len()), Sort::Number | Sort::Integer);
                        let operands = call.args.iter().enumerate().filter(|&(at, _)| is_numeric(at));
                        needed.extend(operands.filter_map(|(_, arg)| arg.var()));
                    }
                    Callee::Computed(index) => read.extend(columns(Holder::Computed(index), &call.args)),
                    Callee::Node(rel) => read.extend(columns(Holder::Stored(rel), &call.args)),
                },
            }
        }
        let mut written = Vec::new();
        for head in &rule.heads {
            match computed {
                Some(index) => read.extend(columns(Holder::Computed(index), &head.args)),
                None => written.extend(columns(Holder::Stored(head.rel), &head.args)),
            }
        }
        needed.extend(read.iter().chain(&written).filter(|(_, it)| self.needed.contains(it)).map(|(var, _)| *var));
        for call in rule.calls().filter(|call| call.builtin() == Some(Builtin::IfThenElse)) {
            if call.args[3].var().is_some_and(|result| needed.contains(&result)) {
                needed.extend(call.args[1..3].iter().filter_map(Arg::var));
            }
        }
        let copied = FxHashSet::from_iter(read.iter().filter(|(_, it)| self.copies.contains(it)).map(|(var, _)| *var));
        let is_numeric = |var: &Var| needed.contains(var) || copied.contains(var);
        let sources =
            read.iter().filter(|(var, it)| needed.contains(var) || copied.contains(var) && !self.copies.contains(it));
        self.needed.extend(Vec::from_iter(sources.map(|(_, column)| *column)));
        self.copies.extend(written.iter().filter(|(var, _)| is_numeric(var)).map(|(_, column)| *column));
    }
}

pub fn numeric_columns(program: &Program) -> FxHashSet<(RelId, usize)> {
    let (mut flow, aggregates) = (Flow::default(), || program.strata.iter().flat_map(|stratum| &stratum.aggregates));
    for aggregate in aggregates().filter(|aggregate| aggregate.fold != Fold::Count) {
        flow.needed.insert((Holder::Stored(aggregate.source), program.relation(aggregate.source).signature.arity - 1));
    }
    loop {
        let before = flow.needed.len() + flow.copies.len();
        program.rules().for_each(|rule| flow.follow(rule, None));
        for (computed, index) in program.computed.iter().zip(0..) {
            computed.rules.iter().for_each(|rule| flow.follow(rule, Some(index)));
        }
        for aggregate in aggregates() {
            for (at, &column) in aggregate.group.iter().enumerate() {
                let (source, result) =
                    ((Holder::Stored(aggregate.source), column), (Holder::Stored(aggregate.result), at));
                flow.needed.extend(flow.needed.contains(&result).then_some(source));
                flow.copies.extend((flow.needed.contains(&source) || flow.copies.contains(&source)).then_some(result));
            }
        }
        if flow.needed.len() + flow.copies.len() == before {
            let stored = |(holder, column)| if let Holder::Stored(rel) = holder { Some((rel, column)) } else { None };
            return flow.needed.into_iter().filter_map(stored).collect();
        }
    }
}
