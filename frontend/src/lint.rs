//! With no declarations, a typo gives an empty answer. These warnings catch the usual ones.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use crate::builtin::{Builtin, Fold};
use crate::diagnostic::Diagnostic;
use crate::source::Span;
use crate::syntax::{Expr, Kind};
use crate::term::Signature;

/// A place where a rule names a relation.
pub struct Mention {
    pub signature: Signature,
    pub span: Span,
    pub is_written: bool,
    /// It leads a body clause, and so may be a built-in.
    pub leads: bool,
    /// What it would aggregate, if it is an aggregate.
    pub folded: Option<Signature>,
}

pub fn mentions(forms: &[Expr]) -> Vec<Mention> {
    let mut found = Vec::new();
    forms.iter().for_each(|form| collect(form, true, true, &mut found));
    found
}

fn collect(expr: &Expr, mut in_head: bool, leads: bool, found: &mut Vec<Mention>) {
    let mut mention = |tag: &str, arity: usize, is_written, leads| {
        let folded = Fold::named(tag).zip(expr.parts.first().and_then(Expr::name)).filter(|_| arity >= 2);
        let folded = folded.map(|(fold, name)| Signature::new(name, arity - 1 - usize::from(fold == Fold::Count)));
        found.push(Mention { signature: Signature::new(tag, arity), span: expr.span, is_written, leads, folded });
    };
    let connects = leads && (expr.connects("and") || expr.connects("or"));
    match &expr.kind {
        Kind::Rule => {
            let backward = expr.parts.iter().any(|part| part.kind == Kind::Backward);
            for group in expr.parts.split(|part| part.kind == Kind::Bar) {
                let arrow = group.iter().position(|part| matches!(part.kind, Kind::Forward | Kind::Backward));
                for (at, part) in group.iter().enumerate() {
                    collect(part, arrow.is_some_and(|arrow| (at > arrow) != backward), true, found);
                }
            }
            return;
        }
        Kind::Clause(tag) if connects || expr.is_equation() || (&**tag == "or" && !leads) => {}
        Kind::Clause(tag) => mention(tag, expr.parts.len(), in_head, leads && !in_head),
        Kind::Curly(tag) => {
            mention(tag, expr.parts.len() + 1, false, true);
            in_head = false;
        }
        Kind::Match => in_head = false,
        Kind::Assert => in_head = true,
        _ => {}
    }
    expr.parts.iter().for_each(|part| collect(part, in_head, connects || expr.kind == Kind::Not, found));
}

/// The most similar of `names`, if any is similar enough to be a slip.
pub fn nearest<'a>(name: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let limit = (name.chars().count() / 3).clamp(1, 3);
    let distance = |other: &str| strsim::osa_distance(&name.to_lowercase(), &other.to_lowercase());
    let close = names.into_iter().filter(|other| other.len().abs_diff(name.len()) <= 4 * limit && *other != name);
    close.map(|other| (distance(other), other)).filter(|&(distance, _)| distance <= limit).min().map(|(_, other)| other)
}

/// The stored relation that a mention reads.
pub fn relation_read<'a>(mention: &'a Mention, defined: &FxHashSet<Signature>) -> Option<&'a Signature> {
    let Mention { signature, leads, folded, .. } = mention;
    match folded {
        _ if !leads || defined.contains(signature) => Some(signature),
        Some(folded) => Some(folded),
        None => Builtin::named(&signature.name, signature.arity).is_none().then_some(signature),
    }
}

pub fn never_written(mentions: &[Mention], defined: &FxHashSet<Signature>) -> Vec<Diagnostic> {
    let mut reported = FxHashSet::default();
    let known: BTreeSet<&Signature> = defined.iter().filter(|signature| !signature.is_internal()).collect();
    let warn = |mention: &Mention| {
        let read = relation_read(mention, defined)?;
        if read.is_internal() || defined.contains(read) || !reported.insert(read.clone()) {
            return None;
        }
        let warning = Diagnostic::warning(mention.span, format!("`{read}` is read, but never written or loaded"));
        let other_arity = known.iter().find(|other| other.name == read.name).map(|other| other.arity);
        Some(if let Some(arity) = other_arity.or(Builtin::arity_of(&read.name)) {
            warning.help(format!("did you mean `{}/{arity}`, with {arity} arguments?", read.name))
        } else if let Some(name) = nearest(&read.name, known.iter().map(|other| other.name.as_str())) {
            warning.help(format!("did you mean `{name}`?"))
        } else {
            warning
        })
    };
    mentions.iter().filter_map(warn).take(50).collect()
}

pub fn used_once(rule: &Expr) -> Vec<Diagnostic> {
    let mut uses: Vec<(&str, Span, usize)> = Vec::new();
    let mut relation_names = Vec::new();
    rule.walk(&mut |part| match &part.kind {
        Kind::Clause(tag) | Kind::Curly(tag) if Fold::named(tag).is_some() => {
            relation_names.extend(part.parts.first().map(|first| first.span));
        }
        Kind::Var(name) => match uses.iter_mut().find(|(other, ..)| *other == &**name) {
            Some((_, _, count)) => *count += 1,
            None => uses.push((name, part.span, 1)),
        },
        _ => {}
    });
    let lonely = uses
        .iter()
        .filter(|(name, span, count)| *count == 1 && !name.starts_with('_') && !relation_names.contains(span));
    let warn = |&(name, span, _): &(&str, Span, usize)| {
        let similar = nearest(name, uses.iter().map(|(other, ..)| *other)).filter(|_| name.chars().count() > 2);
        let help = similar
            .map_or(format!("write `_` or `_{name}` if any value will do"), |other| format!("did you mean `{other}`?"));
        Diagnostic::warning(span, format!("the variable `{name}` is used only once")).help(help)
    };
    lonely.map(warn).collect()
}
