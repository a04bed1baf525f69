//! An Arrow stream to facts, a column at a time.

use std::ffi::CStr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::cast::AsArray;
use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use arrow_array::types::{Float16Type, Float32Type, Float64Type};
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchReader, downcast_integer_array};
use arrow_schema::DataType;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use slog_frontend::batch::Batch;
use slog_frontend::term::{Terms, Value};

use crate::from_python::{float, integer};

/// As the Arrow PyCapsule interface names it.
pub const CAPSULE: &CStr = c"arrow_array_stream";
/// Few enough that their columns stay in the cache while they become rows.
const ROWS_AT_ONCE: usize = 1 << 16;

/// A row, and what is wrong with its cell.
type Misfit = (usize, String);

pub fn take_stream(capsule: &Bound<PyCapsule>) -> PyResult<FFI_ArrowArrayStream> {
    let stream = capsule.pointer_checked(Some(CAPSULE))?;
    // SAFETY: a capsule of this name holds a stream, which its consumer may move out. What stays is marked as released.
    Ok(unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr().cast()) })
}

fn each<T>(
    cells: impl ExactSizeIterator<Item = T>,
    mut convert: impl FnMut(T) -> Result<Value, String>,
) -> Result<Vec<Value>, Misfit> {
    let mut values = Vec::with_capacity(cells.len());
    for (row, cell) in cells.enumerate() {
        values.push(convert(cell).map_err(|cause| (row, cause))?);
    }
    Ok(values)
}

fn strings<'a>(cells: impl ExactSizeIterator<Item = Option<&'a str>>, terms: &mut Terms) -> Result<Vec<Value>, Misfit> {
    each(cells, |text| Ok(terms.string(text.unwrap_or_default())))
}

fn lists(cells: impl ExactSizeIterator<Item = Option<ArrayRef>>, terms: &mut Terms) -> Result<Vec<Value>, Misfit> {
    each(cells, |list| {
        let items = list.map_or(Ok(Vec::new()), |list| column(&list, terms)).map_err(|(_, cause)| cause)?;
        Ok(terms.list(&items))
    })
}

fn column(array: &dyn Array, terms: &mut Terms) -> Result<Vec<Value>, Misfit> {
    if let Some(row) =
        array.logical_nulls().filter(|it| it.null_count() > 0).and_then(|it| it.iter().position(|is| !is))
    {
        return Err((row, "a value is missing, and Slog has no null: drop or fill such cells first".into()));
    }
    downcast_integer_array!(
        array => each(array.values().iter(), |&n| integer(n)),
        DataType::Boolean => each(array.as_boolean().values().iter(), |is| Ok(Value::small(is.into()))),
        DataType::Float16 => each(array.as_primitive::<Float16Type>().values().iter(), |&x| float(x.into(), terms)),
        DataType::Float32 => each(array.as_primitive::<Float32Type>().values().iter(), |&x| float(x.into(), terms)),
        DataType::Float64 => each(array.as_primitive::<Float64Type>().values().iter(), |&x| float(x, terms)),
        DataType::Utf8 => strings(array.as_string::<i32>().iter(), terms),
        DataType::LargeUtf8 => strings(array.as_string::<i64>().iter(), terms),
        DataType::Utf8View => strings(array.as_string_view().iter(), terms),
        DataType::List(_) => lists(array.as_list::<i32>().iter(), terms),
        DataType::LargeList(_) => lists(array.as_list::<i64>().iter(), terms),
        DataType::FixedSizeList(..) => lists(array.as_fixed_size_list().iter(), terms),
        _ if array.is_empty() => Ok(Vec::new()),
        DataType::Dictionary(..) => {
            // Only the entries that are used, since any other may be null.
            let dictionary = array.as_any_dictionary();
            let mut entries = rustc_hash::FxHashMap::default();
            each(dictionary.normalized_keys().into_iter(), |key| match entries.get(&key) {
                Some(&known) => Ok(known),
                None => {
                    let entry = column(&dictionary.values().slice(key, 1), terms).map_err(|(_, cause)| cause)?[0];
                    Ok(*entries.entry(key).or_insert(entry))
                }
            })
        }
        other => Err((0, format!("Slog has no values of the type {other}: cast the column to numbers or strings"))),
    )
}

fn append(batch: &mut Batch, name: &str, table: &RecordBatch) -> Result<(), String> {
    let tag = batch.terms.tag(name, table.num_columns());
    let (first, mut columns) = (batch.rows_mut(tag).count, Vec::new());
    for (array, field) in table.columns().iter().zip(table.schema_ref().fields()) {
        let placed =
            |(row, cause): Misfit| format!("row {} of `{name}`, column `{}`: {cause}", first + row, field.name());
        columns.push(column(array, &mut batch.terms).map_err(placed)?);
    }
    let rows = batch.rows_mut(tag);
    rows.count += table.num_rows();
    (0..table.num_rows()).for_each(|row| rows.cells.extend(columns.iter().map(|column| column[row])));
    Ok(())
}

pub fn batch(name: &str, stream: FFI_ArrowArrayStream, interruption: &AtomicBool) -> Result<Batch, String> {
    let unreadable = |error| format!("cannot read the table for `{name}`: {error}");
    let (reader, mut batch) = (RecordBatchStreamReader::try_new(stream).map_err(unreadable)?, Batch::default());
    // Even with no rows, the relation exists.
    batch.terms.tag(name, reader.schema().fields().len());
    for table in reader {
        let table = table.map_err(unreadable)?;
        for start in (0..table.num_rows()).step_by(ROWS_AT_ONCE) {
            if interruption.load(Relaxed) {
                return Err("interrupted".into());
            }
            append(&mut batch, name, &table.slice(start, ROWS_AT_ONCE.min(table.num_rows() - start)))?;
        }
    }
    Ok(batch)
}
