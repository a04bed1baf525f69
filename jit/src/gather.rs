//! Merges chunks into a list, with no branch on whether a block is already there.
//!
//! A small table says where in the list each block last went. It is never cleared, since an entry counts only if the list
//! bears it out, and a collision just lists a block twice.

use std::mem::offset_of;

use cranelift_codegen::ir::Block;
use cranelift_codegen::ir::types::I64;
use slog_frontend::plan::ir::{Reg, Step};
use slog_rt::set::{Header, ON_HEAP};

use crate::emitter::Emitter;
use crate::helpers;
use crate::machine::Machine;
use crate::scratch::{Gatherer, PLACES};

impl Emitter<'_, '_, '_> {
    /// `nested` emits the steps that find the chunks, to end at the given block, and returns what `next` was before.
    pub fn gather(&mut self, chunk: Reg, list: Reg, nested: impl FnOnce(&mut Self, Block) -> Block) {
        let number = self.kernel.steps[..self.step].iter().filter(|step| matches!(step, Step::Gather { .. })).count();
        let gatherer = self.asm.load(self.machine, offset_of!(Machine, gatherers));
        let gatherer = self.asm.add(gatherer, number * size_of::<Gatherer>());
        let (count, none, finished) = (self.asm.builder.declare_var(I64), self.asm.constant(0), self.asm.block());
        self.asm.builder.def_var(count, none);
        let outer = nested(self, finished);

        let (asm, chunk) = (&mut *self.asm, self.regs[&chunk]);
        let (length, capacity) = (asm.builder.use_var(count), asm.load(gatherer, offset_of!(Gatherer, capacity)));
        let is_full = asm.eq(length, capacity);
        asm.rarely(is_full, |asm| _ = asm.call(helpers::grow_gatherer as _, &[gatherer]));
        let (places, chunks) =
            (asm.load(gatherer, offset_of!(Gatherer, places)), asm.load(gatherer, offset_of!(Gatherer, chunks)));
        let (block, bytes) = (asm.block_of(chunk), asm.chunk_bytes());
        // The high bits too, since keys come in pages.
        let high = asm.shr(block, PLACES.ilog2());
        let mixed = asm.add(block, high);
        let entry = asm.and(mixed, PLACES - 1);
        let entry = asm.element(places, entry, 4);
        // The slot past the end is made to match nothing.
        let (end, empty) = (asm.element(chunks, length, bytes), asm.handle(0));
        asm.store_chunk(end, 0, empty);
        let guess = asm.load32(entry, 0);
        let guess = asm.min(guess, length);
        let slot = asm.element(chunks, guess, bytes);
        let old = asm.load_chunk(slot, 0);
        let (is_new, old, low) = (asm.block_difference(old, chunk), asm.low(old), asm.low(chunk));
        let (place, old, longer) = (asm.select(is_new, length, guess), asm.select(is_new, 0, old), asm.add(length, 1));
        let (slot, merged, length) =
            (asm.element(chunks, place, bytes), asm.or(old, low), asm.select(is_new, longer, length));
        let merged = asm.with_low(chunk, merged);
        asm.store_chunk(slot, 0, merged);
        asm.store32(entry, 0, place);
        asm.builder.def_var(count, length);
        asm.jump(std::mem::replace(&mut self.next, outer), &[]);

        asm.at(finished);
        let length = asm.builder.use_var(count);
        asm.jump_unless(length, outer, &[]);
        let chunks = asm.load(gatherer, offset_of!(Gatherer, chunks));
        let header = asm.sub(chunks, size_of::<Header>());
        asm.store32(header, offset_of!(Header, span), length);
        let low = asm.or(chunks, ON_HEAP);
        self.regs.insert(list, asm.handle(low));
    }
}
