//! Finds the keys of the strings and large integers in an input. Those that other ranks own are asked for all at once.

use rustc_hash::FxHashMap;
use slog_rt::keys::{LARGE_INT, STRING, Tag};
use slog_rt::store::Store;
use slog_rt::word::Word;

use crate::Outcome;
use crate::rank::{Rank, out_of_keys};

/// A word that is not yet known.
pub const UNKNOWN: Word = 0;
/// One that has been asked for.
pub const ASKED: Word = 1;

/// What is waiting for an answer.
#[derive(Clone, Copy)]
enum Asker {
    Int(i64),
    /// A batch's number, and a node of it.
    Node(u32, u32),
}

pub struct Naming {
    /// The keys of the integers from 0 up, which is cheaper than hashing each cell.
    near: Vec<Word>,
    /// The keys of the other integers, if another rank owns them.
    far: FxHashMap<i64, Word>,
    /// For each rank: a tag, a length and the bytes of each atom.
    questions: Vec<Vec<u32>>,
    askers: Vec<Vec<Asker>>,
}

impl Naming {
    pub fn new(ranks: usize, cells: usize) -> Self {
        let (questions, askers) = (vec![Vec::new(); ranks], vec![Vec::new(); ranks]);
        Self { near: vec![UNKNOWN; cells], far: FxHashMap::default(), questions, askers }
    }

    #[inline]
    fn atom(&mut self, store: &mut Store, tag: Tag, atom: &[u8], asker: Asker) -> Word {
        let owner = store.atom_owner(atom);
        if owner == store.rank {
            return store.atom(tag, atom).unwrap_or(UNKNOWN);
        }
        self.askers[owner].push(asker);
        let questions = &mut self.questions[owner];
        questions.extend([tag, atom.len() as u32]);
        let start = questions.len();
        questions.resize(start + atom.len().div_ceil(4), 0);
        bytemuck::cast_slice_mut(&mut questions[start..])[..atom.len()].copy_from_slice(atom);
        ASKED
    }

    /// An integer's word, or [`ASKED`].
    #[inline]
    pub fn int(&mut self, store: &mut Store, n: i64) -> Word {
        let known = || self.near.get(n as usize).or_else(|| self.far.get(&n)).copied().filter(|&word| word != UNKNOWN);
        store.small_ints.word(n).or_else(known).unwrap_or_else(|| {
            let word = self.atom(store, LARGE_INT, &n.to_le_bytes(), Asker::Int(n));
            if word == ASKED || (n as usize) < self.near.len() {
                self.remember(n, word);
            }
            word
        })
    }

    fn remember(&mut self, n: i64, word: Word) {
        *self.near.get_mut(n as usize).unwrap_or_else(|| self.far.entry(n).or_default()) = word;
    }

    /// The word of a string that is a batch's node, or [`ASKED`].
    pub fn string(&mut self, store: &mut Store, text: &str, batch: usize, node: usize) -> Word {
        self.atom(store, STRING, text.as_bytes(), Asker::Node(batch as u32, node as u32))
    }

    /// Gets the answers. `named` is given those for strings, each with its batch and node.
    pub fn settle(&mut self, rank: &mut Rank, mut named: impl FnMut(usize, usize, Word)) -> Outcome {
        let questions = rank.exchange.all_to_all(std::mem::take(&mut self.questions), 0)?.0;
        let answers = questions.into_iter().map(|parcel| answer(&mut rank.machine.store, &parcel));
        let answers = answers.collect::<Outcome<_>>()?;
        rank.meet(0)?;
        let answers = rank.exchange.all_to_all(answers, 0)?.0;
        for (asker, word) in std::mem::take(&mut self.askers).into_iter().flatten().zip(answers.into_iter().flatten()) {
            match asker {
                Asker::Int(n) => self.remember(n, word),
                Asker::Node(batch, node) => named(batch as usize, node as usize, word),
            }
        }
        Ok(())
    }
}

fn answer(store: &mut Store, mut questions: &[u32]) -> Outcome<Vec<Word>> {
    let mut answers = Vec::new();
    while let [tag, length, rest @ ..] = questions {
        let (padded, rest) = rest.split_at(length.div_ceil(4) as usize);
        answers.push(store.atom(*tag, &bytemuck::cast_slice(padded)[..*length as usize]).ok_or_else(out_of_keys)?);
        questions = rest;
    }
    Ok(answers)
}
