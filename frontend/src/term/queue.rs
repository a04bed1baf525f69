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
        if terms.novelty.passes_over(hash) {
            terms.unindexed += 1;
            return cells.set(position, terms.add_new(Term::Str(text)));
        }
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
            let nodes = terms.node_count();
            cells.set(position, known.unwrap_or_else(|| terms.node(Term::Str(text), guess.hash)));
            if terms.novelty.note(terms.node_count() == nodes, nodes) {
                terms.index_strings();
            }
        }
    }

    pub fn finish(mut self, terms: &mut Terms, cells: &mut Cells) {
        self.waiting.rotate_left(self.count % (2 * STRINGS_APART));
        self.waiting.into_iter().for_each(|waiting| Self::settle(waiting, terms, cells));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_are_passed_over_while_all_differ_and_indexed_once_they_repeat() {
        const DISTINCT: usize = 400_000;
        let texts = Vec::from_iter((0..DISTINCT).map(|n| format!("name {n}")));
        let (mut terms, mut cells) = (Terms::default(), Cells::default());
        let mut read_all = |terms: &mut Terms| {
            let (mut queue, first) = (StringQueue::default(), cells.count());
            for text in &texts {
                cells.push(Value::small(0));
                queue.push(text, cells.count() - 1, terms, &mut cells);
            }
            queue.finish(terms, &mut cells);
            let values = Vec::from_iter(cells.range(first..cells.count()));
            assert!(values.iter().zip(&texts).all(|(&value, text)| terms.get(value) == Term::Str(text)));
            values
        };
        let first = read_all(&mut terms);
        assert!(terms.node_count() == DISTINCT && terms.unindexed > DISTINCT / 4);
        read_all(&mut terms);
        let nodes = terms.node_count();
        assert!(nodes < DISTINCT * 3 / 2 && terms.index.count() == DISTINCT);
        assert!(read_all(&mut terms) == first && terms.node_count() == nodes);
    }
}
