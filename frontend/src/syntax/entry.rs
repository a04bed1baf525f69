//! Tells what has been typed at a prompt.

use super::lex::{self, Token};
use super::{Expr, Forest, Kind};

/// Whether a bracket, a string or a comment is still open.
pub fn is_unfinished(text: &str) -> bool {
    let mut depth = 0;
    for (token, ..) in lex::tokens(text) {
        match token {
            Token::Open(..) => depth += 1,
            Token::Close(_) if depth == 0 => return false,
            Token::Close(_) => depth -= 1,
            Token::UnclosedString | Token::UnclosedComment => return true,
            _ => {}
        }
    }
    depth > 0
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
        expr.walk(&mut |part| {
            has_variable |= matches!(part.kind, Kind::Var(_) | Kind::Wildcard);
            is_rule |= matches!(part.kind, Kind::Rule | Kind::Match);
        });
    }
    (has_variable && !is_rule).then_some(text)
}
