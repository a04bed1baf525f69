//! The leader's handle on all the ranks, and the loop in which the others follow it.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use slog_formats::DataFile;
use slog_formats::output::Format;
use slog_frontend::core::{Program, RelId};
use slog_frontend::term::{Batch, Signature, Terms, Value};
use slog_kernels::Compiler;
use slog_rt::comm::Communicator;
use slog_rt::exchange::Failure;

use crate::data::{Input, Page, Relations};
use crate::rank::Rank;
use crate::report::Report;
use crate::{Controls, Outcome, Settings, Tuning};

#[derive(Clone, Serialize, Deserialize)]
enum Command {
    Read(DataFile),
    Open(PathBuf, Vec<Signature>),
    Retract(usize),
    Run(Arc<Program>, Settings),
    Visit(Page),
    Write(Vec<(RelId, PathBuf)>, Option<Format>),
    Save(PathBuf, Vec<RelId>),
    Report,
    Switch(u64, Option<u64>),
    Quit,
}

/// A rank's shares of the databases other than the one that it is working on.
#[derive(Default)]
struct Shelf(FxHashMap<u64, Rank>);

impl Shelf {
    fn switch(&mut self, rank: &mut Rank, to: u64, shelve_as: Option<u64>) {
        let unconnected = || Box::new(slog_rt::threads::connect(1).remove(0));
        let mut next =
            self.0.remove(&to).unwrap_or_else(|| Rank::new(unconnected(), Arc::default(), rank.controls.clone()));
        next.tuning = rank.tuning;
        std::mem::swap(&mut next.exchange, &mut rank.exchange);
        let previous = std::mem::replace(rank, next);
        self.0.extend(shelve_as.map(|number| (number, previous)));
    }
}

pub struct Cluster {
    leader: Rank,
    shelf: Shelf,
    threads: Vec<JoinHandle<()>>,
}

impl Rank {
    /// Does this rank's part of a command. If any rank fails, all return the same failure.
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let (start, waited) = (Instant::now(), self.exchange.traffic.waiting);
        let caught = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(self)));
        self.is_sound &= caught.is_ok();
        let outcome = caught.unwrap_or_else(|_| Err(Failure::fault("internal error: a rank panicked")));
        let outcome = outcome
            .and_then(|value| self.exchange.any(false).map(|_| value))
            .map_err(|failure| self.exchange.fail(failure))
            .inspect_err(|_| self.machine.store.abandon_post());
        let waited = self.exchange.traffic.waiting - waited;
        (self.computing, self.waiting) =
            (self.computing + start.elapsed().saturating_sub(waited), self.waiting + waited);
        outcome
    }

    fn follow(mut self) {
        let mut shelf = Shelf::default();
        loop {
            // The leader reports any failure.
            _ = match self.exchange.broadcast(None, true) {
                Command::Read(file) => self.attempt(|rank| rank.read(&file).map(drop)),
                Command::Open(path, wanted) => self.attempt(|rank| rank.open(&path, &wanted).map(drop)),
                Command::Retract(step) => self.attempt(|rank| rank.retract(step)),
                Command::Run(program, settings) => self.attempt(|rank| rank.run(program, settings).map(drop)),
                Command::Visit(page) => self.attempt(|rank| rank.visit(&page, &mut |_, _| ControlFlow::Continue(()))),
                Command::Write(files, format) => self.attempt(|rank| rank.write(&files, format)),
                Command::Save(path, relations) => self.attempt(|rank| rank.save(&path, &relations, String::new())),
                Command::Report => self.attempt(|rank| rank.report().map(drop)),
                Command::Switch(to, shelve_as) => {
                    shelf.switch(&mut self, to, shelve_as);
                    continue;
                }
                Command::Quit => return,
            };
        }
    }
}

fn joined(comm: Box<dyn Communicator>, compiler: Arc<Compiler>, controls: Arc<Controls>) -> Rank {
    let mut rank = Rank::new(comm, compiler, controls);
    rank.tuning = rank.exchange.broadcast(None, true);
    rank
}

/// Does what the leader says until it drops its cluster. For every rank but 0.
pub fn follow(comm: Box<dyn Communicator>, controls: Arc<Controls>) {
    joined(comm, Arc::default(), controls).follow();
}

impl Cluster {
    /// Leads the ranks of `comm`, which must all [`follow`].
    pub fn lead(comm: Box<dyn Communicator>, controls: Arc<Controls>, tuning: Tuning) -> Self {
        let mut leader = Rank::new(comm, Arc::default(), controls);
        leader.tuning = leader.exchange.broadcast(Some(tuning), false);
        Self { leader, shelf: Shelf::default(), threads: Vec::new() }
    }

    pub fn on_threads(count: usize, controls: Arc<Controls>, tuning: Tuning) -> Result<Self, String> {
        let mut comms = slog_rt::threads::connect(count).into_iter();
        let mut cluster =
            Self::lead(Box::new(comms.next().ok_or("there must be at least one thread")?), controls.clone(), tuning);
        for comm in comms {
            let (compiler, controls) = (cluster.leader.compiler.clone(), controls.clone());
            let thread = std::thread::Builder::new().spawn(move || joined(Box::new(comm), compiler, controls).follow());
            cluster.threads.push(thread.map_err(|error| format!("cannot start {count} threads: {error}"))?);
        }
        Ok(cluster)
    }

    fn order(&mut self, command: Command) -> &mut Rank {
        self.leader.exchange.broadcast(Some(command), false);
        &mut self.leader
    }

    /// Adds facts for the next run to load.
    pub fn give(&mut self, batch: Batch) {
        self.leader.inputs.push(Input::new(batch));
    }

    /// As `give`, from a file. With `shared`, all ranks may read parts of it, and then [`Self::inputs`] is incomplete.
    pub fn read(&mut self, file: DataFile, shared: bool) -> Outcome<Relations> {
        if shared && self.is_worth_sharing(&file.path) {
            return self.order(Command::Read(file.clone())).attempt(|rank| rank.read(&file));
        }
        self.leader.read_alone(&file)
    }

    fn is_worth_sharing(&self, path: &Path) -> bool {
        self.leader.exchange.size() > 1
            && path.metadata().is_ok_and(|file| file.is_file() && file.len() >= self.leader.tuning.share_bytes)
    }

    /// As `read`, for some relations of a saved database.
    pub fn open(&mut self, path: &Path, wanted: Vec<Signature>, shared: bool) -> Outcome<Relations> {
        if shared && self.is_worth_sharing(path) {
            return self.order(Command::Open(path.into(), wanted.clone())).attempt(|rank| rank.open(path, &wanted));
        }
        self.leader.open_share(path, &wanted, false)
    }

    /// The leader's inputs, which an incremental run keeps.
    pub fn inputs(&self) -> &[Input] {
        &self.leader.inputs
    }

    /// Takes back all but the first `count` of the leader's inputs.
    pub fn retract(&mut self, count: usize) -> Outcome {
        self.order(Command::Retract(count)).attempt(|rank| rank.retract(count))
    }

    /// Whether the database is as the last run left it.
    pub fn is_sound(&self) -> bool {
        self.leader.is_sound && self.leader.legacy.spoilt.is_empty()
    }

    /// Brings the database to the program's fixed point. Returns the listing, if the settings ask for one.
    pub fn run(&mut self, program: Arc<Program>, settings: Settings) -> Outcome<String> {
        self.order(Command::Run(program.clone(), settings.clone())).attempt(|rank| rank.run(program, settings))
    }

    pub fn count(&self, rel: RelId) -> u64 {
        self.leader.accounts.get(rel.index()).map_or(0, |account| account.facts)
    }

    /// Shows `visit` some of a relation's facts, in order.
    pub fn visit(&mut self, page: Page, visit: &mut dyn FnMut(&Terms, &[Value]) -> ControlFlow<()>) -> Outcome {
        self.order(Command::Visit(page.clone())).attempt(|rank| rank.visit(&page, visit))
    }

    /// Writes each relation to its path, with the format's extension added.
    pub fn write(&mut self, files: Vec<(RelId, PathBuf)>, format: Option<Format>) -> Outcome {
        self.order(Command::Write(files.clone(), format)).attempt(|rank| rank.write(&files, format))
    }

    pub fn save(&mut self, path: &Path, relations: Vec<RelId>) -> Outcome {
        self.order(Command::Save(path.into(), relations.clone()))
            .attempt(|rank| rank.save(path, &relations, String::new()))
    }

    /// Takes up the database shelved as `to`, or an empty one. The present one is shelved, or else dropped.
    pub fn switch(&mut self, to: u64, shelve_as: Option<u64>) {
        self.order(Command::Switch(to, shelve_as));
        self.shelf.switch(&mut self.leader, to, shelve_as);
    }

    pub fn report(&mut self) -> Outcome<Report> {
        self.order(Command::Report).attempt(Rank::report)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.order(Command::Quit);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
