//! A partitioned table's part in keeping its order of firing with the other ranks.

use super::core::Table;
use super::crossing;
use super::horizon::{Standing, Wish};
use super::insert::NO_SOURCE;
use crate::net::exchange::{Exchange, Failure};

impl Table {
    /// Says that other ranks have the rest of its groups, which feed these. That lasts as long as its agenda.
    pub fn keep_in_step(&mut self) {
        let is_plain = !self.shape().has_identities;
        self.agenda.iter_mut().filter(|_| is_plain).for_each(|agenda| agenda.keep_in_step());
    }

    pub fn is_in_step(&self) -> bool {
        self.agenda.as_ref().is_some_and(|agenda| agenda.is_in_step())
    }

    /// What a message is to say of the group that it comes from.
    #[inline]
    pub fn name_source(&self, source: u32, rank: usize, ranks: usize) -> u32 {
        let is_traced = self.agenda.as_ref().is_some_and(|agenda| agenda.is_in_step() && agenda.traces(source));
        if is_traced { crossing::name(source, rank, ranks) } else { NO_SOURCE }
    }

    /// For an exchange. The rank `lags` if it has work in hand that may be of any level.
    pub fn report(&mut self, lags: bool, hops: usize) -> (Standing, Wish) {
        self.agenda.as_mut().expect("it keeps in step").report(lags, hops, &mut self.shards)
    }

    /// Lets so many levels fire beyond the standing of the whole table.
    pub fn move_horizon(&mut self, standing: Standing, levels: u32) {
        let agenda = self.agenda.as_mut().expect("it keeps in step");
        agenda.move_horizon(standing, levels, self.records.count(), &mut self.shards);
    }

    /// All ranks must call it. Returns how many exchanges it took.
    pub fn find_levels_together(&mut self, exchange: &mut Exchange) -> Result<u64, Failure> {
        let agenda = self.agenda.as_mut().expect("it keeps in step");
        agenda.find_levels_together(self.records.count(), &mut self.shards, exchange)
    }
}
