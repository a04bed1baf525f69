//! Ranks inside one process: the only rank of a plain run, or a whole cluster for tests that have no MPI.

use std::sync::mpsc::{Receiver, Sender, channel};

use super::comm::{Communicator, Message};

pub struct Loopback {
    rank: usize,
    /// By the other rank.
    senders: Vec<Sender<Message>>,
    receivers: Vec<Receiver<Message>>,
}

/// One communicator for each of `size` ranks.
pub fn connect(size: usize) -> Vec<Loopback> {
    let mut ranks: Vec<_> =
        (0..size).map(|rank| Loopback { rank, senders: Vec::new(), receivers: Vec::new() }).collect();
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
}
