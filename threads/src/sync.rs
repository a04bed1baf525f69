//! The standard library's primitives, or loom's models of them.

#[cfg(not(loom))]
pub use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, atomic},
    thread,
};

#[cfg(loom)]
pub use loom::{
    sync::{Arc, Condvar, Mutex, MutexGuard, atomic},
    thread,
};

/// A panic in another thread is reported where its phase ends, so it need not be here too.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Says whether the condition has come to hold in so long a time.
#[cfg(not(loom))]
pub(crate) fn poll(patience: std::time::Duration, holds: impl Fn() -> bool) -> bool {
    const SPINS: usize = 256;
    let start = std::time::Instant::now();
    while start.elapsed() < patience {
        for _ in 0..SPINS {
            if holds() {
                return true;
            }
            std::hint::spin_loop();
        }
        // With more threads than cores, the one that is waited for may need this core.
        thread::yield_now();
    }
    false
}

#[cfg(loom)]
pub(crate) fn poll(_: std::time::Duration, holds: impl Fn() -> bool) -> bool {
    holds()
}
