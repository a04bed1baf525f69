//! The syntax of rules.

use std::fmt;
use std::sync::Arc;

use slog_numbers::{Float, Number, Spelling};

use super::Form;
use super::lex::{self, Prefix, Token};
use crate::diagnostic::Diagnostic;
use crate::source::Span;

/// Later passes recurse on rules, so their depth is bounded here.
const MAX_DEPTH: usize = 256;

pub type Name = Arc<str>;

#[derive(Clone, Debug)]
pub struct Expr {
    pub kind: Kind,
    pub parts: Vec<Expr>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Var(Name),
    Wildcard,
    Int(i64),
    Float(Float),
    Str(Name),
    Clause(Name),
    Curly(Name),
    List,
    /// Square brackets with an arrow among their parts.
    Rule,
    /// `?`, `!`, `~` and `...`, each of one part.
    Match,
    Assert,
    Not,
    Splice,
    Forward,
    Backward,
    Bar,
}

type Parsed = Result<Expr, Diagnostic>;

impl Expr {
    pub fn new(kind: Kind, parts: Vec<Expr>, span: Span) -> Self {
        Self { kind, parts, span }
    }

    pub fn var(name: &str, span: Span) -> Self {
        Self::new(Kind::Var(name.into()), Vec::new(), span)
    }

    pub fn clause(tag: &str, parts: Vec<Expr>, span: Span) -> Self {
        Self::new(Kind::Clause(tag.into()), parts, span)
    }

    pub fn tag(&self) -> Option<&str> {
        if let Kind::Clause(tag) = &self.kind { Some(tag) } else { None }
    }

    pub fn name(&self) -> Option<&Name> {
        if let Kind::Var(name) = &self.kind { Some(name) } else { None }
    }

    pub fn is_equation(&self) -> bool {
        self.tag() == Some("=") && self.parts.len() == 2
    }

    /// Whether this is `and` or `or` over clauses, rather than a fact with that tag.
    pub fn connects(&self, connective: &str) -> bool {
        let is_clause = |part: &Expr| matches!(part.kind, Kind::Clause(_) | Kind::Not | Kind::Assert | Kind::Rule);
        self.tag() == Some(connective) && !self.parts.is_empty() && self.parts.iter().all(is_clause)
    }

    pub fn is_atomic(&self) -> bool {
        matches!(self.kind, Kind::Var(_) | Kind::Int(_) | Kind::Float(_) | Kind::Str(_))
    }

    /// Visits this expression and all inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Expr)) {
        visit(self);
        self.parts.iter().for_each(|part| part.walk(visit));
    }

    /// The variables, each once, in the order that they are written.
    pub fn variables(&self) -> Vec<&Expr> {
        let mut found: Vec<&Expr> = Vec::new();
        self.walk(&mut |part| {
            if part.name().is_some() && found.iter().all(|seen| seen.kind != part.kind) {
                found.push(part);
            }
        });
        found
    }

    /// `internal` text is the compiler's own, and may use `$` names.
    pub fn parse(form: Form, internal: bool) -> Parsed {
        Reader { internal }.expr(form, None, 0)
    }

    /// Prints the expression, with `variable` printing its variables.
    pub fn write(&self, f: &mut fmt::Formatter, variable: &dyn Fn(&str) -> String) -> fmt::Result {
        let (open, close) = match &self.kind {
            Kind::Var(name) => return f.write_str(&variable(name)),
            Kind::Int(n) => return write!(f, "{n}"),
            Kind::Float(x) => return write!(f, "{x}"),
            Kind::Str(text) => return crate::spelling::write_string(f, text),
            Kind::Clause(tag) => (format!("({tag}"), ")"),
            Kind::Curly(tag) => (format!("{{{tag}"), "}"),
            Kind::List | Kind::Rule => ("[".into(), "]"),
            Kind::Splice => (String::new(), " ..."),
            Kind::Wildcard => ("_".into(), ""),
            Kind::Match => ("?".into(), ""),
            Kind::Assert => ("!".into(), ""),
            Kind::Not => ("~".into(), ""),
            Kind::Forward => ("-->".into(), ""),
            Kind::Backward => ("<--".into(), ""),
            Kind::Bar => ("--".into(), ""),
        };
        f.write_str(&open)?;
        for (index, part) in self.parts.iter().enumerate() {
            if index > 0 || matches!(self.kind, Kind::Clause(_) | Kind::Curly(_)) {
                f.write_str(" ")?;
            }
            part.write(f, variable)?;
        }
        f.write_str(close)
    }
}

struct Reader {
    internal: bool,
}

impl Reader {
    fn expr(&self, form: Form, enclosing_tag: Option<&str>, depth: usize) -> Parsed {
        let span = form.span();
        let error = |message: &str| Diagnostic::error(span, message);
        if depth > MAX_DEPTH {
            return Err(error(&format!("a rule may nest at most {MAX_DEPTH} deep"))
                .help("ground facts may nest to any depth: state this term as a fact, and match it"));
        }
        let wrap = |kind, inner| Expr::new(kind, vec![inner], span);
        let (prefix, bracket) = match form.token() {
            Token::Open(prefix, bracket) => (prefix, bracket),
            Token::Str => {
                let text = lex::unescape(form.text()).map_err(|cause| error(&cause))?;
                return Ok(Expr::new(Kind::Str(text.into()), Vec::new(), span));
            }
            _ => return Ok(Expr::new(self.word(form)?, Vec::new(), span)),
        };
        let inner = match (prefix, bracket) {
            (Prefix::MatchDo | Prefix::AssertDo, '(') => {
                let tag = enclosing_tag.ok_or_else(|| error("`?do` and `!do` belong directly inside a clause"))?;
                let tag = format!("do-{tag}");
                Expr::clause(&tag, self.arguments(form.children(), &tag, depth)?, span)
            }
            (_, '(') | (Prefix::None, '{') => self.clause(form, bracket, depth)?,
            (Prefix::None | Prefix::Match | Prefix::Assert, '[') => self.brackets(form, depth)?,
            _ => return Err(error(&format!("this prefix cannot stand before `{bracket}`"))),
        };
        Ok(match prefix {
            Prefix::None => inner,
            _ if inner.kind == Kind::Rule => return Err(error("a rule takes no prefix")),
            Prefix::Match | Prefix::MatchDo => wrap(Kind::Match, inner),
            Prefix::Assert | Prefix::AssertDo => wrap(Kind::Assert, inner),
            Prefix::Not => wrap(Kind::Not, inner),
        })
    }

    fn word(&self, form: Form) -> Result<Kind, Diagnostic> {
        let error = |message: &str| Diagnostic::error(form.span(), message);
        Ok(match form.text() {
            "_" => Kind::Wildcard,
            "-->" => Kind::Forward,
            "<--" => Kind::Backward,
            "--" => Kind::Bar,
            "..." | "…" => Kind::Splice,
            word if word.starts_with('$') && !self.internal => {
                return Err(error("names that start with `$` are the compiler's own"));
            }
            word => match Number::typed(word) {
                Spelling::Number(Number::Int(n)) => Kind::Int(n),
                Spelling::Number(Number::Float(x)) => Kind::Float(x),
                other => other.complaint().map_or(Ok(Kind::Var(word.into())), |cause| Err(error(&cause)))?,
            },
        })
    }

    fn clause(&self, form: Form, bracket: char, depth: usize) -> Parsed {
        let span = form.span();
        let mut children = form.children();
        let mut tag = || {
            let word = children.next().filter(|first| first.token() == Token::Word);
            // A relation may be called `1e5`.
            if let Some(name) = word.map(Form::text).filter(|word| lex::is_name(word)) {
                return Ok(name.into());
            }
            match word.map(|word| self.word(word)).transpose()? {
                Some(Kind::Var(name)) => Ok(name),
                _ => Err(Diagnostic::error(span, "a clause starts with the name of its relation")),
            }
        };
        let mut name = tag()?;
        let negated = &*name == "~" && bracket == '(';
        if negated {
            if let [_, only] = form.children().collect::<Vec<_>>()[..]
                && only.tag().is_some()
            {
                return Ok(Expr::new(Kind::Not, vec![self.expr(only, None, depth + 1)?], span));
            }
            name = tag()?;
        }
        let parts = self.arguments(children, &name, depth)?;
        let clause = Expr::new(if bracket == '(' { Kind::Clause(name) } else { Kind::Curly(name) }, parts, span);
        Ok(if negated { Expr::new(Kind::Not, vec![clause], span) } else { clause })
    }

    fn arguments<'a>(
        &self,
        forms: impl Iterator<Item = Form<'a>>,
        tag: &str,
        depth: usize,
    ) -> Result<Vec<Expr>, Diagnostic> {
        let argument = |form: Form| {
            let part = self.expr(form, Some(tag), depth + 1)?;
            match part.kind {
                Kind::Splice => Err(Diagnostic::error(part.span, "`...` belongs after an element of a list")),
                Kind::Forward | Kind::Backward | Kind::Bar => Err(Diagnostic::error(
                    part.span,
                    format!("`{}` belongs directly inside a rule's `[ ]`", form.text()),
                )),
                _ => Ok(part),
            }
        };
        forms.map(argument).collect()
    }

    fn brackets(&self, form: Form, depth: usize) -> Parsed {
        let mut parts: Vec<Expr> = Vec::new();
        for child in form.children() {
            let mut part = self.expr(child, None, depth + 1)?;
            if part.kind == Kind::Splice {
                let spliced = parts.pop().filter(|last| last.kind != Kind::Splice);
                part.parts
                    .push(spliced.ok_or(Diagnostic::error(part.span, "`...` belongs after an element of a list"))?);
            }
            parts.push(part);
        }
        let is_rule = parts.iter().any(|part| matches!(part.kind, Kind::Forward | Kind::Backward));
        Ok(Expr::new(if is_rule { Kind::Rule } else { Kind::List }, parts, form.span()))
    }
}
