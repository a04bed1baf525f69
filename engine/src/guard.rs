//! Stops a run that passes a limit, even in the middle of a kernel, and tells onlookers how far it has got.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use slog_frontend::source::Span;
use slog_threads::sync::lock;

use crate::memory::{MemoryPool, available_bytes, private_bytes, resident_bytes, trimmed_bytes};
use crate::settings::Limits;

/// Shared between a cluster's threads and whoever started it.
#[derive(Debug, Default)]
pub struct Controls {
    /// Stop now.
    pub interrupted: Arc<AtomicBool>,
    /// Save a checkpoint, then stop.
    pub terminated: Arc<AtomicBool>,
    /// Stop for good, for this reason.
    pub stop: OnceLock<String>,
    /// The rule that was last seen at work.
    pub rule: Mutex<Option<Span>>,
    pub stratum: AtomicU64,
    pub round: AtomicU64,
    pub facts: AtomicU64,
    /// The other ranks that draw on this one's memory, by process.
    pub neighbours: OnceLock<Vec<u32>>,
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
            // A look reads files, and the default limit leaves room to spare.
            memory_looks: Metronome {
                interval: if limits.memory.is_some() { 10_000 } else { 40_000 },
                next: 5_000.into(),
            },
            installed: OnceLock::new(),
        }
    }

    /// `facts` gives a lower bound on the number of facts.
    pub fn check(&self, facts: impl FnOnce() -> u64) -> Result<(), String> {
        let elapsed = self.started.elapsed();
        if self.controls.interrupted.load(Relaxed) {
            return Err("interrupted".into());
        }
        self.controls.stop.get().map_or(Ok(()), |reason| Err(reason.clone()))?;
        if self.limits.time.is_some_and(|limit| elapsed > limit) {
            return Err("the run passed its time limit (--timeout)".into());
        }
        if self.fact_looks.is_due(elapsed) {
            self.check_facts(facts())?;
        }
        if self.memory_looks.is_due(elapsed) {
            self.check_memory(0)?;
        }
        Ok(())
    }

    /// As `check`, and now and then tells onlookers which rule is at work.
    pub fn check_in(&self, rule: Span, facts: impl FnOnce() -> u64) -> Result<(), String> {
        self.check(|| {
            *lock(&self.controls.rule) = Some(rule);
            facts()
        })
    }

    pub fn check_facts(&self, facts: u64) -> Result<(), String> {
        self.controls.facts.fetch_max(facts, Relaxed);
        match self.limits.facts {
            Some(limit) if facts > limit => Err(format!("the run passed its limit of {limit} facts (--max-facts)")),
            _ => Ok(()),
        }
    }

    /// What this rank and its neighbours may use together. The rest is room for one table to double.
    fn budget(&self) -> u64 {
        *self.installed.get_or_init(|| MemoryPool::own().bytes) / 4 * 3
    }

    fn neighbours(&self) -> &[u32] {
        self.controls.neighbours.get().map_or(&[], Vec::as_slice)
    }

    /// The bytes that this rank can count on.
    pub(crate) fn fair_share(&self) -> u64 {
        self.limits.memory.unwrap_or_else(|| self.budget() / (self.neighbours().len() as u64 + 1))
    }

    /// Whether there is room for so many more bytes.
    pub fn check_memory(&self, more: u64) -> Result<(), String> {
        let (resident, trimmed_bytes) = (resident_bytes() + more, || trimmed_bytes() + more);
        let passed = |limit: u64| format!("the run passed its limit of {} MB of memory", limit >> 20);
        if let Some(limit) = self.limits.memory {
            let is_over = resident > limit && trimmed_bytes() > limit;
            return if is_over { Err(format!("{} (--max-memory)", passed(limit))) } else { Ok(()) };
        }
        let (budget, neighbours, even_share) = (self.budget(), self.neighbours(), self.fair_share());
        // Ranks that are all this small cannot take much, and need not read each other's figures.
        if resident < even_share / 16 {
            return Ok(());
        }
        let left = budget.saturating_sub(neighbours.iter().map(|&it| private_bytes(it).unwrap_or(even_share)).sum());
        if resident > left && trimmed_bytes() > left {
            let sharers = format!(", which {} ranks on one host share", neighbours.len() + 1);
            Err(format!("{}{} (--max-memory)", passed(budget), if neighbours.is_empty() { "" } else { &sharers }))
        } else if available_bytes().is_some_and(|available| available < budget / 12) {
            Err("the machine is almost out of memory (--max-memory overrides this)".into())
        } else {
            Ok(())
        }
    }
}
