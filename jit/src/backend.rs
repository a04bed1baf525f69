//! Drives Cranelift. Any number of threads compile at once, and take turns only to copy their code into place.

use std::mem::ManuallyDrop;
use std::sync::Mutex;

use cranelift_codegen::Context;
use cranelift_codegen::ir::Value;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Linkage, Module, ModuleReloc};
use slog_rt::word::Width;
use slog_threads::sync::lock;

use crate::asm::{Asm, signature};
use crate::code::{Listing, Tier};

fn isa(tier: Tier) -> Result<OwnedTargetIsa, String> {
    let (mut flags, is_quick) = (settings::builder(), tier == Tier::Quick);
    for (name, value) in [
        ("opt_level", if is_quick { "none" } else { "speed" }),
        ("regalloc_algorithm", if is_quick { "single_pass" } else { "backtracking" }),
        ("enable_verifier", if cfg!(debug_assertions) { "true" } else { "false" }),
        ("unwind_info", "false"),
        ("enable_probestack", "true"),
        ("probestack_strategy", "inline"),
    ] {
        flags.set(name, value).map_err(|error| error.to_string())?;
    }
    cranelift_native::builder()?.finish(settings::Flags::new(flags)).map_err(|error| error.to_string())
}

/// A function to compile.
pub struct Definition<'a> {
    /// What `perf` shows.
    pub name: &'a str,
    pub parameters: usize,
    pub tier: Tier,
    pub width: Width,
    /// The text to add the function to.
    pub listing: Option<&'a mut (Listing, String)>,
}

/// Dropping it frees all the code that it made.
pub struct Backend {
    /// By tier.
    isas: [OwnedTargetIsa; 2],
    /// With the number of its functions.
    module: Mutex<(ManuallyDrop<JITModule>, usize)>,
    /// Kept for their allocations.
    contexts: Mutex<Vec<(Context, FunctionBuilderContext)>>,
}

impl Backend {
    pub fn new() -> Result<Self, String> {
        let isas = [isa(Tier::Quick)?, isa(Tier::Optimised)?];
        let module = JITModule::new(JITBuilder::with_isa(isas[0].clone(), cranelift_module::default_libcall_names()));
        Ok(Self { isas, module: (ManuallyDrop::new(module), 0).into(), contexts: Mutex::default() })
    }

    /// Returns the function's address.
    pub fn define(&self, definition: Definition, body: impl FnOnce(&mut Asm, &[Value])) -> Result<usize, String> {
        let (isa, spare) = (&*self.isas[definition.tier as usize], lock(&self.contexts).pop());
        let (mut context, mut builder) = spare.unwrap_or_else(|| (Context::new(), FunctionBuilderContext::new()));
        context.func.signature = signature(definition.parameters, isa.default_call_conv());
        let (mut asm, parameters) = Asm::enter(FunctionBuilder::new(&mut context.func, &mut builder), definition.width);
        body(&mut asm, &parameters);
        asm.builder.seal_all_blocks();
        asm.builder.finalize(isa.frontend_config());
        context.set_disasm(matches!(definition.listing, Some((Listing::Asm, _))));
        context.compile(isa, &mut Default::default()).map_err(|error| format!("{:?}", error.inner))?;
        match definition.listing {
            Some((Listing::Clif, text)) => *text += &context.func.display().to_string(),
            Some((Listing::Asm, text)) => text.extend(context.compiled_code().and_then(|code| code.vcode.as_deref())),
            None => {}
        }
        let address = self.install(definition.name, &context).map_err(|error| error.to_string());
        context.clear();
        lock(&self.contexts).push((context, builder));
        address
    }

    fn install(&self, name: &str, context: &Context) -> Result<usize, Box<cranelift_module::ModuleError>> {
        let ((module, count), code) = (&mut *lock(&self.module), context.compiled_code().expect("just compiled"));
        *count += 1;
        let id = module.declare_function(&format!("{name} #{count}"), Linkage::Local, &context.func.signature)?;
        let relocations: Vec<_> =
            code.buffer.relocs().iter().map(|it| ModuleReloc::from_mach_reloc(it, &context.func, id)).collect();
        module.define_function_bytes(id, code.buffer.alignment.into(), code.code_buffer(), &relocations)?;
        module.finalize_definitions()?;
        Ok(module.get_finalized_function(id) as usize)
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        // SAFETY: the module is not used again, and code is lent out only by what holds its backend.
        unsafe { ManuallyDrop::take(&mut lock(&self.module).0).free_memory() };
    }
}
