//! Calls a host program's function, with copies of its operands.

use rustc_hash::FxHashMap;
use slog_frontend::term::{Terms, Value};
use slog_frontend::text::Datum;
use slog_rt::values::keys::FIRST_TABLE;
use slog_rt::word::{Tagged, Word};

use crate::builtins::{conclude, datum, fields};
use crate::helpers::WAITING;
use crate::machine::Machine;

/// Nothing, if another rank has been asked for a part of one.
fn copy(machine: &Machine, operands: &[Tagged], terms: &mut Terms) -> Option<Vec<Value>> {
    let (values, mut copies, mut stack) = (machine.values, FxHashMap::default(), operands.to_vec());
    while let Some(&top) = stack.last() {
        let copy = match datum(top, values)? {
            Datum::Number(number) => terms.number(number),
            Datum::Str(text) => terms.string(text),
            Datum::Other => {
                let (fact, depth) = (top as Word >> 1, stack.len());
                let parts: Vec<Tagged> =
                    fields(machine, fact)?.into_iter().map(|it| values.tagged(it)).collect::<Option<_>>()?;
                stack.extend(parts.iter().filter(|part| !copies.contains_key(*part)));
                if stack.len() > depth {
                    continue;
                }
                let name = &machine.worker.table_names[(values.keys.tag(fact) - FIRST_TABLE) as usize].text;
                terms.fact(name, &Vec::from_iter(parts.iter().map(|part| copies[part])))
            }
        };
        copies.insert(top, copy);
        stack.pop();
    }
    Some(operands.iter().map(|operand| copies[operand]).collect())
}

/// # Safety
/// `operands` points at `count` values.
pub unsafe extern "C" fn call(machine: &mut Machine, number: usize, operands: *const Tagged, count: usize) -> Tagged {
    // SAFETY: the caller's promise.
    let (operands, mut terms) = (unsafe { std::slice::from_raw_parts(operands, count) }, Terms::default());
    let Some(inputs) = copy(machine, operands, &mut terms) else { return WAITING };
    let answer = machine.worker.host.call_registered(number as u32, &terms, &inputs, &mut machine.worker.symbol);
    // It may be slow, and a run must still stop soon when it is told to.
    machine.refuel_sooner();
    conclude(machine, answer)
}
