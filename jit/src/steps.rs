//! Emits whole functions, step by step: a kernel, or a computed relation that it calls.

use cranelift_codegen::ir::{Block, Value};
use slog_frontend::plan::ir::{Class, Function, Kernel, Reg, Step};

use crate::asm::Asm;
use crate::emitter::{Callee, Emitter, Linker};
use crate::gather;
use crate::helpers::{DONE, FAILED, WAITING};

pub const KERNEL_PARAMETERS: usize = 3;
pub const FUNCTION_PARAMETERS: usize = 4;

/// `(machine, begin, end)` to how far it read, or 0. With `resume`, it reads messages and starts at that step.
pub fn kernel(asm: &mut Asm, parameters: &[Value], linker: Linker, kernel: &Kernel, resume: Option<usize>) {
    let [machine, begin, end]: [_; KERNEL_PARAMETERS] = parameters.try_into().expect("it was declared so");
    let mut emitter = Emitter::new(asm, linker, kernel, machine);
    let (finished, failed) = (emitter.next, emitter.failed);
    if kernel.source.is_some() && resume.is_none() {
        _ = emitter.count(1)
    } else {
        emitter.charge(1)
    }
    emitter.first_step = resume.unwrap_or(0);
    match (resume, &kernel.source) {
        (Some(step), _) => emitter.receive(step, begin, end),
        (None, Some(source)) => emitter.each_entry(source, begin, end),
        (None, None) => {}
    }
    for step in resume.map_or(0..kernel.steps.len(), |step| kernel.resumed_at(step)) {
        (emitter.step, emitter.waiting) = (step, None);
        let (next, sent) = (emitter.next, emitter.after_errand.take());
        emitter.insert_whole_if_none_is_excluded();
        emit(&mut emitter, &kernel.steps[step]);
        sent.inspect(|&sent| emitter.asm.fall_into(sent, &[]));
        emitter.park_if_waiting(next);
    }
    let (next, on_match) = (emitter.next, emitter.on_match);
    on_match.inspect(|&(variable, value)| asm.builder.def_var(variable, value));
    asm.jump(next, &[]);
    asm.at(finished);
    asm.leave(end);
    asm.at(failed);
    asm.leave(0);
}

/// `(machine, frame, depth, inputs)` to a status. It leaves its results in the frame.
pub fn function(asm: &mut Asm, parameters: &[Value], linker: Linker, kernel: &Kernel, function: &Function) {
    let [machine, frame, depth, inputs]: [_; FUNCTION_PARAMETERS] = parameters.try_into().expect("it was declared so");
    let inputs: Vec<Value> = (0..function.inputs).map(|at| asm.load(inputs, 8 * at)).collect();
    let mut emitter = Emitter::new(asm, linker, kernel, machine);
    let (failed, waiting) = (emitter.failed, emitter.asm.cold_block());
    emitter.waiting = Some(waiting);
    emitter.charge(1);
    for (rule, steps) in &function.rules {
        emitter.regs = (0..).map(|number| Reg(number, Class::Tagged)).zip(inputs.iter().copied()).collect();
        (emitter.callee, emitter.frames_used) = (Some(Callee { rule: *rule, frame, depth }), 1);
        let finished = emitter.asm.block();
        nested(&mut emitter, steps, finished);
        emitter.asm.jump(emitter.next, &[]);
        emitter.asm.at(finished);
    }
    asm.leave(DONE);
    for (block, status) in [(failed, FAILED), (waiting, WAITING)] {
        asm.at(block);
        asm.leave(status);
    }
}

/// Emits steps that end at `finished`, and returns the block that was `next` outside them.
fn nested(emitter: &mut Emitter, steps: &[Step], finished: Block) -> Block {
    let (outer, targets) = (std::mem::replace(&mut emitter.next, finished), emitter.targets.clone());
    steps.iter().for_each(|step| emit(emitter, step));
    emitter.targets = targets;
    outer
}

fn emit(emitter: &mut Emitter, step: &Step) {
    if step.is_loop() && emitter.callee.is_none() {
        emitter.remember_targets();
    }
    let outer = emitter.next;
    let (reg, value) = match step {
        Step::Find { table, key, payload, or_empty } => (payload, emitter.find(*table, key, *or_empty)),
        Step::Each { table, link, key, payload, .. } => (payload, emitter.each(*table, link.as_ref(), key)),
        Step::Between { table, link, operands, windows, extreme, key, payload } => {
            (payload, emitter.each_between(*table, link, (operands, windows, *extreme), key))
        }
        Step::Share(regs) => return emitter.require_share(regs),
        Step::Distinct { regs, if_large } => return emitter.refuse_repeat(regs, if_large),
        Step::Exists(steps) => return emitter.next = nested(emitter, steps, outer),
        Step::Chunks { all, none, chunk, .. } => (chunk, emitter.intersect(all, none)),
        Step::Words { chunk, word } => (word, emitter.each_word(*chunk)),
        Step::Single { word, chunk } => {
            let word = emitter.value(*word);
            (chunk, emitter.asm.chunk_of(word))
        }
        Step::Without { chunk, word, rest } => (rest, emitter.without(*chunk, *word)),
        Step::Intern { table, fields, fact } => (fact, emitter.intern(*table, fields)),
        Step::Route { to, errand } => return emitter.route(to, *errand),
        Step::IsFact { table, value } => return emitter.require_fact(*table, *value),
        Step::Open { table, fact, fields } => return emitter.open(*table, *fact, fields),
        Step::Has { set, word, wanted } => return emitter.test_member(*set, *word, *wanted),
        Step::Unpack { word, tagged } => return emitter.unpack(*word, *tagged),
        Step::Pack { tagged, word } => return emitter.pack(*tagged, *word),
        Step::Compute { builtin, inputs, outputs, overflow, site } => {
            return emitter.compute(*builtin, inputs, outputs, *overflow, *site as usize);
        }
        Step::Call { function, inputs, outputs } => return emitter.call_function(*function, inputs, outputs),
        Step::Insert { table, key, value } => return emitter.insert(*table, key, *value),
        Step::Gather { steps, table, key, list } => {
            return emitter.gather((*table, key), (gather::inputs(step), *list), |it, end| nested(it, steps, end));
        }
        Step::Same { left, right, wanted } => {
            let (left, right) = (emitter.value(*left), emitter.value(*right));
            let is_same = emitter.asm.eq(left, right);
            return if *wanted { emitter.require(is_same) } else { emitter.refuse(is_same) };
        }
        Step::Unless(steps) => {
            let unmatched = emitter.asm.block();
            emitter.next = nested(emitter, steps, unmatched);
            emitter.asm.jump(outer, &[]);
            return emitter.asm.at(unmatched);
        }
        Step::Yield(values) => {
            let (frame, values) = (emitter.callee.expect("only functions yield").frame, emitter.values(values));
            return emitter.push_results(frame, values);
        }
    };
    emitter.regs.insert(*reg, value);
    if let Step::Each { first_only: true, .. } | Step::Chunks { first_only: true, .. } = step {
        emitter.next = outer;
    }
}
