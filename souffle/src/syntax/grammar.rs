//! What the parsers share: their types, their small pieces, and how they fail.

use std::ops::Range;

use chumsky::DefaultExpected;
use chumsky::error::{Error, LabelError};
use chumsky::input::{MapExtra, MappedInput};
use chumsky::prelude::*;
use chumsky::util::MaybeRef;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::source::Span;

use super::ast::Name;
use super::lex;
use super::token::{SPELLINGS, Token};
use crate::preprocess::Text;
use crate::{Checked, DEEPEST};

/// A longer list of what could have come would say nothing.
const MOST_EXPECTED: usize = 5;

pub type Tokens<'a> = MappedInput<'a, Token, SimpleSpan, &'a [(Token, SimpleSpan)]>;
pub type Extra = extra::Err<Mismatch>;
pub type Rule<'a, T> = Boxed<'a, 'a, Tokens<'a>, T, Extra>;

/// Most of these are met while backtracking, so one must cost next to nothing.
#[derive(Clone, Copy)]
pub struct Mismatch {
    found: Option<Token>,
    span: SimpleSpan,
    /// A bit for each token.
    expected: u128,
}

impl<'a> Error<'a, Tokens<'a>> for Mismatch {
    fn merge(self, other: Self) -> Self {
        Self { expected: self.expected | other.expected, ..self }
    }
}

impl<'a> LabelError<'a, Tokens<'a>, DefaultExpected<'a, Token>> for Mismatch {
    fn expected_found<E: IntoIterator<Item = DefaultExpected<'a, Token>>>(
        expected: E,
        found: Option<MaybeRef<'a, Token>>,
        span: SimpleSpan,
    ) -> Self {
        let bit = |it| if let DefaultExpected::<Token>::Token(token) = it { 1 << *token as u32 } else { 0 };
        Self { found: found.as_deref().copied(), span, expected: expected.into_iter().fold(0, |all, it| all | bit(it)) }
    }
}

impl Mismatch {
    pub fn describe(self, text: &Text) -> Diagnostic {
        let found = match self.found.map(|_| &text.text[self.span.into_range()]) {
            Some("\"") => return Diagnostic::error(text.span(self.span.into_range()), "this string is never closed"),
            Some(found) => format!("`{found}`"),
            None => "end of the program".into(),
        };
        let expected = SPELLINGS.iter().filter(|(token, _)| self.expected >> *token as u32 & 1 == 1);
        let mut expected = Vec::from_iter(expected.map(|(token, _)| token.description()));
        expected.dedup();
        if self.expected >> Token::Nil as u32 & 1 == 1 {
            expected = vec!["a value".into()];
        }
        let error = Diagnostic::error(text.span(self.span.into_range()), format!("syntax error: unexpected {found}"));
        if (1..=MOST_EXPECTED).contains(&expected.len()) {
            error.help(format!("expected {}", expected.join(" or ")))
        } else {
            error
        }
    }
}

/// Refuses what would make a tree too deep for the passes that recur on it. A chain of operators is as deep as it is long.
pub fn tokens(text: &Text, part: Range<usize>) -> Checked<Vec<(Token, SimpleSpan)>> {
    use Token::*;
    let (mut tokens, mut outer, mut depth) = (lex::tokens(&text.text[part.clone()]), Vec::new(), 0);
    tokens.iter_mut().for_each(|(_, span)| *span = (part.start + span.start..part.start + span.end).into());
    for &(token, span) in &tokens {
        match token {
            Open | OpenSquare | OpenCurly => {
                depth += 1;
                outer.push(depth);
            }
            Close | CloseSquare | CloseCurly => depth = outer.pop().map_or(0, |inside| inside - 1),
            Comma | Semicolon | Dot => depth = outer.last().copied().unwrap_or(0),
            _ if (Plus as u8..=Max as u8).contains(&(token as u8)) || token == Not => depth += 1,
            _ => {}
        }
        if depth > DEEPEST {
            return Err(Diagnostic::error(text.span(span.into_range()), format!("this is nested over {DEEPEST} deep")));
        }
    }
    Ok(tokens)
}

pub fn span<'a>(text: &Text, extra: &mut MapExtra<'a, '_, Tokens<'a>, Extra>) -> Span {
    text.span(extra.span().into_range())
}

/// A token of this kind, as it is spelt.
pub fn spelt<'a>(text: &'a Text, token: Token) -> impl Parser<'a, Tokens<'a>, &'a str, Extra> + Copy {
    just(token).map_with(|_, extra: &mut MapExtra<'a, '_, Tokens<'a>, Extra>| &text.text[extra.span().into_range()])
}

/// One that is out of every type's range is too large for a float as well.
pub fn integer<'a>(text: &'a Text, token: Token) -> impl Parser<'a, Tokens<'a>, i128, Extra> + Copy {
    let part =
        |digits: &str| Primitive::Unsigned.read(digits).map_or(i128::MAX >> 32, |(bits, _)| i128::from(bits as u64));
    // Four parts are an IPv4 address.
    spelt(text, token).map(move |digits| {
        digits.split('.').map(part).fold(0, |all: i128, part| all.saturating_mul(256).saturating_add(part))
    })
}

pub fn simple_name<'a>(text: &'a Text) -> Rule<'a, Name> {
    spelt(text, Token::Name).map_with(|name, extra| Name { text: name.into(), span: span(text, extra) }).boxed()
}

pub fn name<'a>(text: &'a Text) -> Rule<'a, Name> {
    let parts = just(Token::Name).separated_by(just(Token::Dot)).at_least(1);
    let whole = |(), extra: &mut MapExtra<'a, '_, Tokens<'a>, Extra>| {
        let spelling = &text.text[extra.span().into_range()];
        let own = if spelling.contains(' ') { spelling.replace(' ', "").into() } else { spelling.into() };
        Name { text: own, span: span(text, extra) }
    };
    parts.map_with(whole).boxed()
}

pub fn list<'a, T: 'a>(item: Rule<'a, T>, least: usize) -> Rule<'a, Vec<T>> {
    item.separated_by(just(Token::Comma)).at_least(least).collect().boxed()
}

pub fn between<'a, T: 'a>(open: Token, inside: Rule<'a, T>, close: Token) -> Rule<'a, T> {
    inside.delimited_by(just(open), just(close)).boxed()
}

pub fn in_brackets<'a, T: 'a>(item: Rule<'a, T>) -> Rule<'a, Vec<T>> {
    between(Token::Open, list(item, 0), Token::Close)
}
