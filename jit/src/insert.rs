//! Emits the steps that derive facts. An insert goes into a queue, unless a look at its target, where that is cheap,
//! shows that it has nothing new. A nested fact is interned at once, since the kernel needs its key.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, Value};
use slog_frontend::plan::ir::{self, Class, Operand, Reg, Step};
use slog_rt::table::Table;
use slog_rt::table::insert::{self, ACCOUNT, FACTS, KEY, NO_SOURCE, SOURCE};

use crate::emitter::Emitter;
use crate::helpers;
use crate::machine::Machine;
use crate::scratch::Queue;
use crate::tables::ABSENT;

/// In place of the set at a key that has not been looked up. No narrow set is this, and a wide one that is costs an insert.
const UNKNOWN: i64 = 1;
/// The same, once the key has had an insert.
const MET: i64 = 2;

impl Emitter<'_, '_, '_> {
    /// Before a loop: an insert inside it whose key is already known need find its target only once.
    pub fn remember_targets(&mut self) {
        for (at, step) in self.kernel.steps.iter().enumerate().skip(self.step) {
            let Step::Insert { key, .. } = step else { continue };
            let is_known = key.iter().filter_map(|word| word.reg()).all(|reg| self.regs.contains_key(&reg));
            if is_known && self.inlines() && !self.targets.contains_key(&at) {
                let (target, unknown) = (self.asm.builder.declare_var(self.asm.chunk_type()), self.asm.handle(UNKNOWN));
                self.asm.builder.def_var(target, unknown);
                self.targets.insert(at, target);
            }
        }
    }

    pub fn insert(&mut self, table: ir::Table, key: &[Operand], value: Operand) {
        let (given, class) = (self.value(value), value.reg().map_or(Class::Word, |reg| reg.1));
        let facts = if class == Class::Word { self.asm.chunk_of(given) } else { given };
        // An empty list must not make a group.
        if class == Class::List {
            let low = self.asm.low(facts);
            self.require(low);
        }
        let (queue, done) = (self.asm.block(), self.asm.block());
        if matches!(class, Class::Set | Class::List) {
            let (_, count) = self.asm.span(facts);
            self.charge(count);
        }
        if self.inlines() {
            self.queue_if_large(table, queue);
            if matches!(class, Class::Set | Class::List) {
                let is_on_heap = self.asm.is_on_heap(facts);
                self.asm.jump_if(is_on_heap, queue, &[]);
            }
            self.skip_duplicate(table, key, facts, done);
        }
        self.asm.fall_into(queue, &[]);
        self.enqueue(table, key, facts);
        self.asm.fall_into(done, &[]);
    }

    /// Before a last loop that adds a set but for some others. In a dataflow analysis those are mostly empty, and then it is a union.
    pub fn insert_whole_if_none_is_excluded(&mut self) {
        let (kernel, at) = (self.kernel, self.step);
        if let [Step::Chunks { all, none, chunk, first_only: false }, Step::Insert { table, key, value }] =
            &kernel.steps[at..]
            && let [set @ Reg(_, Class::Set | Class::List)] = all[..]
            && *value == Operand::Reg(*chunk)
            && self.on_match.is_none()
        {
            let by_chunks = self.asm.block();
            for excluded in none {
                let low = self.asm.low(self.regs[excluded]);
                self.asm.jump_if(low, by_chunks, &[]);
            }
            self.step = at + 1;
            self.insert(*table, key, Operand::Reg(set));
            self.asm.jump(self.next, &[]);
            self.asm.at(by_chunks);
            self.step = at;
        }
    }

    /// Looking in a large table misses the cache, which the queue hides. So that is done only for a key that has had an
    /// insert already, and is likely to have many.
    fn queue_if_large(&mut self, table: ir::Table, queue: Block) {
        let look = self.asm.block();
        let remembered = self.targets.get(&self.step).copied();
        if let Some(remembered) = remembered {
            let last = self.asm.builder.use_var(remembered);
            let low = self.asm.low(last);
            let is_met = self.asm.ne(low, UNKNOWN);
            self.asm.jump_if(is_met, look, &[]);
            let met = self.asm.handle(MET);
            self.asm.builder.def_var(remembered, met);
        }
        let (target, large) = (self.table(table.id), self.asm.load32(self.machine, offset_of!(Machine, large_table)));
        let count = self.asm.load32(target, Table::COUNT);
        let is_small = self.asm.less(count, large);
        self.asm.branch(is_small, (look, &[]), (queue, &[]));
        self.asm.at(look);
    }

    /// Goes to `done` if the target has all of a chunk.
    fn skip_duplicate(&mut self, table: ir::Table, key: &[Operand], chunk: Value, done: Block) {
        let ((known, set), remembered) =
            (self.asm.block_taking(self.asm.chunk_type()), self.targets.get(&self.step).copied());
        if let Some(remembered) = remembered {
            let last = self.asm.builder.use_var(remembered);
            let low = self.asm.low(last);
            let is_known = self.asm.ne(low, MET);
            self.asm.jump_if(is_known, known, &[last]);
        }
        let found = self.find(table, key, true);
        self.asm.fall_into(known, &[found]);
        remembered.inspect(|&remembered| self.asm.builder.def_var(remembered, set));
        let (present, mask) = (self.probe(set, chunk), self.asm.mask(chunk));
        let missing = self.asm.and_not(mask, present);
        self.asm.jump_unless(missing, done, &[]);
    }

    fn enqueue(&mut self, table: ir::Table, key: &[Operand], facts: Value) {
        let output = self.kernel.steps[..self.step].iter().filter(|step| matches!(step, Step::Insert { .. })).count();
        let is_recursive = self.kernel.source.as_ref().is_some_and(|source| source.table == table);
        let source = self.source_record.filter(|_| is_recursive).unwrap_or_else(|| self.asm.constant(NO_SOURCE));
        let (key, machine, remembered) = (self.values(key), self.machine, self.targets.get(&self.step).copied());
        let (asm, queue) = (&mut *self.asm, output * size_of::<Queue>());
        let (queues, account) =
            (asm.load(machine, offset_of!(Machine, queues)), asm.load32(machine, offset_of!(Machine, account)));
        let insert = asm.load(queues, queue + offset_of!(Queue, next));
        let (low, stride) = (asm.low(facts), insert::stride(key.len() * asm.width.limbs(), asm.width));
        asm.store(insert, 4 * FACTS, low);
        asm.high(facts).inspect(|&high| asm.store32(insert, 4 * (stride - 1), high));
        asm.store32(insert, 4 * SOURCE, source);
        asm.store32(insert, 4 * ACCOUNT, account);
        key.iter().enumerate().for_each(|(at, &word)| asm.store_word(insert, 4 * KEY + asm.word_bytes() * at, word));
        let next = asm.add(insert, 4 * stride);
        asm.store(queues, queue + offset_of!(Queue, next), next);
        let end = asm.load(queues, queue + offset_of!(Queue, end));
        let is_full = asm.at_most(end, next);
        asm.rarely(is_full, |asm| {
            let (output, unknown) = (asm.constant(output), asm.handle(UNKNOWN));
            asm.call(helpers::flush as _, &[machine, output]);
            // The target may have moved.
            remembered.inspect(|&remembered| asm.builder.def_var(remembered, unknown));
        });
    }

    pub fn intern(&mut self, table: ir::Table, fields: &[Operand]) -> Value {
        let ((done, [key]), fields) = (self.asm.block_with(), self.values(fields));
        if self.inlines() {
            let (record, missing) = (self.search(table, &fields), self.asm.block());
            let is_absent = self.asm.eq(record, ABSENT);
            self.asm.jump_if(is_absent, missing, &[]);
            let found = self.payload(table, record);
            self.asm.jump(done, &[found]);
            self.asm.at(missing);
        }
        let (bytes, limbs) = (self.asm.word_bytes(), self.asm.shape(table).key_limbs);
        let words = self.asm.scratch(4 * limbs.max(1));
        fields.iter().enumerate().for_each(|(at, &field)| self.asm.store_word(words, bytes * at, field));
        let arguments = [self.machine, self.asm.constant(table.id), words, self.asm.constant(limbs)];
        let new = self.asm.call(helpers::intern as _, &arguments);
        if self.kernel.may_wait {
            self.wait_if_told(new);
        }
        self.asm.branch(new, (done, &[new]), (self.failed, &[]));
        self.asm.at(done);
        key
    }
}
