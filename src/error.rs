//! Errors, as text for people and as places for editors.

use std::fmt;

use slog_engine::Failure;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::{Sources, Span};
use slog_server::api::{Message, Place};

const MOST_MESSAGES: usize = 20;

/// A fault in a program, in its data, or in a run. It displays as the command would print it.
#[derive(Clone, Debug)]
pub struct Error {
    text: String,
    pub(crate) messages: Vec<Message>,
}

pub(crate) fn place(span: Span, sources: &Sources) -> Place {
    let ((line, column), (end_line, end_column)) =
        (sources.position(span.file, span.start), sources.position(span.file, span.end));
    Place { file: sources.file(span).name.clone(), line, column, end_line, end_column }
}

pub(crate) fn message(diagnostic: &Diagnostic, sources: &Sources) -> Message {
    Message {
        severity: if diagnostic.is_error { "error" } else { "warning" }.into(),
        message: diagnostic.message.clone(),
        place: Some(place(diagnostic.span, sources)),
        help: diagnostic.help.clone(),
        rendered: diagnostic.render(sources),
    }
}

/// In their order, but only so many of each kind for each file.
pub(crate) fn messages(mut diagnostics: Vec<&Diagnostic>, sources: &Sources) -> Vec<Message> {
    let mut counts = std::collections::BTreeMap::<(u32, bool), usize>::new();
    diagnostics.retain(|diagnostic| {
        let count = counts.entry((diagnostic.span.file, diagnostic.is_error)).or_default();
        *count += 1;
        *count <= MOST_MESSAGES
    });
    let more = counts.into_iter().filter(|&(_, count)| count > MOST_MESSAGES).map(|((file, is_error), count)| {
        let (name, kind) = (&sources.files()[file as usize].name, if is_error { "errors" } else { "warnings" });
        Message::line(format!("{name}: note: {} more {kind} are not shown", count - MOST_MESSAGES))
    });
    diagnostics.into_iter().map(|diagnostic| message(diagnostic, sources)).chain(more).collect()
}

impl Error {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self::of(vec![Message::unplaced("error", cause.into())])
    }

    pub(crate) fn failed(failure: Failure) -> Self {
        Self::new(failure.message)
    }

    pub(crate) fn of(messages: Vec<Message>) -> Self {
        let text: String = messages.iter().map(|message| message.rendered.as_str()).collect();
        Self { text: text.trim_end().into(), messages }
    }

    pub(crate) fn in_source(diagnostics: &[Diagnostic], sources: &Sources) -> Self {
        Self::of(messages(diagnostics.iter().collect(), sources))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}
