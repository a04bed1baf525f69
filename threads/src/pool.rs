//! Shares the items of a phase among threads.
//!
//! Each thread starts on its own stretch of the items, so that from phase to phase it meets the same data, and then
//! steals from the far ends of the others.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::crew::Crew;
use crate::sync::{Arc, Mutex, lock};

/// Enough that the last piece of a phase is short.
const PIECES_PER_THREAD: usize = 8;

struct Dismissal(Arc<Crew>);

impl Drop for Dismissal {
    fn drop(&mut self) {
        self.0.dismiss();
    }
}

/// A handle on some threads, which start when they are first needed and end with the last handle. The default has only
/// the caller's.
#[derive(Clone, Default)]
pub struct Pool {
    crew: Option<std::sync::Arc<Dismissal>>,
    helpers: usize,
    is_fine_grained: bool,
}

impl Pool {
    /// A pool that `is_fine_grained` shares out even the smallest work, so that tests meet every phase.
    pub fn new(threads: usize, is_fine_grained: bool) -> Self {
        let helpers = threads.saturating_sub(1);
        Self { crew: (helpers > 0).then(|| Dismissal(Crew::new(helpers)).into()), helpers, is_fine_grained }
    }

    #[inline]
    pub fn threads(&self) -> usize {
        self.helpers + 1
    }

    /// For how long more than one thread has had work.
    pub fn parallel_time(&self) -> Duration {
        self.crew.as_ref().map_or(Duration::ZERO, |crew| crew.0.overlap())
    }

    /// The least amount of some work that is worth handing to another thread: `usual`, but for tests.
    #[inline]
    pub fn grain(&self, usual: usize) -> usize {
        if self.is_fine_grained { 1 } else { usual }
    }

    /// Itself if so much work is at least a grain, and otherwise just the caller's thread.
    pub fn worth(&self, work: usize, grain: usize) -> Self {
        if work >= self.grain(grain) { self.clone() } else { Self::default() }
    }

    /// Cuts a range into pieces to share out, none of which is much below `grain` if there are several. Inside a
    /// phase there is no one to share with.
    pub fn cut(&self, range: Range<usize>, grain: usize) -> Vec<Range<usize>> {
        let most = if self.crew.as_ref().is_none_or(|crew| crew.0.is_in_phase()) {
            1
        } else {
            PIECES_PER_THREAD * self.threads()
        };
        let (start, len) = (range.start, range.len());
        let count = (len / self.grain(grain)).clamp(len.min(1), most);
        (0..count).map(|at| start + len * at / count..start + len * (at + 1) / count).collect()
    }

    /// Has a helper do something that no phase waits for. It may never be done.
    pub fn spawn(&self, errand: impl FnOnce() + Send + 'static) {
        if let Some(crew) = &self.crew {
            Crew::send_on(&crew.0, Box::new(errand));
        }
    }

    /// Has a helper start on something, and gives a function that returns its result. That does the work if no helper has begun.
    pub fn begin<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        work: F,
    ) -> impl FnOnce() -> T + use<T, F> {
        let task = std::sync::Arc::new(LazyLock::new(move || Mutex::new(Some(work()))));
        let unless_dropped = std::sync::Arc::downgrade(&task);
        self.spawn(move || unless_dropped.upgrade().iter().for_each(|task| _ = LazyLock::force(task)));
        move || lock(&task).take().expect("it is taken once")
    }

    /// Frees something of many parts, on a helper if any has started.
    pub fn discard(&self, garbage: impl Send + 'static) {
        if self.parallel_time() > Duration::ZERO {
            self.spawn(move || drop(garbage));
        }
    }

    /// The items that each of at most so many threads would start on.
    pub fn stretches<'a, T>(
        &self,
        threads: usize,
        items: &'a mut [T],
    ) -> impl Iterator<Item = &'a mut [T]> + use<'a, T> {
        items.chunks_mut(items.len().div_ceil(threads.clamp(1, self.threads())).max(1))
    }

    /// Calls `work` on each item, with the state of the thread that took it. There is a state for each thread, and at
    /// most `threads` of those take part.
    pub fn for_each_with<S: Send, T: Send>(
        &self,
        threads: usize,
        states: &mut [S],
        items: &mut [T],
        work: impl Fn(&mut S, &mut T) + Sync,
    ) {
        let threads = threads.min(self.threads()).min(items.len());
        let Some(crew) = self.crew.as_ref().filter(|_| threads > 1) else {
            return items.iter_mut().for_each(|item| work(&mut states[0], item));
        };
        let states: Vec<Mutex<&mut S>> = states.iter_mut().map(Mutex::new).collect();
        let stretches: Vec<_> =
            self.stretches(threads, items).map(|stretch| CachePadded::new(Mutex::new(stretch.iter_mut()))).collect();
        Crew::run(&crew.0, threads - 1, &|thread| {
            let mut state = lock(&states[thread]);
            for distance in 0..stretches.len() {
                let stretch = &stretches[(thread + distance) % stretches.len()];
                let take = || if distance == 0 { lock(stretch).next() } else { lock(stretch).next_back() };
                std::iter::from_fn(take).for_each(|item| work(&mut state, item));
            }
        });
    }

    pub fn for_each<T: Send>(&self, items: &mut [T], work: impl Fn(&mut T) + Sync) {
        self.for_each_with(usize::MAX, &mut vec![(); self.threads()], items, |(), item| work(item));
    }

    /// As `for_each_with`, for items of very different sizes. The largest go first, so that the threads end together.
    pub fn for_each_by_size<S: Send, T: Send>(
        &self,
        states: &mut [S],
        items: &mut [T],
        size: impl Fn(&T) -> u64,
        work: impl Fn(&mut S, &mut T) + Sync,
    ) {
        let mut queue = Vec::from_iter(items.iter_mut().rev());
        queue.sort_by_key(|item| size(item));
        let (mut seats, queue) = (vec![(); queue.len().min(self.threads())], Mutex::new(queue));
        self.for_each_with(usize::MAX, states, &mut seats, |state, ()| {
            std::iter::from_fn(|| lock(&queue).pop()).for_each(|item| work(state, item));
        });
    }

    /// As `map`, in the manner of `for_each_by_size`.
    pub fn map_by_size<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        size: impl Fn(&T) -> u64,
        work: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        self.map_fairly(items, size, u64::MAX, work)
    }

    /// As `map_by_size`, where `work` can share out an item that is `divisible` or larger. One that could hold the others
    /// up is done outside the phase, so that it does. Sizes are rough, so that is from half a thread's share on.
    pub fn map_fairly<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        size: impl Fn(&T) -> u64,
        divisible: u64,
        work: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        let mut items: Vec<_> = items.into_iter().map(|item| (size(&item), Some(item), None)).collect();
        let fair_share = items.iter().map(|item| item.0).fold(0, u64::saturating_add) / self.threads() as u64;
        let finish = |(_, item, result): &mut (u64, Option<T>, Option<R>)| *result = item.take().map(&work);
        let (large, mut small): (Vec<_>, Vec<_>) =
            items.iter_mut().partition(|item| item.0 > fair_share / 2 && item.0 >= divisible);
        // These go first, since a helper may be late, and has no share of them to hold up.
        self.for_each_by_size(&mut vec![(); self.threads()], &mut small, |item| item.0, |(), item| finish(item));
        large.into_iter().for_each(finish);
        items.into_iter().filter_map(|(.., result)| result).collect()
    }

    /// Does two things side by side.
    pub fn join<A: Send, B: Send>(
        &self,
        first: impl FnOnce() -> A + Send,
        second: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        let (mut a, mut b) = (None, None);
        let tasks: [Box<dyn FnOnce() + Send>; 2] = [Box::new(|| a = Some(first())), Box::new(|| b = Some(second()))];
        self.map(tasks, |task| task());
        a.zip(b).expect("every item of a phase is done")
    }

    /// The results are in the order of the items.
    pub fn map<T: Send, R: Send>(&self, items: impl IntoIterator<Item = T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        let mut items: Vec<_> = items.into_iter().map(|item| (Some(item), None)).collect();
        self.for_each(&mut items, |(item, result)| *result = item.take().map(&work));
        items.into_iter().filter_map(|(_, result)| result).collect()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn every_item_is_done_once_and_phases_nest() {
        let pool = Pool::new(5, true);
        for count in 0..200 {
            let sums = pool.map(0..count, |n| pool.map(pool.cut(0..n, 7), |piece| piece.len()).iter().sum::<usize>());
            assert_eq!(sums, Vec::from_iter(0..count));
            assert_eq!(pool.map_by_size(0..count, |n| *n as u64 % 7, |n| n), sums);
            assert_eq!(pool.map_fairly(0..count, |n| 1 << (n % 40), 2, |n| n), sums);
        }
    }

    #[test]
    fn what_is_begun_is_done_once_with_or_without_a_helper() {
        for pool in [1, 3].map(|threads| Pool::new(threads, true)) {
            let (done, results) = channel();
            let begun = Vec::from_iter(
                (0..100).map(|n| (n, done.clone())).map(|(n, done)| pool.begin(move || done.send(n).map(|()| n))),
            );
            assert!(begun.into_iter().map(|finish| finish().unwrap()).eq(0..100));
            assert_eq!(results.try_iter().count(), 100);
        }
    }

    #[test]
    fn a_helper_may_drop_the_last_handle() {
        let (pool, (go, told), (done, ended)) = (Pool::new(3, true), channel::<()>(), channel());
        let last = pool.clone();
        pool.spawn(move || {
            told.recv().unwrap();
            drop(last);
            done.send(()).unwrap();
        });
        drop(pool);
        go.send(()).unwrap();
        ended.recv().unwrap();
    }

    #[test]
    fn a_panic_on_any_thread_reaches_the_caller() {
        let pool = Pool::new(3, true);
        for culprit in 0..50 {
            let phase = std::panic::AssertUnwindSafe(|| pool.map(0..50, |n| assert_ne!(n, culprit)));
            assert!(std::panic::catch_unwind(phase).is_err());
        }
        assert_eq!(pool.map(0..3, |n| n), [0, 1, 2]);
    }
}
