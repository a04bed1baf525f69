//! Moves the horizons of the partitioned tables that feed themselves, at each exchange. A horizon takes in as few levels as
//! give the busiest rank enough work to pay for the exchange.

use slog_rt::store::Store;
use slog_rt::table::{Standing, TableId, Wish};

use crate::failure::Outcome;
use crate::network::Network;

const MOST_LEVELS: u64 = 1 << 20;

/// A table whose sweeps keep in step on all ranks.
#[derive(Clone, Copy)]
pub struct Pace {
    table: TableId,
    /// The most exchanges that its facts may need to come back to it.
    hops: usize,
    /// How many its horizon takes in, and what the busiest ranks have spent since it last passed one.
    levels: u32,
    effort: u64,
}

impl Pace {
    pub fn new(table: TableId, hops: usize) -> Self {
        Self { table, hops, levels: 1, effort: 0 }
    }

    fn adjust(&mut self, standing: Standing, effort: u64, fair_effort: u64) {
        self.effort += effort;
        if !matches!(standing, Standing::During(_)) {
            let (last, spent) = (u64::from(self.levels), std::mem::take(&mut self.effort).max(1));
            self.levels = (last * fair_effort / spent).clamp(1, MOST_LEVELS.min(2 * last)) as u32;
        }
    }
}

pub struct Lockstep {
    /// The same on all ranks.
    paces: Vec<Pace>,
    /// The effort that a superstep should take, and what this rank had spent at the last exchange.
    fair_effort: u64,
    spent: u64,
}

impl Lockstep {
    pub fn new(paces: Vec<Pace>, fair_effort: u64, spent: u64) -> Self {
        Self { paces, fair_effort, spent }
    }

    /// This rank's marks for an exchange, after so much effort in all. It `lags` if it has left work in hand.
    pub fn report(&mut self, store: &mut Store, spent: u64, lags: bool) -> Vec<u32> {
        let mut marks = Vec::new();
        for pace in &self.paces {
            let (standing, wish) = store.table_mut(pace.table).report(lags, pace.hops);
            marks.extend([standing.into(), wish as u32]);
        }
        let effort = u32::try_from(spent - std::mem::replace(&mut self.spent, spent)).unwrap_or(u32::MAX);
        // Inverted, so that the least is the busiest rank's.
        marks.extend((!self.paces.is_empty()).then_some(!effort));
        marks
    }

    /// Acts on the least of all ranks' marks. Returns how many more exchanges that took.
    pub fn follow(&mut self, least: &[u32], store: &mut Store, network: &mut Network) -> Outcome<u64> {
        let (reports, &[effort]) = least.as_chunks() else { return Ok(0) };
        let mut exchanges = 0;
        for (pace, &[standing, wish]) in self.paces.iter_mut().zip(reports) {
            let table = store.table_mut(pace.table);
            if wish == Wish::Wants as u32 {
                exchanges += table.find_levels_together(network)?;
                *pace = Pace::new(pace.table, pace.hops);
            } else {
                pace.adjust(standing.into(), (!effort).into(), self.fair_effort);
                table.move_horizon(standing.into(), pace.levels);
            }
        }
        Ok(exchanges)
    }
}
