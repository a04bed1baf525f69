//! The lists that one gather has made. They stay where they are until it is cleared, so that inserts of them can wait in their
//! queues. Many groups have the same set, so it also remembers what each list was made from, and a repeat costs one lookup.

use std::hash::BuildHasher;
use std::sync::Mutex;

use crossbeam_utils::CachePadded;
use rustc_hash::FxBuildHasher;
use slog_rt::set::{Chunk, Merger, ON_HEAP};
use slog_rt::word::Width;

/// Few enough to stay in the second cache.
const CELLS: usize = 1 << 15;
const SLOTS: usize = 1 << 12;
const NOTICES: usize = 1 << 9;
const LONGEST_NOTICE: usize = 1 << 10;

/// All that decides a gather's list.
#[derive(Default)]
pub struct Question {
    pub cells: Vec<u64>,
    hash: u32,
}

impl Question {
    fn slot(&self) -> usize {
        self.hash as usize % SLOTS
    }
}

/// Where threads post their costly lists for each other. A notice is the length of a question, its cells, and the chunks.
pub struct Board(Box<[CachePadded<Mutex<Vec<u64>>>]>);

impl Default for Board {
    fn default() -> Self {
        Self((0..NOTICES).map(|_| CachePadded::default()).collect())
    }
}

impl Board {
    /// Gives the merger the answer to a question that has been put to `recall`, if that is here.
    pub fn read<C: Chunk>(&self, question: &Question, merger: &mut Merger) -> bool {
        let Ok(notice) = self.0[question.slot() % NOTICES].try_lock() else { return false };
        let rest = notice.strip_prefix(&[question.cells.len() as u64]);
        let Some(list) = rest.and_then(|rest| rest.strip_prefix(&question.cells[..])) else { return false };
        let chunks = list.chunks_exact(C::WIDTH.limbs()).map(bytemuck::cast_slice).map(bytemuck::pod_read_unaligned);
        merger.with::<C>(|merging| chunks.for_each(|chunk| merging.add(chunk)));
        true
    }

    pub fn post<C: Chunk>(&self, question: &Question, list: &[C]) {
        let list: &[u64] = bytemuck::cast_slice(list);
        if question.cells.len() + list.len() < LONGEST_NOTICE
            && let Ok(mut notice) = self.0[question.slot() % NOTICES].try_lock()
        {
            notice.clear();
            notice.push(question.cells.len() as u64);
            notice.extend(question.cells.iter().chain(list));
        }
    }
}

#[derive(Default)]
pub struct Gathered {
    /// A list is a count and that many chunks. A question is its answer, its length and its cells.
    cells: Vec<u64>,
    /// By hash, all of the last question's, and where its length is, or 0.
    slots: Vec<[u32; 2]>,
}

impl Gathered {
    /// What `take_from` returned for the same question, which the caller may replace with an equal list.
    #[inline]
    pub fn recall(&mut self, question: &mut Question) -> Option<&mut u64> {
        question.hash = FxBuildHasher.hash_one(&question.cells) as u32;
        let &[_, at] = self.slots.get(question.slot()).filter(|[hash, _]| *hash == question.hash)?;
        let at = (at as usize).checked_sub(1)?;
        let [answer, length, rest @ ..] = &mut self.cells[at..] else { return None };
        (rest[..*length as usize] == question.cells).then_some(answer)
    }

    #[inline]
    fn cells_needed<C: Chunk>(merger: &mut Merger, question: &Question) -> usize {
        3 + merger.count::<C>() * C::WIDTH.limbs() + question.cells.len()
    }

    /// If not, `take_from` first clears it.
    #[inline]
    pub fn has_room<C: Chunk>(&self, merger: &mut Merger, question: &Question) -> bool {
        self.cells.capacity() - self.cells.len() >= Self::cells_needed::<C>(merger, question)
    }

    /// Empties the merger, as the answer to the question, if one has been put to `recall`. Returns the low half of the list's handle, whose
    /// high half is 0.
    #[inline]
    pub fn take_from<C: Chunk>(&mut self, merger: &mut Merger, question: &Question) -> u64 {
        if !self.has_room::<C>(merger, question) {
            self.cells.clear();
            self.cells.reserve(CELLS.max(Self::cells_needed::<C>(merger, question)));
            self.slots = vec![[0; 2]; SLOTS];
        }
        let (count, start, mut answer) = (merger.count::<C>(), self.cells.len() + 1, 0);
        if count == 0 || count == 1 && C::WIDTH == Width::Narrow {
            merger.drain(|chunk: C| answer = chunk.low());
        } else {
            self.cells.push(count as u64);
            merger.drain(|chunk: C| self.cells.extend_from_slice(bytemuck::cast_slice(&[chunk])));
            answer = ON_HEAP | self.cells[start..].as_ptr() as u64;
        }
        if !question.cells.is_empty() {
            self.cells.extend([answer, question.cells.len() as u64]);
            self.slots[question.slot()] = [question.hash, u32::try_from(self.cells.len() - 1).unwrap_or(0)];
            self.cells.extend_from_slice(&question.cells);
        }
        answer
    }
}

#[cfg(test)]
mod tests {
    use slog_rt::set::NarrowChunk;

    use super::*;

    #[test]
    fn a_question_gets_its_own_answer_or_none() {
        let (mut gathered, mut merger, mut recalled) = (Gathered::default(), Merger::default(), 0);
        for n in (0..100_000u64).map(|n| n * n % 3001) {
            // One question may start as another does.
            let mut question = Question { cells: vec![n / 3; 1 + n as usize % 3], ..Question::default() };
            let chunk = NarrowChunk::of(32 + n);
            if let Some(answer) = gathered.recall(&mut question) {
                assert_eq!(*answer, chunk.low());
                recalled += 1;
                continue;
            }
            merger.with(|merging| merging.add(chunk));
            assert_eq!(gathered.take_from::<NarrowChunk>(&mut merger, &question), chunk.low());
        }
        assert!(recalled > 50_000);
    }

    #[test]
    fn a_notice_answers_only_its_own_question() {
        let (board, mut merger, list) = (Board::default(), Merger::default(), [40, 900].map(NarrowChunk::of));
        let question = |cells: &[u64]| Question { cells: cells.to_vec(), ..Question::default() };
        board.post(&question(&[1, 2]), &list);
        for other in [&[1][..], &[1, 3], &[1, 2, list[0]]] {
            assert!(!board.read::<NarrowChunk>(&question(other), &mut merger));
        }
        assert!(board.read::<NarrowChunk>(&question(&[1, 2]), &mut merger));
        let mut read = Vec::<NarrowChunk>::new();
        merger.drain(|chunk| read.push(chunk));
        assert_eq!(read, list);
    }
}
