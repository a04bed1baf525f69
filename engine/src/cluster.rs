//! The leader's handle on all the ranks.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use slog_formats::DataFile;
use slog_formats::output::Format;
use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::core::{Program, RelId};
use slog_frontend::source::Span;
use slog_frontend::term::{Signature, Terms, Value};
use slog_kernels::Compiler;
use slog_rt::net::comm::Communicator;
use slog_rt::net::loopback;
use slog_threads::Pool;
use slog_threads::sync::lock;

use crate::export::{OutputFile, Page, Piece};
use crate::failure::Outcome;
use crate::guard::Controls;
use crate::load::{Input, Relations};
use crate::rank::{Command, Rank};
use crate::report::Report;
use crate::settings::{Limits, Settings, Tuning};

pub struct Cluster {
    leader: Rank,
    /// The other ranks, if they are in this process.
    followers: Vec<JoinHandle<()>>,
}

/// Does what the leader says until it drops its cluster. For every rank but 0.
pub fn follow(comm: Box<dyn Communicator>, threads: usize, controls: Arc<Controls>) {
    Rank::join(comm, threads, Arc::default(), controls, None).follow();
}

impl Cluster {
    /// Leads the ranks of `comm`, which must all [`follow`].
    pub fn lead(comm: Box<dyn Communicator>, threads: usize, controls: Arc<Controls>, tuning: Tuning) -> Self {
        Self { leader: Rank::join(comm, threads, Arc::default(), controls, Some(tuning)), followers: Vec::new() }
    }

    /// A cluster that needs no launcher: one rank, unless the tuning asks for more.
    pub fn in_process(threads: usize, controls: Arc<Controls>, tuning: Tuning) -> Result<Self, String> {
        let (mut comms, compiler) = (loopback::connect(tuning.ranks).into_iter(), Arc::<Compiler>::default());
        let first = comms.next().filter(|_| threads > 0).ok_or("there must be at least one thread")?;
        let leader = Rank::join(Box::new(first), threads, compiler.clone(), controls.clone(), Some(tuning));
        let mut cluster = Self { leader, followers: Vec::new() };
        for comm in comms {
            let (compiler, controls) = (compiler.clone(), controls.clone());
            let follow = move || Rank::join(Box::new(comm), threads, compiler, controls, None).follow();
            let follower = std::thread::Builder::new().spawn(follow);
            cluster.followers.push(follower.map_err(|error| format!("cannot start {} ranks: {error}", tuning.ranks))?);
        }
        Ok(cluster)
    }

    fn order(&mut self, command: Command) -> &mut Rank {
        self.leader.network.broadcast(Some(command), false);
        &mut self.leader
    }

    /// Adds facts for the next run to load, in one piece or several.
    pub fn give(&mut self, pieces: Vec<Batch>) {
        let parts = pieces.len();
        self.leader.workspace.inputs.extend(pieces.into_iter().map(|piece| Input::piece(piece, parts)));
    }

    /// As `give`, from files. Returns what each held, up to the first that fails. With `shared`, all ranks may read parts
    /// of one, and then [`Self::inputs`] is incomplete. Otherwise the text of tables is kept, for [`Self::read_again`].
    pub fn read(&mut self, mut files: &[DataFile], shared: bool, limits: Limits) -> Vec<Outcome<Relations>> {
        self.leader.limit(limits);
        let mut outcomes = Vec::new();
        while !files.is_empty() && !outcomes.last().is_some_and(Result::is_err) {
            let alone = files.iter().take_while(|file| !shared || !self.is_worth_sharing(&file.path)).count();
            match alone {
                0 => {
                    outcomes.push(self.order(Command::Read(files[0].clone())).attempt(|it| it.reader().read(&files[0])))
                }
                _ => outcomes.extend(self.leader.reader().read_alone(&files[..alone], !shared)),
            }
            files = &files[alone.max(1)..];
        }
        self.leader.limit(Limits { time: None, ..limits });
        outcomes
    }

    /// As `read`, for a file whose bytes are at hand.
    pub fn read_bytes(&mut self, file: &DataFile, bytes: Vec<u8>, limits: Limits) -> Outcome<Relations> {
        self.leader.limit(limits);
        let outcome = self.leader.reader().read_bytes(file, bytes);
        self.leader.limit(Limits { time: None, ..limits });
        outcome
    }

    /// Reads again each table whose description `revise` changes.
    pub fn read_again(&mut self, revise: &dyn Fn(&mut DataFile)) -> Outcome<Relations> {
        self.leader.reader().read_again(revise)
    }

    /// As `give`, for facts that the ranks are dealt while they are `read`. `note` is shown them all, in pieces.
    pub fn deal<E>(
        &mut self,
        read: impl FnOnce(&mut Outlet) -> Result<Batch, E>,
        note: impl FnMut(&Batch),
    ) -> Outcome<Result<(), E>> {
        self.order(Command::Receive).attempt(|rank| rank.reader().deal(read, note))
    }

    pub fn is_worth_sharing(&self, path: &Path) -> bool {
        self.leader.network.size() > 1
            && path.metadata().is_ok_and(|file| file.is_file() && file.len() >= self.leader.tuning.share_bytes)
    }

    /// As `read`, for some relations of a saved database.
    pub fn open(&mut self, path: &Path, wanted: Vec<Signature>, shared: bool) -> Outcome<Relations> {
        if shared && self.is_worth_sharing(path) {
            return self
                .order(Command::Open(path.into(), wanted.clone()))
                .attempt(|it| it.reader().open(path, &wanted));
        }
        self.leader.reader().open_share(path, &wanted, false)
    }

    /// The leader's inputs, which an incremental run keeps.
    pub fn inputs(&self) -> &[Input] {
        &self.leader.workspace.inputs
    }

    /// Takes back all but the first `count` of the leader's inputs.
    pub fn retract(&mut self, count: usize) -> Outcome {
        self.order(Command::Retract(count)).attempt(|rank| rank.retract(count))
    }

    /// Whether the database is as the last run left it.
    pub fn is_sound(&self) -> bool {
        self.leader.workspace.is_sound()
    }

    /// Brings the database to the program's fixed point. Returns the listing, if the settings ask for one.
    pub fn run(&mut self, program: Arc<Program>, settings: Settings) -> Outcome<String> {
        self.order(Command::Run(program.clone(), settings.clone())).attempt(|rank| rank.run(&program, &settings))
    }

    pub fn count(&self, rel: RelId) -> u64 {
        self.leader.workspace.database.accounts.get(self.members(rel).index()).map_or(0, |account| account.facts)
    }

    fn members(&self, rel: RelId) -> RelId {
        self.leader.workspace.database.program.relations.get(rel.index()).and_then(|it| it.members).unwrap_or(rel)
    }

    /// The clauses that have met only values of the wrong type, each with one of those.
    pub fn misfits(&self) -> &BTreeMap<Span, String> {
        &self.leader.workspace.misfits.shown
    }

    fn visit_pieces(&mut self, page: Page, visit: impl FnMut(&[Piece]) -> ControlFlow<()>) -> Outcome {
        let page = Page { rel: self.members(page.rel), ..page };
        self.order(Command::Visit(page.clone())).attempt(|rank| rank.exporter().visit(&page, visit))
    }

    /// Shows `visit` some of a relation's facts, in order.
    pub fn visit(&mut self, page: Page, visit: &mut dyn FnMut(&Terms, &[Value]) -> ControlFlow<()>) -> Outcome {
        self.visit_pieces(page, |pieces| pieces.iter().try_for_each(|piece| piece.for_each(&mut *visit)))
    }

    /// As `visit`, with the values copied into the terms that `terms` finds in `target`.
    pub fn copy<T>(
        &mut self,
        page: Page,
        target: &mut T,
        terms: fn(&mut T) -> &mut Terms,
        visit: impl FnMut(&mut T, &[Value]),
    ) -> Outcome {
        let page = Page { rel: self.members(page.rel), is_held: true, ..page };
        self.order(Command::Visit(page.clone())).attempt(|rank| rank.exporter().copy(&page, target, terms, visit))
    }

    /// As `visit`, but all threads `render` pieces of the relation, and `take` is given those in order. One thread does that
    /// while the others render the next.
    pub fn render<T: Send>(
        &mut self,
        page: Page,
        render: impl Fn(Piece) -> T + Sync,
        take: impl FnMut(T) -> ControlFlow<()> + Send,
    ) -> Outcome {
        let (pool, taker) = (self.pool(), Mutex::new((take, Vec::new(), ControlFlow::Continue(()))));
        let take_waiting = || {
            let (take, waiting, flow) = &mut *lock(&taker);
            if flow.is_continue() {
                *flow = waiting.drain(..).try_for_each(take);
            }
        };
        self.visit_pieces(page, |pieces| {
            let tasks = [None].into_iter().chain(pieces.iter().copied().map(Some));
            let rendered = pool.map(tasks, |task| match task {
                Some(piece) => Some(render(piece)),
                None => {
                    take_waiting();
                    None
                }
            });
            let (_, waiting, flow) = &mut *lock(&taker);
            waiting.extend(rendered.into_iter().flatten());
            *flow
        })
        .map(|()| take_waiting())
    }

    /// Shows `visit` the position and the pieces of some of these relations, side by side, and returns its results by
    /// position. The others are left for `render`.
    pub fn visit_apart<T: Send>(
        &mut self,
        relations: &[RelId],
        visit: impl Fn(usize, &[Piece]) -> T + Sync,
    ) -> Outcome<BTreeMap<usize, T>> {
        let members = Vec::from_iter(relations.iter().map(|&rel| self.members(rel)));
        self.leader.exporter().visit_apart(&members, visit).map(BTreeMap::from_iter)
    }

    /// The leader's threads.
    pub fn pool(&self) -> Pool {
        self.leader.pool.clone()
    }

    pub fn write(&mut self, files: Vec<OutputFile>, format: Option<Format>) -> Outcome {
        self.order(Command::Write(files.clone(), format)).attempt(|rank| rank.exporter().write(&files, format))
    }

    pub fn save(&mut self, path: &Path, relations: Vec<RelId>) -> Outcome {
        self.order(Command::Save(path.into(), relations.clone())).attempt(|rank| rank.save(path, &relations))
    }

    /// Another cluster of the same ranks, which works beside this one. It must be dropped before this one is.
    pub fn fork(&mut self) -> Self {
        Self { leader: self.order(Command::Fork).fork(), followers: Vec::new() }
    }

    pub fn controls(&self) -> &Arc<Controls> {
        &self.leader.guard.controls
    }

    pub fn report(&mut self) -> Outcome<Report> {
        self.order(Command::Report).attempt(Rank::report)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.order(Command::Quit);
        self.followers.drain(..).for_each(|follower| _ = follower.join());
    }
}
