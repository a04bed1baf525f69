//! How a program is to be read.

use std::path::PathBuf;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub include_folders: Vec<PathBuf>,
    /// Each is a list of `NAME` or `NAME=VALUE`, between spaces.
    pub macros: Vec<String>,
    pub skips_preprocessor: bool,
    /// Lets a value of any type go where another of the same primitive type is wanted.
    pub is_legacy: bool,
    pub libraries: Vec<String>,
    pub library_folders: Vec<PathBuf>,
}

impl Options {
    /// For each library, the files that it may be in. The last is a bare name, for the system to look for.
    pub fn library_files(&self) -> Vec<Vec<PathBuf>> {
        let (default, here) = (["functors".to_owned()], [PathBuf::from(".")]);
        let folders = if self.library_folders.is_empty() { &here[..] } else { &self.library_folders };
        let files = |name: &String| {
            let file = format!("{}{name}{}", std::env::consts::DLL_PREFIX, std::env::consts::DLL_SUFFIX);
            let in_folders = folders.iter().filter_map(|folder| std::path::absolute(folder.join(&file)).ok());
            in_folders.chain([PathBuf::from(&file)]).collect()
        };
        if self.libraries.is_empty() { &default[..] } else { &self.libraries }.iter().map(files).collect()
    }
}
