//! Which cores a thread runs on, and for how long.

use std::time::Duration;

/// How long the calling thread has run for.
pub fn processor_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// A set of cores, by number.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Cores(pub [u64; 16]);

impl Cores {
    pub fn count(self) -> usize {
        self.0.iter().map(|cores| cores.count_ones() as usize).sum()
    }

    pub fn with(self, other: &[u64; 16]) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other[at]))
    }
}

#[cfg(target_os = "linux")]
impl Cores {
    /// Those that the calling thread may use.
    pub fn allowed() -> Self {
        let Ok(set) = rustix::thread::sched_getaffinity(None) else { return Self::default() };
        Self(std::array::from_fn(|at| (0..64).map(|bit| u64::from(set.is_set(64 * at + bit)) << bit).sum()))
    }

    /// Lets the calling thread, and those that it starts, use these. If it may not have them all, changes nothing.
    pub fn adopt(self) -> bool {
        let bind = |cores: Self| {
            let mut set = rustix::thread::CpuSet::new();
            (0..64 * cores.0.len())
                .filter(|core| cores.0[core / 64] >> (core % 64) & 1 == 1)
                .for_each(|core| set.set(core));
            _ = rustix::thread::sched_setaffinity(None, &set);
        };
        let before = Self::allowed();
        bind(self);
        let has_all = Self::allowed() == self;
        if !has_all {
            bind(before);
        }
        has_all
    }
}

#[cfg(not(target_os = "linux"))]
impl Cores {
    pub fn allowed() -> Self {
        Self::default()
    }

    pub fn adopt(self) -> bool {
        true
    }
}

#[cfg(target_os = "linux")]
pub(crate) fn current() -> usize {
    rustix::thread::sched_getcpu()
}

/// Moves the calling thread to any other core that it may use, and leaves it free to move again. Linux often wakes
/// a thread on its waker's core, and leaves the two to take turns there for many milliseconds.
#[cfg(target_os = "linux")]
pub(crate) fn leave(core: usize) {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
    if let Some(allowed) = sched_getaffinity(None).ok().filter(|_| core < CpuSet::MAX_CPU) {
        let mut others = allowed;
        others.unset(core);
        // If either call is refused, the thread stays.
        _ = sched_setaffinity(None, &others).and_then(|()| sched_setaffinity(None, &allowed));
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn current() -> usize {
    0
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn leave(_: usize) {}
