//! The state of a function that is being emitted, and what all its steps need. `next` is where a step goes when it does
//! not match: round the innermost loop.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, Value};
use cranelift_frontend::Variable;
use rustc_hash::FxHashMap;
use slog_frontend::plan::ir::{self, Kernel, Operand, Reg};
use slog_frontend::source::Span;
use slog_rt::table::Table;

use crate::asm::Asm;
use crate::code::{Target, Tier};
use crate::helpers::{self, WAITING};
use crate::machine::Machine;
use crate::tables::{ABSENT, Routine};

/// Inlining into a longer kernel costs more compile time than it saves.
const MOST_STEPS_INLINED: usize = 48;

/// What emitting needs of the compiler.
pub struct Linker<'a> {
    pub target: Target,
    pub tier: Tier,
    pub routine: &'a mut dyn FnMut(Routine) -> *const (),
    /// Where the addresses of the kernel's functions will be. Code lands anywhere, so a direct call might not reach.
    pub functions: usize,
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
    /// The results of the steps before this one have come in a message.
    pub first_step: usize,
    /// The step of the kernel that is being emitted, and where it goes if it must wait, once it might.
    pub step: usize,
    pub waiting: Option<Block>,
    /// Where to go on when the next step has been sent to another rank.
    pub after_errand: Option<Block>,
    pub frames_used: usize,
    /// The record of the source that is being read.
    pub source_record: Option<Value>,
    /// For each insert still to come whose key is known, the set that it last found there.
    pub targets: FxHashMap<usize, Variable>,
    /// What a loop wants noted when all the steps have matched.
    pub on_match: Option<(Variable, Value)>,
}

impl<'a, 'b, 'c> Emitter<'a, 'b, 'c> {
    pub fn new(asm: &'a mut Asm<'b>, linker: Linker<'c>, kernel: &'a Kernel, machine: Value) -> Self {
        let (next, failed, regs, targets) = (asm.block(), asm.cold_block(), FxHashMap::default(), FxHashMap::default());
        Self {
            asm,
            linker,
            kernel,
            machine,
            regs,
            next,
            failed,
            callee: None,
            first_step: 0,
            step: 0,
            waiting: None,
            after_errand: None,
            frames_used: 0,
            source_record: None,
            targets,
            on_match: None,
        }
    }

    pub fn value(&mut self, operand: Operand) -> Value {
        match operand {
            Operand::Reg(reg) => self.regs[&reg],
            Operand::Word(word) => self.asm.constant(word),
            Operand::Tagged(tagged) => self.asm.constant(tagged),
        }
    }

    pub fn values(&mut self, operands: &[Operand]) -> Vec<Value> {
        operands.iter().map(|&operand| self.value(operand)).collect()
    }

    pub fn table(&mut self, id: u32) -> Value {
        let tables = self.asm.load(self.machine, offset_of!(Machine, tables));
        self.asm.add(tables, size_of::<Table>() * id as usize)
    }

    pub fn require(&mut self, condition: Value) {
        self.asm.jump_unless(condition, self.next, &[]);
    }

    pub fn refuse(&mut self, condition: Value) {
        self.asm.jump_if(condition, self.next, &[]);
    }

    /// Counts rows about to be visited, which are few for each that has been charged. Returns the fuel that is left.
    pub fn count(&mut self, rows: impl crate::asm::Operand) -> Value {
        let fuel = self.asm.load(self.machine, offset_of!(Machine, fuel));
        let fuel = self.asm.sub(fuel, rows);
        self.asm.store(self.machine, offset_of!(Machine, fuel), fuel);
        fuel
    }

    /// As `count`, for any number, and lets the guard stop the run now and then.
    pub fn charge(&mut self, rows: impl crate::asm::Operand) {
        let (machine, failed, fuel) = (self.machine, self.failed, self.count(rows));
        let is_spent = self.asm.less(fuel, 0);
        self.asm.rarely(is_spent, |asm| {
            let status = asm.call(helpers::refuel as _, &[machine]);
            asm.jump_if(status, failed, &[]);
        });
    }

    pub fn inlines(&self) -> bool {
        self.linker.tier == Tier::Optimised && self.kernel.steps.len() <= MOST_STEPS_INLINED
    }

    fn call_routine(&mut self, routine: Routine, arguments: &[Value]) -> Value {
        self.asm.call((self.linker.routine)(routine), arguments)
    }

    fn perform(&mut self, routine: Routine, arguments: &[Value]) -> Value {
        if self.inlines() { routine.emit(self.asm, arguments) } else { self.call_routine(routine, arguments) }
    }

    /// The record with a key, or [`ABSENT`].
    pub fn search(&mut self, table: ir::Table, key: &[Value]) -> Value {
        let mut arguments = vec![self.table(table.id)];
        // With no key there is one group at most. Another thread may have just made a nested fact, which is not yet counted.
        if key.is_empty() && !table.has_identities {
            let count = self.asm.load32(arguments[0], Table::COUNT);
            return self.asm.add(count, ABSENT);
        }
        key.iter().for_each(|&word| arguments.extend(self.asm.limbs(word)));
        self.perform(Routine::Find(self.asm.shape(table)), &arguments)
    }

    /// A value whose low 32 bits are the set's mask for the block of a chunk.
    pub fn probe(&mut self, set: Value, chunk: Value) -> Value {
        let lows = [self.asm.low(set), self.asm.low(chunk)].into_iter();
        let arguments = Vec::from_iter(lows.chain(self.asm.high(set)).chain(self.asm.high(chunk)));
        self.perform(Routine::Probe(self.asm.width), &arguments)
    }

    /// Starts on an input. Returns early instead, with how far it has read, if it has been told to pause.
    pub fn begin_input(&mut self, position: Value) {
        let must_pause = self.asm.load32(self.machine, offset_of!(Machine, must_pause));
        let (pause, rest) = (self.asm.cold_block(), self.asm.block());
        self.asm.branch(must_pause, (pause, &[]), (rest, &[]));
        self.asm.at(pause);
        self.asm.leave(position);
        self.asm.at(rest);
        self.asm.store(self.machine, offset_of!(Machine, position), position);
    }

    /// Gives this step up for now if a helper's result says that it has asked another rank.
    pub fn wait_if_told(&mut self, result: Value) {
        // With no other rank to wait for, the cause is that the keys have run out.
        let block =
            if self.kernel.may_wait { *self.waiting.get_or_insert_with(|| self.asm.cold_block()) } else { self.failed };
        let must_wait = self.asm.eq(result, WAITING);
        self.asm.jump_if(must_wait, block, &[]);
    }

    pub fn bind_words(&mut self, address: Value, regs: &[Option<Reg>]) {
        for (column, reg) in regs.iter().enumerate() {
            self.regs.extend(reg.map(|reg| (reg, self.asm.load_word(address, self.asm.word_bytes() * column))));
        }
    }

    pub fn each_chunk(&mut self, set: Value) -> Value {
        let (slots, count) = self.asm.span(set);
        self.charge(count);
        let end = self.asm.element(slots, count, self.asm.chunk_bytes());
        let slot = self.asm.repeat(slots, end, self.asm.chunk_bytes(), &mut self.next);
        let chunk = self.asm.load_chunk(slot, 0);
        let low = self.asm.low(chunk);
        self.require(low);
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
