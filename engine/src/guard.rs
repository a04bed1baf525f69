//! Stops a run that passes a limit, even in the middle of a kernel, and tells onlookers how far it has got.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::settings::Limits;

/// Shared between a cluster's threads and whoever started it.
#[derive(Debug, Default)]
pub struct Controls {
    /// Stop now.
    pub interrupted: Arc<AtomicBool>,
    /// Save a checkpoint, then stop.
    pub terminated: Arc<AtomicBool>,
    pub stratum: AtomicU64,
    pub round: AtomicU64,
    pub facts: AtomicU64,
}

/// A figure in kilobytes from a file in the style of `/proc/meminfo`, as bytes.
fn kilobytes(path: &str, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(label))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}

pub fn resident_bytes() -> u64 {
    kilobytes("/proc/self/status", "VmRSS:").unwrap_or(0)
}

/// As `resident_bytes`, once the allocator has given back what an earlier run freed.
fn trimmed_bytes() -> u64 {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
    resident_bytes()
}

pub fn peak_bytes() -> u64 {
    kilobytes("/proc/self/status", "VmHWM:").unwrap_or(0)
}

/// The least of the machine's memory and the limits of this process's cgroups, of either version.
fn installed_bytes() -> u64 {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = groups
        .lines()
        .filter_map(|line| Some(std::path::Path::new(line.splitn(3, ':').nth(2)?.trim_start_matches('/'))));
    let files = own.flat_map(std::path::Path::ancestors).flat_map(|group| {
        let group = group.display();
        [format!("/sys/fs/cgroup/{group}/memory.max"), format!("/sys/fs/cgroup/memory/{group}/memory.limit_in_bytes")]
    });
    let limits = files.filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.chain(kilobytes("/proc/meminfo", "MemTotal:")).min().unwrap_or(u64::MAX)
}

/// Says yes to one thread in each interval.
struct Metronome {
    /// In microseconds, as is the next beat.
    interval: u64,
    next: AtomicU64,
}

impl Metronome {
    fn is_due(&self, elapsed: Duration) -> bool {
        let now = elapsed.as_micros() as u64;
        self.next.fetch_update(Relaxed, Relaxed, |next| (now >= next).then_some(now + self.interval)).is_ok()
    }
}

pub struct Guard {
    pub(crate) controls: Arc<Controls>,
    limits: Limits,
    started: Instant,
    fact_looks: Metronome,
    memory_looks: Metronome,
    installed: OnceLock<u64>,
}

impl Guard {
    pub fn new(controls: Arc<Controls>, limits: Limits) -> Self {
        Self {
            controls,
            limits,
            started: Instant::now(),
            fact_looks: Metronome { interval: 1_000, next: 0.into() },
            memory_looks: Metronome { interval: 10_000, next: 5_000.into() },
            installed: OnceLock::new(),
        }
    }

    /// `facts` gives a lower bound on the number of facts.
    pub fn check(&self, facts: impl FnOnce() -> u64) -> Result<(), String> {
        let elapsed = self.started.elapsed();
        if self.controls.interrupted.load(Relaxed) {
            return Err("interrupted".into());
        }
        if self.limits.time.is_some_and(|limit| elapsed > limit) {
            return Err("the run passed its time limit (--timeout)".into());
        }
        if self.fact_looks.is_due(elapsed) {
            self.check_facts(facts())?;
        }
        if self.memory_looks.is_due(elapsed) {
            self.check_memory()?;
        }
        Ok(())
    }

    pub fn check_facts(&self, facts: u64) -> Result<(), String> {
        self.controls.facts.fetch_max(facts, Relaxed);
        match self.limits.facts {
            Some(limit) if facts > limit => Err(format!("the run passed its limit of {limit} facts (--max-facts)")),
            _ => Ok(()),
        }
    }

    fn check_memory(&self) -> Result<(), String> {
        let (resident, installed) = (resident_bytes(), *self.installed.get_or_init(installed_bytes));
        // The rest is room for one table to double. Other ranks on this machine show in what is available.
        let limit = self.limits.memory.unwrap_or(installed / 4 * 3);
        let is_scarce =
            || kilobytes("/proc/meminfo", "MemAvailable:").is_some_and(|available| available < installed / 16);
        if resident > limit && trimmed_bytes() > limit {
            Err(format!("the run passed its limit of {} MB of memory (--max-memory)", limit >> 20))
        } else if self.limits.memory.is_none() && resident > installed / 64 && is_scarce() {
            Err("the machine is almost out of memory (--max-memory overrides this)".into())
        } else {
            Ok(())
        }
    }
}
