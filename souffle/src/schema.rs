//! What a program declares: its types, relations and functors, and what is read and written.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::core::{MOST_FLOAT_PARAMETERS, MOST_PARAMETERS};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::source::Span;

use crate::Checked;
use crate::syntax::ast::{Atom, Declaration, Directive, FunctorDeclaration, Item, Name, Sort};
use crate::syntax::token::Token;
use crate::types::{Field, Type, Types, undeclared};

pub struct Relation {
    pub name: Arc<str>,
    pub span: Span,
    pub columns: Vec<Field>,
    pub is_inline: bool,
    pub is_equivalence: bool,
    pub domains: Vec<Vec<usize>>,
    pub limit: Option<u64>,
}

pub struct Functor {
    pub parameters: Vec<Type>,
    pub result: Type,
    pub is_stateful: bool,
}

#[derive(Default)]
pub struct Schema {
    pub types: Types,
    pub relations: Vec<Relation>,
    numbers: FxHashMap<Arc<str>, usize>,
    functors: FxHashMap<Arc<str>, Functor>,
    /// Each `.input`, `.output` and `.printsize`, with its relation.
    pub directives: Vec<(usize, Directive)>,
}

impl Schema {
    pub fn new(items: &[Item]) -> Result<Self, Vec<Diagnostic>> {
        let types = Vec::from_iter(
            items.iter().filter_map(|it| if let Item::Type(name, it) = it { Some((name, it)) } else { None }),
        );
        let mut errors = Vec::new();
        let mut schema = Self { types: Types::new(&types, &mut errors), ..Self::default() };
        let has_types = errors.is_empty();
        for item in items.iter().filter(|_| has_types) {
            errors.extend(match item {
                Item::Relation(declaration) => schema.declare(declaration).err(),
                Item::Functor(declaration) => schema.declare_functor(declaration).err(),
                Item::Unsupported(what, span) => Some(Diagnostic::error(*span, format!("{what} is not supported"))),
                _ => None,
            });
        }
        let has_relations = errors.is_empty();
        for item in items.iter().filter(|_| has_relations) {
            if let Item::Directive(directive) = item {
                errors.extend(schema.direct(directive).err());
            }
        }
        if errors.is_empty() { Ok(schema) } else { Err(errors) }
    }

    fn declare(&mut self, Declaration { name, attributes, qualifiers, domains }: &Declaration) -> Checked<()> {
        let error = |cause: &str| Err(Diagnostic::error(name.span, format!("the relation `{}` {cause}", name.text)));
        let (columns, has) = (self.types.fields(attributes)?, |tag| qualifiers.iter().any(|it| it.0 == tag));
        let is_structure = |tag| matches!(tag, Token::Brie | Token::Btree | Token::BtreeDelete | Token::Eqrel);
        for (at, &(tag, span)) in qualifiers.iter().enumerate() {
            if let Some((other, _)) =
                qualifiers[..at].iter().find(|it| it.0 == tag || is_structure(it.0) && is_structure(tag))
            {
                return Err(Diagnostic::error(span, format!("this relation is already {}", other.description())));
            }
        }
        let is_pair =
            matches!(&columns[..], [a, b] if (a.of_type.sort, &a.of_type.parts) == (b.of_type.sort, &b.of_type.parts));
        if has(Token::Eqrel) && !is_pair {
            return error("is an equivalence, so it needs two columns of one type");
        }
        let column = |it: &Name| {
            columns
                .iter()
                .position(|own| own.name == it.text)
                .ok_or_else(|| undeclared("attribute", it, columns.iter().map(|it| &it.name)))
        };
        let domains: Vec<_> = domains.iter().map(|names| names.iter().map(column).collect()).collect::<Checked<_>>()?;
        if self.numbers.insert(name.text.clone(), self.relations.len()).is_some() {
            return error("is already declared");
        }
        let (is_equivalence, is_inline) = (has(Token::Eqrel), has(Token::Inline) && !has(Token::NoInline));
        let is_inline = is_inline && !is_equivalence && domains.is_empty();
        self.relations.push(Relation {
            name: name.text.clone(),
            span: name.span,
            columns,
            is_inline,
            is_equivalence,
            domains,
            limit: None,
        });
        let old_forms =
            [(Token::IsInput, Token::Input), (Token::IsOutput, Token::Output), (Token::IsPrintSize, Token::PrintSize)];
        let mut kinds = old_forms.into_iter().filter(|it| has(it.0));
        kinds.try_for_each(|(_, kind)| self.direct(&Directive { kind, relation: name.clone(), parameters: Vec::new() }))
    }

    fn declare_functor(&mut self, it: &FunctorDeclaration) -> Checked<()> {
        let error =
            |cause: String| Err(Diagnostic::error(it.name.span, format!("the functor `{}` {cause}", it.name.text)));
        let parameters: Vec<Type> =
            it.parameters.iter().map(|it| self.types.get(it).cloned()).collect::<Checked<_>>()?;
        let floats = parameters.iter().filter(|it| it.sort == Sort::Primitive(Primitive::Float)).count();
        if parameters.len() > MOST_PARAMETERS || floats > MOST_FLOAT_PARAMETERS {
            return error(format!(
                "may have at most {MOST_PARAMETERS} parameters, and {MOST_FLOAT_PARAMETERS} floats among them"
            ));
        }
        let functor = Functor { parameters, result: self.types.get(&it.result)?.clone(), is_stateful: it.is_stateful };
        self.functors.insert(it.name.text.clone(), functor).map_or(Ok(()), |_| error("is already declared".into()))
    }

    fn direct(&mut self, directive: &Directive) -> Checked<()> {
        let (Directive { kind, relation: name, parameters }, own) = (directive, self.number(&directive.relation)?);
        let error = |cause: &str| Diagnostic::error(name.span, format!("the relation `{}` {cause}", name.text));
        if self.relations[own].is_inline {
            return Err(error("is `inline`, so it cannot be read, written or limited"));
        }
        if *kind == Token::PrintSize && self.directives.iter().any(|(other, it)| (*other, it.kind) == (own, *kind)) {
            return Err(error("has its size printed already"));
        }
        if *kind != Token::LimitSize {
            self.directives.push((own, directive.clone()));
            return Ok(());
        }
        let limit = parameters.iter().find(|(key, _)| *key.text == *"n").and_then(|(_, n)| n.parse().ok());
        self.relations[own].limit = Some(limit.ok_or_else(|| error("needs a number for its limit, as in `(n=100)`"))?);
        Ok(())
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.numbers.get(name).copied()
    }

    pub fn number(&self, name: &Name) -> Checked<usize> {
        self.find(&name.text).ok_or_else(|| undeclared("relation", name, self.numbers.keys()))
    }

    /// The number of an atom's relation, if it has the right arity.
    pub fn relation_of(&self, atom: &Atom) -> Checked<usize> {
        let own = self.number(&atom.name)?;
        let (Relation { name, span, columns, .. }, given) = (&self.relations[own], atom.args.len());
        let error = || Diagnostic::error(atom.span, format!("`{name}` has {} columns, not {given}", columns.len()));
        if columns.len() == given {
            Ok(own)
        } else {
            Err(error().label(atom.span, "used here").label(*span, "declared here"))
        }
    }

    pub fn functor(&self, name: &Name) -> Checked<&Functor> {
        self.functors.get(&name.text).ok_or_else(|| undeclared("functor", name, self.functors.keys()))
    }
}
