//! Emits the reading of tables and sets. Each mirrors its namesake in `slog_rt`, which defines the layout.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, InstBuilder, Value};
use slog_frontend::plan::ir;
use slog_rt::set::{self, Header};
use slog_rt::table::{HASH_MULTIPLIER, HASH_ROTATION, NEIGHBOUR_BITS, NEIGHBOUR_MASK, PROBE_STEP, Shape, Table};
use slog_rt::word::Width;

use crate::asm::Asm;

pub const ABSENT: i64 = -1;

/// A table operation as a function of its own, shared by all the tables of one shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Routine {
    /// `(table, limbs…)` to a record, or [`ABSENT`].
    Find(Shape),
    /// The low parts of a set and a chunk, and then any high ones, to the low part of the set's chunk with that block, or 0.
    Probe(Width),
}

impl Routine {
    pub fn parameters(self) -> usize {
        match self {
            Self::Find(shape) => 1 + shape.key_limbs,
            Self::Probe(width) => 2 * width.limbs(),
        }
    }

    pub fn width(self) -> Width {
        match self {
            Self::Find(Shape { width, .. }) | Self::Probe(width) => width,
        }
    }

    /// Emits the operation in line.
    pub fn emit(self, asm: &mut Asm, arguments: &[Value]) -> Value {
        match (self, arguments) {
            (Self::Find(shape), [table, key @ ..]) => {
                let (done, [record]) = asm.block_with();
                asm.search(*table, shape, key, done);
                let absent = asm.constant(ABSENT);
                asm.fall_into(done, &[absent]);
                record
            }
            (Self::Probe(_), [set, chunk, highs @ ..]) => {
                let (set, chunk) = (asm.join(*set, |_| highs[0]), asm.join(*chunk, |_| highs[1]));
                asm.probe(set, chunk)
            }
            _ => unreachable!("{self:?} takes {} arguments", self.parameters()),
        }
    }
}

impl Asm<'_> {
    pub fn shape(&self, table: ir::Table) -> Shape {
        Shape::new(table.width, self.width, table.has_identities)
    }

    pub fn hash(&mut self, words: &[Value], rotation: u32, multiplier: u64) -> Value {
        let mixed = words.iter().copied().reduce(|mixed, word| {
            let hash = self.mul(mixed, multiplier);
            let rotated = self.rotl(hash, rotation);
            self.xor(rotated, word)
        });
        let mixed = mixed.unwrap_or_else(|| self.constant(0));
        self.mul(mixed, multiplier)
    }

    /// The address of a record. It holds until the table next grows.
    pub fn record(&mut self, table: Value, shape: Shape, record: Value) -> Value {
        let records = self.load(table, Table::RECORDS);
        self.element(records, record, 4 * shape.stride())
    }

    pub fn payload(&mut self, address: Value, shape: Shape) -> Value {
        if shape.has_identities {
            self.load_word(address, 4 * shape.key_limbs)
        } else {
            self.load_chunk(address, 4 * shape.key_limbs)
        }
    }

    /// Jumps to `found` with the record that has this key, if there is one.
    fn search(&mut self, table: Value, shape: Shape, key: &[Value], found: Block) {
        let (mut hashed, mut offset) = (key.to_vec(), self.constant(0));
        if let Some(last) = hashed.last_mut() {
            (offset, *last) = (self.and(*last, NEIGHBOUR_MASK), self.shr(*last, NEIGHBOUR_BITS));
        }
        let hash = self.hash(&hashed, HASH_ROTATION, HASH_MULTIPLIER);
        let slots = self.load(table, Table::SLOTS);
        let (shift, mask) = (self.load32(table, Table::SHIFT), self.load32(table, Table::MASK));
        let (home, low) = (self.shr(hash, shift), self.low_half(hash));
        let (home, fingerprint) = (self.add(home, offset), self.and_not(low, mask));
        let home = self.and(home, mask);
        let ((probe, [at]), onward, vacant) = (self.block_with(), self.block(), self.block());
        self.fall_into(probe, &[home]);
        let slot = self.element(slots, at, 4);
        let content = self.load32(slot, 0);
        self.jump_unless(content, vacant, &[]);
        // With the right fingerprint taken off, what is left is the record's number plus one.
        let unmarked = self.xor(content, fingerprint);
        let record = self.sub(unmarked, 1);
        let is_candidate = self.below(record, mask);
        self.jump_unless(is_candidate, onward, &[]);
        let (address, mut difference) = (self.record(table, shape, record), self.constant(0));
        for (column, &word) in key.iter().enumerate() {
            let stored = self.load32(address, 4 * column);
            let differs = self.xor(stored, word);
            difference = self.or(difference, differs);
        }
        self.branch(difference, (onward, &[]), (found, &[record]));
        self.at(onward);
        let following = self.add(at, PROBE_STEP);
        let following = self.and(following, mask);
        self.jump(probe, &[following]);
        self.at(vacant);
    }

    /// For a set on the heap, jumps to `hit` with the low part of its chunk of this chunk's block, if there is one.
    fn seek(&mut self, set: Value, chunk: Value, hit: Block) {
        let (set, low, bytes) = (self.low(set), self.low(chunk), self.chunk_bytes());
        let (slots, wanted) = (self.and(set, set::ADDRESS), self.shr(low, 32));
        // A shift uses only the low six bits of its count, which are the size, or the scheme.
        let (size_bits, is_dense) = (self.shr(set, set::SIZE_SHIFT), self.and(set, set::DENSE));
        let ((probe, [slot]), miss, hashed) = (self.block_with(), self.block(), self.block());
        let try_slot = |asm: &mut Self, slot| {
            let content = asm.load_chunk(slot, 0);
            let (difference, content) = (asm.block_difference(content, chunk), asm.low(content));
            asm.jump_unless(difference, hit, &[content]);
            content
        };
        let scheme = self.shr(set, set::SCHEME_SHIFT);
        self.jump_unless(is_dense, hashed, &[]);
        let beyond = self.shl(-1, size_bits);
        let own = self.shr(wanted, scheme);
        let own = self.and_not(own, beyond);
        let own = self.element(slots, own, bytes);
        try_slot(self, own);
        self.jump(miss, &[]);
        self.at(hashed);
        let which = self.and(scheme, 7);
        let multiplier = self.element(set::MULTIPLIERS.as_ptr() as usize, which, 4);
        let multiplier = self.load32(multiplier, 0);
        let mixed = self.high(chunk).map_or(wanted, |high| {
            let spread = self.mul(high, set::HIGH_MULTIPLIER);
            self.add(wanted, spread)
        });
        let hash = self.mul(mixed, multiplier);
        let hash = self.low_half(hash);
        let scaled = self.shl(hash, size_bits);
        let home = self.shr(scaled, 32);
        let home = self.element(slots, home, bytes);
        self.fall_into(probe, &[home]);
        let content = try_slot(self, slot);
        let (is_taken, following) = (self.low_half(content), self.add(slot, bytes));
        self.branch(is_taken, (probe, &[following]), (miss, &[]));
        self.at(miss);
    }

    pub fn without(&mut self, chunk: Value, word: Value) -> Value {
        let single = self.chunk_of(word);
        let (difference, bit, low) = (self.block_difference(chunk, single), self.mask(single), self.low(chunk));
        let removed = self.select(difference, 0, bit);
        let low = self.and_not(low, removed);
        self.with_low(chunk, low)
    }

    fn probe(&mut self, set: Value, chunk: Value) -> Value {
        let (done, [found]) = self.block_with();
        let (is_on_heap, difference, low) = (self.is_on_heap(set), self.block_difference(set, chunk), self.low(set));
        let (inline, nothing) = (self.select(difference, 0, low), self.constant(0));
        self.jump_unless(is_on_heap, done, &[inline]);
        self.seek(set, chunk, done);
        self.fall_into(done, &[nothing]);
        found
    }

    /// The address of a set's first slot, and how many slots are in use. A set stored in place is copied to the stack.
    pub fn span(&mut self, set: Value) -> (Value, Value) {
        let copy = self.scratch(size_of::<Header>() + self.chunk_bytes());
        self.store32(copy, offset_of!(Header, span), 1);
        self.store_chunk(copy, size_of::<Header>(), set);
        let set = self.low(set);
        let (is_on_heap, slots, copied) =
            (self.less(set, 0), self.and(set, set::ADDRESS), self.add(copy, size_of::<Header>()));
        let slots = self.select(is_on_heap, slots, copied);
        let header = self.sub(slots, size_of::<Header>());
        (slots, self.load32(header, offset_of!(Header, span)))
    }

    /// Starts a loop over the words of a chunk that is not empty.
    pub fn each_word(&mut self, chunk: Value, next: &mut Block) -> Value {
        let ((body, [mask]), latch) = (self.block_with(), self.block());
        let (block, all) = (self.block_of(chunk), self.mask(chunk));
        let first = self.shl(block, set::BLOCK_BITS);
        self.jump(body, &[all]);
        self.at(latch);
        let lower = self.sub(mask, 1);
        let rest = self.and(mask, lower);
        self.branch(rest, (body, &[rest]), (std::mem::replace(next, latch), &[]));
        self.at(body);
        let bit = self.builder.ins().ctz(mask);
        self.or(first, bit)
    }
}
