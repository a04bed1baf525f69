//! Emits typed operators and calls of functors. Integers of 63 bits stay in registers, and all else goes to a helper.

use std::mem::offset_of;

use cranelift_codegen::ir::{Block, InstBuilder, Value};
use slog_frontend::builtin::Linkage;
use slog_frontend::intrinsic::{Intrinsic, Operator, Primitive};

use crate::builtins::{self, FAULTED, NO_MATCH};
use crate::emitter::Emitter;
use crate::machine::Machine;

fn has_code(Intrinsic { operator, on }: Intrinsic) -> bool {
    use Operator::*;
    on.is_integer()
        && matches!(operator, Add | Subtract | Multiply | Divide | Remainder | BitAnd | BitOr | BitXor | Less | AtMost)
}

impl Emitter<'_, '_, '_> {
    /// What a test gives means nothing.
    pub fn intrinsic(&mut self, intrinsic: Intrinsic, inputs: &[Value]) -> Value {
        let slowly = |this: &mut Self| this.apply(builtins::intrinsic as _, intrinsic.code(), inputs);
        if !has_code(intrinsic) {
            return slowly(self);
        }
        self.on_small(inputs, |this, unusual| this.on_small_integers(intrinsic, inputs[0], inputs[1], unusual), slowly)
    }

    pub fn foreign(&mut self, Linkage { index, is_integral, .. }: Linkage, inputs: &[Value]) -> Value {
        let slowly = |this: &mut Self| this.apply(builtins::foreign as _, index.into(), inputs);
        if !is_integral {
            return slowly(self);
        }
        let directly = |this: &mut Self, unusual| {
            let addresses = this.asm.load(this.machine, offset_of!(Machine, functors));
            let address = this.asm.load(addresses, 8 * usize::from(index));
            this.asm.jump_unless(address, unusual, &[]);
            let integers = Vec::from_iter(inputs.iter().map(|&input| this.asm.sar(input, 1)));
            let (result, (done, [tagged])) = (this.asm.call_address(address, &integers), this.asm.block_with());
            let (doubled, is_large) = this.asm.builder.ins().sadd_overflow(result, result);
            this.asm.jump_unless(is_large, done, &[doubled]);
            let large = this.asm.call(builtins::large_integer as _, &[this.machine, result]);
            this.wait_if_told(large);
            this.asm.fall_into(done, &[large]);
            tagged
        };
        self.on_small(inputs, directly, slowly)
    }

    /// Takes the first way if all the inputs are integers of 63 bits, and it does not go to the block that it is given.
    fn on_small(
        &mut self,
        inputs: &[Value],
        quickly: impl FnOnce(&mut Self, Block) -> Value,
        slowly: impl FnOnce(&mut Self) -> Value,
    ) -> Value {
        let (unusual, (done, [result]), zero) = (self.asm.cold_block(), self.asm.block_with(), self.asm.constant(0));
        let any = inputs.iter().fold(zero, |any, &input| self.asm.or(any, input));
        let has_key = self.asm.and(any, 1);
        self.asm.jump_if(has_key, unusual, &[]);
        let quick = quickly(self, unusual);
        self.asm.jump(done, &[quick]);
        self.asm.at(unusual);
        let slow = slowly(self);
        self.asm.fall_into(done, &[slow]);
        result
    }

    fn on_small_integers(&mut self, it: Intrinsic, left: Value, right: Value, unusual: Block) -> Value {
        use Operator::*;
        let (result, overflowed) = match it.operator {
            Add => self.asm.builder.ins().sadd_overflow(left, right),
            Subtract => self.asm.builder.ins().ssub_overflow(left, right),
            Multiply => {
                let half = self.asm.sar(left, 1);
                self.asm.builder.ins().smul_overflow(half, right)
            }
            Divide | Remainder => {
                self.require(right);
                let either = self.asm.or(left, right);
                let is_negative = self.asm.less(either, 0);
                self.asm.jump_if(is_negative, unusual, &[]);
                if it.operator == Remainder {
                    return self.asm.srem(left, right);
                }
                let quotient = self.asm.sdiv(left, right);
                return self.asm.shl(quotient, 1);
            }
            BitAnd => return self.asm.and(left, right),
            BitOr => return self.asm.or(left, right),
            BitXor => return self.asm.xor(left, right),
            _ => {
                // Doubling keeps both orders.
                let (low, high) = if it.operator == Less { (left, right) } else { (right, left) };
                let is_less =
                    if it.on == Primitive::Signed { self.asm.less(low, high) } else { self.asm.below(low, high) };
                if it.operator == Less {
                    self.require(is_less)
                } else {
                    self.refuse(is_less)
                }
                return left;
            }
        };
        self.asm.jump_if(overflowed, unusual, &[]);
        result
    }

    pub fn apply(&mut self, helper: *const (), code: usize, inputs: &[Value]) -> Value {
        let operands = self.asm.scratch(8 * inputs.len().max(1));
        inputs.iter().enumerate().for_each(|(at, &input)| self.asm.store(operands, 8 * at, input));
        let (code, count) = (self.asm.constant(code), self.asm.constant(inputs.len()));
        let answer = self.asm.call(helper, &[self.machine, code, operands, count]);
        self.wait_if_told(answer);
        let (is_no_match, has_faulted) = (self.asm.eq(answer, NO_MATCH), self.asm.eq(answer, FAULTED));
        self.asm.jump_if(has_faulted, self.failed, &[]);
        self.refuse(is_no_match);
        answer
    }
}
