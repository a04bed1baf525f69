//! Emits the steps that read tables and sets.

use std::mem::offset_of;

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, Value};
use cranelift_frontend::Variable;
use slog_frontend::plan::ir::{self, Class, Operand, Reg, Source, Step};
use slog_rt::set::WALL;
use slog_rt::table::{Entry, HASH_MULTIPLIER, HASH_ROTATION, Table};
use slog_rt::values::keys::FIRST_TABLE;
use slog_rt::word::FIRST_WORD;

use crate::emitter::Emitter;
use crate::helpers;
use crate::machine::{Machine, SHARES};
use crate::narrowing::{CHUNKS_PER_SEARCH, FEWEST_CHUNKS};
use crate::tables::ABSENT;

impl Emitter<'_, '_, '_> {
    /// Starts the loop over a batch's entries.
    pub fn each_entry(&mut self, source: &Source, begin: Value, end: Value) {
        let bytes = self.asm.sub(end, begin);
        let count = self.asm.shr(bytes, size_of::<Entry>().ilog2());
        self.charge(count);
        let last = self.start_repeats(source);
        let entry = self.asm.repeat(begin, end, size_of::<Entry>(), &mut self.next);
        self.begin_input(entry);
        let (table, record) = (self.table(source.table.id), self.asm.load32(entry, Entry::RECORD));
        let address = self.asm.record(table, self.asm.shape(source.table), record);
        self.bind_words(address, &source.key);
        let mut payload = self.asm.load(entry, Entry::PAYLOAD);
        if !source.table.has_identities {
            payload = self.asm.join(payload, |asm| asm.load32(entry, Entry::HIGH));
        }
        self.regs.insert(source.payload, payload);
        self.source_record = Some(record);
        let differences = Vec::from_iter(last.into_iter().map(|(reg, variable)| {
            let (before, word) = (self.asm.builder.use_var(variable), self.regs[&reg]);
            self.asm.builder.def_var(variable, word);
            self.asm.xor(before, word)
        }));
        differences.into_iter().reduce(|any, one| self.asm.or(any, one)).inspect(|&any| self.require(any));
    }

    /// If the steps read only part of an entry's key, neighbours often agree in that. Returns a variable for the last value
    /// of each word of it, which starts as no word.
    fn start_repeats(&mut self, source: &Source) -> Vec<(Reg, Variable)> {
        let read = self.kernel.partial_key().into_iter().flatten().filter_map(|at| source.key[at]);
        let start = |reg| {
            let (variable, none) = (self.asm.builder.declare_var(I64), self.asm.constant(0));
            self.asm.builder.def_var(variable, none);
            (reg, variable)
        };
        read.map(start).collect()
    }

    pub fn payload(&mut self, table: ir::Table, record: Value) -> Value {
        self.bind_record(table, record, &[])
    }

    /// Binds a record's key, and returns its payload.
    pub fn bind_record(&mut self, table: ir::Table, record: Value, key: &[Option<Reg>]) -> Value {
        let (records, shape) = (self.table(table.id), self.asm.shape(table));
        let address = self.asm.record(records, shape, record);
        self.bind_words(address, key);
        self.asm.payload(address, shape)
    }

    pub fn find(&mut self, table: ir::Table, key: &[Operand], or_empty: bool) -> Value {
        let key = self.values(key);
        let record = self.search(table, &key);
        let (kind, empty) = match table.has_identities {
            true => (I64, self.asm.constant(0)),
            false => (self.asm.chunk_type(), self.asm.handle(0)),
        };
        let (is_absent, (done, payload)) = (self.asm.eq(record, ABSENT), self.asm.block_taking(kind));
        if or_empty {
            self.asm.jump_if(is_absent, done, &[empty])
        } else {
            self.refuse(is_absent)
        }
        let found = self.payload(table, record);
        self.asm.fall_into(done, &[found]);
        payload
    }

    /// Loops over the records that a link lists, or over all. Binds each one's key, and returns its payload.
    pub fn each(&mut self, table: ir::Table, link: Option<&(ir::Table, Vec<Operand>)>, key: &[Option<Reg>]) -> Value {
        let record = self.each_record(table, link);
        let payload = self.bind_record(table, record, key);
        if table.has_identities && link.is_none() {
            // A hole has no identity.
            self.require(payload);
        }
        payload
    }

    pub fn require_share(&mut self, regs: &[Reg]) {
        let words = Vec::from_iter(regs.iter().map(|reg| self.regs[reg]));
        let hash = self.asm.hash(&words, HASH_ROTATION, HASH_MULTIPLIER);
        let place = self.asm.shr(hash, 64 - SHARES.ilog2());
        let shares = self.asm.load(self.machine, offset_of!(Machine, shares));
        let own = self.asm.shr(shares, place);
        let own = self.asm.and(own, 1);
        self.require(own);
    }

    /// Stores some registers after some `cells`, and returns their address and count.
    pub fn spill(&mut self, mut cells: Vec<Value>, regs: &[Reg]) -> [Value; 2] {
        for reg in regs {
            match (reg.1, self.regs[reg]) {
                (Class::Word | Class::Tagged, value) => cells.push(value),
                (_, set) => cells.extend([self.asm.low(set)].into_iter().chain(self.asm.high(set))),
            }
        }
        let (row, count) = (self.asm.scratch(8 * cells.len()), self.asm.constant(cells.len()));
        cells.into_iter().enumerate().for_each(|(at, cell)| self.asm.store(row, 8 * at, cell));
        [row, count]
    }

    pub fn refuse_repeat(&mut self, regs: &[Reg], if_large: &[(Reg, u32)]) {
        let (check, done) = (self.asm.block(), self.asm.block());
        for &(set, chunks) in if_large {
            let (_, count) = self.asm.span(self.regs[&set]);
            let is_large = self.asm.at_most(chunks, count);
            self.asm.jump_if(is_large, check, &[]);
        }
        self.asm.jump(if if_large.is_empty() { check } else { done }, &[]);
        self.asm.at(check);
        let step = self.asm.constant(self.step);
        let given =
            self.kernel.source.as_ref().map(|it| it.payload).filter(|it| it.1 != Class::Word && regs.contains(it));
        let source = given.map(|set| self.asm.low(self.regs[&set])).unwrap_or_else(|| self.asm.constant(0));
        let [row, count] = self.spill(Vec::new(), regs);
        let is_repeat = self.asm.call(helpers::is_repeat as _, &[self.machine, row, count, step, source]);
        self.refuse(is_repeat);
        self.asm.fall_into(done, &[]);
    }

    fn each_record(&mut self, table: ir::Table, link: Option<&(ir::Table, Vec<Operand>)>) -> Value {
        let Some((link, key)) = link else {
            let records = self.table(table.id);
            let (first, count) = (self.asm.constant(0), self.asm.load32(records, Table::COUNT));
            self.charge(count);
            return self.asm.repeat(first, count, 1, &mut self.next);
        };
        let records = self.find(*link, key, false);
        let chunk = self.each_chunk(records);
        self.count(8);
        let word = self.asm.each_word(chunk, &mut self.next);
        self.asm.sub(word, FIRST_WORD)
    }

    pub fn require_fact(&mut self, table: ir::Table, value: Operand) {
        let word = self.value(value);
        let tag = self.tag_of(word);
        let is_fact = self.asm.eq(tag, FIRST_TABLE + table.id);
        self.require(is_fact);
    }

    pub fn open(&mut self, table: ir::Table, fact: Operand, fields: &[Option<Reg>]) {
        let (key, records) = (self.value(fact), self.table(table.id));
        let record = self.record_of(key);
        let address = self.asm.record(records, self.asm.shape(table), record);
        self.bind_words(address, fields);
    }

    pub fn each_word(&mut self, chunk: Reg) -> Value {
        let count = self.asm.mask(self.regs[&chunk]);
        let count = self.asm.builder.ins().popcnt(count);
        // Loops over chunks that were found earlier could multiply.
        let before = self.kernel.steps[..self.step].last();
        if matches!(before, Some(Step::Chunks { all, chunk: own, .. }) if *own == chunk && all[0].1 != Class::Chunk) {
            self.count(count);
        } else {
            self.charge(count);
        }
        self.asm.each_word(self.regs[&chunk], &mut self.next)
    }

    pub fn without(&mut self, chunk: Reg, word: Operand) -> Value {
        let word = self.value(word);
        let left = self.asm.without(self.regs[&chunk], word);
        let mask = self.asm.mask(left);
        self.require(mask);
        left
    }

    pub fn test_member(&mut self, set: Reg, word: Operand, wanted: bool) {
        let word = self.value(word);
        let (chunk, outer) = (self.asm.chunk_of(word), self.next);
        let found = match set.1 {
            Class::List => self.search_list(self.regs[&set], chunk),
            _ => self.probe(self.regs[&set], chunk),
        };
        let mask = self.asm.mask(chunk);
        let has = self.asm.and(found, mask);
        if wanted {
            self.require(has)
        } else {
            self.refuse(has)
        }
        self.next = outer;
    }

    /// The low part of the chunk of a list that has the block of `chunk`. A gathered list may have several.
    fn search_list(&mut self, list: Value, chunk: Value) -> Value {
        let found = self.each_chunk(list);
        let difference = self.asm.block_difference(found, chunk);
        self.refuse(difference);
        self.asm.low(found)
    }

    /// Loops over the first set, or over the smallest if it can search them all, and searches the others.
    pub fn intersect(&mut self, all: &[Reg], none: &[Reg]) -> Value {
        let mut sets: Vec<Value> = all.iter().map(|reg| self.regs[reg]).collect();
        if all[0].1 == Class::Set {
            for other in 1..sets.len() {
                let ((_, least), (_, size)) = (self.asm.span(sets[0]), self.asm.span(sets[other]));
                let is_smaller = self.asm.less(size, least);
                (sets[0], sets[other]) = (
                    self.asm.select(is_smaller, sets[other], sets[0]),
                    self.asm.select(is_smaller, sets[0], sets[other]),
                );
            }
        }
        let is_new = self.kernel.source.as_ref().is_some_and(|it| it.payload == all[0] && it.payload.1 == Class::List);
        if is_new && sets.len() > 1 && self.kernel.steps[..self.step].iter().any(Step::is_loop) {
            sets[0] = self.narrow(sets[0], sets[1]);
        }
        let mut chunk = if all[0].1 == Class::Chunk { sets[0] } else { self.each_chunk(sets[0]) };
        let excluded: Vec<Value> = none.iter().map(|reg| self.regs[reg]).collect();
        for (set, wanted) in
            sets[1..].iter().map(|&set| (set, true)).chain(excluded.into_iter().map(|set| (set, false)))
        {
            let found = self.probe(set, chunk);
            let kept = if wanted { found } else { self.asm.xor(found, -1) };
            let (kept, low) = (self.asm.or(kept, WALL), self.asm.low(chunk));
            let low = self.asm.and(low, kept);
            chunk = self.asm.with_low(chunk, low);
            let mask = self.asm.low_half(low);
            self.require(mask);
        }
        chunk
    }

    /// The list, or if that is far longer than the other set, the part of it that may meet that.
    fn narrow(&mut self, list: Value, other: Value) -> Value {
        let ((_, length), (_, size)) = (self.asm.span(list), self.asm.span(other));
        let (searches, (done, narrowed)) =
            (self.asm.mul(size, CHUNKS_PER_SEARCH), self.asm.block_taking(self.asm.chunk_type()));
        let most = self.asm.add(searches, FEWEST_CHUNKS);
        let is_short = self.asm.less(length, most);
        self.asm.jump_if(is_short, done, &[list]);
        let high = self.asm.high(other).unwrap_or_else(|| self.asm.constant(0));
        let arguments = [self.machine, self.asm.constant(self.step), self.asm.low(list), self.asm.low(other), high];
        let low = self.asm.call(helpers::narrow as _, &arguments);
        self.charge(size);
        let part = self.asm.handle(low);
        self.asm.fall_into(done, &[part]);
        narrowed
    }
}
