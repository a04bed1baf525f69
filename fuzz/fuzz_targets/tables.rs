//! Any table is read, or refused by name. The first byte chooses how it is taken.

#![no_main]

use slog_formats::{DataFile, Kind};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let pick = |shift: u8| usize::from(choice >> shift & 3);
    let kind = [Kind::Table, Kind::Csv, Kind::Matrix, Kind::Slog][pick(0)];
    let (arities, header) =
        ([&[][..], &[1], &[2], &[0, 3]][pick(2)].to_vec(), [None, None, Some(true), Some(false)][pick(4)]);
    if let Err(error) = (DataFile { path: "table".into(), kind, relation: "r".into(), arities, header }).parse(bytes) {
        assert!(error.contains("table"));
    }
});
