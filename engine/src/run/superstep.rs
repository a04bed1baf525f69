//! The superstep loop. A rank works until it is at rest, its outboxes are full or its time is up, and then all ranks
//! exchange their messages and vote on what comes next.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slog_rt::exchange::{Failure, Vote};

use super::schedule::Schedule;
use crate::Outcome;
use crate::rank::Rank;

/// Work has been begun and not finished.
const IN_FLIGHT: Vote = 1;
/// The queue being served has feeds.
const READY: Vote = 2;
/// Another queue has.
const WAITING: Vote = 4;
/// An inbox is too full for any rank to begin more.
const BACKLOG: Vote = 8;
const REVIEW: Vote = 16;
/// It is time to add up the facts.
const COUNT: Vote = 32;

/// How long a rank works alone: briefly while others may be waiting for its messages, or it for theirs.
const BUSY_QUOTA: Duration = Duration::from_millis(1);
const QUIET_QUOTA: Duration = Duration::from_millis(20);
const COUNT_INTERVAL: Duration = Duration::from_millis(100);

/// Asked now and then whether the plan should be looked at again.
pub type Watch<'a> = &'a mut dyn FnMut(&Rank) -> bool;

#[derive(PartialEq, Eq)]
pub enum Ending {
    FixedPoint,
    /// Nothing is in flight, but feeds may still have facts.
    Review,
}

pub struct Supersteps<'a> {
    schedule: &'a mut Schedule,
    watch: Watch<'a>,
    /// The queue that may begin work. There is none while work drains for a review.
    serving: Option<usize>,
    /// Parcels of messages, each with how far it has been read. The newest are nearest their end, so they go first.
    inbox: Vec<(Vec<u64>, usize)>,
    last_vote: Vote,
    /// Never at once: a plan must get something done before it is reviewed.
    next_tick: Option<u64>,
    next_count: Instant,
    pub count: u64,
}

impl<'a> Supersteps<'a> {
    pub fn new(schedule: &'a mut Schedule, watch: Watch<'a>) -> Self {
        let next_count = Instant::now() + COUNT_INTERVAL;
        Self {
            schedule,
            watch,
            serving: Some(0),
            inbox: Vec::new(),
            last_vote: IN_FLIGHT,
            next_tick: None,
            next_count,
            count: 0,
        }
    }

    pub fn converge(&mut self, rank: &mut Rank) -> Outcome<Ending> {
        loop {
            let own = self.work(rank)?;
            // While rank 0 works alone, it opens its own gates.
            let vote = if own == WAITING && !rank.is_distributed { own } else { self.exchange(rank, own)? };
            self.serving = self.serving.filter(|_| vote & REVIEW == 0);
            match self.serving {
                None if vote & IN_FLIGHT == 0 => return Ok(Ending::Review),
                Some(_) if vote & (IN_FLIGHT | READY | WAITING) == 0 => return Ok(Ending::FixedPoint),
                Some(_) if vote & (IN_FLIGHT | READY) == 0 => {
                    let first = self.schedule.queues.iter().position(|queue| !queue.is_empty());
                    self.serving = if rank.is_distributed {
                        rank.exchange.reduce(first, |all| all.into_iter().flatten().min())?
                    } else {
                        first
                    };
                }
                _ => {}
            }
        }
    }

    fn work(&mut self, rank: &mut Rank) -> Outcome<Vote> {
        let quota = if self.last_vote & IN_FLIGHT == 0 { QUIET_QUOTA } else { BUSY_QUOTA };
        let (deadline, mut vote) = (rank.is_distributed.then(|| Instant::now() + quota), 0);
        while let Some((messages, read)) = self.inbox.last_mut().filter(|_| !rank.machine.is_full()) {
            *read += self.schedule.deliver(rank, &messages[*read..])?;
            self.inbox.pop_if(|(messages, read)| *read == messages.len());
        }
        if self.last_vote & BACKLOG == 0 && !rank.machine.is_full() {
            let lost = |error| Failure::fault(format!("cannot read messages back from a temporary file: {error}"));
            rank.machine.store.post.unspill().map_err(lost)?;
            self.schedule.resume_jobs(rank)?;
        }
        while let Some(queue) = self.serving.filter(|_| self.last_vote & BACKLOG == 0 && !rank.machine.is_full()) {
            let tick = *self.next_tick.get_or_insert(rank.machine.visited() + rank.tuning.tick);
            let has_fired = self.schedule.fire(rank, queue)?;
            if rank.machine.visited() > tick {
                self.next_tick = None;
                rank.controls.round.store(self.schedule.rounds, Relaxed);
                // A gate's round must finish as it began.
                if queue == 0 && vote == 0 && (self.watch)(rank) {
                    vote |= REVIEW;
                }
                // The other ranks come to the exchange only at the deadline.
                let is_early = deadline.is_some_and(|deadline| Instant::now() < deadline);
                if if is_early { vote != 0 && rank.tuning.is_restless } else { vote != 0 || deadline.is_some() } {
                    break;
                }
            }
            if !has_fired {
                break;
            }
        }
        let unread: usize = self.inbox.iter().map(|(messages, read)| messages.len() - read).sum();
        let is_in_flight = unread > 0 || self.schedule.has_jobs() || !rank.machine.store.post.is_empty();
        let is_count_due = rank.is_distributed && rank.is_leader() && Instant::now() >= self.next_count;
        for (flag, holds) in
            [(IN_FLIGHT, is_in_flight), (BACKLOG, 2 * unread > rank.tuning.outbox_words), (COUNT, is_count_due)]
        {
            vote |= if holds { flag } else { 0 };
        }
        for (queue, _) in self.schedule.queues.iter().enumerate().filter(|(_, feeds)| !feeds.is_empty()) {
            vote |= if Some(queue) == self.serving { READY } else { WAITING };
        }
        Ok(vote)
    }

    fn exchange(&mut self, rank: &mut Rank, own: Vote) -> Outcome<Vote> {
        let (received, vote) = rank.meet(own)?;
        (self.count, self.last_vote) = (self.count + 1, vote);
        let parked = std::mem::take(&mut rank.machine.store.post.parked);
        let mut work = vec![parked];
        for [index, messages] in received {
            let mut rest = &index[..];
            while !rest.is_empty() {
                rest = &rest[self.schedule.deliver(rank, rest)?..];
            }
            work.push(messages);
        }
        self.inbox.extend(work.into_iter().filter(|messages| !messages.is_empty()).map(|messages| (messages, 0)));
        if vote & COUNT != 0 {
            self.next_count = Instant::now() + COUNT_INTERVAL;
            let facts = rank.sum(vec![rank.listed().map(|rel| rank.primary(rel).facts).sum()])?[0];
            rank.guard.check(|| facts).and_then(|()| rank.guard.check_facts(facts)).map_err(Failure::stopped)?;
        }
        Ok(vote)
    }
}
