//! A table of *witnesses* keeps the first few words of each group, and turns the rest away. Any two show that a group has a word
//! other than `x`, whatever that is.

use super::hash::Hash;
use super::insert::{self, ACCOUNT, KEY};
use super::writer::{Full, Lookup, Writer};
use crate::set::Chunk;
use crate::with_chunk;
use crate::word::Limb;

impl Writer<'_> {
    /// As [`Self::insert`], until a group has `enough` words.
    ///
    /// # Safety
    /// The sets of the inserts are alive, and none is the table's own.
    pub unsafe fn insert_witnesses(
        &mut self,
        enough: usize,
        inserts: &mut &[Limb],
        lists: u64,
        accounts: &mut [u64],
    ) -> Result<(), Full> {
        let (limbs, width) = (self.records.shape().key_limbs, self.records.shape().width);
        while let Some((insert, rest)) = inserts.split_at_checked(insert::stride(limbs, width)) {
            let mut lookup = [Lookup { hash: Hash::of(&insert[KEY..][..limbs]), at: KEY as u32, record: 0 }];
            self.locate(&mut lookup, insert, limbs)?;
            let before = self.tally.facts;
            with_chunk!(width, |C| {
                // SAFETY: the caller's promise.
                let (facts, mut target) = (unsafe { insert::set::<C>(insert, lists) }, self.target::<C>(&lookup[0]));
                let mut words = facts.chunks().flat_map(C::words);
                while target.set.view().count() < enough as u64
                    && let Some(word) = words.next()
                {
                    target.add_chunk(C::of(word));
                }
            });
            accounts[insert[ACCOUNT] as usize] += self.tally.facts - before;
            *inserts = rest;
        }
        Ok(())
    }
}
