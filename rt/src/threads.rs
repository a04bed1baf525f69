//! Ranks that are threads of one process.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::comm::{Communicator, Message};

/// Longer than most waits in a superstep.
const SPIN: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Letters {
    by_sender: FxHashMap<usize, VecDeque<Message>>,
    /// The sender whose message the owner is parked for.
    awaited: Option<usize>,
}

#[derive(Default)]
#[repr(align(128))]
struct Mailbox {
    letters: Mutex<Letters>,
    deliveries: AtomicUsize,
    bell: Condvar,
    /// Where the owner last ran.
    core: AtomicUsize,
}

pub struct ThreadRank {
    rank: usize,
    mailboxes: Arc<[Mailbox]>,
    /// Spinning pays only while every rank has a core.
    may_spin: bool,
}

/// One communicator for each of `size` threads.
pub fn connect(size: usize) -> Vec<ThreadRank> {
    let mailboxes: Arc<[Mailbox]> = (0..size).map(|_| Mailbox::default()).collect();
    let may_spin = size > 1 && std::thread::available_parallelism().is_ok_and(|cores| size <= cores.get());
    (0..size).map(|rank| ThreadRank { rank, mailboxes: mailboxes.clone(), may_spin }).collect()
}

impl ThreadRank {
    /// A thread is often woken on its waker's core, and the two then take turns there for many milliseconds.
    #[cfg(target_os = "linux")]
    fn leave_shared_core(&self) {
        use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
        let taken = || self.mailboxes[..self.rank].iter().map(|mailbox| mailbox.core.load(Ordering::Relaxed));
        let own = sched_getcpu();
        if taken().any(|core| core == own)
            && let Ok(allowed) = sched_getaffinity(None)
        {
            let mut free = allowed;
            taken().filter(|&core| core < CpuSet::MAX_CPU).for_each(|core| free.unset(core));
            // The first call moves the thread, and the second frees it again. If either is refused, it stays.
            _ = sched_setaffinity(None, &free).and_then(|()| sched_setaffinity(None, &allowed));
        }
        self.mailboxes[self.rank].core.store(sched_getcpu(), Ordering::Relaxed);
    }

    #[cfg(not(target_os = "linux"))]
    fn leave_shared_core(&self) {}

    fn receive(&self, sender: usize, patient: bool) -> Message {
        let mailbox = &self.mailboxes[self.rank];
        let spin_until = (self.may_spin && !patient).then(|| Instant::now() + SPIN);
        loop {
            let seen = mailbox.deliveries.load(Ordering::Acquire);
            let mut letters = mailbox.letters.lock().expect("no holder panics");
            if let Some(message) = letters.by_sender.get_mut(&sender).and_then(VecDeque::pop_front) {
                letters.awaited = None;
                return message;
            }
            match spin_until.filter(|&end| Instant::now() < end) {
                Some(end) => {
                    drop(letters);
                    while mailbox.deliveries.load(Ordering::Acquire) == seen && Instant::now() < end {
                        std::thread::yield_now();
                    }
                }
                None => {
                    letters.awaited = Some(sender);
                    drop(mailbox.bell.wait(letters));
                }
            }
        }
    }
}

impl Communicator for ThreadRank {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.mailboxes.len()
    }

    fn shares_memory(&self) -> bool {
        true
    }

    fn transfer(&mut self, outgoing: Vec<(usize, Message)>, senders: &[usize], patient: bool) -> Vec<Message> {
        for (rank, message) in outgoing {
            let mailbox = &self.mailboxes[rank];
            let mut letters = mailbox.letters.lock().expect("no holder panics");
            letters.by_sender.entry(self.rank).or_default().push_back(message);
            let is_parked = letters.awaited == Some(self.rank);
            drop(letters);
            mailbox.deliveries.fetch_add(1, Ordering::Release);
            if is_parked {
                mailbox.bell.notify_one();
            }
        }
        let received = senders.iter().map(|&sender| self.receive(sender, patient)).collect();
        if self.may_spin {
            self.leave_shared_core();
        }
        received
    }
}
