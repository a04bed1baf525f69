//! The interleavings of the pool and of claiming slots. Loom fails a test on a data race, a deadlock or a leak.
//! `tools/check-threads` runs them.

#![cfg(loom)]

use loom::cell::UnsafeCell;
use slog_jit_threads::sync::atomic::AtomicU32;
use slog_jit_threads::sync::{Arc, thread};
use slog_jit_threads::{Pool, slots};

/// Plain memory, which loom checks for races.
#[derive(Default)]
struct Plain(UnsafeCell<u32>);

// SAFETY: loom panics, in place of racing, if two threads are not ordered.
unsafe impl Sync for Plain {}

impl Plain {
    fn get(&self) -> u32 {
        // SAFETY: as above.
        self.0.with(|value| unsafe { *value })
    }

    fn set(&self, new: u32) {
        // SAFETY: as above.
        self.0.with_mut(|value| unsafe { *value = new });
    }
}

fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 10_000);
    builder.check(model);
}

fn each_phase_sees_the_last(threads: usize, phases: u32) {
    let (pool, mut items) = (Pool::new(threads, true), Vec::from_iter((0..threads).map(|_| Plain::default())));
    for phase in 0..phases {
        pool.for_each(&mut items, |item| item.set(item.get() + 1));
        assert!(items.iter().all(|item| item.get() == phase + 1));
    }
}

#[test]
fn phases_follow_each_other() {
    check(3, || each_phase_sees_the_last(2, 2));
}

#[test]
fn helpers_wake_helpers() {
    check(2, || each_phase_sees_the_last(3, 1));
}

#[test]
fn an_errand_is_done_and_holds_no_phase_up() {
    check(3, || {
        let (pool, (sender, receiver)) = (Pool::new(2, true), loom::sync::mpsc::channel());
        pool.spawn(move || sender.send(7).unwrap());
        assert_eq!(pool.map(0..2, |n| n + 1), [1, 2]);
        assert_eq!(receiver.recv(), Ok(7));
    });
}

#[test]
fn equal_keys_get_one_record_and_others_their_own() {
    check(4, || {
        let table = Arc::new(([(); 4].map(|()| AtomicU32::new(0)), [(); 3].map(|()| Plain::default())));
        let intern = |(record, key): (u32, u32)| {
            let table = table.clone();
            thread::spawn(move || {
                let (slots, keys) = &*table;
                keys[record as usize - 1].set(key);
                slots::claim(slots, 0, 1, record, |other| keys[other as usize - 1].get() == key).err().unwrap_or(record)
            })
        };
        let [first, second, third] = [(1, 70), (2, 70), (3, 80)].map(intern).map(|thread| thread.join().unwrap());
        assert!(first == second && first < 3 && third == 3);
    });
}
