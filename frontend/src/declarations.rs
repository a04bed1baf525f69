//! `(columns …)` and `(lattice …)`. Either has variables that nothing binds, so no rule can be taken for one.

use serde::{Deserialize, Serialize};

use crate::builtin::Sort;
use crate::diagnostic::Diagnostic;
use crate::source::Span;
use crate::syntax::{Expr, Kind, Name};
use crate::term::Signature;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub sort: Sort,
}

#[derive(Clone, Debug)]
pub struct Columns {
    pub signature: Signature,
    pub columns: Vec<Column>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct LatticeDeclaration {
    pub name: Name,
    pub join: Name,
    pub span: Span,
}

#[derive(Clone, Debug, Default)]
pub struct Declarations {
    pub columns: Vec<Columns>,
    pub lattices: Vec<LatticeDeclaration>,
}

/// Whether a form is meant as a declaration, even if it is malformed.
pub fn is_declaration(form: &Expr) -> bool {
    let mut binds = false;
    form.walk(&mut |part| binds |= matches!(part.kind, Kind::Match | Kind::Curly(_)) || part.is_equation());
    matches!(form.tag(), Some("columns" | "lattice"))
        && form.parts.first().is_some_and(|it| it.name().is_some())
        && !binds
}

fn column(part: &Expr) -> Result<Column, Diagnostic> {
    let sort = match (part.tag(), &part.parts[..]) {
        (Some(_), [sort]) => match sort.name().map(|name| &**name) {
            Some("integer") => Some(Sort::Integer),
            Some("float") => Some(Sort::Float),
            Some("string") => Some(Sort::String),
            Some("any") => Some(Sort::Any),
            _ => None,
        },
        _ => None,
    };
    let column = part.tag().zip(sort).map(|(name, sort)| Column { name: name.into(), sort });
    column.ok_or_else(|| {
        Diagnostic::error(part.span, "a column is a name and a type, such as `(cost float)`")
            .help("the types are `integer`, `float`, `string` and `any`")
    })
}

fn repeated(what: String, span: Span, earlier: Span) -> Diagnostic {
    Diagnostic::error(span, format!("{what} in two ways")).label(earlier, "first here").label(span, "and again here")
}

impl Declarations {
    /// Saying the same twice does no harm.
    pub fn add(&mut self, form: &Expr) -> Result<(), Diagnostic> {
        let (name, rest, span) = (form.parts[0].name().expect("it is a declaration"), &form.parts[1..], form.span);
        if form.tag() == Some("columns") {
            return self.add_columns(Signature::new(name, rest.len()), rest, span);
        }
        let Some(join) = rest.first().and_then(Expr::name).filter(|_| rest.len() == 1) else {
            return Err(Diagnostic::error(span, "a lattice is a relation and its join, such as `(lattice dist min)`"));
        };
        match self.lattices.iter().find(|other| other.name == *name) {
            Some(other) if other.join != *join => {
                Err(repeated(format!("`{name}` is made a lattice"), span, other.span))
            }
            Some(_) => Ok(()),
            None => {
                self.lattices.push(LatticeDeclaration { name: name.clone(), join: join.clone(), span });
                Ok(())
            }
        }
    }

    fn add_columns(&mut self, signature: Signature, parts: &[Expr], span: Span) -> Result<(), Diagnostic> {
        let columns: Vec<Column> = parts.iter().map(column).collect::<Result<_, _>>()?;
        let is_repeat =
            |&at: &usize| columns[..at].iter().any(|it| it.name.to_lowercase() == columns[at].name.to_lowercase());
        if let Some(at) = (0..columns.len()).find(is_repeat) {
            return Err(Diagnostic::error(parts[at].span, format!("two columns are called `{}`", columns[at].name)));
        }
        match self.columns.iter().find(|other| other.signature == signature) {
            Some(other) if other.columns != columns => {
                Err(repeated(format!("the columns of `{signature}` are declared"), span, other.span))
            }
            Some(_) => Ok(()),
            None => {
                self.columns.push(Columns { signature, columns, span });
                Ok(())
            }
        }
    }

    pub fn columns_of(&self, signature: &Signature) -> Option<&[Column]> {
        self.columns.iter().find(|it| it.signature == *signature).map(|it| &it.columns[..])
    }
}
