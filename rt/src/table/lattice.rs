//! Writes a lattice's table, in which every set has one word, and a new word may replace it.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::Relaxed;

use super::frontier::{Change, Priority};
use super::hash::Hash;
use super::insert::{self, ACCOUNT, KEY, with_shape};
use super::writer::{AT_ONCE, Few, Full, Keep, Lookup, Writer};
use crate::set::{Chunk, OwnedSet};
use crate::values::{Scalar, Values};
use crate::word::{FIRST_KEY, Limb, Word};

impl Keep {
    #[inline(always)]
    fn scalar(word: Word, values: &Values) -> Scalar<'_> {
        let known = values.number(word).map(Scalar::Number).or_else(|| values.scalar(word));
        known.expect("a lattice is offered only numbers and strings that its rank knows")
    }

    #[inline(always)]
    fn prefers(self, new: Word, old: Word, values: &Values) -> bool {
        let direction = match self {
            _ if new == old => return false,
            Self::Latest => return true,
            Self::Least => Ordering::Less,
            Self::Greatest => Ordering::Greater,
        };
        // Small integers are in the order of their words.
        if new.max(old) < FIRST_KEY {
            return new.cmp(&old) == direction;
        }
        match [new, old].map(|word| Self::scalar(word, values)) {
            [Scalar::Number(new), Scalar::Number(old)] => old.extreme(new, direction) == new,
            [Scalar::Str(new), Scalar::Str(old)] => new.cmp(old) == direction,
            // A typed comparison holds of no string.
            [new, _] => matches!(new, Scalar::Number(_)),
        }
    }

    /// Close values may have the same.
    #[inline(always)]
    pub(super) fn priority(self, word: Word, values: &Values) -> Priority {
        if self == Self::Latest {
            return 0;
        }
        let ascending = match Self::scalar(word, values) {
            Scalar::Number(number) => {
                let bits = (number.to_f64() as f32).to_bits();
                if bits >> 31 == 0 { bits | 1 << 31 } else { !bits }
            }
            Scalar::Str(text) => u32::from_be_bytes(std::array::from_fn(|at| *text.as_bytes().get(at).unwrap_or(&0))),
        };
        if self == Self::Least { ascending } else { !ascending }
    }
}

/// Carries out inserts of single chunks, and takes them off the front of the slice.
pub fn offer(
    writer: &mut Writer,
    (keep, values): (Keep, &Values),
    inserts: &mut &[Limb],
    accounts: &mut [u64],
) -> Result<(), Full> {
    with_shape!(writer.records.shape(), |C, limbs| {
        let (stride, finder) = (insert::stride(limbs, C::WIDTH), writer.records.finder(limbs));
        while !inserts.is_empty() {
            let ((some, rest), mut lookups) = (inserts.split_at(inserts.len().min(AT_ONCE * stride)), Few::new());
            for at in (KEY..KEY + some.len()).step_by(stride) {
                let hash = Hash::of(&some[at..][..limbs]);
                finder.prefetch_slots(hash);
                lookups.push(Lookup { hash, at: at as u32, record: 0 });
            }
            writer.locate(lookups.items(), some, limbs)?;
            for (lookup, insert) in lookups.items().iter().zip(some.chunks_exact(stride)) {
                for word in insert::facts::<C>(insert).words() {
                    accounts[insert[ACCOUNT] as usize] += u64::from(replace::<C>(writer, (keep, values), lookup, word));
                }
            }
            *inserts = rest;
        }
    });
    Ok(())
}

/// Says whether the word was taken.
#[inline(always)]
fn replace<C: Chunk>(writer: &mut Writer, (keep, values): (Keep, &Values), lookup: &Lookup, word: Word) -> bool {
    // SAFETY: the record has been located, and the writer is given only the keys of its own shards.
    let set = unsafe { &mut *writer.records.payload(lookup.record).cast::<OwnedSet<C>>() };
    let old = set.view().handle().words().next();
    if old.is_some_and(|old| !keep.prefers(word, old, values)) {
        return false;
    }
    *set = OwnedSet::of(word);
    writer.bounds.inspect(|bounds| bounds.note(writer.records.words(lookup.record)[0].load(Relaxed), word));
    if old.is_some() {
        writer.tally.replaced += 1
    } else {
        writer.tally.facts += 1
    }
    if writer.has_frontier {
        let change = Change::new(keep.priority(word, values), lookup.record, word);
        writer
            .shard(lookup)
            .frontier
            .push(change, old.filter(|_| keep != Keep::Latest).map(|old| keep.priority(old, values)));
    }
    true
}
