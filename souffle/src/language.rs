//! Tells a program of Soufflé's from one in Slog.

use std::path::Path;

/// Whether the first line that only one of the two could begin with is Soufflé's.
fn first_sign(text: &str) -> Option<bool> {
    const OPENINGS: [&str; 12] = [
        "//", "/*", ".decl", ".type", ".comp", ".pragma", ".include", ".functor", ".input", ".output", "#define", "#if",
    ];
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    while let Some(line) = lines.next() {
        match line.strip_prefix("#include").or(line.strip_prefix("#pragma")) {
            Some(rest) if rest.contains(".slog\"") => return Some(false),
            Some(rest) if rest.contains(".dl\"") || rest.trim_start().starts_with('<') => return Some(true),
            Some(_) => {}
            None if line.starts_with(['(', '[', ';']) => return Some(false),
            None if OPENINGS.iter().any(|opening| line.starts_with(opening)) => return Some(true),
            None => return lines.any(|line| line.starts_with(".decl ")).then_some(true),
        }
    }
    None
}

/// A `.dl` file is, unless it begins as only Slog can. Any other but a `.slog` file is if it begins as Slog cannot.
pub fn is_souffle(name: &Path, text: &str) -> bool {
    match name.extension().and_then(|it| it.to_str()) {
        Some("slog") => false,
        extension => first_sign(text).unwrap_or(extension == Some("dl")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_decides_unless_the_text_does() {
        for (name, text, expected) in [
            ("a.dl", "", true),
            ("a.dl", "p(1).", true),
            ("a.dl", "; comment\n(p 1)", false),
            ("a.dl", "#include \"b.slog\"", false),
            ("a.slog", ".decl p(x: number)", false),
            ("a.project", "#include \"b.h\"\n#include \"b.dl\"", true),
            ("a.txt", "p(1).\n.decl p(x: number)", true),
            ("a.txt", "1\t2", false),
        ] {
            assert_eq!(is_souffle(Path::new(name), text), expected, "{name}: {text}");
        }
    }
}
