//! What generated code calls out for: growing, sending, strings, and failing. Every argument is a 64-bit word.

use slog_frontend::builtin::TextOp;
use slog_frontend::source::Span;
use slog_frontend::text::Datum;
use slog_rt::keys::FIRST_TABLE;
use slog_rt::post::{Lane, write_with_set};
use slog_rt::set::Set;
use slog_rt::store::Node;
use slog_rt::table::Table;
use slog_rt::word::{FIRST_KEY, Wide, Word, wide_int, wide_key};

use crate::machine::{FUEL, Fault, Machine};

/// How a function or a helper ended.
pub const DONE: i64 = 0;
pub const FAILED: i64 = 1;
/// Another rank has been asked for something. No value is this, either.
pub const WAITING: i64 = -1;

pub const EVERY_RANK: i64 = -1;
pub const PARKED: i64 = -2;

/// How many times over the outboxes may fill while a kernel cannot pause.
const OVERFLOW: usize = 8;

pub const TEXT_OPS: [TextOp; 7] = {
    use TextOp::*;
    [Append, Length, Substring, Split, Contains, RegexpMatch, NumberToString]
};

pub extern "C" fn grow_table(table: &mut Table) {
    table.grow();
}

pub extern "C" fn grow_set(table: &mut Table, record: u64, chunk: u64) {
    table.add(record as u32, chunk);
}

/// # Safety
/// `source` is a live set or list.
pub unsafe extern "C" fn add_all(table: &mut Table, record: u64, source: u64) {
    // SAFETY: the caller's promise.
    table.add_all(record as u32, unsafe { Set::from_handle(source) });
}

/// # Safety
/// A kernel calls this, between two of its operations on tables.
pub unsafe extern "C" fn perform_inserts(machine: &mut Machine) {
    // SAFETY: sets are freed only between kernels.
    unsafe { machine.inserts.perform() };
}

pub extern "C" fn empty_log(table: &mut Table) {
    table.empty_log();
}

/// The first key of a new page for a table's next record, or 0.
pub extern "C" fn claim_page(machine: &mut Machine, table: u64) -> u64 {
    let record = machine.store.tables[table as usize].len;
    machine.store.keys.claim(FIRST_TABLE + table as u32, record).unwrap_or(0).into()
}

pub extern "C" fn refuel(machine: &mut Machine) -> i64 {
    machine.burnt = machine.visited();
    machine.fuel = FUEL;
    let verdict = (machine.guard)(&machine.store);
    verdict.map_or_else(|reason| fail(machine, Fault::Stopped(reason)), |()| DONE)
}

fn fail(machine: &mut Machine, fault: Fault) -> i64 {
    machine.fault = Some(fault);
    FAILED
}

/// `file` is negative outside a computed relation.
pub extern "C" fn fault(machine: &mut Machine, is_overflow: u64, file: i64, start: u64, end: u64) {
    let rule = u32::try_from(file).ok().map(|file| Span { file, start: start as u32, end: end as u32 });
    fail(machine, if is_overflow != 0 { Fault::Overflow(rule) } else { Fault::TooDeep(rule) });
}

#[inline]
fn post(machine: &mut Machine, rank: i64, updates_index: u64, write: impl Fn(&mut Vec<u64>)) {
    let (store, lane) = (&mut machine.store, if updates_index != 0 { Lane::Index } else { Lane::Work });
    match rank {
        PARKED => write(&mut store.post.parked),
        EVERY_RANK => {
            (0..store.ranks).filter(|&rank| rank != store.rank).for_each(|rank| store.post.send(rank, lane, &write))
        }
        _ => store.post.send(rank as usize, lane, write),
    }
    if machine.is_full() {
        machine.is_full = 1;
        machine.store.post.spill_beyond(OVERFLOW * machine.outbox_limit / 2, machine.store.rank);
    }
}

/// # Safety
/// `cells` points at `count` cells.
pub unsafe extern "C" fn send(machine: &mut Machine, rank: i64, updates_index: u64, cells: *const u64, count: usize) {
    // SAFETY: the caller's promise.
    let message = unsafe { std::slice::from_raw_parts(cells, count) };
    post(machine, rank, updates_index, |lane| lane.extend_from_slice(message));
}

/// # Safety
/// As for `send`, and `set` is a live set or list.
pub unsafe extern "C" fn send_set(
    machine: &mut Machine,
    rank: i64,
    updates_index: u64,
    cells: *const u64,
    count: usize,
    set: u64,
) {
    // SAFETY: the caller's promise.
    let (message, set) = unsafe { (std::slice::from_raw_parts(cells, count), Set::from_handle(set)) };
    post(machine, rank, updates_index, |lane| write_with_set(lane, message, set));
}

pub extern "C" fn widen_large(machine: &mut Machine, key: u64) -> Wide {
    machine.store.fetch(key as Word, false);
    if let Some(Node::Int(n)) = machine.store.node(key as Word) { wide_int(n) } else { WAITING }
}

pub extern "C" fn narrow_large(machine: &mut Machine, wide: Wide) -> i64 {
    machine.store.int(wide >> 1).map_or(WAITING, i64::from)
}

pub extern "C" fn open_frame(machine: &mut Machine, frame: usize) {
    if machine.frames.len() <= frame {
        machine.frames.resize_with(frame + 1, Vec::new);
    }
    machine.frames[frame].clear();
}

pub extern "C" fn push_result(machine: &mut Machine, frame: usize, value: Wide) {
    machine.frames[frame].push(value);
}

/// A call's distinct results. Without this, a recursion that finds an answer twice would double at every level.
pub extern "C" fn results(machine: &mut Machine, frame: usize, width: usize) -> *const Wide {
    let values = &mut machine.frames[frame];
    if values.len() > width {
        let mut rows: Vec<&[Wide]> = values.chunks(width).collect();
        rows.sort_unstable();
        rows.dedup();
        *values = rows.concat();
    }
    machine.results_end = values.as_ptr_range().end;
    values.as_ptr()
}

/// Replaces the inputs in a frame by the results of a string built-in.
pub extern "C" fn text(machine: &mut Machine, frame: usize, op: usize) -> i64 {
    let Machine { store, frames, text, fuel, .. } = machine;
    let values = &mut frames[frame];
    let string =
        |value: Wide| Some((value >> 1) as Word).filter(|&key| value & 1 == 1 && store.keys.tag(key) < FIRST_TABLE);
    let keys: Vec<Option<Word>> = values.iter().map(|&value| string(value)).collect();
    if keys.iter().flatten().filter(|&&key| !store.fetch(key, false)).count() > 0 {
        return WAITING;
    }
    let input = |(&value, key): (&Wide, &Option<Word>)| match key.and_then(|key| store.node(key)) {
        Some(Node::Str(text)) => Datum::Str(text),
        _ if value & 1 == 0 => Datum::Int(value >> 1),
        _ => Datum::Other,
    };
    let outputs = match text.apply(TEXT_OPS[op], &values.iter().zip(&keys).map(input).collect::<Vec<_>>()) {
        Ok(outputs) => outputs,
        Err(cause) => return fail(machine, Fault::Invalid(cause)),
    };
    values.clear();
    values.extend(outputs.iter().map(|output| match output {
        Datum::Int(n) => wide_int(*n),
        Datum::Str(text) => {
            // A string that doubles at each step would fill the memory between two looks at the guard.
            *fuel -= text.len() as i64 / 16;
            store.string(text).map_or(WAITING, wide_key)
        }
        Datum::Other => 0,
    }));
    if values.contains(&WAITING) { WAITING } else { DONE }
}

pub extern "C" fn depth(machine: &mut Machine, value: Wide) -> Wide {
    let Machine { store, depths, descents, .. } = machine;
    let root = (value >> 1) as Word;
    if value & 1 == 0 || store.keys.tag(root) < FIRST_TABLE {
        return 0;
    }
    let mut descent = descents.remove(&root).unwrap_or(vec![root]);
    while let Some(&fact) = descent.last().filter(|_| !depths.contains_key(&root)) {
        store.fetch(fact, true);
        let Some(Node::Fact(_, fields)) = store.node(fact) else {
            descents.insert(root, descent);
            return WAITING;
        };
        let known = |&field: &Word| {
            if field < FIRST_KEY || store.keys.tag(field) < FIRST_TABLE { Some(0) } else { depths.get(&field).copied() }
        };
        match fields.iter().find(|field| known(field).is_none()) {
            Some(&field) => descent.push(field),
            None => {
                depths.insert(fact, 1 + fields.iter().filter_map(known).max().unwrap_or(0));
                descent.pop();
            }
        }
    }
    wide_int(depths[&root])
}
