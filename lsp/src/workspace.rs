//! The files that the editor has open and those around them, and which of them make one program.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use lsp_types::Uri;
use slog_formats::Kind;
use slog_formats::names::relation_of;
use slog_souffle::{Options, is_souffle};
use walkdir::{DirEntry, WalkDir};

use crate::position::{identity, uri_of};

/// Bounds on the search of a folder, which may be someone's whole home.
const MOST_ENTRIES: usize = 50_000;
const LARGEST_SCANNED: u64 = 1 << 22;
const PROGRAM_EXTENSIONS: [&str; 3] = ["slog", "dl", "project"];

#[derive(Clone)]
pub struct Document {
    pub uri: Uri,
    pub text: String,
}

#[derive(Clone, Default)]
pub struct Workspace {
    pub folders: Vec<PathBuf>,
    pub options: Options,
    pub open: BTreeMap<PathBuf, Document>,
    /// What each program file on disk includes.
    includes: BTreeMap<PathBuf, Vec<PathBuf>>,
    /// The relations that data files are named after.
    pub tables: BTreeSet<String>,
}

fn is_worth_entering(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    entry.depth() == 0 || !name.starts_with('.') && !["target", "node_modules"].contains(&&*name)
}

impl Workspace {
    /// What the editor has, or else what is on disk.
    pub fn read(&self, path: &Path) -> Result<String, String> {
        match self.open.get(&identity(path)) {
            Some(document) => Ok(document.text.clone()),
            // A pipe or a device could keep the server waiting for ever.
            None if path.exists() && !path.is_file() || path == Path::new("-") => {
                Err(format!("{} is not a file", path.display()))
            }
            None => slog_formats::read_text(path),
        }
    }

    pub fn uri(&self, path: &Path) -> Uri {
        let path = identity(path);
        self.open.get(&path).map_or_else(|| uri_of(&path), |document| document.uri.clone())
    }

    pub fn is_souffle(&self, main: &Path) -> bool {
        is_souffle(main, &self.read(main).unwrap_or_default())
    }

    /// Looks through the folders, and beside each open file.
    pub fn scan(&mut self) {
        let beside = BTreeSet::from_iter(self.open.keys().filter_map(|path| path.parent()));
        let walks =
            beside.into_iter().map(|it| WalkDir::new(it).max_depth(2)).chain(self.folders.iter().map(WalkDir::new));
        let entries =
            walks.flat_map(|walk| walk.into_iter().filter_entry(is_worth_entering).flatten().take(MOST_ENTRIES));
        let (mut programs, mut tables) = (Vec::new(), BTreeSet::new());
        for entry in entries.filter(|entry| !entry.file_type().is_dir()) {
            if entry.path().extension().is_some_and(|own| PROGRAM_EXTENSIONS.iter().any(|it| own == *it)) {
                programs.push(identity(entry.path()));
            } else if let (stem, Some(_)) = Kind::of(entry.path()) {
                tables.insert(relation_of(&stem).0);
            }
        }
        let mut includes = BTreeMap::new();
        while let Some(path) = programs.pop() {
            if !includes.contains_key(&path)
                && path.metadata().is_ok_and(|it| it.is_file() && it.len() <= LARGEST_SCANNED)
            {
                let included = self.included(&path, &slog_formats::read_text(&path).unwrap_or_default());
                programs.extend(included.clone());
                includes.insert(path, included);
            }
        }
        (self.includes, self.tables) = (includes, tables);
    }

    /// The file that a line includes, if it is such a line, and under whatever condition.
    pub fn target(&self, from: &Path, line: &str) -> Option<PathBuf> {
        let name = line.trim_start().strip_prefix(['#', '.'])?.trim_start().strip_prefix("include")?;
        let name = name.trim_start().strip_prefix(['"', '<'])?.split(['"', '>']).next()?;
        let folders = from.parent().into_iter().chain(self.options.include_folders.iter().map(PathBuf::as_path));
        folders.map(|folder| identity(&folder.join(name))).find(|path| path.is_file() || self.open.contains_key(path))
    }

    fn included(&self, path: &Path, text: &str) -> Vec<PathBuf> {
        text.lines().filter_map(|line| self.target(path, line)).collect()
    }

    /// The files that include this one, however indirectly, and that nothing includes. Those that are open come first.
    pub fn mains(&self, file: &Path) -> Vec<PathBuf> {
        let mut includes = self.includes.clone();
        includes.extend(self.open.iter().map(|(path, document)| (path.clone(), self.included(path, &document.text))));
        let (mut mains, mut seen, mut stack) = (Vec::new(), BTreeSet::from([file]), vec![file]);
        while let Some(file) = stack.pop() {
            let includers = includes.iter().filter(|(_, included)| included.iter().any(|it| it == file));
            let includers = Vec::from_iter(includers.map(|(path, _)| path.as_path()));
            mains.extend(includers.is_empty().then(|| file.to_owned()));
            stack.extend(includers.into_iter().filter(|path| seen.insert(path)));
        }
        mains.sort_by_key(|main| (!self.open.contains_key(main), main.clone()));
        if mains.is_empty() { vec![file.into()] } else { mains }
    }

    /// These files and all that they include, each with its text.
    pub fn closure(&self, mut stack: Vec<PathBuf>) -> BTreeMap<PathBuf, String> {
        let mut files = BTreeMap::new();
        while let Some(path) = stack.pop() {
            if !files.contains_key(&path)
                && let Ok(text) = self.read(&path)
            {
                stack.extend(self.included(&path, &text));
                files.insert(path, text);
            }
        }
        files
    }
}
