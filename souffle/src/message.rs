//! What every pass needs to report an error.

use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;

pub type Checked<T> = Result<T, Diagnostic>;

/// How deep anything may nest, so that the passes which recur on it have enough stack.
pub const DEEPEST: usize = 2000;

/// From the start of one to the end of another. Macros and includes may have put them far apart, and then it is the first.
pub fn joined(first: Span, last: Span) -> Span {
    if first.file == last.file && first.start <= last.end {
        Span { end: last.end.max(first.end), ..first }
    } else {
        first
    }
}

/// Runs such a pass on a thread whose stack may be small.
pub fn with_deep_stack<T>(pass: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(1 << 27, 1 << 28, pass)
}
