//! Bounds what interning sets may waste. Where they all differ, each addition would copy one, and none is ever freed. So only
//! repeats earn credit, and nothing is interned without it.

use slog_threads::Pool;

/// Times, in chunks read: to make a set, to work out a union, and to look a list up, each beside reading the chunks.
const SET_PRICE: i64 = 64;
const UNION_PRICE: i64 = 16;
const LOOKUP_PRICE: i64 = 2;
/// What a known union saves, with all that a private set would cost later: of adding one chunk, and of adding more.
const SAVINGS: [i64; 2] = [8, 24];
/// What a refusal earns of either kind of credit, since a table's sets may come to repeat.
const TRICKLE: i64 = 3;
/// A table starts with so many thousands of each, for its first sets, which seldom do.
const FIRST: usize = 128;

/// One shard's.
#[derive(Clone, Copy, Default)]
pub struct Credit {
    pub(super) time: i64,
    /// In bytes. Interned sets may take as many as the groups' own chunks would have.
    pub(super) room: i64,
}

impl Credit {
    /// For a user with a bound of its own.
    pub(super) const UNLIMITED: Self = Self { time: i64::MAX / 2, room: i64::MAX / 2 };

    pub fn first(pool: &Pool) -> Self {
        let first = 1000 * pool.grain(FIRST) as i64;
        Self { time: first, room: first }
    }

    pub fn share(self, parts: usize) -> Self {
        Self { time: self.time / parts as i64, room: self.room / parts as i64 }
    }

    /// Whether a set of so many bytes may be made.
    #[inline]
    pub(super) fn allows(&mut self, bytes: usize) -> bool {
        let allows = self.time > 0 && self.room > bytes as i64;
        if !allows {
            (self.time, self.room) = (self.time + TRICKLE, self.room + TRICKLE);
        }
        allows
    }

    pub(super) fn pay_for_set(&mut self, chunks: usize, bytes: usize) {
        (self.time, self.room) = (self.time - SET_PRICE - 2 * chunks as i64, self.room - bytes as i64);
    }

    pub(super) fn pay_for_union(&mut self, chunks: usize) {
        self.time -= UNION_PRICE + chunks as i64;
    }

    #[inline]
    pub(super) fn pay_for_lookup(&mut self, chunks: usize) {
        self.time -= LOOKUP_PRICE + chunks as i64;
    }

    /// For a known union that adds so many chunks.
    #[inline]
    pub(super) fn earn_time(&mut self, chunks: usize) {
        self.time += SAVINGS[usize::from(chunks > 1)] + chunks as i64;
    }

    /// For bytes by which a group has grown.
    #[inline]
    pub(super) fn earn_room(&mut self, bytes: usize) {
        self.room += bytes as i64;
    }
}
