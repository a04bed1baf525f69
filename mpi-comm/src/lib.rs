//! Ranks that are MPI processes. Internal to `slog-jit`: nothing here is a stable API.

#![cfg(feature = "mpi")]

use std::time::Duration;

use mpi::environment::Universe;
use mpi::point_to_point::{Destination, Source};
use mpi::topology::{Communicator as _, SimpleCommunicator};
use mpi::traits::Equivalence;
use slog_rt::net::comm::{Communicator, Message};

/// A message travels in pieces, since MPI counts in 32 bits. Pieces between two ranks cannot overtake each other.
const LAST_PIECE: i32 = 0;
const MORE_PIECES: i32 = 1;
const LONGEST_NAP: Duration = Duration::from_millis(2);

pub struct MpiRank {
    world: SimpleCommunicator,
    piece_words: usize,
    /// Finalises MPI when dropped.
    _universe: Universe,
}

impl MpiRank {
    /// Starts MPI, which a process can do once. Only the calling thread may use the result.
    ///
    /// # Safety
    /// The process has no other thread, since this may change its environment.
    pub unsafe fn start(piece_words: usize) -> Option<Self> {
        // On one host, Open MPI would spend a fifth of a second looking for networks that it will not use.
        let [here, all, choice] =
            ["OMPI_COMM_WORLD_LOCAL_SIZE", "OMPI_COMM_WORLD_SIZE", "OMPI_MCA_pml"].map(std::env::var_os);
        if here.is_some() && here == all && choice.is_none() {
            // SAFETY: the caller's promise.
            unsafe { std::env::set_var("OMPI_MCA_pml", "ob1") };
        }
        let (universe, _) = mpi::initialize_with_threading(mpi::Threading::Funneled)?;
        Some(Self {
            world: universe.world(),
            piece_words: piece_words.clamp(1, i32::MAX as usize / 4),
            _universe: universe,
        })
    }

    fn receive(&self, sender: usize, patient: bool) -> Message {
        let (sender, mut message, mut nap) =
            (self.world.process_at_rank(sender as i32), Vec::new(), Duration::from_micros(10));
        // MPI waits by spinning.
        while patient && sender.immediate_probe().is_none() {
            std::thread::sleep(nap);
            nap = LONGEST_NAP.min(nap * 5 / 4);
        }
        loop {
            let ((piece, status), start) = (sender.matched_probe(), message.len());
            message.resize(start + status.count(u32::equivalent_datatype()) as usize, 0);
            piece.matched_receive_into(&mut message[start..]);
            if status.tag() == LAST_PIECE {
                return message;
            }
        }
    }
}

impl Communicator for MpiRank {
    fn rank(&self) -> usize {
        self.world.rank() as usize
    }

    fn size(&self) -> usize {
        self.world.size() as usize
    }

    fn transfer(&mut self, outgoing: Vec<(usize, Message)>, senders: &[usize], patient: bool) -> Vec<Message> {
        mpi::request::scope(|scope| {
            let mut requests = Vec::new();
            for (rank, message) in &outgoing {
                let (receiver, mut rest) = (self.world.process_at_rank(*rank as i32), &message[..]);
                while rest.len() > self.piece_words {
                    requests.push(receiver.immediate_send_with_tag(scope, &rest[..self.piece_words], MORE_PIECES));
                    rest = &rest[self.piece_words..];
                }
                requests.push(receiver.immediate_send_with_tag(scope, rest, LAST_PIECE));
            }
            let received = senders.iter().map(|&sender| self.receive(sender, patient)).collect();
            requests.into_iter().for_each(|request| request.wait_without_status());
            received
        })
    }
}
