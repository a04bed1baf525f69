//! Plans a rule's heads. Each is emitted in the outermost loop that has its values, and a set goes in by whole chunks.

use super::access::stored_args;
use super::catalog::Index;
use super::ir::{Class, Errand, OnOverflow, Operand, Step};
use super::pipeline::{Pipeline, Place};
use crate::builtin::{Builtin, TextOp};
use crate::core::{Arg, Atom, Join, Var};

impl Pipeline<'_> {
    /// Makes sure that no variable's set is empty.
    pub fn confirm_candidates(&mut self) {
        for var in (0..self.rule.var_count).map(Var) {
            if self.candidates(&Arg::Var(var)).is_some_and(|candidates| candidates.may_be_empty()) {
                self.chunk(var, false);
            }
        }
    }

    /// As above, for the variables that nothing more will read: one chunk of those is enough.
    pub fn retire_candidates(&mut self) {
        for var in (0..self.rule.var_count).map(Var) {
            if self.candidates(&Arg::Var(var)).is_some_and(|candidates| candidates.may_be_empty())
                && !self.is_needed(var)
            {
                self.chunk(var, true);
            }
        }
    }

    /// Inserts the heads into their relations' first indexes, or the only head into `copy`.
    pub fn conclude(&mut self, copy: Option<&Index>) {
        let catalog = &self.planner.catalog;
        let mut heads: Vec<(&Atom, &Index)> =
            self.rule.heads.iter().map(|head| (head, copy.unwrap_or(catalog.primary(head.rel)))).collect();
        self.confirm_candidates();
        if copy.is_none() {
            self.select_last_set();
        }
        loop {
            let mut left = heads.len();
            heads.retain(|&(head, index)| {
                let is_chunk =
                    |arg: &Arg| self.candidates(arg).is_some_and(|candidates| candidates.all[0].1 == Class::Chunk);
                let is_ready = head
                    .args
                    .iter()
                    .enumerate()
                    .all(|(column, arg)| self.is_scalar(arg) || (index.vector == Some(column) && is_chunk(arg)));
                if is_ready {
                    left -= 1;
                    // The last head's set can travel whole.
                    let is_whole = left == 0 && head.args.iter().any(is_chunk);
                    let errand = if is_whole { Errand::CarryOn } else { Errand::Insert };
                    self.insert(head, index, copy.map_or(errand, |_| Errand::Copy));
                }
                !is_ready
            });
            // The last head's sets can travel whole, or by the chunk if they say where to.
            if let ([(head, index)], None) = (&heads[..], copy)
                && let (Some(_), Some(Place::Bucket(key, deal))) =
                    (index.vector, self.bucket_of(index, &stored_args(head, index)))
                && (deal.grain > 0 || key.iter().all(|arg| self.is_scalar(arg)))
            {
                self.travel(index, &stored_args(head, index), Errand::CarryOn);
            }
            let sets = |as_vector: bool| {
                let columns = heads.iter().flat_map(|&(head, index)| {
                    head.args.iter().enumerate().map(move |(column, arg)| (arg, index.vector == Some(column)))
                });
                let mut sets =
                    columns.filter(|&(arg, is_vector)| is_vector == as_vector && self.candidates(arg).is_some());
                sets.next().and_then(|(arg, _)| Some((arg.var()?, self.candidates(arg)?.all[0].1)))
            };
            match sets(false).or(sets(true)) {
                Some((var, Class::Chunk)) => drop(self.word(&Arg::Var(var))),
                Some((var, _)) => drop(self.chunk(var, false)),
                None => return,
            }
        }
    }

    /// Interns a draft.
    pub fn build(&mut self, atom: &Atom) {
        self.insert(atom, self.planner.catalog.primary(atom.rel), Errand::CarryOn);
    }

    /// A lattice's table takes one word at a time, and no filter of repeats may stand in the way of one that it has replaced.
    /// To compare values, its rank must know what their keys stand for.
    fn offer(&mut self, head: &Atom, index: &Index) {
        let mut key: Vec<Operand> = head.args.iter().map(|arg| self.word(arg)).collect();
        let value = key.pop().expect("a lattice has a column");
        self.travel(index, &head.args, Errand::CarryOn);
        let join = self.planner.program.relation(head.rel).join;
        if self.planner.is_distributed && join != Some(Join::Overwrite) {
            let tagged = self.reg(Class::Tagged);
            self.push(Step::Unpack { word: value, tagged }, 0.1);
            // Only computing with a string or a float fetches it. The site is the spare one.
            let fetch = match join {
                Some(join) if join.is_of_strings() => Some(Builtin::Text(TextOp::NotAfter)),
                _ => self.planner.program.has_floats.then_some(Builtin::AtMost),
            };
            if let Some(builtin) = fetch {
                let (inputs, site) = (vec![Operand::Reg(tagged); 2], self.planner.sites.len() as u32);
                self.push(
                    Step::Compute { builtin, inputs, outputs: Vec::new(), overflow: OnOverflow::Skip, site },
                    0.1,
                );
            }
        }
        self.push(Step::Insert { table: index.ir(), key, value }, 2.0);
    }

    fn insert(&mut self, head: &Atom, index: &Index, errand: Errand) {
        if self.planner.program.relation(head.rel).join.is_some() && errand != Errand::Copy {
            return self.offer(head, index);
        }
        let args = stored_args(head, index);
        let key: Vec<Operand> = index.key_columns().map(|column| self.word(&args[column])).collect();
        let mut value = index.vector.map(|column| match self.candidates(&args[column]) {
            Some(candidates) => Operand::Reg(candidates.all[0]),
            None => self.word(&args[column]),
        });
        match value {
            None => self.reach(index, &args),
            Some(_) if self.is_at(index, &args) => {}
            Some(word) => {
                // As a chunk, it can share a message with its neighbours.
                if errand == Errand::Insert && word.reg().is_none_or(|reg| reg.1 == Class::Word) {
                    let chunk = self.reg(Class::Chunk);
                    self.push(Step::Single { word, chunk }, 0.0);
                    value = Some(Operand::Reg(chunk));
                }
                self.travel(index, &args, errand);
            }
        }
        let Some(value) = value else {
            let is_same = |step: &Step| match step {
                Step::Intern { table, fields, fact } if *table == index.ir() && *fields == key => Some(*fact),
                _ => None,
            };
            // Several heads often nest one fact.
            let fact = self.steps.iter().find_map(|step| is_same(step)).unwrap_or_else(|| {
                let fact = self.reg(Class::Word);
                self.push(Step::Intern { table: index.ir(), fields: key, fact }, 1.5);
                fact
            });
            return head.id.iter().for_each(|&id| self.unify(&Arg::Var(id), fact, 1.0, 1.0));
        };
        // The group is looked up again only when its key changes.
        let last_loop = self.steps.iter().rposition(|step| step.is_loop()).unwrap_or(0);
        let is_new_key =
            self.steps[last_loop..].iter().flat_map(|step| step.writes()).any(|reg| key.contains(&Operand::Reg(reg)));
        self.push(Step::Insert { table: index.ir(), key, value }, if is_new_key { 2.0 } else { 0.7 });
    }
}
