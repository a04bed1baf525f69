//! Starts the ranks: this process, or under a launcher those that it made.

mod detect;
#[cfg(feature = "mpi")]
mod join;
#[cfg(feature = "mpi")]
mod pooling;

use std::sync::Arc;

pub use detect::Launch;
use slog_engine::{Cluster, Controls, Settings, Tuning};

use super::arguments::Needs;
use super::watchdog;
use crate::{Engine, Error, Options};

/// Why the processes cannot work together. Only one that knows the leader will say so can keep quiet.
fn refuse(launch: Launch, cause: &str) -> Result<Option<Cluster>, Error> {
    match launch {
        Launch::Mpi { rank: 1.., size: Some(_) } | Launch::Unconnected { rank: 1.., .. } => Ok(None),
        _ => Err(Error::new(format!("{cause}. With `--mpi no`, each process runs on its own"))),
    }
}

/// The leader's engine. Any other process has done its part by the time that this returns nothing.
pub fn start(launch: Launch, needs: &Needs) -> Result<Option<Engine>, Error> {
    let (controls, tuning) = (Arc::<Controls>::default(), Tuning::from_environment().map_err(Error::new)?);
    watchdog::install(controls.clone());
    if needs.runs_rules && !needs.is_interactive {
        watchdog::start(controls.clone(), needs.running.settings().limits);
    }
    let alone = || {
        let threads = needs.running.jobs.map_or_else(|| Options::default().threads, usize::from);
        Cluster::in_process(threads, controls.clone(), tuning).map_err(Error::new)
    };
    let cluster = match launch {
        _ if launch == Launch::Alone || !needs.runs_rules => launch.is_leader().then(alone).transpose()?,
        Launch::Unconnected { size, .. } => refuse(
            launch,
            &format!(
                "srun started {size} tasks without MPI (--mpi=none), so they cannot find each other: \
                 give srun --mpi=pmix or --mpi=pmi2, or use mpirun"
            ),
        )?,
        #[cfg(feature = "mpi")]
        _ => match join::join(launch, needs, controls.clone(), tuning) {
            Err(cause) => refuse(launch, &cause)?,
            Ok(cluster) => cluster,
        },
        // It may be the only process. If it is not, the others refuse.
        #[cfg(not(feature = "mpi"))]
        Launch::Mpi { rank: 0, size: None } => Some(alone()?),
        #[cfg(not(feature = "mpi"))]
        _ => refuse(launch, "this slog-jit was built without MPI: build it with `--features mpi`")?,
    };
    let settings = Settings { is_incremental: needs.is_incremental, ..needs.running.settings() };
    Ok(cluster.map(|cluster| Engine::on(cluster, settings)))
}

/// MPI ranks must be told to end. Threads end with the process, which is quicker than freeing their tables.
pub fn finish(launch: Launch, engine: Engine) {
    if launch == Launch::Alone {
        std::mem::forget(engine);
    }
}
