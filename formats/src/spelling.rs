//! What a JSON parser loses of a document's text: how its numbers are spelt, and escapes that are no character.

use std::borrow::Cow;

/// The numbers of a document, in order.
pub fn numbers(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        loop {
            text = &text[text.find(|char| matches!(char, '"' | '-' | '0'..='9'))?..];
            if !text.starts_with('"') {
                let length = text.find(|char| !matches!(char, '0'..='9' | '-' | '+' | '.' | 'e' | 'E'));
                let number;
                (number, text) = text.split_at(length.unwrap_or(text.len()));
                return Some(number);
            }
            let mut is_escaped = true;
            let is_end = |char| {
                let was_escaped = std::mem::replace(&mut is_escaped, false);
                is_escaped = !was_escaped && char == '\\';
                !was_escaped && char == '"'
            };
            text = &text[text.find(is_end)? + 1..];
        }
    })
}

/// Replaces each half of a surrogate pair that stands alone by U+FFFD. Returns also where the first was.
pub fn without_lone_surrogates(text: &str) -> (Cow<'_, str>, Option<usize>) {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let (mut mended, mut first, mut next) = (Cow::Borrowed(text), None, 0);
    while let Some(at) = text.as_bytes().get(next..).and_then(|rest| memchr::memchr(b'\\', rest)).map(|at| next + at) {
        next = match (unit(at), unit(at + 6)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => at + 12,
            (Some(0xd800..=0xdfff), _) => {
                mended.to_mut().replace_range(at..at + 6, "\\ufffd");
                first = first.or(Some(at));
                at + 6
            }
            _ => at + 2,
        };
    }
    (mended, first)
}
