//! The values that one rank knows. If it lacks one that another rank owns, it asks, puts the work aside, and tries that
//! again once the answer is here.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use slog_numbers::{Float, Number};
use slog_threads::sync::lock;

use super::atoms::Atoms;
use super::cell::{self, Numeral, Text};
use super::keys::{FIRST_TABLE, FLOAT, Keys, LARGE_INT, STRING, Tag};
use crate::partition;
use crate::word::{FIRST_KEY, Limb, Row, SmallInts, Tagged, Width, Word, tagged_int, tagged_key};

const ATOM_TAGS: [Tag; 3] = [LARGE_INT, FLOAT, STRING];

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Notice {
    /// The sender has claimed the page that starts at this key.
    Page(Word, Tag),
    /// Asks for an atom's key.
    Name(Tag, Vec<u8>),
    /// Asks what a key stands for, and, if `true`, all that the owner has inside it too.
    Open(Word, bool),
    Atom(Tag, Word, Vec<u8>),
    /// The fields are wide, whatever the database is.
    Fields(Word, Vec<Limb>),
}

/// A value that has no fields.
#[derive(Clone, Copy, Debug)]
pub enum Scalar<'a> {
    Number(Number),
    Str(&'a str),
}

#[derive(Default)]
struct Outgoing {
    /// Each with the rank that it is for.
    notices: Vec<(usize, Notice)>,
    asked: FxHashSet<Notice>,
    told: FxHashSet<(usize, Word)>,
}

pub struct Values {
    pub rank: usize,
    pub ranks: usize,
    pub small_ints: SmallInts,
    pub keys: Keys,
    strings: Atoms<Text>,
    /// Integers, and floats.
    numbers: [Atoms<Numeral>; 2],
    /// The keys of the integers from 0 up, or 0, in place of their index.
    near_ints: Box<[AtomicU64]>,
    /// Whether atoms are partitioned over the ranks, rather than all owned by rank 0.
    atoms_are_spread: bool,
    foreign_facts: FxHashMap<Word, Vec<Limb>>,
    outgoing: Mutex<Outgoing>,
}

/// Calls a method on the atoms with a tag.
macro_rules! on_atoms {
    ($values:ident, $tag:expr, $($call:tt)*) => {
        match $tag {
            STRING => $values.strings.$($call)*,
            tag => $values.numbers[(tag - LARGE_INT) as usize].$($call)*,
        }
    };
}

impl Values {
    pub fn new(rank: usize, ranks: usize, small_ints: SmallInts, keys: Keys) -> Self {
        let (strings, numbers) = (Atoms::new(STRING), [LARGE_INT, FLOAT].map(Atoms::new));
        let (near_ints, foreign_facts, outgoing) = Default::default();
        Self {
            rank,
            ranks,
            small_ints,
            keys,
            strings,
            numbers,
            near_ints,
            atoms_are_spread: false,
            foreign_facts,
            outgoing,
        }
    }

    pub fn atom_count(&self) -> usize {
        self.strings.count() + self.numbers.iter().map(Atoms::count).sum::<usize>()
    }

    pub fn atoms_are_spread(&self) -> bool {
        self.atoms_are_spread
    }

    #[inline]
    pub fn atom_owner(&self, atom: &[u8]) -> usize {
        let hash = || cell::hash(atom).wrapping_mul(partition::MULTIPLIER);
        if self.atoms_are_spread { partition::owner(partition::bucket(hash()), self.ranks) } else { 0 }
    }

    fn ask(&self, owner: usize, question: Notice) {
        let outgoing = &mut *lock(&self.outgoing);
        if outgoing.asked.insert(question.clone()) {
            outgoing.notices.push((owner, question));
        }
    }

    /// An atom's key. `None` means that its owner has been asked, so try again after two exchanges, or that the keys have
    /// run out. A string must be UTF-8, and a number eight bytes, the least first.
    #[inline]
    fn unchecked_atom(&self, tag: Tag, atom: &[u8]) -> Option<Word> {
        if let (LARGE_INT, Ok(bytes)) = (tag, atom.try_into())
            && let Some(cell) = self.near_int(i64::from_le_bytes(bytes))
        {
            return self.numbers[0].intern_at(cell, atom, &self.keys);
        }
        let owner = self.atom_owner(atom);
        if owner == self.rank {
            return on_atoms!(self, tag, intern(atom, &self.keys));
        }
        let known = on_atoms!(self, tag, find(atom));
        if known.is_none() {
            self.ask(owner, Notice::Name(tag, atom.to_vec()));
        }
        known
    }

    /// As `unchecked_atom`, for bytes from anywhere.
    #[inline]
    pub fn atom(&self, tag: Tag, atom: &[u8]) -> Option<Word> {
        if tag == STRING {
            self.string(str::from_utf8(atom).expect("a string is UTF-8"))
        } else {
            self.unchecked_atom(tag, atom)
        }
    }

    /// Whether no atom is another rank's to name.
    pub fn owns_all_atoms(&self) -> bool {
        self.ranks == 1 || self.rank == 0 && !self.atoms_are_spread
    }

    /// Makes room for about so many strings in all, which is cheaper than growing to that.
    pub fn expect_strings(&self, count: usize) {
        self.strings.expect(count);
    }

    pub fn has_string(&self, text: &str) -> bool {
        self.strings.find(text.as_bytes()).is_some()
    }

    /// Keeps a text for good, so that [`Self::strings`] need not copy those that it is given from there next.
    pub fn adopt_text(&self, text: Arc<String>) {
        self.strings.adopt(text);
    }

    /// Says that many of the integers from 0 to this will get keys. If none has yet, a rank that is alone hashes none of them.
    pub fn expect_integers(&mut self, bound: usize) {
        if self.ranks == 1 && self.near_ints.is_empty() && self.numbers[0].count() == 0 {
            self.near_ints = bytemuck::zeroed_slice_box(bound);
        }
    }

    #[inline]
    fn near_int(&self, n: i64) -> Option<&AtomicU64> {
        self.near_ints.get(usize::try_from(n).ok()?)
    }

    /// As [`Self::string`] for each, and faster, on a rank that owns all atoms.
    pub fn strings(&self, texts: &[&str]) -> Vec<Option<Word>> {
        assert!(self.owns_all_atoms());
        self.strings.intern_all(&Vec::from_iter(texts.iter().map(|text| text.as_bytes())), &self.keys)
    }

    /// As `strings`, for integers that are not their own words.
    pub fn large_ints(&self, integers: &[i64]) -> Vec<Option<Word>> {
        assert!(self.owns_all_atoms());
        let far = Vec::from_iter(integers.iter().filter(|&&n| self.near_int(n).is_none()).map(|n| n.to_le_bytes()));
        let mut far = self.numbers[0].intern_all(&Vec::from_iter(far.iter().map(|it| &it[..])), &self.keys).into_iter();
        let key = |&n: &i64| match self.near_int(n) {
            Some(cell) => self.numbers[0].intern_at(cell, &n.to_le_bytes(), &self.keys),
            None => far.next().flatten(),
        };
        integers.iter().map(key).collect()
    }

    /// As [`Self::atom`], for any integer.
    #[inline]
    pub fn int(&self, n: i64) -> Option<Word> {
        self.small_ints.word(n).or_else(|| self.atom(LARGE_INT, &n.to_le_bytes()))
    }

    /// As [`Self::atom`], for any number. Only a wide database has floats.
    #[inline]
    pub fn word(&self, number: Number) -> Option<Word> {
        match number {
            Number::Int(n) => self.int(n),
            Number::Float(x) if self.keys.width() == Width::Wide => {
                x.pack().or_else(|| self.atom(FLOAT, &x.get().to_le_bytes()))
            }
            Number::Float(_) => {
                self.keys.run_out();
                None
            }
        }
    }

    /// As [`Self::atom`], for a string.
    #[inline]
    pub fn string(&self, text: &str) -> Option<Word> {
        self.unchecked_atom(STRING, text.as_bytes())
    }

    /// What `word` stands for, if it is no fact and this rank knows.
    #[inline]
    pub fn scalar(&self, word: Word) -> Option<Scalar<'_>> {
        match self.keys.tag(word) {
            // SAFETY: an atom with this tag is the bytes of a string, from `string` or from another rank's `string`.
            STRING => Some(Scalar::Str(unsafe { str::from_utf8_unchecked(self.strings.get(word, &self.keys)?) })),
            _ => self.number(word).map(Scalar::Number),
        }
    }

    /// As [`Self::scalar`], if it is a number.
    #[inline(always)]
    pub fn number(&self, word: Word) -> Option<Number> {
        self.small_ints
            .int(word)
            .map(Number::Int)
            .or_else(|| Float::unpack(word).map(Number::Float))
            .or_else(|| self.large_number(word))
    }

    fn large_number(&self, key: Word) -> Option<Number> {
        let tag = Some(self.keys.tag(key)).filter(|tag| [LARGE_INT, FLOAT].contains(tag))?;
        let bytes =
            self.numbers[(tag - LARGE_INT) as usize].get(key, &self.keys)?.try_into().expect("interned from a number");
        if tag == FLOAT {
            Number::float(f64::from_le_bytes(bytes))
        } else {
            Some(Number::Int(i64::from_le_bytes(bytes)))
        }
    }

    /// Whether it is a number that has a key, and so may be known only to another rank.
    #[inline]
    pub fn is_large_number(&self, word: Word) -> bool {
        [LARGE_INT, FLOAT].contains(&self.keys.tag(word)) && Float::unpack(word).is_none()
    }

    /// A word as built-ins take it, unless its rank has been asked.
    pub fn tagged(&self, word: Word) -> Option<Tagged> {
        if self.keys.tag(word) > LARGE_INT {
            return Some(tagged_key(word));
        }
        self.fetch(word, false);
        let Number::Int(n) = self.number(word)? else { return None };
        Some(tagged_int(n).unwrap_or(tagged_key(word)))
    }

    /// The fields of another rank's fact, if they have been fetched.
    pub fn foreign_fields(&self, key: Word) -> Option<Row<'_>> {
        self.foreign_facts.get(&key).map(|limbs| Width::Wide.row(limbs))
    }

    /// Whether this rank knows what `word` stands for. If not, asks for it, and with `deep` for what is nested in it.
    #[inline]
    pub fn fetch(&self, word: Word, deep: bool) -> bool {
        let is_known = word < FIRST_KEY
            || self.keys.is_own(word)
            || self.foreign_facts.contains_key(&word)
            || self.scalar(word).is_some();
        if !is_known {
            self.ask(self.keys.owner(word), Notice::Open(word, deep));
        }
        is_known
    }

    /// Partitions the atoms from now on. Their keys stay as they are. Every rank must do this before one exchange.
    pub fn spread_atoms(&mut self) {
        // Or an atom that this rank must now answer for would stay among those that it may forget.
        self.forget_foreign_values();
        self.atoms_are_spread = true;
        let notices = &mut lock(&self.outgoing).notices;
        for tag in ATOM_TAGS {
            let mut hand_over = |key, atom: &[u8]| {
                if self.atom_owner(atom) != self.rank {
                    notices.push((self.atom_owner(atom), Notice::Atom(tag, key, atom.to_vec())));
                }
            };
            on_atoms!(self, tag, for_each(&mut hand_over));
        }
    }

    pub fn has_notices(&self) -> bool {
        !lock(&self.outgoing).notices.is_empty()
    }

    /// What there is to tell other ranks, each with its rank. New pages come before any of their keys.
    pub fn take_notices(&mut self) -> Vec<(usize, Notice)> {
        let mut notices = Vec::new();
        for key in self.keys.announce() {
            let others = (0..self.ranks).filter(|&rank| rank != self.rank);
            notices.extend(others.map(|rank| (rank, Notice::Page(key, self.keys.tag(key)))));
        }
        notices.append(&mut lock(&self.outgoing).notices);
        notices
    }

    /// For when a table of nested facts is emptied on every rank, since its wide keys will be handed out again.
    pub fn forget_foreign_facts(&mut self) {
        self.foreign_facts.clear();
        let Outgoing { asked, told, .. } = &mut *lock(&self.outgoing);
        asked.clear();
        told.clear();
    }

    /// Frees all that it has been told of other ranks' values. Every rank must do this while nothing is being asked.
    pub fn forget_foreign_values(&mut self) {
        self.forget_foreign_facts();
        self.strings.forget();
        self.numbers.iter_mut().for_each(Atoms::forget);
    }

    /// After a failure, which may have lost any message: forgets all that was on its way.
    pub fn abandon_notices(&mut self) {
        self.outgoing = Mutex::default();
        self.keys.announce_again();
    }

    /// `fields` gives those of this rank's own facts.
    pub fn receive<'a>(&mut self, sender: usize, notice: Notice, fields: impl Fn(Tag, u32) -> Row<'a>) {
        match notice {
            Notice::Page(key, tag) => self.keys.learn(key, tag),
            Notice::Name(tag, atom) => {
                let answer = self.atom(tag, &atom).map(|key| (sender, Notice::Atom(tag, key, atom)));
                lock(&self.outgoing).notices.extend(answer);
            }
            Notice::Open(key, deep) => self.tell(sender, key, deep, fields),
            Notice::Atom(tag, key, atom) => {
                assert!(tag != STRING || str::from_utf8(&atom).is_ok());
                let is_answerable = self.atom_owner(&atom) == self.rank;
                on_atoms!(self, tag, learn(&atom, key, is_answerable));
                lock(&self.outgoing).asked.remove(&Notice::Name(tag, atom));
            }
            Notice::Fields(key, fields) => drop(self.foreign_facts.insert(key, fields)),
        }
    }

    fn tell<'a>(&self, asker: usize, key: Word, deep: bool, fields: impl Fn(Tag, u32) -> Row<'a>) {
        let (outgoing, mut keys) = (&mut *lock(&self.outgoing), vec![key]);
        while let Some(key) = keys.pop() {
            if !self.keys.is_own(key) || !outgoing.told.insert((asker, key)) {
                continue;
            }
            let answer = match self.keys.tag(key) {
                tag @ FIRST_TABLE.. => {
                    let (fields, mut limbs) = (fields(tag, self.keys.record(key)), Vec::new());
                    keys.extend(fields.words().filter(|_| deep));
                    Width::Wide.extend(&mut limbs, fields.words());
                    Notice::Fields(key, limbs)
                }
                tag => Notice::Atom(tag, key, on_atoms!(self, tag, get(key, &self.keys)).unwrap_or_default().to_vec()),
            };
            outgoing.notices.push((asker, answer));
        }
    }
}
