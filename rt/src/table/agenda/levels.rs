//! When an agenda learns the levels of its groups, alone or in step with other ranks, and how it takes them up.

use super::Agenda;
use crate::net::exchange::{Exchange, Failure};
use crate::table::horizon::{Position, Standing, Wish};
use crate::table::order::{GROUP_GRAIN, Order, Turn};
use crate::table::queue::{Queue, Queues};
use crate::with_chunk;

impl Agenda {
    #[inline]
    pub(super) fn revise_order(&mut self, records: u32, facts: u64, queues: &mut impl Queues) {
        let unfired = *self.unfired.get_mut();
        let firings = self.firings();
        let waiting = u64::from(records - unfired) + self.queued();
        match &mut self.order {
            // Ordering costs something for each group, which pays only where groups are large.
            None if facts >= 3 * u64::from(records).max(2) => {
                self.order = Some(Order::default());
                self.order.iter_mut().for_each(|order| order.next_learning = firings + waiting);
            }
            // Learning reads every group, so it waits for firings that pay for that.
            Some(order) if firings >= order.next_learning.max(u64::from(records) / 8) && waiting > 0 => {
                if order.has_failed() {
                    (order.is_traced, order.next_learning) =
                        (Vec::new(), firings + waiting.max(u64::from(records) / 2));
                } else {
                    self.learn(records, queues);
                }
            }
            _ => {}
        }
        if let Some(levels) = self.order.as_mut().and_then(|order| order.take_levels(firings)) {
            self.adopt(&levels, records, queues);
        }
    }

    /// A sweep has met the groups that were idle while the others were traced. One missing edge can cost many sweeps.
    pub(super) fn learn_after_sweep(&mut self, records: u32, queues: &mut impl Queues) {
        let firings = self.firings();
        let has_paid = |order: &Order| firings - order.last_learning >= (u64::from(records) / 4).max(firings / 3);
        if self.order.as_ref().is_some_and(|order| !order.is_traced.is_empty() && has_paid(order)) {
            self.learn(records, queues);
        }
    }

    #[cold]
    fn learn(&mut self, records: u32, queues: &mut impl Queues) {
        let repeats = *self.firings.get_mut() + self.queued();
        let (firings, Some(order)) = (self.firings(), &mut self.order) else { return };
        if self.horizon.as_ref().is_some_and(|horizon| !horizon.is_worth_levels(firings, repeats)) {
            return;
        }
        order.note_learning(firings, records);
        match &mut self.horizon {
            _ if queues.all().all(|queue| queue.traced.count() == 0) => {}
            Some(horizon) => horizon.wants_levels = true,
            None => order.learn(&queues.take_traced(), records, &self.pool),
        }
    }

    /// From now on, its levels are found with the other ranks, and fire only as far as [`Self::move_horizon`] lets them.
    pub fn keep_in_step(&mut self) {
        self.feeds_itself = true;
        self.horizon.get_or_insert_default();
    }

    #[inline]
    pub fn is_in_step(&self) -> bool {
        self.horizon.is_some()
    }

    /// For an exchange. The rank `lags` if it has work in hand that may be of any level.
    pub fn report(&mut self, lags: bool, hops: usize, queues: &mut impl Queues) -> (Standing, Wish) {
        self.collect(queues);
        let (firings, lags) = (self.firings(), lags || self.has_ready());
        let (sweep, next) = (self.order.as_ref().map_or(0, |order| order.now.sweep), self.later.next_turn());
        self.horizon.as_mut().expect("it keeps in step").report(Position { firings, lags, sweep, next }, hops)
    }

    /// Lets so many levels fire beyond the standing of the whole table.
    pub fn move_horizon(&mut self, standing: Standing, levels: u32, records: u32, queues: &mut impl Queues) {
        let (Some(horizon), Some(order)) = (&mut self.horizon, &mut self.order) else { return };
        let Some(level) = horizon.advance(standing, levels) else { return };
        let is_new = matches!(standing, Standing::NextSweepAfter(_));
        (order.now, order.last_level) = (Turn { sweep: order.now.sweep + u32::from(is_new), level }, level);
        if is_new {
            self.learn_after_sweep(records, queues);
        }
    }

    /// All ranks must call it. Returns how many exchanges it took.
    pub fn find_levels_together(
        &mut self,
        records: u32,
        queues: &mut impl Queues,
        exchange: &mut Exchange,
    ) -> Result<u64, Failure> {
        let (firings, order) = (self.firings(), self.order.get_or_insert_default());
        let horizon = self.horizon.get_or_insert_default();
        horizon.graph.extend(queues.take_traced(), records, exchange, &self.pool)?;
        let (levels, exchanges) = horizon.graph.levels(exchange)?;
        order.note_learning(firings, records);
        order.is_traced = horizon.graph.traced();
        order.restart();
        horizon.restart(firings, exchanges);
        self.adopt(&levels, records, queues);
        Ok(exchanges)
    }

    /// A group that is newer than the levels has none.
    #[cold]
    fn adopt(&mut self, levels: &[u32], records: u32, queues: &mut impl Queues) {
        let level = |record: u32| levels.get(record as usize).copied().unwrap_or(0);
        self.pool.for_each(&mut self.pool.cut(0..records as usize, GROUP_GRAIN), |piece| {
            with_chunk!(self.width, |C| for record in piece.start as u32..piece.end as u32 {
                // SAFETY: `&mut self` holds every group, and each is in one piece.
                unsafe { self.group::<C>(record) }.level = level(record);
            });
        });
        self.recall(queues);
        self.uncollected += std::mem::take(self.ready.get_mut());
        for Queue { ready, later, .. } in queues.all() {
            later.extend(ready.drain(..).map(|record| (Turn::default(), record)));
            later.iter_mut().for_each(|(turn, record)| *turn = Turn { sweep: 0, level: level(*record) });
        }
    }
}
