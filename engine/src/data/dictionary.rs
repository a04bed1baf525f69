//! The terms that some words stand for, and codes for the words that sort as those terms do.

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::RelId;
use slog_frontend::term::{Term, Terms, Value};
use slog_rt::set::{BLOCK_BITS, Chunk, block, chunk_of, words};
use slog_rt::store::Node;
use slog_rt::word::{FIRST_KEY, SmallInts, Word};

use super::View;
use crate::Outcome;
use crate::rank::Rank;

/// The keys that occur in some facts.
#[derive(Default)]
pub struct Census {
    keys: FxHashMap<u32, u32>,
    pub has_small_ints: bool,
    pub facts: u64,
}

impl Census {
    pub fn add(&mut self, view: &View) {
        for (record, key) in view.records().filter_map(|record| Some((record, view.key(record)?))) {
            let before = self.facts;
            view.chunks(record, |chunk| {
                self.facts += u64::from((chunk as u32).count_ones());
                self.note(chunk);
            });
            if self.facts > before {
                key.iter().for_each(|&word| self.note(chunk_of(word)));
            }
        }
    }

    #[inline]
    fn note(&mut self, chunk: Chunk) {
        if block(chunk) < FIRST_KEY >> BLOCK_BITS {
            self.has_small_ints = true;
        } else {
            *self.keys.entry(block(chunk)).or_default() |= chunk as u32;
        }
    }
}

/// Ranks that build one from the same census build the same.
pub struct Dictionary {
    pub terms: Terms,
    small_ints: SmallInts,
    /// The values of the keys, in the order of their codes.
    pub values: Vec<Value>,
    /// How many of them come before the small integers.
    below: u32,
    /// By block.
    codes: FxHashMap<u32, [u32; 32]>,
}

impl Dictionary {
    /// Gives the codes of one block's words.
    #[inline]
    pub fn coder(&self, block: u32) -> impl Fn(Word) -> u32 {
        let codes = if block < FIRST_KEY >> BLOCK_BITS { None } else { self.codes.get(&block) };
        move |word| codes.map_or(word.wrapping_add(self.below), |codes| codes[word as usize & 31])
    }

    /// Whether any of a block's words might have a code from `low` to `high`.
    #[inline]
    pub fn may_have(&self, block: u32, (low, high): (u32, u32)) -> bool {
        let (first, coder) = (block << BLOCK_BITS, self.coder(block));
        (0..32).fold(false, |any, offset| any | (low..=high).contains(&coder(first + offset)))
    }

    #[inline]
    pub fn code(&self, word: Word) -> u32 {
        self.coder(word >> BLOCK_BITS)(word)
    }

    #[inline]
    pub fn value(&self, code: u32) -> Value {
        match code.checked_sub(self.below).map(|word| self.small_ints.int(word)) {
            None => self.values[code as usize],
            Some(Some(n)) => Value::int(n).expect("a small integer"),
            Some(None) => self.values[(code - FIRST_KEY) as usize],
        }
    }
}

impl Rank {
    /// Pools the census on the first `holders` ranks. The others get an empty dictionary.
    pub fn dictionary(&mut self, census: &Census, holders: usize, is_sorted: bool) -> Outcome<Dictionary> {
        let own: Vec<u32> = census.keys.iter().flat_map(|(&block, &mask)| [block, mask]).collect();
        let parcels =
            (0..self.exchange.size()).map(|rank| if rank < holders { own.clone() } else { Vec::new() }).collect();
        let parcels = self.exchange.all_to_all(parcels, 0)?.0;
        let chunks = parcels
            .iter()
            .flat_map(|parcel| parcel.chunks(2))
            .map(|pair| u64::from(pair[0]) << 32 | u64::from(pair[1]));
        let mut keys: Vec<Word> = chunks.flat_map(words).collect();
        keys.sort_unstable();
        keys.dedup();
        self.fetch_all(keys.clone())?;
        let (terms, values) = self.terms_of(&keys);
        let mut entries: Vec<(Word, Value)> = keys.into_iter().zip(values).collect();
        let small_ints = self.machine.store.small_ints;
        if is_sorted {
            entries.sort_unstable_by(|a, b| terms.compare(a.1, b.1));
        }
        let below =
            entries.iter().take_while(|(_, value)| value.as_int().is_some_and(|n| n < small_ints.lowest)).count()
                as u32;
        let mut codes: FxHashMap<u32, [u32; 32]> = FxHashMap::default();
        for (&(key, _), place) in entries.iter().zip(0..) {
            codes.entry(key >> BLOCK_BITS).or_default()[key as usize & 31] =
                if place < below { place } else { place + FIRST_KEY };
        }
        Ok(Dictionary {
            terms,
            small_ints,
            values: entries.into_iter().map(|(_, value)| value).collect(),
            below,
            codes,
        })
    }

    /// Asks the owners of these keys, and of all that is nested in them, what they stand for.
    pub fn fetch_all(&mut self, mut waiting: Vec<Word>) -> Outcome {
        if self.exchange.size() == 1 {
            return Ok(());
        }
        let mut seen = FxHashSet::default();
        self.persist(|store| {
            let mut stack = std::mem::take(&mut waiting);
            while let Some(key) = stack.pop() {
                if !store.fetch(key, true) {
                    waiting.push(key);
                } else if let Some(Node::Fact(_, fields)) = store.node(key) {
                    stack.extend(fields.iter().filter(|&&field| field >= FIRST_KEY && seen.insert(field)));
                }
            }
            waiting.is_empty()
        })
    }

    fn terms_of(&self, keys: &[Word]) -> (Terms, Vec<Value>) {
        let (store, mut terms, mut known) =
            (&self.machine.store, Terms::default(), FxHashMap::<Word, Value>::default());
        let relations: FxHashMap<u32, RelId> =
            self.catalog.indexes.iter().map(|indexes| (indexes[0].table, indexes[0].rel)).collect();
        let (mut stack, mut row): (Vec<Word>, _) = (keys.iter().rev().copied().collect(), Vec::new());
        while let Some(&key) = stack.last() {
            let value = match store.node(key).expect("it has been fetched") {
                Node::Int(n) => Value::int(n).expect("stored integers are in range"),
                Node::Str(text) => terms.intern(Term::Str(text)),
                Node::Fact(table, fields) => {
                    let value = |field: &Word| {
                        store.small_ints.int(*field).and_then(Value::int).or_else(|| known.get(field).copied())
                    };
                    row.clear();
                    row.extend(fields.iter().filter_map(value));
                    if row.len() < fields.len() {
                        stack.extend(fields.iter().filter(|field| value(field).is_none()));
                        continue;
                    }
                    terms.fact(&self.program.relation(relations[&table.0]).signature.name, &row)
                }
            };
            known.insert(key, value);
            stack.pop();
        }
        (terms, keys.iter().map(|key| known[key]).collect())
    }
}
