//! The terms that some words stand for, and codes for the words that sort as those terms do. Each rank has its own, of
//! just the words that it needs.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::term::{Term, Terms, Value};
use slog_numbers::float::PACKED;
use slog_numbers::{Float, Number};
use slog_probing::prefetch;
use slog_rt::net::exchange::Failure;
use slog_rt::set::{BLOCK_BITS, Chunk, WideChunk};
use slog_rt::store::{Node, Store};
use slog_rt::values::keys::{FIRST_TABLE, FLOAT};
use slog_rt::word::{FIRST_KEY, SmallInts, Word};
use slog_threads::Pool;

use super::order::{self, Entry};
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::view::View;

/// Small integers are their own codes, and the keys that sort after them have those from here on.
const FIRST_CODE: u32 = FIRST_KEY as u32;
/// A sieve has a flag for each block of a dense range of keys, unless that would leave the cache.
const LARGEST_SIEVE: usize = 1 << 18;
/// With their terms, so many entries stay in cache.
const MOST_IN_CACHE: usize = 1 << 16;
const ROWS_FETCHED_TOGETHER: usize = 32;

#[inline]
fn is_small(block: u64) -> bool {
    block < FIRST_KEY >> BLOCK_BITS
}

/// The words that occur in some facts.
#[derive(Clone, Default)]
#[repr(align(128))]
pub struct Census {
    masks: FxHashMap<u64, u32>,
    has_small_ints: bool,
    /// Floats sort in among the small integers, which then cannot be their own codes.
    lists_small_ints: bool,
    /// Without an order, a packed float needs no code either.
    is_sorted: bool,
}

/// A census in the order of its words, both by block and one by one.
struct WordList {
    masks: Vec<(u64, u32)>,
    words: Vec<Word>,
    has_small_ints: bool,
    is_sorted: bool,
}

impl Census {
    pub fn of(views: &[View], words: &[Word], is_sorted: bool, store: &Store) -> Self {
        let count = |empty: Self| {
            let mut pieces: Vec<View> = views.iter().flat_map(View::pieces).collect();
            let mut own = vec![empty; store.pool.threads()];
            store.pool.for_each_with(usize::MAX, &mut own, &mut pieces, |census, piece| census.add(piece));
            words.iter().for_each(|&word| own[0].note(WideChunk::of(word)));
            own.into_iter().reduce(Self::merge).unwrap_or_default()
        };
        let census = count(Self { is_sorted, ..Self::default() });
        let has_floats = || census.masks.keys().any(|block| store.values.keys.tag(block << BLOCK_BITS) == FLOAT);
        if is_sorted && census.has_small_ints && has_floats() {
            return count(Self { is_sorted, lists_small_ints: true, ..Self::default() });
        }
        census
    }

    fn list(self, pool: &Pool) -> Outcome<WordList> {
        let mut masks = Vec::from_iter(self.masks);
        pool.sort_by(&mut masks, Ord::cmp);
        let chunks = masks.iter().map(|&(block, mask)| WideChunk::of(block << BLOCK_BITS).with_mask(mask));
        let words: Vec<Word> = chunks.flat_map(Chunk::words).collect();
        if words.len() > (u32::MAX - FIRST_CODE) as usize {
            return Err(Failure::fault("a rank can write at most 3 billion distinct values at a time"));
        }
        Ok(WordList { masks, words, has_small_ints: self.has_small_ints, is_sorted: self.is_sorted })
    }

    fn merge(mut self, other: Self) -> Self {
        other.masks.into_iter().for_each(|(block, mask)| *self.masks.entry(block).or_default() |= mask);
        Self { has_small_ints: self.has_small_ints || other.has_small_ints, ..self }
    }

    fn add(&mut self, view: &View) {
        for (record, key) in view.groups() {
            let mut has_facts = false;
            view.chunks(record, |chunk| {
                has_facts = true;
                self.note(chunk);
            });
            key.words().filter(|_| has_facts).for_each(|word| self.note(WideChunk::of(word)));
        }
    }

    #[inline]
    fn note(&mut self, chunk: WideChunk) {
        if is_small(chunk.block()) && !self.lists_small_ints {
            self.has_small_ints = true;
        } else if self.is_sorted || chunk.block() < PACKED >> BLOCK_BITS {
            *self.masks.entry(chunk.block()).or_default() |= chunk.mask();
        }
    }
}

pub struct Dictionary {
    pub terms: Terms,
    small_ints: SmallInts,
    has_small_ints: bool,
    /// The words that it lists, with their values, in the order of their codes.
    entries: Vec<Entry>,
    /// How many of them come before the small integers that it does not list.
    below: u32,
    /// Where each block's codes are. Those lie apart, so that the map stays in cache.
    blocks: FxHashMap<u64, u32>,
    codes: Vec<[u32; 32]>,
    /// Packed floats seldom have neighbours.
    floats: FxHashMap<Word, u32>,
}

impl Dictionary {
    /// Gives the codes of one block's words.
    #[inline]
    pub fn coder(&self, block: u64) -> impl Fn(Word) -> u32 {
        let codes = if is_small(block) && self.has_small_ints { None } else { self.blocks.get(&block) };
        let codes = codes.map(|&at| &self.codes[at as usize]);
        move |word| match codes {
            Some(codes) => codes[word as usize & 31],
            None if word < PACKED => (word as u32).wrapping_add(self.below),
            None => self.floats.get(&word).copied().unwrap_or(0),
        }
    }

    /// Gives a test of whether any of a block's words might have a code from `low` to `high`.
    pub fn sieve(&self, (low, high): (u32, u32)) -> impl Fn(u64) -> bool + Sync + use<> {
        let block_of = |code: u32| u64::from(code.saturating_sub(self.below)) >> BLOCK_BITS;
        let (small_blocks, has_small_ints) = (block_of(low)..=block_of(high), self.has_small_ints);
        let listed = self.entries.iter().take(self.place(high) + 1).skip(self.place(low));
        // By the low bits of a block.
        let mut is_listed = vec![false; self.entries.len().next_power_of_two().min(LARGEST_SIEVE)];
        let mask = is_listed.len() - 1;
        listed.for_each(|(word, _)| is_listed[(word >> BLOCK_BITS) as usize & mask] = true);
        move |block| match is_small(block) && has_small_ints {
            true => small_blocks.contains(&block),
            false => is_listed[block as usize & mask],
        }
    }

    #[inline]
    pub fn code(&self, word: Word) -> u32 {
        self.coder(word >> BLOCK_BITS)(word)
    }

    #[inline]
    pub fn entry(&self, code: u32) -> Entry {
        match code.checked_sub(self.below).map(|word| (word.into(), self.small_ints.int(word.into()))) {
            None => self.entries[code as usize],
            Some((word, Some(n))) => (word, Value::int(n).expect("a small integer")),
            Some((_, None)) => self.entries[(code - FIRST_CODE) as usize],
        }
    }

    /// Cuts codes into rows. Each of their terms is three cache misses away, which those of a few rows wait for together.
    #[inline]
    pub fn rows<'a>(&self, codes: &'a [u32], width: usize) -> impl Iterator<Item = &'a [u32]> {
        let is_large = self.entries.len() > MOST_IN_CACHE;
        codes.chunks(if is_large { width * ROWS_FETCHED_TOGETHER } else { usize::MAX }).flat_map(move |some| {
            if is_large {
                self.fetch(some);
            }
            some.chunks_exact(width)
        })
    }

    fn fetch(&self, codes: &[u32]) {
        let entries = codes.iter().filter_map(|&code| self.entries.get(self.place(code)));
        entries.clone().for_each(|entry| prefetch(entry));
        let values = entries.map(|&(_, value)| value);
        self.fetch_terms(values.clone());
        self.fetch_terms(values.filter_map(|value| self.terms.as_fact(value)).flat_map(|(_, fields)| fields).copied());
    }

    fn fetch_terms(&self, values: impl Iterator<Item = Value> + Clone) {
        values.clone().for_each(|value| self.terms.prefetch(value));
        values.for_each(|value| self.terms.prefetch_parts(value));
    }

    /// Among the entries: that of a code, or for a small integer that of the next.
    #[inline]
    fn place(&self, code: u32) -> usize {
        code.min(self.below).max(code.saturating_sub(FIRST_CODE)) as usize
    }

    /// In two passes, so that the cache misses of each overlap.
    pub fn values_of(&self, words: &[Word]) -> Vec<Value> {
        let codes = Vec::from_iter(words.iter().map(|&word| if word < PACKED { self.code(word) } else { 0 }));
        let value = |(&word, code)| Float::unpack(word).and_then(Value::packed).unwrap_or_else(|| self.entry(code).1);
        words.iter().zip(codes).map(value).collect()
    }

    pub fn has_numbers(&self) -> bool {
        self.has_small_ints || self.entries.first().is_some_and(|&(_, first)| self.terms.get(first).number().is_some())
    }

    pub fn has_facts(&self) -> bool {
        self.entries.last().is_some_and(|&(_, last)| matches!(self.terms.get(last), Term::Fact(..)))
    }

    /// Every rank must make one at the same time, since they ask each other about their keys.
    pub fn new(database: &mut Database, network: &mut Network, census: Census) -> Outcome<Self> {
        let list = census.list(database.pool())?;
        network.fetch_all(&mut database.store, &list.words)?;
        Ok(Self::of(database, list))
    }

    /// For a rank that is alone.
    pub fn local(database: &Database, census: Census) -> Outcome<Self> {
        Ok(Self::of(database, census.list(database.pool())?))
    }

    fn of(database: &Database, WordList { mut masks, words, has_small_ints, is_sorted }: WordList) -> Self {
        let ((terms, values), small_ints) = (terms_of(database, &words), database.store.values.small_ints);
        // Until they have been sorted, they have the places of their words, so that no code is put in a map at random.
        let mut entries: Vec<Entry> = (0..).zip(values).collect();
        if is_sorted {
            entries = order::sort(entries, &terms, database.pool());
        }
        let is_below =
            |(_, value): &&Entry| !has_small_ints || matches!(terms.get(*value), Term::Int(n) if n < small_ints.lowest);
        let (below, mut by_place) = (entries.iter().take_while(is_below).count() as u32, vec![0; words.len()]);
        for ((word, _), rank) in entries.iter_mut().zip(0..) {
            by_place[*word as usize] = if rank < below { rank } else { rank + FIRST_CODE };
            *word = words[*word as usize];
        }
        masks.truncate(masks.partition_point(|&(block, _)| block < PACKED >> BLOCK_BITS));
        let (blocks, mut coded) = (masks.iter().map(|it| it.0).zip(0..).collect(), words.into_iter().zip(by_place));
        let of_block = |&(_, mask): &(u64, u32)| {
            let mut codes = [0; 32];
            coded.by_ref().take(mask.count_ones() as usize).for_each(|(word, code)| codes[word as usize & 31] = code);
            codes
        };
        let codes = masks.iter().map(of_block).collect();
        Self { terms, small_ints, has_small_ints, entries, below, blocks, codes, floats: coded.collect() }
    }
}

/// The words must differ, and this rank must know all that they hold. The terms are sealed.
pub fn terms_of(database: &Database, words: &[Word]) -> (Terms, Vec<Value>) {
    let (store, mut terms, mut known) = (&database.store, Terms::default(), FxHashMap::<Word, Value>::default());
    let relations: FxHashMap<u32, RelId> =
        database.catalog.indexes.iter().map(|indexes| (indexes[0].table, indexes[0].rel)).collect();
    let value = |known: &FxHashMap<Word, Value>, word: Word| {
        let plain = match store.values.number(word) {
            Some(Number::Int(n)) => Value::int(n),
            Some(Number::Float(x)) => Value::packed(x),
            None => None,
        };
        plain.or_else(|| known.get(&word).copied())
    };
    let (mut values, mut stack, mut row) = (Vec::with_capacity(words.len()), Vec::new(), Vec::new());
    // Otherwise no word is ever looked for again.
    let has_facts = words.iter().any(|&word| store.values.keys.tag(word) >= FIRST_TABLE);
    for &word in words {
        let mut last = value(&known, word);
        stack.extend(last.is_none().then_some(word));
        while let Some(&key) = stack.last() {
            // Several of the facts on the stack may have waited for it.
            if stack.len() > 1 && known.contains_key(&key) {
                stack.pop();
                continue;
            }
            let term = match store.node(key).expect("it has been fetched") {
                Node::Number(Number::Int(n)) => Term::Int(n),
                Node::Number(Number::Float(x)) => Term::Float(x),
                Node::Str(text) => Term::Str(text),
                Node::Fact(table, fields) => {
                    row.clear();
                    row.extend(fields.words().filter_map(|field| value(&known, field)));
                    if row.len() < fields.count() {
                        stack.extend(fields.words().filter(|&field| value(&known, field).is_none()));
                        continue;
                    }
                    Term::Fact(
                        terms.tag(&database.program.relation(relations[&table.0]).signature.name, row.len()),
                        &row,
                    )
                }
            };
            let own = terms.add_new(term);
            known.extend(has_facts.then_some((key, own)));
            stack.pop();
            last = Some(own);
        }
        values.extend(last);
    }
    (terms, values)
}
