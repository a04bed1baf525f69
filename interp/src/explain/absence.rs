//! Finds, for each rule that could make a missing fact, the first clause that fails.

use slog_frontend::core::{Literal, RelId, Rule};
use slog_frontend::term::Value;

use super::{Evidence, Explainer, Obstacle, tolerate};
use crate::Fault;
use crate::matcher::Env;

/// How many missing facts are followed up in one explanation.
const MOST_CAUSES: usize = 40;

type Pattern = (RelId, Vec<Option<Value>>);

impl<'a, F: Evidence> Explainer<'a, F> {
    pub(super) fn obstacles(
        &mut self,
        rel: RelId,
        fields: &[Option<Value>],
        asked: &mut Vec<Pattern>,
    ) -> Result<Vec<Obstacle>, Fault> {
        asked.push((rel, fields.to_vec()));
        let mut obstacles: Vec<Obstacle> = Vec::new();
        if let (Some(lattice), Some((Some(_), key))) = (self.lattice(rel), fields.split_last())
            && let Some(&other) = self.matcher.facts.select(rel, &[key, &[None]].concat())?.first()
        {
            let wanted = format!(
                "this value to be the join of all for its key, but that is {}",
                self.matcher.facts.terms().abridge(other)
            );
            return Ok(vec![Obstacle { rule: lattice.span, clause: lattice.span, wanted, causes: Vec::new() }]);
        }
        for (rule, head) in self.makers[rel.index()].clone() {
            let Some(env) = self.aim(rule, head, fields) else { continue };
            let Some((at, env)) = self.first_failure(rule, env)? else { continue };
            let missing = rule.body[at].matched().map(|atom| (atom.rel, self.matcher.pattern(&atom.args, &env)));
            let is_helper = missing.as_ref().is_some_and(|(rel, _)| self.is_internal(*rel));
            let mut causes =
                match missing.filter(|missing| !asked.contains(missing) && (is_helper || asked.len() < MOST_CAUSES)) {
                    Some((rel, fields)) if asked.len() < 2 * MOST_CAUSES => self.obstacles(rel, &fields, asked)?,
                    _ => Vec::new(),
                };
            if is_helper {
                causes.retain(|cause| cause.rule == rule.origin);
            }
            let found = if is_helper && !causes.is_empty() {
                causes
            } else {
                vec![Obstacle {
                    rule: rule.origin,
                    clause: rule.clauses[at],
                    wanted: self.show_literal(rule, at, &env),
                    causes,
                }]
            };
            for obstacle in found {
                if obstacles.iter().all(|known| (known.clause, &known.wanted) != (obstacle.clause, &obstacle.wanted)) {
                    obstacles.push(obstacle);
                }
            }
        }
        Ok(obstacles)
    }

    /// The first literal, as the body is read, that fails after those before it, with one match of those.
    fn first_failure(&mut self, rule: &'a Rule, aim: Env) -> Result<Option<(usize, Env)>, Fault> {
        let roots = rule.roots();
        // A pattern whose fact is already known is checked first: if it does not fit, the rule is not about this fact.
        let mut env = aim;
        while let Some((atom, fact)) = rule.atoms().find_map(|atom| {
            Some((atom, env[atom.id?.index()]?)).filter(|_| atom.field_vars().any(|var| env[var.index()].is_none()))
        }) {
            let Some(bound) = self.matcher.bind(atom, fact, &env) else { return Ok(None) };
            env = bound;
        }
        if rule.atoms().any(|atom| {
            atom.id.and_then(|id| env[id.index()]).is_some_and(|fact| self.matcher.bind(atom, fact, &env).is_none())
        }) {
            return Ok(None);
        }
        let mut order: Vec<usize> = (0..rule.body.len()).collect();
        let is_request = |at: usize| {
            rule.body[at].matched().is_some_and(|atom| {
                self.is_internal(atom.rel) && atom.id.is_none() && !self.makers[atom.rel.index()].is_empty()
            })
        };
        order.sort_by_key(|&at| (!is_request(at), rule.clauses[at]));
        let mut last = env.clone();
        for length in 1..=order.len() {
            let (prefix, mut found) = (&order[..length], None);
            tolerate(self.matcher.solve(rule, prefix, &env, &mut |matcher, env| {
                // The matcher takes it that a named fact exists.
                for (_, atom) in roots.iter().filter(|(at, atom)| atom.id.is_some() && prefix.contains(at)) {
                    let fields = matcher.pattern(&atom.args, env);
                    if matcher.facts.select(atom.rel, &fields)?.is_empty() {
                        return Ok(());
                    }
                }
                found.get_or_insert_with(|| env.clone());
                Ok(())
            }))?;
            let Some(found) = found else {
                let is_open = |&at: &usize| {
                    !matches!(rule.body[at], Literal::Match(_))
                        && rule.body[at].vars().any(|var| last[var.index()].is_none())
                };
                let waited = prefix[..length - 1].iter().copied().find(is_open);
                let matches_alone = match (waited, rule.body[prefix[length - 1]].matched()) {
                    (Some(_), Some(atom)) => {
                        let fields = self.matcher.pattern(&atom.args, &last);
                        !self.matcher.facts.select(atom.rel, &fields)?.is_empty()
                    }
                    _ => false,
                };
                // A test that was written before its variables were bound is at fault if the atom that binds them is not.
                return Ok(Some((waited.filter(|_| matches_alone).unwrap_or(prefix[length - 1]), last)));
            };
            last = found;
        }
        Ok(None)
    }
}
