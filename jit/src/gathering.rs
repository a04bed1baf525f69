//! One thread's gathers: the one in progress, and where it looks for a list that it need not make again.

use std::sync::Arc;

use slog_frontend::plan::ir::MOST_GATHERS;
use slog_rt::set::{Chunk, Merger, Set, Shelf};
use slog_rt::table::Table;
use slog_rt::with_chunk;
use slog_rt::word::{Limb, Width};

use crate::gathered::{Board, Gathered, Question};

/// A gather from so many words costs more than to read another thread's.
const LEAST_POSTED: u64 = 64;

pub enum Recalled {
    /// As [`Gathering::take`] gave it.
    List(u64),
    /// The merger has been given another thread's list.
    Merged,
    Nothing,
}

#[derive(Default)]
pub struct Gathering {
    merger: Merger,
    /// By the number of a gather.
    lists: [Gathered; MOST_GATHERS],
    /// That of the gather in progress, if it has one, and whether its answer is to go on the board.
    question: Question,
    is_public: bool,
    /// How many there have been. A list is recalled only within one call, or one schedule.
    calls: u64,
    schedules: u64,
    /// Has the lists that have been recalled in this schedule, since those are likely to go to many groups.
    shelf: Option<Shelf>,
    board: Option<Arc<Board>>,
}

impl Gathering {
    pub fn new(board: Option<Arc<Board>>) -> Self {
        Self { board, ..Self::default() }
    }

    /// No insert of an earlier list may be waiting.
    pub fn start_schedule(&mut self) {
        (self.schedules, self.shelf) = (self.schedules + 1, None);
    }

    /// Starts a gather that these words and sets decide. A list from an earlier call will do if it is `kept`.
    #[inline]
    pub fn recall<'s, C: Chunk>(
        &mut self,
        (number, is_kept): (usize, bool),
        words: impl Iterator<Item = u64>,
        sets: impl Iterator<Item = Set<'s, C>> + Clone,
    ) -> Recalled {
        let Self { question, merger, .. } = self;
        question.cells.push(if is_kept { 2 * self.schedules } else { 2 * self.calls + 1 });
        question.cells.extend(words);
        for set in sets.clone() {
            // No length is a name.
            if set.is_interned() {
                question.cells.push(set.name().low());
                continue;
            }
            question.cells.push(set.span().len() as u64);
            question.cells.extend_from_slice(bytemuck::cast_slice(set.span()));
        }
        if let Some(list) = self.lists[number].recall(question) {
            question.cells.clear();
            // SAFETY: it is a list of this schedule.
            let set = unsafe { Set::from_handle(C::new(*list, 0)) };
            if set.is_private() {
                *list = self.shelf.get_or_insert_default().keep(set).map_or(*list, C::low);
            }
            return Recalled::List(*list);
        }
        match self.board.as_ref().filter(|_| is_kept && sets.map(|set| set.count()).sum::<u64>() >= LEAST_POSTED) {
            Some(board) if board.read::<C>(question, merger) => return Recalled::Merged,
            board => self.is_public = board.is_some(),
        }
        Recalled::Nothing
    }

    /// Merges the sets of some keys, or with no table those words themselves. Returns how many rows it has visited.
    #[inline]
    pub fn add(&mut self, table: Option<&Table>, keys: &[Limb], width: Width) -> i64 {
        if let Some(table) = table {
            return table.gather(keys, &mut self.merger) as i64;
        }
        with_chunk!(width, |C| self
            .merger
            .with(|merging| width.row(keys).words().for_each(|word| merging.add(C::of(word)))));
        0
    }

    /// Whether `take` will leave the earlier lists with this number as they are.
    #[inline]
    pub fn has_room<C: Chunk>(&mut self, number: usize) -> bool {
        self.lists[number].has_room::<C>(&mut self.merger, &self.question)
    }

    /// Ends a gather, and returns the low half of its list's handle, or 0.
    #[inline]
    pub fn take<C: Chunk>(&mut self, number: usize) -> u64 {
        let list = self.lists[number].take_from::<C>(&mut self.merger, &self.question);
        if let Some(board) = self.board.as_ref().filter(|_| std::mem::take(&mut self.is_public)) {
            // SAFETY: it has just been made.
            board.post(&self.question, unsafe { Set::from_handle(C::new(list, 0)) }.span());
        }
        self.question.cells.clear();
        list
    }

    /// The kernel may have stopped in the middle of a gather.
    #[inline]
    pub fn end_call<C: Chunk>(&mut self) {
        self.merger.drain(drop::<C>);
        self.question.cells.clear();
        (self.is_public, self.calls) = (false, self.calls + 1);
    }
}
