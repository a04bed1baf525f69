//! Ranks that are MPI processes. Internal to `slog-jit`: nothing here is a stable API.

#![cfg(feature = "mpi")]

use std::mem::ManuallyDrop;
use std::net::TcpStream;
use std::os::fd::FromRawFd;
use std::sync::Arc;
use std::time::Duration;

use mpi::Threading;
use mpi::collective::CommunicatorCollectives;
use mpi::environment::Universe;
use mpi::point_to_point::{Destination, Source};
use mpi::topology::{Color, Communicator as _, SimpleCommunicator};
use mpi::traits::Equivalence;
use slog_rt::net::comm::{Communicator, Message};

/// A message travels in pieces, since MPI counts in 32 bits. Pieces between two ranks cannot overtake each other.
const LAST_PIECE: i32 = 0;
const MORE_PIECES: i32 = 1;
const LONGEST_NAP: Duration = Duration::from_millis(2);

/// MPI waits by spinning. This waits without keeping a core busy.
fn nap_until(mut is_done: impl FnMut() -> bool) {
    let mut nap = Duration::from_micros(10);
    while !is_done() {
        std::thread::sleep(nap);
        nap = LONGEST_NAP.min(nap * 5 / 4);
    }
}

/// To finalise, Open MPI writes several short messages to its launcher, over TCP. Nagle's algorithm would hold the last
/// back for 40 ms, which is as long as all the rest of starting and ending takes.
fn hurry_sockets() {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    for descriptor in open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        // SAFETY: it is never closed here, and anything but a TCP socket refuses the option.
        _ = ManuallyDrop::new(unsafe { TcpStream::from_raw_fd(descriptor) }).set_nodelay(true);
    }
}

/// Finalises MPI when dropped, once every process has dropped its own.
struct Session(Universe);

impl Drop for Session {
    fn drop(&mut self) {
        let world = self.0.world();
        let mut barrier = Some(world.immediate_barrier());
        nap_until(|| {
            barrier = barrier.take().and_then(|barrier| barrier.test().err());
            barrier.is_none()
        });
        hurry_sockets();
    }
}

/// This process, among some of those that the launcher started.
pub struct MpiRank {
    world: SimpleCommunicator,
    piece_words: usize,
    /// Last, so that it outlives the communicator.
    session: Arc<Session>,
}

// SAFETY: MPI's handles belong to no thread, and the caller of `start` promises which threads will use them.
unsafe impl Send for MpiRank {}
// SAFETY: as above.
unsafe impl Send for Session {}
// SAFETY: it is only ever dropped.
unsafe impl Sync for Session {}

impl MpiRank {
    /// Starts MPI, which a process can do once.
    ///
    /// # Safety
    /// The process has no other thread, since this may change its environment. Unless `is_threaded`, only the calling
    /// thread uses the result and what is made from it. In any case, that thread drops the last of them.
    pub unsafe fn start(piece_words: usize, is_threaded: bool) -> Result<Self, &'static str> {
        // On one host, Open MPI would spend a fifth of a second looking for networks that it will not use.
        let [here, all, choice] =
            ["OMPI_COMM_WORLD_LOCAL_SIZE", "OMPI_COMM_WORLD_SIZE", "OMPI_MCA_pml"].map(std::env::var_os);
        if here.is_some() && here == all && choice.is_none() {
            // SAFETY: the caller's promise.
            unsafe { std::env::set_var("OMPI_MCA_pml", "ob1") };
        }
        let wanted = if is_threaded { Threading::Multiple } else { Threading::Funneled };
        let (universe, given) = mpi::initialize_with_threading(wanted).ok_or("MPI would not start")?;
        if is_threaded && given != wanted {
            return Err("a server needs MPI_THREAD_MULTIPLE, which this build of MPI does not give");
        }
        let piece_words = piece_words.clamp(1, i32::MAX as usize / 4);
        Ok(Self { world: universe.world(), piece_words, session: Arc::new(Session(universe)) })
    }

    fn within(&self, world: SimpleCommunicator) -> Self {
        Self { world, piece_words: self.piece_words, session: self.session.clone() }
    }

    /// Among the processes that can share memory with this one, in their present order. All must call it.
    pub fn on_this_host(&self) -> Self {
        self.within(self.world.split_shared(self.world.rank()))
    }

    /// Among the processes that are members, in their present order. All must call it.
    pub fn among(&self, is_member: bool) -> Option<Self> {
        let colour = if is_member { Color::with_value(0) } else { Color::undefined() };
        self.world.split_by_color(colour).map(|members| self.within(members))
    }

    /// Every process's numbers, by rank.
    pub fn all_gather<const N: usize>(&self, own: &[u64; N]) -> Vec<[u64; N]> {
        let mut all = vec![[0; N]; self.size()];
        self.world.all_gather_into(&own[..], all.as_flattened_mut());
        all
    }

    fn receive(&self, sender: usize, patient: bool) -> Message {
        let (sender, mut message) = (self.world.process_at_rank(sender as i32), Vec::new());
        nap_until(|| !patient || sender.immediate_probe().is_some());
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

    fn has_message(&self) -> bool {
        self.world.any_process().immediate_probe().is_some()
    }

    fn duplicate(&mut self) -> Box<dyn Communicator> {
        Box::new(self.within(self.world.duplicate()))
    }
}
