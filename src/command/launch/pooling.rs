//! How the processes on one host share it. Threads that share tables beat ranks that send messages, so unless `-j` says
//! otherwise the first process takes over the cores of all, and the others sleep until the end.

use slog_engine::MemoryPool;
use slog_mpi::MpiRank;
use slog_rt::net::comm::Communicator;
use slog_threads::cores::Cores;

use crate::Options;

#[derive(PartialEq, Eq)]
pub enum Role {
    Rank {
        threads: usize,
        /// The other ranks that draw on the same memory, by process.
        neighbours: Vec<u32>,
    },
    Lender,
}

/// Gives the first process the cores of all, and says whether it could have them. A cpuset for each task forbids it.
fn pool_cores(host: &MpiRank) -> bool {
    let all = host.all_gather(&Cores::allowed().0).into_iter().fold(Cores::default(), |all, own| all.with(&own));
    let has_all = host.rank() == 0 && all.adopt();
    host.all_gather(&[has_all.into()])[0] == [1]
}

pub fn share_host(host: &MpiRank, jobs: Option<usize>) -> Role {
    if jobs.is_none() && pool_cores(host) {
        let role = Role::Rank { threads: Options::default().threads, neighbours: Vec::new() };
        return if host.rank() == 0 { role } else { Role::Lender };
    }
    let own = [MemoryPool::own().identity, std::process::id().into()];
    let others =
        host.all_gather(&own).into_iter().enumerate().filter(|&(rank, it)| rank != host.rank() && it[0] == own[0]);
    let neighbours = others.map(|(_, [_, process])| process as u32).collect();
    Role::Rank { threads: jobs.unwrap_or_else(|| Options::default().threads), neighbours }
}
