//! Negations and aggregates. Where the pattern is more than a row of values, a helper rule gathers its matches, so that
//! the engines only ever test one whole row for absence, and fold one whole relation.

use super::flatten::{Action, Flat, Flattener, Item};
use super::{Lowered, Meaning};
use crate::builtin::Builtin;
use crate::core::{Aggregate, Arg, Atom, Call, Callee, Literal, Var};
use crate::diagnostic::Diagnostic;
use crate::fold::Fold;
use crate::source::Span;
use crate::syntax::{Expr, Kind};

const MAX_TOTALS: usize = 10;

fn rule(body: Expr, head: Expr) -> Expr {
    let span = body.span;
    Expr::new(Kind::Rule, vec![body, Expr::new(Kind::Forward, Vec::new(), span), head], span)
}

fn variables(expr: &Expr) -> Vec<Expr> {
    expr.variables().into_iter().cloned().collect()
}

impl Flattener<'_> {
    /// Curly clauses, `!` and named facts belong to the rule around the pattern: each leaves a variable behind.
    fn lift(&mut self, expr: &Expr) -> Lowered<Expr> {
        let is_named = expr.name().is_some_and(|name| self.definitions.contains_key(name));
        if is_named || matches!(expr.kind, Kind::Curly(_) | Kind::Assert) {
            let mut has_or = false;
            expr.walk(&mut |part| has_or |= part.tag() == Some("or"));
            if has_or {
                return Err(Diagnostic::error(
                    expr.span,
                    "`or` cannot stand in a curly or `!` clause under a negation or an aggregate",
                ));
            }
            let name = Expr::var(&self.schema.helper_name("lifted"), expr.span);
            self.pattern(&Expr::clause("=", vec![name.clone(), expr.clone()], expr.span))?;
            return Ok(name);
        }
        let parts = expr.parts.iter().map(|part| self.lift(part)).collect::<Lowered<_>>()?;
        Ok(Expr::new(expr.kind.clone(), parts, expr.span))
    }

    fn absent(&mut self, tag: &str, columns: &[Expr], span: Span) -> Lowered<()> {
        let atom = Atom { rel: self.stored(tag, columns.len(), span)?, id: None, args: self.patterns(columns)? };
        self.require(Literal::Absent(atom), span);
        Ok(())
    }

    pub fn negation(&mut self, clause: &Expr, span: Span) -> Lowered<()> {
        let clause = self.lift(clause)?;
        let Some(tag) = clause.tag() else { return Err(Diagnostic::error(span, "only a clause can be negated")) };
        let is_wild: Vec<bool> = clause.parts.iter().map(|part| part.kind == Kind::Wildcard).collect();
        let is_flat = clause.parts.iter().zip(&is_wild).all(|(part, &wild)| wild || part.is_atomic());
        match self.schema.meaning(tag, clause.parts.len(), clause.parts.first()) {
            Meaning::Call(callee) if is_flat => {
                let call = Call { callee, args: self.patterns(&clause.parts)?, negated: Some(is_wild) };
                self.require(Literal::Call(call), span);
                Ok(())
            }
            Meaning::Stored if is_flat && !is_wild.contains(&true) => self.absent(tag, &clause.parts, span),
            Meaning::Fold(_) => {
                Err(Diagnostic::error(span, "an aggregate cannot be negated").help("test its result instead"))
            }
            _ => {
                let (name, columns) = (self.schema.helper_name("present"), variables(&clause));
                let rel = self.schema.relation(&name, columns.len());
                self.schema.patterns.insert(rel, clause.clone());
                self.schema
                    .backlog
                    .push_back((rule(clause, Expr::clause(&name, columns.clone(), span)), self.flat.origin));
                self.absent(&name, &columns, span)
            }
        }
    }

    pub fn aggregate(&mut self, fold: Fold, parts: &[Expr], result: Option<Var>, span: Span) -> Lowered<()> {
        let tag = parts[0].name().expect("an aggregate starts with a name");
        let (columns, result) = match result {
            Some(result) => (&parts[1..], Arg::Var(result)),
            None => (&parts[1..parts.len() - 1], self.pattern(&parts[parts.len() - 1])?),
        };
        let mut pattern = self.lift(&Expr::clause(tag, columns.to_vec(), span))?;
        if fold != Fold::Count {
            pattern.parts.push(Expr::new(Kind::Wildcard, Vec::new(), span));
        }
        let mut source = self.stored(tag, pattern.parts.len(), span)?;
        let mut keys: Vec<(usize, Expr)> = pattern.parts.iter().cloned().enumerate().collect();
        keys.retain(|(_, part)| part.kind != Kind::Wildcard);
        if keys.iter().any(|(_, part)| !part.is_atomic()) {
            // The helper keeps every column, so that rows which differ only under a wildcard still count twice.
            keys = variables(&pattern).into_iter().enumerate().collect();
            let mut row = variables(&pattern);
            for (index, part) in pattern.parts.iter_mut().enumerate() {
                row.push(Expr::var(&format!("$column{index}"), span));
                *part = Expr::clause("=", vec![row[row.len() - 1].clone(), part.clone()], span);
            }
            let name = self.schema.helper_name("rows");
            source = self.schema.relation(&name, row.len());
            self.schema.backlog.push_back((rule(pattern, Expr::clause(&name, row, span)), self.flat.origin));
        }
        let (group, keys): (Vec<usize>, Vec<Expr>) = keys.into_iter().unzip();
        let name = self.schema.helper_name("fold");
        let folded = self.schema.relation(&name, group.len() + 1);
        self.schema.aggregates.push(Aggregate {
            fold,
            source,
            group,
            result: folded,
            origin: self.flat.origin,
            clause: span,
        });
        let mut args = self.patterns(&keys)?;
        if matches!(fold, Fold::Count | Fold::Sum) {
            let present = self.schema.helper_name("groups");
            let key: Vec<Expr> = (0..keys.len()).map(|index| Expr::var(&format!("$key{index}"), span)).collect();
            let row = [&key[..], &[Expr::new(Kind::Wildcard, Vec::new(), span)]].concat();
            let projection = rule(Expr::clause(&name, row, span), Expr::clause(&present, key, span));
            self.schema.backlog.push_back((projection, self.flat.origin));
            let group = Atom { rel: self.schema.relation(&present, keys.len()), id: None, args: args.clone() };
            self.flat.zeroes.push((self.flat.items.len(), group, result.clone()));
        }
        args.push(result);
        self.lookup(&name, None, args, span)
    }
}

/// A count or a sum over no rows is 0, so each doubles its rule: either its group is there, or it is not.
pub fn with_empty_groups(mut flat: Flat) -> Lowered<Vec<Flat>> {
    if flat.zeroes.len() > MAX_TOTALS {
        return Err(Diagnostic::error(flat.origin, format!("a rule may have at most {MAX_TOTALS} counts and sums")));
    }
    let zeroes = std::mem::take(&mut flat.zeroes);
    let mut flats = vec![flat];
    for (at, group, result) in zeroes.into_iter().rev() {
        for mut flat in flats.clone() {
            let zero = Call {
                callee: Callee::Builtin(Builtin::Equal),
                args: vec![result.clone(), Arg::Int(0)],
                negated: None,
            };
            flat.items
                .insert(at, Item { action: Action::Test(Literal::Absent(group.clone())), ..flat.items[at].clone() });
            flat.items[at + 1].action = Action::Test(Literal::Call(zero));
            flats.push(flat);
        }
    }
    Ok(flats)
}
