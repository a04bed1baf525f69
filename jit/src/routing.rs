//! Emits the parts of a kernel that cross ranks. A message is a tag, which names the step to resume at, and then the
//! registers that are live there. One set may come last, whole: as a chunk, or as a marked header and its chunks.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, InstBuilder, Value};
use slog_frontend::plan::ir::{self, CHUNK_GRAIN, Class, Destination, Errand, Kernel, Part, Reg, Step, live, searches};
use slog_rt::partition::{BUCKET_BITS, BUCKETS, DEAL_BITS, MULTIPLIER, ROTATION};
use slog_rt::set::{BLOCK_BITS, Header, ON_HEAP};
use slog_rt::table::Table;
use slog_rt::word::Width;

use crate::emitter::Emitter;
use crate::helpers::{self, EVERY_RANK, OTHER_RANKS, PARKED};
use crate::machine::Machine;

const _: () = assert!(CHUNK_GRAIN == BLOCK_BITS);

struct Layout {
    /// Each register's offset, in bytes.
    fields: Vec<(Reg, usize)>,
    /// A multiple of 8, so that the chunks which may follow are aligned.
    size: usize,
    whole: Option<Reg>,
    /// The table that is to be told which of its groups the message comes from. That follows the tag.
    fed: Option<u32>,
}

/// For a message that resumes at a step.
fn layout(kernel: &Kernel, step: usize, width: Width) -> Layout {
    let steps = &kernel.steps[kernel.resumed_at(step)];
    // Errands that differed in their sources could not merge.
    let feeds = |own: &ir::Table| steps.iter().any(|it| matches!(it, Step::Insert { table, .. } if table == own));
    let fed = kernel.source.as_ref().map(|it| it.table).filter(|it| !kernel.is_errand(step) && feeds(it));
    let mut regs = live(steps);
    // A set arrives as a list, which cannot be searched.
    let is_walked = |reg: &Reg| reg.1 == Class::List || reg.1 == Class::Set && !searches(steps, *reg);
    let whole = regs.iter().rposition(is_walked).map(|at| regs.remove(at));
    regs.sort_by_key(|reg| reg.1 != Class::Word);
    let mut size: usize = if fed.is_some() { 8 } else { 4 };
    let place = |reg: Reg| {
        let bytes = match reg.1 {
            Class::Word => 4 * width.limbs(),
            Class::Tagged => 8,
            Class::Chunk | Class::Set | Class::List => 8 * width.limbs(),
        };
        size = if reg.1 == Class::Word { size } else { size.next_multiple_of(8) } + bytes;
        (reg, size - bytes)
    };
    let fields = regs.into_iter().map(place).collect();
    Layout { fields, size: size.next_multiple_of(8), whole, fed: fed.map(|table| table.id) }
}

impl Emitter<'_, '_, '_> {
    fn tag(&mut self, step: usize) -> Value {
        let channel = self.asm.load32(self.machine, offset_of!(Machine, channel));
        self.asm.add(channel, step)
    }

    /// The low half goes last, where the post looks for a mask.
    fn store_sent_chunk(&mut self, message: Value, offset: usize, chunk: Value) {
        let (low, high) = (self.asm.low(chunk), self.asm.high(chunk));
        high.inspect(|&high| self.asm.store(message, offset, high));
        self.asm.store(message, offset + self.asm.chunk_bytes() - 8, low);
    }

    fn load_sent_chunk(&mut self, message: Value, offset: usize) -> Value {
        let low = self.asm.load(message, offset + self.asm.chunk_bytes() - 8);
        self.asm.join(low, |asm| asm.load(message, offset))
    }

    /// Starts a loop over the messages for `step`, which ends at the first that is not.
    pub fn receive(&mut self, step: usize, begin: Value, end: Value) {
        let Layout { fields, size, whole, fed } = layout(self.kernel, step, self.asm.width);
        let (again, [message]) = self.asm.block_with();
        self.asm.fall_into(again, &[begin]);
        let is_inside = self.asm.less(message, end);
        self.require(is_inside);
        self.begin_input(message);
        let (tag, expected) = (self.asm.load32(message, 0), self.tag(step));
        let (is_ours, ours, other) = (self.asm.eq(tag, expected), self.asm.block(), self.asm.block());
        self.asm.branch(is_ours, (ours, &[]), (other, &[]));
        self.asm.at(other);
        self.asm.leave(message);
        self.asm.at(ours);
        let mut following = self.asm.add(message, size);
        if let Some(reg) = whole {
            let (first, chunks) = (self.asm.load(following, 0), self.asm.add(following, size_of::<Header>()));
            let (is_list, count, list) =
                (self.asm.less(first, 0), self.asm.low_half(first), self.asm.or(chunks, ON_HEAP));
            let count = self.asm.select(is_list, count, 0);
            let low = self.asm.select(is_list, list, first);
            self.regs.insert(reg, self.asm.handle(low));
            following = self.asm.element(chunks, count, self.asm.chunk_bytes());
        }
        let (latch, body) = (self.asm.block(), self.asm.block());
        self.asm.jump(body, &[]);
        self.asm.at(latch);
        self.asm.jump(again, &[following]);
        self.asm.at(body);
        self.next = latch;
        self.charge(1);
        self.source_record = fed.map(|_| self.asm.load32(message, 4));
        for (reg, offset) in fields {
            let value = match reg.1 {
                Class::Word => self.asm.load_word(message, offset),
                Class::Tagged => self.asm.load(message, offset),
                Class::Chunk | Class::Set | Class::List => self.load_sent_chunk(message, offset),
            };
            self.regs.insert(reg, value);
        }
    }

    /// Sends what `step` needs, then goes to `after`. Any other set goes one chunk to a message: a chunk is a set too.
    fn send(&mut self, step: usize, rank: Value, errand: Errand, after: Block) {
        let outer = std::mem::replace(&mut self.next, after);
        let Layout { fields, size, whole, fed } = layout(self.kernel, step, self.asm.width);
        let (message, tag) = (self.asm.scratch(size), self.tag(step));
        // No padding is left undefined.
        (0..size).step_by(8).for_each(|offset| self.asm.store(message, offset, 0));
        self.asm.store32(message, 0, tag);
        if let Some(table) = fed {
            let arguments = [self.machine, self.asm.constant(table), self.source_record.expect("it has a source")];
            let name = self.asm.call(helpers::name_source as _, &arguments);
            self.asm.store32(message, 4, name);
        }
        for (reg, offset) in fields {
            let value = self.regs[&reg];
            match reg.1 {
                Class::Word => self.asm.store_word(message, offset, value),
                Class::Tagged => self.asm.store(message, offset, value),
                Class::Chunk => self.store_sent_chunk(message, offset, value),
                Class::Set | Class::List => {
                    let chunk = self.each_chunk(value);
                    self.store_sent_chunk(message, offset, chunk);
                }
            }
        }
        let (lane, words) = (self.asm.constant(u32::from(errand == Errand::Copy)), self.asm.constant(size / 8));
        match whole.map(|reg| self.regs[&reg]) {
            Some(set) => {
                let (low, high) = (self.asm.low(set), self.asm.high(set).unwrap_or_else(|| self.asm.constant(0)));
                self.asm.call(helpers::send_set as _, &[self.machine, rank, lane, message, words, low, high])
            }
            None if errand == Errand::Insert => {
                self.asm.call(helpers::send_facts as _, &[self.machine, rank, message, words])
            }
            None => self.asm.call(helpers::send as _, &[self.machine, rank, lane, message, words]),
        };
        self.asm.jump(std::mem::replace(&mut self.next, outer), &[]);
    }

    /// If the step just emitted can wait: emits the code that puts it aside and goes to `next`.
    pub fn park_if_waiting(&mut self, next: Block) {
        let Some(waiting) = self.waiting else { return };
        let rest = self.asm.block();
        self.asm.jump(rest, &[]);
        self.asm.at(waiting);
        let parked = self.asm.constant(PARKED);
        self.send(self.step, parked, Errand::CarryOn, next);
        self.asm.at(rest);
    }

    fn bucket(&mut self, parts: &[Part]) -> Value {
        let word = |part: &Part| {
            let value = self.value(part.value);
            match part.value.reg() {
                Some(Reg(_, Class::Chunk)) => {
                    let block = self.asm.block_of(value);
                    self.asm.shr(block, part.grain - BLOCK_BITS)
                }
                _ => self.asm.shr(value, part.grain),
            }
        };
        let words: Vec<Value> = parts.iter().map(word).collect();
        let hash = if let [Part { grain: 1.., .. }] = parts {
            let (deal, dealt) = (self.asm.shr(words[0], DEAL_BITS), self.asm.builder.ins().bitrev(words[0]));
            let start = self.asm.hash(&[deal], ROTATION, MULTIPLIER);
            self.asm.xor(start, dealt)
        } else {
            self.asm.hash(&words, ROTATION, MULTIPLIER)
        };
        self.asm.shr(hash, 64 - BUCKET_BITS)
    }

    fn owner(&mut self, bucket: Value, first_rank: usize) -> Value {
        let scaled = self.asm.mul(bucket, self.linker.target.ranks - first_rank);
        let among_holders = self.asm.shr(scaled, BUCKET_BITS);
        self.asm.add(among_holders, first_rank)
    }

    fn destination(&mut self, to: &Destination, errand: Errand) -> Value {
        // This rank does its part of a join when the others do, or they would wait for it and then it for them.
        let all = if errand == Errand::Copy { OTHER_RANKS } else { EVERY_RANK };
        match to {
            Destination::Root => self.asm.constant(0),
            Destination::All => self.asm.constant(all),
            Destination::Minter(key) => {
                let key = self.value(*key);
                self.owner_of(key)
            }
            Destination::Bucket { parts, first_rank, split } => {
                let bucket = self.bucket(parts);
                let owner = self.owner(bucket, *first_rank);
                let Some((table, row)) = split else { return owner };
                let table = self.table(*table);
                let flags = self.asm.load(table, Table::SPLIT);
                let flag = self.asm.add(flags, bucket);
                let is_split = self.asm.load8(flag);
                let Some(row) = row else { return self.asm.select(is_split, all, owner) };
                let part = self.bucket(row);
                let part = self.asm.add(bucket, part);
                let part = self.asm.and(part, BUCKETS - 1);
                let dealt = self.owner(part, *first_rank);
                self.asm.select(is_split, dealt, owner)
            }
        }
    }

    pub fn route(&mut self, to: &Destination, errand: Errand) {
        let (rank, own) = (self.destination(to, errand), self.asm.load32(self.machine, offset_of!(Machine, rank)));
        let (is_here, here, sent) = (self.asm.eq(rank, own), self.asm.block(), self.asm.block());
        self.asm.jump_if(is_here, here, &[]);
        self.send(self.step + 1, rank, errand, sent);
        self.asm.at(sent);
        let is_here_too = self.asm.eq(rank, OTHER_RANKS);
        self.after_errand = (errand == Errand::Insert).then(|| self.asm.block());
        self.asm.branch(is_here_too, (here, &[]), (self.after_errand.unwrap_or(self.next), &[]));
        self.asm.at(here);
    }
}
