//! Emits the adding of a word, a chunk or a set to a table's group.

use std::mem::offset_of;

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, Value};
use slog_frontend::plan::ir::{self, Class, Operand, Step};
use slog_rt::pending::{self, Insert, Inserts};
use slog_rt::table::{LEAST_BULK_CHUNKS, Table};

use crate::emit::{Emitter, shape};
use crate::helpers;
use crate::machine::Machine;
use crate::tables::{ABSENT, Routine};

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

    /// If the table is large, adds the insert to those that wait, and goes to `done`.
    fn put_off(&mut self, table: Value, key: &[Operand], value: Operand, done: Block) {
        let (key, given, machine, now) = (self.values(key), self.value(value), self.machine, self.asm.block());
        let asm = &mut *self.asm;
        let (len, large) =
            (asm.load32(table, offset_of!(Table, len)), asm.load32(machine, offset_of!(Machine, large_table)));
        let is_small = asm.less(len, large);
        asm.jump_if(is_small, now, &[]);
        let inserts = asm.add(machine, offset_of!(Machine, inserts));
        let (count, first) =
            (asm.load(inserts, offset_of!(Inserts, count)), asm.add(inserts, offset_of!(Inserts, waiting)));
        let (insert, count) = (asm.element(first, count, size_of::<Insert>()), asm.add(count, 1));
        let facts = if value.reg().is_none_or(|reg| reg.1 == Class::Word) { asm.chunk_of(given) } else { given };
        asm.store(insert, offset_of!(Insert, table), table);
        asm.store(insert, offset_of!(Insert, facts), facts);
        key.iter().enumerate().for_each(|(at, &word)| asm.store32(insert, offset_of!(Insert, key) + 4 * at, word));
        asm.store(inserts, offset_of!(Inserts, count), count);
        let is_full = asm.eq(count, pending::CAPACITY);
        asm.rarely(is_full, |asm| _ = asm.call(helpers::perform_inserts as _, &[machine]));
        asm.jump(done, &[]);
        asm.at(now);
    }

    pub fn insert(&mut self, table: ir::Table, key: &[Operand], value: Operand) {
        let ((known, [record]), group) = (self.asm.block_with(), self.groups.get(&self.step).copied());
        let (target, given) = (self.table(table.id), self.value(value));
        // An empty list must not make a group.
        value.reg().filter(|reg| reg.1 == Class::List).into_iter().for_each(|_| self.require(given));
        // The next gather writes over this one's list.
        let is_gathered = |step: &Step| matches!(step, Step::Gather { list, .. } if Some(*list) == value.reg());
        let (done, outer) = (self.asm.block(), self.next);
        if group.is_none() && key.len() <= pending::WIDEST_KEY && !self.kernel.steps.iter().any(is_gathered) {
            self.put_off(target, key, value, done);
        }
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
                self.asm.jump(done, &[]);
                self.asm.at(small);
                self.next = done;
                self.each_chunk(given)
            }
            _ => self.asm.chunk_of(given),
        };
        self.perform(Routine::Add(shape(table)), &[target, record, chunk]);
        if value.reg().is_some_and(|reg| matches!(reg.1, Class::Set | Class::List)) {
            self.asm.jump(std::mem::replace(&mut self.next, outer), &[]);
            self.asm.at(done);
        } else {
            self.asm.fall_into(done, &[]);
        }
    }
}
