//! The strings, or the numbers of one kind, whose keys are other ranks', and that this rank has been told of.

use std::marker::PhantomData;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use bumpalo::Bump;
use hashbrown::HashTable;
use rustc_hash::FxHashMap;
use slog_threads::sync::lock;

use super::cell::{Encoding, hash};
use crate::word::Word;

#[derive(Default)]
struct Generation {
    /// Each key with its atom's hash and cell.
    keys: HashTable<(u64, AtomicU64, Word)>,
    cells: FxHashMap<Word, AtomicU64>,
    arena: Mutex<Bump>,
}

pub struct Foreign<E> {
    /// Those that it may forget, and those that it keeps for good.
    generations: [Generation; 2],
    encoding: PhantomData<E>,
}

impl<E: Encoding> Foreign<E> {
    pub fn new() -> Self {
        Self { generations: Default::default(), encoding: PhantomData }
    }

    pub fn count(&self) -> usize {
        self.generations.iter().map(|it| it.keys.len()).sum()
    }

    #[inline]
    pub fn get(&self, key: Word) -> Option<&[u8]> {
        // SAFETY: a cell lives as long as its generation's arena, and never changes.
        unsafe { E::read(self.generations.iter().find_map(|it| it.cells.get(&key))?) }
    }

    #[inline]
    pub fn find(&self, atom: &[u8], hash: u64) -> Option<Word> {
        // SAFETY: as in `get`.
        let is_same = |(own, cell, _): &(u64, AtomicU64, Word)| *own == hash && unsafe { E::read(cell) } == Some(atom);
        let mut generations = self.generations.iter().filter(|it| !it.keys.is_empty());
        generations.find_map(|it| it.keys.find(hash, is_same)).map(|&(.., key)| key)
    }

    /// For an atom that it lacks.
    pub fn learn(&mut self, atom: &[u8], key: Word, for_good: bool) {
        let (Generation { keys, cells, arena }, hash) = (&mut self.generations[usize::from(for_good)], hash(atom));
        // SAFETY: the arena goes only with the rest of its generation.
        let cell = unsafe { E::cell(atom, false, &lock(arena)) };
        keys.insert_unique(hash, (hash, cell.into(), key), |&(hash, ..)| hash);
        cells.insert(key, cell.into());
    }

    /// Frees the atoms that it has not learnt for good.
    pub fn forget(&mut self) {
        self.generations[0] = Generation::default();
    }
}
