//! Joins an atom through an ordered link, where the body puts bounds on one or two of its columns. The tests stay in the
//! body, so the link need only find no fewer records than match.

use std::cmp::Ordering;

use super::access::stored_args;
use super::bounds::Bounds;
use super::ir::{Class, Operand, Step};
use super::pipeline::Pipeline;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Join, Literal, RelId};
use crate::fold::Fold;
use crate::intrinsic::{Intrinsic, Operator, Primitive};

/// With fewer facts than this for each lookup, trying them all is as quick.
const FEWEST_FACTS: f64 = 32.0;
/// Searching a link by one column, beside one hash probe.
const SEARCH: f64 = 6.0;
/// How many records are tried until the first match.
const FIRST_MATCH: f64 = 2.0;

/// The columns of an ordered link.
#[derive(Clone, Copy)]
pub enum Range {
    One(usize),
    /// It is sorted by the first, and passes over stretches by the second.
    Two([usize; 2]),
    /// As `Two`, where the bounds on each rest on arithmetic with both, as those of a distance do.
    Joint([usize; 2]),
}

impl<'a> Pipeline<'a> {
    fn given_columns(&self, atom: &Atom) -> Vec<usize> {
        (0..atom.args.len()).filter(|&column| self.is_bound(&atom.args[column])).collect()
    }

    fn facts_per_lookup(&self, atom: &Atom) -> f64 {
        let stats = &self.planner.stats[&atom.rel];
        stats.facts / stats.combinations(self.given_columns(atom))
    }

    /// Those that it is worth joining an atom by. Two columns that each have one bound are most often an interval.
    pub fn ranges(&self, atom: &'a Atom) -> Vec<Range> {
        let is_open = atom.id.is_none_or(|id| !self.is_bound(&Arg::Var(id))) && !self.is_growing_lattice(atom.rel);
        let is_compared = atom.args.iter().any(|arg| self.awaits_call(arg));
        if !is_open || !is_compared || self.facts_per_lookup(atom) < FEWEST_FACTS {
            return Vec::new();
        }
        let columns = atom.args.iter().enumerate();
        let bounded = Vec::from_iter(columns.filter_map(|(column, arg)| Some((column, self.bounds(arg, None)?))));
        let mut one_sided = bounded.iter().filter(|(_, bounds)| bounds.is_one_sided());
        let pair = one_sided.next().and_then(|&(first, ref own)| {
            one_sided
                .find(|(_, other)| other.has_floats() == own.has_floats())
                .map(|&(second, _)| Range::Two([first, second]))
        });
        let joint = bounded.iter().all(|(_, bounds)| bounds.is_one_sided()).then(|| self.joint_range(atom)).flatten();
        bounded.iter().map(|&(column, _)| Range::One(column)).chain(pair).chain(joint).collect()
    }

    fn joint_range(&self, atom: &'a Atom) -> Option<Range> {
        let args = self.awaits_magnitude().then_some(&atom.args)?;
        let is_enclosed = |own: usize, partner: usize| {
            self.bounds(&args[own], Some(&args[partner]))
                .is_some_and(|it| !it.is_one_sided() && it.on == Primitive::Signed)
        };
        let mut pairs = (0..args.len()).flat_map(|second| (0..second).map(move |first| [first, second]));
        let is_open =
            |&[a, b]: &[usize; 2]| args[a] != args[b] && self.awaits_call(&args[a]) && self.awaits_call(&args[b]);
        pairs.find(|pair @ &[a, b]| is_open(pair) && is_enclosed(a, b) && is_enclosed(b, a)).map(Range::Joint)
    }

    /// Whether only the least or the greatest value of a relation's last column counts, in this order.
    fn extreme_kept(&self, rel: RelId, on: Primitive) -> Option<Ordering> {
        let program = self.planner.program;
        // A typed fold is all that reads its source.
        let fold = program.folds().find(|it| it.source == rel);
        let is_kept = |join, operator| {
            program.relation(rel).join == Some(join) && on == Primitive::Signed
                || fold.is_some_and(|it| it.fold == Fold::Typed(Intrinsic { operator, on }))
        };
        match () {
            () if is_kept(Join::Min, Operator::Min) => Some(Ordering::Less),
            () if is_kept(Join::Max, Operator::Max) => Some(Ordering::Greater),
            () => None,
        }
    }

    /// From which end to try the values of a column, if the first that matches gives the heads all that any could. Then it
    /// makes their other arguments single values. Those that are passed over must be unable to end the run.
    fn end_to_start_from(&mut self, arg: &Arg, bounds: &Bounds) -> Option<Ordering> {
        let is_harmless = |&at: &usize| match &self.rule.body[at] {
            Literal::Call(call) => call.operands_and_results().is_some_and(|(operands, results)| {
                matches!(call.builtin(), Some(Builtin::Typed(_) | Builtin::Min | Builtin::Max))
                    || results.is_empty()
                    || operands.iter().all(|operand| self.is_bound(operand))
                    || bounds.covers(at)
            }),
            _ => true,
        };
        let [head] = &self.rule.heads[..] else { return None };
        let rises = |last: &Arg| {
            // Rounding could put the results for an integer and a float out of order.
            let may_mix =
                !bounds.has_floats() && last.var().is_some_and(|it| self.floats.get(it.index()) == Some(&true));
            let mut calls =
                self.waiting_calls().filter(|&(at, _)| !may_mix && bounds.covers(at) && !self.is_bound(last));
            (last == arg)
                .then_some(true)
                .or_else(|| calls.find_map(|(_, it)| bounds.rises_with(it, last, |it| self.is_bound(it))))
        };
        let rises = head.args.last().and_then(rises);
        let group = &head.args[..head.args.len() - usize::from(rises.is_some())];
        if !group.iter().all(|arg| self.is_bound(arg)) || !self.waiting.iter().all(is_harmless) {
            return None;
        }
        let end = match rises {
            Some(true) => self.extreme_kept(head.rel, bounds.on)?,
            Some(false) => self.extreme_kept(head.rel, bounds.on)?.reverse(),
            None => Ordering::Less,
        };
        group.iter().for_each(|arg| _ = self.word(arg));
        Some(end)
    }

    /// Whether the call at this position may end the run on a large number, or wrap the head's value.
    fn may_spoil_first_match(&self, at: usize) -> bool {
        let Literal::Call(call) = &self.rule.body[at] else { return false };
        !matches!(call.builtin(), Some(Builtin::Typed(_))) || self.rule.heads[0].args.last() == call.args.last()
    }

    /// Whether nearly all of a range by these columns may well fail: at another atom, or at a test of another column.
    fn may_rule_out(&self, atom: &Atom, columns: &[usize]) -> bool {
        let mut others = atom.args.iter().enumerate().filter(|(column, _)| !columns.contains(column));
        let is_selective = |literal: &Literal| !matches!(literal, Literal::Call(call) if call.is_inequality());
        let tests = || self.waiting.iter().map(|&at| &self.rule.body[at]).filter(|it| is_selective(it));
        others.any(|(_, arg)| !self.is_bound(arg) && arg.var().is_some_and(|var| tests().any(|it| it.has(var))))
            || self.waiting.iter().any(|&at| self.rule.body[at].atom().is_some())
    }

    pub fn join_range(&mut self, atom: &'a Atom, range: Range) {
        let (primary, facts) = (self.planner.catalog.primary(atom.rel), self.facts_per_lookup(atom));
        let columns = match range {
            Range::One(column) => vec![column],
            Range::Two(columns) | Range::Joint(columns) => columns.into(),
        };
        let partner = |at: usize| matches!(range, Range::Joint(_)).then(|| &atom.args[columns[1 - at]]);
        let mut bounds =
            Vec::from_iter((0..columns.len()).filter_map(|at| self.bounds(&atom.args[columns[at]], partner(at))));
        let extreme = self.end_to_start_from(&atom.args[columns[0]], &bounds[0]);
        for (at, own) in bounds.iter_mut().enumerate() {
            own.cover_only(|call| at == 0 && extreme.is_some() && self.may_spoil_first_match(call));
        }
        let mut known: Vec<&Arg> = Vec::new();
        bounds.iter().flat_map(Bounds::operands).for_each(|arg| known.extend((!known.contains(&arg)).then_some(arg)));
        let operands = known.iter().map(|arg| self.tagged(arg)).collect();
        // Records are what is ordered, so the columns must be in the key. One past the last leaves the sets nothing.
        let vector = primary.vector.map(|vector| if columns.contains(&vector) { atom.args.len() } else { vector });
        let given = Vec::from_iter(self.given_columns(atom).into_iter().filter(|&own| Some(own) != vector));
        let words: Vec<Operand> = given.iter().map(|&own| self.word(&atom.args[own])).collect();
        let index = self.index_for(atom, vector, &given, false);
        self.reach(&index, &stored_args(atom, &index));
        let position = |&own: &usize| own - usize::from(vector.is_some_and(|vector| vector < own));
        let link = self.link_for(
            &index,
            given.iter().map(position).collect(),
            columns.iter().map(position).collect(),
            bounds[0].has_floats(),
        );
        let key = Vec::from_iter(index.key_columns().map(|_| Some(self.reg(Class::Word))));
        let payload = self.reg(if vector.is_some() { Class::Set } else { Class::Word });
        let found = match () {
            () if extreme.is_some() && !self.may_rule_out(atom, &columns) => FIRST_MATCH,
            () if columns.len() == 1 && bounds[0].is_one_sided() => facts / 2.0,
            () => facts.powf(0.25),
        };
        let windows = bounds.iter().map(|bounds| bounds.window(&known)).collect();
        self.prepare_to_wait();
        self.push(
            Step::Between {
                table: index.ir(),
                link: (link.ir(), words),
                operands,
                windows,
                extreme,
                key: key.clone(),
                payload,
            },
            SEARCH * columns.len().pow(2) as f64 + 0.5 * found,
        );
        let rows = self.rows * found;
        self.bind_record(atom, &index, &key, payload);
        self.rows = rows;
    }
}
