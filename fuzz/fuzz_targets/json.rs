//! Any JSON is read, or refused by name.

#![no_main]

use slog_formats::{DataFile, Kind};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for kind in [Kind::Json, Kind::JsonLines] {
        if let Err(error) = DataFile::new("tree".into(), kind, "r", Vec::new()).parse(bytes) {
            assert!(error.contains("tree"));
        }
    }
});
