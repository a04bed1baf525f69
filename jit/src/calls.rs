//! Emits computed relations, and calls to them. A call leaves its rows of results in a frame.

use std::mem::offset_of;

use cranelift_codegen::ir::{InstBuilder, Value};
use slog_frontend::core::MAX_CALL_DEPTH;
use slog_frontend::plan::ir::{Class, Function, Kernel, Operand, Reg};

use crate::asm::Asm;
use crate::emit::{Callee, Emitter, Linker};
use crate::helpers::{self, DONE, FAILED, WAITING};
use crate::machine::Machine;

/// `(machine, frame, depth, inputs…)` to a status. It leaves its results in the frame.
pub fn function(asm: &mut Asm, parameters: &[Value], linker: Linker, kernel: &Kernel, function: &Function) {
    let &[machine, frame, depth, ref inputs @ ..] = parameters else {
        unreachable!("a function has three parameters or more")
    };
    let mut emitter = Emitter::new(asm, linker, kernel, machine);
    let (failed, waiting) = (emitter.failed, emitter.asm.cold_block());
    emitter.waiting = Some(waiting);
    emitter.charge(1);
    for (rule, steps) in &function.rules {
        emitter.regs = (0..).map(|number| Reg(number, Class::Wide)).zip(inputs.iter().copied()).collect();
        (emitter.callee, emitter.frames_used) = (Some(Callee { rule: *rule, frame, depth }), 1);
        let finished = emitter.asm.block();
        emitter.next = finished;
        steps.iter().for_each(|step| emitter.emit(step));
        emitter.asm.jump(emitter.next, &[]);
        emitter.asm.at(finished);
    }
    asm.leave(DONE);
    for (block, status) in [(failed, FAILED), (waiting, WAITING)] {
        asm.at(block);
        asm.leave(status);
    }
}

impl Emitter<'_, '_, '_> {
    /// An empty frame, above those that are in use.
    pub fn open_frame(&mut self) -> Value {
        let frame = match self.callee {
            Some(callee) => self.asm.add(callee.frame, self.frames_used),
            None => self.asm.constant(self.frames_used),
        };
        self.frames_used += 1;
        self.asm.call(helpers::open_frame as _, &[self.machine, frame]);
        frame
    }

    /// A match with no values is still a row, of one.
    pub fn push_results(&mut self, frame: Value, mut values: Vec<Value>) {
        if values.is_empty() {
            values.push(frame);
        }
        for value in values {
            self.asm.call(helpers::push_result as _, &[self.machine, frame, value]);
        }
    }

    /// Loops over the rows that a call, which ended with `status`, left in its frame.
    pub fn each_result(&mut self, status: Value, frame: Value, outputs: &[Reg]) {
        self.wait_if_told(status);
        self.asm.jump_if(status, self.failed, &[]);
        let width = self.asm.constant(outputs.len().max(1));
        let begin = self.asm.call(helpers::results as _, &[self.machine, frame, width]);
        let end = self.asm.load(self.machine, offset_of!(Machine, results_end));
        let row = self.asm.repeat(begin, end, 8 * outputs.len().max(1), &mut self.next);
        self.regs.extend(outputs.iter().enumerate().map(|(at, &reg)| (reg, self.asm.load(row, 8 * at))));
    }

    pub fn call_function(&mut self, function: usize, inputs: &[Operand], outputs: &[Reg]) {
        let depth = match self.callee {
            Some(callee) => self.asm.add(callee.depth, 1),
            None => self.asm.constant(1),
        };
        let is_too_deep = self.asm.below(MAX_CALL_DEPTH, depth);
        self.fail_if(is_too_deep, false);
        let frame = self.open_frame();
        let arguments = [vec![self.machine, frame, depth], self.values(inputs)].concat();
        let call = self.asm.builder.ins().call(self.linker.functions[function], &arguments);
        self.each_result(self.asm.builder.inst_results(call)[0], frame, outputs);
    }
}
