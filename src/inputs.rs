//! Decides which data files are read, and into which relations.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use slog_engine::{Failure, Relations};
use slog_formats::database::Database;
use slog_formats::names::relation_of;
use slog_formats::{DataFile, Kind};
use slog_frontend::nearest;
use slog_frontend::syntax::is_name;
use slog_frontend::term::Signature;
use slog_server::api::Message;

use crate::readings::Readings;
use crate::{Engine, Error};

/// The relations that every JSON file fills, whatever its name.
const JSON_RELATIONS: [&str; 3] = ["object", "field", "item"];

fn data_file(path: PathBuf, name: Option<&str>, used: &BTreeSet<Signature>) -> DataFile {
    let (stem, kind) = Kind::of(&path);
    let (relation, arity) = name.map_or_else(|| relation_of(&stem), |name| (name.into(), None));
    let arities = used.iter().filter(|signature| signature.name == relation).map(|signature| signature.arity);
    let arities = arity.map_or_else(|| arities.collect(), |arity| vec![arity]);
    DataFile::new(path, kind.unwrap_or(Kind::Table), &relation, arities)
}

fn unread(file: &DataFile, used: &BTreeSet<Signature>) -> String {
    let near = nearest(&file.relation, used.iter().map(|signature| signature.name.as_str()))
        .map(|near| format!("; did you mean `{near}`?"));
    format!("no rule or query reads `{}`{}", file.relation, near.unwrap_or_default())
}

impl Engine {
    /// Adds the facts in a data file, or in those files of a folder that the rules added so far read. The name of a file
    /// gives its relation, and its extension its format. For a program of Soufflé's, a folder is read as its `.input`s say.
    pub fn add_data(&mut self, path: impl AsRef<Path>) -> Result<(), Error> {
        if let Some(analysis) = self.analysis() {
            let ports = self.expect_inputs(&analysis, None);
            return self.read_inputs(&analysis, path.as_ref(), &ports).map(drop);
        }
        let files = self.find_data(path.as_ref(), None)?;
        self.read_data(files)
    }

    /// Adds all the facts of a saved database.
    pub fn load(&mut self, path: impl AsRef<Path>) -> Result<(), Error> {
        self.load_some(path.as_ref(), |_| true)
    }

    pub(crate) fn load_some(&mut self, path: &Path, is_wanted: impl Fn(&Signature) -> bool) -> Result<(), Error> {
        let directory = Database::open(path).map_err(Error::new)?.directory;
        let all = directory
            .relations
            .iter()
            .map(|relation| Signature::new(&relation.name, relation.arity))
            .filter(|signature| !signature.is_internal());
        let (wanted, others): (Vec<_>, Vec<_>) = all.partition(is_wanted);
        // Named, so that a misspelt query can be told the nearest.
        self.note(others.into_iter().map(|signature| (signature, Default::default())));
        let shared = self.may_share();
        let read = self.cluster.open(path, wanted, shared);
        self.accept(read)
    }

    /// The interpreter, a later run and an explanation all need the whole input on the leader.
    pub(crate) fn may_share(&self) -> bool {
        !self.settings.is_incremental && !self.settings.interprets
    }

    fn accept(&mut self, read: Result<Relations, Failure>) -> Result<(), Error> {
        let Relations { found, messages } = read.map_err(Error::failed)?;
        self.note(found);
        self.draft.messages.extend(messages.into_iter().map(Message::line));
        Ok(())
    }

    /// Says how the cells of tables are to be read, from what the rules do with them.
    fn choose_readings(&mut self, files: &mut [DataFile]) {
        if files.iter().any(DataFile::is_table) {
            let mut script = self.draft.script.clone();
            // A relation that has data is no built-in.
            let given =
                files.iter().flat_map(|file| file.arities.iter().map(|&arity| Signature::new(&file.relation, arity)));
            script.note(given.map(|signature| (signature, Default::default())));
            let compiled = script.may_compute().then(|| self.compile(&script).ok()).flatten();
            let readings = Readings::of(&script, compiled.as_ref().map(|compiled| &*compiled.program));
            files.iter_mut().for_each(|file| readings.apply(file));
            self.draft.has_tables = true;
        }
    }

    pub(crate) fn read_data(&mut self, mut files: Vec<DataFile>) -> Result<(), Error> {
        self.choose_readings(&mut files);
        let shared = self.may_share();
        self.cluster.read(&files, shared, self.settings.limits).into_iter().try_for_each(|read| self.accept(read))
    }

    /// As `add_data`, for a file of this name that has been sent. Nothing is opened.
    pub(crate) fn add_upload(&mut self, name: &str, bytes: Vec<u8>) -> Result<(), Error> {
        let mut file = data_file(name.into(), None, &self.draft.script.mentioned());
        if !is_name(&file.relation) {
            return Err(Error::new(format!("{name}: {:?} cannot be the name of a relation", file.relation)));
        }
        self.choose_readings(std::slice::from_mut(&mut file));
        let read = self.cluster.read_bytes(&file, bytes, self.settings.limits);
        self.accept(read)
    }

    fn warn(&mut self, path: &Path, text: String) {
        self.draft.messages.push(Message::line(format!("{}: warning: {text}", path.display())));
    }

    /// The files to read for one `-F`.
    pub(crate) fn find_data(&mut self, path: &Path, name: Option<&str>) -> Result<Vec<DataFile>, Error> {
        let (used, has_rules) = (self.draft.script.mentioned(), self.draft.script.has_rules());
        let is_used = |name: &str| !has_rules || used.iter().any(|signature| signature.name == name);
        let is_read = |file: &DataFile| {
            is_used(&file.relation)
                || (matches!(file.kind, Kind::Json | Kind::JsonLines) && JSON_RELATIONS.into_iter().any(is_used))
        };
        if !path.is_dir() || name.is_some() {
            let file = data_file(path.into(), name, &used);
            if name.is_none() && path == Path::new("-") || !is_name(&file.relation) && file.kind != Kind::Slog {
                return Err(Error::new(format!(
                    "{}: {:?} cannot be the name of a relation: give one with -F NAME={0}",
                    path.display(),
                    file.relation
                )));
            }
            if !is_read(&file) && (file.is_table() || file.kind == Kind::Matrix) && path.exists() {
                self.warn(path, unread(&file, &used));
            }
            return Ok(vec![file]);
        }
        let entries = path
            .read_dir()
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<Result<BTreeSet<PathBuf>, _>>());
        let mut files = Vec::new();
        for path in entries.map_err(|error| Error::new(format!("cannot read {}: {error}", path.display())))? {
            let is_hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
            if is_hidden || path.is_dir() || self.draft.script.has_read(&path) {
                continue;
            }
            let file = data_file(path.clone(), None, &used);
            match (Kind::of(&path).1, is_read(&file) && is_name(&file.relation)) {
                (Some(_), true) => files.push(file),
                (Some(_), false) => self.warn(&path, format!("left alone: {}", unread(&file, &used))),
                (None, true) if has_rules => self.warn(
                    &path,
                    format!("left alone: its extension is not known; read it with -F {}=FILE", file.relation),
                ),
                (None, _) => {}
            }
        }
        Ok(files)
    }
}
