//! The table of an *equivalence*, as a union-find. Each key's set is its class, and all of a class's records hold the one set,
//! so readers see every pair while the memory is linear. A union moves the smaller class into the larger.
//!
//! Telling each member of every union would be quadratic, so a class notes what has joined it, and its members fire that once
//! the table is otherwise at rest.

use super::agenda::Agenda;
use super::hash::Hash;
use super::insert::{self, ACCOUNT, KEY};
use super::queue::Effect;
use super::records::Records;
use super::shard::Shard;
use super::writer::{Full, Lookup, Writer};
use crate::set::{Chunk, OwnedSet, Scratch, WideChunk, compact, normalise};
use crate::with_chunk;
use crate::word::{Limb, Word};

#[derive(Default)]
struct Class {
    /// Records, in the order in which they joined. One that has only itself lists none.
    members: Vec<u32>,
    /// So many of them have fired, or will, all but `news`.
    told: usize,
    news: Vec<WideChunk>,
}

#[derive(Default)]
pub struct Classes {
    /// By record: its class's first record.
    roots: Vec<u32>,
    /// By root.
    classes: Vec<Option<Box<Class>>>,
    /// Roots whose members have not all been told, of which some may since have lost their classes.
    untold: Vec<u32>,
    /// Roots of the classes that have grown since the table was last aged.
    grown: Vec<u32>,
    scratch: Scratch,
}

/// Only a root's set is ever changed or retired. The other records have copies of its handle.
fn set_of<C: Chunk>(records: &Records, record: u32) -> *mut OwnedSet<C> {
    records.payload(record).cast()
}

impl Classes {
    fn size(&self, root: u32) -> usize {
        self.classes[root as usize].as_ref().map_or(1, |class| class.members.len())
    }

    fn take(&mut self, root: u32) -> Box<Class> {
        self.classes[root as usize]
            .take()
            .unwrap_or_else(|| Class { members: vec![root], told: 1, news: Vec::new() }.into())
    }

    pub fn bytes(&self) -> usize {
        16 * self.roots.len()
    }

    pub fn age(&mut self) {
        for root in std::mem::take(&mut self.untold) {
            self.classes[root as usize]
                .iter_mut()
                .for_each(|class| (class.told, class.news) = (class.members.len(), Vec::new()));
        }
        self.grown = Vec::new();
    }

    /// For a new agenda, which knows nothing of what has joined old records.
    pub fn forget_telling(&mut self) {
        self.untold.append(&mut self.grown);
        self.untold.sort_unstable();
        self.untold.dedup();
        self.grown.clone_from(&self.untold);
        self.untold.iter().for_each(|&root| self.classes[root as usize].iter_mut().for_each(|class| class.told = 0));
    }
}

/// Gives the members of each class that has grown their deltas. The table has only this shard.
pub fn tell_members(records: &Records, agenda: &mut Agenda, shard: &mut Shard) {
    let (Shard { classes: Some(own), heap, queue, .. }, mut effect) = (shard, Effect::default()) else { return };
    for root in own.untold.drain(..) {
        let Some(class) = &mut own.classes[root as usize] else { continue };
        with_chunk!(records.shape().width, |C| {
            let news = own.scratch.get::<C>();
            news.clear();
            news.extend(std::mem::take(&mut class.news).into_iter().map(Chunk::cast::<C>));
            normalise(news);
            // SAFETY: the caller holds the only shard, and so every set and group.
            let whole = unsafe { (*set_of::<C>(records, root)).view() };
            // A copy for each member would take nearly as much memory as all the pairs.
            let told = if 4 * news.len() < whole.span().len() || whole.span().len() == 1 { class.told } else { 0 };
            for (at, &record) in class.members.iter().enumerate().filter(|(_, it)| agenda.has_fired(**it)) {
                // SAFETY: as above.
                unsafe {
                    match at < told {
                        true if news.is_empty() => {}
                        true => agenda.feed(record, whole, news, (heap, queue, &mut effect)),
                        false => agenda.fire_again::<C>(record, (heap, queue, &mut effect)),
                    }
                }
            }
        });
        class.told = class.members.len();
    }
    agenda.absorb(effect);
}

impl Writer<'_> {
    pub fn has_classes(&mut self) -> bool {
        self.shard_count == 1 && self.shards[0].get_mut().classes.is_some()
    }

    fn classes(&mut self) -> &mut Classes {
        self.shards[0].get_mut().classes.as_mut().expect("it is an equivalence")
    }

    /// The root of a word's class. A new word is a class by itself.
    fn root<C: Chunk>(&mut self, word: Word) -> Result<u32, Full> {
        let limbs = [(word >> 32) as Limb, word as Limb];
        let key = &limbs[2 - C::WIDTH.limbs()..];
        let mut lookup = [Lookup { hash: Hash::of(key), at: 0, record: 0 }];
        self.locate(&mut lookup, key, key.len())?;
        let (record, own) = (lookup[0].record, self.classes());
        if let Some(&root) = own.roots.get(record as usize) {
            return Ok(root);
        }
        own.roots.push(record);
        own.classes.push(None);
        // SAFETY: the record has been located, and this writer has the only shard.
        unsafe { *set_of(self.records, record) = OwnedSet::<C>::of(word) };
        self.tally.facts += 1;
        Ok(record)
    }

    /// Returns the root of both together.
    fn merge<C: Chunk>(&mut self, mut roots: [u32; 2]) -> u32 {
        let (records, has_agenda) = (self.records, self.agenda.is_some());
        let Shard { classes: Some(own), heap, news, .. } = self.shards[0].get_mut() else { unreachable!() };
        roots.sort_by_key(|&root| (own.size(root), std::cmp::Reverse(root)));
        let ([small, large], [joining, mut class]) = (roots, roots.map(|root| own.take(root)));
        let (chunks, set) = (own.scratch.get::<C>(), set_of::<C>(records, large));
        // SAFETY: this writer has the only shard. The smaller set is retired once, and all copies of its handle are replaced.
        unsafe {
            let before = (*set).view().handle();
            compact((*set_of::<C>(records, small)).view().span(), chunks);
            (*set).add_all(chunks, news.get(), heap, None);
            heap.retire(set_of::<C>(records, small).read());
            let moved = if (*set).view().handle() == before { &[][..] } else { &class.members[1..] };
            moved.iter().chain(&joining.members).for_each(|&record| set_of(records, record).write(set.read()));
        }
        self.tally.facts += 2 * class.members.len() as u64 * joining.members.len() as u64;
        self.tally.touched |= 1;
        if class.told == class.members.len() {
            own.untold.push(large);
            own.grown.push(large);
        }
        class.news.extend(chunks.iter().filter(|_| has_agenda).map(|chunk| chunk.cast::<WideChunk>()));
        joining.members.iter().for_each(|&record| own.roots[record as usize] = large);
        class.members.extend(joining.members);
        own.classes[large as usize] = Some(class);
        large
    }

    /// Puts a word in one class with those of some chunks. If the table is full, this can be done again.
    pub fn unite<C: Chunk>(&mut self, word: Word, chunks: &[C]) -> Result<(), Full> {
        let mut root = self.root::<C>(word)?;
        for &chunk in chunks {
            // SAFETY: this writer has the only shard, and the borrow ends before any set changes.
            let missing = |records, root| chunk.mask() & !unsafe { (*set_of::<C>(records, root)).view() }.meet(chunk);
            while let Some(other) = chunk.with_mask(missing(self.records, root)).words().next() {
                let other = self.root::<C>(other)?;
                root = self.merge::<C>([root, other]);
            }
        }
        Ok(())
    }

    /// As [`Self::insert`], for an equivalence.
    ///
    /// # Safety
    /// The sets of the inserts are alive.
    pub unsafe fn unite_all(&mut self, inserts: &mut &[Limb], lists: u64, accounts: &mut [u64]) -> Result<(), Full> {
        let (width, mut copy) = (self.records.shape().width, Scratch::default());
        while let Some((insert, rest)) = inserts.split_at_checked(insert::stride(width.limbs(), width)) {
            let before = self.tally.facts;
            let outcome = with_chunk!(width, |C| {
                // SAFETY: the caller's promise. It is copied, since it may be one of those that this changes.
                compact(unsafe { insert::set::<C>(insert, lists) }.span(), copy.get());
                self.unite::<C>(width.row(&insert[KEY..]).get(0), copy.get())
            });
            accounts[insert[ACCOUNT] as usize] += self.tally.facts - before;
            outcome?;
            *inserts = rest;
        }
        Ok(())
    }
}
