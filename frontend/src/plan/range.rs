//! Joins an atom through an ordered link, where comparisons put bounds on one of its columns. The comparisons stay in the
//! body, so the link need only find no fewer records than match.

use super::access::stored_args;
use super::ir::{Class, Operand, Step};
use super::pipeline::Pipeline;
use crate::arithmetic::comparison;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Call, Literal};
use crate::intrinsic::{Intrinsic, Operator, Primitive};

/// With fewer facts than this for each lookup, trying them all is as quick.
const FEWEST_FACTS: f64 = 32.0;
/// Searching a link, beside one hash probe.
const SEARCH: f64 = 6.0;

fn compares_unsigned(call: &Call) -> bool {
    matches!(
        call.builtin(),
        Some(Builtin::Typed(Intrinsic { operator: Operator::Less | Operator::AtMost, on: Primitive::Unsigned }))
    )
}

impl<'a> Pipeline<'a> {
    /// What is known to be at most, and at least, a variable that is not yet bound, and whether in the unsigned order.
    fn bounds(&self, arg: &Arg) -> ([Option<&'a Arg>; 2], bool) {
        let (mut bounds, mut is_unsigned) = ([None; 2], false);
        for &at in self.waiting.iter().filter(|_| !self.is_bound(arg)) {
            if let Literal::Call(call @ Call { negated: None, .. }) = &self.rule.body[at]
                && let Some(is_less) = call
                    .builtin()
                    .and_then(|builtin| comparison(builtin, std::cmp::Ordering::Less))
                    .or(compares_unsigned(call).then_some(true))
                && (bounds == [None; 2] || is_unsigned == compares_unsigned(call))
                && let Some(own) = call.args.iter().position(|other| other == arg)
                && call.args[1 - own].var().is_some()
                && self.is_bound(&call.args[1 - own])
            {
                is_unsigned = compares_unsigned(call);
                bounds[usize::from(is_less == (own == 0))] = Some(&call.args[1 - own]);
            }
        }
        (bounds, is_unsigned)
    }

    fn given_columns(&self, atom: &Atom) -> Vec<usize> {
        (0..atom.args.len()).filter(|&column| self.is_bound(&atom.args[column])).collect()
    }

    fn facts_per_lookup(&self, atom: &Atom) -> f64 {
        let stats = &self.planner.stats[&atom.rel];
        stats.facts / stats.combinations(self.given_columns(atom))
    }

    /// The columns that it is worth joining an atom by.
    pub fn ranges(&self, atom: &Atom) -> Vec<usize> {
        let is_open = atom.id.is_none_or(|id| !self.is_bound(&Arg::Var(id))) && !self.is_growing_lattice(atom.rel);
        let bounded = (0..atom.args.len()).filter(|&column| is_open && self.bounds(&atom.args[column]).0 != [None; 2]);
        bounded.filter(|_| self.facts_per_lookup(atom) >= FEWEST_FACTS).collect()
    }

    pub fn join_range(&mut self, atom: &Atom, column: usize) {
        let (primary, facts) = (self.planner.catalog.primary(atom.rel), self.facts_per_lookup(atom));
        let (bounds, is_unsigned) = self.bounds(&atom.args[column]);
        let bounds = bounds.map(|bound| bound.map(|bound| self.tagged(bound)));
        // Records are what is ordered, so the column must be in the key. One past the last leaves the sets nothing.
        let vector = primary.vector.map(|vector| if vector == column { atom.args.len() } else { vector });
        let given = Vec::from_iter(self.given_columns(atom).into_iter().filter(|&own| Some(own) != vector));
        let words: Vec<Operand> = given.iter().map(|&own| self.word(&atom.args[own])).collect();
        let index = self.index_for(atom, vector, &given, false);
        self.reach(&index, &stored_args(atom, &index));
        let position = |own: usize| own - usize::from(vector.is_some_and(|vector| vector < own));
        let link = self.link_for(&index, given.iter().copied().map(position).collect(), Some(position(column)));
        let key = Vec::from_iter(index.key_columns().map(|_| Some(self.reg(Class::Word))));
        let payload = self.reg(if vector.is_some() { Class::Set } else { Class::Word });
        let found = if bounds.contains(&None) { facts / 2.0 } else { facts.powf(0.25) };
        self.prepare_to_wait();
        self.push(
            Step::Between {
                table: index.ir(),
                link: (link.ir(), words),
                bounds,
                is_unsigned,
                key: key.clone(),
                payload,
            },
            SEARCH + 0.5 * found,
        );
        let rows = self.rows * found;
        self.bind_record(atom, &index, &key, payload);
        self.rows = rows;
    }
}
