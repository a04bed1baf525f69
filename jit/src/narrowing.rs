//! An intersection should start from its smallest set, but a list of new facts cannot be searched. So where a loop meets one
//! long list with many small sets, the list is sorted once, and cut down to the blocks of each.

use slog_rt::set::{Chunk, ON_HEAP, Set};

/// A list is cut down if it has so many more chunks than this many times the other set's.
pub const FEWEST_CHUNKS: i64 = 16;
pub const CHUNKS_PER_SEARCH: i64 = 8;

#[derive(Default)]
pub struct Narrowing {
    /// Tells the list that is sorted from the others of this call.
    source: Option<usize>,
    /// Its blocks in order, each with its position.
    blocks: Vec<(u64, usize)>,
    /// By step: a count and that many chunks.
    lists: Vec<Vec<u64>>,
}

impl Narrowing {
    #[inline]
    pub fn start_call(&mut self) {
        self.source = None;
    }

    /// The low half of the handle of a list, with those chunks of `list` whose blocks `other` has. It lasts until this step asks again.
    pub fn narrow<C: Chunk>(&mut self, step: usize, (source, list): (usize, Set<C>), other: Set<C>) -> u64 {
        if self.source.replace(source) != Some(source) {
            self.blocks.clear();
            self.blocks
                .extend(list.span().iter().zip(0..).filter(|(it, _)| !it.is_empty()).map(|(it, at)| (it.block(), at)));
            self.blocks.sort_unstable();
        }
        self.lists.resize_with(self.lists.len().max(step + 1), Vec::new);
        let cells = &mut self.lists[step];
        cells.clear();
        cells.push(0);
        for block in other.chunks().map(C::block) {
            let first = self.blocks.partition_point(|&(own, _)| own < block);
            for &(_, at) in self.blocks[first..].iter().take_while(|&&(own, _)| own == block) {
                cells[0] += 1;
                cells.extend_from_slice(bytemuck::cast_slice(&list.span()[at..=at]));
            }
        }
        if cells[0] == 0 { 0 } else { ON_HEAP | cells[1..].as_ptr() as u64 }
    }
}
