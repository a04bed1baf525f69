//! The superstep loop. A rank works until it is at rest, its outboxes are full or its time is up, and then all ranks
//! exchange their messages and vote on what comes next.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slog_rt::net::exchange::{Failure, Vote};
use slog_rt::store::Store;
use slog_rt::table::{Table, TableId};

use super::hand::{Context, Hand};
use super::lockstep::Lockstep;
use super::plan::Schedule;
use super::unit::Toolchain;
use crate::database::Database;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::placement::mirror;
use crate::settings::Tuning;

/// Work has been begun and not finished.
const IN_FLIGHT: Vote = 1;
/// Streams of the priority being served may have facts.
const READY: Vote = 2;
/// Those of another may.
const WAITING: Vote = 4;
/// An inbox is too full for any rank to begin more.
const BACKLOG: Vote = 8;
const REPLAN: Vote = 16;
/// It is time to add up the facts.
const COUNT: Vote = 32;
/// Mirrors lack some of rank 0's nested facts.
const MIRROR: Vote = 64;
/// Work is parked until rank 0 makes some nested facts.
const ASKING: Vote = 128;
/// So much is parked that nothing more can start.
const BLOCKED: Vote = 256;

/// How long a rank works alone: briefly while others may be waiting for its messages, or it for theirs.
const BUSY_QUOTA: Duration = Duration::from_millis(1);
const QUIET_QUOTA: Duration = Duration::from_millis(20);
const COUNT_INTERVAL: Duration = Duration::from_millis(100);

/// What stays the same for all the schedules of a run.
#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    pub toolchain: Toolchain<'a>,
    pub guard: &'a Guard,
    pub tuning: &'a Tuning,
    /// The tables whose facts count towards the limit.
    pub counted: &'a [TableId],
    pub is_profiled: bool,
}

impl<'a> Conditions<'a> {
    fn lend(&self, database: &'a mut Database) -> (Context<'a>, &'a mut [Table]) {
        let Self { toolchain, guard, counted, is_profiled, .. } = *self;
        let Database { store: Store { tables, values, pool }, is_distributed, .. } = database;
        (Context { values, pool, toolchain, guard, counted, is_profiled, is_distributed: *is_distributed }, tables)
    }
}

/// Is asked now and then whether the plan should be made again.
type Watch<'a> = &'a dyn Fn(&Database, &Schedule, &[Hand]) -> bool;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    FixedPoint,
    /// Nothing is in flight, but streams may still have facts.
    Replan,
}

pub struct Supersteps<'a> {
    schedule: &'a mut Schedule,
    hands: &'a mut [Hand],
    conditions: Conditions<'a>,
    watch: Watch<'a>,
    effort_at_watch: u64,
    /// The priority that may begin work. There is none while work drains for a new plan.
    serving: Option<usize>,
    /// Parcels of messages, each with how far it has been read. The newest are nearest their end, so they go first.
    inbox: Vec<(Vec<u64>, usize)>,
    lockstep: Lockstep,
    last_vote: Vote,
    next_count: Instant,
}

impl<'a> Supersteps<'a> {
    pub fn new(
        schedule: &'a mut Schedule,
        hands: &'a mut [Hand],
        conditions: Conditions<'a>,
        watch: Watch<'a>,
    ) -> Self {
        let (inbox, effort_at_watch, next_count) = (Vec::new(), 0, Instant::now() + COUNT_INTERVAL);
        let lockstep = Lockstep::new(schedule.paces.clone(), conditions.tuning.superstep, Self::effort(hands));
        Self {
            schedule,
            hands,
            conditions,
            watch,
            effort_at_watch,
            serving: Some(0),
            inbox,
            lockstep,
            last_vote: IN_FLIGHT,
            next_count,
        }
    }

    pub fn converge(&mut self, database: &mut Database, network: &mut Network) -> Outcome<Ending> {
        self.hands.iter_mut().for_each(|hand| hand.worker.post.forget_sent());
        if !self.schedule.mirrors.is_empty() {
            self.refresh_mirrors(database, network, true)?;
        }
        loop {
            let own = self.work(database, network)?;
            // While rank 0 works alone, it opens its own gates. The others must hear when work has drained for a new plan.
            let is_private = own == WAITING && self.serving.is_some() && !database.is_distributed;
            let vote = if is_private { own } else { self.exchange(database, network, own)? };
            let vote = if vote & ASKING == 0 { vote } else { vote | IN_FLIGHT };
            self.serving = self.serving.filter(|_| vote & REPLAN == 0);
            match self.serving {
                None if vote & IN_FLIGHT == 0 => return Ok(Ending::Replan),
                Some(_) if vote & (IN_FLIGHT | READY | WAITING) == 0 => return Ok(Ending::FixedPoint),
                Some(_) if vote & (IN_FLIGHT | READY) == 0 => {
                    self.serving = self.schedule.waiting().min();
                    if database.is_distributed {
                        self.serving = network.reduce(self.serving, |all| all.into_iter().flatten().min())?;
                    }
                }
                _ => {}
            }
        }
    }

    fn effort(hands: &[Hand]) -> u64 {
        hands.iter().map(|hand| hand.worker.effort()).sum()
    }

    fn is_full(&self) -> bool {
        self.hands[0].worker.is_full()
    }

    fn is_asking(&self) -> bool {
        self.hands.iter().any(|hand| !hand.worker.stage.requests.is_empty())
    }

    /// A rank that has begun the exchange has run out of work or of room, and these messages may be what it needs.
    fn is_time_to_meet(&self, network: &Network, deadline: Option<Instant>) -> bool {
        deadline.is_some_and(|it| Instant::now() >= it || self.hands[0].worker.post.has_mail() && network.is_awaited())
    }

    fn work(&mut self, database: &mut Database, network: &Network) -> Outcome<Vote> {
        let quota = if self.last_vote & IN_FLIGHT == 0 { QUIET_QUOTA } else { BUSY_QUOTA };
        let deadline = database.is_distributed.then(|| Instant::now() + quota);
        while let Some((messages, read)) = self.inbox.last_mut().filter(|_| !self.hands[0].worker.is_full()) {
            let (context, tables) = self.conditions.lend(database);
            *read += self.schedule.deliver(&context, tables, &mut self.hands[0], &messages[*read..])?;
            self.inbox.pop_if(|(messages, read)| *read == messages.len());
        }
        let mut vote = 0;
        if self.last_vote & BACKLOG == 0 && !self.is_full() {
            let lost = |error| Failure::fault(format!("cannot read messages back from a temporary file: {error}"));
            self.hands[0].worker.post.unspill().map_err(lost)?;
            vote = self.fire(database, network, deadline)?;
        }
        let unread: usize = self.inbox.iter().map(|(messages, read)| messages.len() - read).sum();
        let (post, is_asking) = (&self.hands[0].worker.post, self.is_asking());
        let has_mail = post.has_mail() || database.store.values.has_notices();
        let is_count_due =
            database.is_distributed && database.store.values.rank == 0 && Instant::now() >= self.next_count;
        let flags = [
            (IN_FLIGHT, unread > 0 || has_mail || !post.parked.is_empty() && !is_asking || self.schedule.has_jobs()),
            (BACKLOG, 2 * unread > self.conditions.tuning.outbox_words),
            (COUNT, is_count_due),
            (ASKING, is_asking),
            (READY, self.schedule.is_early()),
            (BLOCKED, is_asking && 4 * post.parked.len() >= self.conditions.tuning.outbox_words),
            (MIRROR, mirror::is_behind(&database.store, &self.schedule.mirrors)),
        ];
        vote |= flags.iter().filter(|(_, holds)| *holds).map(|(flag, _)| flag).sum::<Vote>();
        let waiting =
            self.schedule.waiting().map(|priority| if Some(priority) == self.serving { READY } else { WAITING });
        Ok(waiting.fold(vote, |vote, flag| vote | flag))
    }

    /// Returns a vote for a new plan, or none.
    fn fire(&mut self, database: &mut Database, network: &Network, deadline: Option<Instant>) -> Outcome<Vote> {
        let (mut vote, Conditions { guard, tuning, .. }) = (0, self.conditions);
        while !self.is_full() {
            let (context, tables) = self.conditions.lend(database);
            let has_more = self.schedule.work(&context, tables, self.hands, self.serving, tuning.tick)?;
            let (first, others) = self.hands.split_first_mut().expect("a rank has a thread");
            others.iter_mut().for_each(|other| first.worker.post.absorb(&mut other.worker.post));
            let progress = self.schedule.progress();
            // Never at once: a plan must get something done before it is made again.
            if progress.load.effort > self.effort_at_watch + tuning.tick {
                self.effort_at_watch = progress.load.effort;
                guard.controls.round.store(progress.turns, Relaxed);
                // A gate's round must finish as it began.
                if self.serving == Some(0) && vote == 0 && (self.watch)(database, self.schedule, self.hands) {
                    vote = REPLAN;
                }
            }
            // Other ranks would be slow to come for a new plan.
            let replans_now = vote != 0 && (deadline.is_none() || tuning.replans_eagerly);
            if replans_now || !has_more || self.is_time_to_meet(network, deadline) {
                break;
            }
        }
        Ok(vote)
    }

    fn refresh_mirrors(&mut self, database: &mut Database, network: &mut Network, asks: bool) -> Outcome {
        let requests =
            self.hands.iter_mut().filter(|_| asks).flat_map(|hand| hand.worker.stage.requests.drain()).collect();
        let (store, accounts) = (&mut database.store, &mut self.hands[0].worker.stage.new_facts);
        mirror::refresh(store, network, &self.schedule.mirrors, requests, accounts)?;
        self.schedule.wake_all(&store.tables);
        Ok(())
    }

    fn exchange(&mut self, database: &mut Database, network: &mut Network, own: Vote) -> Outcome<Vote> {
        let lags = !self.inbox.is_empty() || self.schedule.has_jobs();
        let mut marks = self.lockstep.report(&mut database.store, Self::effort(self.hands), lags);
        let post = &mut self.hands[0].worker.post;
        let (received, vote) = network.meet(&mut database.store, post, own, &mut marks)?;
        if self.serving.is_some() {
            self.schedule.supersteps += self.lockstep.follow(&marks, &mut database.store, network)?;
        }
        self.schedule.supersteps += 1;
        self.last_vote = vote;
        self.schedule.resume();
        // Requests wait while there is other work, so that facts which are alike get their keys together.
        let busy = if self.serving.is_some() { IN_FLIGHT | READY } else { IN_FLIGHT };
        let asks = vote & ASKING != 0 && (vote & busy == 0 || vote & BLOCKED != 0);
        if asks || vote & MIRROR != 0 {
            self.refresh_mirrors(database, network, asks)?;
        }
        let mut work =
            Vec::from_iter((!self.is_asking()).then(|| std::mem::take(&mut self.hands[0].worker.post.parked)));
        for [index, messages] in received {
            let ((context, tables), mut rest) = (self.conditions.lend(database), &index[..]);
            while !rest.is_empty() {
                rest = &rest[self.schedule.deliver(&context, tables, &mut self.hands[0], rest)?..];
            }
            work.push(messages);
        }
        self.inbox.extend(work.into_iter().filter(|messages| !messages.is_empty()).map(|messages| (messages, 0)));
        if vote & COUNT != 0 {
            self.next_count = Instant::now() + COUNT_INTERVAL;
            let own = self.conditions.counted.iter().map(|&table| database.store.table(table).facts()).sum();
            let (facts, guard) = (network.sum(vec![own])?[0], self.conditions.guard);
            guard.check(|| facts).and_then(|()| guard.check_facts(facts)).map_err(Failure::stopped)?;
        }
        Ok(vote)
    }
}
