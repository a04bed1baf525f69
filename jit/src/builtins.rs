//! The built-ins that generated code calls out for: strings, the rarer arithmetic, and those that follow nested facts.

use std::cmp::Ordering;

use slog_frontend::arithmetic::{self, Answer};
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::intrinsic::{self, Intrinsic};
use slog_frontend::symbol::Ordinals;
use slog_frontend::text::Datum;
use slog_numbers::Number;
use slog_rt::table::TableId;
use slog_rt::values::keys::FIRST_TABLE;
use slog_rt::values::{Scalar, Values};
use slog_rt::word::{Tagged, Word, key_in, tagged_int, tagged_key};
use smallvec::SmallVec;

use crate::helpers::{DONE, WAITING, fail};
use crate::machine::{Fault, Machine, Measure, Worker};

/// In place of a result. Each is the key of a word that is too low to be one.
pub const NO_MATCH: Tagged = 1;
pub const OVERFLOWED: Tagged = 3;
pub const FAULTED: Tagged = 5;

const LONG_STRING: u64 = 1 << 20;

/// Nothing, if its rank has been asked. A fact is `Other`.
pub fn datum(value: Tagged, values: &Values) -> Option<Datum<&str>> {
    let Some(key) = key_in(value) else { return Some(Datum::Number(Number::Int(value >> 1))) };
    if values.keys.tag(key) >= FIRST_TABLE {
        return Some(Datum::Other);
    }
    values.fetch(key, false);
    values.scalar(key).map(|scalar| match scalar {
        Scalar::Number(number) => Datum::Number(number),
        Scalar::Str(text) => Datum::Str(text),
    })
}

fn tagged(number: Number, values: &Values) -> Tagged {
    match number {
        Number::Int(n) if let Some(tagged) = tagged_int(n) => tagged,
        _ => values.word(number).map_or(WAITING, tagged_key),
    }
}

pub extern "C" fn large_integer(machine: &mut Machine, n: i64) -> Tagged {
    tagged(Number::Int(n), machine.values)
}

type Applied = Result<Option<intrinsic::Answer>, String>;

#[inline]
fn apply(
    machine: &mut Machine,
    operands: &[Tagged],
    function: impl FnOnce(&mut Worker, &[Datum<&str>]) -> Applied,
) -> Tagged {
    let (values, mut inputs) = (machine.values, SmallVec::<[_; 8]>::new());
    // All are asked for before any is waited for.
    operands.iter().for_each(|&operand| inputs.extend(datum(operand, values)));
    if inputs.len() < operands.len() {
        return WAITING;
    }
    let answer = function(machine.worker, &inputs);
    conclude(machine, answer)
}

pub fn conclude(machine: &mut Machine, answer: Applied) -> Tagged {
    let values = machine.values;
    match answer {
        Ok(None) => NO_MATCH,
        Ok(Some(intrinsic::Answer::Holds)) => 0,
        Ok(Some(intrinsic::Answer::Number(number))) => tagged(number, values),
        Ok(Some(intrinsic::Answer::Text)) => {
            machine.fuel -= machine.worker.symbol.len() as i64 / 16;
            values.string(&machine.worker.symbol).map_or(WAITING, tagged_key)
        }
        Err(cause) => {
            fail(machine, Fault::Invalid(cause));
            FAULTED
        }
    }
}

/// # Safety
/// `operands` points at `count` values.
pub unsafe extern "C" fn intrinsic(
    machine: &mut Machine,
    code: usize,
    operands: *const Tagged,
    count: usize,
) -> Tagged {
    // SAFETY: the caller's promise.
    let operands = unsafe { std::slice::from_raw_parts(operands, count) };
    apply(machine, operands, |it, inputs| it.intrinsics.apply(Intrinsic::of_code(code), inputs, &mut it.symbol))
}

/// # Safety
/// As for `intrinsic`.
pub unsafe extern "C" fn foreign(machine: &mut Machine, index: usize, operands: *const Tagged, count: usize) -> Tagged {
    // SAFETY: the caller's promise.
    let operands = unsafe { std::slice::from_raw_parts(operands, count) };
    apply(machine, operands, |it, inputs| it.host.call(index, inputs, &mut it.symbol))
}

/// Whether generated code has no way of its own for integers.
pub fn is_always_general(builtin: Builtin) -> bool {
    use Builtin::*;
    builtin.makes_floats() || matches!(builtin, Floor | Ceiling | Round | Truncate | Abs | Overflows(_))
}

/// A numeric built-in on any values. A test that holds gives 0.
pub extern "C" fn numeric(machine: &mut Machine, builtin: usize, site: usize, left: Tagged, right: Tagged) -> Tagged {
    let (builtin, values, site) = (Builtin::numbered(builtin), machine.values, &mut machine.worker.sites[site]);
    let [Some(first), Some(second)] = [left, right].map(|value| datum(value, values)) else { return WAITING };
    let wanted = builtin.expects(0, 3);
    match (&first, &second) {
        (&Datum::Number(a), &Datum::Number(b)) if wanted.admits(first.sort()) && wanted.admits(second.sort()) => {
            site.has_fitted = 1;
            match arithmetic::apply(builtin, a, b) {
                Answer::Value(result) => tagged(result, values),
                Answer::Holds => 0,
                Answer::NoMatch => NO_MATCH,
                Answer::Overflow(_) => OVERFLOWED,
            }
        }
        _ => {
            site.note_misfit(if wanted.admits(first.sort()) { right } else { left });
            NO_MATCH
        }
    }
}

/// Replaces the inputs in a frame by the results of a string built-in.
pub extern "C" fn text(machine: &mut Machine, frame: usize, builtin: usize, site: usize) -> i64 {
    let Machine { values: known, worker: Worker { frames, text, sites, .. }, fuel, call, .. } = machine;
    let (values, builtin @ Builtin::Text(op)) = (&mut frames[frame], Builtin::numbered(builtin)) else {
        unreachable!("it is a string built-in")
    };
    // All are asked for before any is waited for.
    let inputs: Vec<Option<Datum<&str>>> = values.iter().map(|&value| datum(value, known)).collect();
    let Some(inputs) = inputs.into_iter().collect::<Option<Vec<_>>>() else { return WAITING };
    let is_misfit = |&at: &usize| !builtin.expects(at, inputs.len() + builtin.results()).admits(inputs[at].sort());
    match (0..inputs.len()).find(is_misfit).filter(|_| op != TextOp::NumberToString) {
        Some(at) => sites[site].note_misfit(values[at]),
        None => sites[site].has_fitted = 1,
    }
    let bytes: u64 = inputs.iter().map(|input| if let Datum::Str(text) = input { text.len() as u64 } else { 0 }).sum();
    // The result is built, and then copied to its place.
    if op == TextOp::Append
        && bytes > LONG_STRING
        && let Err(reason) = (call.has_room)(2 * bytes)
    {
        return fail(machine, Fault::Stopped(reason));
    }
    let outputs = match text.apply(op, &inputs, values[0]) {
        Ok(outputs) => outputs,
        Err(cause) => return fail(machine, Fault::Invalid(cause)),
    };
    values.clear();
    values.extend(outputs.iter().map(|output| match output {
        Datum::Number(number) => tagged(*number, known),
        Datum::Str(text) => {
            // Long strings would fill the memory between two looks at the guard.
            *fuel -= text.len() as i64 / 16;
            known.string(text).map_or(WAITING, tagged_key)
        }
        Datum::Other => 0,
    }));
    if values.contains(&WAITING) { WAITING } else { DONE }
}

/// Nothing, if the fact's rank has been asked.
pub fn fields(machine: &Machine, fact: Word) -> Option<Vec<Word>> {
    let Machine { values, loan, .. } = machine;
    values.fetch(fact, true).then(|| match values.foreign_fields(fact) {
        Some(foreign) => foreign.words().collect(),
        None => loan.get(TableId(values.keys.tag(fact) - FIRST_TABLE)).fields(values.keys.record(fact)).collect(),
    })
}

/// Works a number out for a value from those of its fields, unless another rank has been asked.
fn measure(machine: &mut Machine, kind: Measure, value: Tagged) -> Option<i64> {
    let values = machine.values;
    let of_scalar = |worker: &Worker, value: Tagged| match kind {
        Measure::Depth => Some(0),
        Measure::Ordinal => datum(value, values).map(|it| worker.host.ordinals.of_scalar(&it)),
    };
    let is_fact = |word: &Word| values.keys.tag(*word) >= FIRST_TABLE;
    let Some(root) = key_in(value).filter(is_fact) else { return of_scalar(machine.worker, value) };
    let mut descent = machine.worker.descents.remove(&root).unwrap_or(vec![root]);
    while !machine.worker.measures.contains_key(&(kind, root)) {
        let (fact, measures) = (descent.last().copied().unwrap_or(root), &machine.worker.measures);
        let fields = fields(machine, fact);
        if let Some(&next) = fields.iter().flatten().find(|it| is_fact(it) && !measures.contains_key(&(kind, **it))) {
            descent.push(next);
            continue;
        }
        let of_field = |field: Word| match kind {
            _ if is_fact(&field) => Some(measures[&(kind, field)]),
            Measure::Depth => Some(0),
            Measure::Ordinal => of_scalar(machine.worker, values.tagged(field)?),
        };
        let Some(parts) = fields.and_then(|it| it.into_iter().map(of_field).collect::<Option<Vec<i64>>>()) else {
            machine.worker.descents.insert(root, descent);
            return None;
        };
        let name = machine.worker.table_names[(values.keys.tag(fact) - FIRST_TABLE) as usize].hash;
        let own =
            if kind == Measure::Depth { 1 + parts.iter().max().unwrap_or(&0) } else { Ordinals::of_fact(name, &parts) };
        machine.worker.measures.insert((kind, fact), own);
        descent.pop();
    }
    Some(machine.worker.measures[&(kind, root)])
}

pub extern "C" fn depth(machine: &mut Machine, value: Tagged) -> Tagged {
    measure(machine, Measure::Depth, value).map_or(WAITING, |depth| large_integer(machine, depth))
}

pub extern "C" fn ordinal(machine: &mut Machine, value: Tagged) -> Tagged {
    measure(machine, Measure::Ordinal, value).map_or(WAITING, |ordinal| large_integer(machine, ordinal))
}

/// The order of output, as `Terms::compare` has it, unless another rank has been asked.
fn compare(machine: &Machine, mut pair: [Tagged; 2]) -> Option<Ordering> {
    let values = machine.values;
    while pair[0] != pair[1] {
        let kind = |datum: &Datum<&str>| (!matches!(datum, Datum::Number(_)), *datum == Datum::Other);
        let [left, right] = pair.map(|value| datum(value, values));
        match (left?, right?) {
            (Datum::Number(a), Datum::Number(b)) => return Some(a.compare(b)),
            (Datum::Str(a), Datum::Str(b)) => return Some(a.cmp(b)),
            (Datum::Other, Datum::Other) => {}
            (a, b) => return Some(kind(&a).cmp(&kind(&b))),
        }
        let facts = pair.map(|value| value as Word >> 1);
        let [a, b] = facts.map(|fact| machine.worker.table_names[(values.keys.tag(fact) - FIRST_TABLE) as usize].place);
        if a != b {
            return Some(a.cmp(&b));
        }
        let [these, those] = facts.map(|fact| fields(machine, fact));
        let (a, b) = these?.into_iter().zip(those?).find(|(a, b)| a != b).expect("equal facts have one key");
        pair = [values.tagged(a)?, values.tagged(b)?];
    }
    Some(Ordering::Equal)
}

pub extern "C" fn term_less(machine: &mut Machine, left: Tagged, right: Tagged) -> i64 {
    compare(machine, [left, right]).map_or(WAITING, |order| order.is_lt().into())
}
