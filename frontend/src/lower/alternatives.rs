//! One rule for each choice among a rule's `or`s.

use super::shape::Shaped;
use super::{Lowered, Meaning, Schema};
use crate::diagnostic::Diagnostic;
use crate::source::Span;
use crate::syntax::{Expr, Kind};

/// What is left to multiply, such as `or`s among requests or in one clause, could otherwise fill the memory.
const MAX_ALTERNATIVES: usize = 1 << 17;

struct TooMany;

type Choices<T> = Result<Vec<T>, TooMany>;

pub fn expand(rule: Shaped, schema: &Schema, origin: Span) -> Lowered<Vec<Shaped>> {
    if let Some(head) = rule.heads.iter().find(|head| head.connects("or")) {
        return Err(Diagnostic::error(head.span, "`or` cannot join the heads of a rule"));
    }
    let expander = Expander { schema };
    let all = || {
        let heads = product(rule.heads.iter().map(|head| expander.inside(head)))?;
        let sides = product([expander.conjunction(&rule.body), Ok(heads)].into_iter())?;
        let rule = |mut sides: Vec<Vec<Expr>>| Shaped { heads: sides.remove(1), body: sides.remove(0) };
        Ok(sides.into_iter().map(rule).collect())
    };
    all().map_err(|TooMany| {
        Diagnostic::error(origin, format!("the `or`s of this rule make more than {MAX_ALTERNATIVES} alternatives"))
            .help("give some of the alternatives a relation of their own")
    })
}

struct Expander<'a> {
    schema: &'a Schema,
}

impl Expander<'_> {
    fn conjunction(&self, clauses: &[Expr]) -> Choices<Vec<Expr>> {
        Ok(product(clauses.iter().map(|clause| self.clause(clause)))?.iter().map(|parts| parts.concat()).collect())
    }

    fn clause(&self, clause: &Expr) -> Choices<Vec<Expr>> {
        if clause.connects("or") {
            union(clause.parts.iter().map(|part| self.clause(part)))
        } else if clause.connects("and") || clause.tag() == Some("$and") {
            self.conjunction(&clause.parts)
        } else if clause.tag().is_some_and(|tag| self.is_aggregate(tag, clause, 0)) {
            Ok(vec![vec![clause.clone()]])
        } else {
            Ok(self.inside(clause)?.into_iter().map(|choice| vec![choice]).collect())
        }
    }

    fn argument(&self, argument: &Expr) -> Choices<Expr> {
        match &argument.kind {
            Kind::Clause(tag) if &**tag == "or" && !argument.parts.is_empty() => {
                union(argument.parts.iter().map(|part| self.argument(part)))
            }
            Kind::Curly(tag) if self.is_aggregate(tag, argument, 1) => Ok(vec![argument.clone()]),
            _ => self.inside(argument),
        }
    }

    /// An `or` under a negation or an aggregate stays: it is expanded in the helper rule that gathers the matches.
    fn inside(&self, expr: &Expr) -> Choices<Expr> {
        if expr.kind == Kind::Not {
            return Ok(vec![expr.clone()]);
        }
        let choices = product(expr.parts.iter().map(|part| self.argument(part)))?;
        Ok(choices.into_iter().map(|parts| Expr::new(expr.kind.clone(), parts, expr.span)).collect())
    }

    fn is_aggregate(&self, tag: &str, clause: &Expr, hidden: usize) -> bool {
        matches!(self.schema.meaning(tag, clause.parts.len() + hidden, clause.parts.first()), Meaning::Fold(_))
    }
}

fn union<T>(choices: impl Iterator<Item = Choices<T>>) -> Choices<T> {
    let mut all = Vec::new();
    for choice in choices {
        all.extend(choice?);
        if all.len() > MAX_ALTERNATIVES {
            return Err(TooMany);
        }
    }
    Ok(all)
}

fn product<T: Clone>(choices: impl Iterator<Item = Choices<T>>) -> Choices<Vec<T>> {
    let mut rows = vec![Vec::new()];
    for choice in choices {
        let mut choice = choice?;
        if rows.len() * choice.len() > MAX_ALTERNATIVES {
            return Err(TooMany);
        }
        if let ([row], 1) = (&mut rows[..], choice.len()) {
            row.append(&mut choice);
        } else {
            rows = rows.iter().flat_map(|row| choice.chunks(1).map(move |last| [&row[..], last].concat())).collect();
        }
    }
    Ok(rows)
}
