//! What the string built-ins mean, for both engines.

use regex::Regex;
use rustc_hash::FxHashMap;

use slog_numbers::Number;

use crate::builtin::{Sort, TextOp};

const LONG_STRING: usize = 128;
const MOST_STRINGS_MAPPED: usize = 1 << 10;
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
pub(crate) fn without_idle_escapes(pattern: &str) -> String {
    let (mut plain, mut chars) = (String::new(), pattern.chars());
    while let Some(char) = chars.next() {
        let escaped = if char == '\\' { chars.next() } else { None };
        let is_idle =
            escaped.is_some_and(|it| !it.is_ascii() || it.is_ascii_alphabetic() && !MEANINGFUL_ESCAPES.contains(it));
        plain.extend((!is_idle).then_some(char).into_iter().chain(escaped));
    }
    plain
}

/// Remembers the regular expressions that it has compiled, and its way about long strings.
#[derive(Default)]
pub struct TextOps {
    patterns: FxHashMap<String, Regex>,
    /// For some long strings, by the caller's name for each: where its characters start, and where it ends.
    offsets: FxHashMap<i64, Vec<u32>>,
}

pub fn compile_pattern(pattern: &str) -> Result<Regex, String> {
    Regex::new(&without_idle_escapes(pattern)).map_err(|error| {
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("{pattern:?} is no regular expression: {cause}")
    })
}

fn offsets(text: &str) -> impl Iterator<Item = usize> {
    text.char_indices().map(|(at, _)| at).chain([text.len()])
}

impl TextOps {
    fn mapped(&mut self, text: &str, name: i64) -> Option<&[u32]> {
        if text.len() < LONG_STRING {
            return None;
        }
        if self.offsets.len() > MOST_STRINGS_MAPPED {
            self.offsets.clear();
        }
        Some(self.offsets.entry(name).or_insert_with(|| offsets(text).map(|at| at as u32).collect()))
    }

    fn length(&mut self, text: &str, name: i64) -> i64 {
        self.mapped(text, name).map_or_else(|| text.chars().count(), |offsets| offsets.len() - 1) as i64
    }

    fn substring(&mut self, text: &str, name: i64, range: [i64; 2]) -> Option<Datum<String>> {
        let mapped = self.mapped(text, name);
        let offset = |index| mapped.map_or_else(|| offsets(text).nth(index), |it| Some(*it.get(index)? as usize));
        let [from, to] = range.map(|index| usize::try_from(index).ok().and_then(offset));
        text.get(from?..to?).map(|part| Datum::Str(part.into()))
    }

    /// One datum for each match: the result, or `Other` where the built-in is a test.
    /// `number->string` runs in the direction that its input's type implies. `name` tells the first input from
    /// any other value.
    pub fn apply(&mut self, op: TextOp, inputs: &[Datum<&str>], name: i64) -> Result<Vec<Datum<String>>, String> {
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
            (TextOp::Length, [Str(text)]) => vec![Datum::Number(Int(self.length(text, name)))],
            (TextOp::Substring, [Str(text), Datum::Number(Int(from))]) => {
                let end = self.length(text, name);
                one(self.substring(text, name, [*from, end]))
            }
            (TextOp::Substring, [Str(text), Datum::Number(Int(from)), Datum::Number(Int(to))]) => {
                one(self.substring(text, name, [*from, *to]))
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
