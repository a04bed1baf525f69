//! The line that a long run shows on a terminal.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use slog_engine::Controls;

use super::say;

const CLEAR_LINE: &str = "\r\x1b[K";

/// Does `work`, and after its first second keeps a line on standard error up to date.
pub fn showing<T>(controls: Arc<Controls>, work: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work();
    }
    let (finished, wait) = mpsc::channel::<()>();
    let painter = std::thread::spawn(move || {
        let (mut pause, mut last) = (Duration::from_secs(1), (Instant::now(), 0));
        while wait.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let (stratum, round, facts) =
                (controls.stratum.load(Relaxed), controls.round.load(Relaxed), controls.facts.load(Relaxed));
            let rate = facts.saturating_sub(last.1) as f64 / last.0.elapsed().as_secs_f64() / 1e6;
            let megabytes = slog_engine::resident_bytes() >> 20;
            say(format_args!(
                "{CLEAR_LINE}stratum {stratum}, round {round}: {facts} facts, {rate:.1} million a second, {megabytes} MB"
            ));
            (pause, last) = (Duration::from_millis(250), (Instant::now(), facts));
        }
        if pause < Duration::from_secs(1) {
            say(CLEAR_LINE);
        }
    });
    let result = work();
    drop(finished);
    _ = painter.join();
    result
}
