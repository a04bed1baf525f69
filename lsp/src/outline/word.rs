//! What each word of a program is.

use slog_frontend::source::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Relation,
    Variable,
    Column,
    Type,
    Constructor,
    Functor,
    Macro,
    Component,
    Instance,
    Builtin,
    Keyword,
    Number,
    Text,
    Mark,
}

/// What tells a thing from others of its class and name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Program,
    Arity(usize),
    /// The number of a statement: a rule, a declaration, or the head of a component.
    Within(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Symbol {
    pub class: Class,
    pub name: String,
    pub scope: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Declaration,
    /// It makes facts of a relation.
    Head,
    Use,
}

#[derive(Clone, Debug)]
pub struct Word {
    pub span: Span,
    pub symbol: Symbol,
    pub role: Role,
    pub statement: usize,
    pub arity: Option<usize>,
    /// It is a `?do` or a `!do`, and takes its name from the clause around it.
    pub is_implicit: bool,
}

/// Every token but the comments, in order.
#[derive(Default)]
pub struct Words {
    pub all: Vec<Word>,
    pub statements: Vec<Span>,
    /// The statement that words are added to.
    pub current: usize,
}

impl Class {
    /// Whether a program makes up the names of this class.
    pub fn is_named(self) -> bool {
        self < Self::Builtin
    }
}

impl Words {
    pub fn begin_statement(&mut self, span: Span) {
        self.current = self.statements.len();
        self.statements.push(span);
    }

    /// Adds a word to the current statement. Variables and columns belong to that, and all else to the program.
    pub fn push(&mut self, span: Span, class: Class, name: &str, role: Role) -> &mut Word {
        let statement = self.current;
        self.statements[statement].end = span.end;
        let scope =
            if matches!(class, Class::Variable | Class::Column) { Scope::Within(statement) } else { Scope::Program };
        let symbol = Symbol { class, name: name.into(), scope };
        self.all.push_mut(Word { span, symbol, role, statement, arity: None, is_implicit: false })
    }
}
