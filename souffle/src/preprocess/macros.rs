//! Defines macros and expands them, as C does.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::{Sources, Span};

use super::lex::{Kind, Token};
use crate::{Checked, DEEPEST, joined};

const MOST_TOKENS_MADE: usize = 1 << 24;
const REST: &str = "__VA_ARGS__";

struct Macro {
    /// None, if it is used without brackets.
    parameters: Option<Vec<String>>,
    body: Vec<Token>,
}

enum Pending {
    Token(Token),
    /// The expansion of the innermost macro ends here.
    End,
}

#[derive(Default)]
pub struct Macros {
    defined: FxHashMap<String, Rc<Macro>>,
    expanding: Vec<Rc<Macro>>,
    tokens_made: usize,
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

pub fn spelling(tokens: &[Token]) -> String {
    let spaced = tokens.iter().flat_map(|token| [if token.follows_space { " " } else { "" }, token.text()]);
    spaced.collect::<String>().trim_start().into()
}

impl Macros {
    pub fn is_defined(&self, name: &str) -> bool {
        self.defined.contains_key(name)
    }

    pub fn forget(&mut self, name: &str) {
        self.defined.remove(name);
    }

    pub fn define(&mut self, name: &Token, mut body: &[Token]) -> Checked<()> {
        let mut parameters = None;
        if body.first().is_some_and(|first| first.is("(") && !first.follows_space) {
            let malformed = || Diagnostic::error(name.span, "this macro's parameters must be names between commas");
            let end = body.iter().position(|token| token.is(")")).ok_or_else(malformed)?;
            let parameter = |tokens: &[Token]| match tokens {
                [rest] if rest.is("...") => Ok(REST.to_owned()),
                [name] if name.kind == Kind::Word => Ok(name.text().to_owned()),
                _ => Err(malformed()),
            };
            let lists = body[1..end].split(|token| token.is(",")).filter(|_| end > 1);
            (parameters, body) = (Some(lists.map(parameter).collect::<Checked<_>>()?), &body[end + 1..]);
        }
        self.defined.insert(name.text().into(), Macro { parameters, body: body.to_vec() }.into());
        Ok(())
    }

    /// If not, expanding these would change nothing.
    pub fn occur_in(&self, tokens: &[Token]) -> bool {
        let mut words = tokens.iter().filter(|token| token.kind == Kind::Word).map(Token::text);
        words.any(|word| self.defined.contains_key(word) || matches!(word, "__LINE__" | "__FILE__"))
    }

    pub fn expand(&mut self, tokens: Vec<Token>, sources: &Sources, depth: usize) -> Checked<Vec<Token>> {
        let mut done = Vec::with_capacity(tokens.len());
        let mut pending = Vec::from_iter(tokens.into_iter().rev().map(Pending::Token));
        while let Some(mut token) = self.next(&mut pending) {
            let is_name = token.kind == Kind::Word && !token.is_spent;
            let Some(own) = is_name.then(|| self.defined.get(token.text()).cloned()).flatten() else {
                done.push(match token.text() {
                    "__LINE__" => {
                        token.replaced(Kind::Word, &sources.position(token.span.file, token.span.start).0.to_string())
                    }
                    "__FILE__" => token.replaced(Kind::Str, &quoted(&sources.file(token.span).name)),
                    _ => token,
                });
                continue;
            };
            token.is_spent = self.expanding.iter().any(|other| Rc::ptr_eq(other, &own));
            let next =
                pending.iter().rev().find_map(|it| if let Pending::Token(next) = it { Some(next) } else { None });
            if token.is_spent || own.parameters.is_some() && !next.is_some_and(|next| next.is("(")) {
                done.push(token);
                continue;
            }
            let (arguments, span) = match &own.parameters {
                Some(parameters) => self.arguments(&token, parameters, &mut pending)?,
                None => (Vec::new(), token.span),
            };
            if depth > DEEPEST || self.tokens_made > MOST_TOKENS_MADE {
                return Err(Diagnostic::error(span, "this macro expands too far"));
            }
            let mut made = self.substitute(&own, &arguments, span, sources, depth)?;
            made.iter_mut().take(1).for_each(|first| first.follows_space = token.follows_space);
            self.tokens_made += 1 + made.len();
            self.expanding.push(own);
            pending.extend([Pending::End].into_iter().chain(made.into_iter().rev().map(Pending::Token)));
        }
        Ok(done)
    }

    fn next(&mut self, pending: &mut Vec<Pending>) -> Option<Token> {
        loop {
            match pending.pop()? {
                Pending::Token(token) => return Some(token),
                Pending::End => drop(self.expanding.pop()),
            }
        }
    }

    /// Returns also the whole use of the macro.
    fn arguments(
        &mut self,
        name: &Token,
        parameters: &[String],
        pending: &mut Vec<Pending>,
    ) -> Checked<(Vec<Vec<Token>>, Span)> {
        let (mut arguments, mut depth, has_rest) =
            (vec![Vec::new()], 0, parameters.last().is_some_and(|it| it == REST));
        self.next(pending);
        let end = loop {
            let unclosed = || Diagnostic::error(name.span, "this macro's arguments are never closed");
            let token = self.next(pending).ok_or_else(unclosed)?;
            match token.text() {
                ")" if depth == 0 => break token.span,
                "," if depth == 0 && !(has_rest && arguments.len() == parameters.len()) => arguments.push(Vec::new()),
                text => {
                    depth += i32::from(text == "(") - i32::from(text == ")");
                    arguments.last_mut().into_iter().for_each(|last| last.push(token.clone()));
                }
            }
        };
        arguments.pop_if(|last| last.is_empty() && parameters.is_empty());
        arguments.extend((has_rest && arguments.len() + 1 == parameters.len()).then(Vec::new));
        let (span, wanted, given) = (joined(name.span, end), parameters.len(), arguments.len());
        if wanted != given {
            return Err(Diagnostic::error(
                span,
                format!("the macro `{}` takes {wanted} arguments, not {given}", name.text()),
            ));
        }
        Ok((arguments, span))
    }

    fn substitute(
        &mut self,
        own: &Macro,
        arguments: &[Vec<Token>],
        span: Span,
        sources: &Sources,
        depth: usize,
    ) -> Checked<Vec<Token>> {
        let argument = |token: &Token| Some(&arguments[own.parameters.as_ref()?.iter().position(|it| token.is(it))?]);
        let (mut made, mut body) = (Vec::<Token>::new(), own.body.iter().peekable());
        // Whether `##` comes just before, and whether what came before that was empty.
        let (mut is_pasted, mut was_empty) = (false, true);
        while let Some(token) = body.next() {
            if token.is("##") {
                is_pasted = true;
                continue;
            }
            let placed = token.clone().at(span);
            let mut piece = match argument(token) {
                Some(given) if is_pasted || body.peek().is_some_and(|next| next.is("##")) => given.clone(),
                Some(given) => self.expand(given.clone(), sources, depth + 1)?,
                None => match body.next_if(|next| token.is("#") && argument(next).is_some()).and_then(argument) {
                    Some(given) => vec![placed.replaced(Kind::Str, &quoted(&spelling(given)))],
                    None => vec![placed],
                },
            };
            piece.iter_mut().take(1).for_each(|first| first.follows_space = token.follows_space && !is_pasted);
            let is_empty = piece.is_empty() && (was_empty || !is_pasted);
            // Anything but two words makes the right token just by being adjacent.
            if let (true, false, Some(left), Some(right)) = (is_pasted, was_empty, made.last_mut(), piece.first())
                && [left.kind, right.kind] == [Kind::Word; 2]
            {
                *left = left.replaced(Kind::Word, &[left.text(), right.text()].concat()).at(span);
                piece.remove(0);
            }
            (is_pasted, was_empty) = (false, is_empty);
            made.append(&mut piece);
        }
        Ok(made)
    }
}
