//! Saves a long run now and then. Any set of facts derived so far is a sound start, since a resumed stratum fires them all
//! again.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use slog_rt::net::exchange::Failure;

use crate::database::Database;
use crate::export::save;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::settings::Checkpoint;

pub struct Checkpoints<'a> {
    wanted: Option<&'a Checkpoint>,
    guard: &'a Guard,
    last: Instant,
}

impl<'a> Checkpoints<'a> {
    pub fn new(wanted: Option<&'a Checkpoint>, guard: &'a Guard) -> Self {
        Self { wanted, guard, last: Instant::now() }
    }

    pub fn is_due(&self) -> bool {
        let is_time =
            |interval| Instant::now().checked_duration_since(self.last).is_some_and(|elapsed| elapsed >= interval);
        self.wanted
            .is_some_and(|checkpoint| is_time(checkpoint.interval) || self.guard.controls.terminated.load(Relaxed))
    }

    pub fn save_if_due(&mut self, database: &mut Database, network: &mut Network, finished_strata: usize) -> Outcome {
        let Some(Checkpoint { path, fingerprint, .. }) = self.wanted else { return Ok(()) };
        let is_terminated = network.any(self.guard.controls.terminated.load(Relaxed))?;
        if network.any(is_terminated || self.is_due())? {
            let (start, relations) = (Instant::now(), Vec::from_iter(database.program.ids()));
            save(database, network, self.guard, (path, format!("{fingerprint} {finished_strata}")), &relations)?;
            // However short the interval, saving takes at most half the time.
            self.last = Instant::now() + start.elapsed();
        }
        if is_terminated {
            network.any(false)?;
            let advice = format!("terminated: run the same command again to resume from {}", path.display());
            return Err(Failure::stopped(advice));
        }
        Ok(())
    }
}
