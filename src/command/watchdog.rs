//! Ends the process, with status 1 and a reason, when it cannot end in the usual way.
//!
//! The engine looks at its limits often, and then says what was growing. But one step may be long, such as sorting a table
//! or compiling a kernel. So a thread watches the limits too, asks the engine to stop, and does not wait long for it.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use slog_engine::{Controls, Guard, Limits};
use slog_frontend::core::Program;
use slog_frontend::source::Sources;
use slog_threads::sync::lock;

use super::say;

const INTERVAL: Duration = Duration::from_millis(2);
const IDLE_INTERVAL: Duration = Duration::from_millis(20);
/// How long the engine has to stop, and by what part it may pass its memory limit meanwhile.
const GRACE: Duration = Duration::from_millis(600);
const MEMORY_GRACE: u64 = 8;

/// What the command is doing, and with what.
#[derive(Default)]
struct Phase {
    activity: &'static str,
    sources: Sources,
    program: Option<Arc<Program>>,
}

/// There is one for the process, since the allocator has no other way to reach it.
struct Watchdog {
    controls: Arc<Controls>,
    phase: Mutex<Phase>,
    /// Someone has begun to say how the command ends.
    has_spoken: AtomicBool,
}

static WATCHDOG: OnceLock<Watchdog> = OnceLock::new();

/// Returns only if the command is ending anyway.
fn end(reason: &str) {
    let Some(watchdog) = WATCHDOG.get().filter(|watchdog| !watchdog.has_spoken.swap(true, Relaxed)) else { return };
    // In pieces, since there may be no memory to join them in.
    _ = std::io::Write::write_all(&mut std::io::stderr(), b"error: ");
    _ = std::io::Write::write_all(&mut std::io::stderr(), reason.as_bytes());
    slog_formats::partial::remove_partial_files();
    if let Ok(Phase { activity, sources, program }) = watchdog.phase.try_lock().as_deref() {
        say(format_args!("\n  while {activity}"));
        let rule = watchdog.controls.rule.try_lock().ok().and_then(|rule| *rule);
        if let Some(rule) = rule.filter(|rule| (rule.file as usize) < sources.files().len() && rule.end > 0) {
            if let Some(program) = program {
                let heads = program
                    .rules()
                    .filter(|it| it.origin == rule)
                    .flat_map(|it| &it.heads)
                    .map(|it| program.shown(it.rel));
                BTreeSet::from_iter(heads.filter(|it| !it.is_internal()))
                    .iter()
                    .for_each(|it| say(format_args!("\n  growing: {it}")));
            }
            say(format_args!("\n  by the rule at {}: {}", sources.place(rule), sources.summary(rule)));
        }
    }
    say("\n");
    signal_hook::low_level::exit(1);
}

fn out_of_memory() -> ! {
    end("out of memory: the system gives no more, or no more address space (see `ulimit -v`)");
    // Another thread is saying why, or else this one ran out while it did.
    std::thread::sleep(GRACE);
    signal_hook::low_level::exit(1)
}

/// Makes running out of memory an error like any other.
pub fn install(controls: Arc<Controls>) {
    _ = WATCHDOG.set(Watchdog {
        controls,
        phase: Mutex::new(Phase { activity: "working", ..Phase::default() }),
        has_spoken: false.into(),
    });
    slog_rt::allocator::when_exhausted(out_of_memory);
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // The crate that grows stacks has no other way to say so.
        if panic.payload_as_str().is_some_and(|text| text.contains("failed to allocate stack")) {
            out_of_memory();
        }
        usual(panic);
    }));
}

/// Holds the whole command to its limits, from now on.
pub fn start(controls: Arc<Controls>, limits: Limits) {
    let guard = Guard::new(controls.clone(), limits);
    let watch = move || {
        let reason = loop {
            std::thread::sleep(if limits.memory.is_some() { INTERVAL } else { IDLE_INTERVAL });
            if let Err(reason) = guard.check(|| 0).and_then(|()| guard.check_memory(0)) {
                break controls.stop.get_or_init(|| reason);
            }
        };
        let (deadline, most) =
            (Instant::now() + GRACE, limits.memory.map_or(u64::MAX, |it| it.saturating_add(it / MEMORY_GRACE)));
        while Instant::now() < deadline && slog_engine::resident_bytes() < most {
            std::thread::sleep(INTERVAL);
        }
        end(reason);
    };
    // Without it, the engine still keeps its own watch.
    _ = std::thread::Builder::new().spawn(watch);
}

pub fn enter(activity: &'static str, sources: &Sources, program: Option<&Arc<Program>>) {
    if let Some(watchdog) = WATCHDOG.get() {
        (*lock(&watchdog.phase), *lock(&watchdog.controls.rule)) =
            (Phase { activity, sources: sources.clone(), program: program.cloned() }, None);
    }
}

/// Says that the command is ending in the usual way. Does not return if the watchdog was first.
pub fn dismiss() {
    while WATCHDOG.get().is_some_and(|watchdog| watchdog.has_spoken.swap(true, Relaxed)) {
        std::thread::sleep(GRACE);
    }
}
