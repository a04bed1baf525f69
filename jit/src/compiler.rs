//! Owns the generated code, and compiles each kernel once however many threads ask for it.

use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex};

use cranelift_codegen::ir::Value;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Linkage, Module};
use rustc_hash::FxHashMap;
use slog_frontend::plan::ir::Kernel;
use slog_rt::keys::Tag;
use slog_rt::table::Table;
use slog_rt::word::SmallInts;

use crate::asm::{Asm, signature};
use crate::emit::{self, Linker};
use crate::machine::Machine;
use crate::tables::Routine;

/// The facts about a database that are compiled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub small_ints: SmallInts,
    pub ranks: usize,
    /// The tags of `$cons` and `$nil`.
    pub list_tags: [Tag; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Tier {
    Quick,
    Optimised,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Clif,
    Asm,
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Code(pub(crate) unsafe extern "C" fn(*mut Machine, *const Table, *const u8, *const u8) -> *const u8);

/// One Cranelift module, with one set of flags.
struct Unit {
    module: ManuallyDrop<JITModule>,
    context: cranelift_codegen::Context,
    builder: FunctionBuilderContext,
    function_count: usize,
    listing: Option<(Listing, String)>,
}

impl Unit {
    fn new(tier: Tier) -> Result<Self, String> {
        let mut flags = settings::builder();
        let is_quick = tier == Tier::Quick;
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
        let isa =
            cranelift_native::builder()?.finish(settings::Flags::new(flags)).map_err(|error| error.to_string())?;
        let module = JITModule::new(JITBuilder::with_isa(isa, cranelift_module::default_libcall_names()));
        let (context, builder) = (module.make_context(), FunctionBuilderContext::new());
        Ok(Self { module: ManuallyDrop::new(module), context, builder, function_count: 0, listing: None })
    }

    /// The name is what `perf` shows.
    fn declare(&mut self, name: &str, parameters: usize) -> Result<FuncId, String> {
        self.function_count += 1;
        let signature = signature(parameters, self.module.isa().default_call_conv());
        self.module
            .declare_function(&format!("{name} #{}", self.function_count), Linkage::Local, &signature)
            .map_err(|error| error.to_string())
    }

    fn define(
        &mut self,
        id: FuncId,
        callees: &[FuncId],
        body: impl FnOnce(&mut Asm, &[Value], Vec<cranelift_codegen::ir::FuncRef>),
    ) -> Result<(), String> {
        self.module.clear_context(&mut self.context);
        self.context.func.signature = self.module.declarations().get_function_decl(id).signature.clone();
        let callees =
            callees.iter().map(|&callee| self.module.declare_func_in_func(callee, &mut self.context.func)).collect();
        let (mut asm, parameters) = Asm::enter(FunctionBuilder::new(&mut self.context.func, &mut self.builder));
        body(&mut asm, &parameters, callees);
        asm.builder.seal_all_blocks();
        asm.builder.finalize(self.module.target_config());
        self.context.set_disasm(matches!(self.listing, Some((Listing::Asm, _))));
        self.module.define_function(id, &mut self.context).map_err(|error| format!("{error:?}"))?;
        match &mut self.listing {
            Some((Listing::Clif, text)) => *text += &self.context.func.display().to_string(),
            Some((Listing::Asm, text)) => {
                text.extend(self.context.compiled_code().and_then(|code| code.vcode.as_deref()))
            }
            None => {}
        }
        Ok(())
    }

    fn address(&mut self, id: FuncId) -> Result<usize, String> {
        self.module.finalize_definitions().map_err(|error| error.to_string())?;
        Ok(self.module.get_finalized_function(id) as usize)
    }

    fn routine(&mut self, routine: Routine) -> Result<usize, String> {
        let id = self.declare(&format!("{routine:?}"), routine.parameters())?;
        self.define(id, &[], |asm, parameters, _| {
            let result = routine.emit(asm, parameters);
            asm.leave(result);
        })?;
        self.address(id)
    }
}

impl Drop for Unit {
    fn drop(&mut self) {
        // SAFETY: the module is not used again, and `Machine::run` requires that no code outlives its compiler.
        unsafe { ManuallyDrop::take(&mut self.module).free_memory() };
    }
}

type Request = (Arc<Kernel>, Option<usize>, Target, Tier);

struct Workshop {
    quick: Unit,
    optimised: Unit,
    shared: Unit,
    routines: FxHashMap<Routine, usize>,
    kernels: FxHashMap<Request, Code>,
}

impl Workshop {
    fn compile(&mut self, (kernel, resume, target, tier): &Request, name: &str) -> Result<Code, String> {
        let unit = if *tier == Tier::Quick { &mut self.quick } else { &mut self.optimised };
        let mut trouble = None;
        let mut routine = |routine: Routine| {
            let compiled = self.routines.get(&routine).copied().map_or_else(|| self.shared.routine(routine), Ok);
            self.routines.extend(compiled.as_ref().ok().map(|&address| (routine, address)));
            compiled.map_err(|error| trouble = Some(error)).unwrap_or(0) as *const ()
        };
        let declare = |function: &slog_frontend::plan::ir::Function| unit.declare(&function.name, 3 + function.inputs);
        let callees = kernel.functions.iter().map(declare).collect::<Result<Vec<_>, _>>()?;
        let (target, tier, id) = (*target, *tier, unit.declare(name, 4)?);
        for (function, &id) in kernel.functions.iter().zip(&callees) {
            unit.define(id, &callees, |asm, parameters, functions| {
                crate::calls::function(
                    asm,
                    parameters,
                    Linker { target, tier, routine: &mut routine, functions },
                    kernel,
                    function,
                );
            })?;
        }
        unit.define(id, &callees, |asm, parameters, functions| {
            emit::kernel(asm, parameters, Linker { target, tier, routine: &mut routine, functions }, kernel, *resume);
        })?;
        let address = trouble.map_or_else(|| unit.address(id), Err)?;
        // SAFETY: the function was declared with four words in and one out, in the platform's own convention.
        Ok(unsafe { std::mem::transmute::<usize, Code>(address) })
    }
}

/// Dropping it frees all the code that it made.
#[derive(Default)]
pub struct Compiler(Mutex<Option<Workshop>>);

impl Compiler {
    fn with<T>(&self, work: impl FnOnce(&mut Workshop) -> Result<T, String>) -> Result<T, String> {
        let mut slot = self.0.lock().map_err(|_| "the compiler failed on another thread")?;
        if slot.is_none() {
            let (quick, optimised, shared) =
                (Unit::new(Tier::Quick)?, Unit::new(Tier::Optimised)?, Unit::new(Tier::Optimised)?);
            *slot = Some(Workshop {
                quick,
                optimised,
                shared,
                routines: FxHashMap::default(),
                kernels: FxHashMap::default(),
            });
        }
        work(slot.as_mut().expect("just made")).map_err(|error| format!("cannot generate code: {error}"))
    }

    /// With `resume`, the code reads messages for that step, and not the kernel's source.
    pub fn compile(
        &self,
        kernel: &Arc<Kernel>,
        resume: Option<usize>,
        target: Target,
        tier: Tier,
        name: &str,
    ) -> Result<Code, String> {
        self.with(|workshop| {
            let request = (kernel.clone(), resume, target, tier);
            if let Some(&code) = workshop.kernels.get(&request) {
                return Ok(code);
            }
            let code = workshop.compile(&request, name)?;
            workshop.kernels.insert(request, code);
            Ok(code)
        })
    }

    /// The optimised code of a kernel, as text.
    pub fn list(&self, kernel: &Arc<Kernel>, target: Target, listing: Listing) -> Result<String, String> {
        self.with(|workshop| {
            workshop.optimised.listing = Some((listing, String::new()));
            let compiled = workshop.compile(&(kernel.clone(), None, target, Tier::Optimised), "listing");
            let text = workshop.optimised.listing.take().map(|(_, text)| text);
            compiled.map(|_| text.unwrap_or_default())
        })
    }
}
