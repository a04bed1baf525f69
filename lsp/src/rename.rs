//! Renames a symbol everywhere, or says why that would change the program's meaning.

use std::path::{Path, PathBuf};

use lsp_types::{DiagnosticSeverity, Range, TextEdit, WorkspaceEdit};
use slog_frontend::source::Span;

use crate::check::check;
use crate::outline::{Class, Cursor, Outline, Role, Symbol, Word};
use crate::position::range;
use crate::workspace::{Document, Workspace};

fn subject(cursor: &Cursor) -> Result<&Word, String> {
    let word = cursor
        .word()
        .filter(|word| word.symbol.class.is_named())
        .ok_or("there is no name of the program's own here")?;
    let is_declared = cursor.outline.occurrences(&word.symbol).any(|word| word.role == Role::Declaration);
    if cursor.outline.is_souffle && !is_declared && word.symbol.class != Class::Variable {
        return Err(format!("cannot tell where `{}` is declared", word.symbol.name));
    }
    cursor.outline.occurrences(&word.symbol).find_map(|word| word.obstacle).map_or(Ok(word), |cause| Err(cause.into()))
}

pub fn prepare(cursor: &Cursor) -> Result<Range, String> {
    Ok(range(&cursor.outline.sources, subject(cursor)?.span))
}

fn first_error(workspace: &Workspace, main: &Path) -> Option<String> {
    let errors = check(workspace, main).into_iter().filter(|(_, it)| it.severity == Some(DiagnosticSeverity::ERROR));
    errors.map(|(_, error)| error.message).next()
}

/// Whether two outlines have the same words, of the same classes, and the same of those mean the same thing.
fn is_alike(before: &Outline, after: &Outline) -> bool {
    let shape = |outline: &Outline| {
        let mut firsts = std::collections::BTreeMap::<&Symbol, usize>::new();
        let words = outline.words.all.iter().enumerate();
        Vec::from_iter(words.map(|(at, word)| (word.symbol.class, *firsts.entry(&word.symbol).or_insert(at))))
    };
    shape(before) == shape(after)
}

pub fn rename(workspace: &Workspace, cursor: &Cursor, name: &str) -> Result<WorkspaceEdit, String> {
    let (outline, symbol) = (&cursor.outline, &subject(cursor)?.symbol);
    let spans = Vec::from_iter(outline.occurrences(symbol).map(|word| word.span));
    let (mut renamed, mut changes) = (workspace.clone(), Vec::new());
    for spans in spans.chunk_by(|a, b| a.file == b.file) {
        let source = outline.sources.file(spans[0]);
        let (path, mut text) = (PathBuf::from(&source.name), source.text.to_string());
        spans.iter().rev().for_each(|span| text.replace_range(span.start as usize..span.end as usize, name));
        let edit = |&span: &Span| TextEdit::new(range(&outline.sources, span), name.into());
        changes.push((workspace.uri(&path), spans.iter().map(edit).collect()));
        renamed.open.insert(path.clone(), Document { uri: workspace.uri(&path), text });
    }
    if !is_alike(outline, &Outline::of(&renamed, outline.mains.clone())) {
        return Err(format!("`{name}` is taken, or cannot be such a name"));
    }
    // A macro can make a name out of pieces, which only the compiler sees.
    let broken = |main: &PathBuf| first_error(&renamed, main).filter(|_| first_error(workspace, main).is_none());
    match outline.mains.iter().find_map(broken) {
        Some(error) => Err(format!("renaming would break the program: {error}")),
        None => Ok(WorkspaceEdit::new(changes.into_iter().collect())),
    }
}
