//! One directive, with its parameters understood.

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;

use crate::Checked;
use crate::schema::{Relation, Schema};
use crate::syntax::ast::Directive;
use crate::syntax::token::Token;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
    /// Only its size is printed.
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Table,
    Json,
    Sqlite,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub relation: usize,
    pub direction: Direction,
    pub span: Span,
    pub(super) medium: Medium,
    /// What a heading or a database calls the relation.
    pub(super) name: String,
    /// None is standard input or output.
    pub(super) file: Option<PathBuf>,
    pub(super) delimiter: String,
    pub(super) has_header: bool,
    pub(super) is_rfc4180: bool,
    pub(super) is_compressed: bool,
    /// JSON has names for the columns and the fields.
    pub(super) has_objects: bool,
    /// For each column, where it is in a line.
    pub(super) columns: Vec<usize>,
}

impl Port {
    fn new(number: usize, relation: &Relation, directive: &Directive) -> Checked<Self> {
        let entry = |key: &str| directive.parameters.iter().rfind(|(own, _)| *own.text == *key);
        let get = |key| entry(key).map(|(_, value)| value.as_str());
        let invalid = |key, wanted| {
            Diagnostic::error(
                entry(key).map_or(directive.relation.span, |it| it.0.span),
                format!("`{key}` must be {wanted}"),
            )
        };
        let (is_input, is_rfc4180) = (directive.kind == Token::Input, get("rfc4180") == Some("true"));
        let (name, is_compressed) =
            (get("name").unwrap_or(&relation.name), get("compress").is_some_and(|it| it != "false"));
        let (medium, extension) = match (get("IO").unwrap_or("file"), is_input) {
            ("file", true) => (Medium::Table, Some("facts")),
            ("file", false) => (Medium::Table, Some(if is_compressed { "csv.gz" } else { "csv" })),
            ("stdin", true) | ("stdout" | "stdoutprintsize", false) => (Medium::Table, None),
            ("json", _) => (Medium::Json, None),
            ("jsonfile", _) => (Medium::Json, Some("json")),
            ("sqlite", _) => (Medium::Sqlite, Some("sqlite")),
            _ => return Err(invalid("IO", "`file`, `stdin`, `stdout`, `json`, `jsonfile` or `sqlite`")),
        };
        let given = get("filename").or(get("dbname"));
        let given = given.map(|it| it.strip_prefix("file:").filter(|_| medium == Medium::Sqlite).unwrap_or(it));
        let folder = Path::new(get(if is_input { "fact-dir" } else { "output-dir" }).unwrap_or_default());
        let delimiter = get("delimiter").unwrap_or(if is_rfc4180 { "," } else { "\t" }).replace("\\t", "\t");
        if delimiter.is_empty() || is_rfc4180 && delimiter.contains('"') {
            return Err(invalid("delimiter", "some text, with no quote if `rfc4180` is set"));
        }
        let (arity, listed) = (relation.columns.len(), get("columns").filter(|it| !it.is_empty()));
        let columns = listed.map_or(Some((0..arity).collect()), |it| {
            it.split(':').map(|at| at.parse::<u16>().ok().map(usize::from)).collect()
        });
        let direction = match directive.kind {
            Token::Input => Direction::In,
            Token::Output if get("IO") != Some("stdoutprintsize") => Direction::Out,
            _ => Direction::Size,
        };
        Ok(Self {
            relation: number,
            direction,
            span: directive.relation.span,
            medium,
            name: name.into(),
            file: extension
                .map(|extension| folder.join(given.map_or_else(|| format!("{name}.{extension}"), String::from))),
            delimiter,
            has_header: get("headers") == Some("true"),
            is_rfc4180,
            is_compressed,
            has_objects: get("format") == Some("object"),
            columns: columns
                .filter(|it: &Vec<_>| it.len() == arity)
                .ok_or_else(|| invalid("columns", "a position for each column, as in \"0:2\""))?,
        })
    }

    /// None, if it is standard input or output.
    pub fn path(&self, folder: &Path) -> Option<PathBuf> {
        self.file.as_ref().map(|file| folder.join(file))
    }

    /// As `-D -` makes every output.
    pub fn to_terminal(&self) -> Self {
        Self { medium: Medium::Table, file: None, has_header: true, is_compressed: false, ..self.clone() }
    }
}

pub fn ports(schema: &Schema) -> Checked<Vec<Port>> {
    let mut ports: Vec<Port> = Vec::new();
    for (relation, directive) in &schema.directives {
        let port = Port::new(*relation, &schema.relations[*relation], directive)?;
        let is_repeated =
            ports.iter().any(|it| it.relation == *relation && *it == Port { span: it.span, ..port.clone() });
        ports.extend((!is_repeated).then_some(port));
    }
    Ok(ports)
}

/// For each port, whether it writes a plain file that no other could mean, so that it need not wait for its turn.
pub fn own_files(ports: &[Port], folder: &Path) -> Vec<bool> {
    let name = |port: &Port| {
        let file = port.file.as_ref().filter(|_| port.direction == Direction::Out)?;
        Some(Path::new(file).file_name()?.to_ascii_lowercase())
    };
    let mut writers = FxHashMap::<_, usize>::default();
    ports.iter().filter_map(name).for_each(|name| *writers.entry(name).or_default() += 1);
    let is_plain = |path: PathBuf| path.symlink_metadata().ok().is_none_or(|it| it.is_file());
    let is_own = |port: &Port| {
        name(port).is_some_and(|name| writers[&name] == 1)
            && port.medium != Medium::Sqlite
            && port.path(folder).is_some_and(is_plain)
    };
    ports.iter().map(is_own).collect()
}
