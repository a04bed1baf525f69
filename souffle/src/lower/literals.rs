//! Lowers atoms, negations and tests.

use std::fmt::Write;

use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::core::{self, Arg, Call, Callee, RelId};
use slog_frontend::intrinsic::{Intrinsic, Operator, Primitive};

use super::body::Body;
use super::terms::primitive;
use super::{Lowering, atom};
use crate::Checked;
use crate::rule::{Form, Literal, Order, has};
use crate::syntax::ast::{Kind, Sort, Term};
use crate::syntax::token::Token;

fn is_wild(term: &Term) -> bool {
    has([term], |it| matches!(it, Kind::Wildcard)).is_some()
}

/// Moves each part that has no wildcard into `columns`, and leaves a variable in its place. `shape` describes what is left.
fn hollow(term: &mut Term, columns: &mut Vec<Term>, variables: &mut Vec<Term>, shape: &mut String) {
    if !is_wild(term) {
        variables.push(Term { kind: Kind::Var(columns.len().to_string().into()), args: Vec::new(), ..*term });
        columns.push(std::mem::replace(term, variables[variables.len() - 1].clone()));
        return shape.push('.');
    }
    _ = write!(shape, "({}", if let Kind::Branch(name) = &term.kind { &name.text } else { "" });
    term.args.iter_mut().for_each(|arg| hollow(arg, columns, variables, shape));
    shape.push(')');
}

impl Lowering<'_> {
    /// For any literal but an aggregate.
    pub(super) fn literal(&mut self, literal: &Literal, body: &mut Body) -> Checked<()> {
        let Literal { form, args, is_negated, span } = literal;
        match form {
            Form::Atom(relation) if *is_negated && args.iter().any(is_wild) => {
                let (present, columns) = self.projection(*relation, literal)?;
                let absent = atom(present, self.terms(&columns, body, *span)?);
                body.push(core::Literal::Absent(absent), *span);
            }
            Form::Atom(relation) => {
                let atom = atom(RelId(*relation as u32), self.terms(args, body, *span)?);
                body.push(if *is_negated { core::Literal::Absent(atom) } else { core::Literal::Match(atom) }, *span);
            }
            Form::Test(test) => self.test(*test, literal, body)?,
            Form::Aggregate(_) => {}
        }
        Ok(())
    }

    /// The engines only test one whole row for absence. So a pattern with wildcards gets a relation of its matches, which is
    /// returned with the terms to look up there.
    fn projection(&mut self, relation: usize, negated: &Literal) -> Checked<(RelId, Vec<Term>)> {
        let (mut pattern, mut shape) = (Literal { is_negated: false, ..negated.clone() }, relation.to_string());
        let (mut columns, mut variables) = (Vec::new(), Vec::new());
        pattern.args.iter_mut().for_each(|arg| hollow(arg, &mut columns, &mut variables, &mut shape));
        if !self.shared.contains_key(&shape) {
            let present = self.helper("present", columns.len());
            self.shared.insert(shape.clone(), present);
            self.apart(|this| {
                let mut body = Body::default();
                this.literal(&pattern, &mut body)?;
                let head = atom(present, this.terms(&variables, &mut body, negated.span)?);
                this.emit(body, head)
            })?;
        }
        Ok((self.shared[&shape], columns))
    }

    fn test(
        &mut self,
        test: Token,
        literal @ Literal { args: sides, is_negated, span, .. }: &Literal,
        body: &mut Body,
    ) -> Checked<()> {
        let (mut args, sort, span) = (self.terms(sides, body, *span)?, sides[0].sort, *span);
        let typed = |operator| Builtin::Typed(Intrinsic { operator, on: primitive(sort) });
        if matches!(sort, Sort::Compound(_)) && test != Token::Equal {
            args = args.into_iter().map(|arg| self.ordinal(arg, sort, body, span)).collect();
        }
        // The two zeros are equal, though they are stored apart.
        let is_zero = |side: &Term| matches!(side.kind, Kind::Float(x) if x == 0.0 && x.is_sign_negative());
        if let (Token::Equal, Sort::Primitive(Primitive::Float), Some(at)) =
            (test, sort, sides.iter().position(is_zero))
        {
            args[at] = super::terms::constant(Primitive::Float, 0);
        }
        let (builtin, is_swapped) = match (test, is_negated) {
            (Token::Equal, false) => (Builtin::Equal, false),
            (Token::Equal, true) if let Some(at) = sides.iter().position(is_wild) => {
                return Err(slog_frontend::diagnostic::Diagnostic::error(sides[at].span, "`_` cannot be compared"));
            }
            (Token::Equal, true) if args[0] == args[1] => {
                body.equate(Arg::Int(0), Arg::Int(1), span);
                return Ok(());
            }
            (Token::Equal, true) => (Builtin::Unequal, false),
            _ if let Some(Order { is_swapped, is_strict }) = literal.order() => {
                (typed(if is_strict { Operator::Less } else { Operator::AtMost }), is_swapped)
            }
            (Token::Match, _) => (typed(if *is_negated { Operator::Mismatch } else { Operator::Match }), false),
            _ => (Builtin::Text(TextOp::Contains), true),
        };
        args.rotate_left(is_swapped.into());
        let negated = (test == Token::Contains && *is_negated).then(|| vec![false; 2]);
        body.push(core::Literal::Call(Call { callee: Callee::Builtin(builtin), args, negated }), span);
        Ok(())
    }
}
