//! Emits the built-ins. They work on tagged values, in which an integer is doubled: so the machine's own overflow is
//! exactly the overflow of 63 bits.

use std::mem::offset_of;

use cranelift_codegen::ir::{InstBuilder, Value};
use slog_frontend::builtin::{Builtin, Sort};
use slog_frontend::plan::ir::{OnOverflow, Operand, Reg};
use slog_rt::values::keys::{FLOAT, LARGE_INT, STRING};
use slog_rt::word::{FIRST_KEY, FIRST_WORD};

use crate::builtins::{self, NO_MATCH, OVERFLOWED};
use crate::emitter::Emitter;
use crate::machine::{Machine, Site};
use crate::{floats, helpers};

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

    pub fn compute(
        &mut self,
        builtin: Builtin,
        inputs: &[Operand],
        outputs: &[Reg],
        overflow: OnOverflow,
        site: usize,
    ) {
        use Builtin::*;
        let inputs = self.values(inputs);
        let results = match builtin {
            Text(_) => {
                let frame = self.open_frame();
                self.push_results(frame, inputs);
                let (builtin, site) = (self.asm.constant(builtin.number()), self.asm.constant(site));
                let status = self.asm.call(builtins::text as _, &[self.machine, frame, builtin, site]);
                return self.each_result(status, frame, outputs);
            }
            IsNumber | NotNumber | IsInteger | IsFloat | IsString | NotString | IsList => {
                return self.test_kind(builtin, inputs[0]);
            }
            Equal => inputs,
            IfThenElse => vec![self.asm.select(inputs[0], inputs[1], inputs[2])],
            Typed(intrinsic) => vec![self.intrinsic(intrinsic, &inputs)],
            Foreign(linkage) => vec![self.foreign(linkage, &inputs)],
            Registered(function) => vec![self.apply(crate::registered::call as _, function.number as usize, &inputs)],
            Depth | Ordinal => {
                let helper = if builtin == Depth { builtins::depth as _ } else { builtins::ordinal as _ };
                let measure = self.asm.call(helper, &[self.machine, inputs[0]]);
                self.wait_if_told(measure);
                vec![measure]
            }
            TermLess => {
                let holds = self.asm.call(builtins::term_less as _, &[self.machine, inputs[0], inputs[1]]);
                self.wait_if_told(holds);
                return self.require(holds);
            }
            _ => self.on_numbers(builtin, [inputs[0], inputs[inputs.len() - 1]], overflow, site),
        };
        self.regs.extend(outputs.iter().copied().zip(results));
    }

    fn test_kind(&mut self, builtin: Builtin, tagged: Value) {
        let (is_key, key) = (self.asm.and(tagged, 1), self.asm.shr(tagged, 1));
        let word = self.asm.select(is_key, key, 0);
        let tag = self.tag_of(word);
        let holds = match builtin {
            Builtin::IsNumber => self.asm.at_most(tag, FLOAT),
            Builtin::NotNumber => self.asm.less(FLOAT, tag),
            Builtin::IsInteger => self.asm.eq(is_key, 0),
            Builtin::IsFloat => self.asm.eq(tag, FLOAT),
            Builtin::IsString => self.asm.eq(tag, STRING),
            Builtin::NotString => self.asm.ne(tag, STRING),
            _ => {
                let [cons, nil] = self.linker.target.list_tags.map(|list| self.asm.eq(tag, list));
                self.asm.or(cons, nil)
            }
        };
        self.require(holds);
    }

    fn note_site(&mut self, site: usize, field: usize, value: impl crate::asm::Operand) {
        let sites = self.asm.load(self.machine, offset_of!(Machine, sites));
        self.asm.store(sites, site * size_of::<Site>() + field, value);
    }

    fn on_numbers(&mut self, builtin: Builtin, operands: [Value; 2], overflow: OnOverflow, site: usize) -> Vec<Value> {
        if builtins::is_always_general(builtin) {
            return vec![self.on_any(builtin, operands, overflow, site)];
        }
        let ([left, right], next) = (operands, self.next);
        let takes_floats = self.linker.target.has_floats && builtin.expects(0, 3) == Sort::Number;
        let (either, (done, [result])) = (self.asm.or(left, right), self.asm.block_with());
        let (has_key, integers) = (self.asm.and(either, 1), self.asm.block());
        let others = if takes_floats { self.asm.block() } else { self.asm.cold_block() };
        self.asm.branch(has_key, (others, &[]), (integers, &[]));
        self.asm.at(others);
        if takes_floats {
            let result = self.on_any(builtin, operands, overflow, site);
            self.asm.jump(done, &[result]);
        } else {
            let is_left = self.asm.and(left, 1);
            let misfit = self.asm.select(is_left, left, right);
            self.note_site(site, offset_of!(Site, misfit), misfit);
            self.note_site(site, offset_of!(Site, has_misfit), 1);
            self.asm.jump(next, &[]);
        }
        self.asm.at(integers);
        self.note_site(site, offset_of!(Site, has_fitted), 1);
        let mut results = self.on_integers(builtin, left, right, overflow);
        let first = results.first().copied().unwrap_or(left);
        self.asm.fall_into(done, &[first]);
        results.iter_mut().take(1).for_each(|first| *first = result);
        results
    }

    /// For operands that are not both integers. What a test gives means nothing.
    fn on_any(&mut self, builtin: Builtin, operands: [Value; 2], overflow: OnOverflow, site: usize) -> Value {
        let (done, [result]) = self.asm.block_with();
        if floats::has_code(builtin) {
            let unusual = self.asm.cold_block();
            let doubles = operands.map(|operand| self.asm.double_of(operand, unusual));
            self.note_site(site, offset_of!(Site, has_fitted), 1);
            let mut result = self.asm.on_doubles(builtin, (operands, doubles), unusual);
            if builtin.results() == 0 {
                self.require(result);
                result = operands[0];
            }
            self.asm.jump(done, &[result]);
            self.asm.at(unusual);
        }
        let (builtin, site) = (self.asm.constant(builtin.number()), self.asm.constant(site));
        let answer = self.asm.call(builtins::numeric as _, &[self.machine, builtin, site, operands[0], operands[1]]);
        self.wait_if_told(answer);
        let (is_no_match, has_overflowed) = (self.asm.eq(answer, NO_MATCH), self.asm.eq(answer, OVERFLOWED));
        self.refuse(is_no_match);
        self.checked((answer, has_overflowed), overflow);
        self.asm.fall_into(done, &[answer]);
        result
    }

    fn checked(&mut self, (result, overflowed): (Value, Value), overflow: OnOverflow) -> Value {
        match overflow {
            OnOverflow::Skip => self.refuse(overflowed),
            OnOverflow::Fail => self.fail_if(overflowed, true),
            OnOverflow::Report => {
                let (report, rest) = (self.asm.cold_block(), self.asm.block());
                self.asm.branch(overflowed, (report, &[]), (rest, &[]));
                self.asm.at(report);
                self.asm.store32(self.machine, offset_of!(Machine, has_overflowed), 1);
                self.asm.jump(self.next, &[]);
                self.asm.at(rest);
            }
        }
        result
    }

    fn multiply(&mut self, left: Value, right: Value, overflow: OnOverflow) -> Value {
        let product = self.asm.builder.ins().smul_overflow(left, right);
        self.checked(product, overflow)
    }

    fn quotient(&mut self, left: Value, right: Value, overflow: OnOverflow) -> Value {
        // Both are even, so the divisor is never -1, and the division cannot trap.
        let quotient = self.asm.sdiv(left, right);
        let doubled = self.asm.builder.ins().sadd_overflow(quotient, quotient);
        self.checked(doubled, overflow)
    }

    fn on_integers(&mut self, builtin: Builtin, left: Value, right: Value, overflow: OnOverflow) -> Vec<Value> {
        use Builtin::*;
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
                self.checked(result, overflow)
            }
            Multiply => {
                let half = self.asm.sar(left, 1);
                self.multiply(half, right, overflow)
            }
            Divide => self.quotient(left, right, overflow),
            Remainder => self.asm.srem(left, right),
            DivRem => return vec![self.quotient(left, right, overflow), self.asm.srem(left, right)],
            Power => self.power(left, right, overflow),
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
    fn power(&mut self, base: Value, exponent: Value, overflow: OnOverflow) -> Value {
        let is_negative = self.asm.less(exponent, 0);
        self.refuse(is_negative);
        let ((round, [product, square, bits]), done) = (self.asm.block_with(), self.asm.block());
        let start = [self.asm.constant(1 << 1), self.asm.sar(base, 1), self.asm.sar(exponent, 1)];
        self.asm.fall_into(round, &start);
        let is_odd = self.asm.and(bits, 1);
        let factor = self.asm.select(is_odd, square, 1);
        let (product, rest) = (self.multiply(product, factor, overflow), self.asm.shr(bits, 1));
        self.asm.jump_unless(rest, done, &[]);
        let square = self.multiply(square, square, overflow);
        self.asm.jump(round, &[product, square, rest]);
        self.asm.at(done);
        product
    }
}
