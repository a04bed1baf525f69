//! Finds the bodies and heads in a rule: arrows, groups, rules inside rules, and `?` clauses.

use super::Lowered;
use crate::diagnostic::Diagnostic;
use crate::syntax::{Expr, Kind};

/// A rule with one arrow and no `?`. Its body is in reading order, and keeps its `--` marks.
#[derive(Clone, Default)]
pub struct Shaped {
    pub body: Vec<Expr>,
    pub heads: Vec<Expr>,
}

pub fn shape(form: &Expr) -> Lowered<Vec<Shaped>> {
    let mut shaper = Shaper::default();
    match form.kind {
        Kind::Rule => drop(shaper.rule(form, &Context::default())?),
        Kind::Clause(_) => shaper.conclude(vec![form.clone()], &mut Context::default())?,
        Kind::List => return Err(Diagnostic::error(form.span, "this rule has no `-->` or `<--`")),
        _ => return Err(Diagnostic::error(form.span, "expected a fact, `( … )`, or a rule, `[ … --> … ]`")),
    }
    Ok(shaper.rules)
}

/// The conditions under which a head holds.
#[derive(Clone, Default)]
struct Context {
    matched: Vec<Expr>,
    body: Vec<Expr>,
    /// Facts named in the heads of enclosing rules.
    named: Vec<Expr>,
}

#[derive(Default)]
struct Shaper {
    rules: Vec<Shaped>,
    matches: usize,
}

impl Shaper {
    /// Returns the rule's own body and heads, as conditions for a rule around it.
    fn rule(&mut self, rule: &Expr, outer: &Context) -> Lowered<Vec<Expr>> {
        let has = |kind| rule.parts.iter().any(|part| part.kind == kind);
        let backward = has(Kind::Backward);
        if backward && has(Kind::Forward) {
            return Err(Diagnostic::error(rule.span, "this rule has arrows in both directions"));
        }
        let mut parts = rule.parts.clone();
        if backward {
            parts.reverse();
        }
        let is_arrow = |part: &Expr| matches!(part.kind, Kind::Forward | Kind::Backward);
        let (mut context, mut concluded) = (outer.clone(), Vec::new());
        let groups: Vec<&[Expr]> = parts.split(|part| part.kind == Kind::Bar).collect();
        for (index, group) in groups.iter().enumerate() {
            let mut sides = group.split(is_arrow);
            for clause in sides.next().unwrap_or_default() {
                self.condition(clause.clone(), outer, &mut context)?;
            }
            match (sides.next(), sides.next()) {
                (Some(heads), None) => {
                    let mut heads = heads.to_vec();
                    if backward {
                        heads.reverse();
                    }
                    let mut own = context.clone();
                    heads.iter_mut().for_each(|head| self.hoist(head, &mut own.matched));
                    concluded.extend(own.matched[context.matched.len()..].iter().cloned());
                    concluded.extend(heads.iter().filter(|head| head.tag().is_some()).cloned());
                    self.conclude(heads, &mut own)?;
                }
                (None, _) if index + 1 < groups.len() => {}
                (None, _) => {
                    return Err(Diagnostic::error(rule.span, "the clauses beyond the last `--` lead to no arrow"));
                }
                _ => return Err(Diagnostic::error(rule.span, "this rule has two arrows with no `--` between them")),
            }
            context.body.push(Expr::new(Kind::Bar, Vec::new(), rule.span));
        }
        let own = context.matched[outer.matched.len()..].iter().chain(&context.body[outer.body.len()..]);
        Ok(own.cloned().chain(concluded).collect())
    }

    fn condition(&mut self, mut clause: Expr, outer: &Context, context: &mut Context) -> Lowered<()> {
        self.inline_rules(&mut clause, outer)?;
        self.hoist(&mut clause, &mut context.matched);
        if clause.name().is_none_or(|name| !name.starts_with('$')) {
            context.body.push(clause);
        }
        Ok(())
    }

    /// A rule in a body fires by itself, and stands for its body and heads.
    fn inline_rules(&mut self, clause: &mut Expr, outer: &Context) -> Lowered<()> {
        if clause.kind == Kind::Rule {
            let mut conditions = self.rule(clause, outer)?;
            conditions.retain(|condition| condition.kind != Kind::Bar);
            *clause = Expr::clause("$and", conditions, clause.span);
        } else if clause.connects("and") || clause.connects("or") {
            clause.parts.iter_mut().try_for_each(|part| self.inline_rules(part, outer))?;
        }
        Ok(())
    }

    fn conclude(&mut self, mut heads: Vec<Expr>, context: &mut Context) -> Lowered<()> {
        while let Some(at) = heads.iter().position(|head| head.connects("and")) {
            let parts = std::mem::take(&mut heads[at].parts);
            heads.splice(at..=at, parts);
        }
        heads.iter_mut().for_each(|head| self.hoist(head, &mut context.matched));
        heads.retain(|head| head.name().is_none_or(|name| !name.starts_with('$')));
        let (inner, mut heads): (Vec<Expr>, Vec<Expr>) = heads.into_iter().partition(|head| head.kind == Kind::Rule);
        let own_names: Vec<Expr> = heads.iter().filter(|head| head.is_equation()).cloned().collect();
        let mut available = context.named.clone();
        while let Some(at) = available.iter().position(|named| defines_for(named, &heads)) {
            heads.push(available.remove(at));
        }
        self.rules.push(Shaped { body: [&context.matched[..], &context.body].concat(), heads });
        context.named.extend(own_names);
        inner.iter().try_for_each(|rule| self.rule(rule, context).map(drop))
    }

    /// Replaces each `?` clause by a variable, and adds the clause that binds it.
    fn hoist(&mut self, expr: &mut Expr, matched: &mut Vec<Expr>) {
        if expr.kind == Kind::Rule {
            return;
        }
        expr.parts.iter_mut().for_each(|part| self.hoist(part, matched));
        if expr.kind == Kind::Match {
            self.matches += 1;
            let name = Expr::var(&format!("$match{}", self.matches), expr.span);
            let pattern = std::mem::replace(expr, name.clone()).parts.remove(0);
            matched.push(Expr::clause("=", vec![name, pattern], expr.span));
        }
    }
}

fn defines_for(equation: &Expr, heads: &[Expr]) -> bool {
    let Some(name) = equation.parts.iter().find_map(Expr::name) else { return false };
    heads.iter().flat_map(Expr::variables).any(|used| used.name() == Some(name))
}
