//! Writes one value as text.

use std::fmt::Write;

use slog_frontend::intrinsic::{Primitive, bits};
use slog_frontend::term::{Term, Terms, Value};

use crate::syntax::ast::Sort;
use crate::types::Types;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// Symbols are as they are.
    Bare,
    /// Symbols are in quotes, with a backslash before a quote.
    Quoted,
    /// As in a program. A record or a branch is cut short once the text has so many bytes.
    Source(usize),
}

/// As C's `%.17g` has it.
pub fn spell_float(out: &mut String, x: f64) {
    let scientific = format!("{x:.16e}");
    let Some((digits, Ok(exponent))) = scientific.split_once('e').map(|(digits, it)| (digits, it.parse::<i32>()))
    else {
        return out.push_str(&scientific.to_lowercase());
    };
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    _ = match exponent {
        -4..17 => out.write_str(&trimmed(&format!("{x:.*}", (16 - exponent) as usize))),
        _ => write!(out, "{}e{exponent:+03}", trimmed(digits)),
    };
}

#[inline]
pub fn spell(out: &mut String, value: Value, sort: Sort, style: Style, context @ (terms, types): (&Terms, &Types)) {
    match (sort, terms.get(value)) {
        (Sort::Compound(at), _) => stacker::maybe_grow(1 << 16, 1 << 22, || {
            let compound = &types.compounds[at];
            let Some((constructor, fields)) = compound.open(value, terms) else { return out.push_str("nil") };
            let (name, open, close) = if compound.is_record { ("", "[", "]") } else { (&*constructor.tag, "(", ")") };
            let has_brackets = compound.is_record || !fields.is_empty() || matches!(style, Style::Source(_));
            out.extend([name, if has_brackets { open } else { "" }]);
            for (at, (&field, own)) in fields.iter().zip(&constructor.fields).enumerate() {
                out.push_str(if at > 0 { ", " } else { "" });
                match matches!(style, Style::Source(longest) if out.len() > longest) {
                    true => out.push('…'),
                    false => spell(out, field, own.of_type.sort, style, context),
                }
            }
            out.push_str(if has_brackets { close } else { "" });
        }),
        (_, Term::Str(text)) => match style {
            Style::Bare => out.push_str(text),
            Style::Quoted => out.extend(["\"", &text.replace('"', "\\\""), "\""]),
            Style::Source(_) => _ = slog_frontend::spelling::write_string(out, text),
        },
        (Sort::Primitive(primitive), term) => match (primitive, term.number().map_or(0, bits)) {
            (Primitive::Float, bits) if matches!(style, Style::Source(_)) => {
                _ = write!(out, "{:?}", f64::from_bits(bits as u64))
            }
            (Primitive::Float, bits) => spell_float(out, f64::from_bits(bits as u64)),
            (Primitive::Unsigned, bits) => out.push_str(itoa::Buffer::new().format(bits as u64)),
            (_, bits) => out.push_str(itoa::Buffer::new().format(bits)),
        },
    }
}

/// Whether a format that has numbers of its own keeps a value of this sort as a string.
pub fn is_text(sort: Sort) -> bool {
    matches!(sort, Sort::Compound(_) | Sort::Primitive(Primitive::Symbol))
}

/// That string, before the format quotes it.
pub fn text_of(value: Value, sort: Sort, context: (&Terms, &Types)) -> String {
    let mut text = String::new();
    spell(&mut text, value, sort, if matches!(sort, Sort::Compound(_)) { Style::Quoted } else { Style::Bare }, context);
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_are_spelt_as_in_c() {
        let cases = [
            (0.1, "0.10000000000000001"),
            (-2.5, "-2.5"),
            (100.0, "100"),
            (1e17, "1e+17"),
            (0.5e-4, "5.0000000000000002e-05"),
        ];
        for (x, wanted) in cases.into_iter().chain([(-0.0, "-0"), (f64::NAN, "nan"), (f64::NEG_INFINITY, "-inf")]) {
            let mut text = String::new();
            spell_float(&mut text, x);
            assert_eq!(text, wanted);
        }
    }
}
