//! A part of a rule's body, and how it becomes a rule of its own.

use std::collections::BTreeSet;

use crate::binding::{bound_args, stored_vars};
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Literal, Rule, Var};
use crate::lower::Schema;

pub struct Part<'a> {
    pub rule: &'a Rule,
    /// By literal, and by variable.
    pub members: Vec<bool>,
    pub bound: Vec<bool>,
    /// By variable: how often the rule has it, and whether an atom binds it.
    pub uses: Vec<usize>,
    stored: Vec<bool>,
}

fn may_overflow(builtin: Builtin) -> bool {
    use Builtin::*;
    matches!(builtin, Add | Subtract | Add1 | Sub1 | Multiply | Power | Exp)
}

impl<'a> Part<'a> {
    pub fn empty(rule: &'a Rule) -> Self {
        let mut uses = vec![0; rule.var_count as usize];
        let vars = rule.body.iter().flat_map(Literal::vars).chain(rule.heads.iter().flat_map(Atom::vars));
        vars.for_each(|var| uses[var.index()] += 1);
        Self {
            rule,
            members: vec![false; rule.body.len()],
            bound: vec![false; uses.len()],
            uses,
            stored: stored_vars(rule),
        }
    }

    /// Whether a literal keeps at most one match of the part, and means the same there as in the whole rule.
    fn follows(&self, literal: &Literal) -> bool {
        let is_bound = |var: Var| self.bound[var.index()];
        match literal {
            Literal::Match(atom) => {
                atom.id.is_some_and(is_bound)
                    || atom.vars().any(is_bound) && atom.vars().all(|var| is_bound(var) || self.uses[var.index()] == 1)
            }
            Literal::Absent(atom) => atom.vars().all(is_bound),
            Literal::Call(call) => call.builtin().is_some_and(|builtin| {
                let given = bound_args(call, &self.bound);
                // An overflow counts only if all the rest holds, unless the result has to be a stored one.
                let is_safe =
                    !may_overflow(builtin) || literal.vars().all(|var| is_bound(var) || self.stored[var.index()]);
                let is_closed = call.negated.is_none() || !given.contains(&false);
                builtin.runs_with(&given)
                    && !builtin.runs_backwards(&given)
                    && !builtin.is_generator()
                    && is_safe
                    && is_closed
            }),
        }
    }

    /// Adds a literal, and all that then follows.
    pub fn take(&mut self, first: usize) {
        let mut next = Some(first);
        while let Some(at) = next {
            self.members[at] = true;
            self.rule.body[at].vars().for_each(|var| self.bound[var.index()] = true);
            next = self.outside().find(|(_, literal)| self.follows(literal)).map(|(at, _)| at);
        }
    }

    pub fn inside(&self) -> impl Iterator<Item = (usize, &'a Literal)> {
        self.rule.body.iter().enumerate().filter(|&(at, _)| self.members[at])
    }

    pub fn outside(&self) -> impl Iterator<Item = (usize, &'a Literal)> {
        self.rule.body.iter().enumerate().filter(|&(at, _)| !self.members[at])
    }

    /// Its variables that the rest of the rule has too.
    pub fn shared(&self) -> BTreeSet<Var> {
        let elsewhere =
            self.outside().flat_map(|(_, literal)| literal.vars()).chain(self.rule.heads.iter().flat_map(Atom::vars));
        elsewhere.filter(|var| self.bound[var.index()]).collect()
    }

    /// The rule that gathers its matches as these columns, and the rule that reads those in its place.
    pub fn split(&self, columns: impl IntoIterator<Item = Var>, schema: &mut Schema) -> [Rule; 2] {
        let args = Vec::from_iter(columns.into_iter().map(Arg::Var));
        let atom = Atom { rel: schema.helper_at("part", self.rule.origin, args.len()), id: None, args };
        let clause = |(at, literal): (usize, &Literal)| (literal.clone(), self.rule.clauses[at]);
        let (body, clauses) = self.inside().map(clause).unzip();
        let helper = Rule { body, clauses, heads: vec![atom.clone()], ..*self.rule };
        let (body, clauses) =
            [(Literal::Match(atom), self.rule.origin)].into_iter().chain(self.outside().map(clause)).unzip();
        [helper, Rule { body, clauses, heads: self.rule.heads.clone(), ..*self.rule }]
    }
}
