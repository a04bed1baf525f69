//! Interns strings a little after it is given them. Meanwhile it fetches the slot of each and then the text there, so that
//! memory works while the caller reads on.

use slog_probing::{Entry, prefetch};

use super::{Cells, Indexed, Term, Terms, Value, short_hash};

/// Between two of those steps.
const STRINGS_APART: usize = 8;

#[derive(Default)]
pub struct StringQueue<'a> {
    /// A ring. Each has the position of the cell that it is for, and what it is likely to find.
    waiting: [(&'a str, usize, Indexed); 2 * STRINGS_APART],
    count: usize,
}

impl<'a> StringQueue<'a> {
    #[inline]
    pub fn push(&mut self, text: &'a str, position: usize, terms: &mut Terms, cells: &mut Cells) {
        let (size, hash) = (self.waiting.len(), short_hash(Term::Str(text)));
        terms.index.prefetch(hash);
        let (.., guess) = &mut self.waiting[(self.count + STRINGS_APART) % size];
        if let Some(found) = terms.index.find(guess.hash, |it| it.hash == guess.hash) {
            *guess = found;
            [found.start, found.end]
                .into_iter()
                .for_each(|at| prefetch(terms.arena.text.as_ptr().wrapping_add(at as usize)));
        }
        let new = (text, position, Indexed { hash, ..Indexed::default() });
        Self::settle(std::mem::replace(&mut self.waiting[self.count % size], new), terms, cells);
        self.count += 1;
    }

    #[inline(always)]
    fn settle((text, position, guess): (&str, usize, Indexed), terms: &mut Terms, cells: &mut Cells) {
        if !guess.is_vacant() {
            let guessed = &terms.arena.text.as_bytes()[guess.start as usize..guess.end as usize];
            let is_right = guessed == text.as_bytes() && !text.is_empty();
            let known = is_right.then(|| Value::node(guess.node as usize));
            cells.set(position, known.unwrap_or_else(|| terms.node(Term::Str(text), guess.hash)));
        }
    }

    pub fn finish(mut self, terms: &mut Terms, cells: &mut Cells) {
        self.waiting.rotate_left(self.count % (2 * STRINGS_APART));
        self.waiting.into_iter().for_each(|waiting| Self::settle(waiting, terms, cells));
    }
}
