//! Why a fact holds, or does not. A run records nothing: explanations are found afterwards, by running rules backwards
//! against the finished database.

mod absence;
mod proof;

use rustc_hash::FxHashSet;
use slog_frontend::Compiled;
use slog_frontend::binding::stored_vars;
use slog_frontend::core::{Arg, Callee, Lattice, Literal, RelId, Rule};
use slog_frontend::source::{Sources, Span};
use slog_frontend::term::{Term, Value};

use crate::database::{Facts, parts};
use crate::matcher::{Env, Matcher};
use crate::{Fault, Guard};

/// One fact of a derivation.
#[derive(Clone, Debug)]
pub struct Step {
    pub fact: Value,
    /// With none, the fact was given.
    pub rule: Option<Span>,
    pub premises: Vec<usize>,
    /// The negations, built-ins and aggregates that held.
    pub conditions: Vec<String>,
}

/// A rule that could have made a fact, and the first of its clauses that fails.
#[derive(Clone, Debug)]
pub struct Obstacle {
    pub rule: Span,
    pub clause: Span,
    /// The clause, with the values that the clauses before it gave.
    pub wanted: String,
    /// Why that does not hold in turn.
    pub causes: Vec<Obstacle>,
}

pub enum Explanation {
    /// The first step is the fact's own.
    Holds(Vec<Step>),
    Fails(Vec<Obstacle>),
}

/// A finished database, which also knows its input.
pub trait Evidence: Facts {
    /// It may hold other relations' facts too.
    fn given(&mut self, rel: RelId) -> &FxHashSet<Value>;
}

pub struct Explainer<'a, F> {
    compiled: &'a Compiled,
    sources: &'a Sources,
    matcher: Matcher<'a, F>,
    /// By relation: each rule with a head for it, and that head's position.
    makers: Vec<Vec<(&'a Rule, usize)>>,
}

impl<'a, F: Evidence> Explainer<'a, F> {
    pub fn new(compiled: &'a Compiled, sources: &'a Sources, facts: F, guard: Guard<'a>) -> Self {
        let mut makers = vec![Vec::new(); compiled.program.relations.len()];
        for rule in &compiled.rules {
            rule.heads.iter().enumerate().for_each(|(at, head)| makers[head.rel.index()].push((rule, at)));
        }
        let mut matcher = Matcher::new(&compiled.program, facts, guard);
        matcher.skips_overflows = true;
        Self { compiled, sources, matcher, makers }
    }

    pub fn facts(&mut self) -> &mut F {
        &mut self.matcher.facts
    }

    pub fn explain(&mut self, fact: Value) -> Result<Explanation, Fault> {
        let Some((rel, fields)) = self.open(fact).filter(|(rel, _)| rel.index() < self.makers.len()) else {
            return Ok(Explanation::Fails(Vec::new()));
        };
        if self.matcher.facts.select(rel, &fields)?.is_empty() {
            return self.obstacles(rel, &fields, &mut Vec::new()).map(Explanation::Fails);
        }
        self.prove(fact).map(Explanation::Holds)
    }

    fn open(&mut self, fact: Value) -> Option<(RelId, Vec<Option<Value>>)> {
        parts(self.matcher.facts.terms(), fact).map(|(rel, fields)| (rel, fields.iter().copied().map(Some).collect()))
    }

    fn is_internal(&self, rel: RelId) -> bool {
        self.compiled.program.relation(rel).signature.is_internal()
    }

    fn lattice(&self, rel: RelId) -> Option<&'a Lattice> {
        self.compiled.program.lattices.iter().find(|lattice| lattice.rel == rel)
    }

    /// Frees the variables that only arithmetic on floats binds, since that does not give back its operands when it is run
    /// the other way. What the rule then finds must be compared with the aim.
    fn loosen(&mut self, rule: &Rule, aim: &Env) -> Env {
        let (stored, terms) = (stored_vars(rule), self.matcher.facts.terms());
        let is_kept = |value: &Value, is_stored: bool| is_stored || !matches!(terms.get(*value), Term::Float(_));
        aim.iter().zip(stored).map(|(value, is_stored)| value.filter(|value| is_kept(value, is_stored))).collect()
    }

    /// What a rule's variables must be for one of its heads to have these fields.
    fn aim(&mut self, rule: &Rule, head: usize, fields: &[Option<Value>]) -> Option<Env> {
        let mut env =
            self.matcher.unify(&rule.heads[head].args, fields.iter().copied(), &vec![None; rule.var_count as usize])?;
        for nested in rule.heads[..head].iter().rev() {
            if let Some(fact) = nested.id.and_then(|id| env[id.index()]) {
                env = self.matcher.bind(nested, fact, &env)?;
            }
        }
        Some(env)
    }

    fn is_hidden(&self, callee: Callee) -> bool {
        matches!(callee, Callee::Node(_)) || self.compiled.program.callee_name(callee).starts_with('$')
    }

    fn show_clause(&mut self, name: &str, args: &[Arg], env: &Env) -> String {
        let values = self.matcher.pattern(args, env);
        self.compiled.show(name, &values, self.matcher.facts.terms())
    }

    /// A literal with its values, or else, if it is the compiler's own, the clause that it came from.
    fn show_literal(&mut self, rule: &Rule, at: usize, env: &Env) -> String {
        let program = &self.compiled.program;
        match &rule.body[at] {
            Literal::Call(call) if !self.is_hidden(call.callee) && self.compiled.notation.is_none() => {
                format!(
                    "{}{}",
                    if call.negated.is_some() { "~" } else { "" },
                    self.show_clause(program.callee_name(call.callee), &call.args, env)
                )
            }
            Literal::Match(atom) if !self.is_internal(atom.rel) => {
                self.show_clause(&program.relation(atom.rel).signature.name, &atom.args, env)
            }
            Literal::Absent(atom) if self.compiled.can_show_negated(atom.rel) => {
                let row = self.matcher.values(&atom.args, env);
                format!(
                    "{}{}",
                    self.compiled.negation(),
                    self.compiled.show_negated(atom.rel, &row, self.matcher.facts.terms())
                )
            }
            _ => self.sources.text(rule.clauses[at]).to_owned(),
        }
    }
}

/// Run backwards, a built-in may meet values that no run gave it. Those matches just do not count.
fn tolerate(outcome: Result<(), Fault>) -> Result<(), Fault> {
    outcome.or_else(|fault| if matches!(fault, Fault::Stopped(_)) { Err(fault) } else { Ok(()) })
}
