//! Tokens to bracketed forms, laid out flat in pre-order so that depth costs no stack.

use std::ops::Range;

use slog_threads::Pool;

use super::lex::{self, Prefix, Token};
use crate::diagnostic::Diagnostic;
use crate::source::Span;

/// How many bytes are worth another thread.
const BYTE_GRAIN: usize = 1 << 18;
/// Even one thread gains by parts, since the index of a part's terms stays in cache.
const LONGEST_PART: usize = 1 << 22;

#[derive(Clone, Copy)]
struct Node {
    token: Token,
    start: u32,
    end: u32,
    /// The index just past this node's descendants.
    after: u32,
}

/// All the forms of one file.
pub struct Forest<'a> {
    text: &'a str,
    file: u32,
    nodes: Vec<Node>,
}

#[derive(Clone, Copy)]
pub struct Form<'a> {
    forest: &'a Forest<'a>,
    index: usize,
}

fn closer(opener: char) -> char {
    match opener {
        '(' => ')',
        '[' => ']',
        _ => '}',
    }
}

impl<'a> Forest<'a> {
    /// Forms that are malformed are reported and left out.
    pub fn read(text: &'a str, file: u32, errors: &mut Vec<Diagnostic>) -> Self {
        Self::read_without(text, file, errors, |_| false)
    }

    /// As `read`, but each outermost form is left out if it is `taken` when it ends, so that data is never all held as
    /// syntax. One that follows a word belongs to that word.
    pub fn read_without(
        text: &'a str,
        file: u32,
        errors: &mut Vec<Diagnostic>,
        is_taken: impl FnMut(Form) -> bool,
    ) -> Self {
        Self::read_part(text, 0..text.len(), file, errors, is_taken)
    }

    /// As `read_without`, on several threads. Each part of the text has its own `T` to take forms into. It is cut where a line
    /// starts with a bracket, so this gives up if such a line is inside a form, a string or a comment, and on any error.
    pub fn read_apart<T: Default + Send>(
        text: &'a str,
        file: u32,
        pool: &Pool,
        is_taken: impl Fn(Form, &mut T) -> bool + Sync,
    ) -> Option<(Self, Vec<T>)> {
        let starts_line = |pair: &[u8]| pair == b"\n(";
        let cut = |near: Range<usize>| Some(near.start + text.as_bytes()[near].windows(2).position(starts_line)? + 1);
        let size = pool.cut(0..text.len(), BYTE_GRAIN).first()?.len().min(LONGEST_PART);
        let cuts = Vec::from_iter((1..text.len() / size).filter_map(|part| cut(part * size..(part + 1) * size)));
        if cuts.is_empty() {
            return None;
        }
        let read = |(&start, &end): (&usize, &usize)| {
            let (mut taken, mut errors) = (T::default(), Vec::new());
            let part = Self::read_part(text, start..end, file, &mut errors, |form| is_taken(form, &mut taken));
            let awaits_form = part.forms().last().is_some_and(|last| last.token() == Token::Word);
            (errors.is_empty() && !awaits_form).then_some((part.nodes, taken))
        };
        let parts = pool.map([0].iter().chain(&cuts).zip(cuts.iter().chain(&[text.len()])), read);
        let (mut nodes, mut all_taken) = (Vec::new(), Vec::new());
        for part in parts {
            let ((own, taken), before) = (part?, nodes.len() as u32);
            nodes.extend(own.into_iter().map(|node| Node { after: before + node.after, ..node }));
            all_taken.push(taken);
        }
        Some((Self { text, file, nodes }, all_taken))
    }

    fn read_part(
        text: &'a str,
        part: Range<usize>,
        file: u32,
        errors: &mut Vec<Diagnostic>,
        mut is_taken: impl FnMut(Form) -> bool,
    ) -> Self {
        let mut forest = Self { text, file, nodes: Vec::new() };
        if u32::try_from(text.len()).is_err() {
            errors.push(Diagnostic::error(Span { file, start: 0, end: 0 }, "a source file may hold at most 4 GB"));
            return forest;
        }
        let mut open: Vec<usize> = Vec::new();
        // For each `#;` that waits for its form: the depth, and where it stands.
        let mut skips: Vec<(usize, Span)> = Vec::new();
        let mut follows_word = false;
        let offset = part.start as u32;
        lex::for_each_token(&text[part], |token, start, end| {
            let (start, end) = (offset + start, offset + end);
            let span = Span { file, start, end };
            let node = Node { token, start, end, after: forest.nodes.len() as u32 + 1 };
            let finished = match token {
                Token::Open(..) => {
                    open.push(forest.nodes.len());
                    forest.nodes.push(node);
                    return;
                }
                Token::SkipForm => {
                    skips.push((open.len(), span));
                    return;
                }
                Token::UnclosedString | Token::UnclosedComment => {
                    let what = if token == Token::UnclosedString { "string" } else { "comment" };
                    errors.push(Diagnostic::error(
                        Span { end: start + 1, ..span },
                        format!("this {what} is never closed"),
                    ));
                    forest.nodes.truncate(open.first().copied().unwrap_or(forest.nodes.len()));
                    // It ends the text, and accounts for all that is still open.
                    (open, skips) = Default::default();
                    return;
                }
                Token::Close(bracket) => {
                    while let Some((_, skip)) = skips.pop_if(|(depth, _)| *depth == open.len()) {
                        errors.push(Diagnostic::error(skip, "`#;` needs a form after it"));
                    }
                    let Some(index) = forest.close(&mut open, bracket, span, errors) else { return };
                    index
                }
                Token::Word | Token::Str => {
                    forest.nodes.push(node);
                    forest.nodes.len() - 1
                }
            };
            let is_skipped = skips.pop_if(|(depth, _)| *depth == open.len()).is_some();
            let stands_alone =
                !is_skipped && open.is_empty() && !std::mem::replace(&mut follows_word, token == Token::Word);
            if is_skipped || stands_alone && errors.is_empty() && is_taken(Form { forest: &forest, index: finished }) {
                forest.nodes.truncate(finished);
            }
        });
        if let (Some(&outermost), Some(&innermost)) = (open.first(), open.last()) {
            errors.push(forest.unclosed(innermost));
            forest.nodes.truncate(outermost);
        } else if let Some((_, skip)) = skips.pop() {
            errors.push(Diagnostic::error(skip, "`#;` needs a form after it"));
        }
        forest
    }

    /// With the forms that were taken. It had no errors.
    pub fn read_again(&self) -> Self {
        Self::read(self.text, self.file, &mut Vec::new())
    }

    /// Returns the form that the bracket finishes.
    fn close(
        &mut self,
        open: &mut Vec<usize>,
        bracket: char,
        span: Span,
        errors: &mut Vec<Diagnostic>,
    ) -> Option<usize> {
        let matches = |node: &Node| matches!(node.token, Token::Open(_, opener) if closer(opener) == bracket);
        let Some(&innermost) = open.last() else {
            errors.push(Diagnostic::error(span, format!("this `{bracket}` closes nothing")));
            return None;
        };
        let mut closed = 1;
        if !matches(&self.nodes[innermost]) {
            let error = self.unclosed(innermost);
            let opened = error.span;
            errors.push(error.label(opened, "opened here").label(span, format!("but this is `{bracket}`")));
            // Most often a closer was left out, and this one belongs to a form further out.
            closed += open.iter().rev().take(8).position(|&index| matches(&self.nodes[index])).unwrap_or(0);
        }
        let (first, after) = (open[open.len() - closed], self.nodes.len() as u32);
        for index in open.drain(open.len() - closed..) {
            self.nodes[index] = Node { end: span.end, after, ..self.nodes[index] };
        }
        Some(first)
    }

    fn unclosed(&self, index: usize) -> Diagnostic {
        let form = Form { forest: self, index };
        Diagnostic::error(form.span(), format!("unclosed bracket: this `{}` is never closed", form.text()))
    }

    pub fn forms(&'a self) -> impl Iterator<Item = Form<'a>> {
        self.siblings(0, self.nodes.len())
    }

    fn siblings(&'a self, first: usize, end: usize) -> impl Iterator<Item = Form<'a>> {
        let within = move |index: usize| (index < end).then_some(index);
        std::iter::successors(within(first), move |&index| within(self.nodes[index].after as usize))
            .map(|index| Form { forest: self, index })
    }
}

impl<'a> Form<'a> {
    fn node(self) -> Node {
        self.forest.nodes[self.index]
    }

    pub(super) fn token(self) -> Token {
        self.node().token
    }

    pub fn span(self) -> Span {
        Span { file: self.forest.file, start: self.node().start, end: self.node().end }
    }

    pub fn text(self) -> &'a str {
        &self.forest.text[self.node().start as usize..self.node().end as usize]
    }

    pub fn children(self) -> impl Iterator<Item = Form<'a>> {
        self.forest.siblings(self.index + 1, self.node().after as usize)
    }

    /// This form and all inside it, each before its children.
    pub(super) fn preorder(self) -> impl DoubleEndedIterator<Item = Form<'a>> {
        (self.index..self.node().after as usize).map(move |index| Form { index, ..self })
    }

    /// Whether it stands first in a plain `( … )` form.
    pub(super) fn is_tag(self) -> bool {
        let before = self.index.checked_sub(1).map(|before| self.forest.nodes[before]);
        before.is_some_and(|it| it.token == Token::Open(Prefix::None, '(') && it.after as usize > self.index)
    }

    /// The first word of a plain `( … )` form.
    pub fn tag(self) -> Option<&'a str> {
        let first = self.children().next().filter(|first| first.token() == Token::Word)?;
        (self.token() == Token::Open(Prefix::None, '(')).then(|| first.text())
    }

    pub fn string(self) -> Option<String> {
        (self.token() == Token::Str).then(|| lex::unescape(self.text()).ok())?.map(String::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The forms that were taken, and those that were left, each with how many parts it has.
    fn apart(text: &str) -> Option<[Vec<String>; 2]> {
        let take = |form: Form, taken: &mut Vec<String>| {
            taken.extend((form.tag() == Some("f")).then(|| form.text().to_owned()));
            form.tag() == Some("f")
        };
        let (rest, taken) = Forest::read_apart(text, 0, &Pool::new(2, true), take)?;
        assert!(taken.len() > 1);
        Some([taken.concat(), rest.forms().map(|it| format!("{}/{}", it.text(), it.children().count())).collect()])
    }

    #[test]
    fn a_text_is_read_apart_only_where_it_is_cut_between_forms() {
        let lines = "(f 1)\n(g (f 2) é)\n".repeat(10);
        assert_eq!(apart(&lines), Some(["(f 1)", "(g (f 2) é)/3"].map(|it| vec![it.to_owned(); 10])));
        for [before, after] in [["(h", ")"], ["\"", "\""], ["#|", "|#"], ["(h #;", ")"]] {
            assert_eq!(apart(&format!("{lines}{before}\n{lines}{after}\n{lines}")), None, "{before}");
        }
        for mark in ["#;", "#include"] {
            assert_eq!(apart(&format!("{mark}\n(f 1) ").repeat(40)), None, "{mark}");
        }
    }
}
