//! Emits the adding of a word, a chunk or a set to a table's group.

use cranelift_codegen::ir::types::I64;
use slog_frontend::plan::ir::{self, Class, Operand, Step};

use crate::emit::{Emitter, shape};
use crate::helpers;
use crate::tables::{ABSENT, Routine};

/// From this size on, a set is added by one call, which grows its target once and has no branch for each chunk.
const LEAST_BULK_CHUNKS: usize = 6;

impl Emitter<'_, '_, '_> {
    /// Before a loop: an insert inside it whose key is already known need find its group only once. It does so at the
    /// first match, not here, so that no group is left empty.
    pub fn remember_groups(&mut self) {
        for (at, step) in self.kernel.steps.iter().enumerate().skip(self.step) {
            let Step::Insert { key, .. } = step else { continue };
            if !self.groups.contains_key(&at)
                && key.iter().filter_map(|word| word.reg()).all(|reg| self.regs.contains_key(&reg))
            {
                let (group, absent) = (self.asm.builder.declare_var(I64), self.asm.constant(ABSENT));
                self.asm.builder.def_var(group, absent);
                self.groups.insert(at, group);
            }
        }
    }

    pub fn insert(&mut self, table: ir::Table, key: &[Operand], value: Operand) {
        let ((known, [record]), group) = (self.asm.block_with(), self.groups.get(&self.step).copied());
        let (target, given) = (self.table(table.id), self.value(value));
        // An empty list must not make a group.
        value.reg().filter(|reg| reg.1 == Class::List).into_iter().for_each(|_| self.require(given));
        if let Some(group) = group {
            let last = self.asm.builder.use_var(group);
            let is_known = self.asm.ne(last, ABSENT);
            self.asm.jump_if(is_known, known, &[last]);
        }
        let arguments = [vec![target], self.values(key)].concat();
        if self.inlines() {
            let found = Routine::Find(shape(table)).emit(self.asm, &arguments);
            let (is_present, create) = (self.asm.ne(found, ABSENT), self.asm.cold_block());
            self.asm.branch(is_present, (known, &[found]), (create, &[]));
            self.asm.at(create);
        }
        let created = self.call_routine(Routine::Upsert(shape(table)), &arguments);
        self.asm.fall_into(known, &[created]);
        group.iter().for_each(|&group| self.asm.builder.def_var(group, record));
        let chunk = match value.reg().map(|reg| reg.1) {
            Some(Class::Chunk) => given,
            Some(Class::Set | Class::List) => {
                let ((_, count), large, small) = (self.asm.span(given), self.asm.block(), self.asm.block());
                let is_small = self.asm.less(count, LEAST_BULK_CHUNKS);
                self.asm.branch(is_small, (small, &[]), (large, &[]));
                self.asm.at(large);
                self.charge(count);
                self.asm.call(helpers::add_all as _, &[target, record, given]);
                self.asm.jump(self.next, &[]);
                self.asm.at(small);
                self.each_chunk(given)
            }
            _ => self.asm.chunk_of(given),
        };
        self.perform(Routine::Add(shape(table)), &[target, record, chunk]);
    }
}
