//! Finds a derivation. The search spreads backwards from the fact, breadth first, and proofs come back forwards from the
//! input. A fact is proved only by premises that were proved before it, so no derivation is circular.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use slog_frontend::core::{Literal, Rule};
use slog_frontend::term::{Tag, Term, Value};

use super::{Evidence, Explainer, Step, tolerate};
use crate::Fault;
use crate::matcher::Env;

/// One match of a rule's body.
struct Instance<'a> {
    rule: &'a Rule,
    env: Env,
    conclusion: Value,
    /// Each with its position in the body.
    premises: Vec<(usize, Value)>,
    unproved: usize,
}

#[derive(Default)]
struct Search<'a> {
    instances: Vec<Instance<'a>>,
    /// The instance that proves each fact, unless it needs none.
    proofs: FxHashMap<Value, Option<usize>>,
    waiting: FxHashMap<Value, Vec<usize>>,
    frontier: VecDeque<Value>,
}

impl<'a> Search<'a> {
    fn settle(&mut self, fact: Value, proof: Option<usize>) {
        let mut proved = VecDeque::from([(fact, proof)]);
        while let Some((fact, proof)) = proved.pop_front() {
            if self.proofs.contains_key(&fact) {
                continue;
            }
            self.proofs.insert(fact, proof);
            for at in self.waiting.remove(&fact).unwrap_or_default() {
                self.instances[at].unproved -= 1;
                proved.extend((self.instances[at].unproved == 0).then_some((self.instances[at].conclusion, Some(at))));
            }
        }
    }

    fn add(&mut self, mut instance: Instance<'a>) {
        for &(_, premise) in instance.premises.iter().filter(|(_, premise)| !self.proofs.contains_key(premise)) {
            let waiting = self.waiting.entry(premise).or_insert_with(|| {
                self.frontier.push_back(premise);
                Vec::new()
            });
            waiting.push(self.instances.len());
            instance.unproved += 1;
        }
        let proved = (instance.unproved == 0).then_some(instance.conclusion);
        self.instances.push(instance);
        proved.into_iter().for_each(|fact| self.settle(fact, Some(self.instances.len() - 1)));
    }
}

impl<'a, F: Evidence> Explainer<'a, F> {
    pub(super) fn prove(&mut self, goal: Value) -> Result<Vec<Step>, Fault> {
        let mut search = Search::default();
        search.waiting.insert(goal, Vec::new());
        search.frontier.push_back(goal);
        while !search.proofs.contains_key(&goal) {
            let fact = search
                .frontier
                .pop_front()
                .ok_or(Fault::Stopped("internal error: the fact holds, but no derivation was found".into()))?;
            let (rel, fields) = self.open(fact).expect("a premise is a fact");
            let makers = self.makers[rel.index()].clone();
            // What no rule makes was given, or is an aggregate's result.
            if makers.is_empty() && (self.is_internal(rel) || !self.matcher.facts.select(rel, &fields)?.is_empty())
                || self.matcher.facts.is_given(fact)
            {
                search.settle(fact, None);
                continue;
            }
            for (rule, head) in makers {
                let Some(env) = self.aim(rule, head, &fields) else { continue };
                let (roots, all): (_, Vec<usize>) = (rule.roots(), (0..rule.body.len()).collect());
                tolerate(self.matcher.solve(rule, &all, &env, &mut |matcher, env| {
                    let premises = roots.iter().map(|&(at, atom)| {
                        let fields = matcher.values(&atom.args, env);
                        (at, matcher.facts.terms().intern(Term::Fact(Tag(atom.rel.0), &fields)))
                    });
                    if !search.proofs.contains_key(&fact) {
                        search.add(Instance {
                            rule,
                            env: env.clone(),
                            conclusion: fact,
                            premises: premises.collect(),
                            unproved: 0,
                        });
                    }
                    Ok(())
                }))?;
            }
        }
        Ok(self.steps(&search, goal))
    }

    fn steps(&mut self, search: &Search<'a>, goal: Value) -> Vec<Step> {
        let blank = |fact| Step { fact, rule: None, premises: Vec::new(), conditions: Vec::new() };
        let (mut steps, mut numbers, mut next) = (vec![blank(goal)], FxHashMap::from_iter([(goal, 0)]), 0);
        while let Some(&Step { fact, .. }) = steps.get(next) {
            if let Some(instance) = search.proofs[&fact].map(|at| &search.instances[at]) {
                let (premises, conditions) = self.as_written(search, instance);
                let number = |premise: Value| {
                    *numbers.entry(premise).or_insert_with(|| {
                        steps.push(blank(premise));
                        steps.len() - 1
                    })
                };
                let premises = premises.into_iter().map(number).collect();
                steps[next] = Step { fact, rule: Some(instance.rule.origin), premises, conditions };
            }
            next += 1;
        }
        steps
    }

    /// An instance's premises and conditions, with those of the other core rules that its source rule was cut into.
    fn as_written(&mut self, search: &Search<'a>, instance: &Instance<'a>) -> (Vec<Value>, Vec<String>) {
        let (mut premises, mut conditions, mut parts) = (Vec::new(), Vec::new(), vec![instance]);
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some(Instance { rule, env, premises: own, .. }) = parts.pop() {
            for &(at, premise) in own.iter().filter(|(_, premise)| seen.insert(*premise)) {
                let atom = rule.body[at].matched().expect("a premise is an atom");
                match search.proofs[&premise].map(|proof| &search.instances[proof]) {
                    _ if !self.is_internal(atom.rel) => premises.push((rule.clauses[at], premise)),
                    Some(part) => parts.extend(Some(part).filter(|part| part.rule.origin == rule.origin)),
                    None if atom.id.is_some() => {}
                    None => {
                        let result = self.matcher.values(&atom.args, env).pop();
                        let result = result.map(|result| format!(" is {}", self.matcher.facts.terms().abridge(result)));
                        conditions
                            .push((rule.clauses[at], self.show_literal(rule, at, env) + &result.unwrap_or_default()));
                    }
                }
            }
            for (at, literal) in rule.body.iter().enumerate() {
                let is_hidden = matches!(literal, Literal::Call(call) if self.compiled.program.callee_name(call.callee).starts_with('$'));
                if literal.matched().is_none() && !is_hidden {
                    conditions.push((rule.clauses[at], self.show_literal(rule, at, env)));
                }
            }
        }
        premises.sort_by_key(|&(clause, _)| clause);
        conditions.sort();
        conditions.dedup();
        (
            premises.into_iter().map(|(_, premise)| premise).collect(),
            conditions.into_iter().map(|(_, text)| text).collect(),
        )
    }
}
