//! The strings, or the large integers, that one rank knows: those that it owns, and those that it has asked about.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::word::Word;

#[derive(Default)]
pub struct Atoms {
    bytes: Vec<u8>,
    /// For each atom, where its bytes end, and its key.
    entries: Vec<(usize, Word)>,
    index: HashTable<u32>,
    /// The entries of this rank's own keys, in the order that it handed them out.
    pub(crate) minted: Vec<u32>,
    pub(crate) foreign: FxHashMap<Word, u32>,
    pub(crate) next_key: Word,
}

fn slice<'a>(bytes: &'a [u8], entries: &[(usize, Word)], entry: u32) -> &'a [u8] {
    let start = entry.checked_sub(1).map_or(0, |previous| entries[previous as usize].0);
    &bytes[start..entries[entry as usize].0]
}

pub fn hash(atom: &[u8]) -> u64 {
    FxBuildHasher.hash_one(atom)
}

impl Atoms {
    #[inline]
    pub fn get(&self, entry: u32) -> &[u8] {
        slice(&self.bytes, &self.entries, entry)
    }

    #[inline]
    pub fn find(&self, atom: &[u8]) -> Option<Word> {
        self.index.find(hash(atom), |&entry| self.get(entry) == atom).map(|&entry| self.entries[entry as usize].1)
    }

    /// Returns the new entry.
    pub(crate) fn add(&mut self, atom: &[u8], key: Word) -> u32 {
        let entry = self.entries.len() as u32;
        self.bytes.extend_from_slice(atom);
        self.entries.push((self.bytes.len(), key));
        self.index.insert_unique(hash(atom), entry, |&entry| hash(slice(&self.bytes, &self.entries, entry)));
        entry
    }

    pub fn own(&self) -> impl ExactSizeIterator<Item = (Word, &[u8])> {
        self.minted.iter().map(|&entry| (self.entries[entry as usize].1, self.get(entry)))
    }
}
