//! Keeps a partitioned table's sweeps in step on all ranks. Left to itself, a rank would run through its levels while the
//! news for the first of them was still on its way, and then have to fire them all again.

use super::crossing::Crossing;
use super::order::Turn;

/// Added to a level of the next sweep.
const NEXT_SWEEP: u32 = 1 << 31;

/// How many firings pay for one of the exchanges in which ranks find levels.
const FIRINGS_PER_EXCHANGE: u64 = 64;
/// Where groups fire again less often than this, levels would save less than waiting for other ranks costs.
const FIRINGS_PER_REPEAT: u64 = 16;

/// How far a rank has come with a table. The least of all ranks' is how far the table has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Some of what this level has derived has yet to arrive.
    During(u32),
    /// What is still to be fed in this sweep lies beyond this level.
    After(u32),
    /// This sweep is over, and the next starts beyond this level.
    NextSweepAfter(u32),
    AtRest,
}

impl From<Standing> for u32 {
    fn from(standing: Standing) -> Self {
        match standing {
            Standing::During(level) => 2 * level,
            Standing::After(level) => 2 * level + 1,
            Standing::NextSweepAfter(level) => NEXT_SWEEP + level,
            Standing::AtRest => Self::MAX,
        }
    }
}

impl From<u32> for Standing {
    fn from(mark: u32) -> Self {
        match mark {
            u32::MAX => Self::AtRest,
            NEXT_SWEEP.. => Self::NextSweepAfter(mark - NEXT_SWEEP),
            _ if mark.is_multiple_of(2) => Self::During(mark / 2),
            _ => Self::After(mark / 2),
        }
    }
}

/// What a rank says to finding new levels. They are found when the least of all ranks' is `Wants`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    /// It is still tracing.
    NotYet,
    Wants,
    Indifferent,
}

/// What an agenda has come to, at an exchange.
pub struct Position {
    pub firings: u64,
    /// It has work in hand that may be of any level.
    pub lags: bool,
    pub sweep: u32,
    /// Of the first groups that wait.
    pub next: Option<Turn>,
}

/// How far a table may fire before the next exchange.
#[derive(Default)]
pub struct Horizon {
    /// The level of the table's last standing, and the last that may fire.
    passed: u32,
    pub last_level: u32,
    /// The lowest that has been readied since the rank last had nothing in hand.
    lowest_fired: Option<u32>,
    /// How many firings there had been at the last exchange, and how many exchanges their messages may still need.
    firings: u64,
    hops_left: usize,
    /// The firings by which the last levels will have been paid for.
    paid_at: u64,
    /// Nothing that has fired fires again until it has had new levels.
    pub wants_levels: bool,
    pub graph: Crossing,
}

impl Horizon {
    pub fn note_firing(&mut self, level: u32) {
        self.lowest_fired = Some(self.lowest_fired.map_or(level, |lowest| lowest.min(level)));
    }

    /// What a firing derives may need so many `hops` to come back to the table.
    pub fn report(&mut self, Position { firings, lags, sweep, next }: Position, hops: usize) -> (Standing, Wish) {
        let has_fired = std::mem::replace(&mut self.firings, firings) != firings;
        self.hops_left = if has_fired { hops } else { self.hops_left.saturating_sub(1) };
        let wish = match self.wants_levels {
            _ if self.hops_left > 0 => Wish::NotYet,
            true => Wish::Wants,
            false => Wish::Indifferent,
        };
        if lags || self.hops_left > 1 {
            return (Standing::During(self.lowest_fired.unwrap_or(self.passed)), wish);
        }
        let before = |turn: Turn| turn.level.saturating_sub(1);
        let next_in_sweep = next.filter(|turn| turn.sweep == sweep).map(before);
        let standing = match self.lowest_fired.take().into_iter().chain(next_in_sweep).min() {
            Some(level) => Standing::After(level),
            None => next.map(before).map_or(Standing::AtRest, Standing::NextSweepAfter),
        };
        (standing, wish)
    }

    /// Takes in so many levels from the standing of the whole table. Returns the level of that, unless it is at rest.
    pub fn advance(&mut self, standing: Standing, levels: u32) -> Option<u32> {
        (self.passed, self.last_level) = match standing {
            Standing::During(level) => (level, level + levels - 1),
            Standing::After(level) | Standing::NextSweepAfter(level) => (level, level + levels),
            Standing::AtRest => return None,
        };
        Some(self.passed)
    }

    /// After so many firings. The repeats are those of groups that had fired before, and those that wait to.
    pub fn is_worth_levels(&self, firings: u64, repeats: u64) -> bool {
        firings >= self.paid_at && FIRINGS_PER_REPEAT * repeats >= firings
    }

    /// For new levels, which have taken so many exchanges.
    pub fn restart(&mut self, firings: u64, exchanges: u64) {
        self.paid_at = firings + FIRINGS_PER_EXCHANGE * exchanges;
        (self.passed, self.last_level, self.lowest_fired, self.wants_levels) = (0, 1, None, false);
    }
}
