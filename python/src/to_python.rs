//! Slog's values to Python's, with no recursion on their depth.

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyTuple, PyType};
use rustc_hash::FxHashMap;
use slog_frontend::term::{Term, Terms, Value};
use slog_jit::embedding;

/// How often a loop over rows looks for Ctrl-C.
pub const ROWS_PER_LOOK: usize = 1 << 14;

pub fn fact_class(py: Python<'_>) -> PyResult<&Bound<'_, PyType>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    CLASS.import(py, "slog_jit._fact", "Fact")
}

/// Makes one object of each string, fact and list, however often it is met.
pub struct Converter<'a, 'py> {
    py: Python<'py>,
    terms: &'a Terms,
    made: FxHashMap<Value, Bound<'py, PyAny>>,
}

impl<'a, 'py> Converter<'a, 'py> {
    pub fn new(py: Python<'py>, terms: &'a Terms) -> Self {
        Self { py, terms, made: FxHashMap::default() }
    }

    pub fn object(&mut self, value: Value) -> PyResult<Bound<'py, PyAny>> {
        let (py, terms) = (self.py, self.terms);
        if let Some(n) = value.as_int() {
            return n.into_bound_py_any(py);
        }
        let mut stack = vec![value];
        while let Some(top) = stack.pop() {
            let object = match terms.get(top) {
                _ if self.made.contains_key(&top) => continue,
                Term::Int(n) => n.into_bound_py_any(py)?,
                Term::Float(x) => x.get().into_bound_py_any(py)?,
                Term::Str(text) => text.into_bound_py_any(py)?,
                Term::Fact(tag, _) => {
                    let parts = terms.parts(top);
                    if parts.iter().any(|part| !self.made.contains_key(part)) {
                        stack.push(top);
                        stack.extend(parts);
                        continue;
                    }
                    let parts = PyTuple::new(py, parts.iter().map(|part| &self.made[part]))?;
                    match terms.is_list(tag) {
                        true => parts.into_any(),
                        false => fact_class(py)?.call1((&terms.signature(tag).name, parts))?,
                    }
                }
            };
            self.made.insert(top, object);
        }
        Ok(self.made[&value].clone())
    }
}

/// An argument for a registered function.
pub fn argument<'py>(py: Python<'py>, value: slog_jit::Value) -> PyResult<Bound<'py, PyAny>> {
    match value {
        slog_jit::Value::Int(n) => n.into_bound_py_any(py),
        slog_jit::Value::Float(x) => x.into_bound_py_any(py),
        slog_jit::Value::Str(text) => text.into_bound_py_any(py),
        nested => {
            let (terms, value) = embedding::term_of(nested).expect("all else is a fact or a list");
            Converter::new(py, terms).object(value)
        }
    }
}
