//! Interned sets that belong to no table. Adding one to a group is a lookup of its name, and a stage need not copy it.

use super::chunk::Chunk;
use super::credit::Credit;
use super::heap::Heap;
use super::interner::{Filled, Interner, Interning, Workspace};
use super::view::Set;

const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Shelf {
    interner: Interner,
    workspace: Workspace,
    heap: Heap,
}

impl Shelf {
    /// The handle of an interned list with the same words, which lasts as long as the shelf. There is none if that is full,
    /// or the words fit in one chunk.
    pub fn keep<C: Chunk>(&mut self, list: Set<C>) -> Option<C> {
        if self.heap.bytes + size_of_val(list.span()) > MOST_BYTES {
            return None;
        }
        let (Self { interner, workspace, heap }, mut filled) = (self, Filled::default());
        workspace.credit = Credit::UNLIMITED;
        let kept: Set<C> = Interning { interner, workspace, heap, filled: &mut filled }.identify(list.span())?;
        interner.absorb(filled, C::WIDTH);
        kept.is_interned().then(|| kept.as_list().handle())
    }
}

#[cfg(test)]
mod tests {
    use super::super::chunk::NarrowChunk;
    use super::super::view::ON_HEAP;
    use super::*;

    fn keep(shelf: &mut Shelf, words: &[u64]) -> Option<u64> {
        let chunks = words.iter().map(|&word| NarrowChunk::of(word));
        let cells = Vec::from_iter(std::iter::once(words.len() as u64).chain(chunks));
        // SAFETY: that is a list, and it outlives the call.
        shelf.keep(unsafe { Set::from_handle(ON_HEAP | cells[1..].as_ptr() as u64) })
    }

    #[test]
    fn equal_lists_become_one_until_it_is_full() {
        let mut shelf = Shelf::default();
        let first = keep(&mut shelf, &[900, 40, 41]).unwrap();
        assert_eq!((keep(&mut shelf, &[41, 900, 40, 900]), keep(&mut shelf, &[40, 41])), (Some(first), None));
        let kept = (100..1_000_000).take_while(|n| keep(&mut shelf, &[40, 32 * n]).is_some()).count();
        assert!((1000..MOST_BYTES / 16).contains(&kept));
        // SAFETY: the shelf is still here.
        let first = unsafe { Set::from_handle(first) };
        assert!(first.chunks().flat_map(Chunk::words).eq([40, 41, 900]));
    }
}
