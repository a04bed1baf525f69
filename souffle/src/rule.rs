//! A clause in normal form: one head, a conjunction for its body, and each aggregate a literal of its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use slog_frontend::source::Span;

use crate::syntax::ast::{Kind, Term};
use crate::syntax::token::Token;

pub type Vars = BTreeSet<Arc<str>>;

#[derive(Clone, Debug)]
pub enum Form {
    /// Of the relation with this number.
    Atom(usize),
    /// `=`, `<`, `<=`, `match` or `contains`.
    Test(Token),
    /// Its first argument is a variable for the result, and the others are the variables that it takes from outside.
    Aggregate(Box<Aggregate>),
}

#[derive(Clone, Debug)]
pub struct Literal {
    pub form: Form,
    pub args: Vec<Term>,
    pub is_negated: bool,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Aggregate {
    pub fold: Token,
    pub target: Option<Term>,
    /// The variables that tell one term from another.
    pub locals: Vec<Term>,
    /// Alternatives.
    pub bodies: Vec<Vec<Literal>>,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub head: Literal,
    /// In a subsumption, the first two are the fact that goes, and the one that stays.
    pub body: Vec<Literal>,
    pub is_subsumption: bool,
    pub span: Span,
}

/// What a comparison asks, once any negation has been taken into it.
pub struct Order {
    /// Its second side is to be the lesser.
    pub is_swapped: bool,
    pub is_strict: bool,
}

impl Literal {
    pub fn equation(left: Term, right: Term, span: Span) -> Self {
        Self { form: Form::Test(Token::Equal), args: vec![left, right], is_negated: false, span }
    }

    pub fn relation(&self) -> Option<usize> {
        if let Form::Atom(relation) = self.form { Some(relation) } else { None }
    }

    pub fn matched(&self) -> Option<usize> {
        self.relation().filter(|_| !self.is_negated)
    }

    pub fn is_equation(&self) -> bool {
        matches!(self.form, Form::Test(Token::Equal)) && !self.is_negated
    }

    pub fn order(&self) -> Option<Order> {
        let Form::Test(token @ (Token::Less | Token::AtMost)) = self.form else { return None };
        Some(Order { is_swapped: self.is_negated, is_strict: (token == Token::Less) != self.is_negated })
    }

    pub fn aggregate(&self) -> Option<&Aggregate> {
        if let Form::Aggregate(aggregate) = &self.form { Some(aggregate) } else { None }
    }

    /// Visits it, and then all the literals inside it.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Literal)) {
        visit(self);
        self.aggregate().iter().flat_map(|it| it.bodies.iter().flatten()).for_each(|inner| inner.walk(visit));
    }

    /// Visits every term, inside aggregates too, each after its arguments.
    pub fn rewrite(&mut self, visit: &mut dyn FnMut(&mut Term)) {
        self.args.iter_mut().for_each(|arg| arg.rewrite(&mut |term| visit(term)));
        if let Form::Aggregate(it) = &mut self.form {
            it.target.iter_mut().chain(&mut it.locals).for_each(|term| term.rewrite(&mut |term| visit(term)));
            it.bodies.iter_mut().flatten().for_each(|inner| inner.rewrite(visit));
        }
    }

    pub fn rename(&mut self, renamed: &dyn Fn(&Arc<str>) -> Option<Arc<str>>) {
        self.rewrite(&mut |term| term.var().and_then(renamed).into_iter().for_each(|name| term.kind = Kind::Var(name)));
    }
}

impl Rule {
    pub fn relation(&self) -> usize {
        self.head.relation().expect("a head is an atom")
    }
}

/// Each occurrence of a variable.
pub fn occurrences<'a>(terms: impl IntoIterator<Item = &'a Term>) -> Vec<&'a Term> {
    let mut found = Vec::new();
    terms.into_iter().for_each(|it| it.walk(&mut |term| found.extend(term.var().map(|_| term))));
    found
}

pub fn vars<'a>(terms: impl IntoIterator<Item = &'a Term>) -> Vars {
    occurrences(terms).into_iter().filter_map(Term::var).cloned().collect()
}

pub fn has<'a>(terms: impl IntoIterator<Item = &'a Term>, is_wanted: impl Fn(&Kind) -> bool) -> Option<Span> {
    let mut found = None;
    terms.into_iter().for_each(|it| it.walk(&mut |term| found = found.or(is_wanted(&term.kind).then_some(term.span))));
    found
}

/// Makes names that no user can write. What comes before the `#` is what messages show.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fresh(usize);

impl Fresh {
    pub fn suffix(&mut self) -> String {
        self.0 += 1;
        format!("#{}", self.0)
    }

    /// Makes a term a variable, if it is a wildcard.
    pub fn name_wildcard(&mut self, term: &mut Term) {
        if matches!(term.kind, Kind::Wildcard) {
            *term = self.var(term);
        }
    }

    pub fn var(&mut self, like: &Term) -> Term {
        Term { kind: Kind::Var(self.suffix().into()), args: Vec::new(), ..*like }
    }
}

/// A variable, as a message names it.
pub fn shown(name: &str) -> String {
    name.split('#').next().filter(|it| !it.is_empty()).map_or("this value".into(), |name| format!("`{name}`"))
}
