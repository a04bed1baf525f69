//! Sorts values into the order of output. Comparing two strings or facts misses the cache several times, and real ones
//! start alike. So they are sorted by one *digit* at a time: some bytes, or a field. Digits are fetched together, and kept
//! beside what they are of.

use slog_frontend::term::{Term, Terms, Value};
use slog_probing::prefetch;
use slog_rt::word::Word;
use slog_threads::Pool;

const BYTES_PER_DIGIT: usize = 7;
/// Bounds the recursion.
const MOST_DIGITS: usize = 1 << 6;
const ITEMS_AHEAD: usize = 16;
/// How many items are worth another thread.
const ITEM_GRAIN: usize = 1 << 10;
/// In place of the word of a string that is no entry.
const ONLY_NESTED: Word = Word::MAX;

/// A value, with what it stands for.
pub type Entry = (Word, Value);

/// A string's bytes, or a fact's fields.
struct Item<'a, T> {
    digit: u64,
    parts: &'a [T],
    value: Value,
}

trait Digits<T>: Sync {
    const PARTS_PER_DIGIT: usize;

    /// Of the first of some parts. Digits that differ are in the order of their parts.
    fn digit(&self, parts: &[T]) -> u64;

    /// Whether some items with the same digit have the same parts there, and more after them.
    fn agree(&self, tie: &[Item<T>], first_part: usize) -> bool;
}

struct Bytes;

impl Digits<u8> for Bytes {
    const PARTS_PER_DIGIT: usize = BYTES_PER_DIGIT;

    /// The bytes, over how many they are, or over 255 if more follow.
    #[inline]
    fn digit(&self, bytes: &[u8]) -> u64 {
        if let Some(&first) = bytes.first_chunk() {
            return u64::from_be_bytes(first) | 0xFF;
        }
        bytes.iter().zip(1..).fold(bytes.len() as u64, |digit, (&byte, at)| digit | u64::from(byte) << (64 - 8 * at))
    }

    fn agree(&self, tie: &[Item<u8>], _: usize) -> bool {
        tie[0].digit as u8 == 0xFF
    }
}

struct Fields<'a> {
    terms: &'a Terms,
    /// By node: a string's place among the strings, and after those a fact's tag's among the tags. 0 for a number.
    ranks: &'a [u32],
}

impl Digits<Value> for Fields<'_> {
    const PARTS_PER_DIGIT: usize = 1;

    #[inline]
    fn digit(&self, fields: &[Value]) -> u64 {
        let Some(&field) = fields.first() else { return 0 };
        if let Some(rank @ 1..) = field.as_node().map(|node| self.ranks[node]) {
            return 1 << 63 | u64::from(rank);
        }
        let bits = self.terms.get(field).number().map_or(0, |number| (number.to_f64() + 0.0).to_bits());
        (if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }) >> 1
    }

    fn agree(&self, tie: &[Item<Value>], at: usize) -> bool {
        at + 1 < tie[0].parts.len() && tie.iter().all(|item| item.parts[at] == tie[0].parts[at])
    }
}

/// The items agree in so many digits.
fn sort_by_digits<T: Sync, D: Digits<T>>(items: &mut [Item<T>], depth: usize, context: (&D, &Terms), pool: &Pool) {
    let ((digits, terms), first) = (context, depth * D::PARTS_PER_DIGIT);
    let (count, pool) = (items.len(), &pool.worth(items.len(), 2 * ITEM_GRAIN));
    pool.for_each(&mut Vec::from_iter(items.chunks_mut(ITEM_GRAIN)), |some| {
        for at in 0..some.len() {
            some.get(at + ITEMS_AHEAD).inspect(|later| prefetch(later.parts[first..].as_ptr()));
            some[at].digit = digits.digit(&some[at].parts[first..]);
        }
    });
    pool.sort_by(items, |a, b| a.digit.cmp(&b.digit));
    let settle = |tie: &mut [Item<T>], pool: &Pool| match depth < MOST_DIGITS && digits.agree(tie, first) {
        true => sort_by_digits(tie, depth + 1, context, pool),
        false => pool.sort_by(tie, |a, b| terms.compare(a.value, b.value)),
    };
    let ties = items.chunk_by_mut(|a, b| a.digit == b.digit).filter(|tie| tie.len() > 1);
    let (large, mut small): (Vec<_>, Vec<_>) = ties.partition(|tie| 2 * pool.threads() * tie.len() > count);
    large.into_iter().for_each(|tie| settle(tie, pool));
    pool.for_each(&mut small, |tie| settle(tie, &Pool::default()));
}

/// Returns all the strings in order, and the ranks that [`Fields`] wants.
fn rank<'a>(terms: &'a Terms, tag_places: &[u32], pool: &Pool) -> (Vec<Item<'a, u8>>, Vec<u32>) {
    let (mut strings, mut ranks) = (Vec::new(), vec![0; terms.node_count()]);
    for (rank, value) in ranks.iter_mut().zip((0..).map(Value::node)) {
        match terms.get(value) {
            Term::Str(text) => strings.push(Item { digit: 0, parts: text.as_bytes(), value }),
            Term::Fact(tag, _) => *rank = u32::MAX - tag_places.len() as u32 + tag_places[tag.0 as usize],
            _ => {}
        }
    }
    sort_by_digits(&mut strings, 0, (&Bytes, terms), pool);
    strings.iter().zip(1..).for_each(|(item, rank)| ranks[node(item.value)] = rank);
    (strings, ranks)
}

fn node(value: Value) -> usize {
    value.as_node().expect("a string or a fact is a node")
}

/// The entries' values differ, and the terms are just those and what is nested in them.
pub fn sort(entries: Vec<Entry>, terms: &Terms, pool: &Pool) -> Vec<Entry> {
    let (mut tags, mut tag_places) = (Vec::from_iter(0..terms.signatures().len()), vec![0; terms.signatures().len()]);
    tags.sort_by_key(|&tag| terms.signatures()[tag].order());
    tags.iter().zip(0..).for_each(|(&tag, place)| tag_places[tag] = place);
    let (strings, ranks) = rank(terms, &tag_places, pool);

    let (mut sorted, mut words) = (Vec::with_capacity(entries.len()), vec![ONLY_NESTED; terms.node_count()]);
    let mut facts = Vec::from_iter(tags.iter().map(|_| Vec::new()));
    for (word, value) in entries {
        if value.as_node().is_none_or(|node| ranks[node] == 0) {
            sorted.push((word, value));
            continue;
        }
        words[node(value)] = word;
        if let Some((tag, parts)) = terms.as_fact(value) {
            facts[tag_places[tag.0 as usize] as usize].push(Item { digit: 0, parts, value });
        }
    }
    pool.sort_by(&mut sorted, |a, b| terms.compare(a.1, b.1));
    let fields = Fields { terms, ranks: &ranks };
    facts.iter_mut().for_each(|own| sort_by_digits(own, 0, (&fields, terms), pool));
    let values = strings.iter().map(|item| item.value).chain(facts.iter().flatten().map(|item| item.value));
    sorted.extend(values.map(|value| (words[node(value)], value)).filter(|&(word, _)| word != ONLY_NESTED));
    sorted
}

#[cfg(test)]
mod tests {
    use slog_numbers::{Float, Number};

    use super::*;

    #[test]
    fn values_of_any_length_and_likeness_sort_as_they_compare() {
        let (mut terms, longest) = (Terms::default(), MOST_DIGITS * BYTES_PER_DIGIT);
        let integers = [i64::MIN, -3, 0, 1, 1 << 60, (1 << 60) + 1, i64::MAX].map(Number::Int);
        let floats = [-1e300, -3.0, 0.0, 0.5, 1.0, 1e300].map(|x| Number::Float(Float::new(x).unwrap()));
        let mut values = Vec::from_iter(integers.into_iter().chain(floats).map(|number| terms.number(number)));
        let (nested, one) = (terms.string("only nested"), Value::small(1));
        values.extend([terms.string("b"), terms.fact("z", &[]), terms.fact("g", &[nested]), terms.fact("g", &[one])]);
        values.extend([terms.list(&[]), terms.list(&[one]), terms.list(&[one, one]), terms.fact("f", &[one])]);
        let fields = values.clone();
        for (&a, &b) in fields.iter().flat_map(|a| fields.iter().map(move |b| (a, b))) {
            values.push(terms.fact("f", &[a, b]));
        }
        for length in (1..30).chain([longest - 1, longest + 20]) {
            for ending in ["", "\0", "\0\0", "b", "ba", "é", "\u{10FFFF}"] {
                values.push(terms.string(&("a".repeat(length) + ending)));
            }
        }
        values.reverse();
        let mut wanted = Vec::from_iter((0..).zip(values));
        let sorted = [Pool::default(), Pool::new(3, true)].map(|pool| sort(wanted.clone(), &terms, &pool));
        wanted.sort_by(|a, b| terms.compare(a.1, b.1));
        assert_eq!(sorted, [wanted.clone(), wanted]);
    }
}
