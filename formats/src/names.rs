//! Relation names as file names, and back.

use std::fmt::Write;

use slog_frontend::term::Signature;

/// Leaves room for an arity and an extension in the 255 bytes that file systems allow.
const LONGEST_STEM: usize = 200;
const DEVICES: [&str; 4] = ["con", "prn", "aux", "nul"];

/// A file stem for `signature` that is safe, and differs from those of `all` the others even where case is ignored.
/// Returns also whether the relation's name can be read back from it.
pub fn file_stem(signature: &Signature, all: &[Signature]) -> (String, bool) {
    let (name, folded) = (&signature.name, signature.name.to_lowercase());
    let clashes_in_case = all.iter().any(|other| other.name != *name && other.name.to_lowercase() == folded);
    let is_device = DEVICES.contains(&&*folded)
        || (folded.len() == 4
            && (folded.starts_with("com") || folded.starts_with("lpt"))
            && folded.ends_with(|char: char| char.is_ascii_digit()));
    let mut stem = String::new();
    for (at, char) in name.char_indices() {
        let is_plain = (char.is_alphanumeric() || char == '_' || (char == '-' && at > 0))
            && !(clashes_in_case && (char.is_uppercase() || !char.is_ascii()))
            && !(is_device && at == 0);
        if is_plain {
            stem.push(char);
        } else {
            char.to_string().bytes().for_each(|byte| write!(stem, "%{byte:02X}").expect("a string takes any text"));
        }
    }
    let is_whole = stem.len() <= LONGEST_STEM;
    if !is_whole {
        let number = all.iter().position(|other| other.name == *name).unwrap_or(0);
        stem = format!("{}~{number}", &stem[..stem.floor_char_boundary(LONGEST_STEM)]);
    }
    if all.iter().any(|other| other.name == *name && other.arity != signature.arity) {
        stem += &format!("@{}", signature.arity);
    }
    (stem, is_whole)
}

/// The relation that a file stem stands for, and its arity if the stem gives one.
pub fn relation_of(stem: &str) -> (String, Option<usize>) {
    let suffixed = stem.rsplit_once('@').and_then(|(name, arity)| Some((name, Some(arity.parse().ok()?))));
    let (name, arity) = suffixed.unwrap_or((stem, None));
    (percent_encoding::percent_decode_str(name).decode_utf8().map_or(name.to_owned(), String::from), arity)
}
