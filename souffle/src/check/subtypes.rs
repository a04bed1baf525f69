//! A variable has the values that all its columns have in common. There must be some, and a head's column must have them all.
//! A field of a record in a head need only have some of them.
//! A constant, or the result of an operator, fits any type of its sort.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::diagnostic::Diagnostic;

use crate::Checked;
use crate::rule::{Literal, Rule, shown};
use crate::schema::Schema;
use crate::syntax::ast::{Kind, Sort, Term};
use crate::types::{Field, Type, Types};

struct Flow<'a> {
    types: &'a Types,
    vars: FxHashMap<&'a Arc<str>, Type>,
    has_narrowed: bool,
}

/// Those of a record or a branch.
pub fn fields_of<'a>(term: &Term, types: &'a Types) -> &'a [Field] {
    match (&term.kind, term.sort) {
        (Kind::Record, Sort::Compound(at)) => &types.compounds[at].constructors[0].fields,
        (Kind::Branch(name), _) => types.branch(name).map_or(&[], |(_, constructor)| &constructor.fields),
        _ => &[],
    }
}

impl<'a> Flow<'a> {
    fn type_of(&self, term: &Term) -> Option<&Type> {
        match &term.kind {
            Kind::Var(name) => self.vars.get(name),
            Kind::Cast(name) => self.types.get(name).ok(),
            _ => None,
        }
    }

    fn narrow(&mut self, term: &'a Term, to: &Type) -> Checked<()> {
        let Some(name) = term.var().filter(|name| self.vars.get(name).is_none_or(|own| !self.types.includes(to, own)))
        else {
            return Ok(());
        };
        let own = self.vars.get(name).unwrap_or(to);
        let disjoint = || format!("{} cannot be of type `{}` and of type `{}` at once", shown(name), own.name, to.name);
        let met = self.types.meet(own, to).ok_or_else(|| Diagnostic::error(term.span, disjoint()))?;
        self.vars.insert(name, met);
        self.has_narrowed = true;
        Ok(())
    }

    fn take(&mut self, args: &'a [Term], fields: &[Field]) -> Checked<()> {
        args.iter().zip(fields).try_for_each(|(arg, field)| {
            self.narrow(arg, &field.of_type)?;
            self.take(&arg.args, fields_of(arg, self.types))
        })
    }

    fn learn(&mut self, literal: &'a Literal, schema: &Schema) -> Checked<()> {
        if let Some(relation) = literal.matched() {
            return self.take(&literal.args, &schema.relations[relation].columns);
        }
        for (side, other) in literal.args.iter().zip(literal.args.iter().rev()).filter(|_| literal.is_equation()) {
            self.type_of(other).cloned().map_or(Ok(()), |of_other| self.narrow(side, &of_other))?;
            self.take(&side.args, fields_of(side, self.types))?;
        }
        Ok(())
    }

    fn give(&self, args: &[Term], fields: &[Field]) -> Checked<()> {
        args.iter().zip(fields).try_for_each(|(arg, Field { name, of_type: wanted })| match self.type_of(arg) {
            Some(own) if !self.types.includes(wanted, own) => Err(Diagnostic::error(
                arg.span,
                format!("this is of type `{}`, but `{name}` takes only `{}`", own.name, wanted.name),
            )
            .help(format!("`as(…, {})` changes a value's type", wanted.name))),
            _ => Ok(()),
        })
    }
}

pub fn check(rule: &Rule, schema: &Schema) -> Checked<()> {
    let (mut flow, mut literals) =
        (Flow { types: &schema.types, vars: FxHashMap::default(), has_narrowed: true }, Vec::new());
    rule.body.iter().for_each(|literal| literal.walk(&mut |it| literals.push(it)));
    while std::mem::take(&mut flow.has_narrowed) {
        literals.iter().try_for_each(|literal| flow.learn(literal, schema))?;
    }
    flow.give(&rule.head.args, &schema.relations[rule.relation()].columns)?;
    rule.head.args.iter().try_for_each(|arg| flow.take(&arg.args, fields_of(arg, flow.types)))
}
