//! Source files, and places in them.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A range of bytes in one of the [`Sources`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

#[derive(Clone, Debug)]
pub struct Source {
    pub name: String,
    pub text: Arc<str>,
}

#[derive(Clone, Debug, Default)]
pub struct Sources {
    files: Vec<Source>,
    line_starts: Vec<Arc<std::sync::OnceLock<Vec<u32>>>>,
}

/// Every kind of line end becomes `\n`.
pub fn with_plain_line_ends(text: &str) -> Cow<'_, str> {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text.into() }
}

impl Sources {
    /// Returns the file's number.
    pub fn add(&mut self, name: &str, text: &str) -> u32 {
        let text = with_plain_line_ends(text.strip_prefix('\u{feff}').unwrap_or(text)).into();
        self.files.push(Source { name: name.to_owned(), text });
        self.line_starts.push(Arc::default());
        self.files.len() as u32 - 1
    }

    pub fn files(&self) -> &[Source] {
        &self.files
    }

    pub fn file(&self, span: Span) -> &Source {
        &self.files[span.file as usize]
    }

    pub fn text(&self, span: Span) -> &str {
        &self.file(span).text[span.start as usize..span.end as usize]
    }

    /// The text on one line, cut to a length that fits in a message.
    pub fn summary(&self, span: Span) -> String {
        let lines = self
            .text(span)
            .lines()
            .map(|line| if line.contains('"') { line } else { line.split(';').next().unwrap_or(line) });
        let text = lines.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ");
        text.char_indices().nth(100).map_or(text.clone(), |(end, _)| format!("{}…", &text[..end]))
    }

    /// The line and column of a byte offset, both counted from 1, and the column in characters.
    pub fn position(&self, file: u32, offset: u32) -> (usize, usize) {
        let text = &self.files[file as usize].text;
        let starts = self.line_starts[file as usize]
            .get_or_init(|| std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect());
        let line = starts.partition_point(|&start| start <= offset);
        (line, text[starts[line - 1] as usize..offset as usize].chars().count() + 1)
    }

    /// `file:line:column`.
    pub fn place(&self, span: Span) -> String {
        let (line, column) = self.position(span.file, span.start);
        format!("{}:{line}:{column}", self.file(span).name)
    }
}
