//! Whether a relation is better off on rank 0 or partitioned. Costs are efforts: one row visited is 1.

use std::fmt;

use crate::settings::{BYTES_PER_FACT, Tuning};

/// The work that is still to come, as a multiple of the work so far.
const HORIZON: f64 = 16.0;
/// The estimates are rough, and there is no way back.
const MARGIN: f64 = 0.9;
const EXCHANGE: f64 = 2000.0;
/// Where ranks exchange anyway, a relation whose facts lead to this many rows at each step is worth the exchanges that it adds.
const BURDEN: f64 = EXCHANGE / 4.0;
/// A recursion often starts narrow.
const FEWEST_SUPERSTEPS: u64 = 64;
/// Planning one variant again, and compiling it now and then.
const PLAN: u64 = 1 << 12;
/// Compiling one rule, for each of the facts that make a relation worth a look.
const COMPILING: f64 = 2.0;
/// Sending a chunk to its owner, and inserting it there.
const MOVE: f64 = 32.0;
/// Finding a group, as a number of chunks that could be read instead.
const CHUNKS_PER_KEY: f64 = 8.0;
/// How many times larger than a copy of a plain relation a mirror may be.
const MIRRORED: u64 = 4;
/// What later rules are taken to spend on each fact of a finished relation.
const EFFORT_PER_FACT: f64 = 256.0;

/// What a stratum has done so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub effort: u64,
    /// The groups and the chunks that it has fired.
    pub entries: u64,
    pub chunks: u64,
    /// The steps that had to follow one another.
    pub frontiers: u64,
    pub supersteps: u64,
    /// One of the relations that it writes is partitioned, and sends its facts about.
    pub is_exchanging: bool,
    /// The rows that the relation in question has led to.
    pub own_rows: u64,
    /// A move has them all planned again.
    pub variants: u64,
}

impl Activity {
    /// Whether this rank has spent more on exchanges than on work.
    pub fn is_starved(&self) -> bool {
        self.supersteps >= FEWEST_SUPERSTEPS && EXCHANGE * self.supersteps as f64 > self.effort as f64
    }

    /// Whether the relation, however small, gives rank 0 more work than moving it, and an exchange at each step, would.
    fn is_burden(&self, tuning: &Tuning) -> bool {
        self.own_rows as f64
            >= (BURDEN * self.frontiers as f64).max(tuning.spread_wide.max(PLAN * self.variants) as f64)
    }
}

/// How a relation's rules fare once it is partitioned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locality {
    /// They send each result to its owner.
    Travels,
    /// Each rank has a slice of every set, and its recursion stays there.
    Sliced,
    /// Each nested fact takes a round trip, which no number of ranks makes up for.
    Interned,
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub facts: u64,
    pub bytes: u64,
    pub locality: Locality,
    /// The program's, if nothing is partitioned yet. From then on all must be compiled, however little they do.
    pub rules: u64,
    /// Unless it is finished.
    pub activity: Option<Activity>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    TooSmall,
    OutOfMemory,
    /// The exchanges are paid for, and on rank 0 it would hold the others up.
    Follows,
    /// It is partitioned by its keys, but its recursion is too deep for that, and can do with slices.
    TooDeep,
    /// The effort of the busiest rank from here on, either way.
    Priced {
        alone: f64,
        partitioned: f64,
    },
}

impl Verdict {
    pub fn of(candidate: &Candidate, ranks: usize, tuning: &Tuning) -> Self {
        match candidate {
            Candidate { bytes, .. } if *bytes >= BYTES_PER_FACT * tuning.spread_any => Self::OutOfMemory,
            // Every rank may have a mirror.
            Candidate { facts, locality: Locality::Interned, .. }
                if ranks >= tuning.many_ranks && *facts > MIRRORED * tuning.replicate =>
            {
                Self::OutOfMemory
            }
            Candidate { facts, locality: Locality::Travels, activity: Some(activity), .. }
                if activity.is_exchanging && (*facts >= tuning.spread_wide || activity.is_burden(tuning)) =>
            {
                Self::Follows
            }
            Candidate { facts, .. } if *facts < tuning.spread_wide => Self::TooSmall,
            _ => {
                let (alone, partitioned) = price(candidate, ranks as f64, tuning.many_ranks.saturating_sub(1) as f64);
                let compiling = COMPILING * (tuning.spread_wide * candidate.rules) as f64;
                Self::Priced { alone, partitioned: partitioned + compiling }
            }
        }
    }

    pub fn partitions(self) -> bool {
        match self {
            Self::TooSmall => false,
            Self::OutOfMemory | Self::Follows | Self::TooDeep => true,
            Self::Priced { alone, partitioned } => partitioned < MARGIN * alone,
        }
    }
}

/// The efforts alone and partitioned. Rules that send messages do `travel` times the work.
fn price(candidate: &Candidate, ranks: f64, travel: f64) -> (f64, f64) {
    let stored = (candidate.bytes / 8).min(candidate.facts) as f64;
    let Some(Activity { effort, entries, chunks, frontiers, .. }) = candidate.activity else {
        let alone = EFFORT_PER_FACT * candidate.facts as f64;
        let inflation = if candidate.locality == Locality::Interned { ranks } else { travel };
        return (alone, alone * inflation / ranks + MOVE * stored);
    };
    let (alone, keys) = (HORIZON * effort as f64, CHUNKS_PER_KEY * entries as f64);
    let (inflation, exchanges) = match candidate.locality {
        Locality::Travels => (travel, HORIZON * frontiers as f64),
        Locality::Sliced => (1.0 + (ranks - 1.0) * keys / (keys + chunks as f64).max(1.0), 0.0),
        Locality::Interned => (ranks, 2.0 * HORIZON * frontiers as f64),
    };
    (alone, alone * inflation / ranks + EXCHANGE * exchanges + MOVE * stored)
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::TooSmall => f.write_str("too small to partition"),
            Self::OutOfMemory => f.write_str("too large for one rank"),
            Self::Follows => f.write_str("its rules cross ranks already"),
            Self::TooDeep => f.write_str("sliced, since its steps are too small to cross ranks"),
            Self::Priced { alone, partitioned } => {
                write!(f, "effort {alone:.0} on one rank, {partitioned:.0} partitioned")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIDE: Activity = Activity {
        effort: 50_000_000,
        entries: 400_000,
        chunks: 8_000_000,
        frontiers: 100,
        supersteps: 0,
        is_exchanging: false,
        own_rows: 0,
        variants: 20,
    };

    fn verdict(locality: Locality, activity: Activity, ranks: usize) -> Verdict {
        let candidate = Candidate { facts: 1_000_000, bytes: 4_000_000, rules: 0, locality, activity: Some(activity) };
        Verdict::of(&candidate, ranks, &Tuning::default())
    }

    #[test]
    fn messages_pay_only_on_many_ranks_and_wide_frontiers() {
        assert!(!verdict(Locality::Travels, WIDE, 2).partitions());
        assert!(verdict(Locality::Travels, WIDE, 8).partitions());
        assert!(!verdict(Locality::Travels, Activity { frontiers: 100_000, ..WIDE }, 8).partitions());
        assert!(!verdict(Locality::Interned, WIDE, 1024).partitions());
    }

    #[test]
    fn slices_pay_where_sets_are_large() {
        assert!(verdict(Locality::Sliced, Activity { frontiers: 100_000, ..WIDE }, 2).partitions());
        assert!(!verdict(Locality::Sliced, Activity { entries: 8_000_000, ..WIDE }, 2).partitions());
    }

    #[test]
    fn a_small_relation_follows_only_if_it_has_much_work_in_wide_steps() {
        let follows = |own_rows, frontiers, variants| {
            let activity = Some(Activity { is_exchanging: true, own_rows, frontiers, variants, ..WIDE });
            let small = Candidate { facts: 2000, bytes: 16_000, rules: 0, locality: Locality::Travels, activity };
            Verdict::of(&small, 8, &Tuning::default()).partitions()
        };
        assert!(follows(1_000_000, 100, 20));
        assert!(!follows(1_000_000, 100_000, 20) && !follows(1000, 1, 20) && !follows(1_000_000, 100, 2000));
    }

    #[test]
    fn a_long_program_needs_more_facts_to_pay_for_its_compiling() {
        let partitions = |facts, rules| {
            let finished = Candidate { facts, bytes: 8 * facts, rules, locality: Locality::Travels, activity: None };
            Verdict::of(&finished, 8, &Tuning::default()).partitions()
        };
        assert!(partitions(200_000, 20) && !partitions(200_000, 1200) && partitions(20_000_000, 1200));
    }

    #[test]
    fn room_comes_before_speed() {
        let small = Candidate { facts: 10, bytes: 80, rules: 0, locality: Locality::Interned, activity: None };
        let verdicts = [small, Candidate { bytes: 1 << 31, ..small }]
            .map(|candidate| Verdict::of(&candidate, 2, &Tuning::default()));
        assert_eq!(verdicts, [Verdict::TooSmall, Verdict::OutOfMemory]);
        assert_eq!(
            verdict(Locality::Interned, WIDE, 2).to_string(),
            "effort 800000000 on one rank, 822400000 partitioned"
        );
    }
}
