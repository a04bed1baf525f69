//! Inserts into large tables, put off until there are enough to wait for memory together.
//!
//! An insert follows a chain: a slot, a record, a set. Taken alone, each link is a cache miss. Here one pass starts to
//! fetch a link for all the inserts, and the next pass finds it there.

use crate::set::Set;
use crate::table::{Hash, Table, hash};
use crate::word::Word;

pub const CAPACITY: usize = 64;
pub const WIDEST_KEY: usize = 8;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Insert {
    pub table: *mut Table,
    pub facts: Set,
    pub key: [Word; WIDEST_KEY],
    hash: Hash,
}

#[repr(C)]
pub struct Inserts {
    pub count: usize,
    pub waiting: [Insert; CAPACITY],
}

// SAFETY: inserts wait only while a kernel runs, so none does when this moves to another thread.
unsafe impl Send for Inserts {}

impl Default for Inserts {
    fn default() -> Self {
        let none = Insert { table: std::ptr::null_mut(), facts: Set::EMPTY, key: [0; _], hash: Hash::default() };
        Self { count: 0, waiting: [none; _] }
    }
}

impl Inserts {
    /// # Safety
    /// The tables and the facts of the waiting inserts are alive, and nothing borrows the tables.
    pub unsafe fn perform(&mut self) {
        let (inserts, mut records) = (&mut self.waiting[..std::mem::take(&mut self.count)], [0; CAPACITY]);
        // SAFETY: the caller's promise. Each borrow ends before the next begins.
        let table = |insert: &Insert| unsafe { &mut *insert.table };
        for insert in &mut *inserts {
            insert.hash = hash(&insert.key[..table(insert).shape.width]);
            table(insert).prefetch_slots(insert.hash);
            insert.facts.prefetch();
        }
        for insert in &*inserts {
            let table = table(insert);
            if let Some(record) = table.guess(insert.hash) {
                table.prefetch(record);
                table.agenda.iter().for_each(|agenda| agenda.prefetch(record, false));
            }
        }
        for (insert, record) in inserts.iter().zip(&mut records) {
            let table = table(insert);
            *record = table.upsert_hashed(&insert.key[..table.shape.width], insert.hash);
            table.set(*record).prefetch_for(insert.facts.span()[0]);
        }
        inserts.iter().zip(records).for_each(|(insert, record)| table(insert).add_set(record, insert.facts));
    }
}
