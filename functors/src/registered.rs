//! The functions that a host program has registered as built-ins. A program holds only their numbers, so that it stays
//! plain data, and a number means something only in this process.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use slog_frontend::intrinsic::Answer;
use slog_frontend::term::{Terms, Value};

/// It gives nothing for no match, and writes a string that it gives to the last argument.
pub type Body = dyn Fn(&Terms, &[Value], &mut String) -> Result<Option<Answer>, String> + Send + Sync;

static BODIES: Mutex<Vec<Weak<Body>>> = Mutex::new(Vec::new());

/// The number is the function's for as long as the caller keeps it.
pub fn register(body: &Arc<Body>) -> u32 {
    let mut bodies = BODIES.lock().unwrap_or_else(PoisonError::into_inner);
    let free = bodies.iter().position(|other| other.strong_count() == 0).unwrap_or(bodies.len());
    match bodies.get_mut(free) {
        Some(slot) => *slot = Arc::downgrade(body),
        None => bodies.push(Arc::downgrade(body)),
    }
    free as u32
}

pub(crate) fn find(number: u32) -> Option<Arc<Body>> {
    BODIES.lock().unwrap_or_else(PoisonError::into_inner).get(number as usize)?.upgrade()
}
