//! Answers, which become Python's objects only when they are asked for.

use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyTuple};
use slog_jit::embedding;

use crate::from_arrow::CAPSULE;
use crate::to_arrow;
use crate::to_python::Converter;

#[pyclass(frozen, module = "slog_jit._native")]
pub struct Table(pub embedding::Table);

#[pymethods]
impl Table {
    fn __len__(&self) -> usize {
        self.0.count
    }

    fn clauses(&self) -> Vec<(&str, usize)> {
        self.0.clauses.iter().map(|clause| (clause.name.as_str(), clause.arity)).collect()
    }

    fn declared_names(&self) -> Vec<Option<String>> {
        self.0.names.clone()
    }

    fn rows<'py>(&self, py: Python<'py>, start: usize, stop: usize) -> PyResult<Vec<Bound<'py, PyTuple>>> {
        let mut converter = Converter::new(py, &self.0.terms);
        let row = |row| {
            let fields = self.0.columns.iter().map(|column: &Vec<_>| converter.object(column[row]));
            PyTuple::new(py, fields.collect::<PyResult<Vec<_>>>()?)
        };
        (start..stop.min(self.0.count)).map(row).collect()
    }

    /// The cells of a row as Slog writes them, and cut if they are long. Nothing, if there is no such row.
    fn shown(&self, row: usize) -> Vec<String> {
        self.0.columns.iter().filter_map(|column| Some(self.0.terms.abridge(*column.get(row)?))).collect()
    }

    fn stream<'py>(&self, py: Python<'py>, names: Vec<String>) -> PyResult<Bound<'py, PyCapsule>> {
        PyCapsule::new_with_value(py, py.detach(|| to_arrow::stream(&self.0, &names)), CAPSULE)
    }
}
