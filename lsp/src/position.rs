//! Between the protocol's places and ours. It counts lines from 0, and columns in UTF-16 units.

use std::path::{Path, PathBuf};

use lsp_types::{Location, Position, Range, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use slog_frontend::source::{Sources, Span};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// The same for every way of naming a file. A text that is no file, such as `untitled:1`, keeps its name.
pub fn path_of(uri: &Uri) -> PathBuf {
    if !uri.as_str().starts_with("file:") {
        return uri.as_str().into();
    }
    identity(Path::new(&*percent_decode_str(uri.path().as_str()).decode_utf8_lossy()))
}

pub fn identity(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

pub fn uri_of(path: &Path) -> Uri {
    let uri = format!("file://{}", utf8_percent_encode(&path.to_string_lossy(), ESCAPED));
    uri.parse().expect("all that a URI cannot hold is escaped")
}

pub fn width(text: &str) -> u32 {
    text.encode_utf16().count() as u32
}

fn position(sources: &Sources, file: u32, offset: u32) -> Position {
    let before = &sources.files()[file as usize].text[..offset as usize];
    Position::new(sources.position(file, offset).0 as u32 - 1, width(before.rsplit('\n').next().unwrap_or_default()))
}

pub fn range(sources: &Sources, span: Span) -> Range {
    Range::new(position(sources, span.file, span.start), position(sources, span.file, span.end))
}

/// `uri` says what the editor calls a file.
pub fn location(sources: &Sources, span: Span, uri: impl Fn(&Path) -> Uri) -> Location {
    Location::new(uri(sources.file(span).name.as_ref()), range(sources, span))
}

/// A place past the end of its line is the end of that line.
pub fn offset(text: &str, Position { line, character }: Position) -> u32 {
    let start: usize = text.split_inclusive('\n').take(line as usize).map(str::len).sum();
    let mut units = 0;
    let is_before = |char: &char| {
        units += char.len_utf16() as u32;
        *char != '\n' && units <= character
    };
    (start + text[start..].chars().take_while(is_before).map(char::len_utf8).sum::<usize>()) as u32
}
