//! A core body that is being put together.

use slog_frontend::builtin::Builtin;
use slog_frontend::core::{Arg, Call, Callee, Literal};
use slog_frontend::source::Span;

#[derive(Clone, Default)]
pub struct Body {
    /// Each with the user's literal that it serves.
    pub literals: Vec<(Literal, Span)>,
    /// The uses of `autoinc` that have yet to be given their numbers.
    pub counters: Vec<(Arg, Span)>,
}

impl Body {
    pub fn push(&mut self, literal: Literal, span: Span) {
        self.literals.push((literal, span));
    }

    pub fn and(&self, more: &Self) -> Self {
        Self {
            literals: [&self.literals[..], &more.literals].concat(),
            counters: [&self.counters[..], &more.counters].concat(),
        }
    }

    pub fn call(&mut self, callee: Callee, args: Vec<Arg>, span: Span) {
        self.push(Literal::Call(Call { callee, args, negated: None }), span);
    }

    pub fn equate(&mut self, left: Arg, right: Arg, span: Span) {
        self.call(Callee::Builtin(Builtin::Equal), vec![left, right], span);
    }
}
