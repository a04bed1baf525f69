//! Checked rules to core rules, and to the facts that need no rule.
//!
//! A record or a branch is a nested fact, in a relation that only its type has. `nil` is 0, and a branch with no fields is a string.

mod aggregates;
mod body;
mod functors;
mod literals;
mod records;
mod running;
mod terms;

use std::sync::Arc;

use body::Body;
use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::batch::Batch;
use slog_frontend::binding::Binder;
use slog_frontend::core::{self, Arg, Atom, Functor, RelId, Var};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::module::{Module, Restriction, substitute};
use slog_frontend::source::Span;
use slog_frontend::term::{Signature, Value};
use slog_numbers::Number;

use crate::Checked;
use crate::rule::Rule;
use crate::schema::{Relation, Schema};

/// The relations that a program declares keep their numbers.
pub struct Lowering<'a> {
    schema: &'a Schema,
    /// Tells its helpers from those of other modules.
    label: String,
    pub module: Module,
    pub facts: Batch,
    /// The helpers and the records that several rules may share.
    shared: FxHashMap<String, RelId>,
    seen: FxHashSet<(Vec<core::Literal>, Vec<Atom>)>,
    /// The computed relations that convert a type for stateful functors: to them if `true`.
    converters: FxHashMap<(usize, bool), u32>,
    /// In the order of the program.
    pub symbols: Vec<Arc<str>>,
    pub has_ordinals: bool,
    /// The rule that is being lowered, and its variables.
    origin: Span,
    vars: FxHashMap<Arc<str>, Var>,
    var_count: u32,
}

fn atom(rel: RelId, args: Vec<Arg>) -> Atom {
    Atom { rel, id: None, args }
}

impl<'a> Lowering<'a> {
    /// `functors` are those that earlier modules have numbered.
    pub fn new(schema: &'a Schema, label: String, functors: Vec<Functor>) -> Self {
        let relations = schema.relations.iter().map(|it| Signature::new(&it.name, it.columns.len())).collect();
        let module = Module { relations, functors, ..Module::default() };
        let (facts, shared, seen, converters, symbols, origin, vars) = Default::default();
        Self {
            schema,
            label,
            module,
            facts,
            shared,
            seen,
            converters,
            symbols,
            has_ordinals: false,
            origin,
            vars,
            var_count: 0,
        }
    }

    pub fn relation(&mut self, name: &str, arity: usize) -> RelId {
        self.module.relations.push(Signature::new(name, arity));
        RelId(self.module.relations.len() as u32 - 1)
    }

    fn helper(&mut self, role: &str, arity: usize) -> RelId {
        self.relation(&format!("${role}:{}.{}", self.label, self.module.relations.len()), arity)
    }

    fn temporary(&mut self) -> Arg {
        self.var_count += 1;
        Arg::Var(Var(self.var_count - 1))
    }

    /// Does some work for a rule that has other variables.
    fn apart<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = (std::mem::take(&mut self.vars), std::mem::take(&mut self.var_count));
        let result = work(self);
        (self.vars, self.var_count) = outer;
        result
    }

    /// With its equations substituted away, unless it can never match.
    fn core_rule(&self, body: Body, head: Atom) -> Option<core::Rule> {
        let (body, clauses) = body.literals.into_iter().unzip();
        substitute(core::Rule { body, heads: vec![head], var_count: self.var_count, origin: self.origin, clauses })
    }

    fn emit(&mut self, body: Body, head: Atom) -> Checked<()> {
        let Some(mut rule) = self.core_rule(body, head) else { return Ok(()) };
        let mut bound = vec![false; rule.var_count as usize];
        let runs = Binder::new(&self.module.computed).order(&rule, (0..rule.body.len()).collect(), &mut bound);
        if runs.len() < rule.body.len() || rule.heads[0].vars().any(|var| !bound[var.index()]) {
            let stuck = (0..rule.body.len()).find(|at| !runs.contains(at)).map_or(rule.origin, |at| rule.clauses[at]);
            return Err(Diagnostic::error(stuck, "this needs a value that the rest of the rule cannot give it"));
        }
        records::place(&mut rule, &runs);
        if rule.body.is_empty() {
            self.add_fact(&rule);
        } else if self.seen.insert((rule.body.clone(), rule.heads.clone())) {
            self.module.rules.push(rule);
        }
        Ok(())
    }

    fn add_fact(&mut self, rule: &core::Rule) {
        let mut nested = vec![Value::small(0); rule.var_count as usize];
        for head in &rule.heads {
            let (terms, name) = (&mut self.facts.terms, &self.module.relations[head.rel.index()].name);
            let row = Vec::from_iter(head.args.iter().map(|arg| match arg {
                Arg::Var(var) => nested[var.index()],
                Arg::Int(n) => terms.number(Number::Int(*n)),
                Arg::Float(x) => terms.number(Number::Float(*x)),
                Arg::Str(text) => terms.string(text),
            }));
            match head.id {
                Some(id) => nested[id.index()] = terms.fact(name, &row),
                None => self.facts.push(name, &row),
            }
        }
    }

    /// Its head's facts go into `rel`.
    pub fn rule_for(&mut self, rel: RelId, rule: &Rule) -> Checked<()> {
        (self.origin, self.var_count) = (rule.span, 0);
        self.vars.clear();
        let mut body = Body::default();
        let args = self.terms(&rule.head.args, &mut body, rule.head.span)?;
        let bodies = self.conjunction(&rule.body, body, 0)?;
        bodies.into_iter().try_for_each(|body| self.emit(body, atom(rel, args.clone())))
    }

    pub fn rule(&mut self, rule: &Rule) -> Checked<()> {
        let rel = RelId(rule.relation() as u32);
        if !rule.is_subsumption {
            return self.rule_for(rel, rule);
        }
        let arity = rule.head.args.len();
        let subsumed = self.restriction(rel).subsumed.unwrap_or_else(|| self.helper("subsumed", arity));
        self.restriction(rel).subsumed = Some(subsumed);
        // No fact subsumes itself, so the two must differ in some column.
        let columns = || rule.body[0].args.iter().zip(&rule.body[1].args);
        let mut strict =
            rule.body.iter().filter(|it| !it.is_negated && it.order().is_some_and(|order| order.is_strict));
        let tells_apart = |test: &crate::rule::Literal| {
            let sides = [0, 1].map(|at| test.args[at].var());
            !sides.contains(&None) && columns().any(|(a, b)| sides == [a.var(), b.var()] || sides == [b.var(), a.var()])
        };
        if strict.any(tells_apart) {
            return self.rule_for(subsumed, rule);
        }
        for (gone, kept) in columns() {
            let mut differing = crate::rule::Literal::equation(gone.clone(), kept.clone(), rule.span);
            differing.is_negated = true;
            self.rule_for(subsumed, &Rule { body: [&rule.body[..], &[differing]].concat(), ..rule.clone() })?;
        }
        Ok(())
    }

    fn restriction(&mut self, rel: RelId) -> &mut Restriction {
        let (all, Relation { domains, limit, span, .. }) =
            (&mut self.module.restrictions, &self.schema.relations[rel.index()]);
        let at = all.iter().position(|it| it.rel == rel).unwrap_or_else(|| {
            all.push(Restriction { rel, domains: domains.clone(), limit: *limit, subsumed: None, span: *span });
            all.len() - 1
        });
        &mut all[at]
    }

    /// Adds what declarations imply.
    pub fn qualifiers(&mut self) -> Checked<()> {
        for (relation, rel) in self.schema.relations.iter().zip((0..).map(RelId)) {
            if !relation.domains.is_empty() || relation.limit.is_some() {
                self.restriction(rel);
            }
            (self.origin, self.var_count) = (relation.span, 3);
            let pair = |[from, to]: [u32; 2]| atom(rel, vec![Arg::Var(Var(from)), Arg::Var(Var(to))]);
            // Each element is then related to itself.
            let laws: [(&[_], _); 2] = [(&[[0, 1]], [1, 0]), (&[[0, 1], [1, 2]], [0, 2])];
            for (premises, conclusion) in laws.into_iter().filter(|_| relation.is_equivalence) {
                let mut body = Body::default();
                premises.iter().for_each(|&premise| body.push(core::Literal::Match(pair(premise)), relation.span));
                self.emit(body, pair(conclusion))?;
            }
        }
        Ok(())
    }
}
