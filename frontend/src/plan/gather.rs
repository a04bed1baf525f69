//! Joins an atom and forgets its key. In `(same a b) (edge b y)`, if nothing else needs `b`, the sets of `y` for all the
//! values of `b` can merge before the rule goes on, as a chain of matrices is multiplied one at a time.

use std::rc::Rc;

use super::ir::{Class, MOST_GATHERS, Step};
use super::pipeline::{Candidates, Pipeline};
use crate::core::{Arg, Atom};

/// The share of the gathered values that are taken to be distinct.
const DISTINCT: f64 = 0.5;

impl Pipeline<'_> {
    /// Whether some of the atom's key is a set that only this atom reads, and the rest is known.
    pub fn may_gather(&self, at: usize, atom: &Atom, vector: usize) -> bool {
        let is_own = |arg: &Arg| {
            let others =
                self.waiting.iter().filter(|&&other| other != at).flat_map(|&other| self.rule.body[other].vars());
            !others.chain(self.rule.heads.iter().flat_map(Atom::field_vars)).any(|var| Some(var) == arg.var())
        };
        let keys = || atom.args.iter().enumerate().filter(|&(column, _)| column != vector).map(|(_, arg)| arg);
        atom.args.get(vector).is_some_and(|arg| !self.is_bound(arg) && !is_own(arg))
            && keys().any(|arg| self.candidates(arg).is_some_and(|set| set.size > 2.0))
            && keys().all(|arg| self.is_scalar(arg) || (self.is_bound(arg) && is_own(arg)))
            && self.steps.iter().filter(|step| matches!(***step, Step::Gather { .. })).count() < MOST_GATHERS
    }

    pub fn gather(&mut self, atom: &Atom, vector: usize) {
        self.travel_by_chunks(atom, Some(vector));
        let (first, rows, mut bindings) = (self.steps.len(), self.rows, self.bindings.clone());
        self.join(atom, Some(vector), false);
        let is_local = |step: &Rc<Step>| matches!(**step, Step::Chunks { .. } | Step::Words { .. });
        let Some((last, loops)) = self.steps[first..].split_last() else { return };
        let (Step::Find { table, key, .. }, Some(var), true) =
            (Step::clone(last), atom.args[vector].var(), loops.iter().all(is_local))
        else {
            return;
        };
        let loop_count = loops.len();
        self.chunk(var, false);
        let found = &self.bindings[var.index()];
        let size = self.rows / rows * found.candidates.as_ref().map_or(1.0, |set| set.size) * DISTINCT;
        let (size, domain, list) = (size.clamp(1.0, found.domain.max(1.0)), found.domain, self.reg(Class::List));
        let mut steps = self.take_steps(first);
        steps.truncate(loop_count);
        self.push(Step::Gather { steps, table: Some(table), key, list }, 0.2);
        atom.field_vars().for_each(|var| bindings[var.index()].candidates = None);
        bindings[var.index()].candidates = Some(Candidates::of(list, size));
        bindings[var.index()].domain = domain;
        (self.bindings, self.rows) = (bindings, rows);
    }
}
