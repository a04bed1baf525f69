//! What one thread keeps from call to call, and what the code sees during one.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::intrinsic::Intrinsics;
use slog_frontend::source::Span;
use slog_frontend::text::TextOps;
use slog_functors::Host;
use slog_rt::loan::Loan;
use slog_rt::net::post::Post;
use slog_rt::set::{Chunk, Set, is_private};
use slog_rt::stage::Stage;
use slog_rt::table::{Entry, Refusal, Table, TableId};
use slog_rt::values::Values;
use slog_rt::with_chunk;
use slog_rt::word::{Limb, Tagged, Word};

use crate::code::Signature;
use crate::gathered::Board;
use crate::gathering::{Gathering, Recalled};
use crate::narrowing::Narrowing;
use crate::repeats::Repeats;
use crate::scratch::Queue;

/// How many rows are visited between two questions to the supervisor.
const FUEL: i64 = 1 << 13;
/// How many times over a buffer may fill while a kernel cannot pause.
const OVERFLOW: usize = 8;
/// Into how many parts the work of one entry can be cut.
pub const SHARES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// With the rule of a computed relation, if it happened in one.
    Overflow(Option<Span>),
    TooDeep(Option<Span>),
    OutOfKeys,
    Invalid(String),
    Stopped(String),
}

/// How much of its input a kernel has done with: entries, or cells of messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Read(usize),
    /// The next needs more room than can be had while the tables are shared. Reading it again does no harm.
    Stalled(usize),
}

#[derive(Clone, Copy)]
pub enum Input<'a> {
    Once,
    /// For the records of the kernel's source.
    Entries(&'a [Entry]),
    /// The kernel reads these for as long as they are for it.
    Messages(&'a [u64]),
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// A kernel pauses once the outboxes hold this many words, or the stage this many bytes.
    pub outbox_words: usize,
    pub stage_bytes: usize,
    /// A table with this many records misses the cache, so kernels do not look in it for duplicates themselves.
    pub large_table: u32,
}

pub struct Call<'a> {
    pub input: Input<'a>,
    /// About how many entries are ready for the kernel, these among them.
    pub waiting: usize,
    /// Those that it is to do, if its kernel can tell them apart.
    pub shares: Range<usize>,
    /// A message is tagged with this, plus the number of the step that it resumes at.
    pub channel: u32,
    /// Where the stage counts the new facts.
    pub account: u32,
    /// The tables in which even rank 0 asks for new nested facts, so that they get their keys with those of the other ranks.
    pub asked: &'a [TableId],
    /// What its gathers found in earlier calls will do, however their tables have grown since.
    pub keeps_gathers: bool,
    /// Is asked now and then, with the rows visited in this call, whether to pause after the present input, or why to stop.
    pub supervisor: &'a dyn Fn(&Loan, u64) -> Result<bool, String>,
    /// Is asked before so many bytes are taken at once.
    pub has_room: &'a dyn Fn(u64) -> Result<(), String>,
}

/// What one built-in or aggregate in the source has met.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Site {
    /// Not zero once it has had values of the right types.
    pub has_fitted: u64,
    pub has_misfit: u64,
    pub misfit: Tagged,
}

impl Site {
    pub fn note_misfit(&mut self, value: Tagged) {
        (self.has_misfit, self.misfit) = (1, value);
    }

    /// A value of the wrong type.
    pub fn misfit(self) -> Option<Tagged> {
        (self.has_misfit != 0).then_some(self.misfit)
    }
}

/// What built-ins know of the name of a table of nested facts.
#[derive(Clone, Default)]
pub struct TableName {
    pub text: Box<str>,
    /// In the order of output.
    pub place: u32,
    pub hash: i64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Measure {
    Depth,
    Ordinal,
}

/// What one thread needs to run kernels.
pub struct Worker {
    pub stage: Stage,
    pub post: Post,
    pub limits: Limits,
    /// The rows and chunks that its kernels have visited.
    pub visited: u64,
    pub sites: Vec<Site>,
    /// Whether the last kernel took an overflow for no match, with the rest of its rule untried.
    pub has_overflowed: bool,
    pub(crate) table_names: Arc<[TableName]>,
    pub(crate) host: Arc<Host>,
    pub(crate) intrinsics: Intrinsics,
    /// The last that an operator or a functor gave.
    pub(crate) symbol: String,
    fuel: i64,
    queues: Vec<Queue>,
    longest_insert: usize,
    gathered_keys: Queue,
    gathering: Gathering,
    /// The results of the calls in progress.
    pub(crate) frames: Vec<Vec<Tagged>>,
    pub(crate) text: TextOps,
    pub(crate) repeats: Repeats,
    pub(crate) narrowing: Narrowing,
    pub(crate) measures: FxHashMap<(Measure, Word), i64>,
    /// For each fact whose measure waits for another rank, the way down to what is missing.
    pub(crate) descents: FxHashMap<Word, Vec<Word>>,
}

#[repr(C)]
pub(crate) struct Machine<'a, 'b> {
    pub fuel: i64,
    pub tables: *const Table,
    pub pages: *const u32,
    pub queues: *mut Queue,
    pub gathered_keys: *mut Queue,
    pub sites: *mut Site,
    pub functors: *const usize,
    /// The end of the rows that the last call returned.
    pub results_end: *const Tagged,
    /// The input that is being read.
    pub position: *const u8,
    /// A bit for each of the call's.
    pub shares: u64,
    pub channel: u32,
    pub account: u32,
    pub rank: u32,
    pub large_table: u32,
    /// A kernel that finds this set returns before its next input.
    pub must_pause: u32,
    pub has_overflowed: u32,
    /// Less the fuel, the rows visited in this call.
    fuel_given: i64,
    pub is_stalled: bool,
    pub fault: Option<Fault>,
    pub worker: &'a mut Worker,
    pub loan: &'a mut Loan<'b>,
    pub values: &'a Values,
    pub call: &'a Call<'a>,
    pub signature: &'a Signature,
}

impl Worker {
    pub fn new(
        ranks: usize,
        limits: Limits,
        sites: usize,
        table_names: Arc<[TableName]>,
        host: Arc<Host>,
        board: Option<Arc<Board>>,
    ) -> Self {
        let (stage, frames, text, repeats, measures, descents, intrinsics, symbol) = Default::default();
        let (post, queues) = (Post::new(ranks), Vec::new());
        Self {
            stage,
            post,
            limits,
            visited: 0,
            // With a spare one, and room after that, so that two threads do not write to one cache line.
            sites: vec![Site::default(); sites + 8],
            has_overflowed: false,
            table_names,
            host,
            intrinsics,
            symbol,
            fuel: FUEL,
            queues,
            longest_insert: 0,
            gathered_keys: Queue::new(0),
            gathering: Gathering::new(board),
            frames,
            text,
            repeats,
            narrowing: Narrowing::default(),
            measures,
            descents,
        }
    }

    /// For when tables or kernels may have been replaced, and nothing is staged. All that share a board must be told.
    pub fn start_schedule(&mut self) {
        self.gathering.start_schedule();
        self.repeats.forget_all();
    }

    /// What its kernels have cost, in units of one row visited.
    #[inline]
    pub fn effort(&self) -> u64 {
        self.visited + self.stage.effort
    }

    /// Whether it should start nothing more before the next merge or exchange.
    #[inline]
    pub fn is_full(&self) -> bool {
        2 * self.post.cells() >= self.limits.outbox_words || self.stage.is_full(self.limits.stage_bytes)
    }

    #[inline]
    fn provide_queues(&mut self, Signature { outputs, longest_insert, .. }: &Signature) {
        if self.longest_insert < *longest_insert {
            (self.longest_insert, self.queues) = (*longest_insert, Vec::new());
            self.gathered_keys = Queue::new(self.longest_insert);
        }
        if self.queues.len() < outputs.len() {
            self.queues.resize_with(outputs.len(), || Queue::new(self.longest_insert));
        }
    }
}

impl<'a, 'b> Machine<'a, 'b> {
    #[inline]
    pub fn new(
        worker: &'a mut Worker,
        loan: &'a mut Loan<'b>,
        values: &'a Values,
        (call, signature): (&'a Call, &'a Signature),
        begin: *const u8,
    ) -> Self {
        worker.provide_queues(signature);
        worker.repeats.start_call();
        worker.narrowing.start_call();
        Self {
            fuel: worker.fuel,
            tables: loan.address(),
            pages: values.keys.pages(),
            queues: worker.queues.as_mut_ptr(),
            gathered_keys: &raw mut worker.gathered_keys,
            sites: worker.sites.as_mut_ptr(),
            functors: worker.host.addresses.as_ptr(),
            results_end: std::ptr::null(),
            position: begin,
            shares: u64::MAX >> (SHARES - call.shares.len()) << call.shares.start,
            channel: call.channel,
            account: call.account,
            rank: values.rank as u32,
            large_table: worker.limits.large_table,
            must_pause: 0,
            has_overflowed: 0,
            fuel_given: worker.fuel,
            is_stalled: false,
            fault: None,
            worker,
            loan,
            values,
            call,
            signature,
        }
    }

    fn visited(&self) -> u64 {
        (self.fuel_given - self.fuel) as u64
    }

    /// # Safety
    /// The sets in the queue are alive.
    #[inline]
    pub unsafe fn flush(&mut self, output: usize) {
        let Worker { queues, stage, .. } = self.worker;
        if let inserts @ [_, ..] = queues[output].take() {
            // SAFETY: the caller's promise.
            unsafe { stage.insert(self.loan, self.values, self.signature.outputs[output], inserts) };
            self.must_pause |= u32::from(stage.is_full(self.worker.limits.stage_bytes));
        }
    }

    /// # Safety
    /// As for `flush`.
    #[inline]
    pub unsafe fn flush_all(&mut self) {
        // SAFETY: the caller's promise.
        (0..self.signature.outputs.len()).for_each(|output| unsafe { self.flush(output) });
    }

    /// What generated code does for an insert.
    ///
    /// # Safety
    /// As for `flush`, and `facts` stays alive until the next.
    pub unsafe fn enqueue<C: Chunk>(&mut self, output: usize, facts: C, source: u32, key: &[Limb]) {
        let head = [facts.low() as Limb, (facts.low() >> 32) as Limb, source, self.account];
        if self.worker.queues[output].push([&head, key, &[facts.high()][..C::WIDTH.limbs() - 1]]) {
            // SAFETY: the caller's promise.
            unsafe { self.flush(output) };
        }
    }

    /// Adds the sets of some keys to the present gather.
    #[inline]
    pub fn gather(&mut self, table: Option<TableId>, keys: &[Limb]) {
        self.fuel -= self.worker.gathering.add(table.map(|id| self.loan.get(id)), keys, self.values.keys.width());
    }

    #[inline]
    pub fn gather_queued(&mut self, table: Option<TableId>) {
        let Worker { gathered_keys, gathering, .. } = self.worker;
        self.fuel -= gathering.add(table.map(|id| self.loan.get(id)), gathered_keys.take(), self.values.keys.width());
    }

    /// What `take_gathered` returned when the gather with this number last had these words, and sets like these.
    ///
    /// # Safety
    /// As for `flush`, and these sets are alive too.
    #[inline]
    pub unsafe fn recall_gathered<C: Chunk>(&mut self, number: usize, words: &[u64], sets: &[u64]) -> Option<u64> {
        let kernel = std::ptr::from_ref(self.signature).addr() as u64;
        let handles = sets.chunks_exact(C::WIDTH.limbs()).map(bytemuck::cast_slice).map(bytemuck::pod_read_unaligned);
        // SAFETY: the caller's promise.
        let sets = handles.map(|handle: C| unsafe { Set::from_handle(handle) });
        let words = std::iter::once(kernel).chain(words.iter().copied());
        let recalled = self.worker.gathering.recall((number, self.call.keeps_gathers), words, sets.clone());
        if !matches!(recalled, Recalled::Nothing) {
            self.fuel -= sets.map(|set| set.span().len() as i64).sum::<i64>();
        }
        match recalled {
            Recalled::List(list) => Some(list),
            // SAFETY: the caller's promise.
            Recalled::Merged => Some(unsafe { self.take_gathered::<C>(number) }),
            Recalled::Nothing => None,
        }
    }

    /// Ends the gather with this number, and returns the low half of its list's handle, or 0. The list lasts until the next
    /// gather with that number has ended.
    ///
    /// # Safety
    /// As for `flush`.
    #[inline]
    pub unsafe fn take_gathered<C: Chunk>(&mut self, number: usize) -> u64 {
        if !self.worker.gathering.has_room::<C>(number) {
            // SAFETY: the caller's promise.
            unsafe { self.flush_all() };
        }
        self.worker.gathering.take::<C>(number)
    }

    /// Ends the call.
    ///
    /// # Safety
    /// As for `flush`.
    #[inline]
    pub unsafe fn finish(&mut self) {
        // SAFETY: the caller's promise.
        unsafe { self.flush_all() };
        self.worker.gathered_keys.take();
        with_chunk!(self.values.keys.width(), |C| self.worker.gathering.end_call::<C>());
        self.signature.outputs.iter().for_each(|&table| self.loan.get_mut(table).into_iter().for_each(Table::reclaim));
        (self.worker.visited, self.worker.fuel) = (self.worker.visited + self.visited(), self.fuel);
        self.worker.has_overflowed = self.has_overflowed != 0;
    }

    /// Whether a row has been at this step before. `source` is the low half of the entry's set, if that is in the row.
    #[inline]
    pub fn is_repeat(&mut self, step: usize, row: &[u64], source: u64) -> bool {
        let (signature, loan) = (self.signature, &*self.loan);
        let is_whole = matches!(self.call.input, Input::Entries(_)) && self.call.shares.len() == SHARES;
        let version = || {
            let (_, tables) = signature.repeats.iter().find(|(own, _)| *own == step).filter(|_| is_whole)?;
            Some(tables.iter().map(|&table| loan.get(table).version()).sum())
        };
        let point = self.worker.repeats.reach((std::ptr::from_ref(signature).addr(), step), version);
        self.worker.repeats.note(point, row, is_private(source))
    }

    #[inline]
    pub fn intern(&mut self, table: TableId, fields: &[Limb]) -> Result<Word, Refusal> {
        if self.call.asked.contains(&table) {
            return self.worker.stage.find_or_ask(self.loan, table, fields, self.account as usize);
        }
        let key = self.worker.stage.intern(self.loan, &self.values.keys, table, fields, self.account as usize);
        self.is_stalled = key == Err(Refusal::Full);
        key
    }

    /// Follows the sending of a message.
    #[inline]
    pub fn watch_outboxes(&mut self) {
        if self.worker.is_full() {
            self.must_pause = 1;
            if !self.loan.is_frozen() {
                self.worker.post.spill_beyond(OVERFLOW * self.worker.limits.outbox_words / 2, self.values.rank);
            }
        }
    }

    /// Uses up fuel, but counts no rows as visited.
    pub fn refuel_sooner(&mut self) {
        self.fuel -= FUEL / 8;
        self.fuel_given -= FUEL / 8;
    }

    /// Says whether the kernel may go on.
    pub fn refuel(&mut self) -> bool {
        (self.fuel_given, self.fuel) = (self.fuel_given + FUEL - self.fuel, FUEL);
        match (self.call.supervisor)(self.loan, self.visited()) {
            Ok(must_pause) => self.must_pause |= u32::from(must_pause),
            Err(reason) => self.fault = Some(Fault::Stopped(reason)),
        }
        let Worker { stage, post, limits, .. } = &*self.worker;
        let is_overfull =
            stage.bytes() / OVERFLOW > limits.stage_bytes || 2 * post.cells() / OVERFLOW > limits.outbox_words;
        self.is_stalled = is_overfull && self.loan.is_frozen();
        self.fault.is_none() && !self.is_stalled
    }
}
