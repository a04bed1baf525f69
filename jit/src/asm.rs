//! A thin layer over Cranelift's builder, so that an emitter reads like the code that it emits.
//!
//! Every value is 64 bits wide, but for the chunks of wide words.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{
    AbiParam, Block, BlockArg, InstBuilder, MemFlagsData, SigRef, Signature, StackSlotData, StackSlotKind, Type, Value,
};
use cranelift_codegen::isa::CallConv;
use cranelift_frontend::FunctionBuilder;
use rustc_hash::FxHashMap;
use slog_rt::word::Width;

pub struct Asm<'a> {
    pub builder: FunctionBuilder<'a>,
    pub width: Width,
    signatures: FxHashMap<usize, SigRef>,
}

/// A value, or a constant that becomes one.
pub trait Operand: Copy {
    fn value(self, asm: &mut Asm) -> Value;
}

impl Operand for Value {
    fn value(self, _: &mut Asm) -> Value {
        self
    }
}

macro_rules! constants {
    ($($integer:ty),*) => {$(
        impl Operand for $integer {
            fn value(self, asm: &mut Asm) -> Value {
                asm.builder.ins().iconst(I64, self as i64)
            }
        }
    )*};
}
constants!(i32, u32, i64, u64, usize);

macro_rules! binary {
    ($($name:ident => $instruction:ident $(($condition:ident))?),*) => {$(
        pub fn $name(&mut self, left: impl Operand, right: impl Operand) -> Value {
            let (left, right) = (left.value(self), right.value(self));
            self.builder.ins().$instruction($(IntCC::$condition,)? left, right)
        }
    )*};
}

/// Takes `parameters` words and returns one, which the caller of a helper that returns nothing ignores.
pub fn signature(parameters: usize, call_conv: CallConv) -> Signature {
    Signature { params: vec![AbiParam::new(I64); parameters], returns: vec![AbiParam::new(I64)], call_conv }
}

fn block_args(values: &[Value]) -> Vec<BlockArg> {
    values.iter().map(|&value| value.into()).collect()
}

const MEMORY: MemFlagsData = MemFlagsData::new().with_notrap();

impl<'a> Asm<'a> {
    /// Starts a function, and returns its parameters.
    pub fn enter(mut builder: FunctionBuilder<'a>, width: Width) -> (Self, Vec<Value>) {
        let entry = builder.create_block();
        builder.append_block_params_for_function_params(entry);
        builder.switch_to_block(entry);
        let parameters = builder.block_params(entry).to_vec();
        (Self { builder, width, signatures: FxHashMap::default() }, parameters)
    }

    binary!(add => iadd, sub => isub, mul => imul, and => band, or => bor, xor => bxor, and_not => band_not);
    binary!(shl => ishl, shr => ushr, sar => sshr, rotl => rotl, udiv => udiv, sdiv => sdiv, srem => srem);
    binary!(min => smin, max => smax, eq => icmp(Equal), ne => icmp(NotEqual), below => icmp(UnsignedLessThan));
    binary!(less => icmp(SignedLessThan), at_most => icmp(SignedLessThanOrEqual));

    pub fn constant(&mut self, constant: impl Operand) -> Value {
        constant.value(self)
    }

    pub fn select(&mut self, condition: Value, yes: impl Operand, no: impl Operand) -> Value {
        let (yes, no) = (yes.value(self), no.value(self));
        self.builder.ins().select(condition, yes, no)
    }

    pub fn low_half(&mut self, value: Value) -> Value {
        let half = self.builder.ins().ireduce(I32, value);
        self.builder.ins().uextend(I64, half)
    }

    /// `base + index * size`.
    pub fn element(&mut self, base: impl Operand, index: Value, size: usize) -> Value {
        let offset = if size.is_power_of_two() { self.shl(index, size.ilog2()) } else { self.mul(index, size) };
        self.add(base, offset)
    }

    pub fn load(&mut self, address: Value, offset: usize) -> Value {
        self.builder.ins().load(I64, MEMORY, address, offset as i32)
    }

    pub fn load32(&mut self, address: Value, offset: usize) -> Value {
        self.builder.ins().uload32(MEMORY, address, offset as i32)
    }

    pub fn load8(&mut self, address: Value) -> Value {
        self.builder.ins().uload8(I64, MEMORY, address, 0)
    }

    pub fn store(&mut self, address: Value, offset: usize, value: impl Operand) {
        let value = value.value(self);
        self.builder.ins().store(MEMORY, value, address, offset as i32);
    }

    pub fn store32(&mut self, address: Value, offset: usize, value: impl Operand) {
        let value = value.value(self);
        self.builder.ins().istore32(MEMORY, value, address, offset as i32);
    }

    /// The address of some bytes on the stack.
    pub fn scratch(&mut self, bytes: usize) -> Value {
        let slot =
            self.builder.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, bytes as u32, 3));
        self.builder.ins().stack_addr(I64, slot, 0)
    }

    pub fn call(&mut self, function: *const (), arguments: &[Value]) -> Value {
        let address = self.constant(function as usize);
        self.call_address(address, arguments)
    }

    pub fn call_address(&mut self, address: Value, arguments: &[Value]) -> Value {
        let builder = &mut self.builder;
        let import = || builder.import_signature(signature(arguments.len(), builder.func.signature.call_conv));
        let signature = *self.signatures.entry(arguments.len()).or_insert_with(import);
        let call = self.builder.ins().call_indirect(signature, address, arguments);
        self.builder.inst_results(call)[0]
    }

    pub fn block(&mut self) -> Block {
        self.builder.create_block()
    }

    pub fn cold_block(&mut self) -> Block {
        let block = self.block();
        self.builder.set_cold_block(block);
        block
    }

    pub fn block_with<const N: usize>(&mut self) -> (Block, [Value; N]) {
        let block = self.block();
        (block, [(); N].map(|()| self.builder.append_block_param(block, I64)))
    }

    pub fn block_taking(&mut self, parameter: Type) -> (Block, Value) {
        let block = self.block();
        (block, self.builder.append_block_param(block, parameter))
    }

    /// Goes on emitting in `block`. The present one must have ended.
    pub fn at(&mut self, block: Block) {
        self.builder.switch_to_block(block);
    }

    pub fn jump(&mut self, block: Block, values: &[Value]) {
        self.builder.ins().jump(block, &block_args(values));
    }

    /// Jumps to `block`, and goes on emitting there.
    pub fn fall_into(&mut self, block: Block, values: &[Value]) {
        self.jump(block, values);
        self.at(block);
    }

    pub fn branch(&mut self, condition: Value, yes: (Block, &[Value]), no: (Block, &[Value])) {
        self.builder.ins().brif(condition, yes.0, &block_args(yes.1), no.0, &block_args(no.1));
    }

    pub fn jump_if(&mut self, condition: Value, block: Block, values: &[Value]) {
        let rest = self.block();
        self.branch(condition, (block, values), (rest, &[]));
        self.at(rest);
    }

    pub fn jump_unless(&mut self, condition: Value, block: Block, values: &[Value]) {
        let rest = self.block();
        self.branch(condition, (rest, &[]), (block, values));
        self.at(rest);
    }

    /// Emits `body` out of line, to run if the condition holds.
    pub fn rarely(&mut self, condition: Value, body: impl FnOnce(&mut Self)) {
        let (cold, rest) = (self.cold_block(), self.block());
        self.branch(condition, (cold, &[]), (rest, &[]));
        self.at(cold);
        body(self);
        self.fall_into(rest, &[]);
    }

    pub fn leave(&mut self, result: impl Operand) {
        let result = result.value(self);
        self.builder.ins().return_(&[result]);
    }

    /// Starts a loop from `begin` to `end`, after which `next` is the block that goes round again.
    pub fn repeat(&mut self, begin: Value, end: Value, stride: usize, next: &mut Block) -> Value {
        let ((header, [position]), latch) = (self.block_with(), self.block());
        self.jump(header, &[begin]);
        self.at(latch);
        let following = self.add(position, stride);
        self.fall_into(header, &[following]);
        let is_inside = self.less(position, end);
        self.jump_unless(is_inside, std::mem::replace(next, latch), &[]);
        position
    }
}
