//! A file's tokens as it is written, before the preprocessor, for an editor.

use std::sync::Arc;

use slog_frontend::source::Span;

use crate::preprocess::{Kind, tokens};
use crate::syntax::token::SPELLINGS;

const PRIMITIVE_TYPES: [&str; 4] = ["number", "unsigned", "float", "symbol"];

pub struct Lexeme<'a> {
    pub text: &'a str,
    pub span: Span,
    pub starts_line: bool,
}

/// The directives, and the words that no program can take for a name.
pub fn keywords() -> impl Iterator<Item = &'static str> {
    let spellings = SPELLINGS.iter().map(|&(_, spelling)| spelling);
    let words =
        spellings.filter(|it| it.trim_start_matches('.').starts_with(|char: char| char.is_alphabetic() || char == '_'));
    words.chain(PRIMITIVE_TYPES).chain([".include", ".once"])
}

pub fn is_keyword(text: &str) -> bool {
    static KEYWORDS: std::sync::LazyLock<rustc_hash::FxHashSet<&str>> =
        std::sync::LazyLock::new(|| keywords().collect());
    KEYWORDS.contains(text)
}

/// Whether the language reads as one token what the preprocessor has cut in two.
fn is_one(first: &str, second: &str, after: &str) -> bool {
    let is_name = |text: &str| text.chars().all(|char| char.is_ascii_alphanumeric() || "_?".contains(char));
    let is_digits = |text: &str| text.starts_with(|char: char| char.is_ascii_digit());
    match (first, second) {
        (":", "-") | ("<", ":") | ("choice-", "domain") => true,
        ("choice", "-") => after.starts_with("domain"),
        (".", _) => is_keyword(&format!(".{second}")) && !after.starts_with('('),
        (_, ".") => is_digits(first) && is_digits(after),
        _ => is_name(second) && (is_name(first) || is_digits(first) && first.ends_with('.')),
    }
}

/// A comment that is never closed runs to the end.
pub fn lexemes(text: &Arc<str>, file: u32) -> Vec<Lexeme<'_>> {
    let found = tokens(text, file).or_else(|error| tokens(&text[..error.span.start as usize].into(), file));
    let mut lexemes = Vec::<Lexeme>::new();
    for token in found.unwrap_or_default() {
        let (span, end) = (token.span, token.span.end as usize);
        match lexemes.last_mut() {
            Some(last)
                if last.span.end == span.start
                    && token.kind != Kind::Str
                    && is_one(last.text, token.text(), &text[end..]) =>
            {
                (last.span.end, last.text) = (span.end, &text[last.span.start as usize..end]);
            }
            _ => lexemes.push(Lexeme { text: &text[span.start as usize..end], span, starts_line: token.starts_line }),
        }
    }
    lexemes
}
