//! An engine that works on a thread of its own, while the caller's thread listens for Ctrl-C.

use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, TryLockError, mpsc};
use std::time::Duration;

use pyo3::exceptions::{PyException, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use slog_frontend::term::Signature;
use slog_jit::{Options, Value, embedding};

use crate::callbacks::{self, Raised};
use crate::table::Table;
use crate::{from_arrow, from_python};

pyo3::import_exception!(slog_jit._errors, Error);

const TICK: Duration = Duration::from_millis(20);
/// That of a program's main thread.
const STACK_BYTES: usize = 1 << 23;

#[pyclass(frozen, module = "slog_jit._native")]
pub struct Engine {
    /// A forked process has none of its threads, and so can neither use it nor drop it.
    inner: ManuallyDrop<Mutex<slog_jit::Engine>>,
    process: u32,
    interruption: Arc<AtomicBool>,
    raised: Raised,
}

impl Drop for Engine {
    fn drop(&mut self) {
        if self.process == std::process::id() {
            // SAFETY: nothing uses it after this.
            unsafe { ManuallyDrop::drop(&mut self.inner) }
        }
    }
}

fn failed(error: slog_jit::Error) -> PyErr {
    Error::new_err(error.to_string())
}

impl Engine {
    /// For work that is brief.
    fn with<T>(&self, work: impl FnOnce(&mut slog_jit::Engine) -> T) -> PyResult<T> {
        if self.process != std::process::id() {
            return Err(PyRuntimeError::new_err("an engine cannot be used after a fork: make one in each process"));
        }
        match self.inner.try_lock() {
            Ok(mut engine) => Ok(work(&mut engine)),
            Err(TryLockError::WouldBlock) => Err(PyRuntimeError::new_err(
                "the engine is busy: it serves one call at a time, and none from its own functions",
            )),
            Err(TryLockError::Poisoned(_)) => Err(PyRuntimeError::new_err("the engine has met an internal error")),
        }
    }

    /// Does work without the GIL, and stops it if a signal's handler raises an exception.
    fn stoppably<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut slog_jit::Engine) -> PyResult<T> + Send,
    ) -> PyResult<T> {
        self.with(|engine| {
            let (outcome, signal) = py.detach(|| {
                std::thread::scope(|scope| {
                    let ((finished, wait), mut signal) = (mpsc::channel::<()>(), None);
                    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, move || {
                        let _finished = finished;
                        callbacks::with_thread_state(|| work(engine))
                    });
                    while signal.is_none() && wait.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
                        signal = Python::try_attach(|py| py.check_signals().err()).flatten();
                    }
                    self.interruption.store(signal.is_some(), Relaxed);
                    (
                        worker.map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))),
                        signal,
                    )
                })
            });
            self.interruption.store(false, Relaxed);
            let raised = self.raised.take();
            match (outcome?, signal, raised) {
                (_, Some(signal), _) => Err(signal),
                (Err(_), _, Some(exit)) if !exit.is_instance_of::<PyException>(py) => Err(exit),
                (Err(error), _, cause @ Some(_)) => {
                    error.set_cause(py, cause);
                    Err(error)
                }
                (outcome, ..) => outcome,
            }
        })?
    }
}

#[pymethods]
impl Engine {
    #[new]
    fn new(
        threads: Option<usize>,
        max_facts: Option<u64>,
        max_memory: Option<u64>,
        timeout: Option<f64>,
    ) -> PyResult<Self> {
        let mut options = Options::default();
        options.threads = threads.unwrap_or(options.threads);
        (options.max_facts, options.max_memory) = (max_facts, max_memory);
        let timeout = timeout.map(Duration::try_from_secs_f64).transpose();
        options.timeout =
            timeout.map_err(|_| PyValueError::new_err("a timeout is a finite number of seconds, from 0 up"))?;
        let engine = slog_jit::Engine::new(options).map_err(failed)?;
        let (interruption, process) = (embedding::interruption(&engine), std::process::id());
        Ok(Self { inner: ManuallyDrop::new(engine.into()), process, interruption, raised: Raised::default() })
    }

    fn add_source(&self, py: Python, name: &str, text: &str) -> PyResult<()> {
        self.stoppably(py, |engine| engine.add_source(name, text).map_err(failed))
    }

    fn add_program(&self, py: Python, path: PathBuf) -> PyResult<()> {
        self.stoppably(py, |engine| engine.add_program(path).map_err(failed))
    }

    fn add_data(&self, py: Python, path: PathBuf) -> PyResult<()> {
        self.stoppably(py, |engine| engine.add_data(path).map_err(failed))
    }

    fn add_rows(&self, name: &str, rows: &Bound<PyAny>) -> PyResult<()> {
        embedding::check_name(name).map_err(failed)?;
        let batch = from_python::batch(name, rows)?;
        self.with(|engine| embedding::add_batch(engine, batch))?.map_err(failed)
    }

    fn add_stream(&self, name: &str, capsule: &Bound<PyCapsule>) -> PyResult<()> {
        embedding::check_name(name).map_err(failed)?;
        let stream = from_arrow::take_stream(capsule)?;
        self.stoppably(capsule.py(), |engine| {
            let batch = from_arrow::batch(name, stream, &self.interruption).map_err(PyValueError::new_err)?;
            embedding::add_batch(engine, batch).map_err(failed)
        })
    }

    fn add_function(&self, name: &str, inputs: usize, function: Py<PyAny>) -> PyResult<()> {
        let raised = self.raised.clone();
        self.with(|engine| {
            engine.add_function(name, inputs, move |values| raised.call(&function, values, callbacks::result))
        })?
        .map_err(failed)
    }

    fn add_test(&self, name: &str, inputs: usize, test: Py<PyAny>) -> PyResult<()> {
        let raised = self.raised.clone();
        let test = move |values: &[Value]| raised.call(&test, values, |result| result.is_truthy());
        self.with(|engine| engine.add_test(name, inputs, test))?.map_err(failed)
    }

    fn load(&self, py: Python, path: PathBuf) -> PyResult<()> {
        self.stoppably(py, |engine| engine.load(path).map_err(failed))
    }

    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        self.stoppably(py, |engine| engine.save(path).map_err(failed))
    }

    /// Runs first.
    fn relations(&self, py: Python) -> PyResult<Vec<(String, usize, u64)>> {
        let relations = self.stoppably(py, |engine| engine.relations().map_err(failed))?;
        Ok(relations.into_iter().map(|relation| (relation.name, relation.arity, relation.count)).collect())
    }

    fn facts(&self, py: Python, name: &str, arity: usize) -> PyResult<Table> {
        self.stoppably(py, |engine| embedding::facts(engine, Signature::new(name, arity)).map(Table).map_err(failed))
    }

    fn query(&self, py: Python, pattern: &str) -> PyResult<Table> {
        self.stoppably(py, |engine| embedding::query(engine, pattern).map(Table).map_err(failed))
    }

    fn why(&self, py: Python, fact: &str) -> PyResult<(String, String)> {
        self.stoppably(py, |engine| embedding::why(engine, fact).map_err(failed))
    }

    fn take_warnings(&self) -> PyResult<Vec<String>> {
        self.with(embedding::take_warnings)
    }

    fn has_additions(&self) -> PyResult<bool> {
        self.with(|engine| embedding::has_additions(engine))
    }
}
