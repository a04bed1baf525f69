//! A compiled program, and how its facts are shown in the user's own terms.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::core::{Program, RelId, Rule};
use crate::diagnostic::Diagnostic;
use crate::module::SharedNotation;
use crate::spelling::LONGEST_ABRIDGED;
use crate::syntax::Expr;
use crate::term::{Signature, Term, Terms, Value};

/// A row of `answers` holds the fields of one fact for each of `clauses`.
#[derive(Clone, Debug)]
pub struct Query {
    pub answers: RelId,
    pub clauses: Vec<Signature>,
}

impl Query {
    /// The facts in one answer, each as its name and fields.
    pub fn split<'a>(&'a self, mut row: &'a [Value]) -> impl Iterator<Item = (&'a str, &'a [Value])> {
        self.clauses.iter().map(move |clause| (clause.name.as_str(), row.split_off(..clause.arity).unwrap_or_default()))
    }
}

#[derive(Clone, Default)]
pub struct Compiled {
    pub program: Arc<Program>,
    /// The core rules, before lattices, drafts and strata add their own.
    pub rules: Vec<Rule>,
    pub queries: Vec<Query>,
    pub warnings: Vec<Diagnostic>,
    pub notation: SharedNotation,
    pub(crate) patterns: FxHashMap<RelId, Expr>,
}

impl Compiled {
    /// A fact as the user would write it. A field that is not known is a wildcard.
    pub fn show(&self, name: &str, fields: &[Option<Value>], terms: &Terms) -> String {
        self.notation.as_ref().and_then(|notation| notation.fact(name, fields, terms, LONGEST_ABRIDGED)).unwrap_or_else(
            || {
                let fields =
                    fields.iter().map(|it| it.map_or(" _".into(), |value| format!(" {}", terms.abridge(value))));
                format!("({name}{})", fields.collect::<String>())
            },
        )
    }

    pub fn show_fact(&self, fact: Value, terms: &Terms) -> String {
        match terms.get(fact) {
            Term::Fact(tag, fields) if self.notation.is_some() => {
                self.show_row(&terms.signature(tag).name, fields, terms)
            }
            _ => terms.abridge(fact),
        }
    }

    pub fn show_row(&self, name: &str, fields: &[Value], terms: &Terms) -> String {
        self.show(name, &Vec::from_iter(fields.iter().copied().map(Some)), terms)
    }

    pub fn can_show_negated(&self, rel: RelId) -> bool {
        self.patterns.contains_key(&rel) || !self.program.relation(rel).signature.is_internal()
    }

    /// The mark that negates a clause.
    pub fn negation(&self) -> char {
        if self.notation.is_some() { '!' } else { '~' }
    }

    /// A fact that a negation tests, as the user would write it.
    pub fn show_negated(&self, rel: RelId, row: &[Value], terms: &Terms) -> String {
        let Some(pattern) = self.patterns.get(&rel) else {
            return self.show_row(&self.program.relation(rel).signature.name, row, terms);
        };
        let columns = pattern.variables();
        let value = |name: &str| {
            let column = columns.iter().position(|column| column.name().is_some_and(|other| **other == *name));
            column.map_or(name.to_owned(), |column| terms.show(row[column]).to_string())
        };
        std::fmt::from_fn(|f| pattern.write(f, &value)).to_string()
    }
}
