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
    /// Each entry beside half of its hash, so that growing the table reads no atom.
    index: HashTable<(u32, u32)>,
    /// The entries of this rank's own keys, in the order that it handed them out.
    pub(crate) minted: Vec<u32>,
    pub(crate) foreign: FxHashMap<Word, u32>,
    pub(crate) next_key: Word,
}

fn widen(half: u32) -> u64 {
    u64::from(half) << 32 | u64::from(half)
}

pub fn hash(atom: &[u8]) -> u64 {
    FxBuildHasher.hash_one(atom)
}

impl Atoms {
    #[inline]
    pub fn get(&self, entry: u32) -> &[u8] {
        let start = entry.checked_sub(1).map_or(0, |previous| self.entries[previous as usize].0);
        &self.bytes[start..self.entries[entry as usize].0]
    }

    #[inline]
    pub fn find(&self, atom: &[u8]) -> Option<Word> {
        let half = hash(atom) as u32;
        let found = self.index.find(widen(half), |&(entry, other)| other == half && self.get(entry) == atom);
        found.map(|&(entry, _)| self.entries[entry as usize].1)
    }

    /// Returns the new entry.
    pub(crate) fn add(&mut self, atom: &[u8], key: Word) -> u32 {
        let entry = self.entries.len() as u32;
        self.bytes.extend_from_slice(atom);
        self.entries.push((self.bytes.len(), key));
        let half = hash(atom) as u32;
        self.index.insert_unique(widen(half), (entry, half), |&(_, half)| widen(half));
        entry
    }

    pub fn own(&self) -> impl ExactSizeIterator<Item = (Word, &[u8])> {
        self.minted.iter().map(|&entry| (self.entries[entry as usize].1, self.get(entry)))
    }
}
