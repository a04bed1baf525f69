//! The requests that are under way. Those for one database take turns, and any can be watched or cancelled.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use slog_threads::sync::lock;
use tokio::sync::Notify;

use crate::api::Progress;

/// Work that another thread can watch and stop.
pub trait Run: Send + Sync {
    fn set_interrupted(&self, is_interrupted: bool);

    fn progress(&self, started: Instant) -> Progress;
}

#[derive(Default)]
struct State {
    is_cancelled: bool,
    run: Option<(Instant, Arc<dyn Run>)>,
}

/// One request for a database.
#[derive(Default)]
pub struct Job {
    /// What its client calls it.
    ticket: Option<String>,
    state: Mutex<State>,
    /// Wakes it while it waits for its turn.
    wake: Notify,
}

impl Job {
    /// Does `work`, during which cancelling the job interrupts `run`.
    pub fn watching<T>(&self, run: Arc<dyn Run>, work: impl FnOnce() -> T) -> T {
        {
            let mut state = lock(&self.state);
            run.set_interrupted(state.is_cancelled);
            state.run = Some((Instant::now(), run.clone()));
        }
        let result = work();
        lock(&self.state).run = None;
        run.set_interrupted(false);
        result
    }

    fn cancel(&self) {
        let mut state = lock(&self.state);
        state.is_cancelled = true;
        state.run.iter().for_each(|(_, run)| run.set_interrupted(true));
        self.wake.notify_one();
    }
}

/// For each database that has any, its jobs in their order. Only the first may run.
#[derive(Default)]
pub struct Queues(Mutex<HashMap<String, Vec<Arc<Job>>>>);

/// A job's place in its queue, which it leaves when this is dropped.
pub struct Place {
    queues: Arc<Queues>,
    database: String,
    pub job: Arc<Job>,
}

/// Cancels a job when it is dropped, as it is when the job's client goes away.
pub struct Leash(Arc<Job>);

impl Queues {
    pub fn join(self: &Arc<Self>, database: &str, ticket: Option<&str>) -> (Place, Leash) {
        let job = Arc::new(Job { ticket: ticket.map(String::from), ..Job::default() });
        lock(&self.0).entry(database.into()).or_default().push(job.clone());
        (Place { queues: self.clone(), database: database.into(), job: job.clone() }, Leash(job))
    }

    /// Cancels the jobs with this ticket, or else the one that is running. Returns whether there was any.
    pub fn cancel(&self, database: &str, ticket: Option<&str>) -> bool {
        let queues = lock(&self.0);
        let jobs = queues.get(database).into_iter().flatten().enumerate();
        let meant = jobs.filter(|(at, job)| if ticket.is_some() { job.ticket.as_deref() == ticket } else { *at == 0 });
        meant.inspect(|(_, job)| job.cancel()).count() > 0
    }

    pub fn progress(&self, database: &str) -> Option<Progress> {
        let job = lock(&self.0).get(database)?.first()?.clone();
        lock(&job.state).run.as_ref().map(|(started, run)| run.progress(*started))
    }
}

impl Place {
    /// Returns false if the job is cancelled before its turn comes.
    pub async fn wait_for_turn(&self) -> bool {
        while !lock(&self.job.state).is_cancelled {
            if Arc::ptr_eq(&lock(&self.queues.0)[&self.database][0], &self.job) {
                return true;
            }
            self.job.wake.notified().await;
        }
        false
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut queues = lock(&self.queues.0);
        let jobs = queues.get_mut(&self.database).expect("a queue lasts as long as its jobs");
        jobs.retain(|job| !Arc::ptr_eq(job, &self.job));
        match jobs.first() {
            Some(next) => next.wake.notify_one(),
            None => _ = queues.remove(&self.database),
        }
    }
}

impl Drop for Leash {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
