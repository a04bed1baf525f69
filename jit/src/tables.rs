//! Emits the operations on tables and sets. Each mirrors its namesake in `slog_rt`, which defines the layout.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, InstBuilder, Value};
use slog_rt::keys::PAGE_MASK;
use slog_rt::set::{self, Header};
use slog_rt::table::{Entry, HASH_MULTIPLIER, HASH_ROTATION, NEIGHBOUR_BITS, NEIGHBOUR_MASK, PROBE_STEP, Shape, Table};

use crate::asm::Asm;
use crate::helpers;

pub const ABSENT: i64 = -1;

/// A table operation as a function of its own, shared by all the tables of one shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Routine {
    /// `(table, key…)` to a record, or [`ABSENT`].
    Find(Shape),
    /// `(table, key…)` to a record.
    Upsert(Shape),
    /// `(table, machine, table id, fields…)` to a key, or 0 if there are none left.
    Intern(Shape),
    /// `(table, record, chunk)`.
    Add(Shape),
    /// `(set, chunk)` to the set's chunk with that block, or 0.
    Probe,
}

impl Routine {
    pub fn parameters(self) -> usize {
        match self {
            Self::Find(shape) | Self::Upsert(shape) => 1 + shape.width,
            Self::Intern(shape) => 3 + shape.width,
            Self::Add(_) => 3,
            Self::Probe => 2,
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
            (Self::Upsert(shape), [table, key @ ..]) => {
                let (done, [record]) = asm.block_with();
                asm.make_room(*table);
                let vacancy = asm.search(*table, shape, key, done);
                let new = asm.append(*table, shape, key, vacancy);
                asm.fall_into(done, &[new]);
                record
            }
            (Self::Intern(shape), [table, machine, id, fields @ ..]) => {
                asm.intern(*table, shape, [*machine, *id], fields)
            }
            (Self::Add(shape), &[table, record, chunk]) => {
                asm.add_chunk(table, shape, record, chunk);
                record
            }
            (Self::Probe, &[set, chunk]) => asm.probe(set, chunk),
            _ => unreachable!("{self:?} takes {} arguments", self.parameters()),
        }
    }
}

/// Where a key that was not found belongs.
struct Vacancy {
    slot: Value,
    fingerprint: Value,
}

impl Asm<'_> {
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
        let records = self.load(table, offset_of!(Table, records));
        self.element(records, record, 4 * shape.stride())
    }

    pub fn payload(&mut self, address: Value, shape: Shape) -> Value {
        if shape.has_identities { self.load32(address, 4 * shape.width) } else { self.load(address, 4 * shape.width) }
    }

    /// Jumps to `found` with the record that has this key, if there is one.
    fn search(&mut self, table: Value, shape: Shape, key: &[Value], found: Block) -> Vacancy {
        let (mut hashed, mut offset) = (key.to_vec(), self.constant(0));
        if let Some(last) = hashed.last_mut() {
            (offset, *last) = (self.and(*last, NEIGHBOUR_MASK), self.shr(*last, NEIGHBOUR_BITS));
        }
        let hash = self.hash(&hashed, HASH_ROTATION, HASH_MULTIPLIER);
        let slots = self.load(table, offset_of!(Table, slots));
        let (shift, mask) = (self.load32(table, offset_of!(Table, shift)), self.load32(table, offset_of!(Table, mask)));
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
        Vacancy { slot, fingerprint }
    }

    fn make_room(&mut self, table: Value) {
        let (len, limit) = (self.load32(table, offset_of!(Table, len)), self.load32(table, offset_of!(Table, limit)));
        let is_full = self.eq(len, limit);
        self.rarely(is_full, |asm| _ = asm.call(helpers::grow_table as _, &[table]));
    }

    fn append(&mut self, table: Value, shape: Shape, key: &[Value], vacancy: Vacancy) -> Value {
        let record = self.load32(table, offset_of!(Table, len));
        let len = self.add(record, 1);
        self.store32(table, offset_of!(Table, len), len);
        let content = self.or(vacancy.fingerprint, len);
        self.store32(vacancy.slot, 0, content);
        let address = self.record(table, shape, record);
        key.iter().enumerate().for_each(|(column, &word)| self.store32(address, 4 * column, word));
        record
    }

    fn count_facts(&mut self, table: Value, more: Value) {
        let facts = self.load(table, offset_of!(Table, facts));
        let facts = self.add(facts, more);
        self.store(table, offset_of!(Table, facts), facts);
    }

    fn intern(&mut self, table: Value, shape: Shape, owner: [Value; 2], fields: &[Value]) -> Value {
        let ((found, [old]), (mint, [key]), (done, [result])) =
            (self.block_with(), self.block_with(), self.block_with());
        self.make_room(table);
        let vacancy = self.search(table, shape, fields, found);
        let next = self.load32(table, offset_of!(Table, next_key));
        let is_inside_page = self.and(next, PAGE_MASK);
        self.jump_if(is_inside_page, mint, &[next]);
        let first = self.call(helpers::claim_page as _, &owner);
        self.branch(first, (mint, &[first]), (done, &[first]));
        self.at(mint);
        let (record, next, one) = (self.append(table, shape, fields, vacancy), self.add(key, 1), self.constant(1));
        let address = self.record(table, shape, record);
        self.store32(address, 4 * shape.width, key);
        self.store32(table, offset_of!(Table, next_key), next);
        self.count_facts(table, one);
        self.jump(done, &[key]);
        self.at(found);
        let address = self.record(table, shape, old);
        let key = self.payload(address, shape);
        self.fall_into(done, &[key]);
        result
    }

    pub fn chunk_of(&mut self, word: Value) -> Value {
        let (block, bit) = (self.shr(word, set::BLOCK_BITS), self.and(word, 31));
        let (block, mask) = (self.shl(block, 32), self.shl(1, bit));
        self.or(block, mask)
    }

    /// For a set on the heap, jumps to `hit` with the slot that has the chunk's block and its content, if there is one.
    /// Returns the slot at which the search ended, and its content.
    fn seek(&mut self, set: Value, chunk: Value, hit: Block) -> [Value; 2] {
        let (slots, wanted) = (self.and(set, set::ADDRESS), self.shr(chunk, 32));
        // A shift uses only the low six bits of its count, which are the size, or the scheme.
        let (size_bits, is_dense) = (self.shr(set, set::SIZE_SHIFT), self.and(set, set::DENSE));
        let ((probe, [slot]), (miss, ended), hashed) = (self.block_with(), self.block_with(), self.block());
        let try_slot = |asm: &mut Self, slot| {
            let content = asm.load(slot, 0);
            let block = asm.shr(content, 32);
            let is_wanted = asm.eq(block, wanted);
            asm.jump_if(is_wanted, hit, &[slot, content]);
            content
        };
        let scheme = self.shr(set, set::SCHEME_SHIFT);
        self.jump_unless(is_dense, hashed, &[]);
        let beyond = self.shl(-1, size_bits);
        let own = self.shr(wanted, scheme);
        let own = self.and_not(own, beyond);
        let own = self.element(slots, own, 8);
        let content = try_slot(self, own);
        self.jump(miss, &[own, content]);
        self.at(hashed);
        let which = self.and(scheme, 7);
        let multiplier = self.element(set::MULTIPLIERS.as_ptr() as usize, which, 4);
        let multiplier = self.load32(multiplier, 0);
        let hash = self.mul(wanted, multiplier);
        let hash = self.low_half(hash);
        let scaled = self.shl(hash, size_bits);
        let home = self.shr(scaled, 32);
        let home = self.element(slots, home, 8);
        self.fall_into(probe, &[home]);
        let content = try_slot(self, slot);
        let (is_taken, following) = (self.low_half(content), self.add(slot, 8));
        self.branch(is_taken, (probe, &[following]), (miss, &[slot, content]));
        self.at(miss);
        ended
    }

    fn same_block(&mut self, left: Value, right: Value) -> Value {
        let difference = self.xor(left, right);
        let difference = self.shr(difference, 32);
        self.eq(difference, 0)
    }

    pub fn without(&mut self, chunk: Value, word: Value) -> Value {
        let single = self.chunk_of(word);
        let (is_same, bit) = (self.same_block(chunk, single), self.low_half(single));
        let removed = self.select(is_same, bit, 0);
        self.and_not(chunk, removed)
    }

    fn probe(&mut self, set: Value, chunk: Value) -> Value {
        let (done, [_, found]) = self.block_with();
        let (is_on_heap, is_same) = (self.less(set, 0), self.same_block(set, chunk));
        let (inline, nothing) = (self.select(is_same, set, 0), self.constant(0));
        self.jump_unless(is_on_heap, done, &[nothing, inline]);
        self.seek(set, chunk, done);
        self.fall_into(done, &[nothing, nothing]);
        found
    }

    fn add_chunk(&mut self, table: Value, shape: Shape, record: Value, chunk: Value) {
        let ((hit, [slot, old]), grow, inline, done) =
            (self.block_with(), self.cold_block(), self.block(), self.block());
        let address = self.record(table, shape, record);
        let handle = self.add(address, 4 * shape.width);
        let set = self.load(handle, 0);
        let is_on_heap = self.less(set, 0);
        self.jump_unless(is_on_heap, inline, &[]);
        let [vacant, content] = self.seek(set, chunk, hit);
        self.jump_if(content, grow, &[]);
        self.occupy(set, vacant, grow);
        self.jump(hit, &[vacant, content]);

        self.at(inline);
        let (is_same, is_empty) = (self.same_block(set, chunk), self.eq(set, 0));
        let fits = self.or(is_same, is_empty);
        self.branch(fits, (hit, &[handle, set]), (grow, &[]));

        self.at(grow);
        self.call(helpers::grow_set as _, &[table, record, chunk]);
        self.jump(done, &[]);

        self.at(hit);
        let new = self.and_not(chunk, old);
        let new = self.low_half(new);
        self.jump_unless(new, done, &[]);
        let (merged, count) = (self.or(old, chunk), self.builder.ins().popcnt(new));
        self.store(slot, 0, merged);
        self.count_facts(table, count);
        let block = self.and(chunk, set::WALL);
        let news = self.or(block, new);
        self.log(table, record, news);
        self.fall_into(done, &[]);
    }

    /// Accounts in a set's header for one more slot in use, or jumps to `full`.
    fn occupy(&mut self, set: Value, slot: Value, full: Block) {
        let slots = self.and(set, set::ADDRESS);
        let header = self.sub(slots, size_of::<Header>());
        let room = self.load32(header, offset_of!(Header, room));
        self.jump_unless(room, full, &[]);
        let (room, span, reach) =
            (self.sub(room, 1), self.load32(header, offset_of!(Header, span)), self.sub(slot, header));
        let reach = self.shr(reach, 3);
        let span = self.max(span, reach);
        self.store32(header, offset_of!(Header, room), room);
        self.store32(header, offset_of!(Header, span), span);
    }

    fn log(&mut self, table: Value, record: Value, chunk: Value) {
        let (next, end) = (self.load(table, offset_of!(Table, log_next)), self.load(table, offset_of!(Table, log_end)));
        let is_full = self.eq(next, end);
        self.rarely(is_full, |asm| _ = asm.call(helpers::empty_log as _, &[table]));
        let entry = self.load(table, offset_of!(Table, log_next));
        self.store(entry, offset_of!(Entry, payload), chunk);
        self.store32(entry, offset_of!(Entry, record), record);
        let following = self.add(entry, size_of::<Entry>());
        self.store(table, offset_of!(Table, log_next), following);
    }

    /// The address of a set's first slot, and how many slots are in use. A set stored in place is copied to the stack.
    pub fn span(&mut self, set: Value) -> (Value, Value) {
        let copy = self.scratch(size_of::<Header>() + 8);
        self.store32(copy, offset_of!(Header, span), 1);
        self.store(copy, size_of::<Header>(), set);
        let (is_on_heap, slots, copied) =
            (self.less(set, 0), self.and(set, set::ADDRESS), self.add(copy, size_of::<Header>()));
        let slots = self.select(is_on_heap, slots, copied);
        let header = self.sub(slots, size_of::<Header>());
        (slots, self.load32(header, offset_of!(Header, span)))
    }

    /// Starts a loop over the words of a chunk that is not empty.
    pub fn each_word(&mut self, chunk: Value, next: &mut Block) -> Value {
        let ((body, [mask]), latch) = (self.block_with(), self.block());
        let (block, all) = (self.shr(chunk, 32), self.low_half(chunk));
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
