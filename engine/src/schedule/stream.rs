//! A *stream* takes batches of one relation's facts to some kernels: first those that copy them into other indexes, then
//! the rules. It learns what a fact costs, which decides how many make a batch, and whether they are worth sharing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use slog_frontend::plan::ir::{Errand, Step};
use slog_kernels::SHARES;
use slog_rt::loan::Loan;
use slog_rt::table::{Batch, Entry, Outlook, Portion, TableId};
use slog_threads::Pool;

use super::dispatch::Dispatch;
use super::unit::{Toolchain, Unit};

/// The most slots in a bitmap that a kernel reads without a pause.
const LONGEST_PIECE: usize = 1 << 12;
/// Cutting a set repeats the work for its key, so a piece is never shorter than this.
const SHORTEST_PIECE: usize = 16;
/// So does cutting an entry into shares.
const FEWEST_SHARES: usize = 4;
/// The effort from which a round no longer gains by firing facts before their turn.
const FAIR_ROUND: u64 = 1 << 15;
/// Of one call of a kernel, with the fewest entries that wait for memory well together.
const EFFORT_IN_CACHE: u64 = 1 << 12;
const FEWEST_ALONE: usize = 48;
/// Of many kernels, each matches only a few of a batch's entries, too few to wait for memory together. So a batch grows with
/// every so many kernels, up to so many times.
const UNITS_PER_BREADTH: usize = 3;
const MOST_BREADTH: usize = 4;
/// Or a few cheap entries would hide that others are worth cutting.
const FEWEST_REMEMBERED: u64 = 32;

#[derive(Clone, Debug)]
pub enum Source {
    /// The facts on the table's agenda.
    Delta(TableId),
    /// Every record from the cursor on.
    Scan(TableId, Arc<AtomicU32>),
    /// For a rule with no atoms. The cursor is 0 until it has run.
    Once(Arc<AtomicU32>),
}

/// What has been fired, and what that took. Effort is in units of one row visited.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub entries: u64,
    pub chunks: u64,
    pub effort: u64,
}

impl Load {
    pub fn of(batch: &Batch) -> Self {
        Self { entries: batch.entries().len() as u64, chunks: batch.size() as u64, effort: 0 }
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        self.entries += other.entries;
        self.chunks += other.chunks;
        self.effort += other.effort;
    }
}

/// Some of a batch's entries, on their way through some of a stream's units.
#[derive(Clone)]
pub struct Span {
    pub entries: Range<usize>,
    pub units: Range<usize>,
    /// Of the work of each entry in each unit. Less than all only for one of each.
    pub shares: Range<usize>,
    /// What each entry before these has taken, if they were put down. Neighbours are a better guide than the stream's mean.
    pub entry_effort: u64,
}

impl Span {
    fn whole(entries: usize, units: usize) -> Self {
        Self { entries: 0..entries, units: 0..units, shares: 0..SHARES, entry_effort: 0 }
    }
}

/// Work that has been taken from a stream, and not finished.
#[derive(Clone)]
pub struct Job {
    pub stream: usize,
    pub batch: Arc<Batch>,
    pub span: Span,
    /// It needs more room than can be had while the tables are shared.
    pub is_stalled: bool,
}

pub struct Stream {
    pub source: Source,
    pub units: Vec<Arc<Unit>>,
    /// How many of the units are copies.
    pub copies: usize,
    /// 0, or for a gate its level plus one. The lowest that has work goes first.
    pub priority: usize,
    /// One of the units makes nested facts.
    pub interns: bool,
    dispatch: Option<Dispatch>,
    /// That of a scan's kernel.
    partial_key: Option<Vec<usize>>,
    /// The effort that the planner expects of one entry: before each unit, and after the last.
    planned: Vec<u64>,
    /// The last few batches count the most. Before the first, it is what the planner expects.
    recent: Load,
    has_fired: bool,
    /// The entries that were ready when it last looked.
    ready: AtomicUsize,
}

impl Stream {
    pub fn new(source: Source, priority: usize) -> Self {
        Self {
            source,
            units: Vec::new(),
            copies: 0,
            priority,
            interns: false,
            dispatch: None,
            partial_key: None,
            planned: vec![0],
            recent: Load::default(),
            has_fired: false,
            ready: 0.into(),
        }
    }

    pub fn table(&self) -> Option<TableId> {
        if let Source::Delta(table) | Source::Scan(table, _) = self.source { Some(table) } else { None }
    }

    pub fn delta(&self) -> Option<TableId> {
        if let Source::Delta(table) = self.source { Some(table) } else { None }
    }

    /// The most exchanges that its facts may need to come back to its table.
    pub fn hops(&self) -> usize {
        let is_hop = |step: &&Step| matches!(step, Step::Route { errand: Errand::CarryOn, .. });
        let feeding = self.units.iter().filter(|unit| self.delta().is_some_and(|own| unit.written.contains(&own)));
        feeding.map(|unit| unit.kernel.steps.iter().filter(is_hop).count()).fold(1, usize::max)
    }

    /// For when it has all its units. The first rule is where a batch waits for its copies, so that one always runs.
    pub fn complete(&mut self) {
        self.interns =
            self.units.iter().flat_map(|unit| &unit.kernel.steps).any(|it| matches!(it, Step::Intern { .. }));
        self.partial_key = self.units.first().filter(|_| self.delta().is_none()).and_then(|it| it.kernel.partial_key());
        self.dispatch =
            self.delta().and_then(|_| Dispatch::new(self.units.iter().map(|unit| &*unit.kernel), self.copies));
        self.units.iter().for_each(|unit| self.planned.push(self.planned[self.planned.len() - 1] + unit.entry_effort));
        // A rule with no atoms must never seem worth a round, which would not fire it.
        self.recent =
            Load { entries: 1, chunks: 1, effort: self.table().map_or(0, |_| self.planned[self.units.len()]) };
    }

    /// Those of some units that can match these entries.
    #[inline]
    pub fn units_for(
        &self,
        loan: &Loan,
        entries: &[Entry],
        units: Range<usize>,
    ) -> impl Iterator<Item = usize> + use<> {
        let chosen = self.dispatch.as_ref().zip(self.delta()).map(|(it, table)| it.units(loan.get(table), entries));
        let all = if chosen.is_some() { 0..0 } else { units.clone() };
        all.chain(chosen.into_iter().flatten().filter(move |unit| units.contains(unit)))
    }

    /// Has spare threads compile the kernels that so many entries are about to need. Otherwise all the threads of a round
    /// would come to each kernel in turn, and wait for the one that compiles it.
    #[inline]
    pub fn prepare(&self, toolchain: &Toolchain, pool: &Pool, waiting: usize) {
        self.units.iter().for_each(|unit| unit.tiers(None, toolchain).prepare(pool, waiting));
    }

    #[inline]
    pub fn learn(&mut self, load: Load) {
        let Load { entries, chunks, effort } = self.recent;
        if load.entries > 0 && !std::mem::replace(&mut self.has_fired, true) {
            self.recent = Load::default();
        } else if load.entries > 0 && entries >= FEWEST_REMEMBERED {
            self.recent = Load { entries: entries / 2, chunks: chunks / 2, effort: effort / 2 };
        }
        self.recent.add(load);
    }

    /// The effort that so many entries are likely to take.
    #[inline]
    pub fn estimate(&self, entries: usize) -> u64 {
        (entries as u64).saturating_mul(self.recent.effort) / self.recent.entries.max(1)
    }

    /// The converse.
    #[inline]
    fn entries_for(&self, effort: u64) -> usize {
        (effort * self.recent.entries / self.recent.effort.max(1)) as usize
    }

    pub fn estimate_span(&self, span: &Span) -> u64 {
        let (own, all) =
            (self.planned[span.units.end] - self.planned[span.units.start], self.planned[self.units.len()]);
        let part = (own * span.shares.len() as u64) as f64 / (all * SHARES as u64) as f64;
        let seen = span.entry_effort * (span.entries.len() * span.shares.len()) as u64 / SHARES as u64;
        seen.max((self.estimate(span.entries.len()) as f64 * part) as u64)
    }

    /// How many times larger than usual its batches are.
    #[inline]
    pub fn breadth(&self) -> usize {
        (self.units.len() / UNITS_PER_BREADTH).clamp(1, MOST_BREADTH)
    }

    #[inline]
    fn largest_portion(&self) -> Portion {
        Portion { records: self.breadth() * Portion::USUAL.records, chunks: self.breadth() * Portion::USUAL.chunks }
    }

    /// A batch that is likely to take about so much effort, given also a `load` that it has yet to learn of.
    pub fn portion(&self, effort: u64, mut load: Load) -> Portion {
        load.add(self.recent);
        let share = |amount: u64| (effort.saturating_mul(amount) / load.effort.max(1)) as usize;
        let Portion { records, chunks } = self.largest_portion();
        Portion {
            records: share(load.entries).clamp(1, records),
            chunks: share(load.chunks).clamp(SHORTEST_PIECE, chunks),
        }
    }

    /// For a thread that shares nothing. What is fetched for a batch must still be in the cache when its turn comes.
    #[inline]
    pub fn portion_alone(&self) -> Portion {
        let (records, largest) = (self.entries_for(EFFORT_IN_CACHE * self.units.len() as u64), self.largest_portion());
        Portion { records: records.clamp(FEWEST_ALONE, largest.records), ..largest }
    }

    /// Readies its next facts. All that it has given out must have had its results stored.
    #[inline]
    pub fn advance(&self, loan: &mut Loan) -> Outlook {
        let outlook = |ready: u32| if ready == 0 { Outlook::AtRest } else { Outlook::Ready(ready as usize) };
        let enough = || self.entries_for(FAIR_ROUND);
        let outlook = match &self.source {
            Source::Delta(table) => {
                loan.get_mut(*table).expect("a stream owns its delta").advance(self.breadth(), enough)
            }
            Source::Scan(table, cursor) => {
                outlook(loan.get(*table).record_count().saturating_sub(cursor.load(Relaxed)))
            }
            Source::Once(cursor) => outlook(1 - cursor.load(Relaxed)),
        };
        if let Outlook::Ready(ready) = outlook {
            self.ready.store(ready, Relaxed);
        }
        outlook
    }

    #[inline]
    pub fn is_ordered(&self, loan: &Loan) -> bool {
        self.delta().is_some_and(|table| loan.get(table).is_ordered())
    }

    /// As `advance`, unless an order says that its facts should wait.
    #[inline]
    pub fn ready_out_of_turn(&self, loan: &mut Loan) -> Option<usize> {
        if !self.is_ordered(loan)
            && let Outlook::Ready(ready) = self.advance(loan)
        {
            Some(ready)
        } else {
            None
        }
    }

    #[inline]
    pub fn ready(&self) -> usize {
        self.ready.load(Relaxed)
    }

    /// Fills `batch` with facts that are ready, and returns all the work that they make, if there are any.
    #[inline]
    pub fn take(&self, loan: &Loan, thread: usize, portion: Portion, batch: &mut Batch) -> Option<Span> {
        let has_any = match &self.source {
            Source::Delta(table) => loan.get(*table).take_delta(thread, portion, batch),
            Source::Scan(table, cursor) if let Some(positions) = &self.partial_key => {
                loan.get(*table).scan_keys(cursor, portion, batch, positions)
            }
            Source::Scan(table, cursor) => {
                let kernel = &self.units[0].kernel;
                let (is_finished, is_searched) = (kernel.source_is_finished(), kernel.searches_source());
                // A copy closes a set's gaps, and cuts it into pieces between which the kernel can pause.
                let borrows = |bitmap: Option<usize>| {
                    is_searched || is_finished && bitmap.is_some_and(|slots| slots <= LONGEST_PIECE)
                };
                loan.get(*table).scan(cursor, portion, batch, borrows)
            }
            Source::Once(cursor) => return (cursor.swap(1, Relaxed) == 0).then_some(Span::whole(1, 1)),
        };
        has_any.then(|| Span::whole(batch.entries().len(), self.units.len()))
    }

    /// Whether so many entries are too few for some threads, and can be cut finer.
    pub fn wants_cutting(&self, entries: usize, batches: usize) -> bool {
        entries < batches && (self.units.len() > 1 || self.units[0].has_shares)
    }

    /// Takes about `effort` off the front of a span, if it has much more than that.
    pub fn split(&self, span: &mut Span, effort: u64) -> Option<Span> {
        let parts = (self.estimate_span(span) / effort.max(1)) as usize;
        let front = |range: &mut Range<usize>| {
            let end = range.start + range.len().div_ceil(parts);
            std::mem::replace(&mut range.start, end)..end
        };
        match (span.entries.len(), span.units.len()) {
            _ if parts < 2 => None,
            (2.., _) => Some(Span { entries: front(&mut span.entries), ..span.clone() }),
            // The rules must follow all the copies.
            (_, 2..) if span.units.start >= self.copies => {
                // That effort was of the first unit.
                let entry_effort = std::mem::take(&mut span.entry_effort);
                Some(Span { units: front(&mut span.units), entry_effort, ..span.clone() })
            }
            (1, 1) if span.shares.len() > FEWEST_SHARES && self.units[span.units.start].has_shares => {
                let end = span.shares.start + FEWEST_SHARES.max(span.shares.len().div_ceil(parts));
                Some(Span { shares: std::mem::replace(&mut span.shares.start, end)..end, ..span.clone() })
            }
            _ => None,
        }
    }
}
