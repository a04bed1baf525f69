//! Interns nested facts in a table of identities, and keeps its mirrors up to date.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::core::Table;
use super::identities::{Refusal, Run, shortest_run};
use crate::values::keys::{Keys, Tag};
use crate::word::{Limb, Word};

impl Table {
    /// The key of a fact, unless the keys have run out.
    #[inline]
    pub(crate) fn intern(&mut self, fields: &[Limb], keys: &Keys, tag: Tag) -> Option<Word> {
        assert!(self.shape().has_identities);
        let record = self.records.upsert(fields, &self.pool);
        if self.records.identity(record) == 0 {
            self.records.set_identity(record, self.pages.key(record, keys, tag)?);
            self.facts += 1;
        }
        Some(self.records.identity(record))
    }

    /// As `intern`, while the table is shared. The run must then be given to [`Self::end_run`].
    #[inline]
    pub(crate) fn intern_shared(&self, run: &mut Run, fields: &[Limb], keys: &Keys, tag: Tag) -> Result<Word, Refusal> {
        assert!(self.shape().has_identities && fields.len() == self.shape().key_limbs);
        let shortest = shortest_run(self.facts as u32, self.record_count());
        self.pages.intern(&self.records, (run, shortest), fields, (keys, tag))
    }

    pub(crate) fn end_run(&mut self, run: Run) {
        self.records.commit();
        self.records.fault_ahead(&self.pool);
        self.facts += u64::from(run.interned);
        if self.records.is_full() {
            self.grow();
        }
    }

    #[inline]
    pub(crate) fn find_fact(&self, fields: &[Limb]) -> Option<Word> {
        self.records.find(fields).map(|record| self.records.identity(record))
    }

    pub fn unmirrored(&self) -> Range<u32> {
        self.mirrored..self.record_count()
    }

    /// The records that the mirrors lack, end to end.
    pub fn take_unmirrored(&mut self) -> Vec<Limb> {
        let limbs =
            self.unmirrored().flat_map(|record| self.records.words(record)).map(|limb| limb.load(Relaxed)).collect();
        self.mirrored = self.record_count();
        limbs
    }

    pub(crate) fn extend_mirror(&mut self, records: &[Limb], keys: &Keys, tag: Tag) {
        let shape = self.shape();
        for (fields, key) in records.chunks(shape.stride()).map(|record| record.split_at(shape.key_limbs)) {
            let key = shape.width.row(key).get(0);
            keys.learn_record(key, tag, self.records.push_fact(fields, key, &self.pool));
        }
    }

    /// Records the key that another rank gave to a fact that this rank owns from now on.
    pub fn adopt(&mut self, fields: &[Limb], key: Word) {
        if self.shape().has_identities && self.records.find(fields).is_none() {
            let record = self.records.upsert(fields, &self.pool);
            self.records.set_identity(record, key);
        }
    }
}
