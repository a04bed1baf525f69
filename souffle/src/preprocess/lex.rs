//! Text to the preprocessor's tokens. Comments and continued lines become space.

use std::ops::Range;
use std::sync::Arc;

use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Letters, digits and underscores.
    Word,
    Str,
    Mark,
}

#[derive(Clone)]
pub struct Token {
    pub kind: Kind,
    buffer: Arc<str>,
    range: Range<u32>,
    /// Where the user wrote it, or the use of the macro that did.
    pub span: Span,
    pub follows_space: bool,
    pub starts_line: bool,
    /// It names a macro that was being expanded when it was met.
    pub is_spent: bool,
}

impl Token {
    pub fn at(self, span: Span) -> Self {
        Self { span, ..self }
    }

    pub fn text(&self) -> &str {
        &self.buffer[self.range.start as usize..self.range.end as usize]
    }

    pub fn is(&self, text: &str) -> bool {
        self.text() == text
    }

    /// Another token in its place.
    pub fn replaced(&self, kind: Kind, text: &str) -> Self {
        Self { kind, buffer: text.into(), range: 0..text.len() as u32, is_spent: false, ..*self }
    }

    pub fn unquoted(&self) -> Option<&str> {
        self.text().strip_prefix('"')?.strip_suffix('"')
    }
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

/// One that is never closed ends with its line, so that it does no harm where it is skipped.
fn string_length(bytes: &[u8]) -> usize {
    let mut at = 1;
    loop {
        match bytes.get(at) {
            Some(b'"') => return at + 1,
            Some(b'\\') if at + 1 < bytes.len() => at += 2,
            None | Some(b'\n') => return at,
            _ => at += 1,
        }
    }
}

pub fn tokens(text: &Arc<str>, file: u32) -> Result<Vec<Token>, Diagnostic> {
    let (mut tokens, mut at, mut follows_space, mut starts_line) = (Vec::new(), 0, true, true);
    let span = |start: usize, end: usize| Span { file, start: start as u32, end: end as u32 };
    u32::try_from(text.len()).map_err(|_| Diagnostic::error(span(0, 0), "a source file may hold at most 4 GB"))?;
    while let rest @ [first, ..] = &text.as_bytes()[at..] {
        let (kind, length) = match rest {
            [b'\\', b'\n', ..] => (None, 2),
            [b'/', b'/', ..] => (None, memchr::memchr(b'\n', rest).unwrap_or(rest.len())),
            [b'/', b'*', inside @ ..] => {
                let unclosed = || Diagnostic::error(span(at, at + 2), "this comment is never closed");
                (None, 4 + memchr::memmem::find(inside, b"*/").ok_or_else(unclosed)?)
            }
            [b' ' | b'\t'..=b'\r', ..] => (None, 1),
            [b'"', ..] => (Some(Kind::Str), string_length(rest)),
            [b'#', b'#', ..] => (Some(Kind::Mark), 2),
            [b'.', b'.', b'.', ..] => (Some(Kind::Mark), 3),
            _ if is_word_byte(*first) => (Some(Kind::Word), rest.iter().take_while(|&&it| is_word_byte(it)).count()),
            _ => (Some(Kind::Mark), text.ceil_char_boundary(at + 1) - at),
        };
        let own = span(at, at + length);
        let token = |kind| {
            let (buffer, range) = (text.clone(), own.start..own.end);
            Token { kind, buffer, range, span: own, follows_space, starts_line, is_spent: false }
        };
        tokens.extend(kind.map(token));
        (follows_space, starts_line, at) =
            (kind.is_none(), kind.is_none() && starts_line || *first == b'\n', at + length);
    }
    Ok(tokens)
}
