//! The ways in which a run can fail, in the same words whichever engine ran it.

use slog_frontend::core::MAX_CALL_DEPTH;
use slog_frontend::source::Span;
use slog_rt::net::exchange::{Cause, Failure};

pub type Outcome<T = ()> = Result<T, Failure>;

fn fault_in(rule: Span, message: String) -> Failure {
    Failure::fault(message).in_rule([rule.file, rule.start, rule.end])
}

pub fn overflow(rule: Span) -> Failure {
    fault_in(
        rule,
        "integer overflow: a result of this rule does not fit in 63 bits, or is a float that is too large".into(),
    )
}

fn too_deep(rule: Span) -> Failure {
    fault_in(rule, format!("computed relations call each other more than {MAX_CALL_DEPTH} deep"))
}

pub fn out_of_keys() -> Failure {
    let message = "the database is full: with wide keys, only the first 65,000 tables can hold nested facts";
    Failure::new(Cause::OutOfKeys, message)
}

#[cold]
pub fn kernel_failure(fault: slog_kernels::Fault, rule: Span) -> Failure {
    use slog_kernels::Fault;
    match fault {
        Fault::Overflow(inner) => overflow(inner.unwrap_or(rule)),
        Fault::TooDeep(inner) => too_deep(inner.unwrap_or(rule)),
        Fault::OutOfKeys => out_of_keys(),
        Fault::Invalid(cause) => fault_in(rule, cause),
        Fault::Stopped(reason) => Failure::stopped(reason),
    }
}

pub fn interpreter_failure(fault: slog_interp::Fault) -> Failure {
    use slog_interp::Fault;
    match fault {
        Fault::Overflow(rule) => overflow(rule),
        Fault::TooDeep(rule) => too_deep(rule),
        Fault::Invalid(rule, cause) => fault_in(rule, cause),
        Fault::Stopped(reason) => Failure::stopped(reason),
    }
}
