//! The built-ins that generated code calls out for: strings, the rarer arithmetic, and those that follow nested facts.

use std::cmp::Ordering;

use slog_frontend::arithmetic::{self, Answer};
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::text::Datum;
use slog_numbers::Number;
use slog_rt::table::TableId;
use slog_rt::values::keys::FIRST_TABLE;
use slog_rt::values::{Scalar, Values};
use slog_rt::word::{Tagged, Word, key_in, tagged_int, tagged_key};

use crate::helpers::{DONE, WAITING, fail};
use crate::machine::{Fault, Machine, Worker};

/// In place of a result. Each is the key of a word that is too low to be one.
pub const NO_MATCH: Tagged = 1;
pub const OVERFLOWED: Tagged = 3;

const LONG_STRING: u64 = 1 << 20;

/// Nothing, if its rank has been asked. A fact is `Other`.
fn datum(value: Tagged, values: &Values) -> Option<Datum<&str>> {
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
        Number::Int(n) => tagged_int(n),
        Number::Float(_) => values.word(number).map_or(WAITING, tagged_key),
    }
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

/// Replaces the words of a key and two tagged bounds, in a frame, by the start and the end of each slice of an ordered link
/// that may be between them. A bound that is [`NO_MATCH`] is open.
pub extern "C" fn between(machine: &mut Machine, frame: usize, link: u64) -> i64 {
    let Machine { values, loan, worker: Worker { frames, .. }, .. } = machine;
    let (group, bounds) = frames[frame].split_last_chunk::<2>().expect("there are two bounds");
    let size = |bound: Tagged, open: f64| match bound {
        NO_MATCH => Some(Some(open)),
        _ => datum(bound, values).map(|it| if let Datum::Number(number) = it { Some(number.to_f64()) } else { None }),
    };
    let (Some(low), Some(high)) = (size(bounds[0], f64::NEG_INFINITY), size(bounds[1], f64::INFINITY)) else {
        return WAITING;
    };
    let (inputs, sorted) = (group.len() + 2, &loan.get(TableId(link as u32)).sorted);
    let slices = low.zip(high).map(|(low, high)| sorted.between(bytemuck::cast_slice(group), low, high));
    let ranges = slices.into_iter().flatten().map(<[_]>::as_ptr_range);
    frames[frame].extend(ranges.flat_map(|range| [range.start as i64, range.end as i64]));
    frames[frame].drain(..inputs);
    DONE
}

/// Nothing, if the fact's rank has been asked.
fn fields(machine: &Machine, fact: Word) -> Option<Vec<Word>> {
    let Machine { values, loan, .. } = machine;
    values.fetch(fact, true).then(|| match values.foreign_fields(fact) {
        Some(foreign) => foreign.words().collect(),
        None => loan.get(TableId(values.keys.tag(fact) - FIRST_TABLE)).fields(values.keys.record(fact)).collect(),
    })
}

pub extern "C" fn depth(machine: &mut Machine, value: Tagged) -> Tagged {
    let keys = &machine.values.keys;
    let Some(root) = key_in(value).filter(|&key| keys.tag(key) >= FIRST_TABLE) else { return 0 };
    let mut descent = machine.worker.descents.remove(&root).unwrap_or(vec![root]);
    while let Some(&fact) = descent.last().filter(|_| !machine.worker.depths.contains_key(&root)) {
        let Some(fields) = fields(machine, fact) else {
            machine.worker.descents.insert(root, descent);
            return WAITING;
        };
        let depths = &mut machine.worker.depths;
        let known = |&field: &Word| if keys.tag(field) < FIRST_TABLE { Some(0) } else { depths.get(&field).copied() };
        match fields.iter().find(|field| known(field).is_none()) {
            Some(&field) => descent.push(field),
            None => {
                depths.insert(fact, 1 + fields.iter().filter_map(known).max().unwrap_or(0));
                descent.pop();
            }
        }
    }
    tagged_int(machine.worker.depths[&root])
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
        let [a, b] = facts.map(|fact| machine.worker.table_order[(values.keys.tag(fact) - FIRST_TABLE) as usize]);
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
