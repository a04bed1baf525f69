//! Python's values to Slog's, with no recursion on their depth.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyFloat, PyFrozenSet, PyList, PySet, PyString, PyTuple};
use rustc_hash::FxHashMap;
use slog_frontend::batch::Batch;
use slog_frontend::term::{Terms, Value};
use slog_jit::{Scalar, embedding};
use slog_numbers::Number;

use crate::to_python::{ROWS_PER_LOOK, fact_class};

/// Nothing, if it is neither a number nor a string.
pub fn scalar(object: &Bound<PyAny>) -> PyResult<Option<Scalar>> {
    let py = object.py();
    if let Ok(text) = object.cast::<PyString>() {
        Ok(Some(Scalar::Str(text.to_str()?.into())))
    } else if let Ok(x) = object.cast::<PyFloat>() {
        Ok(Some(Scalar::Float(x.value())))
    } else if let Ok(n) = object.extract() {
        Ok(Some(Scalar::Int(n)))
    } else if object.is_instance(&py.import("numbers")?.getattr("Integral")?)? {
        Err(PyValueError::new_err(too_large(object)))
    } else if object.is_instance(&py.import("numbers")?.getattr("Real")?)? {
        Ok(Some(Scalar::Float(object.extract()?)))
    } else {
        Ok(None)
    }
}

fn too_large(n: impl std::fmt::Display) -> String {
    format!("{n} does not fit in 63 bits")
}

pub fn integer(n: impl TryInto<i64> + std::fmt::Display + Copy) -> Result<Value, String> {
    n.try_into().ok().and_then(Value::int).ok_or_else(|| too_large(n))
}

pub fn float(x: f64, terms: &mut Terms) -> Result<Value, String> {
    Number::float(x).map(|number| terms.number(number)).ok_or_else(|| format!("{x} is not a finite number"))
}

fn atom(object: &Bound<PyAny>, terms: &mut Terms) -> PyResult<Value> {
    match scalar(object)? {
        Some(Scalar::Int(n)) => integer(n).map_err(PyValueError::new_err),
        Some(Scalar::Float(x)) => float(x, terms).map_err(PyValueError::new_err),
        Some(Scalar::Str(text)) => Ok(terms.string(&text)),
        _ => Err(PyTypeError::new_err(format!(
            "a value is an int, a float, a str, a Fact, or a tuple or list of those, not {}",
            object.get_type().name()?
        ))),
    }
}

/// A fact or a list whose parts are being converted.
struct Open<'py> {
    object: Bound<'py, PyAny>,
    name: Option<String>,
    /// In reverse.
    waiting: Vec<Bound<'py, PyAny>>,
    done: Vec<Value>,
}

impl<'py> Open<'py> {
    fn of(object: &Bound<'py, PyAny>) -> PyResult<Option<Self>> {
        let (name, parts) = if object.is_instance_of::<PyTuple>() || object.is_instance_of::<PyList>() {
            (None, object.clone())
        } else if object.get_type().is_subclass(fact_class(object.py())?)? {
            let name: String = object.getattr("name")?.extract()?;
            embedding::check_name(&name)
                .map_err(|_| PyValueError::new_err(format!("{name:?} cannot be a fact's name")))?;
            (Some(name), object.getattr("fields")?)
        } else {
            return Ok(None);
        };
        let mut waiting = parts.try_iter()?.collect::<PyResult<Vec<_>>>()?;
        waiting.reverse();
        Ok(Some(Self { object: object.clone(), name, waiting, done: Vec::new() }))
    }
}

pub fn value(object: &Bound<PyAny>, terms: &mut Terms) -> PyResult<Value> {
    let Some(root) = Open::of(object)? else { return atom(object, terms) };
    // By address, so that what is shared is converted once. One that is still open has no value.
    let mut seen = FxHashMap::from_iter([(object.as_ptr(), (object.clone(), None))]);
    let mut stack = vec![root];
    loop {
        let top = stack.last_mut().expect("the root is the last to be closed");
        let converted = match top.waiting.pop() {
            Some(part) => match seen.get(&part.as_ptr()) {
                Some((_, known)) => known.ok_or_else(|| PyValueError::new_err("a list cannot hold itself"))?,
                None if let Some(open) = Open::of(&part)? => {
                    seen.insert(part.as_ptr(), (part, None));
                    stack.push(open);
                    continue;
                }
                None => atom(&part, terms)?,
            },
            None => {
                let Open { object, name, done, .. } = stack.pop().expect("it has a top");
                let closed = if let Some(name) = name { terms.fact(&name, &done) } else { terms.list(&done) };
                seen.insert(object.as_ptr(), (object, Some(closed)));
                closed
            }
        };
        let Some(holder) = stack.last_mut() else { return Ok(converted) };
        holder.done.push(converted);
    }
}

/// Whether iterating over it gives something other than fields in their order.
fn is_no_row(row: &Bound<PyAny>) -> bool {
    row.is_instance_of::<PyString>()
        || row.is_instance_of::<PyBytes>()
        || row.is_instance_of::<PyByteArray>()
        || row.is_instance_of::<PyDict>()
        || row.is_instance_of::<PySet>()
        || row.is_instance_of::<PyFrozenSet>()
}

fn read_row(row: &Bound<PyAny>, cells: &mut Vec<Value>, terms: &mut Terms) -> PyResult<()> {
    let Some(mut fields) = row.try_iter().ok().filter(|_| !is_no_row(row)) else {
        let kind = row.get_type().name()?;
        return Err(PyTypeError::new_err(format!("a row is a tuple of fields, such as (x,) for one, not {kind}")));
    };
    fields.try_for_each(|field| value(&field?, terms).map(|value| cells.push(value)))
}

pub fn batch(name: &str, rows: &Bound<PyAny>) -> PyResult<Batch> {
    let (py, mut batch, mut cells, mut arity) = (rows.py(), Batch::default(), Vec::new(), None);
    for (at, row) in rows.try_iter()?.enumerate() {
        let placed = |error: PyErr| match format!("row {at} of `{name}`: {}", error.value(py)) {
            message if error.is_instance_of::<PyTypeError>(py) => PyTypeError::new_err(message),
            message if error.is_instance_of::<PyValueError>(py) => PyValueError::new_err(message),
            _ => error,
        };
        cells.clear();
        read_row(&row?, &mut cells, &mut batch.terms).map_err(placed)?;
        let first = *arity.get_or_insert(cells.len());
        if cells.len() != first {
            return Err(placed(PyValueError::new_err(format!("it has {} fields, and row 0 has {first}", cells.len()))));
        }
        batch.push(name, &cells);
        if at % ROWS_PER_LOOK == 0 {
            py.check_signals()?;
        }
    }
    Ok(batch)
}
