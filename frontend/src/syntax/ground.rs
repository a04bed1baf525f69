//! Ground facts are data: they are interned as they are read, at any depth, and never become rules.

use slog_numbers::Number;
use slog_threads::Pool;

use super::lex::{self, Prefix, Token};
use super::{Forest, Form};
use crate::batch::{Batch, Outlet};
use crate::diagnostic::Diagnostic;
use crate::source::Span;
use crate::term::Value;

/// The first part of `form` that a plain fact cannot hold.
fn obstacle<'a>(form: Form<'a>, reserved: &impl Fn(&str) -> bool) -> Option<Form<'a>> {
    let bad = form.preorder().find(|part| match part.token() {
        Token::Word => !(part.is_tag() || Number::typed(part.text()).number().is_some()),
        Token::Str => lex::unescape(part.text()).is_err(),
        Token::Open(Prefix::None, '(') => part.tag().is_none_or(|tag| !lex::is_name(tag) || reserved(tag)),
        token => token != Token::Open(Prefix::None, '['),
    });
    bad.or(form.tag().is_none().then_some(form))
}

fn intern(form: Form, batch: &mut Batch) {
    // Backwards, so that each form finds its parts on top of the stack.
    let (mut stack, mut row): (Vec<Value>, Vec<Value>) = (Vec::new(), Vec::new());
    for part in form.preorder().rev() {
        let value = match part.token() {
            Token::Word if part.is_tag() => continue,
            Token::Word => batch.terms.number(Number::typed(part.text()).number().expect("checked to be ground")),
            Token::Str => batch.terms.string(&lex::unescape(part.text()).expect("checked to be ground")),
            _ => {
                let count = part.children().count() - usize::from(part.tag().is_some());
                row.clear();
                row.extend(stack.drain(stack.len() - count..).rev());
                match part.tag() {
                    Some(tag) if part.span() == form.span() => return batch.push(tag, &row),
                    Some(tag) => batch.terms.fact(tag, &row),
                    None => batch.terms.list(&row),
                }
            }
        };
        stack.push(value);
    }
}

/// Adds `form` to the batch if it is a ground fact that uses no `reserved` tag.
pub fn ground_fact(form: Form, reserved: impl Fn(&str) -> bool, batch: &mut Batch) -> bool {
    let is_ground = obstacle(form, &reserved).is_none();
    if is_ground {
        intern(form, batch);
    }
    is_ground
}

/// As `read_facts`, on several threads. Returns nothing if the text has to be read whole, which also finds what to report.
pub fn read_facts_apart(text: &str, pool: &Pool) -> Option<Vec<Batch>> {
    let (rest, pieces) = Forest::read_apart(text, 0, pool, |form, batch| ground_fact(form, |_| false, batch))?;
    rest.forms().next().is_none().then(|| Batch::join(pieces, pool))
}

/// Reads a data file, in which every form is a fact and no tag has a special meaning.
pub fn read_facts(text: &str, batch: &mut Batch, outlet: &mut Outlet) -> Result<(), (Span, String)> {
    let mut errors: Vec<Diagnostic> = Vec::new();
    let forest = Forest::read_without(text, 0, &mut errors, |form| {
        outlet.follow(1, batch);
        ground_fact(form, |_| false, batch)
    });
    if let Some(error) = errors.into_iter().next() {
        return Err((error.span, error.message));
    }
    if let Some(part) = forest.forms().find_map(|form| obstacle(form, &|_| false)) {
        let cause = match part.token() {
            Token::Word => Number::typed(part.text()).complaint(),
            Token::Str => lex::unescape(part.text()).err(),
            _ => None,
        };
        return Err((part.span(), cause.unwrap_or("a data file holds only facts, without variables or rules".into())));
    }
    Ok(())
}
