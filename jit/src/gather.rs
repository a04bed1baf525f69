//! Emits a gather. The code only queues the keys. The runtime looks many up at a time, and merges their sets.

use std::mem::offset_of;

use cranelift_codegen::ir::Block;
use slog_frontend::plan::ir::{self, Class, Operand, Reg, Step};

use crate::emitter::Emitter;
use crate::helpers;
use crate::machine::Machine;
use crate::scratch::Queue;

/// All that decides a gather's keys, the words first, unless it searches a set: to read those could cost more than it does.
pub fn inputs(gather: &Step) -> Option<Vec<Reg>> {
    let Step::Gather { steps, .. } = gather else { return None };
    let mut inputs = gather.reads();
    inputs.sort_by_key(|reg| !is_word(reg));
    ir::is_decided_by_walking(steps).then_some(inputs)
}

fn is_word(reg: &Reg) -> bool {
    matches!(reg.1, Class::Word | Class::Tagged)
}

impl Emitter<'_, '_, '_> {
    /// `nested` emits the steps that give the keys, to end at the given block, and returns what `next` was before.
    pub fn gather(
        &mut self,
        (table, key): (Option<ir::Table>, &[Operand]),
        (inputs, list): (Option<Vec<Reg>>, Reg),
        nested: impl FnOnce(&mut Self, Block) -> Block,
    ) {
        let number =
            self.kernel.steps[self.step + 1..].iter().filter(|step| matches!(step, Step::Gather { .. })).count();
        let (machine, failed, finished) = (self.machine, self.failed, self.asm.block());
        let table = table.map_or(helpers::NO_TABLE, |table| table.id.into());
        let (made, [low]) = self.asm.block_with();
        if let Some(inputs) = inputs {
            let (name, words) = (self.asm.constant(list.0), 1 + inputs.partition_point(is_word));
            let ([row, count], asm) = (self.spill(vec![name], &inputs), &mut *self.asm);
            let arguments = [machine, row, asm.constant(words), count, asm.constant(number)];
            let recalled = asm.call(helpers::recall as _, &arguments);
            let is_new = asm.eq(recalled, helpers::NOT_RECALLED);
            asm.jump_unless(is_new, made, &[recalled]);
        }
        let queue = self.asm.load(machine, offset_of!(Machine, gathered_keys));
        let outer = nested(self, finished);

        let (key, asm) = (self.values(key), &mut *self.asm);
        let (place, end) = (asm.load(queue, offset_of!(Queue, next)), asm.load(queue, offset_of!(Queue, end)));
        key.iter().enumerate().for_each(|(at, &word)| asm.store_word(place, asm.word_bytes() * at, word));
        let next = asm.add(place, asm.word_bytes() * key.len());
        asm.store(queue, offset_of!(Queue, next), next);
        let is_full = asm.at_most(end, next);
        asm.rarely(is_full, |asm| {
            let table = asm.constant(table);
            let status = asm.call(helpers::gather_some as _, &[machine, table]);
            asm.jump_if(status, failed, &[]);
        });
        asm.jump(std::mem::replace(&mut self.next, outer), &[]);

        asm.at(finished);
        let arguments = [machine, asm.constant(table), asm.constant(number)];
        let gathered = asm.call(helpers::gather_rest as _, &arguments);
        asm.fall_into(made, &[gathered]);
        asm.jump_unless(low, outer, &[]);
        self.regs.insert(list, asm.handle(low));
    }
}
