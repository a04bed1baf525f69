//! Emits arithmetic on packed floats, in registers. It mirrors `slog_numbers::float`, and leaves all else to a helper.

use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{Block, InstBuilder, MemFlagsData, Value};
use slog_frontend::builtin::Builtin;
use slog_numbers::float::{BIAS, PACKED};

use crate::asm::Asm;

/// Up to this size, a double holds an integer exactly.
const EXACT: i64 = 1 << 53;

pub fn has_code(builtin: Builtin) -> bool {
    use Builtin::*;
    matches!(
        builtin,
        Add | Subtract | Multiply | Divide | Min | Max | Less | AtMost | Greater | AtLeast | ToFloat | Sqrt
    )
}

impl Asm<'_> {
    /// Not zero if a tagged value is a packed float.
    pub fn is_packed(&mut self, tagged: Value) -> Value {
        let sign = self.shr(tagged, 63);
        self.and(sign, tagged)
    }

    /// Goes to `unusual` unless the value is a packed float, or an integer that a double holds.
    pub fn double_of(&mut self, tagged: Value, unusual: Block) -> Value {
        let ((done, double), is_packed, packed) = (self.block_taking(F64), self.is_packed(tagged), self.block());
        self.jump_if(is_packed, packed, &[]);
        let (is_key, integer) = (self.and(tagged, 1), self.sar(tagged, 1));
        self.jump_if(is_key, unusual, &[]);
        let offset = self.add(integer, EXACT);
        let is_exact = self.below(offset, 2 * EXACT);
        self.jump_unless(is_exact, unusual, &[]);
        let converted = self.builder.ins().fcvt_from_sint(F64, integer);
        self.jump(done, &[converted]);

        self.at(packed);
        let word = self.shr(tagged, 1);
        let offset = self.sub(word, PACKED);
        let rotated = self.add(offset, BIAS);
        let bits = self.rotl(rotated, 63);
        let bits = self.select(offset, bits, 0);
        let unpacked = self.builder.ins().bitcast(F64, MemFlagsData::new(), bits);
        self.fall_into(done, &[unpacked]);
        double
    }

    /// Goes to `unusual` unless the double can be packed.
    fn tagged_of(&mut self, double: Value, unusual: Block) -> Value {
        let (bits, (done, [offset])) =
            (self.builder.ins().bitcast(I64, MemFlagsData::new(), double), self.block_with());
        let size = self.shl(bits, 1);
        self.jump_unless(size, done, &[size]);
        let rotated = self.rotl(bits, 1);
        let own = self.sub(rotated, BIAS);
        let less = self.sub(own, 1);
        let fits = self.below(less, PACKED - 2);
        self.branch(fits, (done, &[own]), (unusual, &[]));
        self.at(done);
        let doubled = self.shl(offset, 1);
        self.or(doubled, PACKED << 1 | 1)
    }

    /// The tagged operand that is `further` than the other, or on a tie the integer.
    fn extreme(&mut self, further: FloatCC, [left, right]: [Value; 2], [x, y]: [Value; 2]) -> Value {
        let is_left = self.builder.ins().fcmp(further, x, y);
        let is_right = self.builder.ins().fcmp(further, y, x);
        let is_float = self.and(left, 1);
        let on_tie = self.select(is_float, right, left);
        let unless_left = self.select(is_right, right, on_tie);
        self.select(is_left, left, unless_left)
    }

    /// The tagged result of a built-in that [`has_code`], or for a comparison whether it holds.
    pub fn on_doubles(
        &mut self,
        builtin: Builtin,
        (tagged, doubles): ([Value; 2], [Value; 2]),
        unusual: Block,
    ) -> Value {
        let [left, right] = doubles;
        let instructions = self.builder.ins();
        let result = match builtin {
            Builtin::Min => return self.extreme(FloatCC::LessThan, tagged, doubles),
            Builtin::Max => return self.extreme(FloatCC::GreaterThan, tagged, doubles),
            Builtin::Less => return instructions.fcmp(FloatCC::LessThan, left, right),
            Builtin::AtMost => return instructions.fcmp(FloatCC::LessThanOrEqual, left, right),
            Builtin::Greater => return instructions.fcmp(FloatCC::GreaterThan, left, right),
            Builtin::AtLeast => return instructions.fcmp(FloatCC::GreaterThanOrEqual, left, right),
            Builtin::Add => instructions.fadd(left, right),
            Builtin::Subtract => instructions.fsub(left, right),
            Builtin::Multiply => instructions.fmul(left, right),
            Builtin::Divide => instructions.fdiv(left, right),
            Builtin::Sqrt => instructions.sqrt(left),
            _ => left,
        };
        self.tagged_of(result, unusual)
    }
}
