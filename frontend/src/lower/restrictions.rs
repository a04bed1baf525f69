//! Gives a relation that does not keep all its facts a second one, of *members*. Its own table has the candidates.
//!
//! In a recursion, candidates are admitted only when all else is at rest, so the order of work cannot decide which stay.

use super::Schema;
use crate::core::{Arg, Atom, Literal, Pause, RelId, Rule, Task, Var};
use crate::module::Restriction;
use crate::source::Span;

/// The rules that one relation needs, all with a variable for each of its columns.
struct Scaffold<'a> {
    rel: RelId,
    columns: Vec<Arg>,
    span: Span,
    is_recursive: bool,
    rules: &'a mut Vec<Rule>,
    schema: &'a mut Schema,
}

impl Scaffold<'_> {
    fn atom(&self, rel: RelId) -> Atom {
        Atom { rel, id: None, args: self.columns.clone() }
    }

    fn helper(&mut self, role: &str) -> RelId {
        self.schema.helper_for(self.rel, role, self.columns.len())
    }

    fn add(&mut self, from: RelId, absent: Vec<Atom>, head: Atom) {
        self.schema.settled.extend(absent.iter().map(|atom| atom.rel));
        let body = Vec::from_iter(
            [Literal::Match(self.atom(from))].into_iter().chain(absent.into_iter().map(Literal::Absent)),
        );
        let (clauses, var_count) = (vec![self.span; body.len()], self.columns.len() as u32);
        self.rules.push(Rule { body, heads: vec![head], var_count, origin: self.span, clauses });
    }

    /// A helper with the facts of `from` that are absent from some others, decided at rest.
    fn gate(&mut self, role: &str, level: usize, mut from: RelId, absent: Vec<Atom>) -> RelId {
        // A delta fires for all its rules at once, so a gate must be alone in reading one.
        if self.is_recursive {
            let waiting = self.helper(&format!("to-be-{role}"));
            self.add(from, absent.clone(), self.atom(waiting));
            from = waiting;
        }
        let passed = self.helper(role);
        self.schema.gates.insert(passed, level);
        self.add(from, absent, self.atom(passed));
        passed
    }

    fn choose(&mut self, domains: &[Vec<usize>], limit: Option<u64>, result: RelId) {
        let mut taken = Vec::new();
        for (number, domain) in domains.iter().enumerate().filter(|_| self.is_recursive).collect::<Vec<_>>() {
            let rel = self.schema.helper_for(self.rel, &format!("taken{number}"), domain.len());
            taken.push(Atom {
                rel,
                id: None,
                args: domain.iter().map(|&column| self.columns[column].clone()).collect(),
            });
            self.add(result, Vec::new(), taken[number].clone());
        }
        let task = Task::Choose { domains: domains.to_vec(), limit: limit.filter(|_| self.is_recursive) };
        let source = self.gate("eligible", 0, self.rel, taken);
        self.schema.pauses.push(Pause { task, source, result, level: 0, origin: self.span });
    }

    /// For a recursion, returns the facts that have been admitted, and those that have since been deleted.
    fn subsume(&mut self, candidates: RelId, subsumed: RelId, members: RelId) -> Option<[RelId; 2]> {
        // All of a deletion must be in place before the next facts fire.
        let gates = self.is_recursive.then(|| {
            [
                self.gate("admitted", 1, candidates, vec![self.atom(subsumed)]),
                self.gate("deleted", 0, subsumed, Vec::new()),
            ]
        });
        self.schema.settled.extend(gates.map(|[_, deleted]| deleted));
        self.add(gates.map_or(candidates, |[admitted, _]| admitted), vec![self.atom(subsumed)], self.atom(members));
        gates
    }
}

/// `recursions` has a number for each relation, which those of one recursion share.
pub fn lower(rules: &mut Vec<Rule>, schema: &mut Schema, recursions: &[usize]) {
    let written = rules.len();
    for Restriction { rel, domains, limit, subsumed, span } in std::mem::take(&mut schema.restrictions) {
        let is_inside = |rule: &Rule| rule.heads.iter().any(|it| recursions[it.rel.index()] == recursions[rel.index()]);
        let subsumes = |rule: &Rule| rule.heads.iter().any(|head| Some(head.rel) == subsumed);
        let is_recursive =
            rules[..written].iter().any(|rule| is_inside(rule) && !subsumes(rule) && rule.reads().any(|it| it == rel));
        let columns = (0..schema.relations[rel.index()].signature.arity as u32).map(|var| Arg::Var(Var(var))).collect();
        let members = schema.members(rel, "members");
        schema.aggregates.iter_mut().filter(|it| it.source == rel).for_each(|it| it.source = members);
        let mut scaffold = Scaffold { rel, columns, span, is_recursive, rules, schema };
        let mut candidates = rel;
        if !domains.is_empty() || limit.is_some() {
            candidates = if subsumed.is_some() { scaffold.helper("chosen") } else { members };
            scaffold.choose(&domains, limit, candidates);
        }
        let gates = subsumed.and_then(|subsumed| scaffold.subsume(candidates, subsumed, members));
        for rule in &mut rules[..written] {
            let gates = gates.filter(|_| is_inside(rule) && !subsumes(rule));
            let read = if subsumes(rule) { candidates } else { gates.map_or(members, |[admitted, _]| admitted) };
            for at in 0..rule.body.len() {
                let Some(atom) = rule.body[at].atom_mut().filter(|atom| atom.rel == rel) else { continue };
                atom.rel = read;
                if let Some([_, deleted]) = gates {
                    let absent = Literal::Absent(Atom { rel: deleted, ..atom.clone() });
                    rule.body.push(absent);
                    rule.clauses.push(rule.clauses[at]);
                }
            }
        }
    }
}
