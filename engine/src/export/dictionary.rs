//! The terms that some words stand for, and codes for the words that sort as those terms do.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::term::{Term, Terms, Value};
use slog_rt::net::exchange::Failure;
use slog_rt::set::{BLOCK_BITS, Chunk, WideChunk, normalise};
use slog_rt::store::Node;
use slog_rt::word::{FIRST_KEY, SmallInts, Word};
use slog_threads::Pool;

use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::view::View;

/// Small integers are their own codes, and the keys that sort after them have those from here on.
const FIRST_CODE: u32 = FIRST_KEY as u32;

/// The keys that occur in some facts.
#[derive(Default)]
#[repr(align(128))]
pub struct Census {
    keys: FxHashMap<u64, u32>,
    pub has_small_ints: bool,
    pub facts: u64,
}

impl Census {
    pub fn of(views: &[View], pool: &Pool) -> Self {
        let mut pieces: Vec<View> = views.iter().flat_map(View::pieces).collect();
        let mut own: Vec<Self> = (0..pool.threads()).map(|_| Self::default()).collect();
        pool.for_each_with(usize::MAX, &mut own, &mut pieces, |census, piece| census.add(piece));
        own.into_iter().reduce(Self::merge).unwrap_or_default()
    }

    fn merge(mut self, other: Self) -> Self {
        other.keys.into_iter().for_each(|(block, mask)| *self.keys.entry(block).or_default() |= mask);
        Self { has_small_ints: self.has_small_ints || other.has_small_ints, facts: self.facts + other.facts, ..self }
    }

    fn add(&mut self, view: &View) {
        for (record, key) in view.groups() {
            let before = self.facts;
            view.chunks(record, |chunk| {
                self.facts += u64::from(chunk.mask().count_ones());
                self.note(chunk);
            });
            if self.facts > before {
                key.words().for_each(|word| self.note(WideChunk::of(word)));
            }
        }
    }

    #[inline]
    fn note(&mut self, chunk: WideChunk) {
        if chunk.block() < FIRST_KEY >> BLOCK_BITS {
            self.has_small_ints = true;
        } else {
            *self.keys.entry(chunk.block()).or_default() |= chunk.mask();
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
    codes: FxHashMap<u64, [u32; 32]>,
}

impl Dictionary {
    /// Gives the codes of one block's words.
    #[inline]
    pub fn coder(&self, block: u64) -> impl Fn(Word) -> u32 {
        let codes = if block < FIRST_KEY >> BLOCK_BITS { None } else { self.codes.get(&block) };
        move |word| codes.map_or((word as u32).wrapping_add(self.below), |codes| codes[word as usize & 31])
    }

    /// Whether any of a block's words might have a code from `low` to `high`.
    #[inline]
    pub fn may_have(&self, block: u64, (low, high): (u32, u32)) -> bool {
        let (first, coder) = (block << BLOCK_BITS, self.coder(block));
        (0..32).fold(false, |any, offset| any | (low..=high).contains(&coder(first + offset)))
    }

    #[inline]
    pub fn code(&self, word: Word) -> u32 {
        self.coder(word >> BLOCK_BITS)(word)
    }

    #[inline]
    pub fn value(&self, code: u32) -> Value {
        match code.checked_sub(self.below).map(|word| self.small_ints.int(word.into())) {
            None => self.values[code as usize],
            Some(Some(n)) => Value::int(n).expect("a small integer"),
            Some(None) => self.values[(code - FIRST_CODE) as usize],
        }
    }

    /// Pools the census on the first `holders` ranks. The others get an empty dictionary.
    pub fn new(
        database: &mut Database,
        network: &mut Network,
        census: &Census,
        holders: usize,
        is_sorted: bool,
    ) -> Outcome<Self> {
        let own = census.keys.iter().map(|(&block, &mask)| WideChunk::of(block << BLOCK_BITS).with_mask(mask));
        let own: Vec<u32> = own.flat_map(bytemuck::cast::<_, [u32; 4]>).collect();
        let parcels = (0..network.size()).map(|rank| if rank < holders { own.clone() } else { Vec::new() }).collect();
        let mut chunks: Vec<WideChunk> = bytemuck::pod_collect_to_vec(&network.all_to_all(parcels, 0)?.0.concat());
        normalise(&mut chunks);
        let keys: Vec<Word> = chunks.into_iter().flat_map(Chunk::words).collect();
        if keys.len() > (u32::MAX - FIRST_CODE) as usize {
            return Err(Failure::fault(
                "one file or answer can hold at most 3 billion distinct strings and nested facts",
            ));
        }
        network.fetch_all(&mut database.store, &keys)?;
        let ((terms, values), small_ints) = (terms_of(database, &keys), database.store.values.small_ints);
        let mut entries: Vec<(Word, Value)> = keys.into_iter().zip(values).collect();
        if is_sorted {
            database.pool().sort_by(&mut entries, |a, b| terms.compare(a.1, b.1));
        }
        let is_below = |(_, value): &&(Word, Value)| value.as_int().is_some_and(|n| n < small_ints.lowest);
        let below = entries.iter().take_while(is_below).count() as u32;
        let mut codes: FxHashMap<u64, [u32; 32]> = FxHashMap::default();
        for (&(key, _), place) in entries.iter().zip(0..) {
            codes.entry(key >> BLOCK_BITS).or_default()[key as usize & 31] =
                if place < below { place } else { place + FIRST_CODE };
        }
        Ok(Self { terms, small_ints, values: entries.into_iter().map(|(_, value)| value).collect(), below, codes })
    }
}

fn terms_of(database: &Database, keys: &[Word]) -> (Terms, Vec<Value>) {
    let (store, mut terms, mut known) = (&database.store, Terms::default(), FxHashMap::<Word, Value>::default());
    let relations: FxHashMap<u32, RelId> =
        database.catalog.indexes.iter().map(|indexes| (indexes[0].table, indexes[0].rel)).collect();
    let (mut stack, mut row): (Vec<Word>, _) = (keys.iter().rev().copied().collect(), Vec::new());
    while let Some(&key) = stack.last() {
        let value = match store.node(key).expect("it has been fetched") {
            Node::Int(n) => Value::int(n).expect("stored integers are in range"),
            Node::Str(text) => terms.intern(Term::Str(text)),
            Node::Fact(table, fields) => {
                let value = |field: &Word| {
                    store.values.small_ints.int(*field).and_then(Value::int).or_else(|| known.get(field).copied())
                };
                row.clear();
                row.extend(fields.words().filter_map(|field| value(&field)));
                if row.len() < fields.count() {
                    stack.extend(fields.words().filter(|field| value(field).is_none()));
                    continue;
                }
                terms.fact(&database.program.relation(relations[&table.0]).signature.name, &row)
            }
        };
        known.insert(key, value);
        stack.pop();
    }
    (terms, keys.iter().map(|key| known[key]).collect())
}
