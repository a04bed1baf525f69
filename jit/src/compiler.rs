//! Compiles each kernel once for each tier, on whichever thread first needs it or has time to spare.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use rustc_hash::FxHashMap;
use slog_frontend::plan::ir::Kernel;

use slog_threads::Pool;
use slog_threads::sync::lock;

use crate::backend::{Backend, Definition};
use crate::code::{Code, Listing, Signature, Target, Tier};
use crate::emitter::Linker;
use crate::steps::{self, FUNCTION_PARAMETERS, KERNEL_PARAMETERS};
use crate::tables::Routine;
use crate::walker::can_walk;

/// A kernel that has done this many times the work that made it hot waits no longer for a spare thread.
const OVERDUE: u64 = 4;
/// A kernel of more steps than this costs more to optimise and gains less for each row, so it must be hotter.
const SHORT_KERNEL: u64 = 3;

/// The effort that makes a kernel hot, over how often it can be walked for the price of compiling it.
const HOT_PER_WALK: u64 = 192;
/// Warmth is counted in about so many steps, of at most this effort.
const STEPS_TO_HOT: u64 = 256;
const LONGEST_STEP: u64 = 1 << 10;
/// A spare thread compiles a kernel once one part in so many of its walking is left.
const EARLY: i64 = 4;
/// How many kernels are worth another thread to free.
const DISCARD_GRAIN: usize = 32;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Request {
    kernel: Arc<Kernel>,
    resume: Option<usize>,
    target: Target,
}

/// The address of some code, once a thread has compiled it.
type Compiled = OnceLock<Result<usize, String>>;

#[derive(Default)]
struct Workshop {
    backend: OnceLock<Result<Backend, String>>,
    routines: Mutex<FxHashMap<Routine, Arc<Compiled>>>,
}

impl Workshop {
    fn routine(&self, backend: &Backend, routine: Routine) -> Result<usize, String> {
        let (slot, parameters) = (lock(&self.routines).entry(routine).or_default().clone(), routine.parameters());
        let compile = || {
            let definition = Definition {
                name: &format!("{routine:?}"),
                parameters,
                tier: Tier::Optimised,
                width: routine.width(),
                listing: None,
            };
            backend.define(definition, |asm, parameters| {
                let result = routine.emit(asm, parameters);
                asm.leave(result);
            })
        };
        slot.get_or_init(compile).clone()
    }

    fn compile(
        &self,
        request: &Request,
        tier: Tier,
        name: &str,
        mut listing: Option<&mut (Listing, String)>,
    ) -> Result<Code, String> {
        let (backend, Request { kernel, resume, target }) = (self.backend.get_or_init(Backend::new).as_ref()?, request);
        let mut trouble = None;
        let mut routine =
            |it| self.routine(backend, it).map_err(|error| trouble = Some(error)).unwrap_or(0) as *const ();
        let addresses: Box<[AtomicUsize]> = kernel.functions.iter().map(|_| 0.into()).collect();
        let (target, functions) = (*target, addresses.as_ptr() as usize);
        for (function, address) in kernel.functions.iter().zip(&addresses) {
            let (name, listing) = (&function.name, listing.as_deref_mut());
            let definition = Definition { name, parameters: FUNCTION_PARAMETERS, tier, width: target.width, listing };
            let linker = Linker { target, tier, routine: &mut routine, functions };
            let defined =
                backend.define(definition, |asm, given| steps::function(asm, given, linker, kernel, function));
            address.store(defined?, Relaxed);
        }
        let definition = Definition { name, parameters: KERNEL_PARAMETERS, tier, width: target.width, listing };
        let linker = Linker { target, tier, routine: &mut routine, functions };
        let address = backend.define(definition, |asm, given| steps::kernel(asm, given, linker, kernel, *resume))?;
        trouble.map_or(Ok(Code { address, _functions: addresses }), Err)
    }
}

/// One way into a kernel, and its code in the tiers that it has reached.
pub struct Tiers {
    workshop: Arc<Workshop>,
    request: Request,
    name: String,
    pub(crate) signature: Signature,
    /// How many steps may be walked in all, and how many have been.
    most_walked: i64,
    walked: AtomicI64,
    entries_walked: AtomicI64,
    is_ordered: AtomicBool,
    is_compiling: AtomicBool,
    /// By tier.
    code: [OnceLock<Result<Code, String>>; 2],
    /// The effort spent in quick code, and from how much it is hot.
    warmth: AtomicU64,
    hot: u64,
    step_bits: u32,
    is_optimising: AtomicBool,
}

impl Tiers {
    fn get(&self, tier: Tier) -> Result<&Code, String> {
        let code = self.code[tier as usize].get_or_init(|| {
            self.is_compiling.store(true, Relaxed);
            self.workshop.compile(&self.request, tier, &self.name, None)
        });
        code.as_ref().map_err(|error| format!("cannot generate code: {error}"))
    }

    /// The best code that there is. If there is none yet, this compiles it, or waits for the thread that is at it.
    #[inline]
    pub(crate) fn code(&self) -> Result<&Code, String> {
        match self.code[Tier::Optimised as usize].get() {
            Some(Ok(code)) => Ok(code),
            // A kernel with no source is called once, so it could never move up.
            _ if self.hot == 0 || self.request.kernel.source.is_none() && self.most_walked > 0 => {
                self.get(Tier::Optimised)
            }
            _ => self.get(Tier::Quick),
        }
    }

    /// The kernel and how many more of its steps may be walked, unless it has code, or will need some for the entries that
    /// are `waiting`.
    #[inline]
    pub(crate) fn to_walk(&self, waiting: usize) -> Option<(&Kernel, i64)> {
        if self.most_walked == 0 || self.code.iter().any(|code| code.get().is_some()) {
            return None;
        }
        // That is better than waiting for another thread.
        if self.is_compiling.load(Relaxed) {
            return Some((&self.request.kernel, self.most_walked));
        }
        let walked = self.walked.load(Relaxed);
        let (left, steps_per_entry) =
            (self.most_walked - walked, 1 + walked / self.entries_walked.load(Relaxed).max(1));
        (steps_per_entry.saturating_mul(waiting.max(1) as i64) <= left).then_some((&self.request.kernel, left))
    }

    pub fn note_walk(&self, steps: i64, entries: usize) {
        self.walked.fetch_add(steps, Relaxed);
        self.entries_walked.fetch_add(entries as i64, Relaxed);
    }

    /// Has a spare thread compile it, if there is one and it seems that walking will not do for so many more entries.
    #[inline]
    pub fn prepare(self: &Arc<Self>, pool: &Pool, waiting: usize) {
        if !self.is_ordered.load(Relaxed)
            && self.to_walk(waiting).is_none_or(|(_, left)| left <= self.most_walked / EARLY)
            && !self.is_ordered.swap(true, Relaxed)
        {
            // Its stratum may be over by then.
            let own = Arc::downgrade(self);
            pool.spawn(move || own.upgrade().into_iter().for_each(|own| _ = own.code()));
        }
    }

    /// Counts the work that has taken a thread's effort over this range, and has it optimised once that pays.
    #[inline]
    pub fn warm(self: &Arc<Self>, effort: Range<u64>, pool: &Pool) {
        // In whole steps, so that short calls seldom write what other threads read.
        let effort = ((effort.end >> self.step_bits) - (effort.start >> self.step_bits)) << self.step_bits;
        if effort == 0 || self.is_optimising.load(Relaxed) {
            return;
        }
        self.prepare(pool, 0);
        let before = self.warmth.fetch_add(effort, Relaxed);
        if before + effort >= self.hot * if pool.threads() > 1 { OVERDUE } else { 1 } {
            self.optimise();
        } else if (before + 1..=before + effort).contains(&self.hot) {
            let own = Arc::downgrade(self);
            pool.spawn(move || own.upgrade().iter().for_each(|own| own.optimise()));
        }
    }

    fn optimise(&self) {
        if !self.is_optimising.swap(true, Relaxed) {
            // If this fails, the quick code carries on.
            _ = self.get(Tier::Optimised);
        }
    }
}

#[derive(Default)]
pub struct Compiler {
    workshop: Arc<Workshop>,
    kernels: Mutex<FxHashMap<Request, Arc<Tiers>>>,
}

impl Compiler {
    /// With `resume`, the code reads messages for that step, and not the kernel's source.
    pub fn tiers(
        &self,
        kernel: &Arc<Kernel>,
        resume: Option<usize>,
        target: Target,
        name: &str,
        hot: u64,
    ) -> Arc<Tiers> {
        let new = |request: &Request| {
            let (workshop, request, name) = (self.workshop.clone(), request.clone(), name.to_owned());
            let (code, warmth, is_optimising, walked, entries_walked, is_ordered, is_compiling) = Default::default();
            let walks = if resume.is_none() && can_walk(kernel) { hot / HOT_PER_WALK } else { 0 };
            let (signature, most_walked) =
                (Signature::of(kernel, target), walks.saturating_mul(kernel.steps.len() as u64 + 4) as i64);
            let step_bits = (hot / STEPS_TO_HOT).clamp(1, LONGEST_STEP).ilog2();
            let hot = hot.saturating_mul((kernel.steps.len().pow(2) as u64 / SHORT_KERNEL.pow(2)).clamp(1, 32));
            Arc::new(Tiers {
                workshop,
                request,
                name,
                signature,
                most_walked,
                walked,
                entries_walked,
                is_ordered,
                is_compiling,
                code,
                warmth,
                hot,
                step_bits,
                is_optimising,
            })
        };
        lock(&self.kernels).entry(Request { kernel: kernel.clone(), resume, target }).or_insert_with_key(new).clone()
    }

    /// Forgets the kernels so far. Their code stays where it is.
    pub fn forget(&self, pool: &Pool) {
        let kernels = std::mem::take(&mut *lock(&self.kernels));
        pool.worth(kernels.len(), DISCARD_GRAIN).discard(kernels);
    }

    /// The optimised code of a kernel, as text.
    pub fn list(&self, kernel: &Arc<Kernel>, target: Target, listing: Listing) -> Result<String, String> {
        let (request, mut listing) =
            (Request { kernel: kernel.clone(), resume: None, target }, (listing, String::new()));
        self.workshop.compile(&request, Tier::Optimised, "listing", Some(&mut listing))?;
        Ok(listing.1)
    }
}
