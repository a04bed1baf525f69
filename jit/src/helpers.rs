//! What generated code calls out for: inserting, sending, calling, and failing. Every argument is a 64-bit word.

use slog_frontend::source::Span;
use slog_rt::net::post::{Lane, write_with_set};
use slog_rt::set::{Chunk, ON_HEAP, Set};
use slog_rt::table::{Refusal, TableId};
use slog_rt::with_chunk;
use slog_rt::word::{Limb, Tagged, Word};

use crate::machine::{Fault, Machine};

/// How a function or a helper ended.
pub const DONE: i64 = 0;
pub const FAILED: i64 = 1;
/// Another rank has been asked for something. No value is this, either.
pub const WAITING: i64 = -1;

pub const OTHER_RANKS: i64 = -1;
pub const EVERY_RANK: i64 = -2;
pub const PARKED: i64 = -3;

/// A computed relation starts on a new stack of the second size unless the first is left.
const STACK_BYTES: [usize; 2] = [1 << 20, 1 << 24];

/// # Safety
/// The sets in the queue are alive.
pub unsafe extern "C" fn flush(machine: &mut Machine, output: usize) {
    // SAFETY: the caller's promise.
    unsafe { machine.flush(output) };
}

/// The key of a nested fact, [`WAITING`], or 0 if the kernel must return.
///
/// # Safety
/// `fields` points at `count` limbs.
pub unsafe extern "C" fn intern(machine: &mut Machine, table: u64, fields: *const Limb, count: usize) -> i64 {
    // SAFETY: the caller's promise.
    let fields = unsafe { std::slice::from_raw_parts(fields, count) };
    match machine.intern(TableId(table as u32), fields) {
        Ok(key) => key as i64,
        Err(Refusal::Asked) => WAITING,
        Err(Refusal::Full | Refusal::OutOfKeys) => 0,
    }
}

/// # Safety
/// `cells` points at `count` cells.
pub unsafe extern "C" fn is_repeat(
    machine: &mut Machine,
    cells: *const u64,
    count: usize,
    step: usize,
    source: u64,
) -> i64 {
    // SAFETY: the caller's promise.
    machine.is_repeat(step, unsafe { std::slice::from_raw_parts(cells, count) }, source).into()
}

/// As [`crate::narrowing::Narrowing::narrow`], for the list of the present input.
///
/// # Safety
/// Those are the halves of the handles of live sets, of which the list's high one is 0.
pub unsafe extern "C" fn narrow(machine: &mut Machine, step: usize, list: u64, low: u64, high: u64) -> u64 {
    with_chunk!(machine.values.keys.width(), |C| {
        // SAFETY: the caller's promise.
        let [list, other] = [C::new(list, 0), C::new(low, high as u32)].map(|it| unsafe { Set::from_handle(it) });
        machine.worker.narrowing.narrow(step, (machine.position.addr(), list), other)
    })
}

pub extern "C" fn name_source(machine: &mut Machine, table: u64, source: u64) -> u64 {
    let (table, values) = (machine.loan.get(TableId(table as u32)), machine.values);
    table.name_source(source as u32, values.rank, values.ranks).into()
}

/// No list has this handle.
pub const NOT_RECALLED: u64 = ON_HEAP;

/// As `gather_rest`, if it is remembered.
///
/// # Safety
/// `cells` points at so many words, and after them at the handles of live sets, up to `count`.
pub unsafe extern "C" fn recall(
    machine: &mut Machine,
    cells: *const u64,
    words: usize,
    count: usize,
    number: usize,
) -> u64 {
    // SAFETY: the caller's promise.
    let (words, sets) = unsafe { std::slice::from_raw_parts(cells, count) }.split_at(words);
    with_chunk!(machine.values.keys.width(), |C| {
        // SAFETY: the caller's promise.
        unsafe { machine.recall_gathered::<C>(number, words, sets) }.unwrap_or(NOT_RECALLED)
    })
}

/// For a gather of the words themselves.
pub const NO_TABLE: u64 = u64::MAX;

fn gathered_table(table: u64) -> Option<TableId> {
    (table != NO_TABLE).then_some(TableId(table as u32))
}

pub extern "C" fn gather_some(machine: &mut Machine, table: u64) -> i64 {
    machine.gather_queued(gathered_table(table));
    if machine.fuel >= 0 { DONE } else { refuel(machine) }
}

/// The low half of the list's handle, whose high half is 0.
///
/// # Safety
/// As for `flush`.
pub unsafe extern "C" fn gather_rest(machine: &mut Machine, table: u64, number: usize) -> u64 {
    machine.gather_queued(gathered_table(table));
    // SAFETY: the caller's promise.
    with_chunk!(machine.values.keys.width(), |C| unsafe { machine.take_gathered::<C>(number) })
}

pub extern "C" fn refuel(machine: &mut Machine) -> i64 {
    if machine.refuel() { DONE } else { FAILED }
}

type Function = unsafe extern "C" fn(&mut Machine, usize, u64, *const Tagged) -> i64;

/// Calls a computed relation, on a stack that grows as deep as it goes.
///
/// # Safety
/// `inputs` points at all that the function takes.
pub unsafe extern "C" fn call(
    machine: &mut Machine,
    function: Function,
    frame: usize,
    depth: u64,
    inputs: *const Tagged,
) -> i64 {
    // SAFETY: the caller's promise.
    stacker::maybe_grow(STACK_BYTES[0], STACK_BYTES[1], || unsafe { function(machine, frame, depth, inputs) })
}

pub fn fail(machine: &mut Machine, fault: Fault) -> i64 {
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
    let (post, lane) = (&mut machine.worker.post, if updates_index != 0 { Lane::Index } else { Lane::Work });
    let all = (0..machine.values.ranks).filter(|&it| it != machine.values.rank || rank == EVERY_RANK);
    match rank {
        PARKED => write(&mut post.parked),
        OTHER_RANKS | EVERY_RANK => all.for_each(|rank| post.send(rank, lane, &write)),
        _ => post.send(rank as usize, lane, write),
    }
    machine.watch_outboxes();
}

/// # Safety
/// `cells` points at `count` cells.
pub unsafe extern "C" fn send(machine: &mut Machine, rank: i64, updates_index: u64, cells: *const u64, count: usize) {
    // SAFETY: the caller's promise.
    let message = unsafe { std::slice::from_raw_parts(cells, count) };
    post(machine, rank, updates_index, |lane| lane.extend_from_slice(message));
}

/// As `send`, for a message that inserts the chunk at its end.
///
/// # Safety
/// As for `send`.
pub unsafe extern "C" fn send_facts(machine: &mut Machine, rank: usize, cells: *const u64, count: usize) {
    // SAFETY: the caller's promise.
    machine.worker.post.send_facts(rank, unsafe { std::slice::from_raw_parts(cells, count) });
    machine.watch_outboxes();
}

/// # Safety
/// As for `send`, and `low` and `high` are the handle of a live set or list.
pub unsafe extern "C" fn send_set(
    machine: &mut Machine,
    rank: i64,
    updates_index: u64,
    cells: *const u64,
    count: usize,
    low: u64,
    high: u64,
) {
    with_chunk!(machine.values.keys.width(), |C| {
        // SAFETY: the caller's promise.
        let (message, set) =
            unsafe { (std::slice::from_raw_parts(cells, count), Set::from_handle(C::new(low, high as u32))) };
        post(machine, rank, updates_index, |lane| write_with_set(lane, message, set));
    });
}

pub extern "C" fn unpack_large(machine: &mut Machine, key: Word) -> Tagged {
    machine.values.tagged(key).unwrap_or(WAITING)
}

pub extern "C" fn pack_large(machine: &mut Machine, tagged: Tagged) -> i64 {
    machine.values.int(tagged >> 1).map_or(WAITING, |word| word as i64)
}

pub extern "C" fn open_frame(machine: &mut Machine, frame: usize) {
    if machine.worker.frames.len() <= frame {
        machine.worker.frames.resize_with(frame + 1, Vec::new);
    }
    machine.worker.frames[frame].clear();
}

pub extern "C" fn push_result(machine: &mut Machine, frame: usize, value: Tagged) {
    machine.worker.frames[frame].push(value);
}

/// A call's distinct results. Without this, a recursion that finds an answer twice would double at every level.
pub extern "C" fn results(machine: &mut Machine, frame: usize, width: usize) -> *const Tagged {
    let values = &mut machine.worker.frames[frame];
    if values.len() > width {
        let mut rows: Vec<&[Tagged]> = values.chunks(width).collect();
        rows.sort_unstable();
        rows.dedup();
        *values = rows.concat();
    }
    machine.results_end = values.as_ptr_range().end;
    values.as_ptr()
}
