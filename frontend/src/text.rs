//! What the string built-ins mean, for both engines.

use regex::Regex;
use rustc_hash::FxHashMap;

use crate::builtin::TextOp;
use crate::term::Value;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Datum<S> {
    Int(i64),
    Str(S),
    /// A fact, which no string built-in accepts.
    Other,
}

/// Remembers the regular expressions that it has compiled.
#[derive(Default)]
pub struct TextOps {
    patterns: FxHashMap<String, Regex>,
}

pub fn compile_pattern(pattern: &str) -> Result<Regex, String> {
    Regex::new(pattern).map_err(|error| {
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("{pattern:?} is no regular expression: {cause}")
    })
}

impl TextOps {
    /// One datum for each match: the result, or `Other` where the built-in is a test.
    /// `number->string` runs in the direction that its input's type implies.
    pub fn apply(&mut self, op: TextOp, inputs: &[Datum<&str>]) -> Result<Vec<Datum<String>>, String> {
        use Datum::{Int, Other, Str};
        let one = |found: Option<Datum<String>>| found.into_iter().collect();
        Ok(match (op, inputs) {
            (TextOp::Append, _) => {
                let parts = inputs.iter().map(|input| if let Str(text) = input { Some(*text) } else { None });
                one(parts.collect::<Option<String>>().map(Str))
            }
            (TextOp::Length, [Str(text)]) => vec![Int(text.chars().count() as i64)],
            (TextOp::Substring, [Str(text), Int(from)]) => one(substring(text, *from, text.chars().count() as i64)),
            (TextOp::Substring, [Str(text), Int(from), Int(to)]) => one(substring(text, *from, *to)),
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
            (TextOp::NumberToString, [Int(n)]) => vec![Str(n.to_string())],
            (TextOp::NumberToString, [Str(text)]) => {
                // Only the spelling that the other direction makes, so that the relation is the same both ways.
                one(text.parse::<i64>().ok().filter(|&n| Value::int(n).is_some() && n.to_string() == *text).map(Int))
            }
            _ => Vec::new(),
        })
    }
}

fn substring(text: &str, from: i64, to: i64) -> Option<Datum<String>> {
    let offset = |index| text.char_indices().map(|(at, _)| at).chain([text.len()]).nth(usize::try_from(index).ok()?);
    text.get(offset(from)?..offset(to)?).map(|part| Datum::Str(part.into()))
}
