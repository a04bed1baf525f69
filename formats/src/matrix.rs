//! Matrix Market files in coordinate format: a banner, comments, a line of sizes, then one entry a line.

use slog_frontend::arithmetic::{Answer, apply};
use slog_frontend::batch::{Batch, Outlet};
use slog_frontend::builtin::Builtin;
use slog_frontend::term::Value;
use slog_numbers::Number;

use crate::decode::lines;
use crate::file::DataFile;

pub const BANNER: &str = "%%MatrixMarket";

fn weight(cell: &str, field: &str) -> Result<Number, String> {
    let number = match field {
        // Fortran writes the exponent of a double with a D.
        "real" => cell.replace(['D', 'd'], "e").parse().ok().and_then(Number::float),
        _ => cell.parse().ok().and_then(Number::int),
    };
    number.ok_or_else(|| format!("{cell} is no {field} number that is in range"))
}

pub fn read(file: &DataFile, text: &str, batch: &mut Batch, outlet: &mut Outlet) -> Result<(), String> {
    let banner = lines(text).next().unwrap_or_default().to_ascii_lowercase();
    let [
        "%%matrixmarket",
        "matrix",
        "coordinate",
        field @ ("pattern" | "integer" | "real"),
        symmetry @ ("general" | "symmetric" | "skew-symmetric"),
    ] = banner.split_whitespace().collect::<Vec<_>>()[..]
    else {
        return Err(file.error(1, format!("expected `{BANNER} matrix coordinate`, then pattern, integer or real, then general, symmetric or skew-symmetric")));
    };
    let columns = if field == "pattern" { 2 } else { 3 };
    let arity = [columns, 2]
        .into_iter()
        .find(|arity| file.arities.contains(arity))
        .or(file.arities.is_empty().then_some(columns));
    let arity = arity.ok_or_else(|| {
        file.error(
            1,
            format!(
                "an entry has {columns} columns, but the program uses `{}` with {}",
                file.relation, file.arities[0]
            ),
        )
    })?;
    let tag = batch.terms.tag(&file.relation, arity);
    let mut entries = (1..).zip(lines(text)).filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('%'));
    let (size_line, sizes) = entries.next().unwrap_or((1, ""));
    let Ok(&[height, width, expected]) =
        sizes.split_whitespace().map(str::parse).collect::<Result<Vec<i64>, _>>().as_deref()
    else {
        return Err(file.error(size_line, "expected the numbers of rows, columns and entries"));
    };
    let (mut count, mut cells) = (0, Vec::new());
    for (number, line) in entries {
        cells.clear();
        cells.extend(line.split_ascii_whitespace());
        if cells.len() != columns {
            return Err(file.error(number, format!("this entry has {} columns, not {columns}", cells.len())));
        }
        let index = |cell: &str, size| {
            let value = cell.parse().ok().filter(|index| (1..=size).contains(index)).and_then(Value::int);
            value.ok_or_else(|| file.error(number, format!("{cell} is no index from 1 to {size}")))
        };
        let (row, column) = (index(cells[0], height)?, index(cells[1], width)?);
        let weight =
            if arity == 3 { Some(weight(cells[2], field).map_err(|cause| file.error(number, cause))?) } else { None };
        let mut add = |from, to, weight: Option<Number>| {
            let row = [from, to, weight.map_or(from, |weight| batch.terms.number(weight))];
            batch.rows_mut(tag).push(&row[..arity]);
        };
        add(row, column, weight);
        match (symmetry, weight) {
            ("general", _) => {}
            ("skew-symmetric", Some(weight)) => {
                let Answer::Value(opposite) = apply(Builtin::Subtract, Number::Int(0), weight) else {
                    return Err(file.error(number, format!("the opposite of {weight} is out of range")));
                };
                add(column, row, Some(opposite));
            }
            _ => add(column, row, weight),
        }
        count += 1;
        outlet.follow(1, batch);
    }
    if count == expected {
        Ok(())
    } else {
        Err(file.error(size_line, format!("this promises {expected} entries, but {count} follow")))
    }
}
