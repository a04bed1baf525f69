//! A part of a rule's body, and how it becomes a rule of its own.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::overflow;
use crate::binding::{bound_args, stored_vars};
use crate::core::{Arg, Atom, Literal, RelId, Rule, Var};
use crate::lower::Schema;

#[derive(Clone)]
pub struct Part<'a> {
    pub rule: &'a Rule,
    /// By literal.
    pub members: SmallVec<[bool; 32]>,
    /// By variable: whether the part binds it, how often the rule has it, and whether an atom binds it.
    pub bound: SmallVec<[bool; 32]>,
    pub uses: Rc<[usize]>,
    stored: Rc<[bool]>,
    /// The relations that it negates while they grow, as it does the facts that have been subsumed.
    growing: SmallVec<[RelId; 2]>,
    /// Its literals, as they were taken.
    order: SmallVec<[usize; 8]>,
}

/// The rule for a part, the rule that reads that in its place, and any that its overflows need.
pub struct Split {
    pub helper: Rule,
    pub rest: Rule,
    pub for_overflows: Vec<Rule>,
}

/// By helper, the relations of the atoms that it stands for.
#[derive(Default)]
pub struct Origins(FxHashMap<RelId, Vec<RelId>>);

impl Origins {
    fn of<'a>(&self, body: impl Iterator<Item = &'a Literal>) -> Vec<RelId> {
        body.filter_map(Literal::matched).flat_map(|atom| self.behind(atom).to_vec()).collect()
    }

    /// An atom's relation, or those that it stands for.
    pub fn behind<'a>(&'a self, atom: &'a Atom) -> &'a [RelId] {
        self.0.get(&atom.rel).map_or(std::slice::from_ref(&atom.rel), Vec::as_slice)
    }

    pub fn note(&mut self, helper: &Rule) {
        self.0.insert(helper.heads[0].rel, self.of(helper.body.iter()));
    }
}

/// Whether it stands for a part.
pub fn is_lifted(atom: &Atom, schema: &Schema) -> bool {
    schema.relations[atom.rel.index()].signature.name.starts_with("$part")
}

impl<'a> Part<'a> {
    pub fn empty(rule: &'a Rule, schema: &Schema) -> Self {
        let mut uses = vec![0; rule.var_count as usize];
        let vars = rule.body.iter().flat_map(Literal::vars).chain(rule.heads.iter().flat_map(Atom::vars));
        vars.for_each(|var| uses[var.index()] += 1);
        let negated = rule.body.iter().filter_map(Literal::absent).map(|atom| atom.rel);
        Self {
            rule,
            members: smallvec![false; rule.body.len()],
            bound: smallvec![false; uses.len()],
            uses: uses.into(),
            stored: stored_vars(rule).into(),
            growing: negated.filter(|rel| schema.settled.contains(rel)).collect(),
            order: SmallVec::new(),
        }
    }

    /// Whether a literal that holds now may fail later. A helper would go on standing for its matches, so it stays outside.
    pub fn may_lapse(&self, literal: &Literal) -> bool {
        literal.absent().is_some_and(|atom| self.growing.contains(&atom.rel))
    }

    /// Whether a literal keeps at most one match of the part, and means the same there as in the whole rule.
    fn follows(&self, literal: &Literal) -> bool {
        let is_bound = |var: Var| self.bound[var.index()];
        match literal {
            Literal::Match(atom) => {
                atom.id.is_some_and(is_bound)
                    || atom.vars().any(is_bound) && atom.vars().all(|var| is_bound(var) || self.uses[var.index()] == 1)
            }
            Literal::Absent(atom) => atom.vars().all(is_bound) && !self.may_lapse(literal),
            Literal::Call(call) => call.builtin().is_some_and(|builtin| {
                let given = bound_args(call, &self.bound);
                let is_closed = call.negated.is_none() || !given.contains(&false);
                builtin.runs_with(&given) && !builtin.runs_backwards(&given) && !builtin.is_generator() && is_closed
            }),
        }
    }

    pub fn may_overflow(&self, literal: &Literal) -> bool {
        overflow::risk(literal, &self.stored).is_some()
    }

    pub fn take_alone(&mut self, at: usize) {
        self.members[at] = true;
        self.order.push(at);
        self.rule.body[at].vars().for_each(|var| self.bound[var.index()] = true);
    }

    /// Adds a literal, and all that then follows but for the calls that may overflow, which would cost two more rules each.
    pub fn take(&mut self, first: usize) {
        self.take_with(first, |part, literal| {
            literal.vars().all(|var| part.bound[var.index()]) || !part.may_overflow(literal)
        });
    }

    /// Adds a literal, and all that then follows and is wanted.
    pub fn take_with(&mut self, first: usize, is_wanted: impl Fn(&Self, &Literal) -> bool) {
        let mut next = Some(first);
        while let Some(at) = next {
            self.take_alone(at);
            next = self.outside().find(|(_, it)| self.follows(it) && is_wanted(self, it)).map(|(at, _)| at);
        }
    }

    /// With one of the roots added, and all that then follows but for the others.
    pub fn with_root(&self, at: usize, roots: &[(usize, &Atom)]) -> Self {
        let mut part = self.clone();
        part.take_with(at, |_, literal| {
            roots.iter().all(|&(_, root)| literal.matched().is_none_or(|it| !std::ptr::eq(it, root)))
        });
        part
    }

    /// For each variable that several roots have, the part of those.
    pub fn around_each_variable(&self, roots: &[(usize, &Atom)]) -> Vec<(Var, Self)> {
        let around = |var: Var| {
            let holders = Vec::from_iter(roots.iter().filter(|(_, root)| root.field_vars().any(|own| own == var)));
            let part = (holders.len() > 1).then(|| self.clone())?;
            Some((var, holders.into_iter().fold(part, |part, &(at, _)| part.with_root(at, roots))))
        };
        (0..self.rule.var_count).map(Var).filter_map(around).collect()
    }

    /// Whether the rest makes the same join, and so is likely to cost at least what the part does.
    pub fn is_mirrored(&self, origins: &Origins) -> bool {
        let mut others = origins.of(self.outside().map(|(_, literal)| literal));
        let mut has_twin =
            |rel| others.iter().position(|&other| other == rel).map(|at| others.swap_remove(at)).is_some();
        origins.of(self.inside().map(|(_, literal)| literal)).into_iter().all(&mut has_twin)
    }

    /// Whether one of its atoms has all of these, so that they have no more combinations than that has facts.
    pub fn stores(&self, vars: &[Var]) -> bool {
        self.inside().any(|(_, it)| it.matched().is_some() && vars.iter().all(|&var| it.has(var)))
    }

    /// Its shared variables, unless it leaves no rest, or the rest needs the very fact of one of its roots.
    pub fn detach(&self, roots: &[(usize, &Atom)]) -> Option<Vec<Var>> {
        let (shared, has_rest) = (self.shared(), roots.iter().any(|(at, _)| !self.members[*at]));
        let is_needed =
            |(at, root): &(usize, &Atom)| self.members[*at] && root.id.is_some_and(|id| shared.contains(&id));
        (has_rest && !roots.iter().any(is_needed)).then_some(shared)
    }

    pub fn inside(&self) -> impl Iterator<Item = (usize, &'a Literal)> {
        self.order.iter().map(|&at| (at, &self.rule.body[at]))
    }

    pub fn outside(&self) -> impl Iterator<Item = (usize, &'a Literal)> {
        self.rule.body.iter().enumerate().filter(|&(at, _)| !self.members[at])
    }

    /// Its variables that the rest of the rule has too, in order.
    pub fn shared(&self) -> Vec<Var> {
        let mut own = Vec::from_iter(self.inside().flat_map(|(_, literal)| literal.vars()));
        own.sort_unstable();
        let uses = own.chunk_by(Var::eq);
        uses.filter(|inside| inside.len() < self.uses[inside[0].index()]).map(|inside| inside[0]).collect()
    }

    /// The helper gathers its matches as these columns.
    pub fn split(&self, columns: impl IntoIterator<Item = Var>, schema: &mut Schema) -> Split {
        let args = Vec::from_iter(columns.into_iter().map(Arg::Var));
        let atom = Atom { rel: schema.helper_at("part", self.rule.origin, args.len()), id: None, args };
        let clause = |(at, literal): (usize, &Literal)| (literal.clone(), self.rule.clauses[at]);
        let (body, clauses) = self.inside().map(clause).unzip();
        let mut helper = Rule { body, clauses, heads: vec![atom.clone()], ..*self.rule };
        let for_overflows = overflow::contain(&mut helper, self.rule, schema);
        let (body, clauses) =
            [(Literal::Match(atom), self.rule.origin)].into_iter().chain(self.outside().map(clause)).unzip();
        Split { helper, rest: Rule { body, clauses, heads: self.rule.heads.clone(), ..*self.rule }, for_overflows }
    }
}
