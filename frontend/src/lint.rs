//! With no declarations, a typo gives an empty answer. These warnings catch the usual ones.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use crate::builtin::{Builtin, Registered, Sort};
use crate::core::{Arg, Literal, Rule};
use crate::declarations::Declarations;
use crate::diagnostic::Diagnostic;
use crate::fold::Fold;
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
    pub is_nested: bool,
    /// What it would aggregate, if it is an aggregate.
    pub folded: Option<Signature>,
}

pub fn mentions<'a>(forms: impl Iterator<Item = &'a Expr>) -> Vec<Mention> {
    let mut found = Vec::new();
    forms.for_each(|form| collect(form, true, true, &mut found));
    found
}

fn collect(expr: &Expr, mut in_head: bool, leads: bool, found: &mut Vec<Mention>) {
    let is_nested = !leads;
    let mut mention = |tag: &str, arity: usize, is_written, leads| {
        let folded = Fold::named(tag).zip(expr.parts.first().and_then(Expr::name)).filter(|_| arity >= 2);
        let folded = folded.map(|(fold, name)| Signature::new(name, arity - 1 - usize::from(fold == Fold::Count)));
        found.push(Mention {
            signature: Signature::new(tag, arity),
            span: expr.span,
            is_written,
            leads,
            is_nested,
            folded,
        });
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
    // Two names that have nothing in common are no slip, however short.
    let is_slip = |&(distance, other): &(usize, &str)| {
        distance <= limit && distance < name.chars().count().max(other.chars().count())
    };
    close.map(|other| (distance(other), other)).filter(is_slip).min().map(|(_, other)| other)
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

/// A function is registered in order to be called, so a head that hides it is a slip.
pub fn hiding(mentions: &[Mention], functions: &BTreeMap<Signature, Registered>) -> Vec<Diagnostic> {
    let heads = mentions.iter().filter(|it| it.is_written && functions.contains_key(&it.signature));
    let warn =
        |it: &Mention| Diagnostic::warning(it.span, format!("this relation hides the function `{}`", it.signature));
    heads.map(warn).collect()
}

pub fn never_written(
    mentions: &[Mention],
    defined: &FxHashSet<Signature>,
    expected: &BTreeSet<String>,
) -> Vec<Diagnostic> {
    let mut reported = FxHashSet::default();
    let known: BTreeSet<&Signature> = defined.iter().filter(|signature| !signature.is_internal()).collect();
    let warn = |mention: &Mention| {
        let read = relation_read(mention, defined)?;
        if read.is_internal()
            || defined.contains(read)
            || expected.contains(&read.name)
            || !reported.insert(read.clone())
        {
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

pub fn odd_variables(rule: &Expr) -> Vec<Diagnostic> {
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
    let numeric = uses
        .iter()
        .filter(|(name, span, _)| name.starts_with(|it: char| it.is_ascii_digit()) && !relation_names.contains(span));
    let no_number = |&(name, span, _): &(&str, Span, usize)| {
        Diagnostic::warning(span, format!("`{name}` is no number, so it is taken for a variable"))
            .help("numbers are typed `12`, `1.5`, `2e-3`, `0x1F` or `0b101`")
    };
    let lonely = lonely.filter(|(name, ..)| !name.starts_with(|it: char| it.is_ascii_digit()));
    numeric.map(no_number).chain(lonely.map(warn)).collect()
}

/// `(+ a b)` in a head makes a fact. If no rule matches such facts, a sum was most likely meant.
pub fn unevaluated(mentions: &[Mention]) -> Vec<Diagnostic> {
    let read = FxHashSet::from_iter(mentions.iter().filter(|it| !it.is_written).map(|it| &it.signature));
    let is_slip = |mention: &&Mention| {
        let Signature { name, arity } = &mention.signature;
        let is_operator = !name.starts_with(char::is_alphabetic) && Builtin::named(name, arity + 1).is_some();
        mention.is_written
            && !read.contains(&mention.signature)
            && (is_operator || mention.is_nested && Builtin::named(name, arity + 1).is_some_and(|it| it.results() == 1))
    };
    let warn = |Mention { signature: Signature { name, .. }, span, .. }: &Mention| {
        Diagnostic::warning(*span, format!("this makes a fact called `{name}`, and computes nothing"))
            .help(format!("write `{{{name} …}}`, in curly brackets, for the built-in's result"))
    };
    mentions.iter().filter(is_slip).map(warn).collect()
}

/// The built-ins that have a literal of the wrong type.
pub fn mistyped(rule: &Rule) -> impl Iterator<Item = Diagnostic> {
    rule.body.iter().zip(&rule.clauses).filter_map(|(literal, &span)| {
        let Literal::Call(call) = literal else { return None };
        let builtin = call.builtin()?;
        let (wanted, own) = call.args.iter().enumerate().find_map(|(at, arg)| {
            let own = match arg {
                Arg::Var(_) => return None,
                Arg::Int(_) => Sort::Integer,
                Arg::Float(_) => Sort::Float,
                Arg::Str(_) => Sort::String,
            };
            Some((builtin.expects(at, call.args.len()), own)).filter(|(wanted, own)| !wanted.admits(*own))
        })?;
        let (name, wanted, own) = (builtin.name(), wanted.plural(), own.plural());
        let warning =
            Diagnostic::warning(span, format!("this can never match: `{name}` takes {wanted} there, not {own}"));
        let for_strings = format!("string{name}?");
        Some(match Builtin::named(&for_strings, 2) {
            Some(_) => warning.help(format!("`{for_strings}` compares strings")),
            None => warning,
        })
    })
}

/// Columns that are declared for a relation which nothing names.
pub fn undeclared(declarations: &Declarations, mentioned: &BTreeSet<Signature>) -> Vec<Diagnostic> {
    let strays = declarations.columns.iter().filter(|it| !mentioned.contains(&it.signature));
    let warn = |it: &crate::declarations::Columns| {
        let other = mentioned.iter().find(|other| other.name == it.signature.name)?;
        let (name, arity) = (&other.name, it.signature.arity);
        Some(Diagnostic::warning(
            it.span,
            format!("this declares {arity} columns, but `{name}` is used with {}", other.arity),
        ))
    };
    strays.filter_map(warn).collect()
}
