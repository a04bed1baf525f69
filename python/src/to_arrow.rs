//! Answers to an Arrow stream.

use std::sync::Arc;

use arrow_array::builder::LargeStringBuilder;
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{
    ArrayRef, Float64Array, Int64Array, NullArray, RecordBatch, RecordBatchIterator, RecordBatchOptions,
};
use arrow_schema::{Field, Schema};
use slog_frontend::term::{Term, Terms, Value};
use slog_jit::embedding::Table;

/// Up to here, a float holds every integer.
const LARGEST_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;

fn all<T>(column: &[Value], convert: impl Fn(Value) -> Option<T>) -> Option<Vec<T>> {
    let mut cells = Vec::with_capacity(column.len());
    for &value in column {
        cells.push(convert(value)?);
    }
    Some(cells)
}

/// Of the narrowest type that holds every value. The last resort is text, as Slog writes it.
fn array(column: &[Value], terms: &Terms) -> ArrayRef {
    let integer = |value| if let Term::Int(n) = terms.get(value) { Some(n) } else { None };
    let float = |value| match terms.get(value) {
        Term::Float(x) => Some(x.get()),
        Term::Int(n) if n.unsigned_abs() <= LARGEST_EXACT => Some(n as f64),
        _ => None,
    };
    if column.is_empty() {
        Arc::new(NullArray::new(0))
    } else if let Some(cells) = all(column, integer) {
        Arc::new(Int64Array::from(cells))
    } else if let Some(cells) = all(column, float) {
        Arc::new(Float64Array::from(cells))
    } else {
        let are_strings = column.iter().all(|&value| matches!(terms.get(value), Term::Str(_)));
        let mut cells = LargeStringBuilder::with_capacity(column.len(), 0);
        column.iter().for_each(|&value| match terms.get(value) {
            Term::Str(text) if are_strings => cells.append_value(text),
            _ => cells.append_value(terms.show(value).to_string()),
        });
        Arc::new(cells.finish())
    }
}

pub fn stream(table: &Table, names: &[String]) -> FFI_ArrowArrayStream {
    let arrays = Vec::from_iter(table.columns.iter().map(|column| array(column, &table.terms)));
    // Nullable, as the tables that this one may be joined to are.
    let fields = names.iter().zip(&arrays).map(|(name, array)| Field::new(name, array.data_type().clone(), true));
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let options = RecordBatchOptions::new().with_row_count(Some(table.count));
    let batch = RecordBatch::try_new_with_options(schema.clone(), arrays, &options);
    FFI_ArrowArrayStream::new(Box::new(RecordBatchIterator::new([batch], schema)))
}
