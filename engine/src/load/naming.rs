//! Finds the keys of the values in some inputs, on any thread. Those that other ranks own are asked for all at once.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::term::{Term, Terms, Value};
use slog_rt::store::Store;
use slog_rt::values::Values;
use slog_rt::values::keys::{FLOAT, LARGE_INT, STRING, Tag};
use slog_rt::word::{FIRST_WORD, Limb, SmallInts, Word};
use slog_threads::sync::lock;

use crate::failure::{Outcome, out_of_keys};
use crate::network::Network;

/// A word that is not yet known.
pub const UNKNOWN: Word = 0;
/// One that has been asked for.
pub const ASKED: Word = 1;

/// Few enough that what their lookups fetch stays in the cache.
const NAMED_AT_ONCE: usize = 1 << 9;
const FEWEST_TOGETHER: usize = 32;
/// An input's text is adopted if, of so many of its nodes, the strings that the store has are under this part of the bytes.
const NODES_SAMPLED: usize = 128;
const WASTED_PART: usize = 8;

/// For a value that needs no key.
#[inline]
fn own_word(small_ints: SmallInts, value: Value) -> Option<Word> {
    value.as_int().map_or(value.as_packed(), |n| small_ints.word(n))
}

/// As `own_word`, where there is sure to be one. It has no branch.
#[inline]
pub fn sure_word(small_ints: SmallInts, value: Value) -> Word {
    value.as_packed().unwrap_or(((value.bits() >> 1) - small_ints.lowest + FIRST_WORD as i64) as Word)
}

#[derive(Default)]
struct Questions {
    /// For each rank: a tag, a length and the bytes of each atom.
    parcels: Vec<Vec<u32>>,
    /// For each rank, what each question is about: an input's number, and its value.
    subjects: Vec<Vec<(usize, Value)>>,
    integers: FxHashSet<i64>,
}

pub struct Naming<'a> {
    /// By input: its terms, and the slot of their first node.
    inputs: Vec<(&'a Terms, usize)>,
    /// So many integers from 0 up have the first slots, which is cheaper than hashing each cell.
    near: usize,
    /// By slot: its word, and in a bit, which stays in cache, whether a thread has undertaken to name it.
    words: Box<[AtomicU64]>,
    taken: Box<[AtomicU64]>,
    /// The keys of the other integers, if another rank owns them.
    far: FxHashMap<i64, Word>,
    questions: Mutex<Questions>,
}

impl<'a> Naming<'a> {
    pub fn new(inputs: impl Iterator<Item = &'a Terms>, ranks: usize, near: usize) -> Self {
        let mut slots = near;
        let place = |terms: &'a Terms| {
            slots += terms.node_count();
            (terms, slots - terms.node_count())
        };
        let inputs = inputs.map(place).collect();
        let questions =
            Questions { parcels: vec![Vec::new(); ranks], subjects: vec![Vec::new(); ranks], ..Default::default() };
        let (words, taken) = (bytemuck::zeroed_slice_box(slots), bytemuck::zeroed_slice_box(slots / 64 + 1));
        Self { inputs, near, words, taken, far: FxHashMap::default(), questions: questions.into() }
    }

    #[inline]
    fn slot_number(&self, first_node: usize, value: Value) -> Option<usize> {
        value.as_node().map(|node| first_node + node).or(value.as_int().map(|n| n as usize).filter(|&n| n < self.near))
    }

    #[inline]
    fn slot(&self, input: usize, value: Value) -> Option<&AtomicU64> {
        self.slot_number(self.inputs[input].1, value).map(|at| &self.words[at])
    }

    /// The word of one input's value, or [`ASKED`]. A nested fact is [`UNKNOWN`] until it is given to `remember`.
    #[inline]
    pub fn word(&self, values: &Values, input: usize, value: Value) -> Word {
        if let Some(word) = own_word(values.small_ints, value) {
            return word;
        }
        let slot = self.slot(input, value);
        match slot.map_or(UNKNOWN, |slot| slot.load(Relaxed)) {
            UNKNOWN => {
                let word = self.name(values, input, value);
                slot.inspect(|slot| slot.store(word, Relaxed));
                word
            }
            word => word,
        }
    }

    /// As `word` for an input's values once they have been named, but for the *far* integers, which have no slots.
    pub fn known(&self, small_ints: SmallInts, input: usize) -> impl Fn(Value) -> Word + Copy {
        let (near, nodes) = (&self.words[..self.near], &self.words[self.inputs[input].1..]);
        move |value| match value.as_node() {
            Some(node) => nodes[node].load(Relaxed),
            None => own_word(small_ints, value)
                .or_else(|| Some(near.get(value.as_int()? as usize)?.load(Relaxed)))
                .unwrap_or(UNKNOWN),
        }
    }

    /// Comes before an input's cells are named. Where nearly all its strings are new, the store keeps them where they are.
    pub fn offer_text(&self, values: &Values, input: usize, text: &Arc<String>) {
        let (terms, mut bytes) = (self.inputs[input].0, [0; 2]);
        // An odd step meets every column.
        for node in (0..terms.node_count()).step_by((terms.node_count() / NODES_SAMPLED) | 1) {
            if let Term::Str(string) = terms.get(Value::node(node)) {
                bytes[usize::from(values.has_string(string))] += string.len();
            }
        }
        let [new, known] = bytes;
        if values.owns_all_atoms() && WASTED_PART * known < new + known {
            values.adopt_text(text.clone());
        }
    }

    /// As `word` for each cell but the far integers, in their order. Many are named together, which is faster.
    pub fn name_cells(&self, values: &Values, input: usize, cells: impl Iterator<Item = Value>) {
        let (first_node, small_ints, mut unnamed) = (self.inputs[input].1, values.small_ints, Vec::new());
        for cell in cells.filter(|&cell| own_word(small_ints, cell).is_none()) {
            let Some(at) = self.slot_number(first_node, cell) else { continue };
            let (flags, flag) = (&self.taken[at / 64], 1 << (at % 64));
            if flags.load(Relaxed) & flag == 0 && flags.fetch_or(flag, Relaxed) & flag == 0 {
                self.inputs[input].0.prefetch(cell);
                unnamed.push(cell);
                if unnamed.len() == NAMED_AT_ONCE {
                    self.name_all(values, input, &std::mem::take(&mut unnamed));
                }
            }
        }
        self.name_all(values, input, &unnamed);
    }

    /// Gives the far integers among some cells their words, or [`ASKED`].
    pub fn name_far<'w>(&self, values: &Values, cells: impl Iterator<Item = (Value, &'w mut Word)>) {
        let mut far = cells.filter(|&(cell, _)| self.is_far(values.small_ints, cell)).peekable();
        if !values.owns_all_atoms() {
            return far.for_each(|(cell, word)| *word = self.word(values, 0, cell));
        }
        let (mut places, mut unnamed, mut waiting) = (FxHashMap::default(), Vec::new(), Vec::new());
        while far.peek().is_some() {
            for (cell, word) in far.by_ref().take(NAMED_AT_ONCE) {
                let place = *places.entry(cell).or_insert(unnamed.len());
                unnamed.extend(cell.as_int().filter(|_| place == unnamed.len()));
                waiting.push((place, word));
            }
            let words = values.large_ints(&unnamed);
            waiting.drain(..).for_each(|(place, word)| *word = words[place].unwrap_or(UNKNOWN));
            places.clear();
            unnamed.clear();
        }
    }

    #[inline]
    fn is_far(&self, small_ints: SmallInts, value: Value) -> bool {
        value.as_int().is_some_and(|n| n as usize >= self.near && small_ints.word(n).is_none())
    }

    fn name_all(&self, values: &Values, input: usize, unnamed: &[Value]) {
        if unnamed.len() < FEWEST_TOGETHER || !values.owns_all_atoms() {
            return unnamed.iter().for_each(|&value| _ = self.word(values, input, value));
        }
        let (terms, mut texts, mut integers) = (self.inputs[input].0, Vec::new(), Vec::new());
        unnamed.iter().for_each(|&value| terms.prefetch_parts(value));
        unnamed.iter().for_each(|&value| match terms.get(value) {
            Term::Str(text) => texts.push(text),
            Term::Int(n) => integers.push(n),
            _ => {}
        });
        let [mut texts, mut integers] = [values.strings(&texts), values.large_ints(&integers)].map(Vec::into_iter);
        for &value in unnamed {
            let word = match terms.get(value) {
                Term::Str(_) => texts.next().flatten().unwrap_or(UNKNOWN),
                Term::Int(_) => integers.next().flatten().unwrap_or(UNKNOWN),
                _ => self.name(values, input, value),
            };
            self.slot(input, value).inspect(|slot| slot.store(word, Relaxed));
        }
    }

    fn name(&self, values: &Values, input: usize, value: Value) -> Word {
        let atom = |tag: Tag, atom: &[u8]| match values.atom_owner(atom) {
            owner if owner == values.rank => values.atom(tag, atom).unwrap_or(UNKNOWN),
            owner => self.ask(owner, tag, atom, (input, value)),
        };
        match self.inputs[input].0.get(value) {
            Term::Int(n) => self.far.get(&n).copied().unwrap_or_else(|| atom(LARGE_INT, &n.to_le_bytes())),
            Term::Float(x) => atom(FLOAT, &x.get().to_le_bytes()),
            Term::Str(text) if values.ranks == 1 => values.string(text).unwrap_or(UNKNOWN),
            Term::Str(text) => atom(STRING, text.as_bytes()),
            Term::Fact(..) => UNKNOWN,
        }
    }

    fn ask(&self, owner: usize, tag: Tag, atom: &[u8], subject: (usize, Value)) -> Word {
        let questions = &mut *lock(&self.questions);
        if subject.1.as_int().is_none_or(|n| questions.integers.insert(n)) {
            questions.subjects[owner].push(subject);
            let parcel = &mut questions.parcels[owner];
            parcel.extend([tag, atom.len() as u32]);
            let start = parcel.len();
            parcel.resize(start + atom.len().div_ceil(4), 0);
            bytemuck::cast_slice_mut(&mut parcel[start..])[..atom.len()].copy_from_slice(atom);
        }
        ASKED
    }

    pub fn remember(&mut self, input: usize, value: Value, word: Word) {
        match self.slot(input, value) {
            Some(slot) => slot.store(word, Relaxed),
            None => self.far.extend(value.as_int().map(|n| (n, word))),
        }
    }

    /// Gets the answers.
    pub fn settle(&mut self, store: &mut Store, network: &mut Network) -> Outcome {
        let Questions { parcels, subjects, .. } = std::mem::take(&mut *lock(&self.questions));
        let (width, questions) = (store.width(), network.all_to_all(parcels, 0)?.0);
        let answers = questions.iter().map(|parcel| answer(&store.values, parcel)).collect::<Outcome<_>>()?;
        network.notify(store, 0)?;
        let answers = network.all_to_all(answers, 0)?.0;
        for ((input, value), word) in
            subjects.into_iter().flatten().zip(answers.iter().flat_map(|parcel| width.row(parcel).words()))
        {
            self.remember(input, value, word);
        }
        Ok(())
    }
}

fn answer(values: &Values, mut questions: &[u32]) -> Outcome<Vec<Limb>> {
    let mut answers = Vec::new();
    while let [tag, length, rest @ ..] = questions {
        let (padded, rest) = rest.split_at(length.div_ceil(4) as usize);
        let key = values.atom(*tag, &bytemuck::cast_slice(padded)[..*length as usize]).ok_or_else(out_of_keys)?;
        values.keys.width().push(&mut answers, key);
        questions = rest;
    }
    Ok(answers)
}
