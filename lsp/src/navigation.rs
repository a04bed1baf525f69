//! Definitions, uses and hovers.

use std::collections::BTreeSet;

use lsp_types::{Hover, HoverContents, Location, MarkupContent, MarkupKind, Range};
use slog_frontend::source::Span;

use crate::outline::{Class, Cursor, Outline, Role, Symbol, Word};
use crate::position::{location, range};
use crate::workspace::Workspace;

const MOST_QUOTED_LINES: usize = 30;

/// Its declarations, or else the heads that make its facts. Of a variable, its first use.
fn origins<'a>(outline: &'a Outline, symbol: &Symbol) -> Vec<&'a Word> {
    let best = outline.occurrences(symbol).map(|word| word.role).min();
    let most = if best == Some(Role::Use) { 1 } else { usize::MAX };
    outline.occurrences(symbol).filter(|word| Some(word.role) == best).take(most).collect()
}

pub fn definition(workspace: &Workspace, cursor: &Cursor) -> Option<Vec<Location>> {
    let (outline, word) = (&cursor.outline, cursor.word()?);
    if word.symbol.class == Class::Text {
        let line = cursor.text()[..word.span.end as usize].lines().last()?;
        let target = workspace.target(outline.sources.file(word.span).name.as_ref(), line)?;
        return Some(vec![Location::new(workspace.uri(&target), Range::default())]);
    }
    let locate = |word: &Word| location(&outline.sources, word.span, |path| workspace.uri(path));
    word.symbol.class.is_named().then(|| origins(outline, &word.symbol).into_iter().map(locate).collect())
}

pub fn references(workspace: &Workspace, cursor: &Cursor, includes_declarations: bool) -> Option<Vec<Location>> {
    let (outline, word) = (&cursor.outline, cursor.word().filter(|word| word.symbol.class <= Class::Builtin)?);
    let uses = outline.occurrences(&word.symbol).filter(|word| includes_declarations || word.role != Role::Declaration);
    Some(uses.map(|word| location(&outline.sources, word.span, |path| workspace.uri(path))).collect())
}

/// A statement, with the comment that stands directly above it.
fn quotation(outline: &Outline, statement: Span) -> String {
    let before = &outline.sources.file(statement).text[..statement.start as usize];
    let marks: &[&str] = if outline.is_souffle { &["//", "/*", "*"] } else { &[";"] };
    let above =
        before.split('\n').rev().skip(1).map(str::trim).take_while(|line| marks.iter().any(|it| line.starts_with(it)));
    let mut lines = Vec::from_iter(above.take(MOST_QUOTED_LINES));
    lines.reverse();
    lines.extend(outline.sources.text(statement).lines().take(MOST_QUOTED_LINES));
    lines.join("\n")
}

/// Such as `relation path/2`.
fn title(outline: &Outline, word: &Word) -> String {
    let Symbol { class, name, .. } = &word.symbol;
    let arities = word.arity.map_or_else(
        || outline.occurrences(&word.symbol).filter_map(|word| word.arity).collect(),
        |arity| BTreeSet::from([arity]),
    );
    let names = Vec::from_iter(arities.iter().map(|arity| format!("{name}/{arity}")));
    let class = if *class == Class::Builtin { "built-in".into() } else { format!("{class:?}").to_lowercase() };
    format!("{class} {}", if names.is_empty() { name.clone() } else { names.join(", ") })
}

pub fn hover(cursor: &Cursor) -> Option<Hover> {
    let (outline, word) = (&cursor.outline, cursor.word().filter(|word| word.symbol.class <= Class::Builtin)?);
    let mut parts = vec![title(outline, word)];
    if !matches!(word.symbol.class, Class::Variable | Class::Builtin) {
        let shown = origins(outline, &word.symbol).into_iter().enumerate();
        let shown =
            shown.filter(|(at, origin)| origin.role == Role::Declaration || *at == 0 && origin.role == Role::Head);
        parts.extend(shown.map(|(_, origin)| quotation(outline, outline.words.statements[origin.statement])));
    }
    // A fence that no run of backticks in the program can close, so that none of its text is taken for markup.
    let longest = parts.iter().flat_map(|part| part.split(|char| char != '`')).map(str::len).max().unwrap_or(0);
    let (fence, language) = ("`".repeat(longest.max(2) + 1), if outline.is_souffle { "souffle" } else { "slog" });
    let value = format!("{fence}{language}\n{}\n{fence}", parts.join("\n\n"));
    let contents = HoverContents::Markup(MarkupContent { kind: MarkupKind::Markdown, value });
    Some(Hover { contents, range: Some(range(&outline.sources, word.span)) })
}
