//! A program as it was written.

use std::sync::Arc;

use slog_frontend::intrinsic::Primitive;
use slog_frontend::source::Span;

use super::token::Token;

#[derive(Clone, Debug)]
pub struct Name {
    /// With its parts joined by dots.
    pub text: Arc<str>,
    pub span: Span,
}

/// How a value is stored: as a primitive, or as one of the program's records or algebraic types.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sort {
    Primitive(Primitive),
    Compound(usize),
}

#[derive(Clone, Debug)]
pub struct Term {
    pub kind: Kind,
    pub args: Vec<Term>,
    pub span: Span,
    /// Set once types have been inferred.
    pub sort: Sort,
}

#[derive(Clone, Debug)]
pub enum Kind {
    Var(Arc<str>),
    Wildcard,
    /// It may turn out to be of any numeric type.
    Integer(i128),
    Unsigned(i128),
    Float(f64),
    Str(Arc<str>),
    Nil,
    Record,
    Branch(Name),
    Cast(Name),
    /// An operator or an intrinsic functor.
    Apply(Token),
    Functor(Name),
    Counter,
    /// Its one argument, if it has any, is what it folds.
    Aggregate(Token, Box<Formula>),
}

impl Term {
    pub fn new(kind: Kind, args: Vec<Term>, span: Span) -> Self {
        Self { kind, args, span, sort: Sort::Primitive(Primitive::Signed) }
    }

    pub fn var(&self) -> Option<&Arc<str>> {
        if let Kind::Var(name) = &self.kind { Some(name) } else { None }
    }

    /// Whether it can be taken apart, as well as built.
    pub fn is_pattern(&self) -> bool {
        matches!(self.kind, Kind::Record | Kind::Branch(_) | Kind::Cast(_))
    }

    /// Visits it and then its arguments, but not the body of an aggregate.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Term)) {
        visit(self);
        self.args.iter().for_each(|arg| arg.walk(visit));
    }

    /// Visits its arguments and then it.
    pub fn rewrite(&mut self, visit: &mut impl FnMut(&mut Term)) {
        self.args.iter_mut().for_each(|arg| arg.rewrite(visit));
        visit(self);
    }
}

#[derive(Clone, Debug)]
pub struct Atom {
    pub name: Name,
    pub args: Vec<Term>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub enum Formula {
    Atom(Atom),
    /// A comparison, `match` or `contains`.
    Test(Token, Box<[Term; 2]>, Span),
    Not(Box<Formula>),
    /// With no parts, these are `true` and `false`.
    And(Vec<Formula>),
    Or(Vec<Formula>),
}

#[derive(Clone, Debug)]
pub struct Clause {
    pub heads: Vec<Atom>,
    /// The fact that makes the head redundant.
    pub subsumer: Option<Atom>,
    pub body: Option<Formula>,
    pub plans: Vec<Plan>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub version: i128,
    pub order: Vec<i128>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Attribute {
    pub name: Name,
    pub of_type: Name,
}

#[derive(Clone, Debug)]
pub enum Definition {
    Subset(Name),
    /// Of one type, it is another name for that.
    Union(Vec<Name>),
    Record(Vec<Attribute>),
    Algebraic(Vec<(Name, Vec<Attribute>)>),
}

#[derive(Clone, Debug)]
pub struct Declaration {
    pub name: Name,
    pub attributes: Vec<Attribute>,
    pub qualifiers: Vec<(Token, Span)>,
    pub domains: Vec<Vec<Name>>,
}

#[derive(Clone, Debug)]
pub struct Directive {
    pub kind: Token,
    pub relation: Name,
    pub parameters: Vec<(Name, String)>,
}

#[derive(Clone, Debug)]
pub struct FunctorDeclaration {
    pub name: Name,
    pub parameters: Vec<Name>,
    pub result: Name,
    pub is_stateful: bool,
}

/// A component's name, and its parameters or arguments.
#[derive(Clone, Debug)]
pub struct ComponentType {
    pub name: Name,
    pub args: Vec<Name>,
}

#[derive(Clone, Debug)]
pub struct Component {
    pub own: ComponentType,
    pub bases: Vec<ComponentType>,
    pub items: Vec<Item>,
}

#[derive(Clone, Debug)]
pub enum Item {
    Clause(Clause),
    Relation(Declaration),
    Type(Name, Definition),
    Directive(Directive),
    Functor(FunctorDeclaration),
    Pragma(Name, Option<String>),
    Component(Component),
    Instance(Name, ComponentType),
    Override(Name),
    /// What Soufflé has and we do not.
    Unsupported(&'static str, Span),
}
