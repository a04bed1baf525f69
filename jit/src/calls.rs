//! Emits calls to computed relations. A call leaves its rows of results in a frame.

use std::mem::offset_of;

use cranelift_codegen::ir::Value;
use slog_frontend::core::MAX_CALL_DEPTH;
use slog_frontend::plan::ir::{Operand, Reg};

use crate::emitter::Emitter;
use crate::helpers;
use crate::machine::Machine;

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
        let row = self.each_row(status, frame, outputs.len());
        self.regs.extend(outputs.iter().enumerate().map(|(at, &reg)| (reg, self.asm.load(row, 8 * at))));
    }

    /// As `each_result`, and returns the row's address.
    pub fn each_row(&mut self, status: Value, frame: Value, columns: usize) -> Value {
        self.wait_if_told(status);
        self.asm.jump_if(status, self.failed, &[]);
        let width = self.asm.constant(columns.max(1));
        let begin = self.asm.call(helpers::results as _, &[self.machine, frame, width]);
        let end = self.asm.load(self.machine, offset_of!(Machine, results_end));
        self.asm.repeat(begin, end, 8 * columns.max(1), &mut self.next)
    }

    pub fn call_function(&mut self, function: usize, inputs: &[Operand], outputs: &[Reg]) {
        let depth = match self.callee {
            Some(callee) => self.asm.add(callee.depth, 1),
            None => self.asm.constant(1),
        };
        let is_too_deep = self.asm.below(MAX_CALL_DEPTH, depth);
        self.fail_if(is_too_deep, false);
        let frame = self.open_frame();
        let arguments = self.asm.scratch(8 * inputs.len().max(1));
        self.values(inputs).into_iter().enumerate().for_each(|(at, value)| self.asm.store(arguments, 8 * at, value));
        let addresses = self.asm.constant(self.linker.functions);
        let address = self.asm.load(addresses, 8 * function);
        let status = self.asm.call(helpers::call as _, &[self.machine, address, frame, depth, arguments]);
        self.each_result(status, frame, outputs);
    }
}
