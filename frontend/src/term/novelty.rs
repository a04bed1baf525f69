//! Tells whether looking strings up pays. Where nearly all are new, an index of them costs more than all else in reading, and
//! the store finds the few repeats anyway. Then only a sample is looked up, to notice if more start to repeat.

/// A smaller index is cheap.
const FEWEST_NODES: usize = 1 << 18;
const LOOKUPS_PER_VERDICT: u32 = 1 << 13;
/// By their hashes, so that the repeats of those are in the sample too.
const SAMPLED_ONE_IN: u32 = 16;
/// Sampling starts when fewer than one in so many are repeats, and ends when more than one in so many are.
const RARE: u32 = 16;
const COMMON: u32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Watching,
    Sampling,
    /// All are looked up from now on.
    Settled,
}

#[derive(Clone, Debug, Default)]
pub struct Novelty {
    stage: Stage,
    lookups: u32,
    repeats: u32,
}

impl Novelty {
    #[inline]
    pub fn passes_over(&self, hash: u32) -> bool {
        self.stage == Stage::Sampling && !(hash >> 16).is_multiple_of(SAMPLED_ONE_IN)
    }

    /// Counts a lookup among so many nodes. Says whether the strings that were passed over should now be indexed.
    #[inline]
    pub fn note(&mut self, is_repeat: bool, nodes: usize) -> bool {
        (self.lookups, self.repeats) = (self.lookups + 1, self.repeats + u32::from(is_repeat));
        if self.lookups < LOOKUPS_PER_VERDICT {
            return false;
        }
        let Self { stage, lookups, repeats } = std::mem::take(self);
        self.stage = match stage {
            Stage::Watching if nodes >= FEWEST_NODES && RARE * repeats < lookups => Stage::Sampling,
            Stage::Sampling if COMMON * repeats > lookups => Stage::Settled,
            same => same,
        };
        (stage, self.stage) == (Stage::Sampling, Stage::Settled)
    }
}
