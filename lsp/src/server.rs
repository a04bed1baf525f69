//! The conversation with the editor.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::Duration;

use lsp_server::{Connection, ErrorCode, Message, Notification, Request, Response};
use lsp_types::{
    DidChangeTextDocumentParams, DidCloseTextDocumentParams, DidOpenTextDocumentParams, PublishDiagnosticsParams,
    ReferenceParams, RenameParams, SemanticTokensParams, Uri,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use slog_souffle::Options;

use crate::outline::{Cursor, Outline};
use crate::position::path_of;
use crate::workspace::{Document, Workspace};
use crate::{check, completion, highlighting, navigation, rename};

/// How long typing must pause before the program is checked.
const PAUSE: Duration = Duration::from_millis(80);

type Refusal = (ErrorCode, String);

struct Server {
    connection: Connection,
    workspace: Workspace,
    /// What the editor has been told of each file.
    published: BTreeMap<PathBuf, (Uri, Vec<lsp_types::Diagnostic>)>,
    needs_check: bool,
}

fn capabilities() -> Value {
    json!({
        "textDocumentSync": { "openClose": true, "change": lsp_types::TextDocumentSyncKind::FULL, "save": true },
        "definitionProvider": true,
        "referencesProvider": true,
        "hoverProvider": true,
        "completionProvider": { "triggerCharacters": ["(", "{", "$", "@"] },
        "renameProvider": { "prepareProvider": true },
        "semanticTokensProvider": { "legend": highlighting::legend(), "full": true },
    })
}

/// Speaks on standard input and output until the editor says to stop. It needs a stack as deep as the compiler does.
pub fn serve(options: Options) -> Result<(), String> {
    let (connection, threads) = Connection::stdio();
    let broken = |error: &dyn std::fmt::Display| format!("the editor broke off: {error}");
    let start = connection.initialize(capabilities()).map_err(|error| broken(&error))?;
    let folders = start["workspaceFolders"].as_array().into_iter().flatten().map(|folder| &folder["uri"]);
    let folders = folders.chain([&start["rootUri"]]).filter_map(|uri| Some(path_of(&uri.as_str()?.parse().ok()?)));
    let mut workspace = Workspace::default();
    (workspace.folders, workspace.options) = (BTreeSet::from_iter(folders).into_iter().collect(), options);
    let is_shut_down = Server { connection, workspace, published: BTreeMap::new(), needs_check: false }.converse();
    threads.join().map_err(|error| broken(&error))?;
    if is_shut_down { Ok(()) } else { Err(broken(&"it did not ask the server to shut down")) }
}

fn read<T: DeserializeOwned>(parameters: Value) -> Result<T, Refusal> {
    serde_json::from_value(parameters).map_err(|error| (ErrorCode::InvalidParams, error.to_string()))
}

impl Server {
    /// Returns whether the editor asked it to shut down.
    fn converse(mut self) -> bool {
        let mut is_shut_down = false;
        loop {
            let message =
                match self.connection.receiver.recv_timeout(if self.needs_check { PAUSE } else { Duration::MAX }) {
                    Ok(message) => message,
                    Err(error) if error.is_timeout() => {
                        self.needs_check = false;
                        // The panic has been reported, and the next keystroke may mend it.
                        _ = catch_unwind(AssertUnwindSafe(|| self.publish()));
                        continue;
                    }
                    Err(_) => return is_shut_down,
                };
            match message {
                Message::Request(Request { id, method, params }) => {
                    let answer = match &*method {
                        _ if is_shut_down => Err((ErrorCode::InvalidRequest, "the server has shut down".into())),
                        "shutdown" => Ok(Value::Null),
                        _ => catch_unwind(AssertUnwindSafe(|| self.answer(&method, params)))
                            .unwrap_or_else(|_| Err((ErrorCode::InternalError, "internal error".into()))),
                    };
                    is_shut_down |= method == "shutdown";
                    self.send(match answer {
                        Ok(result) => Response::new_ok(id, result),
                        Err((code, cause)) => Response::new_err(id, code as i32, cause),
                    });
                }
                Message::Notification(notice) if notice.method == "exit" => return is_shut_down,
                // The protocol has no way to answer a notice that makes no sense.
                Message::Notification(Notification { method, params }) => _ = self.hear(&method, params),
                Message::Response(_) => {}
            }
        }
    }

    fn send(&self, message: impl Into<Message>) {
        // If the editor has gone, the next receive says so.
        _ = self.connection.sender.send(message.into());
    }

    fn hear(&mut self, method: &str, parameters: Value) -> Result<(), Refusal> {
        let workspace = &mut self.workspace;
        match method {
            "textDocument/didOpen" => {
                let document = read::<DidOpenTextDocumentParams>(parameters)?.text_document;
                workspace.open.insert(path_of(&document.uri), Document { uri: document.uri, text: document.text });
                workspace.scan();
            }
            "textDocument/didChange" => {
                let DidChangeTextDocumentParams { text_document, mut content_changes } = read(parameters)?;
                if let Some((document, change)) =
                    workspace.open.get_mut(&path_of(&text_document.uri)).zip(content_changes.pop())
                {
                    document.text = change.text;
                }
            }
            "textDocument/didClose" => {
                workspace.open.remove(&path_of(&read::<DidCloseTextDocumentParams>(parameters)?.text_document.uri));
            }
            "textDocument/didSave" | "workspace/didChangeWatchedFiles" => workspace.scan(),
            _ => return Ok(()),
        }
        self.needs_check = true;
        Ok(())
    }

    fn answer(&self, method: &str, parameters: Value) -> Result<Value, Refusal> {
        let (workspace, failed) = (&self.workspace, |cause| (ErrorCode::RequestFailed, cause));
        let cursor = |parameters| Ok(Cursor::new(workspace, &read(parameters)?));
        Ok(match method {
            "textDocument/definition" => {
                json!(cursor(parameters)?.and_then(|it| navigation::definition(workspace, &it)))
            }
            "textDocument/hover" => json!(cursor(parameters)?.and_then(|it| navigation::hover(&it))),
            "textDocument/completion" => json!(cursor(parameters)?.map(|it| completion::complete(&it))),
            "textDocument/references" => {
                let ReferenceParams { text_document_position, context, .. } = read(parameters)?;
                let cursor = Cursor::widest(workspace, &text_document_position);
                json!(cursor.and_then(|it| navigation::references(workspace, &it, context.include_declaration)))
            }
            "textDocument/prepareRename" => {
                json!(cursor(parameters)?.map(|it| rename::prepare(&it)).transpose().map_err(failed)?)
            }
            "textDocument/rename" => {
                let RenameParams { text_document_position, new_name, .. } = read(parameters)?;
                let cursor = Cursor::widest(workspace, &text_document_position);
                json!(cursor.map(|it| rename::rename(workspace, &it, &new_name)).transpose().map_err(failed)?)
            }
            "textDocument/semanticTokens/full" => {
                let path = path_of(&read::<SemanticTokensParams>(parameters)?.text_document.uri);
                let outline = Outline::around(workspace, &path);
                let data = outline.file(&path).map(|file| highlighting::tokens(&outline, file));
                json!(data.map(|data| lsp_types::SemanticTokens { result_id: None, data }))
            }
            _ => return Err((ErrorCode::MethodNotFound, format!("there is no method {method}"))),
        })
    }

    /// Checks the program of each open file. Every open file is told, and any other whose messages have changed.
    fn publish(&mut self) {
        let workspace = &self.workspace;
        let mut found =
            BTreeMap::from_iter(workspace.open.iter().map(|(path, it)| (path.clone(), (it.uri.clone(), Vec::new()))));
        for main in BTreeSet::from_iter(workspace.open.keys().map(|path| workspace.mains(path).remove(0))) {
            for (path, message) in check::check(workspace, &main) {
                let (_, messages) = found.entry(path).or_insert_with_key(|path| (workspace.uri(path), Vec::new()));
                if !messages.contains(&message) {
                    messages.push(message);
                }
            }
        }
        let cleared = self
            .published
            .iter()
            .filter(|(path, _)| !found.contains_key(*path))
            .map(|(_, (uri, _))| (uri.clone(), Vec::new()));
        let changed = found
            .iter()
            .filter(|&(path, new)| workspace.open.contains_key(path) || self.published.get(path) != Some(new));
        for (uri, diagnostics) in cleared.chain(changed.map(|(_, new)| new.clone())) {
            let parameters = PublishDiagnosticsParams { uri, diagnostics, version: None };
            self.send(Notification::new("textDocument/publishDiagnostics".into(), parameters));
        }
        self.published = found;
    }
}
