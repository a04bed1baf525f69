//! Flattens terms. An operator on constants is worked out here.

use slog_frontend::builtin::Builtin;
use slog_frontend::core::{Arg, Callee, RelId, Var};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::intrinsic::{Answer, Intrinsic, Intrinsics, Operator, Primitive, float_bits};
use slog_frontend::source::Span;
use slog_frontend::text::Datum;
use slog_numbers::Number;

use super::Lowering;
use super::body::Body;
use crate::Checked;
use crate::syntax::ast::{Kind, Sort, Term};
use crate::syntax::token::Token;
use crate::types::Constructor;

pub const NIL: Arg = Arg::Int(0);

fn of_number(number: Number) -> Arg {
    match number {
        Number::Int(n) => Arg::Int(n),
        Number::Float(x) => Arg::Float(x),
    }
}

pub fn constant(primitive: Primitive, n: i128) -> Arg {
    of_number(primitive.number(if primitive == Primitive::Float { float_bits(n as f64) } else { n as i64 }))
}

/// A compound is compared by its ordinal.
pub fn primitive(sort: Sort) -> Primitive {
    if let Sort::Primitive(primitive) = sort { primitive } else { Primitive::Signed }
}

/// Nothing, unless all the operands are constants and it has an answer.
fn evaluate(intrinsic: Intrinsic, operands: &[Arg]) -> Option<Arg> {
    let inputs = operands.iter().map(|operand| match operand {
        Arg::Int(n) => Some(Datum::Number(Number::Int(*n))),
        Arg::Float(x) => Some(Datum::Number(Number::Float(*x))),
        Arg::Str(text) => Some(Datum::Str(&**text)),
        Arg::Var(_) => None,
    });
    let mut text = String::new();
    match Intrinsics::default().apply(intrinsic, &inputs.collect::<Option<Vec<_>>>()?, &mut text).ok()?? {
        Answer::Number(number) => Some(of_number(number)),
        _ => Some(Arg::Str(text.into())),
    }
}

fn operator(token: Token, on: Primitive) -> Operator {
    use Operator::*;
    match token {
        Token::Plus | Token::Cat if on == Primitive::Symbol => Concatenate,
        Token::Plus => Add,
        Token::Minus => Subtract,
        Token::Times => Multiply,
        Token::Slash => Divide,
        Token::Percent => Remainder,
        Token::Caret => Power,
        Token::Min => Min,
        Token::Max => Max,
        Token::Band => BitAnd,
        Token::Bor => BitOr,
        Token::Bxor | Token::Bnot => BitXor,
        Token::Bshl => ShiftLeft,
        Token::Bshr | Token::Bshru => ShiftRight,
        Token::Land => And,
        Token::Lor => Or,
        Token::Lxor | Token::Lnot => Xor,
        Token::Strlen => Length,
        Token::Substr => Substring,
        Token::ToNumber => ToSigned,
        Token::ToUnsigned => ToUnsigned,
        Token::ToFloat => ToFloat,
        Token::ToString => ToString,
        _ => unreachable!("{token:?} is no operator"),
    }
}

impl Lowering<'_> {
    /// Adds a call, and returns its result.
    pub(super) fn result(&mut self, callee: Callee, mut args: Vec<Arg>, body: &mut Body, span: Span) -> Arg {
        let result = self.temporary();
        args.push(result.clone());
        body.call(callee, args, span);
        result
    }

    pub(super) fn compute(
        &mut self,
        (operator, on): (Operator, Primitive),
        operands: Vec<Arg>,
        body: &mut Body,
        span: Span,
    ) -> Arg {
        let intrinsic = Intrinsic { operator, on };
        evaluate(intrinsic, &operands)
            .unwrap_or_else(|| self.result(Callee::Builtin(Builtin::Typed(intrinsic)), operands, body, span))
    }

    pub(super) fn ordinal(&mut self, value: Arg, sort: Sort, body: &mut Body, span: Span) -> Arg {
        if matches!(sort, Sort::Primitive(it) if it.is_integer()) {
            return value;
        }
        self.has_ordinals |= sort == Sort::Primitive(Primitive::Symbol);
        self.result(Callee::Builtin(Builtin::Ordinal), vec![value], body, span)
    }

    pub(super) fn table(&mut self, Constructor { tag, fields }: &Constructor) -> RelId {
        if !self.shared.contains_key(&**tag) {
            let rel = self.relation(tag, fields.len());
            self.module.records.push(rel);
            self.shared.insert(tag.to_string(), rel);
        }
        self.shared[&**tag]
    }

    pub(super) fn construct(
        &mut self,
        constructor: &Constructor,
        fields: Vec<Arg>,
        body: &mut Body,
        span: Span,
    ) -> Arg {
        if fields.is_empty() {
            return Arg::Str(constructor.tag.clone());
        }
        let table = self.table(constructor);
        self.result(Callee::Node(table), fields, body, span)
    }

    pub(super) fn terms(&mut self, terms: &[Term], body: &mut Body, span: Span) -> Checked<Vec<Arg>> {
        terms.iter().map(|term| self.term(term, body, span)).collect()
    }

    /// `span` is that of the literal which has it.
    pub(super) fn term(&mut self, term: &Term, body: &mut Body, span: Span) -> Checked<Arg> {
        let (mut args, types) = (self.terms(&term.args, body, span)?, &self.schema.types);
        Ok(match (&term.kind, term.sort) {
            (Kind::Var(name), _) => {
                let var = *self.vars.entry(name.clone()).or_insert(Var(self.var_count));
                self.var_count += u32::from(var.0 == self.var_count);
                Arg::Var(var)
            }
            (Kind::Integer(n) | Kind::Unsigned(n), sort) => constant(primitive(sort), *n),
            (Kind::Float(x), _) => of_number(Primitive::Float.number(float_bits(*x))),
            (Kind::Str(text), _) => {
                self.symbols.push(text.clone());
                Arg::Str(text.clone())
            }
            (Kind::Nil, _) => NIL,
            (Kind::Record, Sort::Compound(at)) => {
                self.construct(&types.compounds[at].constructors[0], args, body, span)
            }
            (Kind::Branch(name), _) => self.construct(types.branch(name)?.1, args, body, span),
            (Kind::Cast(_), _) => self.cast(args.remove(0), term, body, span)?,
            (Kind::Apply(token), _) => self.apply(*token, term.args[0].sort, args, body, span),
            (Kind::Functor(name), _) => self.call_functor(name, args, body, span)?,
            (Kind::Counter, _) => {
                let number = self.temporary();
                body.counters.push((number.clone(), term.span));
                number
            }
            (Kind::Wildcard | Kind::Record | Kind::Aggregate(..), _) => self.temporary(),
        })
    }

    fn cast(&mut self, value: Arg, cast: &Term, body: &mut Body, span: Span) -> Checked<Arg> {
        let (from, types) = (cast.args[0].sort, &self.schema.types);
        match cast.sort {
            to if to == from => Ok(value),
            Sort::Primitive(to) if to != Primitive::Symbol => {
                let bits = self.ordinal(value, from, body, span);
                Ok(if to.is_integer() {
                    bits
                } else {
                    self.compute((Operator::Reinterpret, to), vec![bits], body, span)
                })
            }
            to => Err(Diagnostic::error(
                cast.span,
                format!("a cast from `{}` to `{}` is not supported", types.name_of(from), types.name_of(to)),
            )),
        }
    }

    fn apply(&mut self, token: Token, sort: Sort, mut args: Vec<Arg>, body: &mut Body, span: Span) -> Arg {
        let on = if token == Token::Bshru { Primitive::Unsigned } else { primitive(sort) };
        match token {
            Token::Ord => return self.ordinal(args.remove(0), sort, body, span),
            Token::Range => {
                let count = self.compute((Operator::Steps, on), args.clone(), body, span);
                args.insert(2, self.result(Callee::Builtin(Builtin::Range), vec![Arg::Int(0), count], body, span));
                return self.compute((Operator::Nth, on), args, body, span);
            }
            Token::Min | Token::Max => {
                let first = args.remove(0);
                return args.into_iter().fold(first, |so_far, next| {
                    self.compute((operator(token, on), on), vec![so_far, next], body, span)
                });
            }
            Token::Minus if args.len() == 1 && on == Primitive::Float => {
                return self.compute((Operator::Multiply, on), vec![args.remove(0), constant(on, -1)], body, span);
            }
            Token::Minus if args.len() == 1 => args.insert(0, Arg::Int(0)),
            Token::Bnot => args.push(Arg::Int(-1)),
            Token::Lnot => args.push(Arg::Int(1)),
            Token::ToNumber | Token::ToUnsigned if on.is_integer() => return args.remove(0),
            _ => {}
        }
        self.compute((operator(token, on), on), args, body, span)
    }
}
