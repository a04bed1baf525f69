//! Starts the ranks: this process, or under a launcher all those that it made.

use std::path::PathBuf;
use std::sync::Arc;

use slog_engine::{Cluster, Controls, Settings, Tuning};

use super::Stop;
use super::arguments::Running;
use crate::{Engine, Error, Options};

fn number(names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| std::env::var(name).ok()?.parse().ok())
}

/// How many processes a launcher has started, if one has. A lone Slurm task is not a launch: it may be a shell.
fn launched() -> Option<usize> {
    let by_pmix = || number(&["PMIX_RANK"]).map(|_| number(&["SLURM_STEP_NUM_TASKS"]).unwrap_or(1));
    number(&["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
        .or_else(by_pmix)
        .or(number(&["SLURM_STEP_NUM_TASKS"]).filter(|&tasks| tasks > 1))
}

pub fn is_leader() -> bool {
    launched().is_none()
        || number(&["OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"]).is_none_or(|rank| rank == 0)
}

/// The leader's engine. Any other MPI rank follows it to the end, and then returns nothing.
pub fn start(programs: &[PathBuf], running: &Running, settings: Settings) -> Result<Option<Engine>, Stop> {
    let (controls, tuning) = (Arc::<Controls>::default(), Tuning::from_environment().map_err(Error::new)?);
    let cluster = match launched() {
        Some(processes) => join(processes, running.jobs.map_or(1, usize::from), programs, controls.clone(), tuning)?,
        None => {
            let threads = running.jobs.map_or_else(|| Options::default().threads, usize::from);
            Some(Cluster::in_process(threads, controls.clone(), tuning).map_err(Error::new)?)
        }
    };
    Ok(cluster.map(|cluster| Engine::on(cluster, controls, settings)))
}

/// MPI ranks must be told to end. Threads end with the process, which is quicker than freeing their tables.
pub fn finish(engine: Engine) {
    if launched().is_none() {
        std::mem::forget(engine);
    }
}

fn refuse(cause: &str) -> Stop {
    if is_leader() { Error::new(cause).into() } else { Stop::Quietly(0) }
}

#[cfg(not(feature = "mpi"))]
fn join(_: usize, _: usize, _: &[PathBuf], _: Arc<Controls>, _: Tuning) -> Result<Option<Cluster>, Stop> {
    Err(refuse(
        "this slog-jit was built without MPI, but an MPI launcher started it: build it with `--features mpi`, or use -j",
    ))
}

#[cfg(feature = "mpi")]
fn join(
    processes: usize,
    threads: usize,
    programs: &[PathBuf],
    controls: Arc<Controls>,
    tuning: Tuning,
) -> Result<Option<Cluster>, Stop> {
    use slog_rt::net::comm::Communicator;

    // SAFETY: the command starts its ranks before any thread.
    let mut comm =
        unsafe { slog_mpi::MpiRank::start(tuning.piece_words) }.ok_or_else(|| Error::new("MPI would not start"))?;
    let (rank, others): (_, Vec<usize>) = (comm.rank(), (1..comm.size()).collect());
    if comm.size() == 1 && processes > 1 {
        return Err(refuse(
            "the launcher is not from the MPI that slog-jit was built with, so each process would run alone",
        ));
    }
    // A program on standard input is for the leader alone.
    let texts = programs
        .iter()
        .filter(|path| path.is_file())
        .map(|path| crc32fast::hash(&std::fs::read(path).unwrap_or_default()));
    let own: Vec<u32> = texts.chain([crc32fast::hash(env!("CARGO_PKG_VERSION").as_bytes())]).collect();
    let odd_one = if rank == 0 {
        let odd_one: Vec<u32> = comm
            .transfer(Vec::new(), &others, false)
            .iter()
            .zip(1..)
            .filter(|(other, _)| **other != own)
            .map(|(_, rank)| rank)
            .collect();
        comm.transfer(others.iter().map(|&other| (other, odd_one.clone())).collect(), &[], false);
        odd_one
    } else {
        comm.transfer(vec![(0, own)], &[0], false).remove(0)
    };
    if let Some(other) = odd_one.first() {
        return Err(refuse(&format!(
            "rank {other} sees a different program from rank 0, or is another version of slog-jit"
        )));
    }
    if rank == 0 {
        return Ok(Some(Cluster::lead(Box::new(comm), threads, controls, tuning)));
    }
    // A signal to the whole job must leave the ranks alive to save a checkpoint. Otherwise the leader's death ends them.
    if std::env::args().any(|argument| argument.starts_with("--checkpoint")) {
        _ = signal_hook::flag::register(signal_hook::consts::SIGTERM, controls.terminated.clone());
    }
    slog_engine::follow(Box::new(comm), threads, controls);
    Ok(None)
}
