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

/// Polls for about as long as it would take to sleep and be woken, and says whether the condition came to hold.
#[cfg(not(loom))]
pub(crate) fn poll(holds: impl Fn() -> bool) -> bool {
    const SPINS: usize = 64;
    const PATIENCE: std::time::Duration = std::time::Duration::from_micros(200);
    let start = std::time::Instant::now();
    while start.elapsed() < PATIENCE {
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
pub(crate) fn poll(holds: impl Fn() -> bool) -> bool {
    holds()
}
