//! Inflates gzip data. It may have several members, and zeros after any of them, as tapes and some archivers leave.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Read};

use flate2::bufread::GzDecoder;

pub const MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Whole lines, of about this many bytes, are inflated at a time.
const BLOCK_BYTES: u64 = 1 << 22;

/// The bytes as they are, or else inflated, in blocks that end with a line.
pub fn blocks_of_lines(bytes: &[u8]) -> impl Iterator<Item = Result<Cow<'_, [u8]>, String>> {
    let mut inflater = bytes.starts_with(&MAGIC).then(|| BufReader::new(Inflater::new(bytes)));
    let plain = inflater.is_none().then_some(Ok(bytes.into()));
    plain.into_iter().chain(std::iter::from_fn(move || {
        let (inflater, mut block) = (inflater.as_mut()?, Vec::new());
        match inflater.take(BLOCK_BYTES).read_to_end(&mut block).and_then(|_| inflater.read_until(b'\n', &mut block)) {
            Ok(_) => (!block.is_empty()).then(|| Ok(block.into())),
            Err(error) => Some(Err(format!("damaged gzip data: {error}"))),
        }
    }))
}

pub struct Inflater<'a>(GzDecoder<&'a [u8]>);

impl<'a> Inflater<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(GzDecoder::new(bytes))
    }
}

impl Read for Inflater<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let count = self.0.read(buffer)?;
            let rest = *self.0.get_ref();
            match (count == 0 && !buffer.is_empty()).then(|| rest.iter().position(|&byte| byte != 0)).flatten() {
                Some(next) => self.0 = GzDecoder::new(&rest[next..]),
                None => return Ok(count),
            }
        }
    }
}

/// Cuts bytes into at most so many pieces of whole lines, unless they are compressed.
pub fn pieces_of_lines(mut bytes: &[u8], count: usize) -> Option<Vec<&[u8]>> {
    if bytes.starts_with(&MAGIC) {
        return None;
    }
    let (size, mut pieces) = (bytes.len() / count, Vec::new());
    while let Some(end) = bytes.get(size..).and_then(|rest| memchr::memchr(b'\n', rest)) {
        pieces.extend(bytes.split_off(..size + end + 1));
    }
    pieces.push(bytes);
    Some(pieces)
}
