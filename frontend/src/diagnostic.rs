//! Errors and warnings about source text, and how they are shown.

use ariadne::{Config, IndexType, Label, Report, ReportKind};

use crate::source::{Sources, Span};

/// A quotation from a longer line would bury the message.
const LONGEST_QUOTED_LINE: usize = 400;
/// A quotation costs time for each line above it.
const LAST_QUOTED_LINE: usize = 20_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    pub is_error: bool,
    pub message: String,
    pub span: Span,
    pub labels: Vec<(Span, String)>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn error(span: Span, message: impl Into<String>) -> Self {
        Self { is_error: true, message: message.into(), span, labels: Vec::new(), help: None }
    }

    pub fn warning(span: Span, message: impl Into<String>) -> Self {
        Self { is_error: false, ..Self::error(span, message) }
    }

    pub fn label(mut self, span: Span, text: impl Into<String>) -> Self {
        self.labels.push((span, text.into()));
        self
    }

    pub fn help(self, text: impl Into<String>) -> Self {
        Self { help: Some(text.into()), ..self }
    }

    /// The message with the source that it is about.
    pub fn render(&self, sources: &Sources) -> String {
        let severity = if self.is_error { "error" } else { "warning" };
        let mut text = format!("{}: {severity}: {}\n", sources.place(self.span), self.message);
        let here = [(self.span, "here".to_owned())];
        let labels = if self.labels.is_empty() { &here[..] } else { &self.labels };
        for (span, label) in labels {
            match quote(sources, *span, label) {
                Some(quotation) => text += &quotation,
                None if self.labels.is_empty() => {}
                None => text += &format!("  {}: {label}\n", sources.place(*span)),
            }
        }
        if let Some(help) = &self.help {
            text += &format!("  help: {help}\n");
        }
        text
    }
}

fn quote(sources: &Sources, span: Span, label: &str) -> Option<String> {
    let file = sources.file(span);
    let (start, end) = (span.start as usize, span.end as usize);
    let first = file.text[..start].rfind('\n').map_or(0, |at| at + 1);
    let last = file.text[end..].find('\n').map_or(file.text.len(), |at| end + at);
    let lines = &file.text[first..last];
    let lines_above = sources.position(span.file, span.start).0 - 1;
    if start == end || lines_above > LAST_QUOTED_LINE || lines.lines().any(|line| line.len() > LONGEST_QUOTED_LINE) {
        return None;
    }
    // Blank lines stand in for those above, since ariadne's line offset does not reach its margin.
    let source = ariadne::Source::from("\n".repeat(lines_above) + lines);
    let range = (file.name.as_str(), lines_above + start - first..lines_above + end - first);
    let mut bytes = Vec::new();
    Report::build(ReportKind::Advice, range.clone())
        .with_config(Config::default().with_color(false).with_index_type(IndexType::Byte))
        .with_label(Label::new(range).with_message(label))
        .finish()
        .write((file.name.as_str(), source), &mut bytes)
        .ok()?;
    // The first line is ariadne's own heading.
    Some(String::from_utf8_lossy(&bytes).lines().skip(1).map(|line| format!("{}\n", line.trim_end())).collect())
}
