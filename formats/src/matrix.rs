//! Matrix Market files in coordinate format: a banner, comments, a line of sizes, then one entry a line.

use slog_frontend::term::{Batch, Value};

use crate::cells::{Cell, Separator};
use crate::decode::lines;
use crate::file::DataFile;

pub const BANNER: &str = "%%MatrixMarket";

pub fn read(file: &DataFile, text: &str, batch: &mut Batch) -> Result<(), String> {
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
        let mut add = |from, to, weight: &str| {
            let weight = if arity == 3 {
                Cell { text: weight.into(), is_quoted: false }.value(Separator::Spaces, &mut batch.terms)
            } else {
                Ok(from)
            };
            weight
                .map(|weight| batch.rows_mut(tag).push(&[from, to, weight][..arity]))
                .map_err(|cause| file.error(number, cause))
        };
        let weight = cells[columns - 1];
        add(row, column, weight)?;
        match symmetry {
            "symmetric" => add(column, row, weight)?,
            "skew-symmetric" if weight == "0" => add(column, row, weight)?,
            "skew-symmetric" => {
                add(column, row, &weight.strip_prefix('-').map_or(format!("-{weight}"), str::to_owned))?
            }
            _ => {}
        }
        count += 1;
    }
    if count == expected {
        Ok(())
    } else {
        Err(file.error(size_line, format!("this promises {expected} entries, but {count} follow")))
    }
}
