//! Finds a derivation. The search spreads backwards from the fact, breadth first, and proofs come back forwards from the
//! input. A fact is proved only by premises that were proved before it, so no derivation is circular.
//!
//! The exception is a lattice's value that no one rule gives. It is shown as the join of what the rules give from the final
//! values, and those may include itself.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use slog_frontend::core::{Literal, RelId, Rule};
use slog_frontend::source::Span;
use slog_frontend::term::{Tag, Term, Value};

use super::{Evidence, Explainer, Step, tolerate};
use crate::Fault;
use crate::database::parts;
use crate::matcher::Env;

/// One match of a rule's body.
struct Instance<'a> {
    rule: &'a Rule,
    env: Env,
    /// None, for an offer that is not the final value.
    conclusion: Option<Value>,
    /// Each with its position in the body.
    premises: Vec<(usize, Value)>,
    unproved: usize,
}

#[derive(Clone, Copy)]
enum Proof {
    Given,
    /// By the instance with this number.
    By(usize),
    /// It is the join of its key's offers.
    Join,
    /// A computed relation built it, and this fact holds it.
    Within(Value),
}

/// What rules, with the number of their instance, or the input give one key of a lattice.
type Offers = Vec<(Value, Option<usize>)>;

#[derive(Default)]
struct Search<'a> {
    instances: Vec<Instance<'a>>,
    proofs: FxHashMap<Value, Proof>,
    /// The facts of lattices, in the order that they were reached.
    joins: Vec<Value>,
    offers: FxHashMap<Value, Offers>,
    waiting: FxHashMap<Value, Vec<usize>>,
    frontier: VecDeque<Value>,
}

fn reach<'a>(
    waiting: &'a mut FxHashMap<Value, Vec<usize>>,
    frontier: &mut VecDeque<Value>,
    fact: Value,
) -> &'a mut Vec<usize> {
    waiting.entry(fact).or_insert_with(|| {
        frontier.push_back(fact);
        Vec::new()
    })
}

impl<'a> Search<'a> {
    fn settle(&mut self, fact: Value, proof: Proof) {
        let mut proved = VecDeque::from([(fact, proof)]);
        while let Some((fact, proof)) = proved.pop_front() {
            if self.proofs.contains_key(&fact) {
                continue;
            }
            self.proofs.insert(fact, proof);
            for at in self.waiting.remove(&fact).unwrap_or_default() {
                let instance = &mut self.instances[at];
                instance.unproved -= 1;
                proved.extend(instance.conclusion.filter(|_| instance.unproved == 0).map(|fact| (fact, Proof::By(at))));
            }
        }
    }

    fn add(&mut self, mut instance: Instance<'a>) {
        for &(_, premise) in instance.premises.iter().filter(|(_, premise)| !self.proofs.contains_key(premise)) {
            reach(&mut self.waiting, &mut self.frontier, premise).push(self.instances.len());
            instance.unproved += 1;
        }
        let proved = instance.conclusion.filter(|_| instance.unproved == 0);
        self.instances.push(instance);
        proved.into_iter().for_each(|fact| self.settle(fact, Proof::By(self.instances.len() - 1)));
    }
}

impl<'a, F: Evidence> Explainer<'a, F> {
    pub(super) fn prove(&mut self, goal: Value) -> Result<Vec<Step>, Fault> {
        let mut search = Search::default();
        reach(&mut search.waiting, &mut search.frontier, goal);
        let mut is_exhaustive = false;
        while is_exhaustive || !search.proofs.contains_key(&goal) {
            let Some(fact) = search.frontier.pop_front() else { break };
            is_exhaustive |= self.expand(&mut search, fact)?;
        }
        // First those that no single rule gives, since they may let the others be proved.
        let is_given_whole = |fact: &Value| search.offers[fact].iter().any(|(offer, _)| offer == fact);
        let (whole, joined): (Vec<Value>, _) = search.joins.iter().rev().partition(|fact| is_given_whole(fact));
        joined.into_iter().chain(whole).for_each(|fact| search.settle(fact, Proof::Join));
        match search.proofs.contains_key(&goal) {
            true => Ok(self.steps(&search, goal)),
            false if self.compiled.notation.is_some() => {
                Err(Fault::Stopped("the fact holds, but what it was derived from has since been subsumed".into()))
            }
            false => Err(Fault::Stopped("internal error: the fact holds, but no derivation was found".into())),
        }
    }

    /// Finds the instances that give a fact. Says whether it was proved by a fact that has yet to be.
    fn expand(&mut self, search: &mut Search<'a>, fact: Value) -> Result<bool, Fault> {
        let (rel, mut fields) = self.open(fact).expect("a premise is a fact");
        let (makers, is_lattice) = (self.makers[rel.index()].clone(), self.lattice(rel).is_some());
        let may_be_built = self.compiled.program.relation(rel).has_drafts();
        // What no rule makes was given, or is an aggregate's result.
        let is_unmade = makers.is_empty() && !is_lattice && !may_be_built;
        if is_unmade && (self.is_internal(rel) || !self.matcher.facts.select(rel, &fields)?.is_empty())
            || self.matcher.facts.given(rel).contains(&fact)
        {
            search.settle(fact, Proof::Given);
            return Ok(false);
        }
        let (mut offers, first) = (Offers::new(), search.instances.len());
        if is_lattice {
            fields.last_mut().into_iter().for_each(|value| *value = None);
            offers.extend(self.given_for(rel, &fields).into_iter().map(|offer| (offer, None)));
        }
        for (rule, head) in makers {
            let Some(aim) = self.aim(rule, head, &fields) else { continue };
            let (roots, all, env) = (rule.roots(), Vec::from_iter(0..rule.body.len()), self.loosen(rule, &aim));
            tolerate(self.matcher.solve(rule, &all, &env, &mut |matcher, env| {
                if search.proofs.contains_key(&fact)
                    || env.iter().zip(&aim).any(|(own, aim)| own.zip(*aim).is_some_and(|(a, b)| a != b))
                {
                    return Ok(());
                }
                let mut env = env.clone();
                let mut fact_of = |atom: &slog_frontend::core::Atom| {
                    let fields = matcher.values(&atom.args, &env);
                    let own = matcher.facts.terms().intern(Term::Fact(Tag(atom.rel.0), &fields));
                    atom.id.into_iter().for_each(|id| env[id.index()] = Some(own));
                    own
                };
                let premises = roots.iter().map(|&(at, atom)| (at, fact_of(atom))).collect();
                let given =
                    if is_lattice { rule.heads[..=head].iter().map(fact_of).fold(fact, |_, last| last) } else { fact };
                offers.push((given, Some(search.instances.len())));
                search.add(Instance {
                    rule,
                    env,
                    conclusion: Some(fact).filter(|_| given == fact),
                    premises,
                    unproved: 0,
                });
                Ok(())
            }))?;
        }
        if is_lattice {
            search.joins.push(fact);
            search.offers.insert(fact, offers);
        } else if may_be_built
            && search.instances.len() == first
            && let Some(holder) = self.holder(fact)?
        {
            reach(&mut search.waiting, &mut search.frontier, holder);
            search.settle(fact, Proof::Within(holder));
            return Ok(true);
        }
        Ok(false)
    }

    fn given_for(&mut self, rel: RelId, pattern: &[Option<Value>]) -> Vec<Value> {
        let (mut given, terms) =
            (Vec::from_iter(self.matcher.facts.given(rel).iter().copied()), self.matcher.facts.terms());
        let fits =
            |fields: &[Value]| fields.iter().zip(pattern).all(|(field, wanted)| wanted.is_none_or(|it| it == *field));
        given.retain(|&fact| parts(terms, fact).is_some_and(|(own, fields)| own == rel && fits(fields)));
        given
    }

    /// A fact that has this one as a field.
    fn holder(&mut self, fact: Value) -> Result<Option<Value>, Fault> {
        let program = &self.compiled.program;
        for (rel, relation) in program.ids().zip(&program.relations).filter(|(_, it)| !it.signature.is_helper()) {
            for column in 0..relation.signature.arity {
                let pattern = Vec::from_iter((0..relation.signature.arity).map(|at| (at == column).then_some(fact)));
                if let Some(&holder) = self.matcher.facts.select(rel, &pattern)?.first() {
                    return Ok(Some(holder));
                }
            }
        }
        Ok(None)
    }

    /// A fact's rule, premises and conditions.
    fn grounds(&mut self, search: &Search<'a>, fact: Value) -> (Option<Span>, Vec<Value>, Vec<String>) {
        match search.proofs.get(&fact).copied().unwrap_or(Proof::Given) {
            Proof::Given => (None, Vec::new(), Vec::new()),
            Proof::By(at) => {
                let (premises, conditions) = self.as_written(search, &search.instances[at]);
                (Some(search.instances[at].rule.origin), premises, conditions)
            }
            Proof::Within(holder) => {
                (self.grounds(search, holder).0, vec![holder], vec!["it is nested in the fact below".into()])
            }
            Proof::Join => {
                let (mut offers, mut premises) = (search.offers[&fact].clone(), Vec::new());
                for at in offers.iter().filter_map(|&(_, instance)| instance) {
                    premises.extend(
                        self.as_written(search, &search.instances[at])
                            .0
                            .into_iter()
                            .filter(|it| !premises.contains(it))
                            .collect::<Vec<_>>(),
                    );
                }
                let (lattice, terms) =
                    (self.open(fact).and_then(|(rel, _)| self.lattice(rel)), self.matcher.facts.terms());
                offers.sort_by(|a, b| terms.compare(a.0, b.0));
                offers.dedup_by_key(|offer| offer.0);
                let joined = Vec::from_iter(offers.iter().map(|&(offer, _)| terms.abridge(offer))).join(" ");
                (lattice.map(|lattice| lattice.span), premises, vec![format!("it is the join of {joined}")])
            }
        }
    }

    fn steps(&mut self, search: &Search<'a>, goal: Value) -> Vec<Step> {
        let blank = |fact| Step { fact, rule: None, premises: Vec::new(), conditions: Vec::new() };
        let (mut steps, mut numbers, mut next) = (vec![blank(goal)], FxHashMap::from_iter([(goal, 0)]), 0);
        while let Some(&Step { fact, .. }) = steps.get(next) {
            let (rule, premises, conditions) = self.grounds(search, fact);
            let number = |premise: Value| {
                *numbers.entry(premise).or_insert_with(|| {
                    steps.push(blank(premise));
                    steps.len() - 1
                })
            };
            let premises = premises.into_iter().map(number).collect();
            steps[next] = Step { fact, rule, premises, conditions };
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
                let part = if let Some(&Proof::By(proof)) = search.proofs.get(&premise) {
                    Some(&search.instances[proof])
                } else {
                    None
                };
                match part {
                    _ if !self.is_internal(atom.rel) => premises.push((rule.clauses[at], premise)),
                    Some(part) if part.rule.origin == rule.origin => parts.push(part),
                    // A rule that is the clause's own works out its value, as an aggregate does.
                    Some(part) if part.rule.origin != rule.clauses[at] => {}
                    _ if atom.id.is_some() => {}
                    _ => {
                        let result = self.matcher.values(&atom.args, env).pop();
                        let result = result.map(|result| format!(" is {}", self.matcher.facts.terms().abridge(result)));
                        conditions
                            .push((rule.clauses[at], self.show_literal(rule, at, env) + &result.unwrap_or_default()));
                    }
                }
            }
            for (at, literal) in rule.body.iter().enumerate() {
                let is_hidden = matches!(literal, Literal::Call(call) if self.is_hidden(call.callee));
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
