//! Applies a built-in for the walker, through the helpers that generated code uses for its rarer cases.

use slog_frontend::builtin::{Builtin, Sort};
use slog_frontend::plan::ir::OnOverflow;
use slog_rt::values::keys::{FLOAT, SMALL_INT, STRING};
use slog_rt::word::{Tagged, key_in};

use crate::builtins::{self, FAULTED, NO_MATCH, OVERFLOWED};
use crate::helpers::{self, DONE, WAITING};
use crate::machine::{Fault, Machine};
use crate::registered;

/// The machine has the fault, or else the keys have run out.
pub struct Failed;

/// The tagged results of each match.
pub enum Results {
    None,
    One([Tagged; 2]),
    Range(Tagged, Tagged),
    /// End to end, and how long each is.
    Rows(Vec<Tagged>, usize),
}

impl Results {
    fn test(holds: bool) -> Self {
        if holds { Self::One([0; 2]) } else { Self::None }
    }

    pub fn try_for_each<E>(self, mut visit: impl FnMut(&[Tagged]) -> Result<(), E>) -> Result<(), E> {
        match self {
            Self::None => Ok(()),
            Self::One(row) => visit(&row),
            Self::Range(start, end) => (start..end).step_by(2).try_for_each(|value| visit(&[value])),
            Self::Rows(values, width) => values.chunks(width).try_for_each(visit),
        }
    }
}

pub fn builtin(
    machine: &mut Machine,
    builtin: Builtin,
    inputs: &[Tagged],
    (overflow, site): (OnOverflow, usize),
    outputs: usize,
) -> Result<Results, Failed> {
    use Builtin::*;
    let tag = || key_in(inputs[0]).map_or(SMALL_INT, |key| machine.values.keys.tag(key));
    let (operands, count) = (inputs.as_ptr(), inputs.len());
    let answer = match builtin {
        Text(_) => return text(machine, builtin, inputs, site, outputs),
        IsNumber | NotNumber => return Ok(Results::test((tag() <= FLOAT) == (builtin == IsNumber))),
        IsString | NotString => return Ok(Results::test((tag() == STRING) == (builtin == IsString))),
        IsInteger => return Ok(Results::test(key_in(inputs[0]).is_none())),
        IsFloat => return Ok(Results::test(tag() == FLOAT)),
        IsList => return Ok(Results::test(machine.signature.target.list_tags.contains(&tag()))),
        Equal => return Ok(Results::One([inputs[0], 0])),
        IfThenElse => return Ok(Results::One([inputs[if inputs[0] != 0 { 1 } else { 2 }], 0])),
        // SAFETY: the pointer and the count are a slice's.
        Typed(intrinsic) => unsafe { builtins::intrinsic(machine, intrinsic.code(), operands, count) },
        // SAFETY: as above.
        Foreign(linkage) => unsafe { builtins::foreign(machine, linkage.index.into(), operands, count) },
        // SAFETY: as above.
        Registered(function) => unsafe { registered::call(machine, function.number as usize, operands, count) },
        Depth => builtins::depth(machine, inputs[0]),
        Ordinal => builtins::ordinal(machine, inputs[0]),
        TermLess => match builtins::term_less(machine, inputs[0], inputs[1]) {
            0 => NO_MATCH,
            WAITING => WAITING,
            _ => 0,
        },
        _ => return on_numbers(machine, builtin, [inputs[0], inputs[count - 1]], overflow, site),
    };
    conclude(machine, answer, overflow)
}

fn conclude(machine: &mut Machine, answer: Tagged, overflow: OnOverflow) -> Result<Results, Failed> {
    match (answer, overflow) {
        (WAITING | FAULTED, _) => return Err(Failed),
        (NO_MATCH, _) | (OVERFLOWED, OnOverflow::Skip) => {}
        (OVERFLOWED, OnOverflow::Report) => machine.has_overflowed = 1,
        (OVERFLOWED, OnOverflow::Fail) => {
            helpers::fail(machine, Fault::Overflow(None));
            return Err(Failed);
        }
        _ => return Ok(Results::One([answer, 0])),
    }
    Ok(Results::None)
}

fn on_numbers(
    machine: &mut Machine,
    builtin: Builtin,
    [left, right]: [Tagged; 2],
    overflow: OnOverflow,
    site: usize,
) -> Result<Results, Failed> {
    let has_floats = machine.signature.target.has_floats && builtin.expects(0, 3) == Sort::Number;
    if !has_floats && !builtins::is_always_general(builtin) && (left | right) & 1 == 1 {
        machine.worker.sites[site].note_misfit(if left & 1 == 1 { left } else { right });
        return Ok(Results::None);
    }
    if builtin == Builtin::Range {
        machine.worker.sites[site].has_fitted = 1;
        return Ok(Results::Range(left, right));
    }
    let first = if builtin == Builtin::DivRem { Builtin::Divide } else { builtin };
    let answer = builtins::numeric(machine, first.number(), site, left, right);
    Ok(match conclude(machine, answer, overflow)? {
        Results::One([quotient, _]) if builtin == Builtin::DivRem => Results::One([quotient, left % right]),
        results => results,
    })
}

fn text(
    machine: &mut Machine,
    builtin: Builtin,
    inputs: &[Tagged],
    site: usize,
    outputs: usize,
) -> Result<Results, Failed> {
    helpers::open_frame(machine, 0);
    machine.worker.frames[0].extend(inputs);
    if builtins::text(machine, 0, builtin.number(), site) != DONE {
        return Err(Failed);
    }
    helpers::results(machine, 0, outputs.max(1));
    Ok(Results::Rows(machine.worker.frames[0].clone(), outputs.max(1)))
}
