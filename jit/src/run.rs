//! Takes some input through a kernel, in the best tier that it has reached.

use slog_rt::loan::Loan;
use slog_rt::table::Entry;
use slog_rt::values::Values;
use slog_rt::with_chunk;

use crate::compiler::Tiers;
use crate::machine::{Call, Ending, Fault, Input, Machine, SHARES, Worker};
use crate::walker::{Walked, Walker};

type Function = unsafe extern "C" fn(&mut Machine, *const u8, *const u8) -> *const u8;

/// # Safety
/// The kernel was planned for these tables as they are now, and is for their target and for this kind of input. The loan
/// may read every table that it uses, and the worker has all its sites. The sets of the entries are alive.
#[inline]
pub unsafe fn run(
    tiers: &Tiers,
    worker: &mut Worker,
    loan: &mut Loan,
    values: &Values,
    call: &Call,
) -> Result<Ending, Fault> {
    if let Input::Entries([]) = call.input {
        worker.has_overflowed = false;
        return Ok(Ending::Read(0));
    }
    let (begin, count, size): (*const u8, _, _) = match call.input {
        Input::Once => (std::ptr::dangling(), 1, 1),
        Input::Entries(entries) => (entries.as_ptr().cast(), entries.len(), size_of::<Entry>()),
        Input::Messages(cells) => (cells.as_ptr().cast(), cells.len(), size_of::<u64>()),
    };
    let (address, index) =
        (|at: usize| begin.wrapping_add(at * size), |at: *const u8| (at.addr() - begin.addr()) / size);
    let mut machine = Machine::new(worker, loan, values, (call, &tiers.signature), begin);
    let mut walked = Walked::OutOfSteps(0);
    if let Some((kernel, allowed)) = tiers.to_walk(call.waiting).filter(|_| call.shares.len() == SHARES) {
        let mut left = allowed;
        // SAFETY: the caller's promise, and only a kernel that can be walked is allowed any steps.
        walked = with_chunk!(values.keys.width(), |C| unsafe { Walker::<C>::walk(&mut machine, kernel, &mut left) });
        tiers.note_walk(allowed - left, count);
    }
    let read = match walked {
        Walked::Read(read) => Some(read),
        Walked::Failed => None,
        Walked::OutOfSteps(first) => {
            tiers.code().map_err(|cause| machine.fault = Some(Fault::Invalid(cause))).ok().and_then(|code| {
                // SAFETY: that is how it was compiled, the caller vouches for the rest, and the range is in a live slice.
                let end = unsafe {
                    std::mem::transmute::<usize, Function>(code.address)(&mut machine, address(first), address(count))
                };
                (!end.is_null()).then(|| index(end))
            })
        }
    };
    // SAFETY: the input is still here, and no set has been freed since the kernel started.
    unsafe { machine.finish() };
    if read.is_none() {
        machine.worker.repeats.forget_rows();
    }
    match (read, machine.fault) {
        (Some(read), _) => Ok(Ending::Read(read)),
        (None, None) if machine.is_stalled => Ok(Ending::Stalled(index(machine.position))),
        (None, fault) => Err(fault.unwrap_or(Fault::OutOfKeys)),
    }
}
