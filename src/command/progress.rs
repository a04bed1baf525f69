//! How far a long run has got, and the line that shows that on a terminal.

use std::io::IsTerminal;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use slog_engine::Controls;
use slog_server::api::Progress;

use super::say;

const CLEAR_LINE: &str = "\r\x1b[K";

pub fn of(controls: &Controls, started: Instant) -> Progress {
    Progress {
        seconds: started.elapsed().as_secs_f64(),
        stratum: controls.stratum.load(Relaxed),
        round: controls.round.load(Relaxed),
        facts: controls.facts.load(Relaxed),
        bytes: slog_engine::resident_bytes(),
    }
}

/// Does `work`, and after its first second keeps a line on standard error up to date.
pub fn showing<T>(controls: &Controls, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    showing_from(|| Some(of(controls, started)), work)
}

/// As `showing`, wherever the work is done.
pub fn showing_from<T>(look: impl Fn() -> Option<Progress> + Send, work: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work();
    }
    let (finished, wait) = mpsc::channel::<()>();
    let paint = move || {
        let (mut pause, mut last) = (Duration::from_secs(1), (0.0, 0));
        while wait.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let Some(Progress { seconds, stratum, round, facts, bytes }) = look() else { continue };
            let (rate, megabytes) = (facts.saturating_sub(last.1) as f64 / (seconds - last.0).abs() / 1e6, bytes >> 20);
            say(format_args!(
                "{CLEAR_LINE}stratum {stratum}, round {round}: {facts} facts, {rate:.1} million a second, {megabytes} MB"
            ));
            (pause, last) = (Duration::from_millis(250), (seconds, facts));
        }
        if pause < Duration::from_secs(1) {
            say(CLEAR_LINE);
        }
    };
    std::thread::scope(|scope| {
        let _finished = finished;
        scope.spawn(paint);
        work()
    })
}
