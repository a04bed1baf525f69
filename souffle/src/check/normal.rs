//! Puts a clause into normal form.

use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;

use crate::Checked;
use crate::rule::{Aggregate, Form, Fresh, Literal, Rule, has};
use crate::schema::Schema;
use crate::syntax::ast::{Atom, Clause, Formula, Kind, Term};
use crate::syntax::token::Token;

const MOST_ALTERNATIVES: usize = 1 << 16;

pub type Alternatives = Vec<Vec<Literal>>;

/// Each way to take one of these and one of those.
pub fn product(mut these: Alternatives, those: Alternatives, span: Span) -> Checked<Alternatives> {
    if these.len() * those.len() > MOST_ALTERNATIVES {
        return Err(Diagnostic::error(span, format!("this rule has over {MOST_ALTERNATIVES} alternatives"))
            .help("give one of its disjunctions a relation of its own, which is not `inline`"));
    }
    if let [only] = &those[..] {
        these.iter_mut().for_each(|body| body.extend_from_slice(only));
        return Ok(these);
    }
    Ok(these.iter().flat_map(|first| those.iter().map(move |second| [&first[..], second].concat())).collect())
}

struct Normaliser<'a> {
    schema: &'a Schema,
    fresh: &'a mut Fresh,
    span: Span,
}

impl Normaliser<'_> {
    /// Each aggregate leaves a variable behind.
    fn lift(&mut self, term: &mut Term, lifted: &mut Vec<Literal>) -> Checked<()> {
        let Kind::Aggregate(fold, body) = &term.kind else {
            return term.args.iter_mut().try_for_each(|arg| self.lift(arg, lifted));
        };
        let (mut target, mut inner) = (term.args.pop(), Vec::new());
        target.iter_mut().try_for_each(|target| self.lift(target, &mut inner))?;
        let bodies = product(self.alternatives(body, false)?, vec![inner], self.span)?;
        if bodies.len() > 1 {
            return Err(Diagnostic::error(term.span, "an aggregate's body cannot have a disjunction"));
        }
        let form = Form::Aggregate(Aggregate { fold: *fold, target, locals: Vec::new(), bodies }.into());
        *term = self.fresh.var(term);
        lifted.push(Literal { form, args: vec![term.clone()], is_negated: false, span: term.span });
        Ok(())
    }

    /// The literal comes last, after its aggregates.
    fn literal(&mut self, form: Form, mut args: Vec<Term>, is_negated: bool, span: Span) -> Checked<Vec<Literal>> {
        let mut literals = Vec::new();
        args.iter_mut().try_for_each(|arg| self.lift(arg, &mut literals))?;
        literals.push(Literal { form, args, is_negated, span });
        Ok(literals)
    }

    fn atom(&mut self, atom: &Atom, is_negated: bool) -> Checked<Vec<Literal>> {
        self.literal(Form::Atom(self.schema.relation_of(atom)?), atom.args.clone(), is_negated, atom.span)
    }

    fn alternatives(&mut self, formula: &Formula, is_negated: bool) -> Checked<Alternatives> {
        match formula {
            Formula::Atom(atom) => Ok(vec![self.atom(atom, is_negated)?]),
            Formula::Not(inner) => self.alternatives(inner, !is_negated),
            Formula::Test(test, sides, span) => {
                let is_fold = sides.iter().any(|side| matches!(side.kind, Kind::Aggregate(..)));
                if let Some(side) = sides.iter().find(|side| matches!(side.kind, Kind::Wildcard) && !is_fold) {
                    return Err(Diagnostic::error(side.span, "`_` cannot be compared"));
                }
                let (test, sides, is_negated) = match test {
                    Token::Unequal => (Token::Equal, [0, 1].map(|at| &sides[at]), !is_negated),
                    Token::Greater => (Token::Less, [1, 0].map(|at| &sides[at]), is_negated),
                    Token::AtLeast => (Token::AtMost, [1, 0].map(|at| &sides[at]), is_negated),
                    _ => (*test, [0, 1].map(|at| &sides[at]), is_negated),
                };
                Ok(vec![self.literal(Form::Test(test), sides.map(Term::clone).into(), is_negated, *span)?])
            }
            Formula::And(parts) | Formula::Or(parts) => {
                let is_conjunction = matches!(formula, Formula::And(_)) != is_negated;
                parts.iter().try_fold(vec![Vec::new(); is_conjunction.into()], |mut all, part| {
                    let mut own = self.alternatives(part, is_negated)?;
                    if is_conjunction {
                        return product(all, own, self.span);
                    }
                    all.append(&mut own);
                    Ok(all)
                })
            }
        }
    }

    /// Its wildcards get names, since the two facts must be told apart.
    fn compared(&mut self, atom: &Atom) -> Checked<Literal> {
        let mut literal = self.atom(atom, false)?.remove(0);
        literal.rewrite(&mut |term| self.fresh.name_wildcard(term));
        Ok(literal)
    }

    fn subsumption(&mut self, heads: &[Atom], subsumer: &Atom) -> Checked<(Literal, Vec<Literal>)> {
        let (gone, kept) = (self.compared(&heads[0])?, self.compared(subsumer)?);
        let is_stored = gone.relation().is_some_and(|it| !self.schema.relations[it].is_inline);
        if heads.len() > 1 || gone.relation() != kept.relation() || gone.args.is_empty() || !is_stored {
            return Err(Diagnostic::error(
                self.span,
                "a subsumption compares two facts of one stored relation that has columns",
            ));
        }
        Ok((gone.clone(), vec![gone, kept]))
    }
}

pub fn rules(clause: &Clause, schema: &Schema, fresh: &mut Fresh) -> Checked<Vec<Rule>> {
    let (mut normaliser, mut rules) = (Normaliser { schema, fresh, span: clause.span }, Vec::new());
    let bodies = normaliser.alternatives(clause.body.as_ref().unwrap_or(&Formula::And(Vec::new())), false)?;
    for head in &clause.heads {
        let (head, first) = match &clause.subsumer {
            Some(subsumer) => normaliser.subsumption(&clause.heads, subsumer)?,
            None => normaliser.atom(head, false).map(|mut lifted| (lifted.remove(lifted.len() - 1), lifted))?,
        };
        if let Some(span) = has(&head.args, |it| matches!(it, Kind::Wildcard)) {
            return Err(Diagnostic::error(span, "`_` cannot stand in a head"));
        }
        let (is_subsumption, span) = (clause.subsumer.is_some(), clause.span);
        rules.extend(bodies.iter().map(|body| Rule {
            head: head.clone(),
            body: [&first[..], body].concat(),
            is_subsumption,
            span,
        }));
    }
    Ok(rules)
}
