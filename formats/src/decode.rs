//! Bytes to text: compression, encodings and line ends are all dealt with here.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::gzip::{self, Inflater};

/// Is asked now and then whether a long read may go on.
pub type Check<'a> = &'a (dyn Fn() -> Result<(), String> + Sync);

const BYTES_INFLATED_AT_ONCE: u64 = 1 << 20;
const BYTES_IN_CACHE: usize = 1 << 14;

pub enum Bytes {
    Owned(Vec<u8>),
    Mapped(memmap2::Mmap),
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Mapped(map) => map,
        }
    }
}

/// The path `-` is standard input.
pub fn open(path: &Path) -> Result<Bytes, String> {
    let read = || {
        let mut bytes = Vec::new();
        if path == Path::new("-") {
            return std::io::stdin().read_to_end(&mut bytes).map(|_| Bytes::Owned(bytes));
        }
        let mut file = std::fs::File::open(path)?;
        if file.metadata()?.len() >= 1 << 20 {
            // SAFETY: as for any reader of mapped files, an input must not be changed while it is read.
            if let Ok(map) = unsafe { memmap2::Mmap::map(&file) } {
                return Ok(Bytes::Mapped(map));
            }
        }
        file.read_to_end(&mut bytes).map(|_| Bytes::Owned(bytes))
    };
    read().map_err(|error: std::io::Error| format!("cannot read {}: {error}", path.display()))
}

/// The bytes, if they are UTF-8 with no NUL. Both are tested a block at a time, so that memory is read only once.
pub fn plain_text(bytes: &[u8]) -> Option<&str> {
    let mut rest = bytes;
    while !rest.is_empty() {
        let block = &rest[..rest.len().min(BYTES_IN_CACHE)];
        if memchr::memchr(0, block).is_some() {
            return None;
        }
        // A character that the block cuts comes again in the next.
        let valid = if block.is_ascii() { block.len() } else { Encoding::utf8_valid_up_to(block) };
        rest = rest.get(valid..).filter(|_| valid > 0)?;
    }
    // SAFETY: they are some stretches of UTF-8, end to end.
    Some(unsafe { str::from_utf8_unchecked(bytes) })
}

/// The text, and whether it had to be taken for Windows-1252.
pub fn decode<'a>(bytes: &'a [u8], check: Check) -> Result<(Cow<'a, str>, bool), String> {
    if bytes.starts_with(&gzip::MAGIC) {
        let (mut plain, mut inflater) = (Vec::new(), Inflater::new(bytes));
        let damaged = |error| format!("damaged gzip data: {error}");
        while (&mut inflater).take(BYTES_INFLATED_AT_ONCE).read_to_end(&mut plain).map_err(damaged)? > 0 {
            check()?;
        }
        if plain.starts_with(&gzip::MAGIC) {
            return Err("it is gzipped twice".into());
        }
        return decode(&plain, check).map(|(text, guessed)| (Cow::Owned(text.into_owned()), guessed));
    }
    let zeroes = |parity| bytes.iter().take(256).skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let mostly = bytes.len().min(256) / 4 + 1;
    let unmarked = [(UTF_16LE, 1), (UTF_16BE, 0)]
        .into_iter()
        .find(|&(_, parity)| zeroes(parity) >= mostly && zeroes(1 - parity) < mostly);
    let (text, guessed) = match Encoding::for_bom(bytes).or(unmarked.map(|(encoding, _)| (encoding, 0))) {
        Some((encoding, mark)) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
            (text.ok_or_else(|| format!("it is marked as {} but is not", encoding.name()))?, false)
        }
        None if let Some(text) = plain_text(bytes) => return Ok((text.into(), false)),
        None => (WINDOWS_1252.decode_without_bom_handling(bytes).0, true),
    };
    if memchr::memchr(0, text.as_bytes()).is_some() {
        return Err("it holds NUL bytes, so it is no text file (or is UTF-32: save it as UTF-8)".into());
    }
    Ok((text, guessed))
}

/// A whole text file, such as a program.
pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes = open(path)?;
    decode(&bytes, &|| Ok(()))
        .map(|(text, _)| text.into_owned())
        .map_err(|cause| format!("cannot read {}: {cause}", path.display()))
}

/// Splits off the first line. It ends at LF, CRLF or CR.
pub fn first_line(text: &str) -> (&str, &str) {
    match memchr::memchr2(b'\n', b'\r', text.as_bytes()) {
        Some(end) => (&text[..end], &text[end + if text[end..].starts_with("\r\n") { 2 } else { 1 }..]),
        None => (text, ""),
    }
}

pub fn lines(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let (line, rest) = first_line(text);
        (!std::mem::replace(&mut text, rest).is_empty()).then_some(line)
    })
}

/// The number of the line on which `rest`, a suffix of `text`, starts.
pub fn line_number(text: &str, rest: &str) -> usize {
    let before = &text[..text.len() - rest.len()];
    lines(before).count() + usize::from(before.is_empty() || before.ends_with(['\n', '\r']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_judged_alike_wherever_a_block_ends() {
        let tails: [&[u8]; 7] = [b"", "é".as_bytes(), "😀a".as_bytes(), b"\xf0\x9f\x98", b"\xc3a", b"\x80", b"a\0"];
        for (length, tail) in (BYTES_IN_CACHE - 5..BYTES_IN_CACHE + 2).flat_map(|length| tails.map(|it| (length, it))) {
            let bytes = [&vec![b'a'; length], tail].concat();
            assert_eq!(plain_text(&bytes), str::from_utf8(&bytes).ok().filter(|text| !text.contains('\0')));
        }
    }
}
