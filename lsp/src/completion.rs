//! What could be typed next.

use std::collections::BTreeMap;

use lsp_types::{CompletionItem, CompletionItemKind as Kind, TextEdit};
use slog_frontend::builtin::Builtin;
use slog_frontend::fold::Fold;
use slog_frontend::source::Span;

use crate::outline::{Class, Cursor, Role, Scope, Word};
use crate::position::range;

const SLOG_KEYWORDS: [&str; 5] = ["or", "and", "comp", "columns", "lattice"];

fn kind(class: Class) -> Kind {
    match class {
        Class::Variable => Kind::VARIABLE,
        Class::Type => Kind::STRUCT,
        Class::Constructor => Kind::ENUM_MEMBER,
        Class::Macro => Kind::CONSTANT,
        Class::Component | Class::Instance => Kind::MODULE,
        Class::Builtin => Kind::OPERATOR,
        Class::Keyword => Kind::KEYWORD,
        _ => Kind::FUNCTION,
    }
}

/// The classes of name that can follow some text.
fn wanted(before: &str, is_souffle: bool) -> &'static [Class] {
    use Class::*;
    let opening = before.trim_end().rsplit_once(['(', '{']).map(|(_, inside)| inside.trim_start());
    let names_relation =
        |tag: &str| tag.is_empty() || tag == "~" || Fold::named(tag).is_some() || SLOG_KEYWORDS[2..].contains(&tag);
    match before.chars().last() {
        _ if !is_souffle && opening == Some("") => &[Relation, Builtin, Keyword],
        _ if !is_souffle && opening.is_some_and(names_relation) => &[Relation],
        _ if !is_souffle => &[Variable],
        Some('$') => &[Constructor],
        Some('@') => &[Functor],
        Some('.') => &[Relation, Type, Instance],
        _ => &[Relation, Variable, Type, Macro, Component, Instance, Keyword],
    }
}

pub fn complete(cursor: &Cursor) -> Vec<CompletionItem> {
    let (outline, typed) = (&cursor.outline, &cursor.text()[..cursor.offset as usize]);
    let mut before = match outline.is_souffle {
        true => typed.trim_end_matches(|char: char| char.is_ascii_alphanumeric() || "_?".contains(char)),
        false => typed.trim_end_matches(|char: char| !char.is_whitespace() && !"()[]{}\";".contains(char)),
    };
    let is_directive = outline.is_souffle
        && before.strip_suffix('.').is_some_and(|it| it.chars().last().is_none_or(char::is_whitespace));
    before = &before[..before.len() - usize::from(is_directive)];
    let classes = if is_directive { &[Class::Keyword] } else { wanted(before, outline.is_souffle) };
    let replaced = Span { file: cursor.file, start: before.len() as u32, end: cursor.offset };

    let last = outline.words.all.iter().rfind(|word| word.span.file == cursor.file && word.span.start < cursor.offset);
    let gap = last.map_or(typed, |word| typed.get(word.span.end as usize..).unwrap_or_default()).rsplit('\n').next();
    let is_in_text = last.is_some_and(|word| word.symbol.class == Class::Text && cursor.offset < word.span.end);
    // What is no word is a comment.
    if is_in_text || gap.is_some_and(|line| !line.trim().is_empty()) {
        return Vec::new();
    }
    let is_offered = |word: &&Word| match word.symbol.class {
        _ if word.span.file == cursor.file && word.span.start == replaced.start => false,
        Class::Variable => last.is_some_and(|last| word.symbol.scope == Scope::Within(last.statement)),
        class => class.is_named() && (!outline.is_souffle || word.role == Role::Declaration),
    };
    let mut found = BTreeMap::<_, Option<&Word>>::new();
    for word in outline.words.all.iter().filter(is_offered) {
        let best = found.entry((&*word.symbol.name, word.symbol.class, word.arity)).or_insert(Some(word));
        *best = best.filter(|best| best.role <= word.role).or(Some(word));
    }
    if outline.is_souffle {
        let keywords = slog_souffle::keywords().filter(|keyword| keyword.starts_with('.') == is_directive);
        found.extend(keywords.map(|name| ((name, Class::Keyword, None), None)));
    } else {
        found.extend(
            Builtin::names().chain(Fold::NAMES.map(|(name, _)| name)).map(|name| ((name, Class::Builtin, None), None)),
        );
        found.extend(SLOG_KEYWORDS.map(|name| ((name, Class::Keyword, None), None)));
    }
    let item = |((name, class, arity), word): ((&str, Class, Option<usize>), Option<&Word>)| {
        let declaration =
            word.filter(|word| word.role == Role::Declaration).map(|word| outline.words.statements[word.statement]);
        CompletionItem {
            label: name.into(),
            kind: Some(kind(class)),
            detail: declaration.map(|it| outline.sources.summary(it)).or(arity.map(|arity| format!("{name}/{arity}"))),
            text_edit: Some(TextEdit::new(range(&outline.sources, replaced), name.into()).into()),
            ..CompletionItem::default()
        }
    };
    // A `comp` or a `lattice` has no arity of its own to offer.
    found.retain(|(_, class, arity), _| classes.contains(class) && (*class != Class::Relation || arity.is_some()));
    found.into_iter().map(item).collect()
}
