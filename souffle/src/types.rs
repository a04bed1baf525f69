//! A program's types. Primitive types and their subsets form trees, and a union is some subtrees of one of those.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::nearest;
use slog_frontend::term::{Term, Terms, Value};

use crate::syntax::ast::{Attribute, Definition, Name, Sort};
use crate::{Checked, DEEPEST};

const PRIMITIVES: [&str; 4] = ["number", "unsigned", "float", "symbol"];

#[derive(Clone, Debug)]
pub struct Type {
    pub name: Arc<str>,
    pub sort: Sort,
    /// The roots of its subtrees. A compound has none.
    pub parts: Arc<[usize]>,
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: Arc<str>,
    pub of_type: Type,
}

/// A record, or one branch of an algebraic type.
#[derive(Debug)]
pub struct Constructor {
    /// The relation that holds its values. A branch with no fields is just this string.
    pub tag: Arc<str>,
    pub fields: Vec<Field>,
}

#[derive(Debug)]
pub struct Compound {
    pub name: Arc<str>,
    pub is_record: bool,
    /// By name.
    pub constructors: Vec<Constructor>,
}

#[derive(Default)]
pub struct Types {
    named: FxHashMap<Arc<str>, Type>,
    /// For each node of the trees.
    parents: Vec<Option<usize>>,
    pub compounds: Vec<Compound>,
    /// Each with its compound, and its place there.
    branches: FxHashMap<Arc<str>, (usize, usize)>,
}

/// Says that something is not declared, and what may have been meant.
pub fn undeclared<'a>(what: &str, name: &Name, known: impl Iterator<Item = &'a Arc<str>>) -> Diagnostic {
    let (error, mut known) =
        (Diagnostic::error(name.span, format!("the {what} `{}` is not declared", name.text)), Vec::from_iter(known));
    known.sort();
    nearest(&name.text, known.into_iter().map(|it| &**it))
        .into_iter()
        .fold(error, |it, near| it.help(format!("did you mean `{near}`?")))
}

type Definitions<'a> = FxHashMap<&'a str, &'a Definition>;

impl Types {
    pub fn new(declarations: &[(&Name, &Definition)], errors: &mut Vec<Diagnostic>) -> Self {
        let (mut types, mut definitions) = (Self::default(), Definitions::default());
        for (name, primitive) in PRIMITIVES.into_iter().zip(Primitive::ALL) {
            let own = types.subset(name.into(), Sort::Primitive(primitive), None);
            types.named.insert(name.into(), own);
        }
        for &(name, definition) in declarations {
            if PRIMITIVES.contains(&&*name.text) || definitions.insert(&name.text, definition).is_some() {
                errors.push(Diagnostic::error(name.span, format!("the type `{}` is already declared", name.text)));
            }
        }
        if errors.is_empty() {
            errors.extend(
                declarations.iter().filter_map(|(name, _)| types.define(name, &definitions, &mut Vec::new()).err()),
            );
        }
        if errors.is_empty() {
            errors.extend(declarations.iter().filter_map(|(name, definition)| types.fill(name, definition).err()));
        }
        types
    }

    fn subset(&mut self, name: Arc<str>, sort: Sort, parent: Option<usize>) -> Type {
        self.parents.push(parent);
        Type { name, sort, parts: [self.parents.len() - 1].into() }
    }

    /// `open` are the types whose definitions lead here.
    fn define(&mut self, name: &Name, definitions: &Definitions, open: &mut Vec<Arc<str>>) -> Checked<Type> {
        let Some(definition) = definitions.get(&*name.text).filter(|_| !self.named.contains_key(&name.text)) else {
            return self.get(name).cloned();
        };
        let error = |cause: &str| Err(Diagnostic::error(name.span, format!("the type `{}` {cause}", name.text)));
        if open.contains(&name.text) || open.len() > DEEPEST {
            return error("is defined in terms of itself");
        }
        open.push(name.text.clone());
        let own = match definition {
            Definition::Subset(base) => match self.define(base, definitions, open)? {
                Type { sort, parts, .. } if parts.len() == 1 => self.subset(name.text.clone(), sort, Some(parts[0])),
                _ => return error("cannot be a subset of a record, a union or an algebraic type"),
            },
            Definition::Union(members) => {
                let members: Vec<Type> =
                    members.iter().map(|it| self.define(it, definitions, open)).collect::<Checked<_>>()?;
                if members[1..].iter().any(|it| it.sort != members[0].sort || it.parts.is_empty()) {
                    return error("is a union, so all its members must be of one primitive type");
                }
                let parts =
                    members.iter().flat_map(|it| it.parts.iter().copied()).collect::<std::collections::BTreeSet<_>>();
                Type { name: name.text.clone(), sort: members[0].sort, parts: parts.into_iter().collect() }
            }
            Definition::Record(_) | Definition::Algebraic(_) => {
                let is_record = matches!(definition, Definition::Record(_));
                self.compounds.push(Compound { name: name.text.clone(), is_record, constructors: Vec::new() });
                Type { name: name.text.clone(), sort: Sort::Compound(self.compounds.len() - 1), parts: [].into() }
            }
        };
        open.pop();
        self.named.insert(name.text.clone(), own.clone());
        Ok(own)
    }

    /// Gives a compound its constructors, once all the types that they may name are known.
    fn fill(&mut self, name: &Name, definition: &Definition) -> Checked<()> {
        let Sort::Compound(own) = self.get(name)?.sort else { return Ok(()) };
        let mut constructors = Vec::new();
        match definition {
            Definition::Record(fields) => {
                constructors
                    .push(Constructor { tag: format!("$[{}]", name.text).into(), fields: self.fields(fields)? });
            }
            Definition::Algebraic(branches) => {
                let mut branches = Vec::from_iter(branches);
                branches.sort_by_key(|(name, _)| &name.text);
                for (at, (name, fields)) in branches.into_iter().enumerate() {
                    if self.branches.insert(name.text.clone(), (own, at)).is_some() {
                        return Err(Diagnostic::error(
                            name.span,
                            format!("the branch `{}` is already declared", name.text),
                        ));
                    }
                    constructors
                        .push(Constructor { tag: format!("${}", name.text).into(), fields: self.fields(fields)? });
                }
            }
            _ => return Ok(()),
        }
        self.compounds[own].constructors = constructors;
        Ok(())
    }

    pub fn fields(&self, attributes: &[Attribute]) -> Checked<Vec<Field>> {
        let field = |(at, Attribute { name, of_type }): (usize, &Attribute)| {
            if attributes[..at].iter().any(|it| it.name.text == name.text) {
                return Err(Diagnostic::error(
                    name.span,
                    format!("there is already an attribute called `{}`", name.text),
                ));
            }
            Ok(Field { name: name.text.clone(), of_type: self.get(of_type)?.clone() })
        };
        attributes.iter().enumerate().map(field).collect()
    }

    pub fn get(&self, name: &Name) -> Checked<&Type> {
        self.named.get(&name.text).ok_or_else(|| undeclared("type", name, self.named.keys()))
    }

    /// With its compound.
    pub fn branch(&self, name: &Name) -> Checked<(usize, &Constructor)> {
        let &(own, at) =
            self.branches.get(&name.text).ok_or_else(|| undeclared("branch", name, self.branches.keys()))?;
        Ok((own, &self.compounds[own].constructors[at]))
    }

    pub fn name_of(&self, sort: Sort) -> &str {
        match sort {
            Sort::Primitive(primitive) => PRIMITIVES[primitive as usize],
            Sort::Compound(at) => &self.compounds[at].name,
        }
    }

    fn is_under(&self, node: usize, parts: &[usize]) -> bool {
        std::iter::successors(Some(node), |&node| self.parents[node]).any(|node| parts.contains(&node))
    }

    /// Both are of one sort.
    pub fn includes(&self, outer: &Type, inner: &Type) -> bool {
        inner.parts.iter().all(|&part| self.is_under(part, &outer.parts))
    }

    /// The values that two types of one sort have in common, if they have any.
    pub fn meet(&self, one: &Type, other: &Type) -> Option<Type> {
        if let Some((_, inner)) =
            [(one, other), (other, one)].into_iter().find(|(outer, inner)| self.includes(outer, inner))
        {
            return Some(inner.clone());
        }
        let shared = |of: &Type, with: &Type| {
            Vec::from_iter(of.parts.iter().copied().filter(|&it| self.is_under(it, &with.parts)))
        };
        let parts = Some([shared(one, other), shared(other, one)].concat()).filter(|parts| !parts.is_empty())?;
        Some(Type { name: format!("{} and {}", one.name, other.name).into(), sort: one.sort, parts: parts.into() })
    }
}

impl Compound {
    pub fn is_enumeration(&self) -> bool {
        !self.is_record && self.constructors.iter().all(|it| it.fields.is_empty())
    }

    /// The constructor of a value of this type, and its fields. `nil` has none.
    pub fn open<'a>(&self, value: Value, terms: &'a Terms) -> Option<(&Constructor, &'a [Value])> {
        let (tag, fields) = match terms.get(value) {
            Term::Str(tag) => (tag, &[][..]),
            Term::Fact(tag, fields) => (terms.signature(tag).name.as_str(), fields),
            _ => return None,
        };
        Some((self.constructors.iter().find(|it| *it.tag == *tag && it.fields.len() == fields.len())?, fields))
    }
}

impl Constructor {
    pub fn build(&self, fields: &[Value], terms: &mut Terms) -> Value {
        if fields.is_empty() { terms.string(&self.tag) } else { terms.fact(&self.tag, fields) }
    }
}
