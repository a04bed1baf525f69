//! Renames a symbol everywhere, or says why that would change the program's meaning.

use std::collections::{BTreeMap, BTreeSet};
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
    if cursor.outline.occurrences(&word.symbol).any(|word| word.is_implicit) {
        return Err("`?do` and `!do` take this name from the clause around them: rename that one".into());
    }
    Ok(word)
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
        let mut firsts = BTreeMap::<&Symbol, usize>::new();
        let words = outline.words.all.iter().enumerate();
        Vec::from_iter(words.map(|(at, word)| (word.symbol.class, *firsts.entry(&word.symbol).or_insert(at))))
    };
    shape(before) == shape(after)
}

pub fn rename(workspace: &Workspace, cursor: &Cursor, name: &str) -> Result<WorkspaceEdit, String> {
    let (outline, symbol) = (&cursor.outline, &subject(cursor)?.symbol);
    // What `?do` and `!do` stand for changes its name too, so it must wherever it is written out.
    let (old_request, new_request) = (format!("do-{}", symbol.name), format!("do-{name}"));
    let requests = outline
        .words
        .all
        .iter()
        .filter(|it| it.is_implicit && symbol.class == Class::Relation && it.symbol.name == old_request);
    let requests = BTreeSet::from_iter(requests.map(|word| &word.symbol));
    let written = outline.words.all.iter().filter(|word| !word.is_implicit);
    let edits = Vec::from_iter(written.filter_map(|word| match &word.symbol {
        own if own == symbol => Some((word.span, name)),
        own => requests.contains(own).then_some((word.span, &*new_request)),
    }));
    let (mut renamed, mut changes) = (workspace.clone(), Vec::new());
    for edits in edits.chunk_by(|a, b| a.0.file == b.0.file) {
        let source = outline.sources.file(edits[0].0);
        let (path, mut text) = (PathBuf::from(&source.name), source.text.to_string());
        edits.iter().rev().for_each(|(span, new)| text.replace_range(span.start as usize..span.end as usize, new));
        let edit = |&(span, new): &(Span, &str)| TextEdit::new(range(&outline.sources, span), new.into());
        changes.push((workspace.uri(&path), edits.iter().map(edit).collect()));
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
