//! Walks a kernel's steps, with no code. Most kernels of a large program end before they have done the work that compiling
//! them would cost.
//!
//! It queues inserts and counts rows as the code would. It may give up in the middle of an entry, which the code then reads again.

use slog_frontend::builtin::Builtin;
use slog_frontend::plan::ir::{self, Class, Kernel, Operand, Reg, Step, Window};
use slog_rt::set::{Chunk, Set};
use slog_rt::table::insert::NO_SOURCE;
use slog_rt::table::{Entry, Listing, Table, TableId};
use slog_rt::values::keys::FIRST_TABLE;
use slog_rt::word::{FIRST_WORD, Limb, Tagged, Word, key_in};
use smallvec::SmallVec;

use crate::evaluate::{self, Failed};
use crate::machine::{Input, Machine};
use crate::ranges;

/// Each step may take a frame of the stack.
const MOST_STEPS: usize = 256;

/// Whether it stays on one rank, and calls no computed relation.
pub fn can_walk(kernel: &Kernel) -> bool {
    fn knows(step: &Step) -> bool {
        match step {
            Step::Route { .. } | Step::Call { .. } | Step::Yield(_) => false,
            Step::Unless(steps) | Step::Exists(steps) | Step::Gather { steps, .. } => steps.iter().all(knows),
            _ => true,
        }
    }
    !kernel.may_wait && kernel.steps.len() <= MOST_STEPS && kernel.steps.iter().all(knows)
}

/// How a walk ended, with how many entries it has done with.
pub enum Walked {
    Read(usize),
    OutOfSteps(usize),
    Failed,
}

/// Why some steps end before their last match.
enum Stop {
    Matched,
    OutOfSteps,
    Failed,
}

impl From<Failed> for Stop {
    fn from(_: Failed) -> Self {
        Self::Failed
    }
}

type Flow<T = ()> = Result<T, Stop>;

/// What is done with a match of all the steps.
enum Goal<'a> {
    Nothing,
    Stop,
    Gather(&'a [Operand], &'a mut Vec<Limb>),
}

pub struct Walker<'w, 'a, 'b, C> {
    machine: &'w mut Machine<'a, 'b>,
    kernel: &'w Kernel,
    /// A word or a tagged value is in the low half.
    regs: Vec<C>,
    key: Vec<Limb>,
    source_record: u32,
    steps_left: &'w mut i64,
}

impl<'w, 'a, 'b, C: Chunk> Walker<'w, 'a, 'b, C> {
    /// # Safety
    /// As for `Worker::run`, and [`can_walk`] holds.
    pub unsafe fn walk(machine: &'w mut Machine<'a, 'b>, kernel: &'w Kernel, steps_left: &'w mut i64) -> Walked {
        let input = machine.call.input;
        let mut walker = Self {
            machine,
            kernel,
            regs: vec![C::default(); kernel.reg_count as usize],
            key: Vec::new(),
            source_record: NO_SOURCE,
            steps_left,
        };
        let ending = |stop, read| if let Stop::OutOfSteps = stop { Walked::OutOfSteps(read) } else { Walked::Failed };
        if walker.charge(1).is_err() {
            return Walked::Failed;
        }
        let Input::Entries(entries) = input else {
            return walker.run(&kernel.steps, &mut Goal::Nothing).map_or_else(|it| ending(it, 0), |()| Walked::Read(1));
        };
        for (read, entry) in entries.iter().enumerate() {
            if walker.machine.must_pause != 0 {
                return Walked::Read(read);
            }
            if let Err(stop) = walker.read(entry) {
                return ending(stop, read);
            }
        }
        Walked::Read(entries.len())
    }

    fn read(&mut self, entry: &Entry) -> Flow {
        let (kernel, record) = (self.kernel, entry.record());
        let source = kernel.source.as_ref().expect("entries come from a source");
        (self.machine.position, self.source_record) = (std::ptr::from_ref(entry).cast(), record);
        self.charge(1)?;
        self.bind_key(source.table, record, &source.key);
        self.set(source.payload, entry.payload());
        self.run(&kernel.steps, &mut Goal::Nothing)
    }

    fn charge(&mut self, rows: usize) -> Flow {
        self.machine.fuel -= rows as i64;
        if self.machine.fuel >= 0 || self.machine.refuel() { Ok(()) } else { Err(Stop::Failed) }
    }

    fn spend(&mut self) -> Flow {
        *self.steps_left -= 1;
        if *self.steps_left < 0 { Err(Stop::OutOfSteps) } else { Ok(()) }
    }

    fn get(&self, reg: Reg) -> C {
        self.regs[reg.0 as usize]
    }

    fn set(&mut self, reg: Reg, value: C) {
        self.regs[reg.0 as usize] = value;
    }

    fn word(&self, operand: Operand) -> Word {
        match operand {
            Operand::Reg(reg) => self.get(reg).low(),
            Operand::Word(word) => word,
            Operand::Tagged(tagged) => tagged as Word,
        }
    }

    fn set_word(&mut self, reg: Reg, word: Word) {
        self.set(reg, C::new(word, 0));
    }

    fn view(&self, handle: C) -> Set<'_, C> {
        // SAFETY: a set is freed only after the call, and changed only by a flush, which ends this borrow.
        unsafe { Set::from_handle(handle) }
    }

    fn table(&self, table: ir::Table) -> &Table {
        self.machine.loan.get(TableId(table.id))
    }

    /// Makes these the present key.
    #[inline]
    fn load_key(&mut self, words: &[Operand]) {
        self.key.clear();
        for &operand in words {
            let word = self.word(operand);
            C::WIDTH.push(&mut self.key, word);
        }
    }

    #[inline]
    fn find(&mut self, table: ir::Table, key: &[Operand]) -> Option<C> {
        self.load_key(key);
        let table = self.table(table);
        table.find(&self.key).map(|record| table.payload(record))
    }

    #[inline]
    fn bind_key(&mut self, table: ir::Table, record: u32, regs: &[Option<Reg>]) {
        let row = C::WIDTH.row(self.machine.loan.get(TableId(table.id)).key(record).limbs);
        for (at, reg) in regs.iter().enumerate() {
            reg.inspect(|reg| self.regs[reg.0 as usize] = C::new(row.get(at), 0));
        }
    }

    fn bind_record(&mut self, table: ir::Table, record: u32, key: &[Option<Reg>], payload: Reg) {
        self.bind_key(table, record, key);
        self.set(payload, self.table(table).payload(record));
    }

    fn run(&mut self, steps: &[Step], goal: &mut Goal) -> Flow {
        for (at, step) in steps.iter().enumerate() {
            self.spend()?;
            let rest = &steps[at + 1..];
            match step {
                Step::Same { left, right, wanted } if (self.word(*left) == self.word(*right)) == *wanted => {}
                Step::Same { .. } => return Ok(()),
                Step::Each { first_only: false, .. }
                | Step::Chunks { first_only: false, .. }
                | Step::Between { .. }
                | Step::Words { .. }
                | Step::Compute { .. } => return self.each_match(step, &mut |this| this.run(rest, goal)),
                _ if !self.matches(step, rest)? => return Ok(()),
                _ => {}
            }
        }
        match goal {
            Goal::Nothing => {}
            Goal::Stop => return Err(Stop::Matched),
            Goal::Gather(key, keys) => C::WIDTH.extend(keys, key.iter().map(|&word| self.word(word))),
        }
        Ok(())
    }

    /// For a step that matches at most once.
    fn matches(&mut self, step: &Step, rest: &[Step]) -> Flow<bool> {
        let has_match = |flow: Flow| if let Err(Stop::Matched) = flow { Ok(true) } else { flow.map(|()| false) };
        let values = self.machine.values;
        let (reg, value) = match *step {
            Step::Find { table, ref key, payload, or_empty } => {
                (payload, self.find(table, key).or(or_empty.then(C::default)))
            }
            Step::IsFact { table, value } => return Ok(values.keys.tag(self.word(value)) == FIRST_TABLE + table.id),
            Step::Open { table, fact, ref fields } => {
                let record = values.keys.record(self.word(fact));
                for (reg, word) in fields.iter().zip(self.machine.loan.get(TableId(table.id)).fields(record)) {
                    reg.inspect(|reg| self.regs[reg.0 as usize] = C::new(word, 0));
                }
                return Ok(true);
            }
            Step::Single { word, chunk } => (chunk, Some(C::of(self.word(word)))),
            Step::Without { chunk, word, rest } => {
                let chunk = self.get(chunk);
                let mask = chunk.mask() & !self.view(chunk).meet(C::of(self.word(word)));
                (rest, (mask != 0).then(|| chunk.with_mask(mask)))
            }
            Step::Has { set, word, wanted } => return Ok(self.has(set, C::of(self.word(word)))? == wanted),

            Step::Unpack { word, tagged } => {
                (tagged, Some(C::new(values.tagged(self.word(word)).ok_or(Failed)? as Word, 0)))
            }
            Step::Pack { tagged, word } => {
                let tagged = self.word(tagged) as Tagged;
                (word, Some(C::new(key_in(tagged).or_else(|| values.int(tagged >> 1)).ok_or(Failed)?, 0)))
            }
            Step::Intern { table, ref fields, fact } => {
                self.load_key(fields);
                let key = self.machine.intern(TableId(table.id), &self.key);
                (fact, Some(C::new(key.map_err(|_| Failed)?, 0)))
            }
            Step::Gather { ref steps, table, ref key, list } => (list, self.gather(steps, (table, key), rest)?),
            Step::Insert { table, ref key, value } => return self.insert(table, key, value, rest),
            Step::Unless(ref steps) => return has_match(self.run(steps, &mut Goal::Stop)).map(|has| !has),
            Step::Exists(ref steps) => return has_match(self.run(steps, &mut Goal::Stop)),
            // A walk has all the shares, and is too short for repeats to matter.
            Step::Share(_) | Step::Distinct { .. } => return Ok(true),
            _ => return has_match(self.each_match(step, &mut |_| Err(Stop::Matched))),
        };
        Ok(value.inspect(|&value| self.set(reg, value)).is_some())
    }

    fn has(&mut self, set: Reg, chunk: C) -> Flow<bool> {
        let handle = self.get(set);
        if set.1 != Class::List {
            return Ok(self.view(handle).meet(chunk) != 0);
        }
        let mut has = false;
        self.each_chunk(handle, &mut |this, own| {
            has |= this.view(own).meet(chunk) != 0;
            Ok(())
        })?;
        Ok(has)
    }

    fn each_match(&mut self, step: &Step, then: &mut dyn FnMut(&mut Self) -> Flow) -> Flow {
        match *step {
            Step::Each { table, ref link, ref key, payload, .. } => {
                self.each_record(table, link.as_ref(), &mut |this, record| {
                    this.bind_record(table, record, key, payload);
                    then(this)
                })
            }
            Step::Between { table, ref link, ref operands, ref windows, ref key, payload, .. } => {
                self.records_between(link, operands, windows)?.into_iter().try_for_each(|record| {
                    self.charge(1)?;
                    self.bind_record(table, record, key, payload);
                    then(self)
                })
            }
            Step::Chunks { ref all, ref none, chunk, .. } => self.intersect(all, none, &mut |this, found| {
                this.set(chunk, found);
                then(this)
            }),
            Step::Words { chunk, word } => {
                self.charge(self.get(chunk).mask().count_ones() as usize)?;
                self.get(chunk).words().try_for_each(|found| {
                    self.set_word(word, found);
                    then(self)
                })
            }
            Step::Compute { builtin, ref inputs, ref outputs, overflow, site } => {
                let inputs = SmallVec::<[Tagged; 4]>::from_iter(inputs.iter().map(|&it| self.word(it) as Tagged));
                let results =
                    evaluate::builtin(self.machine, builtin, &inputs, (overflow, site as usize), outputs.len())?;
                results.try_for_each(|row| {
                    self.charge(usize::from(builtin == Builtin::Range))?;
                    self.spend()?;
                    outputs.iter().zip(row).for_each(|(&reg, &value)| self.set_word(reg, value as Word));
                    then(self)
                })
            }
            _ => unreachable!("{step:?} cannot be walked"),
        }
    }

    fn each_chunk(&mut self, set: C, visit: &mut dyn FnMut(&mut Self, C) -> Flow) -> Flow {
        let slots = self.view(set).span().len();
        self.charge(slots)?;
        for at in 0..slots {
            self.spend()?;
            // A flush may have changed the set in place.
            let chunk = self.view(set).span().get(at).copied().unwrap_or_default();
            if chunk.mask() != 0 {
                visit(self, chunk)?;
            }
        }
        Ok(())
    }

    fn each_record(
        &mut self,
        table: ir::Table,
        link: Option<&(ir::Table, Vec<Operand>)>,
        visit: &mut dyn FnMut(&mut Self, u32) -> Flow,
    ) -> Flow {
        let Some((link, key)) = link else {
            let count = self.table(table).record_count();
            self.charge(count as usize)?;
            return (0..count).try_for_each(|it| if self.table(table).is_hole(it) { Ok(()) } else { visit(self, it) });
        };
        let Some(records) = self.find(*link, key) else { return Ok(()) };
        self.each_chunk(records, &mut |this, chunk| {
            this.charge(8)?;
            chunk.words().try_for_each(|word| visit(this, (word - FIRST_WORD) as u32))
        })
    }

    fn records_between(
        &mut self,
        (link, group): &(ir::Table, Vec<Operand>),
        operands: &[Operand],
        windows: &[Window],
    ) -> Flow<Vec<u32>> {
        let group = SmallVec::<[Word; 8]>::from_iter(group.iter().map(|&it| self.word(it)));
        let operands = SmallVec::<[Tagged; 8]>::from_iter(operands.iter().map(|&it| self.word(it) as Tagged));
        let sorted = &self.machine.loan.get(TableId(link.id)).sorted;
        let slices = ranges::slices(sorted, self.machine.values, (&group, &operands), (windows, None)).ok_or(Failed)?;
        *self.steps_left -= slices.iter().map(|slice| slice.len() as i64).sum::<i64>();
        if *self.steps_left < 0 {
            return Err(Stop::OutOfSteps);
        }
        Ok(slices.into_iter().flatten().map(Listing::record).collect())
    }

    fn intersect(&mut self, all: &[Reg], none: &[Reg], visit: &mut dyn FnMut(&mut Self, C) -> Flow) -> Flow {
        let size = |at: &usize| self.view(self.get(all[*at])).span().len();
        let first = if all[0].1 == Class::Set { (0..all.len()).min_by_key(size).unwrap_or(0) } else { 0 };
        let mut sift = |this: &mut Self, chunk: C| {
            let meet = |set: &Reg| this.view(this.get(*set)).meet(chunk);
            let others = all[..first].iter().chain(&all[first + 1..]).map(meet);
            match others.chain(none.iter().map(|set| !meet(set))).fold(chunk.mask(), |mask, kept| mask & kept) {
                0 => Ok(()),
                mask => visit(this, chunk.with_mask(mask)),
            }
        };
        let set = self.get(all[first]);
        if all[0].1 == Class::Chunk { sift(self, set) } else { self.each_chunk(set, &mut sift) }
    }

    fn gather(
        &mut self,
        steps: &[Step],
        (table, key): (Option<ir::Table>, &[Operand]),
        rest: &[Step],
    ) -> Flow<Option<C>> {
        let mut keys = Vec::new();
        self.run(steps, &mut Goal::Gather(key, &mut keys))?;
        self.machine.gather(table.map(|table| TableId(table.id)), &keys);
        let later = rest.iter().filter(|step| matches!(step, Step::Gather { .. })).count();
        // SAFETY: a set lives until the call ends.
        let list = C::new(unsafe { self.machine.take_gathered::<C>(later) }, 0);
        Ok((!list.is_empty()).then_some(list))
    }

    /// Says whether there was anything to insert.
    fn insert(&mut self, table: ir::Table, key: &[Operand], value: Operand, rest: &[Step]) -> Flow<bool> {
        let facts = match value {
            Operand::Reg(chunk @ Reg(_, Class::Chunk)) => self.get(chunk),
            Operand::Reg(set @ Reg(_, Class::Set | Class::List)) => {
                self.charge(self.view(self.get(set)).span().len())?;
                self.get(set)
            }
            word => C::of(self.word(word)),
        };
        if facts.is_empty() {
            return Ok(false);
        }
        let is_recursive = self.kernel.source.as_ref().is_some_and(|source| source.table == table);
        let source = if is_recursive { self.source_record } else { NO_SOURCE };
        let later = rest.iter().filter(|step| matches!(step, Step::Insert { .. })).count();
        let output = self.machine.signature.outputs.len() - 1 - later;
        self.load_key(key);
        // SAFETY: a set lives until the call ends, and a gathered list until the queues have been flushed.
        unsafe { self.machine.enqueue(output, facts, source, &self.key) };
        Ok(true)
    }
}
