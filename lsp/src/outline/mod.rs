//! The words of a whole program, with what each one names.

mod components;
mod slog;
mod souffle;
mod word;

use std::path::{Path, PathBuf};

use lsp_types::TextDocumentPositionParams;
use slog_frontend::source::Sources;
pub use word::{Class, Role, Scope, Symbol, Word, Words};

use crate::position::{offset, path_of};
use crate::workspace::Workspace;

pub struct Outline {
    pub is_souffle: bool,
    pub mains: Vec<PathBuf>,
    pub sources: Sources,
    pub words: Words,
}

/// A place in a program.
pub struct Cursor {
    pub outline: Outline,
    pub file: u32,
    pub offset: u32,
}

impl Outline {
    /// There is at least one main file.
    pub fn of(workspace: &Workspace, mains: Vec<PathBuf>) -> Self {
        let (is_souffle, mut sources) = (workspace.is_souffle(&mains[0]), Sources::default());
        workspace.closure(mains.clone()).iter().for_each(|(path, text)| _ = sources.add(&path.to_string_lossy(), text));
        let words = if is_souffle { souffle::words(&sources) } else { slog::words(&sources) };
        Self { is_souffle, mains, sources, words }
    }

    /// Of the first program that a file belongs to.
    pub fn around(workspace: &Workspace, file: &Path) -> Self {
        Self::of(workspace, workspace.mains(file)[..1].to_vec())
    }

    pub fn file(&self, path: &Path) -> Option<u32> {
        self.sources.files().iter().position(|file| Path::new(&file.name) == path).map(|file| file as u32)
    }

    pub fn occurrences(&self, symbol: &Symbol) -> impl Iterator<Item = &Word> {
        self.words.all.iter().filter(move |word| word.symbol == *symbol)
    }
}

impl Cursor {
    pub fn new(workspace: &Workspace, place: &TextDocumentPositionParams) -> Option<Self> {
        Self::within(Outline::around(workspace, &path_of(&place.text_document.uri)), place)
    }

    fn within(outline: Outline, place: &TextDocumentPositionParams) -> Option<Self> {
        let file = outline.file(&path_of(&place.text_document.uri))?;
        Some(Self { offset: offset(&outline.sources.files()[file as usize].text, place.position), outline, file })
    }

    /// As `new`, among all the programs that share a file in which the symbol occurs.
    pub fn widest(workspace: &Workspace, place: &TextDocumentPositionParams) -> Option<Self> {
        let mut cursor = Self::new(workspace, place)?;
        loop {
            let Outline { sources, mains, .. } = &cursor.outline;
            let mut files =
                Vec::from_iter(cursor.outline.occurrences(&cursor.word()?.symbol).map(|word| word.span.file));
            files.dedup();
            let mut all = mains.clone();
            for main in files.into_iter().flat_map(|file| workspace.mains(sources.files()[file as usize].name.as_ref()))
            {
                if !all.contains(&main) {
                    all.push(main);
                }
            }
            if all.len() == mains.len() {
                return Some(cursor);
            }
            cursor = Self::within(Outline::of(workspace, all), place)?;
        }
    }

    pub fn text(&self) -> &str {
        &self.outline.sources.files()[self.file as usize].text
    }

    /// The word that it is in, or else at the end of.
    pub fn word(&self) -> Option<&Word> {
        let is_here =
            |word: &&Word| word.span.file == self.file && (word.span.start..=word.span.end).contains(&self.offset);
        self.outline.words.all.iter().filter(is_here).rfind(|word| word.symbol.class != Class::Mark)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PIECES: &str = "a b do-a 1 1.5 é😀 \" \\ \n \n# ( ) [ ] { } < > , . : = $ @ ~ ; #; #| |# /* */ // ?do( !( --> <-- -- :- \
        count comp columns lattice define .decl .type .comp .init .input choice-domain";

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5_000, failure_persistence: None, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_has_words_that_lie_in_order(
            pieces in prop::collection::vec((prop::sample::select(Vec::from_iter(PIECES.split(' '))), any::<bool>()), 0..30)
        ) {
            let text: String = pieces.iter().flat_map(|&(piece, is_spaced)| [piece, if is_spaced { " " } else { "" }]).collect();
            let mut sources = Sources::default();
            sources.add("any", &text);
            for words in [slog::words(&sources), souffle::words(&sources)] {
                let bounds = words.all.iter().flat_map(|word| [word.span.start, word.span.end]);
                prop_assert!(bounds.clone().is_sorted() && bounds.into_iter().all(|at| text.is_char_boundary(at as usize)));
            }
        }
    }
}
