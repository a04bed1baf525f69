//! What the compiler says of a program, as the editor has it.

use std::path::{Path, PathBuf};

use lsp_types::{DiagnosticRelatedInformation, DiagnosticSeverity, Range};
use slog_frontend::Script;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::{Sources, Span};
use slog_souffle::{Analysis, Lowered};

use crate::position::{identity, location, range};
use crate::workspace::Workspace;

const MOST_MESSAGES: usize = 200;

fn compile(script: &mut Script, workspace: &Workspace, main: &Path) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
    let files = vec![(main.display().to_string(), workspace.read(main).unwrap_or_default(), Some(main.to_owned()))];
    let (read, mut messages) = (|path: &Path| workspace.read(path), Vec::new());
    if workspace.is_souffle(main) {
        let (_, Lowered { module, warnings, .. }) =
            Analysis::read(&files, &workspace.options, &mut script.sources, &read, &Default::default())?;
        script.modules.push(module.into());
        messages = warnings;
    } else {
        script.add(files, &read, &Default::default())?;
    }
    // The data is not here to be read, so a relation that seems to have some is no slip.
    let declared = script.declarations.columns.iter().map(|columns| columns.signature.name.clone());
    script.expected = declared.chain(workspace.tables.iter().cloned()).collect();
    messages.extend(script.compile(&[], false)?.warnings);
    Ok(messages)
}

/// Each message with its file. No library is loaded, and no rule runs.
pub fn check(workspace: &Workspace, main: &Path) -> Vec<(PathBuf, lsp_types::Diagnostic)> {
    let mut script = Script::default();
    let (Ok(messages) | Err(messages)) = compile(&mut script, workspace, main);
    messages.iter().take(MOST_MESSAGES).map(|message| translate(message, &script.sources, workspace, main)).collect()
}

fn translate(
    message: &Diagnostic,
    sources: &Sources,
    workspace: &Workspace,
    main: &Path,
) -> (PathBuf, lsp_types::Diagnostic) {
    // The macros of the command line are a source, but no file.
    let path =
        |span: Span| Some(identity(sources.file(span).name.as_ref())).filter(|it| it == main || it.is_absolute());
    let labels = message.labels.iter().filter(|(span, _)| *span != message.span && path(*span).is_some());
    let related = labels.map(|(span, text)| DiagnosticRelatedInformation {
        location: location(sources, *span, |path| workspace.uri(path)),
        message: text.clone(),
    });
    let diagnostic = lsp_types::Diagnostic {
        range: path(message.span).map_or(Range::default(), |_| range(sources, message.span)),
        severity: Some(if message.is_error { DiagnosticSeverity::ERROR } else { DiagnosticSeverity::WARNING }),
        source: Some("slog-jit".into()),
        message: message.help.iter().fold(message.message.clone(), |text, help| format!("{text}\n{help}")),
        related_information: Some(related.collect()),
        ..Default::default()
    };
    (path(message.span).unwrap_or(main.into()), diagnostic)
}
