//! Emits all that depends on the width of words. A word is 64 bits in a register, however it is stored. A chunk, or the
//! handle of a set, is 64 bits if words are narrow, and has the words' high limb in 64 more if they are wide.

use cranelift_codegen::ir::types::{I64, I128};
use cranelift_codegen::ir::{InstBuilder, Type, Value};
use slog_rt::set::BLOCK_BITS;
use slog_rt::word::Width;

use crate::asm::{Asm, Operand};

impl Asm<'_> {
    pub fn is_wide(&self) -> bool {
        self.width == Width::Wide
    }

    pub fn word_bytes(&self) -> usize {
        4 * self.width.limbs()
    }

    pub fn chunk_bytes(&self) -> usize {
        2 * self.word_bytes()
    }

    pub fn chunk_type(&self) -> Type {
        if self.is_wide() { I128 } else { I64 }
    }

    pub fn load_word(&mut self, address: Value, offset: usize) -> Value {
        if !self.is_wide() {
            return self.load32(address, offset);
        }
        let swapped = self.load(address, offset);
        self.rotl(swapped, 32)
    }

    pub fn store_word(&mut self, address: Value, offset: usize, word: Value) {
        if !self.is_wide() {
            return self.store32(address, offset, word);
        }
        let swapped = self.rotl(word, 32);
        self.store(address, offset, swapped);
    }

    /// In the order in which they are stored.
    pub fn limbs(&mut self, word: Value) -> Vec<Value> {
        if self.is_wide() { vec![self.shr(word, 32), self.low_half(word)] } else { vec![word] }
    }

    /// The 64 bits of a chunk that have its mask, or of a set that say whether it is on the heap.
    pub fn low(&mut self, chunk: Value) -> Value {
        if self.is_wide() { self.builder.ins().isplit(chunk).0 } else { chunk }
    }

    pub fn high(&mut self, chunk: Value) -> Option<Value> {
        self.is_wide().then(|| self.builder.ins().isplit(chunk).1)
    }

    /// A chunk from its parts. The high one is emitted only if words are wide.
    pub fn join<T: Operand>(&mut self, low: impl Operand, high: impl FnOnce(&mut Self) -> T) -> Value {
        let low = low.value(self);
        if !self.is_wide() {
            return low;
        }
        let high = high(self).value(self);
        self.builder.ins().iconcat(low, high)
    }

    /// A set that is empty, or on the heap.
    pub fn handle(&mut self, low: impl Operand) -> Value {
        self.join(low, |_| 0)
    }

    pub fn with_low(&mut self, chunk: Value, low: Value) -> Value {
        self.join(low, |asm| asm.builder.ins().isplit(chunk).1)
    }

    pub fn load_chunk(&mut self, address: Value, offset: usize) -> Value {
        let low = self.load(address, offset);
        self.join(low, |asm| asm.load(address, offset + 8))
    }

    pub fn store_chunk(&mut self, address: Value, offset: usize, chunk: Value) {
        let (low, high) = (self.low(chunk), self.high(chunk));
        self.store(address, offset, low);
        high.inspect(|&high| self.store(address, offset + 8, high));
    }

    pub fn mask(&mut self, chunk: Value) -> Value {
        let low = self.low(chunk);
        self.low_half(low)
    }

    pub fn is_on_heap(&mut self, set: Value) -> Value {
        let low = self.low(set);
        self.less(low, 0)
    }

    pub fn chunk_of(&mut self, word: Value) -> Value {
        let limb = if self.is_wide() { self.low_half(word) } else { word };
        let (block, bit) = (self.shr(limb, BLOCK_BITS), self.and(word, 31));
        let (block, mask) = (self.shl(block, 32), self.shl(1, bit));
        let low = self.or(block, mask);
        self.join(low, |asm| asm.shr(word, 32))
    }

    pub fn block_of(&mut self, chunk: Value) -> Value {
        let low = self.low(chunk);
        let block = self.shr(low, 32);
        let Some(high) = self.high(chunk) else { return block };
        let high = self.shl(high, 32 - BLOCK_BITS);
        self.or(high, block)
    }

    /// Zero if two chunks have one block.
    pub fn block_difference(&mut self, left: Value, right: Value) -> Value {
        let lows = (self.low(left), self.low(right));
        let difference = self.xor(lows.0, lows.1);
        let difference = self.shr(difference, 32);
        let Some((left, right)) = self.high(left).zip(self.high(right)) else { return difference };
        let highs = self.xor(left, right);
        self.or(difference, highs)
    }
}
