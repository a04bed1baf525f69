//! Emits the reading of a key's tag, record and owner, as `slog_rt::values::keys` lays them out.

use std::mem::offset_of;

use cranelift_codegen::ir::Value;
use slog_numbers::float::PACKED;
use slog_rt::values::keys::{BUCKET_SHIFT, FLOAT, PAGE_BITS, PAGE_MASK, TAG_MASK, keys_per_rank};
use slog_rt::word::FIRST_KEY;

use crate::emitter::Emitter;
use crate::machine::Machine;

impl Emitter<'_, '_, '_> {
    /// What `narrow` makes of a word, unless that is a wide key.
    fn by_width(
        &mut self,
        word: Value,
        narrow: impl FnOnce(&mut Self, Value) -> Value,
        wide: impl FnOnce(&mut Self) -> Value,
    ) -> Value {
        if !self.asm.is_wide() {
            return narrow(self, word);
        }
        let high = self.asm.shr(word, 32);
        let harmless = self.asm.select(high, 0, word);
        let (narrow, wide) = (narrow(self, harmless), wide(self));
        self.asm.select(high, wide, narrow)
    }

    fn page_entry(&mut self, word: Value, offset: usize) -> Value {
        let (pages, page) = (self.asm.load(self.machine, offset_of!(Machine, pages)), self.asm.shr(word, PAGE_BITS));
        let entry = self.asm.element(pages, page, 8);
        self.asm.load32(entry, offset)
    }

    pub fn tag_of(&mut self, word: Value) -> Value {
        let wide = |it: &mut Self| {
            let high = it.asm.shr(word, 32);
            let (tag, is_key) = (it.asm.and(high, TAG_MASK), it.asm.below(word, PACKED));
            it.asm.select(is_key, tag, FLOAT)
        };
        self.by_width(word, |it, word| it.page_entry(word, 0), wide)
    }

    pub fn record_of(&mut self, key: Value) -> Value {
        let narrow = |it: &mut Self, key| {
            let (first, offset) = (it.page_entry(key, 4), it.asm.and(key, PAGE_MASK));
            it.asm.add(first, offset)
        };
        self.by_width(key, narrow, |it| it.asm.low_half(key))
    }

    pub fn owner_of(&mut self, key: Value) -> Value {
        let narrow = |it: &mut Self, key| {
            let offset = it.asm.sub(key, FIRST_KEY);
            it.asm.udiv(offset, keys_per_rank(it.linker.target.ranks))
        };
        self.by_width(key, narrow, |it| it.asm.shr(key, BUCKET_SHIFT))
    }
}
