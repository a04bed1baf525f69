//! Emits the built-ins. They work on tagged values, in which an integer is doubled: so the machine's own overflow is
//! exactly the overflow of 63 bits.

use cranelift_codegen::ir::{InstBuilder, Value};
use slog_frontend::builtin::Builtin;
use slog_frontend::plan::ir::{Operand, Reg};
use slog_rt::values::keys::{LARGE_INT, STRING};
use slog_rt::word::{FIRST_KEY, FIRST_WORD};

use crate::emitter::Emitter;
use crate::helpers::{self, TEXT_OPS};

impl Emitter<'_, '_, '_> {
    pub fn unpack(&mut self, word: Operand, tagged: Reg) {
        let (word, (done, [result])) = (self.value(word), self.asm.block_with());
        let small = self.asm.add(word, self.linker.target.small_ints.lowest - FIRST_WORD as i64);
        let (small, is_small) = (self.asm.shl(small, 1), self.asm.below(word, FIRST_KEY));
        self.asm.jump_if(is_small, done, &[small]);
        let (tag, doubled) = (self.tag_of(word), self.asm.shl(word, 1));
        let (is_integer, key) = (self.asm.eq(tag, LARGE_INT), self.asm.or(doubled, 1));
        self.asm.jump_unless(is_integer, done, &[key]);
        let large = self.asm.call(helpers::unpack_large as _, &[self.machine, word]);
        self.wait_if_told(large);
        self.asm.fall_into(done, &[large]);
        self.regs.insert(tagged, result);
    }

    pub fn pack(&mut self, tagged: Operand, word: Reg) {
        let (tagged, (done, [result]), small_ints) =
            (self.value(tagged), self.asm.block_with(), self.linker.target.small_ints);
        let (half, key, is_key) = (self.asm.sar(tagged, 1), self.asm.shr(tagged, 1), self.asm.and(tagged, 1));
        self.asm.jump_if(is_key, done, &[key]);
        let offset = self.asm.sub(half, small_ints.lowest);
        let (is_small, small) = (self.asm.below(offset, small_ints.count), self.asm.add(offset, FIRST_WORD));
        self.asm.jump_if(is_small, done, &[small]);
        let large = self.asm.call(helpers::pack_large as _, &[self.machine, tagged]);
        self.wait_if_told(large);
        self.asm.fall_into(done, &[large]);
        self.regs.insert(word, result);
    }

    pub fn compute(&mut self, builtin: Builtin, inputs: &[Operand], outputs: &[Reg], strict: bool) {
        use Builtin::*;
        let inputs = self.values(inputs);
        let results = match builtin {
            Text(op) => {
                let (frame, op) =
                    (self.open_frame(), TEXT_OPS.iter().position(|&other| other == op).expect("every one is listed"));
                self.push_results(frame, inputs);
                let op = self.asm.constant(op);
                let status = self.asm.call(helpers::text as _, &[self.machine, frame, op]);
                return self.each_result(status, frame, outputs);
            }
            IsNumber | NotNumber | IsString | NotString | IsList => return self.test_kind(builtin, inputs[0]),
            Equal => inputs,
            IfThenElse => vec![self.asm.select(inputs[0], inputs[1], inputs[2])],
            Depth => {
                let depth = self.asm.call(helpers::depth as _, &[self.machine, inputs[0]]);
                self.wait_if_told(depth);
                vec![depth]
            }
            _ => self.on_integers(builtin, inputs[0], inputs[1], strict),
        };
        self.regs.extend(outputs.iter().copied().zip(results));
    }

    fn test_kind(&mut self, builtin: Builtin, tagged: Value) {
        let (is_key, key) = (self.asm.and(tagged, 1), self.asm.shr(tagged, 1));
        let word = self.asm.select(is_key, key, 0);
        let tag = self.tag_of(word);
        let holds = match builtin {
            Builtin::IsNumber => self.asm.eq(is_key, 0),
            Builtin::NotNumber => is_key,
            Builtin::IsString => self.asm.eq(tag, STRING),
            Builtin::NotString => self.asm.ne(tag, STRING),
            _ => {
                let [cons, nil] = self.linker.target.list_tags.map(|list| self.asm.eq(tag, list));
                self.asm.or(cons, nil)
            }
        };
        self.require(holds);
    }

    fn checked(&mut self, (result, overflowed): (Value, Value), strict: bool) -> Value {
        if strict {
            self.fail_if(overflowed, true)
        } else {
            self.refuse(overflowed)
        }
        result
    }

    fn multiply(&mut self, left: Value, right: Value, strict: bool) -> Value {
        let product = self.asm.builder.ins().smul_overflow(left, right);
        self.checked(product, strict)
    }

    fn quotient(&mut self, left: Value, right: Value, strict: bool) -> Value {
        // Both are even, so the divisor is never -1, and the division cannot trap.
        let quotient = self.asm.sdiv(left, right);
        let doubled = self.asm.builder.ins().sadd_overflow(quotient, quotient);
        self.checked(doubled, strict)
    }

    fn on_integers(&mut self, builtin: Builtin, left: Value, right: Value, strict: bool) -> Vec<Value> {
        use Builtin::*;
        let either = self.asm.or(left, right);
        let has_key = self.asm.and(either, 1);
        self.refuse(has_key);
        if matches!(builtin, Divide | Remainder | DivRem) {
            self.require(right);
        }
        let result = match builtin {
            Add | Subtract => {
                let instructions = self.asm.builder.ins();
                let result = if builtin == Add {
                    instructions.sadd_overflow(left, right)
                } else {
                    instructions.ssub_overflow(left, right)
                };
                self.checked(result, strict)
            }
            Multiply => {
                let half = self.asm.sar(left, 1);
                self.multiply(half, right, strict)
            }
            Divide => self.quotient(left, right, strict),
            Remainder => self.asm.srem(left, right),
            DivRem => return vec![self.quotient(left, right, strict), self.asm.srem(left, right)],
            Power => self.power(left, right, strict),
            Min => self.asm.min(left, right),
            Max => self.asm.max(left, right),
            BitAnd => self.asm.and(left, right),
            BitOr => self.asm.or(left, right),
            BitXor => self.asm.xor(left, right),
            Range => {
                let value = self.asm.repeat(left, right, 2, &mut self.next);
                self.charge(1);
                value
            }
            Less | AtMost | Greater | AtLeast => {
                let (low, high) = if matches!(builtin, Less | AtMost) { (left, right) } else { (right, left) };
                let holds = if matches!(builtin, Less | Greater) {
                    self.asm.less(low, high)
                } else {
                    self.asm.at_most(low, high)
                };
                self.require(holds);
                return Vec::new();
            }
            _ => unreachable!("the planner rewrites {builtin:?}"),
        };
        vec![result]
    }

    /// By squaring. The base is squared only if more of the exponent is left, so no overflow is spurious.
    fn power(&mut self, base: Value, exponent: Value, strict: bool) -> Value {
        let is_negative = self.asm.less(exponent, 0);
        self.refuse(is_negative);
        let ((round, [product, square, bits]), done) = (self.asm.block_with(), self.asm.block());
        let start = [self.asm.constant(1 << 1), self.asm.sar(base, 1), self.asm.sar(exponent, 1)];
        self.asm.fall_into(round, &start);
        let is_odd = self.asm.and(bits, 1);
        let factor = self.asm.select(is_odd, square, 1);
        let (product, rest) = (self.multiply(product, factor, strict), self.asm.shr(bits, 1));
        self.asm.jump_unless(rest, done, &[]);
        let square = self.multiply(square, square, strict);
        self.asm.jump(round, &[product, square, rest]);
        self.asm.at(done);
        product
    }
}
