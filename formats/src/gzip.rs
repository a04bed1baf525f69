//! Inflates gzip data. It may have several members, and zeros after any of them, as tapes and some archivers leave.

use std::borrow::Cow;
use std::io::Read;

use flate2::bufread::GzDecoder;

pub const MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The bytes as they are, unless they are gzip data.
pub fn inflated(bytes: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    if !bytes.starts_with(&MAGIC) {
        return Ok(bytes.into());
    }
    let mut plain = Vec::new();
    Inflater::new(bytes).read_to_end(&mut plain).map_err(|error| format!("damaged gzip data: {error}"))?;
    Ok(plain.into())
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
