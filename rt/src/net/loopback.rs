//! Ranks inside one process: the only rank of a plain run, or a whole cluster for tests that have no MPI.

use std::sync::mpsc::{Receiver, Sender, channel};

use super::comm::{Communicator, Message};

pub struct Loopback {
    rank: usize,
    /// By the other rank.
    senders: Vec<Sender<Message>>,
    receivers: Vec<Receiver<Message>>,
    /// Rank 0 makes all the duplicates, and hands them out.
    handouts: Vec<Sender<Self>>,
    duplicates: Receiver<Self>,
}

/// One communicator for each of `size` ranks.
pub fn connect(size: usize) -> Vec<Loopback> {
    let (handouts, duplicates): (Vec<_>, Vec<_>) = (0..size).map(|_| channel()).unzip();
    let unconnected = |(rank, duplicates)| Loopback {
        rank,
        senders: Vec::new(),
        receivers: Vec::new(),
        handouts: handouts.clone(),
        duplicates,
    };
    let mut ranks = Vec::from_iter(duplicates.into_iter().enumerate().map(unconnected));
    for (from, to) in (0..size).flat_map(|from| (0..size).map(move |to| (from, to))) {
        let (sender, receiver) = channel();
        ranks[from].senders.push(sender);
        ranks[to].receivers.push(receiver);
    }
    ranks
}

impl Communicator for Loopback {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.senders.len()
    }

    fn transfer(&mut self, outgoing: Vec<(usize, Message)>, senders: &[usize], _: bool) -> Vec<Message> {
        outgoing.into_iter().for_each(|(rank, message)| _ = self.senders[rank].send(message));
        senders.iter().map(|&sender| self.receivers[sender].recv().expect("ranks end together")).collect()
    }

    fn duplicate(&mut self) -> Box<dyn Communicator> {
        if self.rank == 0 {
            self.handouts.iter().zip(connect(self.size())).for_each(|(handout, duplicate)| _ = handout.send(duplicate));
        }
        Box::new(self.duplicates.recv().expect("ranks end together"))
    }
}

/// Each rank's result.
#[cfg(test)]
pub fn on_ranks<T: Send>(size: usize, work: impl Fn(Box<dyn Communicator>) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(connect(size).into_iter().map(|comm| scope.spawn(|| work(Box::new(comm)))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
