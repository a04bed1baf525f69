//! The grammar of declarations, directives and components.

use std::ops::Range;

use chumsky::input::Input;
use chumsky::prelude::*;
use slog_threads::Pool;

use super::ast::{
    self, Attribute, Component, ComponentType, Declaration, Definition, Directive, Formula, FunctorDeclaration, Item,
};
use super::clauses::{any_term, body, clause};
use super::grammar::{Rule, between, in_brackets, list, name, simple_name, span, spelt, tokens};
use super::lex::unescape;
use super::token::Token::*;
use crate::preprocess::Text;
use crate::{Checked, with_deep_stack};

/// How many bytes are worth another thread.
const TEXT_GRAIN: usize = 1 << 14;

fn attribute<'a>(text: &'a Text) -> Rule<'a, Attribute> {
    simple_name(text)
        .then_ignore(just(Colon))
        .then(name(text))
        .map(|(name, of_type)| Attribute { name, of_type })
        .boxed()
}

fn string<'a>(text: &'a Text) -> Rule<'a, String> {
    spelt(text, Str).map(unescape).boxed()
}

fn relations<'a>(text: &'a Text) -> Rule<'a, Vec<Item>> {
    let tags = [
        Overridable,
        Inline,
        NoInline,
        Magic,
        NoMagic,
        Brie,
        Btree,
        BtreeDelete,
        Eqrel,
        IsInput,
        IsOutput,
        IsPrintSize,
    ];
    let qualifiers = one_of(tags).map_with(|tag, extra| (tag, span(text, extra))).repeated().collect::<Vec<_>>();
    let domain = simple_name(text).map(|name| vec![name]).or(between(Open, list(simple_name(text), 1), Close));
    let domains = just(ChoiceDomain).ignore_then(list(domain.boxed(), 1)).or_not();
    let lattice = just([Less, Greater]).map_with(|_, extra| Item::Unsupported("a lattice column", span(text, extra)));
    let columns = in_brackets(attribute(text).then(lattice.or_not()).boxed());
    let declared = group((list(simple_name(text), 1), columns, qualifiers, domains)).map(
        |(names, columns, qualifiers, domains)| {
            let (attributes, lattices): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
            let declare = |name| {
                let domains = domains.clone().unwrap_or_default();
                Item::Relation(Declaration {
                    name,
                    attributes: attributes.clone(),
                    qualifiers: qualifiers.clone(),
                    domains,
                })
            };
            names.into_iter().map(declare).chain(lattices.into_iter().flatten()).collect()
        },
    );
    let delta =
        group((just([Name, Equal]), spelt(text, Name).filter(|&it| it == "debug_delta"), in_brackets(name(text))));
    let delta = delta.map_with(|_, extra| vec![Item::Unsupported("`debug_delta`", span(text, extra))]);
    just(Decl).ignore_then(declared.or(delta)).boxed()
}

fn type_declaration<'a>(text: &'a Text) -> Rule<'a, Item> {
    let branch = simple_name(text).then(between(OpenCurly, list(attribute(text), 0), CloseCurly));
    let definition = choice((
        between(OpenSquare, list(attribute(text), 0), CloseSquare).map(Definition::Record),
        branch.separated_by(just(Bar)).at_least(1).collect().map(Definition::Algebraic),
        name(text).separated_by(just(Bar)).at_least(1).collect().map(Definition::Union),
    ));
    let definition =
        just(Subtype).ignore_then(name(text)).map(Definition::Subset).or(just(Equal).ignore_then(definition));
    let declared = just(Type).ignore_then(simple_name(text)).then(definition).map(|(name, it)| Item::Type(name, it));
    let bare = one_of([Type, SymbolType, NumberType]).then(simple_name(text)).map(|(keyword, name)| {
        let base = ast::Name { text: if keyword == NumberType { "number" } else { "symbol" }.into(), span: name.span };
        Item::Type(name, Definition::Subset(base))
    });
    declared.or(bare).boxed()
}

fn directives<'a>(text: &'a Text) -> Rule<'a, Vec<Item>> {
    let word = choice([Name, Integer, True, False].map(|token| spelt(text, token))).map(String::from);
    let parameter = simple_name(text).then_ignore(just(Equal)).then(string(text).or(word));
    let parameters = in_brackets(parameter.boxed()).or_not().map(Option::unwrap_or_default);
    let directive = group((one_of([Input, Output, PrintSize, LimitSize]), list(name(text), 1), parameters));
    let each = |(kind, names, parameters): (_, Vec<_>, Vec<_>)| {
        names
            .into_iter()
            .map(|relation| Item::Directive(Directive { kind, relation, parameters: parameters.clone() }))
            .collect()
    };
    directive.map(each).boxed()
}

fn functor<'a>(text: &'a Text) -> Rule<'a, Item> {
    let parameters = in_brackets(just([Name, Colon]).or_not().ignore_then(name(text)).boxed());
    let parts = group((simple_name(text), parameters, just(Colon).ignore_then(name(text)), just(Stateful).or_not()));
    let declare = |(name, parameters, result, stateful): (_, _, _, Option<_>)| {
        Item::Functor(FunctorDeclaration { name, parameters, result, is_stateful: stateful.is_some() })
    };
    just(Functor).ignore_then(parts).map(declare).boxed()
}

fn items<'a>(text: &'a Text) -> Rule<'a, Vec<Item>> {
    let args = between(Less, list(name(text), 1), Greater).or_not().map(Option::unwrap_or_default);
    let component_type = simple_name(text).then(args).map(|(name, args)| ComponentType { name, args }).boxed();
    let bases = one_of([Colon, Comma]).ignore_then(component_type.clone()).repeated().collect();
    let key = string(text).map_with(|key, extra| ast::Name { text: key.into(), span: span(text, extra) });
    // It has no effect until a column uses it.
    let operators = between(OpenCurly, list(just([Name, Arrow]).ignore_then(any_term(text)).boxed(), 1), CloseCurly);
    let lattice = just([Lattice, Name, Less, Greater]).then(operators).to(Vec::new());
    recursive(|items| {
        let component = group((
            just(Comp).ignore_then(component_type.clone()),
            bases,
            between(OpenCurly, items.boxed(), CloseCurly),
        ));
        let instance = just(Init).ignore_then(simple_name(text)).then_ignore(just(Equal)).then(component_type);
        let single = choice((
            clause(text).map(Item::Clause).boxed(),
            type_declaration(text),
            functor(text),
            component.map(|(own, bases, items)| Item::Component(Component { own, bases, items })).boxed(),
            instance.map(|(name, of_type)| Item::Instance(name, of_type)).boxed(),
            just(Override).ignore_then(simple_name(text)).map(Item::Override).boxed(),
            just(Pragma)
                .ignore_then(key)
                .then(string(text).or_not())
                .map(|(key, value)| Item::Pragma(key, value))
                .boxed(),
        ));
        let item = choice((single.map(|item| vec![item]).boxed(), relations(text), directives(text), lattice.boxed()));
        item.repeated().collect::<Vec<_>>().map(|items| items.into_iter().flatten().collect())
    })
    .boxed()
}

fn parse_items(text: &Text, part: Range<usize>) -> Checked<Vec<Item>> {
    let (end, tokens) = (part.end, tokens(text, part)?);
    items(text)
        .parse(tokens[..].split_token_span((end..end).into()))
        .into_result()
        .map_err(|errors| errors[0].describe(text))
}

/// Cuts a text into parts of at least so many bytes, where one item seems to end outside all components.
fn parts(text: &Text, least: usize) -> Vec<Range<usize>> {
    let (mut parts, mut first, mut depth) = (Vec::new(), 0, 0);
    for start in text.token_starts() {
        let (before, rest) = text.text.split_at(start);
        let starts_item =
            || rest.starts_with(".decl ") || before.ends_with("). ") && rest.starts_with(char::is_alphabetic);
        if depth == 0 && start - first >= least && before.ends_with(' ') && starts_item() {
            parts.push(std::mem::replace(&mut first, start)..start);
        }
        depth += i64::from(rest.starts_with('{')) - i64::from(rest.starts_with('}'));
    }
    parts.push(first..text.text.len());
    parts
}

/// An error in a part may be due to where it was cut, so only the whole text can say what is wrong.
pub fn parse_program(text: &Text, pool: &Pool) -> Checked<Vec<Item>> {
    let whole = 0..text.text.len();
    let [first, _, ..] = &pool.cut(whole.clone(), TEXT_GRAIN)[..] else { return parse_items(text, whole) };
    let parse = |part| with_deep_stack(|| parse_items(text, part).ok());
    match Option::<Vec<_>>::from_iter(pool.map_by_size(parts(text, first.len()), |part| part.len() as u64, parse)) {
        Some(parts) => Ok(parts.into_iter().flatten().collect()),
        None => parse_items(text, whole),
    }
}

/// A query, which may end with a dot.
pub fn parse_body(text: &Text) -> Checked<Formula> {
    let (tokens, end) = (tokens(text, 0..text.text.len())?, text.text.len());
    let query = body(text).then_ignore(just(Dot).or_not());
    query.parse(tokens[..].split_token_span((end..end).into())).into_result().map_err(|errors| errors[0].describe(text))
}
