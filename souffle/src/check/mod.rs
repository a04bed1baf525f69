//! Clauses to rules that are known to make sense, by a row of passes:
//!
//! 1. `normal` makes a rule for each head and each choice among the disjunctions, and lifts aggregates out of terms;
//! 2. `scopes` decides which variables an aggregate shares with its rule, and `grounding` that all have values;
//! 3. `sorts` infers how each term is stored, and `subtypes` checks what flows into a head;
//! 4. `recursion` refuses what cannot be stratified;
//! 5. `inline` replaces the atoms of inline relations.

pub mod grounding;
pub mod inline;
mod normal;
pub mod recursion;
mod scopes;
mod sorts;
mod subtypes;

use slog_frontend::diagnostic::Diagnostic;

use crate::Checked;
use crate::rule::{Fresh, Rule, Vars, has, vars};
use crate::schema::Schema;
use crate::syntax::ast::{Clause, Kind};

/// The first three passes.
pub fn rules(clause: &Clause, schema: &Schema, is_legacy: bool, fresh: &mut Fresh) -> Checked<Vec<Rule>> {
    let find = |is_wanted: fn(&Kind) -> bool| has(clause.heads.iter().flat_map(|head| &head.args), is_wanted);
    let varying = find(|it| matches!(it, Kind::Var(_) | Kind::Wildcard | Kind::Counter))
        .filter(|_| find(|it| matches!(it, Kind::Aggregate(..))).is_none());
    match (&clause.body, &clause.heads[..], varying) {
        (None, [_, second, ..], _) => return Err(Diagnostic::error(second.span, "a fact has only one atom")),
        (None, _, Some(span)) if clause.subsumer.is_none() => {
            return Err(Diagnostic::error(span, "a fact's values must be constant"));
        }
        _ => {}
    }
    let mut rules = normal::rules(clause, schema, fresh)?;
    for rule in &mut rules {
        let given = if schema.relations[rule.relation()].is_inline { vars(&rule.head.args) } else { Vars::new() };
        scopes::resolve(rule, &given, fresh)?;
        grounding::check(rule, &given)?;
        sorts::infer(rule, schema)?;
        if !is_legacy {
            subtypes::check(rule, schema)?;
        }
    }
    Ok(rules)
}
