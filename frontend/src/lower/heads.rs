//! Flattens what a rule builds: its heads, and the facts that it asserts with `!`.

use super::Lowered;
use super::flatten::{Facts, Flattener};
use crate::core::{Arg, Atom};
use crate::diagnostic::Diagnostic;
use crate::source::Span;
use crate::syntax::{Expr, Kind, Name};

/// The name and the fact, if `expr` is `(= name fact)`, either way round.
fn naming(expr: &Expr) -> Option<(&Name, &Expr)> {
    let [left, right] = &expr.parts[..] else { return None };
    let is_fact = |side: &Expr| matches!(side.kind, Kind::Clause(_) | Kind::List);
    let oriented =
        [(left, right), (right, left)].into_iter().find(|(name, fact)| name.name().is_some() && is_fact(fact));
    oriented.filter(|_| expr.is_equation()).and_then(|(name, fact)| Some((name.name()?, fact)))
}

impl Flattener<'_> {
    pub fn heads(&mut self, heads: &[Expr]) -> Lowered<Vec<Atom>> {
        heads.iter().try_for_each(|head| self.define(head))?;
        let mut facts = Facts::default();
        for head in heads {
            if head.tag().is_none() {
                let error = Diagnostic::error(head.span, "a head must be a fact, such as `(path x y)`");
                return Err(if head.kind == Kind::Not { error.help("negation belongs in the body") } else { error });
            }
            self.build(head, &mut facts)?;
        }
        Ok(facts.atoms)
    }

    /// Collects the names that a head gives to facts, since they may be used before they are given.
    fn define(&mut self, expr: &Expr) -> Lowered<()> {
        let alias = || match &expr.parts[..] {
            [left, right] if expr.is_equation() => [(left, right), (right, left)].into_iter().find_map(|(new, old)| {
                let is_new = |name: &&Name| !self.is_known(name) && !self.definitions.contains_key(*name);
                Some((new.name().filter(is_new)?, old)).filter(|_| old.name().is_some())
            }),
            _ => None,
        };
        if let Some((name, fact)) = naming(expr).or_else(alias)
            && (self.is_known(name) || self.definitions.insert(name.clone(), fact.clone()).is_some())
        {
            return Err(Diagnostic::error(
                expr.span,
                format!("`{name}` already has a value, so it cannot name this new fact"),
            ));
        }
        match expr.kind {
            Kind::Curly(_) | Kind::Assert => Ok(()),
            _ => expr.parts.iter().try_for_each(|part| self.define(part)),
        }
    }

    pub fn expand(
        &mut self,
        name: &Name,
        span: Span,
        lower: impl FnOnce(&mut Self, &Expr) -> Lowered<Arg>,
    ) -> Lowered<Arg> {
        if self.expanding.contains(name) {
            return Err(Diagnostic::error(span, format!("the fact named `{name}` would contain itself")));
        }
        self.expanding.push(name.clone());
        let value = lower(self, &self.definitions[name].clone());
        self.expanding.pop();
        value
    }

    pub fn add_fact(&mut self, tag: &str, args: Vec<Arg>, span: Span, facts: &mut Facts) -> Lowered<Arg> {
        let (rel, id) = (self.stored(tag, args.len(), span)?, self.fresh(span));
        facts.atoms.push(Atom { rel, id: Some(id), args });
        self.check_size(facts.atoms.len())?;
        Ok(Arg::Var(id))
    }

    fn named(&mut self, name: &Name, span: Span, facts: &mut Facts) -> Lowered<Arg> {
        if !facts.named.contains_key(name) {
            let value = self.expand(name, span, |this, fact| this.build(fact, facts))?;
            facts.named.insert(name.clone(), value);
        }
        Ok(facts.named[name].clone())
    }

    /// The value that `expr` builds.
    pub fn build(&mut self, expr: &Expr, facts: &mut Facts) -> Lowered<Arg> {
        let span = expr.span;
        let defined = |part: &Expr| part.name().filter(|name| self.definitions.contains_key(*name)).cloned();
        let unnamed = expr.parts.iter().position(|part| part.kind == Kind::Wildcard).filter(|_| expr.is_equation());
        match &expr.kind {
            _ if let Some(at) = unnamed => self.build(&expr.parts[1 - at], facts),
            Kind::Var(name) if facts.named.contains_key(name) || self.definitions.contains_key(name) => {
                self.named(name, span, facts)
            }
            Kind::Clause(_) if expr.is_equation() => match (expr.parts.iter().find_map(defined), naming(expr)) {
                (Some(name), _) if expr.parts.iter().all(|part| !matches!(part.kind, Kind::Curly(_))) => {
                    self.named(&name, span, facts)
                }
                (_, Some((name, fact))) => {
                    let value = self.build(fact, facts)?;
                    facts.aliases.push((self.variable(name, span), value.clone()));
                    facts.named.insert(name.clone(), value.clone());
                    Ok(value)
                }
                _ => self.looked_up(expr),
            },
            Kind::Clause(tag) => {
                let args = expr.parts.iter().map(|part| self.build(part, facts)).collect::<Lowered<_>>()?;
                self.add_fact(tag, args, span, facts)
            }
            Kind::List => self.build_list(&expr.parts, span, facts),
            // What is built is asserted anyway.
            Kind::Assert => self.build(&expr.parts[0], facts),
            Kind::Wildcard => Err(Diagnostic::error(span, "`_` has no value to put in a new fact")),
            Kind::Curly(_) => self.looked_up(expr),
            _ => self.pattern(expr),
        }
    }

    /// What a head looks up counts as a further clause of the body.
    fn looked_up(&mut self, expr: &Expr) -> Lowered<Arg> {
        let value = self.pattern(expr)?;
        self.end_clause()?;
        Ok(value)
    }
}
