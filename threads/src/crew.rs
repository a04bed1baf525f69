//! The helper threads, and the door through which they join a phase.
//!
//! The caller of a phase opens some *seats* and starts on the work itself. An idle helper takes a seat, and works until
//! nothing is left to begin. The caller then waits only for those that are inside, so a helper that is asleep, has no
//! core or is on an errand holds nothing up. Each helper that comes in wakes the next, so a short phase wakes few.
//!
//! Rayon would not do: its threads start eagerly and sleep after microseconds, and MPI needs the caller to stay itself.

use std::any::Any;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic as plain;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::cores;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use crate::sync::{Arc, Condvar, Mutex, lock, poll, thread};

/// The door is one word: the helpers inside, whether the caller sleeps until they leave, and the free seats.
const INSIDE: u64 = (1 << 31) - 1;
const CALLER_SLEEPS: u64 = 1 << 31;
const SEAT: u64 = 1 << 32;

/// Room for Cranelift, and for the frame of the longest kernel.
const STACK_BYTES: usize = 1 << 24;

/// A thread polls for about as long as it would take to be woken. An idle core of a virtual machine is given away, and can
/// take milliseconds to come back. With more threads than cores none is idle.
const PATIENCE: Duration = Duration::from_millis(3);
const PATIENCE_IN_A_CROWD: Duration = Duration::from_micros(200);

/// Is given the number of the thread, of which the caller's is 0.
type Work<'a> = &'a (dyn Fn(usize) + Sync);
pub type Errand = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Roster {
    helpers: Vec<thread::JoinHandle<()>>,
    asleep: usize,
    /// How many of those have been told to wake.
    called: usize,
    errands: VecDeque<Errand>,
    panic: Option<Box<dyn Any + Send>>,
    is_dismissed: bool,
}

/// All that both sides write as a phase starts and ends. Each cache line that changes cores costs as much as a short item.
struct Entrance {
    door: AtomicU64,
    /// Points at the caller's [`Work`] while the door is open or anyone is inside.
    work: AtomicPtr<()>,
    /// Helpers that are looking for work, or are on their way to.
    idle: AtomicUsize,
    callers_core: plain::AtomicUsize,
    overlap: Overlap,
}

pub struct Crew {
    most_helpers: usize,
    patience: Duration,
    /// Ends the polling early. The roster has the last word.
    is_leaving: plain::AtomicBool,
    entrance: CachePadded<Entrance>,
    has_caller: CachePadded<AtomicBool>,
    has_panicked: AtomicBool,
    errand_count: AtomicUsize,
    roster: Mutex<Roster>,
    bell: Condvar,
    door_bell: Condvar,
}

/// Measures the time in which at least one helper works beside another thread.
struct Overlap {
    since: Instant,
    working: plain::AtomicUsize,
    /// The ends of such times less their starts, in nanoseconds.
    total: plain::AtomicU64,
}

impl Overlap {
    fn enter(&self) {
        if self.working.fetch_add(1, Relaxed) == 1 {
            self.total.fetch_sub(self.since.elapsed().as_nanos() as u64, Relaxed);
        }
    }

    fn leave(&self) {
        if self.working.fetch_sub(1, Relaxed) == 2 {
            self.total.fetch_add(self.since.elapsed().as_nanos() as u64, Relaxed);
        }
    }

    fn read(&self) -> Duration {
        let total = self.total.load(Relaxed) as i64;
        let unfinished = if total < 0 { self.since.elapsed().as_nanos() as i64 } else { 0 };
        Duration::from_nanos((total + unfinished) as u64)
    }
}

impl Crew {
    pub fn new(most_helpers: usize) -> Arc<Self> {
        Arc::new(Self {
            most_helpers,
            patience: if most_helpers < cores::Cores::allowed().count() { PATIENCE } else { PATIENCE_IN_A_CROWD },
            is_leaving: false.into(),
            entrance: CachePadded::new(Entrance {
                door: AtomicU64::new(0),
                work: AtomicPtr::new(std::ptr::null_mut()),
                idle: AtomicUsize::new(0),
                callers_core: plain::AtomicUsize::new(usize::MAX),
                overlap: Overlap { since: Instant::now(), working: 1.into(), total: 0.into() },
            }),
            has_caller: CachePadded::new(AtomicBool::new(false)),
            has_panicked: AtomicBool::new(false),
            errand_count: AtomicUsize::new(0),
            roster: Mutex::default(),
            bell: Condvar::new(),
            door_bell: Condvar::new(),
        })
    }

    pub fn overlap(&self) -> Duration {
        self.entrance.overlap.read()
    }

    pub fn is_in_phase(&self) -> bool {
        self.has_caller.load(Relaxed)
    }

    /// Calls `work` here, and on up to `seats` helpers that come before any call has returned. A phase that begins
    /// inside another gets no helpers.
    pub fn run(crew: &Arc<Self>, seats: usize, work: Work) {
        if crew.has_caller.swap(true, Acquire) {
            return work(0);
        }
        crew.entrance.work.store((&raw const work).cast_mut().cast(), Relaxed);
        crew.entrance.callers_core.store(cores::current(), Relaxed);
        crew.entrance.door.store(seats as u64 * SEAT, Release);
        Self::call_helper(crew);
        let outcome = catch_unwind(AssertUnwindSafe(|| work(0)));
        if crew.entrance.door.fetch_and(INSIDE, AcqRel) & INSIDE != 0 {
            crew.entrance.overlap.leave();
            crew.wait_until_empty();
            crew.entrance.overlap.enter();
        }
        let has_panicked = crew.has_panicked.load(Relaxed) && crew.has_panicked.swap(false, Relaxed);
        let panic = if has_panicked { lock(&crew.roster).panic.take() } else { None };
        crew.has_caller.store(false, Release);
        if let Some(panic) = outcome.err().or(panic) {
            resume_unwind(panic);
        }
    }

    fn wait_until_empty(&self) {
        if poll(self.patience, || self.entrance.door.load(Acquire) & INSIDE == 0) {
            return;
        }
        let mut roster = lock(&self.roster);
        while self.entrance.door.fetch_or(CALLER_SLEEPS, Acquire) & INSIDE != 0 {
            roster = self.door_bell.wait(roster).unwrap_or_else(std::sync::PoisonError::into_inner);
        }
    }

    pub fn send_on(crew: &Arc<Self>, errand: Errand) {
        let mut roster = lock(&crew.roster);
        roster.errands.push_back(errand);
        crew.errand_count.store(roster.errands.len(), Relaxed);
        if crew.entrance.idle.load(Relaxed) < roster.errands.len() {
            crew.entrance.callers_core.store(cores::current(), Relaxed);
            Self::wake(crew, &mut roster);
        }
    }

    fn call_helper(crew: &Arc<Self>) {
        if crew.entrance.idle.load(Relaxed) == 0 {
            Self::wake(crew, &mut lock(&crew.roster));
        }
    }

    /// Wakes a helper, or else starts one. If the system has no thread to give, the others do the work.
    fn wake(crew: &Arc<Self>, roster: &mut Roster) {
        if roster.called < roster.asleep {
            roster.called += 1;
            crew.entrance.idle.fetch_add(1, Relaxed);
            crew.bell.notify_one();
        } else if roster.helpers.len() < crew.most_helpers && !roster.is_dismissed {
            let (own, number) = (crew.clone(), roster.helpers.len() + 1);
            crew.entrance.idle.fetch_add(1, Relaxed);
            match thread::Builder::new().stack_size(STACK_BYTES).spawn(move || Self::help(&own, number)) {
                Ok(helper) => roster.helpers.push(helper),
                Err(_) => _ = crew.entrance.idle.fetch_sub(1, Relaxed),
            }
        }
    }

    fn help(crew: &Arc<Self>, number: usize) {
        loop {
            if cores::current() == crew.entrance.callers_core.load(Relaxed) && cfg!(not(loom)) {
                cores::leave(cores::current());
            }
            let has_work = || crew.entrance.door.load(Relaxed) >= SEAT || crew.errand_count.load(Relaxed) > 0;
            let is_leaving = || crew.is_leaving.load(Relaxed);
            while poll(crew.patience, || has_work() || is_leaving()) && !is_leaving() {
                if !crew.run_errand() {
                    Self::take_seat(crew, number);
                }
            }
            if !crew.sleep() {
                return;
            }
        }
    }

    fn run_errand(&self) -> bool {
        if self.errand_count.load(Relaxed) == 0 {
            return false;
        }
        let mut roster = lock(&self.roster);
        let errand = roster.errands.pop_back();
        self.errand_count.store(roster.errands.len(), Relaxed);
        drop(roster);
        let Some(errand) = errand else { return false };
        self.entrance.idle.fetch_sub(1, Relaxed);
        self.attend(errand);
        true
    }

    fn take_seat(crew: &Arc<Self>, number: usize) {
        let Ok(door) = crew.entrance.door.fetch_update(Acquire, Relaxed, |door| Some(door.checked_sub(SEAT)? + 1))
        else {
            return;
        };
        crew.entrance.idle.fetch_sub(1, Relaxed);
        if door >= 2 * SEAT {
            Self::call_helper(crew);
        }
        // SAFETY: the caller stored this before it opened the door, and stays in `run` while anyone is inside.
        let work = unsafe { *crew.entrance.work.load(Relaxed).cast::<Work>() };
        crew.attend(|| work(number));
        // The work has returned, so nothing is left for those who would come later.
        let left = crew.entrance.door.fetch_update(Release, Relaxed, |door| Some((door & (SEAT - 1)) - 1));
        if left == Ok(CALLER_SLEEPS | 1) {
            drop(lock(&crew.roster));
            crew.door_bell.notify_one();
        }
    }

    /// Does some work, after which the helper is idle again.
    fn attend(&self, work: impl FnOnce()) {
        self.entrance.overlap.enter();
        if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
            lock(&self.roster).panic = Some(panic);
            self.has_panicked.store(true, Relaxed);
        }
        self.entrance.overlap.leave();
        self.entrance.idle.fetch_add(1, Relaxed);
    }

    /// Returns false once the crew is dismissed.
    fn sleep(&self) -> bool {
        let mut roster = lock(&self.roster);
        if !roster.errands.is_empty() {
            return true;
        }
        self.entrance.idle.fetch_sub(1, Relaxed);
        roster.asleep += 1;
        while roster.called == 0 && !roster.is_dismissed {
            roster = self.bell.wait(roster).unwrap_or_else(std::sync::PoisonError::into_inner);
        }
        (roster.asleep, roster.called) = (roster.asleep - 1, roster.called.saturating_sub(1));
        !roster.is_dismissed
    }

    /// Drops the errands that have not begun, and waits for the helpers to end. One of them may be the caller.
    pub fn dismiss(&self) {
        let mut roster = lock(&self.roster);
        roster.is_dismissed = true;
        self.is_leaving.store(true, Relaxed);
        let (helpers, _errands) = (std::mem::take(&mut roster.helpers), std::mem::take(&mut roster.errands));
        drop(roster);
        self.bell.notify_all();
        let others = helpers.into_iter().filter(|helper| helper.thread().id() != thread::current().id());
        others.for_each(|helper| _ = helper.join());
    }
}
