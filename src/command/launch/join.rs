//! Makes a cluster of the processes that an MPI launcher has started.

use std::sync::Arc;

use slog_engine::{Cluster, Controls, Tuning};
use slog_mpi::MpiRank;
use slog_rt::net::comm::Communicator;
use slog_rt::values::keys::MOST_RANKS;

use super::detect::Launch;
use super::pooling::{Role, share_host};
use crate::command::arguments::Needs;

/// The first rank that sees another program than rank 0 does. One on standard input is for the leader alone.
fn odd_one_out(world: &MpiRank, needs: &Needs) -> Option<usize> {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(env!("CARGO_PKG_VERSION").as_bytes());
    for path in needs.programs.iter().filter(|path| path.is_file()) {
        hasher.update(&std::fs::read(path).unwrap_or_default());
    }
    let digests = world.all_gather(&[hasher.finalize().into()]);
    digests.iter().position(|digest| *digest != digests[0])
}

/// The leader's cluster, or why there can be none. Any other process follows the leader to the end.
pub fn join(launch: Launch, needs: &Needs, controls: Arc<Controls>, tuning: Tuning) -> Result<Option<Cluster>, String> {
    // SAFETY: the only other thread is the watchdog, which never reads the environment. Only forks of the cluster go
    // to other threads, and they end before it does.
    let world = unsafe { MpiRank::start(tuning.piece_words, needs.forks) }?;
    if world.size() == 1 && matches!(launch, Launch::Mpi { rank: 1.., .. } | Launch::Mpi { size: Some(2..), .. }) {
        return Err("the launcher is not from the MPI that slog-jit was built with: use that MPI's mpirun".into());
    }
    if world.size() > MOST_RANKS && needs.running.jobs.is_some() {
        return Err(format!("there may be at most {MOST_RANKS} ranks: start fewer, with more threads each"));
    }
    if let Some(other) = odd_one_out(&world, needs) {
        let cause = format!("rank {other} sees a different program from rank 0, or is another version of slog-jit");
        return if world.rank() == 0 { Err(cause) } else { Ok(None) };
    }
    // A signal to the whole job must leave the ranks alive to save a checkpoint. Otherwise the leader's death ends them.
    if needs.saves_checkpoints && world.rank() > 0 {
        _ = signal_hook::flag::register(signal_hook::consts::SIGTERM, controls.terminated.clone());
    }
    let role = share_host(&world.on_this_host(), needs.running.jobs.map(usize::from));
    let (Some(comm), Role::Rank { threads, neighbours }) = (world.among(role != Role::Lender), role) else {
        return Ok(None);
    };
    _ = controls.neighbours.set(neighbours);
    if comm.rank() == 0 {
        return Ok(Some(Cluster::lead(Box::new(comm), threads, controls, tuning)));
    }
    slog_engine::follow(Box::new(comm), threads, controls);
    Ok(None)
}
