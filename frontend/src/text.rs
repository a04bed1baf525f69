//! What the string built-ins mean, for both engines.

use regex::Regex;
use rustc_hash::FxHashMap;

use slog_numbers::Number;

use crate::builtin::{Sort, TextOp};

const MEANINGFUL_ESCAPES: &str = "aftnrvxuUpPdDsSwWAzbB";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Datum<S> {
    Number(Number),
    Str(S),
    /// A fact, which no string built-in accepts.
    Other,
}

impl<S> Datum<S> {
    pub fn sort(&self) -> Sort {
        match self {
            Self::Number(Number::Int(_)) => Sort::Integer,
            Self::Number(Number::Float(_)) => Sort::Float,
            Self::Str(_) => Sort::String,
            Self::Other => Sort::Any,
        }
    }
}

/// Takes the backslash off a letter or a mark to which it gives no meaning, as the paper's implementation does.
fn without_idle_escapes(pattern: &str) -> String {
    let (mut plain, mut chars) = (String::new(), pattern.chars());
    while let Some(char) = chars.next() {
        let escaped = if char == '\\' { chars.next() } else { None };
        let is_idle =
            escaped.is_some_and(|it| !it.is_ascii() || it.is_ascii_alphabetic() && !MEANINGFUL_ESCAPES.contains(it));
        plain.extend((!is_idle).then_some(char).into_iter().chain(escaped));
    }
    plain
}

/// Remembers the regular expressions that it has compiled.
#[derive(Default)]
pub struct TextOps {
    patterns: FxHashMap<String, Regex>,
}

pub fn compile_pattern(pattern: &str) -> Result<Regex, String> {
    Regex::new(&without_idle_escapes(pattern)).map_err(|error| {
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("{pattern:?} is no regular expression: {cause}")
    })
}

impl TextOps {
    /// One datum for each match: the result, or `Other` where the built-in is a test.
    /// `number->string` runs in the direction that its input's type implies.
    pub fn apply(&mut self, op: TextOp, inputs: &[Datum<&str>]) -> Result<Vec<Datum<String>>, String> {
        use Datum::{Other, Str};
        use Number::Int;
        let one = |found: Option<Datum<String>>| found.into_iter().collect();
        Ok(match (op, inputs) {
            (TextOp::Append, _) => {
                let length = |input: &Datum<&str>| if let Str(text) = input { text.len() } else { 0 };
                u32::try_from(inputs.iter().map(length).sum::<usize>())
                    .map_err(|_| "a string may hold at most 4 GB")?;
                let parts = inputs.iter().map(|input| if let Str(text) = input { Some(*text) } else { None });
                one(parts.collect::<Option<String>>().map(Str))
            }
            (TextOp::Length, [Str(text)]) => vec![Datum::Number(Int(text.chars().count() as i64))],
            (TextOp::Substring, [Str(text), Datum::Number(Int(from))]) => {
                one(substring(text, *from, text.chars().count() as i64))
            }
            (TextOp::Substring, [Str(text), Datum::Number(Int(from)), Datum::Number(Int(to))]) => {
                one(substring(text, *from, *to))
            }
            (TextOp::Split, [Str(text), Str("")]) => text.chars().map(|char| Str(char.into())).collect(),
            (TextOp::Split, [Str(text), Str(separator)]) => {
                text.split(separator).map(|part| Str(part.into())).collect()
            }
            (TextOp::Contains, [Str(text), Str(part)]) => one(text.contains(part).then_some(Other)),
            (TextOp::RegexpMatch, [Str(pattern), Str(text)]) => {
                if !self.patterns.contains_key(*pattern) {
                    self.patterns.insert((*pattern).to_owned(), compile_pattern(pattern)?);
                }
                one(self.patterns[*pattern].is_match(text).then_some(Other))
            }
            (TextOp::Before, [Str(a), Str(b)]) => one((a < b).then_some(Other)),
            (TextOp::NotAfter, [Str(a), Str(b)]) => one((a <= b).then_some(Other)),
            (TextOp::After, [Str(a), Str(b)]) => one((a > b).then_some(Other)),
            (TextOp::NotBefore, [Str(a), Str(b)]) => one((a >= b).then_some(Other)),
            (TextOp::ToNumber, [Str(text)]) => one(Number::spelt(text).number().map(Datum::Number)),
            (TextOp::NumberToString, [Datum::Number(n)]) => vec![Str(n.to_string())],
            (TextOp::NumberToString, [Str(text)]) => {
                // Only the spelling that the other direction makes, so that the relation is the same both ways.
                one(text.parse().ok().and_then(Number::int).filter(|n| n.to_string() == *text).map(Datum::Number))
            }
            _ => Vec::new(),
        })
    }
}

fn substring(text: &str, from: i64, to: i64) -> Option<Datum<String>> {
    let offset = |index| text.char_indices().map(|(at, _)| at).chain([text.len()]).nth(usize::try_from(index).ok()?);
    text.get(offset(from)?..offset(to)?).map(|part| Datum::Str(part.into()))
}
