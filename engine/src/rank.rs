//! One rank: it owns the parts, and for each command lends some of them to the type that carries it out.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use slog_formats::DataFile;
use slog_formats::output::Format;
use slog_frontend::core::{Program, RelId};
use slog_frontend::term::Signature;
use slog_kernels::Compiler;
use slog_rt::net::comm::Communicator;
use slog_rt::net::exchange::Failure;
use slog_threads::Pool;

use crate::export::{Exporter, OutputFile, Page, save};
use crate::failure::Outcome;
use crate::guard::{Controls, Guard};
use crate::load::Reader;
use crate::memory::peak_bytes;
use crate::network::Network;
use crate::report::{RankCost, Report};
use crate::run::{Run, Workspace};
use crate::settings::{Limits, Settings, Tuning};

#[derive(Clone, Serialize, Deserialize)]
pub enum Command {
    Read(DataFile),
    Receive,
    Open(PathBuf, Vec<Signature>),
    Retract(usize),
    Run(Arc<Program>, Settings),
    Visit(Page),
    Write(Vec<OutputFile>, Option<Format>),
    Save(PathBuf, Vec<RelId>),
    Report,
    Fork,
    Quit,
}

pub struct Rank {
    pub network: Network,
    pub workspace: Workspace,
    pub pool: Pool,
    pub tuning: Tuning,
    pub guard: Guard,
    started: Instant,
    computing: Duration,
    waiting: Duration,
}

impl Rank {
    /// Only the leader has a tuning, which it tells the others.
    pub fn join(
        comm: Box<dyn Communicator>,
        threads: usize,
        compiler: Arc<Compiler>,
        controls: Arc<Controls>,
        tuning: Option<Tuning>,
    ) -> Self {
        let mut network = Network::new(comm);
        let tuning = network.broadcast(tuning, true);
        let (pool, guard) = (Pool::new(threads, tuning.is_fine_grained), Guard::new(controls, Limits::default()));
        let workspace = Workspace::new((network.rank(), network.size()), compiler, pool.clone());
        let (computing, waiting) = Default::default();
        Self { network, workspace, pool, tuning, guard, started: Instant::now(), computing, waiting }
    }

    /// Does this rank's part of a command. If any rank fails, all return the same failure.
    pub fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let (start, waited) = (Instant::now(), self.network.traffic.waiting);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(self))).unwrap_or_else(|_| {
            self.workspace.invalidate();
            Err(Failure::fault("internal error: a rank panicked"))
        });
        let outcome = outcome
            .and_then(|value| self.network.any(false).map(|_| value))
            .map_err(|failure| self.network.fail(failure))
            .inspect_err(|_| self.workspace.database.store.values.abandon_notices());
        let waited = self.network.traffic.waiting - waited;
        self.computing += start.elapsed().saturating_sub(waited);
        self.waiting += waited;
        outcome
    }

    /// Does what the leader says until it quits. The leader reports any failure.
    pub fn follow(mut self) {
        let mut forks = Vec::<JoinHandle<()>>::new();
        loop {
            _ = match self.network.broadcast(None, true) {
                Command::Read(file) => self.attempt(|rank| rank.reader().read(&file).map(drop)),
                Command::Receive => self.attempt(|rank| rank.reader().receive()),
                Command::Open(path, wanted) => self.attempt(|rank| rank.reader().open(&path, &wanted).map(drop)),
                Command::Retract(count) => self.attempt(|rank| rank.retract(count)),
                Command::Run(program, settings) => self.attempt(|rank| rank.run(&program, &settings).map(drop)),
                Command::Visit(page) => {
                    self.attempt(|rank| rank.exporter().visit(&page, |_| ControlFlow::Continue(())))
                }
                Command::Write(files, format) => self.attempt(|rank| rank.exporter().write(&files, format)),
                Command::Save(path, relations) => self.attempt(|rank| rank.save(&path, &relations)),
                Command::Report => self.attempt(|rank| rank.report().map(drop)),
                Command::Fork => {
                    let fork = self.fork();
                    forks.retain(|thread| !thread.is_finished());
                    forks.push(std::thread::spawn(|| fork.follow()));
                    continue;
                }
                Command::Quit => return forks.into_iter().for_each(|thread| _ = thread.join()),
            };
        }
    }

    /// Starts the clock for a command that is not a run.
    pub fn limit(&mut self, limits: Limits) {
        self.guard = Guard::new(self.guard.controls.clone(), limits);
    }

    pub fn reader(&mut self) -> Reader<'_> {
        let Self { workspace, network, pool, guard, tuning, .. } = self;
        Reader { inputs: &mut workspace.inputs, network, pool, guard, tuning }
    }

    pub fn exporter(&mut self) -> Exporter<'_> {
        let Self { workspace, network, tuning, guard, .. } = self;
        Exporter { database: &mut workspace.database, network, tuning, guard }
    }

    pub fn retract(&mut self, count: usize) -> Outcome {
        self.reader().retract(count).map(|relations| self.workspace.spoil(&relations))
    }

    pub fn run(&mut self, program: &Arc<Program>, settings: &Settings) -> Outcome<String> {
        let Self { workspace, network, tuning, guard, .. } = self;
        let for_run = Guard::new(guard.controls.clone(), settings.limits);
        *guard = Guard::new(guard.controls.clone(), Limits { memory: settings.limits.memory, ..Limits::default() });
        let budget = if network.size() > 1 { network.reduce((), |_| for_run.fair_share())? } else { u64::MAX };
        let tuning = &tuning.within(budget);
        Run { workspace, network, settings, tuning, guard: &for_run }.reach_fixed_point(program)
    }

    pub fn save(&mut self, path: &Path, relations: &[RelId]) -> Outcome {
        save(&mut self.workspace.database, &mut self.network, &self.guard, (path, String::new()), relations)
    }

    /// This rank's part in another cluster, with an empty database and controls of its own.
    pub fn fork(&mut self) -> Self {
        let controls = Controls { neighbours: self.guard.controls.neighbours.clone(), ..Controls::default() };
        let tuning = self.network.is_leader().then_some(self.tuning);
        Self::join(self.network.duplicate(), self.pool.threads(), Arc::default(), controls.into(), tuning)
    }

    /// The whole report on the leader, and an empty one elsewhere.
    pub fn report(&mut self) -> Outcome<Report> {
        let own = RankCost {
            threads: self.pool.threads(),
            peak_bytes: peak_bytes(),
            traffic: self.network.traffic,
            computing: self.computing,
            waiting: self.waiting,
            serial: self.started.elapsed().saturating_sub(self.pool.parallel_time()),
            ..RankCost::default()
        };
        let report = self.workspace.report.clone().with_rank(own, &self.workspace.database);
        let was_one_way = std::mem::take(&mut self.network.is_one_way);
        let reports = self.network.gather(report)?;
        self.network.is_one_way = was_one_way;
        Ok(reports.into_iter().reduce(Report::merge).unwrap_or_default())
    }
}
