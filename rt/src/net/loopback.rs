//! Ranks inside one process: the only rank of a plain run, or a whole cluster for tests that have no MPI.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};

use super::comm::{Communicator, Message};

pub struct Loopback {
    rank: usize,
    /// By the other rank.
    senders: Vec<Sender<Message>>,
    receivers: Vec<Receiver<Message>>,
    /// By rank, the messages that it has yet to take.
    unread: Arc<[AtomicUsize]>,
    /// Rank 0 makes all the duplicates, and hands them out.
    handouts: Vec<Sender<Self>>,
    duplicates: Receiver<Self>,
}

/// One communicator for each of `size` ranks.
pub fn connect(size: usize) -> Vec<Loopback> {
    let (handouts, duplicates): (Vec<_>, Vec<_>) = (0..size).map(|_| channel()).unzip();
    let unread = Arc::<[_]>::from_iter((0..size).map(|_| AtomicUsize::new(0)));
    let unconnected = |(rank, duplicates)| Loopback {
        rank,
        senders: Vec::new(),
        receivers: Vec::new(),
        unread: unread.clone(),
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
        for (rank, message) in outgoing {
            self.unread[rank].fetch_add(1, Relaxed);
            _ = self.senders[rank].send(message);
        }
        let received =
            senders.iter().map(|&sender| self.receivers[sender].recv().expect("ranks end together")).collect();
        self.unread[self.rank].fetch_sub(senders.len(), Relaxed);
        received
    }

    fn has_message(&self) -> bool {
        self.unread[self.rank].load(Relaxed) > 0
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
