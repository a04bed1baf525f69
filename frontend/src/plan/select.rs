//! A rule often ends by testing each word of a set, and passing on those that hold, as a filter by type does. If the tests read
//! only finished relations, equal sets give equal results. So that loop becomes a gather of the words themselves, which a
//! thread remembers, and the heads take a set.

use super::ir::{Class, MOST_GATHERS, Operand, Reg, Step, for_each_step, is_decided_by_walking};
use super::pipeline::{Binding, Candidates, Pipeline};
use super::prune;
use crate::core::{Arg, Atom, Var};

/// With fewer words in a set, or fewer sets, the list would cost more than it saves.
const FEWEST_WORDS: f64 = 8.0;
const FEWEST_SETS: f64 = 1024.0;

impl Pipeline<'_> {
    /// For when the body is done.
    pub fn select_last_set(&mut self) {
        let gathers = self.steps.iter().filter(|step| matches!(***step, Step::Gather { .. })).count();
        let Some((var, word, first)) = self.tested_set().filter(|_| gathers < MOST_GATHERS) else { return };
        let [(sets, _), _, (words, _), ..] = self.outlay[first..] else { return };
        if !self.is_thorough && (sets < FEWEST_SETS || words < FEWEST_WORDS * sets) {
            return;
        }
        let mut steps = Vec::from_iter(self.steps[first..].iter().map(|step| Step::clone(step)));
        if !self.may_remember(&mut steps, var) {
            return;
        }
        steps.push(Step::Yield(vec![word]));
        prune::stop_at_first_match(&mut steps, self.planner.is_distributed);
        steps.pop();
        let (list, size) = (self.reg(Class::List), (self.rows.min(words) / sets).max(1.0));
        self.steps.truncate(first);
        self.rows = sets;
        self.push(Step::Gather { steps, table: None, key: vec![word], list }, 1.0);
        let binding = &mut self.bindings[var.index()];
        *binding =
            Binding { candidates: Some(Candidates::of(list, size)), domain: binding.domain, ..Binding::default() };
    }

    /// The variable that the heads would take as a set, if a loop has made it a word. With that, and where the loop starts.
    fn tested_set(&self) -> Option<(Var, Operand, usize)> {
        let vector = |head: &Atom| self.planner.catalog.primary(head.rel).vector;
        let var = self.rule.heads.iter().find_map(|head| head.args.get(vector(head)?)?.var())?;
        let takes_set = |head: &Atom| {
            let mut columns = (0..head.args.len()).filter(|&column| head.args[column] == Arg::Var(var));
            columns.all(|column| Some(column) == vector(head)) && self.planner.program.relation(head.rel).join.is_none()
        };
        let word = self.bindings[var.index()].word.filter(|_| self.rule.heads.iter().all(takes_set))?;
        let first = self.steps.windows(2).position(|pair| {
            matches!((&*pair[0], &*pair[1]), (Step::Chunks { chunk, .. }, Step::Words { chunk: own, word: each })
                if own == chunk && Operand::Reg(*each) == word)
        })?;
        Some((var, word, first))
    }

    /// Whether these last steps only say which values of a variable the heads get, and would always say the same.
    fn may_remember(&self, steps: &mut [Step], var: Var) -> bool {
        let written = Vec::from_iter(steps.iter().flat_map(Step::writes));
        let is_inside = |other: Var| {
            let Binding { word, tagged, candidates, .. } = &self.bindings[other.index()];
            let sets = candidates.iter().flat_map(|it| it.all.iter().copied());
            word.or(*tagged).and_then(Operand::reg).into_iter().chain(sets).any(|reg: Reg| written.contains(&reg))
        };
        let is_growing = |table: u32| {
            self.indexes.iter().any(|index| index.table == table && !self.planner.stats[&index.rel].is_finished)
        };
        let mut may_change = false;
        for_each_step(steps, &mut |step| match step {
            Step::Find { table, .. } | Step::Each { table, .. } => may_change |= is_growing(table.id),
            Step::Between { .. } => may_change = true,
            _ => {}
        });
        !may_change
            && steps.iter().all(|step| prune::only_matches(step, self.planner.is_distributed))
            && is_decided_by_walking(steps)
            && !self.rule.heads.iter().flat_map(Atom::field_vars).any(|other| other != var && is_inside(other))
    }
}
