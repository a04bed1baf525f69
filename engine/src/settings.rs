//! What the leader tells every rank about a run.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slog_frontend::core::RelId;
use slog_rt::net::exchange::Algorithm;
use slog_rt::word::Width;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    /// Use the reference interpreter.
    pub interprets: bool,
    /// Keep the inputs and indexes, so that a later run can continue from this one.
    pub is_incremental: bool,
    pub is_profiled: bool,
    /// The relations whose facts will be asked for, if that is known. Any other is freed once no rule needs it.
    pub wanted: Option<Vec<RelId>>,
    /// With those, the relations whose sizes will be. No other is derived unless it leads to one of either kind.
    pub sized: Vec<RelId>,
    /// How words are stored at the start. Narrow ones are widened if the keys run out.
    pub width: Width,
    pub algorithm: Algorithm,
    pub limits: Limits,
    pub checkpoint: Option<Checkpoint>,
    /// Plan every stratum and list it, in place of running it.
    pub emit: Option<Emit>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Limits {
    pub facts: Option<u64>,
    /// Bytes, for each process.
    pub memory: Option<u64>,
    pub time: Option<Duration>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub path: PathBuf,
    /// Identifies the program and its input. A saved label is this, a space, and the number of finished strata.
    pub fingerprint: String,
    pub interval: Duration,
    pub finished_strata: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Emit {
    Ir,
    Clif,
    Asm,
}

/// What a fact is taken to need before it is in a table.
pub(crate) const BYTES_PER_FACT: u64 = 64;

/// The sizes at which the engine changes its ways. Tests shrink them, so that small programs meet every change.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tuning {
    /// Ranks to run inside the process, when no launcher has started any.
    pub ranks: usize,
    /// Shares even the smallest work among the threads.
    pub is_fine_grained: bool,
    /// Ranks from which it pays to partition a relation whose rules then send messages.
    pub many_ranks: usize,
    /// Ranks from which rank 0 gets no part of such a relation. It has the small relations and the nested facts, and if that
    /// is a hundredth of the work, it is more than the others would gain by its help.
    pub spare_root: usize,
    /// Facts from which a relation may be partitioned for speed.
    pub spread_wide: u64,
    /// Facts, of 64 bytes each, from which a relation is partitioned for the sake of memory. A small budget lowers it.
    pub spread_any: u64,
    /// Strings and large integers from which they are partitioned.
    pub spread_atoms: usize,
    /// Facts up to which a finished relation may be copied to every rank. A growing one may have an eighth of this.
    pub replicate: u64,
    pub splits_buckets: bool,
    /// Facts from which growth can lead to a new plan.
    #[serde(rename = "review")]
    pub replan: u64,
    /// The effort between two looks at the clock and at the sizes.
    pub tick: u64,
    /// The effort that the busiest rank should have between two exchanges, where levels wait for each other.
    pub superstep: u64,
    /// Plans again whatever that costs, and defers variants of rules at random.
    #[serde(rename = "is_restless")]
    pub replans_eagerly: bool,
    /// Searches for every plan as if its rule had proved costly, so that small relations get the indexes that large ones would.
    pub plans_thoroughly: bool,
    /// The effort from which a kernel is optimised.
    pub hot: u64,
    /// Records from which a table is taken to miss the cache, which it shares with all the others of its stratum.
    pub large_table: u32,
    pub outbox_words: usize,
    /// What the threads may stage in one round. Past eight threads, each still gets an eighth.
    pub stage_bytes: usize,
    /// Rows that are sorted at a time for output.
    pub sort_rows: u64,
    /// Bytes from which all ranks share the reading of a file.
    pub share_bytes: u64,
    /// The most words in one MPI message.
    pub piece_words: usize,
    /// Overrides how many integers, from 0 up, are stored as themselves.
    pub small_ints: Option<u32>,
    /// The most narrow keys that a rank hands out.
    pub narrow_keys: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            ranks: 1,
            is_fine_grained: false,
            many_ranks: 4,
            spare_root: 12,
            spread_wide: 1 << 16,
            spread_any: 1 << 25,
            spread_atoms: 1 << 22,
            replicate: 1 << 20,
            splits_buckets: true,
            replan: 1 << 12,
            tick: 1 << 13,
            superstep: 1 << 13,
            replans_eagerly: false,
            plans_thoroughly: false,
            hot: 3 << 17,
            large_table: 1 << 12,
            outbox_words: 1 << 18,
            stage_bytes: 1 << 21,
            sort_rows: 1 << 22,
            share_bytes: 1 << 25,
            piece_words: 1 << 28,
            small_ints: None,
            narrow_keys: u64::MAX,
        }
    }
}

impl Tuning {
    /// No relation on rank 0 may take over an eighth of the bytes that a rank can have.
    pub(crate) fn within(self, budget: u64) -> Self {
        Self { spread_any: self.spread_any.min(budget / 8 / BYTES_PER_FACT), ..self }
    }

    /// The defaults, but for those in the JSON object in `SLOG_JIT_TUNING`.
    pub fn from_environment() -> Result<Self, String> {
        let parse = |json: String| serde_json::from_str(&json).map_err(|error| format!("SLOG_JIT_TUNING: {error}"));
        std::env::var("SLOG_JIT_TUNING").map_or(Ok(Self::default()), parse)
    }
}
