//! A symbol is any bytes, and a string is UTF-8. So a byte that is no part of a character is kept as one of the last 128
//! private-use characters, and those characters themselves as their four bytes.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_numbers::Number;

use crate::text::Datum;

const ESCAPES: u32 = 0x10_FF00;
/// The first byte of every such character.
const LEAD: u8 = 0xF4;

fn escaped_byte(char: char) -> Option<u8> {
    (char as u32).checked_sub(ESCAPES).map(|byte| byte as u8).filter(|byte| !byte.is_ascii())
}

pub fn from_bytes(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !bytes.contains(&LEAD)
    {
        return text.into();
    }
    let (mut text, escape) = (String::new(), |byte: u8| char::from_u32(ESCAPES + u32::from(byte)));
    for chunk in bytes.utf8_chunks() {
        for char in chunk.valid().chars() {
            match escaped_byte(char) {
                Some(_) => text.extend(char.to_string().bytes().filter_map(escape)),
                None => text.push(char),
            }
        }
        text.extend(chunk.invalid().iter().copied().filter_map(escape));
    }
    text.into()
}

#[inline]
pub fn to_bytes(text: &str) -> Cow<'_, [u8]> {
    if !text.as_bytes().contains(&LEAD) {
        return text.as_bytes().into();
    }
    let bytes = |char: char| escaped_byte(char).map_or_else(|| char.to_string().into_bytes(), |byte| vec![byte]);
    text.chars().flat_map(bytes).collect()
}

/// Gives each value a number, which is the same on any thread or rank. The symbols that are known before a run count up
/// from 0, in the order in which they were met. Any other value has a hash of 61 bits.
#[derive(Default)]
pub struct Ordinals(FxHashMap<Arc<str>, i64>);

impl Ordinals {
    pub fn new(symbols: &[Arc<str>]) -> Self {
        Self(symbols.iter().cloned().zip(0..).collect())
    }

    pub fn of_scalar(&self, value: &Datum<&str>) -> i64 {
        match *value {
            Datum::Str(symbol) => self.0.get(symbol).copied().unwrap_or_else(|| Self::hash(symbol)),
            Datum::Number(Number::Int(n)) => n,
            Datum::Number(Number::Float(x)) => x.get().to_bits() as i64,
            Datum::Other => 0,
        }
    }

    /// `name` is the hash of its relation's name.
    pub fn of_fact(name: i64, fields: &[i64]) -> i64 {
        Self::hash((name, fields))
    }

    pub fn hash(value: impl Hash) -> i64 {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        (hasher.finish() >> 3 | 1 << 61) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back() {
        for bytes in [&b"plain"[..], "é\u{10FF80}".as_bytes(), b"\xff\xc3 \xf4", b""] {
            assert_eq!(*to_bytes(&from_bytes(bytes)), *bytes);
        }
    }
}
