//! Any table is read, or refused by name. The first byte chooses how it is taken.

#![no_main]

use slog_formats::{DataFile, Kind};
use slog_frontend::builtin::Sort;
use slog_frontend::declarations::Column;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let pick = |shift: u8| usize::from(choice >> shift & 3);
    let kind = [Kind::Table, Kind::Csv, Kind::Matrix, Kind::Slog][pick(0)];
    let (arities, header) =
        ([&[][..], &[1], &[2], &[0, 3]][pick(2)].to_vec(), [None, None, Some(true), Some(false)][pick(4)]);
    let column = |name: &str, sort| Column { name: name.into(), sort };
    let readings = match pick(6) {
        0 => Vec::new(),
        1 => vec![vec![column("", Sort::Any), column("", Sort::Number)]],
        2 => vec![vec![column("a", Sort::String), column("b", Sort::Float)]],
        _ => vec![vec![column("a", Sort::Integer)]],
    };
    if let Err(error) =
        (DataFile { path: "table".into(), kind, relation: "r".into(), arities, header, readings }).parse(bytes)
    {
        assert!(error.contains("table"));
    }
});
