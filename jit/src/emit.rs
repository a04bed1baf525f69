//! Emits a kernel's steps, in order. `next` is where a step goes when it does not match: round the innermost loop.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, FuncRef, InstBuilder, Value};
use cranelift_frontend::Variable;
use rustc_hash::FxHashMap;
use slog_frontend::plan::ir::{self, Class, Kernel, Operand, Reg, Source, Step};
use slog_frontend::source::Span;
use slog_rt::keys::{FIRST_TABLE, PAGE_BITS, PAGE_MASK};
use slog_rt::set::WALL;
use slog_rt::table::{Entry, Shape, Table};
use slog_rt::word::FIRST_WORD;

use crate::asm::Asm;
use crate::compiler::{Target, Tier};
use crate::helpers;
use crate::machine::Machine;
use crate::tables::{ABSENT, Routine};

/// Inlining into a longer kernel costs more compile time than it saves.
const MOST_STEPS_INLINED: usize = 48;

pub fn shape(table: ir::Table) -> Shape {
    Shape { width: table.width, has_identities: table.has_identities }
}

/// What emitting needs of the compiler.
pub struct Linker<'a> {
    pub target: Target,
    pub tier: Tier,
    pub routine: &'a mut dyn FnMut(Routine) -> *const (),
    pub functions: Vec<FuncRef>,
}

/// The rule of a computed relation that is being emitted, and its caller's state.
#[derive(Clone, Copy)]
pub struct Callee {
    pub rule: Span,
    pub frame: Value,
    pub depth: Value,
}

pub struct Emitter<'a, 'b, 'c> {
    pub asm: &'a mut Asm<'b>,
    pub linker: Linker<'c>,
    pub kernel: &'a Kernel,
    pub machine: Value,
    pub regs: FxHashMap<Reg, Value>,
    pub next: Block,
    /// Returns failure.
    pub failed: Block,
    pub callee: Option<Callee>,
    /// The step of the kernel that is being emitted, and where it goes if it must wait, once it might.
    pub step: usize,
    pub waiting: Option<Block>,
    pub frames_used: usize,
    /// For each insert still to come whose key is known, the group that it last found.
    pub groups: FxHashMap<usize, Variable>,
}

/// `(machine, table, begin, end)` to how far it read, or 0. With `resume`, it reads messages and starts at that step.
pub fn kernel(asm: &mut Asm, parameters: &[Value], linker: Linker, kernel: &Kernel, resume: Option<usize>) {
    let &[machine, table, begin, end] = parameters else { unreachable!("a kernel has four parameters") };
    let mut emitter = Emitter::new(asm, linker, kernel, machine);
    let (finished, failed) = (emitter.next, emitter.failed);
    emitter.charge(1);
    match (resume, &kernel.source) {
        (Some(step), _) => emitter.receive(step, begin, end),
        (None, Some(source)) => emitter.source(source, table, begin, end),
        (None, None) => {}
    }
    for step in resume.unwrap_or(0)..kernel.steps.len() {
        (emitter.step, emitter.waiting) = (step, None);
        let next = emitter.next;
        emitter.emit(&kernel.steps[step]);
        emitter.park_if_waiting(next);
    }
    let next = emitter.next;
    asm.jump(next, &[]);
    asm.at(finished);
    asm.leave(end);
    asm.at(failed);
    asm.leave(0);
}

impl<'a, 'b, 'c> Emitter<'a, 'b, 'c> {
    pub fn new(asm: &'a mut Asm<'b>, linker: Linker<'c>, kernel: &'a Kernel, machine: Value) -> Self {
        let (next, failed, regs, groups) = (asm.block(), asm.cold_block(), FxHashMap::default(), FxHashMap::default());
        Self {
            asm,
            linker,
            kernel,
            machine,
            regs,
            next,
            failed,
            callee: None,
            step: 0,
            waiting: None,
            frames_used: 0,
            groups,
        }
    }

    pub fn value(&mut self, operand: Operand) -> Value {
        match operand {
            Operand::Reg(reg) => self.regs[&reg],
            Operand::Word(word) => self.asm.constant(word),
            Operand::Wide(wide) => self.asm.constant(wide),
        }
    }

    pub fn values(&mut self, operands: &[Operand]) -> Vec<Value> {
        operands.iter().map(|&operand| self.value(operand)).collect()
    }

    pub fn table(&mut self, id: u32) -> Value {
        let tables = self.asm.load(self.machine, offset_of!(Machine, tables));
        self.asm.load(tables, 8 * id as usize)
    }

    pub fn require(&mut self, condition: Value) {
        self.asm.jump_unless(condition, self.next, &[]);
    }

    pub fn refuse(&mut self, condition: Value) {
        self.asm.jump_if(condition, self.next, &[]);
    }

    /// Counts rows about to be visited, and lets the guard stop the run now and then.
    pub fn charge(&mut self, rows: impl crate::asm::Operand) {
        let (machine, failed) = (self.machine, self.failed);
        let fuel = self.asm.load(machine, offset_of!(Machine, fuel));
        let fuel = self.asm.sub(fuel, rows);
        self.asm.store(machine, offset_of!(Machine, fuel), fuel);
        let is_spent = self.asm.less(fuel, 0);
        self.asm.rarely(is_spent, |asm| {
            let status = asm.call(helpers::refuel as _, &[machine]);
            asm.jump_if(status, failed, &[]);
        });
    }

    pub fn inlines(&self) -> bool {
        self.linker.tier == Tier::Optimised && self.kernel.steps.len() <= MOST_STEPS_INLINED
    }

    pub fn call_routine(&mut self, routine: Routine, arguments: &[Value]) -> Value {
        self.asm.call((self.linker.routine)(routine), arguments)
    }

    pub fn perform(&mut self, routine: Routine, arguments: &[Value]) -> Value {
        if self.inlines() { routine.emit(self.asm, arguments) } else { self.call_routine(routine, arguments) }
    }

    /// Returns early, with how far it has read, if the outboxes are full.
    pub fn pause_if_full(&mut self, position: Value) {
        if self.kernel.may_wait {
            let (is_full, pause, rest) =
                (self.asm.load32(self.machine, offset_of!(Machine, is_full)), self.asm.cold_block(), self.asm.block());
            self.asm.branch(is_full, (pause, &[]), (rest, &[]));
            self.asm.at(pause);
            self.asm.leave(position);
            self.asm.at(rest);
        }
    }

    fn source(&mut self, source: &Source, table: Value, begin: Value, end: Value) {
        let bytes = self.asm.sub(end, begin);
        let count = self.asm.shr(bytes, size_of::<Entry>().ilog2());
        self.charge(count);
        let entry = self.asm.repeat(begin, end, size_of::<Entry>(), &mut self.next);
        self.pause_if_full(entry);
        let record = self.asm.load32(entry, offset_of!(Entry, record));
        let address = self.asm.record(table, shape(source.table), record);
        self.bind_words(address, &source.key);
        self.regs.insert(source.payload, self.asm.load(entry, offset_of!(Entry, payload)));
    }

    fn bind_words(&mut self, address: Value, regs: &[Option<Reg>]) {
        for (column, reg) in regs.iter().enumerate() {
            self.regs.extend(reg.map(|reg| (reg, self.asm.load32(address, 4 * column))));
        }
    }

    /// The address of a word's entry in the table of pages.
    pub fn page(&mut self, word: Value) -> Value {
        let (pages, page) = (self.asm.load(self.machine, offset_of!(Machine, pages)), self.asm.shr(word, PAGE_BITS));
        self.asm.element(pages, page, 8)
    }

    pub fn emit(&mut self, step: &Step) {
        if step.is_loop() && self.callee.is_none() {
            self.remember_groups();
        }
        match step {
            Step::Route { to, updates_index } => self.route(to, *updates_index),
            Step::Find { table, key, payload, or_empty } => {
                let found = self.find(*table, key, *or_empty);
                self.regs.insert(*payload, found);
            }
            Step::Each { table, link, key, payload, first_only } => {
                let (outer, record) = (self.next, self.each_record(*table, link.as_ref()));
                let records = self.table(table.id);
                let address = self.asm.record(records, shape(*table), record);
                self.bind_words(address, key);
                self.regs.insert(*payload, self.asm.payload(address, shape(*table)));
                self.next = if *first_only { outer } else { self.next };
            }
            Step::IsFact { table, value } => {
                let word = self.value(*value);
                let page = self.page(word);
                let tag = self.asm.load32(page, 0);
                let is_fact = self.asm.eq(tag, FIRST_TABLE + table.id);
                self.require(is_fact);
            }
            Step::Open { table, fact, fields } => {
                let (key, records) = (self.value(*fact), self.table(table.id));
                let page = self.page(key);
                let (first, offset) = (self.asm.load32(page, 4), self.asm.and(key, PAGE_MASK));
                let record = self.asm.add(first, offset);
                let address = self.asm.record(records, shape(*table), record);
                self.bind_words(address, fields);
            }
            Step::Chunks { all, none, chunk, first_only } => {
                let (outer, found) = (self.next, self.intersect(all, none));
                self.regs.insert(*chunk, found);
                self.next = if *first_only { outer } else { self.next };
            }
            Step::Words { chunk, word } => {
                let count = self.asm.low_half(self.regs[chunk]);
                let count = self.asm.builder.ins().popcnt(count);
                self.charge(count);
                let found = self.asm.each_word(self.regs[chunk], &mut self.next);
                self.regs.insert(*word, found);
            }
            Step::Without { chunk, word, rest } => {
                let word = self.value(*word);
                let left = self.asm.without(self.regs[chunk], word);
                let mask = self.asm.low_half(left);
                self.require(mask);
                self.regs.insert(*rest, left);
            }
            Step::Has { set, word, wanted } => {
                let word = self.value(*word);
                let (chunk, outer) = (self.asm.chunk_of(word), self.next);
                let found = match set.1 {
                    Class::List => self.search_list(self.regs[set], chunk),
                    _ => self.perform(Routine::Probe, &[self.regs[set], chunk]),
                };
                let common = self.asm.and(found, chunk);
                let has = self.asm.low_half(common);
                if *wanted {
                    self.require(has)
                } else {
                    self.refuse(has)
                }
                self.next = outer;
            }
            Step::Same { left, right, wanted } => {
                let (left, right) = (self.value(*left), self.value(*right));
                let is_same = self.asm.eq(left, right);
                if *wanted { self.require(is_same) } else { self.refuse(is_same) }
            }
            Step::Widen { word, wide } => self.widen(*word, *wide),
            Step::Narrow { wide, word } => self.narrow(*wide, *word),
            Step::Compute { builtin, inputs, outputs, strict } => self.compute(*builtin, inputs, outputs, *strict),
            Step::Call { function, inputs, outputs } => self.call_function(*function, inputs, outputs),
            Step::Unless(steps) => {
                let unmatched = self.asm.block();
                self.next = self.nested(steps, unmatched);
                self.asm.jump(self.next, &[]);
                self.asm.at(unmatched);
            }
            Step::Gather { steps, chunk, list } => self.gather(steps, *chunk, *list),
            Step::Intern { table, fields, fact } => {
                let mut arguments = vec![self.table(table.id), self.machine, self.asm.constant(table.id)];
                arguments.extend(self.values(fields));
                let key = self.call_routine(Routine::Intern(shape(*table)), &arguments);
                self.asm.jump_unless(key, self.failed, &[]);
                self.regs.insert(*fact, key);
            }
            Step::Insert { table, key, value } => self.insert(*table, key, *value),
            Step::Yield(values) => {
                let (frame, values) = (self.callee.expect("only functions yield").frame, self.values(values));
                self.push_results(frame, values);
            }
        }
    }

    /// Emits steps that end at `finished`, and returns the block that was `next` outside them.
    pub fn nested(&mut self, steps: &[Step], finished: Block) -> Block {
        let (outer, groups) = (std::mem::replace(&mut self.next, finished), self.groups.clone());
        steps.iter().for_each(|step| self.emit(step));
        self.groups = groups;
        outer
    }

    fn find(&mut self, table: ir::Table, key: &[Operand], or_empty: bool) -> Value {
        let arguments = [vec![self.table(table.id)], self.values(key)].concat();
        let record = self.perform(Routine::Find(shape(table)), &arguments);
        let (is_absent, (done, [payload]), empty) =
            (self.asm.eq(record, ABSENT), self.asm.block_with(), self.asm.constant(0));
        if or_empty {
            self.asm.jump_if(is_absent, done, &[empty])
        } else {
            self.refuse(is_absent)
        }
        let address = self.asm.record(arguments[0], shape(table), record);
        let found = self.asm.payload(address, shape(table));
        self.asm.fall_into(done, &[found]);
        payload
    }

    fn each_record(&mut self, table: ir::Table, link: Option<&(ir::Table, Vec<Operand>)>) -> Value {
        let Some((link, key)) = link else {
            let records = self.table(table.id);
            let (first, count) = (self.asm.constant(0), self.asm.load32(records, offset_of!(Table, len)));
            self.charge(count);
            return self.asm.repeat(first, count, 1, &mut self.next);
        };
        let records = self.find(*link, key, false);
        let chunk = self.each_chunk(records);
        self.charge(8);
        let word = self.asm.each_word(chunk, &mut self.next);
        self.asm.sub(word, FIRST_WORD)
    }

    pub fn each_chunk(&mut self, set: Value) -> Value {
        let (slots, count) = self.asm.span(set);
        self.charge(count);
        let end = self.asm.element(slots, count, 8);
        let slot = self.asm.repeat(slots, end, 8, &mut self.next);
        let chunk = self.asm.load(slot, 0);
        self.require(chunk);
        chunk
    }

    /// The chunk of a list that has the block of `chunk`. A gathered list may have several.
    fn search_list(&mut self, list: Value, chunk: Value) -> Value {
        let found = self.each_chunk(list);
        let difference = self.asm.xor(found, chunk);
        let other_block = self.asm.shr(difference, 32);
        self.refuse(other_block);
        found
    }

    /// Loops over the first set, or over the smallest if it can search them all, and searches the others.
    fn intersect(&mut self, all: &[Reg], none: &[Reg]) -> Value {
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
        let mut chunk = if all[0].1 == Class::Chunk { sets[0] } else { self.each_chunk(sets[0]) };
        let excluded: Vec<Value> = none.iter().map(|reg| self.regs[reg]).collect();
        for (set, wanted) in
            sets[1..].iter().map(|&set| (set, true)).chain(excluded.into_iter().map(|set| (set, false)))
        {
            let found = self.perform(Routine::Probe, &[set, chunk]);
            let kept = if wanted { found } else { self.asm.xor(found, -1) };
            let kept = self.asm.or(kept, WALL);
            chunk = self.asm.and(chunk, kept);
            let mask = self.asm.low_half(chunk);
            self.require(mask);
        }
        chunk
    }

    pub fn fail_if(&mut self, condition: Value, is_overflow: bool) {
        let (fault, rest) = (self.asm.cold_block(), self.asm.block());
        self.asm.branch(condition, (fault, &[]), (rest, &[]));
        self.asm.at(fault);
        let rule = self.callee.map_or([-1; 3], |Callee { rule, .. }| [rule.file, rule.start, rule.end].map(i64::from));
        let details = [is_overflow.into()].into_iter().chain(rule).map(|number: i64| self.asm.constant(number));
        let arguments: Vec<Value> = [self.machine].into_iter().chain(details).collect();
        self.asm.call(helpers::fault as _, &arguments);
        self.asm.jump(self.failed, &[]);
        self.asm.at(rest);
    }
}
