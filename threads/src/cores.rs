//! Keeps a helper off its caller's core. Linux often wakes a thread on its waker's, and leaves the two to take turns
//! there for many milliseconds.

#[cfg(target_os = "linux")]
pub fn current() -> usize {
    rustix::thread::sched_getcpu()
}

/// Moves the calling thread to any other core that it may use, and leaves it free to move again.
#[cfg(target_os = "linux")]
pub fn leave(core: usize) {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
    if let Some(allowed) = sched_getaffinity(None).ok().filter(|_| core < CpuSet::MAX_CPU) {
        let mut others = allowed;
        others.unset(core);
        // If either call is refused, the thread stays.
        _ = sched_setaffinity(None, &others).and_then(|()| sched_setaffinity(None, &allowed));
    }
}

#[cfg(not(target_os = "linux"))]
pub fn current() -> usize {
    0
}

#[cfg(not(target_os = "linux"))]
pub fn leave(_: usize) {}
