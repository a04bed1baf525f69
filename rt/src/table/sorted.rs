//! An *ordered link*: a table's records, sorted by the hash of some columns and then by the number in another.
//!
//! Records come in batches. Each becomes a sorted run, and a run that is not much longer than the next is merged with it,
//! so that there are few to search. A link may also know the *extent* of a second column over each stretch of a run, and so pass
//! over the intervals that start early enough, but end too soon.

use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ops::{ControlFlow, Range};

use rustc_hash::FxBuildHasher;
use slog_numbers::Number;

use crate::word::Word;

/// A stretch has 2 to the power of this many listings, or shorter stretches.
const STRETCH_BITS: usize = 3;
/// Where so many parts of a range may match, the first match is near, and the rest is not worth sifting.
const MOST_PARTS_TO_FIRST_MATCH: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Listing {
    group: u32,
    /// In two halves, so that there is no padding.
    size: [u32; 2],
    record: u32,
}

impl Listing {
    pub const RECORD: usize = std::mem::offset_of!(Self, record);
    /// Its eight bytes are never all 0.
    pub const SIZE: usize = std::mem::offset_of!(Self, size);

    pub fn record(&self) -> u32 {
        self.record
    }

    /// Among a typed language's floats, an integer stands for the float with its bits.
    #[inline]
    pub fn size(number: Number, has_float_bits: bool) -> f64 {
        match number {
            Number::Int(bits) if has_float_bits => f64::from_bits(bits as u64),
            _ => number.to_f64(),
        }
    }

    /// A large integer may share its size with its neighbours.
    pub fn new(group: impl Iterator<Item = Word>, size: f64, record: u32) -> Self {
        let bits = if size < 0.0 { !size.to_bits() } else { size.to_bits() | 1 << 63 };
        let hash = group.fold(0, |hash, word| FxBuildHasher.hash_one((hash, word)));
        Self { group: hash as u32, size: [(bits >> 32) as u32, bits as u32], record }
    }
}

/// The least and the greatest of some numbers.
#[derive(Clone, Copy)]
pub struct Extent(f64, f64);

impl Extent {
    pub const NONE: Self = Self(f64::INFINITY, f64::NEG_INFINITY);

    /// A NaN may be anywhere.
    pub fn of(size: f64) -> Self {
        if size.is_nan() { Self(f64::NEG_INFINITY, f64::INFINITY) } else { Self(size, size) }
    }

    fn around(all: impl Iterator<Item = Self>) -> Self {
        all.fold(Self::NONE, |all, one| Self(all.0.min(one.0), all.1.max(one.1)))
    }
}

struct Run {
    listings: Vec<Listing>,
    /// If there is a second column, its extent over each stretch, from the shortest to one of the whole run.
    extents: Vec<Vec<Extent>>,
}

impl Run {
    fn new(listings: Vec<Listing>, extent: Option<impl Fn(u32) -> Extent>) -> Self {
        let shortest = extent.map(|extent| {
            let around = |stretch: &[Listing]| Extent::around(stretch.iter().map(|listing| extent(listing.record)));
            Vec::from_iter(listings.chunks(1 << STRETCH_BITS).map(around))
        });
        let longer = |parts: &Vec<Extent>| {
            let stretches = parts.chunks(1 << STRETCH_BITS).map(|stretch| Extent::around(stretch.iter().copied()));
            (parts.len() > 1).then(|| stretches.collect())
        };
        Self { extents: std::iter::successors(shortest, longer).collect(), listings }
    }

    fn between(&self, low: Listing, high: Listing) -> Range<usize> {
        let start = self.listings.partition_point(|listing| *listing < low);
        let rest = &self.listings[start..];
        // Most ranges are short. A search of the whole run begins with listings that are in the cache.
        let (first, stretch) = match [4, 16, 64].into_iter().find(|&at| rest.get(at).is_none_or(|it| *it > high)) {
            Some(reach) => (start, &rest[..rest.len().min(reach)]),
            None => (0, &self.listings[..]),
        };
        start..first + stretch.partition_point(|listing| *listing <= high)
    }

    /// Visits the parts of a range, within one stretch of a level, whose second column may lie in one of the spans.
    fn sift(
        &self,
        (level, range): (usize, Range<usize>),
        sieve: &Sieve,
        visit: &mut impl FnMut(Range<usize>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let bits = STRETCH_BITS * level;
        let Extent(least, most) = self.extents[level][range.start >> bits >> STRETCH_BITS];
        if !sieve.spans.iter().any(|&(low, high)| low <= most && least <= high) {
            return ControlFlow::Continue(());
        }
        if level == 0 || sieve.spans.iter().any(|&(low, high)| low <= least && most <= high) {
            return visit(range);
        }
        let mut parts = range.start >> bits..range.end.div_ceil(1 << bits);
        let sift = |part: usize| {
            self.sift((level - 1, range.start.max(part << bits)..range.end.min((part + 1) << bits)), sieve, visit)
        };
        if sieve.extreme == Some(Ordering::Greater) { parts.rev().try_for_each(sift) } else { parts.try_for_each(sift) }
    }

    fn visit_sifted<'a>(&'a self, range: Range<usize>, sieve: &Sieve, visit: &mut impl FnMut(&'a [Listing])) {
        let mut count = 0;
        _ = self.sift((self.extents.len() - 1, range.clone()), sieve, &mut |part| {
            count += 1;
            let rest = sieve.extreme.filter(|_| count > MOST_PARTS_TO_FIRST_MATCH);
            visit(match rest {
                None => &self.listings[part],
                Some(Ordering::Greater) => &self.listings[range.start..part.end],
                Some(_) => &self.listings[part.start..range.end],
            });
            rest.map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
        });
    }
}

/// What a search wants of the second column.
pub struct Sieve<'a> {
    pub spans: &'a [(f64, f64)],
    /// The end from which each slice is read, if that stops at the first match.
    pub extreme: Option<Ordering>,
}

#[derive(Default)]
pub struct SortedRecords {
    runs: Vec<Run>,
    /// Those whose number has no place in the order, which any search must try.
    pub unplaced: Vec<Listing>,
}

impl SortedRecords {
    /// `extent` is that of a record's second column, if the link has one.
    pub fn add(&mut self, mut listings: Vec<Listing>, extent: Option<impl Fn(u32) -> Extent>) {
        while let Some(earlier) = self.runs.pop_if(|earlier| earlier.listings.len() <= 2 * listings.len()) {
            listings = [earlier.listings, listings].concat();
        }
        // It finds the runs that are in order already.
        listings.sort();
        self.runs.push(Run::new(listings, extent));
    }

    /// Visits some slices that have all the group's records from `low` to `high`, or those whose `second` column is in a span.
    #[inline]
    pub fn between<'a>(
        &'a self,
        group: &[Word],
        (low, high): (f64, f64),
        second: Option<&Sieve>,
        visit: &mut impl FnMut(&'a [Listing]),
    ) {
        let (low, high) =
            (Listing::new(group.iter().copied(), low, 0), Listing::new(group.iter().copied(), high, u32::MAX));
        for run in &self.runs {
            match (run.between(low, high), second) {
                (range, _) if range.is_empty() => {}
                (range, Some(sieve)) => run.visit_sifted(range, sieve, visit),
                (range, None) => visit(&run.listings[range]),
            }
        }
    }

    pub fn bytes(&self) -> usize {
        let extents = self.runs.iter().flat_map(|run| &run.extents).map(|level| size_of_val(&level[..]));
        self.runs.iter().map(|run| size_of_val(&run.listings[..])).chain(extents).sum()
    }
}
