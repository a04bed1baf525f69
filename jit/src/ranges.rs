//! Emits the loop over the records that an ordered link has within some windows, and finds those for it and for the walker.

use std::cmp::Ordering;

use cranelift_codegen::ir::Value;
use cranelift_codegen::ir::types::I64;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::plan::ir::{self, Operand, Reg, Spans, Window};
use slog_frontend::text::Datum;
use slog_rt::table::{Listing, Sieve, SortedRecords, TableId};
use slog_rt::values::Values;
use slog_rt::word::{Tagged, Word};
use smallvec::SmallVec;

use crate::builtins::datum;
use crate::emitter::Emitter;
use crate::helpers::{DONE, WAITING};
use crate::machine::{Machine, Worker};

/// Each is in order. Nothing, if another rank has been asked for an operand.
pub fn slices<'a>(
    sorted: &'a SortedRecords,
    values: &Values,
    (group, operands): (&[Word], &[Tagged]),
    (windows, extreme): (&[Window], Option<Ordering>),
) -> Option<SmallVec<[&'a [Listing]; 16]>> {
    let (mut sizes, mut slices) = (SmallVec::<[f64; 8]>::new(), SmallVec::new());
    for &operand in operands {
        let Datum::Number(number) = datum(operand, values)? else { return Some(slices) };
        sizes.push(Listing::size(number, windows[0].on == Primitive::Float));
    }
    let (Spans { inside, tails }, second) = (windows[0].spans(&sizes), windows.get(1).map(|it| it.spans(&sizes)));
    // A kernel may leave a slice at its first match, so it is given the records in a tail one by one.
    let joint = windows.iter().filter(|window| window.is_joint()).flat_map(|window| window.spans(&sizes).tails);
    for span in joint {
        let (all, sieve) = ((f64::NEG_INFINITY, f64::INFINITY), Sieve { spans: &[span], extreme: None });
        sorted.between(group, span, None, &mut |slice| slices.extend(slice.chunks(1)));
        sorted.between(group, all, Some(&sieve), &mut |slice| slices.extend(slice.chunks(1)));
    }
    let second = second.map(|it| SmallVec::<[_; 4]>::from_iter(it.inside.into_iter().chain(it.tails)));
    let sieve = |extreme| second.as_deref().map(|spans| Sieve { spans, extreme });
    for span in inside {
        sorted.between(group, span, sieve(extreme).as_ref(), &mut |slice| slices.push(slice));
    }
    for span in tails {
        sorted.between(group, span, sieve(None).as_ref(), &mut |slice| slices.extend(slice.chunks(1)));
    }
    slices.extend(Some(&sorted.unplaced[..]).filter(|unplaced| !unplaced.is_empty()));
    Some(slices)
}

/// Replaces the words of a key and the tagged operands, in a frame, by the start and the end of each of the [`slices`].
///
/// # Safety
/// `windows` points at `count` windows. `extreme` is the sign of the step's, or 0.
unsafe extern "C" fn between(
    machine: &mut Machine,
    frame: usize,
    link: u64,
    windows: *const Window,
    count: usize,
    operands: usize,
    extreme: i64,
) -> i64 {
    let Machine { values, loan, worker: Worker { frames, .. }, .. } = machine;
    let (group, operands) = frames[frame].split_at(frames[frame].len() - operands);
    // SAFETY: the caller's promise.
    let (sorted, windows) =
        (&loan.get(TableId(link as u32)).sorted, unsafe { std::slice::from_raw_parts(windows, count) });
    let extreme = Some(extreme.cmp(&0)).filter(|it| it.is_ne());
    let Some(slices) = slices(sorted, values, (bytemuck::cast_slice(group), operands), (windows, extreme)) else {
        return WAITING;
    };
    frames[frame].clear();
    frames[frame].extend(slices.into_iter().map(<[_]>::as_ptr_range).flat_map(|it| [it.start as i64, it.end as i64]));
    DONE
}

impl Emitter<'_, '_, '_> {
    /// As `each`, through an ordered link. The windows are the kernel's own, which outlives its code.
    pub fn each_between(
        &mut self,
        table: ir::Table,
        (link, group): &(ir::Table, Vec<Operand>),
        (operands, windows, extreme): (&[Operand], &[Window], Option<Ordering>),
        key: &[Option<Reg>],
    ) -> Value {
        let (frame, inputs) = (self.open_frame(), self.values(&[group, operands].concat()));
        self.push_results(frame, inputs);
        let constants = [link.id as usize, windows.as_ptr().expose_provenance(), windows.len(), operands.len()];
        let constants = constants.map(|constant| self.asm.constant(constant));
        let sign = self.asm.constant(extreme.map_or(0, |it| it as i64));
        let status = self.asm.call(between as _, &[&[self.machine, frame][..], &constants, &[sign]].concat());
        let slice = self.each_row(status, frame, 2);
        let (begin, end) = (self.asm.load(slice, 0), self.asm.load(slice, 8));
        let listing = match extreme {
            Some(extreme) => self.each_until_match([begin, end], extreme),
            None => self.asm.repeat(begin, end, size_of::<Listing>(), &mut self.next),
        };
        self.charge(1);
        let record = self.asm.load32(listing, Listing::RECORD);
        self.bind_record(table, record, key)
    }

    /// Loops over a slice from one end, and leaves it after the listings of the size that has first led to a match.
    fn each_until_match(&mut self, [begin, end]: [Value; 2], extreme: Ordering) -> Value {
        let (matched, none, next_slice) = (self.asm.builder.declare_var(I64), self.asm.constant(0), self.next);
        self.asm.builder.def_var(matched, none);
        let mut listing = self.asm.repeat(begin, end, size_of::<Listing>(), &mut self.next);
        if extreme.is_gt() {
            let (read, last) = (self.asm.sub(listing, begin), self.asm.sub(end, size_of::<Listing>()));
            listing = self.asm.sub(last, read);
        }
        let (size, best) = (self.asm.load(listing, Listing::SIZE), self.asm.builder.use_var(matched));
        let wanted = self.asm.select(best, best, size);
        let is_past = self.asm.ne(size, wanted);
        self.asm.jump_if(is_past, next_slice, &[]);
        self.on_match = Some((matched, size));
        listing
    }
}
