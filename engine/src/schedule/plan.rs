//! One plan's kernels, and how the threads go about them.
//!
//! A thread that has tables to itself stages nothing, so independent components each get one while there are enough of
//! them, or while all are narrow. Otherwise the threads share the rounds of one component.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use rustc_hash::FxHashMap;
use slog_rt::loan::{Loan, NOBODY, update_links};
use slog_rt::store::Store;
use slog_rt::table::{Table, TableId};

use super::component::{Component, Progress, Prospect};
use super::hand::{Context, Hand};
use super::independence::separate;
use super::lockstep::Pace;
use super::round::GRAIN;
use super::stream::{Source, Stream};
use super::unit::{COPY_ACCOUNT, Toolchain, UNIT_GRAIN, Unit};
use crate::failure::Outcome;

/// Components run side by side for this many times the usual effort between two looks at the clock and the sizes.
const TICKS_APART: u64 = 64;

/// The streams of a schedule that is being made.
#[derive(Default)]
pub struct Draft {
    streams: Vec<Stream>,
    by_delta: FxHashMap<TableId, usize>,
    /// Facts may come when all is at rest, so no component is ever finished.
    pub has_pauses: bool,
}

impl Draft {
    /// Adds a kernel to the stream for `source`. Copies must come before rules.
    pub fn add(&mut self, unit: Arc<Unit>, source: Source, priority: usize) {
        let number = match source {
            Source::Delta(table) => *self.by_delta.entry(table).or_insert(self.streams.len()),
            _ => self.streams.len(),
        };
        if number == self.streams.len() {
            self.streams.push(Stream::new(source, priority));
        }
        self.streams[number].copies += usize::from(unit.account == COPY_ACCOUNT);
        self.streams[number].units.push(unit);
    }

    pub fn units(&self) -> impl Iterator<Item = &Unit> {
        self.streams.iter().flat_map(|stream| &stream.units).map(Arc::as_ref)
    }

    pub fn reads_delta(&self, table: TableId) -> bool {
        self.by_delta.contains_key(&table)
    }

    pub fn deltas(&self) -> impl Iterator<Item = TableId> {
        self.streams.iter().filter_map(Stream::delta)
    }
}

pub struct Schedule {
    /// Those that may have work, each with its number.
    components: Vec<(u32, Component)>,
    component_count: u32,
    is_separated: bool,
    /// The component that may write each table.
    owners: FxHashMap<TableId, u32>,
    /// By message tag: the stream, the unit and the step. Only a schedule of one component has messages.
    channels: Vec<[usize; 3]>,
    pub mirrors: Vec<TableId>,
    pub paces: Vec<Pace>,
    pub supersteps: u64,
    /// Of the components that have finished.
    finished: Progress,
}

impl Schedule {
    pub fn new(mut draft: Draft, store: &mut Store, toolchain: &Toolchain, is_distributed: bool) -> Self {
        let mut channels = Vec::new();
        for (number, stream) in draft.streams.iter().enumerate().filter(|_| is_distributed) {
            for (at, unit) in stream.units.iter().enumerate() {
                unit.channel.store(channels.len() as u32, Relaxed);
                channels.extend((0..=unit.kernel.steps.len()).map(|step| [number, at, step]));
            }
        }
        // Rank 0 fires the facts that the others mirror, and the rules that have no atoms.
        for stream in draft.streams.iter_mut().filter(|_| store.values.rank > 0) {
            if stream.table().is_none_or(|table| store.table(table).is_mirror) {
                stream.source = Source::Once(Arc::new(1.into()));
            }
        }
        let is_parallel = store.pool.threads() > 1;
        store.pool.worth(draft.streams.len(), UNIT_GRAIN).for_each(&mut draft.streams, |stream| {
            stream.complete();
            // Most of a table may have fired under earlier plans, so a delta waits until its size is known.
            if is_parallel && (is_distributed || store.values.rank == 0) && stream.delta().is_none() {
                let waiting = stream.table().map_or(1, |table| store.table(table).record_count() as usize);
                stream.prepare(toolchain, &store.pool, waiting);
            }
        });
        store.index_keys(draft.units().flat_map(|unit| &unit.searched).copied().collect());
        // A link to a table that nothing changes is never brought up to date again.
        update_links(&mut store.tables, draft.units().flat_map(Unit::links).collect(), &store.values, &store.pool);
        let mirrors = BTreeSet::from_iter(draft.units().flat_map(|unit| &unit.mirrors).copied()).into_iter().collect();
        let in_step = |stream: &Stream| stream.delta().filter(|&table| store.table(table).is_in_step());
        let paces = draft.streams.iter().filter_map(|it| Some(Pace::new(in_step(it)?, it.hops()))).collect();
        let has_gates = draft.has_pauses || draft.streams.iter().any(|stream| stream.priority > 0);
        let is_entangled = is_distributed || has_gates || draft.units().any(|unit| unit.used.is_none());
        let is_separated = is_parallel && !is_entangled;
        let (groups, owners) = match is_separated {
            true => separate(draft.streams),
            false => (vec![draft.streams], FxHashMap::default()),
        };
        let components: Vec<_> = (0..).zip(groups.into_iter().map(Component::new)).collect();
        Self {
            component_count: components.len() as u32,
            components,
            is_separated,
            owners,
            channels,
            mirrors,
            paces,
            supersteps: 0,
            finished: Progress::default(),
        }
    }

    pub fn progress(&self) -> Progress {
        let start = Progress { supersteps: self.supersteps, ..self.finished };
        self.components.iter().fold(start, |total, (_, component)| total + component.progress)
    }

    /// How many are not known to have finished, unless its streams could not be told apart.
    pub fn components_left(&self) -> Option<usize> {
        self.is_separated.then_some(self.components.len())
    }

    /// Those of their kernels.
    pub fn accounts_left(&self) -> impl Iterator<Item = usize> {
        self.components.iter().flat_map(|(_, it)| &it.streams).flat_map(|it| &it.units).map(|unit| unit.account)
    }

    pub fn has_jobs(&self) -> bool {
        self.components.iter().any(|(_, component)| component.has_jobs())
    }

    /// The priorities at which there may be facts to fire, of which some may come twice.
    pub fn waiting(&self) -> impl Iterator<Item = usize> {
        let queues = self.components.iter().flat_map(|(_, component)| component.queues.iter().enumerate());
        queues.filter(|(_, queue)| !queue.is_empty()).map(|(priority, _)| priority)
    }

    /// Follows an exchange, which has brought all copies to their indexes.
    pub fn resume(&mut self) {
        self.components.iter_mut().for_each(|(_, component)| component.resume());
    }

    /// Whether some facts wait for a horizon to move.
    pub fn is_early(&self) -> bool {
        self.components.iter().any(|(_, component)| !component.early.is_empty())
    }

    /// For when facts have come that no kernel made.
    pub fn wake_all(&mut self, tables: &[Table]) {
        self.components.iter_mut().for_each(|(_, component)| component.wake_all(&Loan::frozen(tables)));
    }

    /// Runs the first of these messages, and as many more as are for the same step. Returns how many cells it read.
    pub fn deliver(
        &mut self,
        context: &Context,
        tables: &mut [Table],
        hand: &mut Hand,
        messages: &[u64],
    ) -> Outcome<usize> {
        let [tag, _]: [u32; 2] = bytemuck::cast(messages[0]);
        self.components[0].1.deliver(context, &mut Loan::whole(tables), hand, self.channels[tag as usize], messages)
    }

    /// Finishes jobs, and fires the streams of one priority, for about `effort` or until the outboxes are full. Returns
    /// false if there is nothing more to do.
    pub fn work(
        &mut self,
        context: &Context,
        tables: &mut [Table],
        hands: &mut [Hand],
        priority: Option<usize>,
        effort: u64,
    ) -> Outcome<bool> {
        if self.components.len() > 1 {
            return self.work_on_several(context, tables, hands, priority, effort);
        }
        let Some((_, component)) = self.components.first_mut() else { return Ok(false) };
        let (limit, is_anyone_idle) = (hands[0].worker.effort() + effort, AtomicBool::new(hands.len() > 1));
        loop {
            match component.prospect(context, &mut Loan::whole(tables), priority) {
                Prospect::Idle => return Ok(false),
                Prospect::Narrow => {
                    component.fire(context, &mut Loan::whole(tables), &mut hands[0], &is_anyone_idle)?
                }
                Prospect::Wide(effort) => return component.share(context, tables, hands, effort).map(|()| true),
            }
            if hands[0].worker.effort() > limit || hands[0].worker.is_full() {
                return Ok(true);
            }
        }
    }

    fn work_on_several(
        &mut self,
        context: &Context,
        tables: &mut [Table],
        hands: &mut [Hand],
        priority: Option<usize>,
        effort: u64,
    ) -> Outcome<bool> {
        let (mut widest, mut busy) = ((0, 0), 0);
        self.components.retain_mut(|(number, component)| {
            let prospect = component.prospect(context, &mut Loan::whole(tables), priority);
            if let Prospect::Wide(effort) = prospect {
                widest = widest.max((effort, *number));
            }
            busy += usize::from(prospect != Prospect::Idle);
            let is_finished = prospect == Prospect::Idle && priority.is_some();
            if is_finished {
                self.finished = self.finished + component.progress;
            }
            !is_finished
        });
        let expected =
            self.components.iter().map(|(_, it)| it.expected).fold(self.progress().load.effort, u64::saturating_add);
        if busy > 0 && widest.0 == 0 && expected < context.pool.grain(GRAIN) as u64 {
            return self.work_in_turn(context, &mut Loan::whole(tables), &mut hands[0], priority).map(|()| true);
        }
        match self.components.iter_mut().find(|(number, _)| widest.0 > 0 && *number == widest.1) {
            Some((_, component)) if busy < hands.len() => component.share(context, tables, hands, widest.0)?,
            _ if busy > 0 => self.work_apart(context, tables, hands, priority, effort)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Fires a batch of each component on this thread, for while all that they have done is not worth waking another.
    fn work_in_turn(
        &mut self,
        context: &Context,
        loan: &mut Loan,
        hand: &mut Hand,
        priority: Option<usize>,
    ) -> Outcome {
        for (_, component) in &mut self.components {
            if component.prospect(context, loan, priority) == Prospect::Narrow {
                component.fire(context, loan, hand, &AtomicBool::new(true))?;
            }
        }
        Ok(())
    }

    /// Gives each component to one thread, until one of them has spent many times `effort`, or is wide while a thread is
    /// idle. Soon after one becomes idle it ends anyway, since later strata may have work for that.
    fn work_apart(
        &mut self,
        context: &Context,
        tables: &mut [Table],
        hands: &mut [Hand],
        priority: Option<usize>,
        effort: u64,
    ) -> Outcome {
        let (threads, unfinished) = (hands.len(), AtomicUsize::new(self.components.len()));
        let was_anyone_idle = self.components.len() < threads;
        let (is_anyone_idle, is_ending) = (AtomicBool::new(was_anyone_idle), AtomicBool::new(false));
        let mut owners = vec![NOBODY; tables.len()];
        self.owners.iter().for_each(|(table, &owner)| owners[table.index()] = owner);
        let mut loans = Loan::divide(tables, &owners, self.component_count).zip(0..);
        let mut loan_for = |wanted: u32| loans.find(|&(_, number)| number == wanted).expect("numbers ascend").0;
        let mut shares: Vec<_> =
            self.components.iter_mut().map(|(number, component)| (component, loan_for(*number), Ok(()))).collect();
        let fire = |hand: &mut Hand, (component, loan, outcome): &mut (&mut Component, Loan, Outcome)| {
            let mut limit = hand.worker.effort() + TICKS_APART * effort;
            while !is_ending.load(Relaxed) {
                if !was_anyone_idle && is_anyone_idle.load(Relaxed) {
                    limit = limit.min(hand.worker.effort() + effort);
                }
                let prospect = component.prospect(context, loan, priority);
                if prospect == Prospect::Idle {
                    is_anyone_idle.fetch_or(unfinished.fetch_sub(1, Relaxed) <= threads, Relaxed);
                    return;
                }
                let should_share = prospect != Prospect::Narrow && is_anyone_idle.load(Relaxed);
                if !should_share {
                    *outcome = component.fire(context, loan, hand, &is_anyone_idle);
                }
                if should_share || outcome.is_err() || hand.worker.effort() > limit {
                    is_ending.store(true, Relaxed);
                    is_anyone_idle.store(true, Relaxed);
                }
            }
        };
        context.pool.for_each_by_size(hands, &mut shares, |(component, ..)| component.expected, fire);
        shares
            .into_iter()
            .filter_map(|(_, _, outcome)| outcome.err())
            .min_by_key(|failure| failure.cause)
            .map_or(Ok(()), Err)
    }
}
