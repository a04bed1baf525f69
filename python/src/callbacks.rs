//! Calls Python's functions from the engine's threads.

use std::cell::Cell;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyTuple};
use slog_jit::{Scalar, Value};

use crate::{from_python, to_python};

thread_local! {
    /// Making a thread's state in Python costs ten times what a call does, so it is made once.
    static HAS_STATE: Cell<bool> = const { Cell::new(false) };
}

/// Does work, without the GIL, on a new thread that has a state meanwhile.
pub fn with_thread_state<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    HAS_STATE.set(true);
    Python::attach(|py| py.detach(work))
}

/// For one of the engine's helper threads. Its state is left for Python to free at its end, since freeing it takes the GIL,
/// which whoever drops the engine has.
fn keep_thread_state(_: Python) {
    if !HAS_STATE.replace(true) {
        // SAFETY: the thread has the GIL already, so this only counts one more user of its state.
        unsafe { pyo3::ffi::PyGILState_Ensure() };
    }
}

/// The first exception that a registered function has raised in this run.
#[derive(Clone, Default)]
pub struct Raised(Arc<Mutex<Option<PyErr>>>);

impl Raised {
    fn slot(&self) -> MutexGuard<'_, Option<PyErr>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self) -> Option<PyErr> {
        self.slot().take()
    }

    pub fn call<T>(
        &self,
        function: &Py<PyAny>,
        inputs: &[Value],
        read: fn(&Bound<PyAny>) -> PyResult<T>,
    ) -> Result<T, String> {
        Python::attach(|py| {
            keep_thread_state(py);
            let inputs = inputs.iter().map(|&input| to_python::argument(py, input)).collect::<PyResult<Vec<_>>>();
            let result = inputs.and_then(|inputs| read(&function.bind(py).call1(PyTuple::new(py, inputs)?)?));
            result.map_err(|error| {
                let cause = error.to_string();
                self.slot().get_or_insert(error);
                cause
            })
        })
    }
}

/// What a function has returned.
pub fn result(object: &Bound<PyAny>) -> PyResult<Option<Scalar>> {
    if object.is_none() {
        return Ok(None);
    }
    if object.is_instance_of::<PyBool>() {
        return Err(PyTypeError::new_err("it gave a bool: register it with add_test"));
    }
    match from_python::scalar(object)? {
        None => {
            let kind = object.get_type().name()?;
            Err(PyTypeError::new_err(format!("a function gives an int, a float, a str or None, not {kind}")))
        }
        scalar => Ok(scalar),
    }
}
