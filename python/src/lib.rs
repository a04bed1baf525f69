//! `slog_jit._native`, on which the Python package is built. Internal to `slog-jit`: nothing here is a stable API.

mod callbacks;
mod engine;
mod from_arrow;
mod from_python;
mod table;
mod to_arrow;
mod to_python;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: slog_rt::allocator::Allocator = slog_rt::allocator::Allocator;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;
    use slog_frontend::term::Terms;

    #[pymodule_export]
    use crate::{engine::Engine, table::Table};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pyfunction]
    fn main(py: Python, words: Vec<OsString>) -> u8 {
        py.detach(|| slog_jit::command::main(words))
    }

    /// A value as Slog writes it.
    #[pyfunction]
    fn show(value: &Bound<PyAny>) -> PyResult<String> {
        let mut terms = Terms::default();
        let value = crate::from_python::value(value, &mut terms)?;
        Ok(terms.show(value).to_string())
    }
}
