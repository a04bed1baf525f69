//! Tells what some text is meant as: a query, a program, or data.

use crate::declarations::is_declaration;
use crate::syntax::{Expr, Forest, Form, Kind};

/// Whether it has a variable outside its curly clauses, which bind their own.
fn has_open_variable(expr: &Expr) -> bool {
    match expr.kind {
        Kind::Var(_) | Kind::Wildcard => true,
        Kind::Curly(_) => false,
        _ => expr.parts.iter().any(has_open_variable),
    }
}

/// The pattern, if the text starts with `?`, or is clauses with variables that nothing could bind.
pub fn as_query(text: &str) -> Option<&str> {
    if let Some(pattern) = text.trim_start().strip_prefix('?') {
        return Some(pattern);
    }
    let forest = Forest::read(text, 0, &mut Vec::new());
    let (mut has_variable, mut is_rule) = (false, false);
    for form in forest.forms() {
        let expr =
            Expr::parse(form, false).ok().filter(|expr| expr.tag() != Some("comp") && form.text() != "#include")?;
        expr.walk(&mut |part| is_rule |= matches!(part.kind, Kind::Rule | Kind::Match));
        is_rule |= is_declaration(&expr);
        has_variable |= has_open_variable(&expr)
            && !(expr.is_equation()
                && expr.parts.iter().any(|it| it.kind == Kind::Wildcard)
                && expr.variables().is_empty());
    }
    (has_variable && !is_rule).then_some(text)
}

/// Whether its first form is a clause, a rule or an `#include`. With `is_lenient`, any of the first few will do.
pub fn starts_like_program(text: &str, is_lenient: bool) -> bool {
    const SAMPLE_BYTES: usize = 1 << 16;
    let (sample, mut errors) = (&text[..text.floor_char_boundary(SAMPLE_BYTES)], Vec::new());
    let forest = Forest::read(sample, 0, &mut errors);
    let is_rule = |form: Form| form.children().any(|part| ["-->", "<--"].contains(&part.text()));
    let mut forms = forest.forms().take(if is_lenient { 20 } else { 1 }).peekable();
    match forms.peek() {
        Some(_) => forms.any(|form| form.tag().is_some() || is_rule(form) || form.text() == "#include"),
        // One form may be longer than the sample.
        None => errors.is_empty() || sample.contains('(') && !sample.trim_start().starts_with('{'),
    }
}
