//! Writes terms as they are typed.

use std::fmt::{self, Write};

use crate::term::{Term, Terms, Value};

pub(crate) const LONGEST_ABRIDGED: usize = 1 << 14;

impl Terms {
    /// Writes a value as it is typed.
    pub fn write(&self, out: &mut impl Write, value: Value) -> fmt::Result {
        enum Todo {
            Value(Value),
            Char(char),
        }
        let mut stack = Vec::new();
        let mut next = Some(Todo::Value(value));
        while let Some(todo) = next {
            match todo {
                Todo::Char(char) => out.write_char(char)?,
                Todo::Value(value) => match self.get(value) {
                    Term::Int(n) => write!(out, "{n}")?,
                    Term::Float(x) => write!(out, "{x}")?,
                    Term::Str(text) => write_string(out, text)?,
                    Term::Fact(tag, _) => {
                        let (is_list, parts) = (self.is_list(tag), self.parts(value));
                        stack.push(Todo::Char(if is_list { ']' } else { ')' }));
                        stack.extend(parts.iter().rev().flat_map(|&part| [Todo::Value(part), Todo::Char(' ')]));
                        if is_list {
                            stack.truncate(stack.len() - usize::from(!parts.is_empty()));
                            out.write_char('[')?;
                        } else {
                            write!(out, "({}", self.signature(tag).name)?;
                        }
                    }
                },
            }
            next = stack.pop();
        }
        Ok(())
    }

    pub fn show(&self, value: Value) -> impl fmt::Display {
        fmt::from_fn(move |f| self.write(f, value))
    }

    /// As `show`, but cut short where it grows too long to read: a term that shares its parts can be vast as text.
    pub fn abridge(&self, value: Value) -> String {
        struct Bounded(String);
        impl Write for Bounded {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                let fits = &text[..text.floor_char_boundary(LONGEST_ABRIDGED - self.0.len())];
                self.0.push_str(fits);
                if fits.len() == text.len() { Ok(()) } else { Err(fmt::Error) }
            }
        }
        let mut text = Bounded(String::new());
        if self.write(&mut text, value).is_ok() { text.0 } else { text.0 + "…" }
    }
}

/// Writes a string literal.
pub fn write_string(out: &mut impl Write, text: &str) -> fmt::Result {
    out.write_char('"')?;
    // It never stops early, so that it can take many bytes at a time. A control character past ASCII starts with the last.
    let may_escape = text.bytes().fold(false, |any, byte| any | matches!(byte, ..b' ' | b'"' | b'\\' | 0x7F | 0xC2));
    if !may_escape {
        return out.write_str(text).and_then(|()| out.write_char('"'));
    }
    for char in text.chars() {
        match char {
            '"' | '\\' => write!(out, "\\{char}")?,
            '\n' => out.write_str("\\n")?,
            '\t' => out.write_str("\\t")?,
            '\r' => out.write_str("\\r")?,
            _ if char.is_control() => write!(out, "\\u{{{:x}}}", char as u32)?,
            _ => out.write_char(char)?,
        }
    }
    out.write_char('"')
}
