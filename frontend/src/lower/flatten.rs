//! Gives every nested clause a variable, leaving flat literals and requests in reading order.

use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Lowered, Meaning, Schema};
use crate::builtin::{Builtin, TextOp};
use crate::core::{Arg, Atom, Call, Callee, Literal, RelId, Rule, Var};
use crate::diagnostic::Diagnostic;
use crate::source::Span;
use crate::syntax::{Expr, Kind, Name};

const MAX_BODY_CLAUSES: usize = 1_000;
const MAX_HEAD_CLAUSES: usize = 10_000;

#[derive(Clone)]
pub enum Action {
    Test(Literal),
    /// Facts to assert on the way, the outermost last.
    Request {
        number: usize,
        facts: Vec<Atom>,
    },
    Barrier,
}

#[derive(Clone)]
pub struct Item {
    pub action: Action,
    pub span: Span,
    /// Which of the written clauses it came from.
    pub clause: usize,
    /// The request whose arguments it works out.
    pub serves: Option<usize>,
}

impl Item {
    pub fn literal(&self) -> Option<&Literal> {
        if let Action::Test(literal) = &self.action { Some(literal) } else { None }
    }

    pub fn vars(&self) -> Vec<Var> {
        match &self.action {
            Action::Test(literal) => literal.vars().collect(),
            Action::Request { facts, .. } => facts.iter().flat_map(Atom::vars).collect(),
            Action::Barrier => Vec::new(),
        }
    }
}

/// The variables that building `facts` needs a value for.
pub fn inputs(facts: &[Atom]) -> Vec<Var> {
    let built: FxHashSet<Var> = facts.iter().filter_map(|fact| fact.id).collect();
    facts.iter().flat_map(Atom::field_vars).filter(|var| !built.contains(var)).collect()
}

#[derive(Clone)]
pub struct Flat {
    pub items: Vec<Item>,
    pub heads: Vec<Atom>,
    /// For each variable: the user's name for it, if any, and where it first stands.
    pub vars: Vec<(Option<Name>, Span)>,
    pub origin: Span,
    /// For each count or sum: its item, the atom that tells whether it has rows, and its result.
    pub zeroes: Vec<(usize, Atom, Arg)>,
}

/// Facts that are built together, inner ones first.
#[derive(Default)]
pub struct Facts {
    pub atoms: Vec<Atom>,
    pub named: FxHashMap<Name, Arg>,
    /// Names given inside a `!`, which the rest of the body can use.
    pub aliases: Vec<(Var, Arg)>,
}

pub struct Flattener<'a> {
    pub schema: &'a mut Schema,
    pub flat: Flat,
    names: FxHashMap<Name, Var>,
    /// Facts named in the heads.
    pub definitions: FxHashMap<Name, Expr>,
    /// Definitions being expanded.
    pub expanding: Vec<Name>,
    /// List patterns that start with a splice, which must wait until their list is bound.
    pub splits: VecDeque<(Arg, Vec<Expr>)>,
    clause: usize,
    request_count: usize,
    serves: Option<usize>,
}

pub fn stored_rule(body: &[Expr], heads: &[Expr], origin: Span, schema: &mut Schema) -> Lowered<Flat> {
    let mut flattener = Flattener::with_body(body, origin, schema)?;
    flattener.flat.heads = flattener.heads(heads)?;
    Ok(flattener.flat)
}

/// Returns the rule with the index of its computed relation.
pub fn computed_rule(body: &[Expr], head: &Expr, origin: Span, schema: &mut Schema) -> Lowered<(usize, Rule)> {
    let impure = |span| {
        Diagnostic::error(span, "a computed relation may use only built-ins, computed relations and nested patterns")
    };
    let Meaning::Call(Callee::Computed(index)) = schema.meaning(head.tag().unwrap_or_default(), head.parts.len(), None)
    else {
        return Err(impure(head.span));
    };
    let mut flattener = Flattener::with_body(body, origin, schema)?;
    let args = flattener.patterns(&head.parts)?;
    let Flat { items, vars, .. } = flattener.flat;
    let heads = vec![Atom { rel: RelId::PARAMETERS, id: None, args }];
    let mut rule = Rule { body: Vec::new(), heads, var_count: vars.len() as u32, origin, clauses: Vec::new() };
    for item in items {
        match item.action {
            Action::Test(literal @ Literal::Call(_)) => {
                rule.body.push(literal);
                rule.clauses.push(item.span);
            }
            Action::Test(Literal::Match(atom)) if atom.id.is_some() => {
                rule.body.extend(atom.node());
                rule.clauses.push(item.span);
            }
            Action::Barrier => {}
            _ => return Err(impure(item.span)),
        }
    }
    Ok((index as usize, rule))
}

impl<'a> Flattener<'a> {
    fn with_body(body: &[Expr], origin: Span, schema: &'a mut Schema) -> Lowered<Self> {
        let mut flattener = Self {
            schema,
            flat: Flat { items: Vec::new(), heads: Vec::new(), vars: Vec::new(), origin, zeroes: Vec::new() },
            names: FxHashMap::default(),
            definitions: FxHashMap::default(),
            expanding: Vec::new(),
            splits: VecDeque::new(),
            clause: 0,
            request_count: 0,
            serves: None,
        };
        for clause in body {
            flattener.condition(clause)?;
            flattener.end_clause()?;
        }
        Ok(flattener)
    }

    pub fn end_clause(&mut self) -> Lowered<()> {
        self.finish_splits()?;
        self.clause += usize::from(self.serves.is_none());
        Ok(())
    }

    pub fn check_size(&self, heads: usize) -> Lowered<()> {
        let (side, limit) = match () {
            () if self.flat.items.len() > MAX_BODY_CLAUSES => ("match", MAX_BODY_CLAUSES),
            () if heads > MAX_HEAD_CLAUSES => ("build", MAX_HEAD_CLAUSES),
            () => return Ok(()),
        };
        Err(Diagnostic::error(
            self.flat.origin,
            format!("a rule may {side} at most {limit} clauses, nested ones included"),
        )
        .help("ground facts may have any size: state the large term as a fact, and match it"))
    }

    pub fn fresh(&mut self, span: Span) -> Var {
        self.flat.vars.push((None, span));
        Var(self.flat.vars.len() as u32 - 1)
    }

    pub fn is_known(&self, name: &Name) -> bool {
        self.names.contains_key(name)
    }

    pub fn variable(&mut self, name: &Name, span: Span) -> Var {
        *self.names.entry(name.clone()).or_insert_with(|| {
            self.flat.vars.push(((!name.starts_with('$')).then(|| name.clone()), span));
            Var(self.flat.vars.len() as u32 - 1)
        })
    }

    fn push(&mut self, action: Action, span: Span) {
        self.flat.items.push(Item { action, span, clause: self.clause, serves: self.serves });
    }

    pub fn require(&mut self, literal: Literal, span: Span) {
        self.push(Action::Test(literal), span);
    }

    pub fn call(&mut self, builtin: Builtin, args: Vec<Arg>, span: Span) {
        self.require(Literal::Call(Call { callee: Callee::Builtin(builtin), args, negated: None }), span);
    }

    pub fn stored(&mut self, tag: &str, arity: usize, span: Span) -> Lowered<RelId> {
        if self.schema.computed_names.contains(tag) {
            let message = match self.schema.meaning(tag, arity, None) {
                Meaning::Stored => format!("the computed relation `{tag}` has no rules with {arity} arguments"),
                _ => format!("`{tag}` is computed, so it has no facts to nest, assert or aggregate"),
            };
            return Err(Diagnostic::error(span, message));
        }
        Ok(self.schema.relation(tag, arity))
    }

    pub fn lookup(&mut self, tag: &str, id: Option<Var>, args: Vec<Arg>, span: Span) -> Lowered<()> {
        let rel = self.stored(tag, args.len(), span)?;
        self.require(Literal::Match(Atom { rel, id, args }), span);
        self.check_size(0)
    }

    pub fn condition(&mut self, clause: &Expr) -> Lowered<()> {
        match &clause.kind {
            Kind::Bar => self.push(Action::Barrier, clause.span),
            Kind::Not => self.negation(&clause.parts[0], clause.span)?,
            Kind::Assert => drop(self.pattern(clause)?),
            Kind::Clause(_) if clause.is_equation() => drop(self.equation(clause, false)?),
            Kind::Clause(tag) => self.relate(tag, &clause.parts, None, clause.span)?,
            _ => return Err(Diagnostic::error(clause.span, "expected a clause, such as `(edge x y)`")),
        }
        self.check_size(0)
    }

    /// A clause in a body, with `result` as its last argument if it is curly.
    fn relate(&mut self, tag: &str, parts: &[Expr], result: Option<Var>, span: Span) -> Lowered<()> {
        let meaning = self.schema.meaning(tag, parts.len() + result.iter().len(), parts.first());
        if let Meaning::Fold(fold) = meaning {
            return self.aggregate(fold, parts, result, span);
        }
        let mut args = match meaning {
            Meaning::Stored => self.patterns(parts)?,
            _ => self.operands(parts)?,
        };
        args.extend(result.map(Arg::Var));
        let Meaning::Call(callee) = meaning else { return self.lookup(tag, None, args, span) };
        if let (Callee::Builtin(Builtin::Text(TextOp::RegexpMatch)), Some(Arg::Str(pattern))) = (callee, args.first()) {
            crate::text::compile_pattern(pattern).map_err(|cause| Diagnostic::error(span, cause))?;
        }
        self.require(Literal::Call(Call { callee, args, negated: None }), span);
        Ok(())
    }

    fn equation(&mut self, equation: &Expr, held: bool) -> Lowered<Arg> {
        let sides = if held { self.patterns(&equation.parts) } else { self.operands(&equation.parts) }?;
        let value = sides[0].clone();
        self.call(Builtin::Equal, sides, equation.span);
        Ok(value)
    }

    pub fn patterns(&mut self, parts: &[Expr]) -> Lowered<Vec<Arg>> {
        parts.iter().map(|part| self.pattern(part)).collect()
    }

    /// Patterns that no stored fact holds, so that a list among them may be any list.
    pub fn operands(&mut self, parts: &[Expr]) -> Lowered<Vec<Arg>> {
        let mut operand = |part: &Expr| {
            let value = self.pattern(part)?;
            if part.kind == Kind::List && part.parts.first().is_some_and(|first| first.kind == Kind::Splice) {
                self.any_list(&value, part.span)?;
            }
            Ok(value)
        };
        parts.iter().map(&mut operand).collect()
    }

    /// The value that `expr` matches.
    pub fn pattern(&mut self, expr: &Expr) -> Lowered<Arg> {
        let span = expr.span;
        Ok(match &expr.kind {
            Kind::Int(n) => Arg::Int(*n),
            Kind::Float(x) => Arg::Float(*x),
            Kind::Str(text) => Arg::Str(text.clone()),
            Kind::Wildcard => Arg::Var(self.fresh(span)),
            Kind::Var(name) if self.definitions.contains_key(name) => self.expand(name, span, Self::pattern)?,
            Kind::Var(name) => Arg::Var(self.variable(name, span)),
            Kind::Clause(_) if expr.is_equation() => self.equation(expr, true)?,
            Kind::Clause(tag) => {
                let (args, id) = (self.patterns(&expr.parts)?, self.fresh(span));
                self.lookup(tag, Some(id), args, span)?;
                Arg::Var(id)
            }
            Kind::Curly(tag) => {
                let result = self.fresh(span);
                self.relate(tag, &expr.parts, Some(result), span)?;
                Arg::Var(result)
            }
            Kind::List => self.list_pattern(&expr.parts, span)?,
            Kind::Assert => self.request(span, |this, facts| this.build(&expr.parts[0], facts))?,
            Kind::Rule => return Err(Diagnostic::error(span, "a rule cannot be an argument")),
            Kind::Not => return Err(Diagnostic::error(span, "a negation cannot be an argument")),
            _ => return Err(Diagnostic::error(span, "expected a value")),
        })
    }

    /// Asserts the facts that `build` makes, and returns the outermost.
    pub fn request(&mut self, span: Span, build: impl FnOnce(&mut Self, &mut Facts) -> Lowered<Arg>) -> Lowered<Arg> {
        let (number, mut facts) = (self.request_count, Facts::default());
        self.request_count += 1;
        let outer = self.serves.replace(number);
        let waiting = std::mem::take(&mut self.splits);
        let value = build(self, &mut facts)?;
        self.finish_splits()?;
        (self.serves, self.splits) = (outer, waiting);
        self.push(Action::Request { number, facts: facts.atoms }, span);
        // Through a second variable, so that the clause around the request can be joined before it, if need be.
        let copy = self.fresh(span);
        for (var, value) in facts.aliases.into_iter().chain([(copy, value)]) {
            self.call(Builtin::Equal, vec![Arg::Var(var), value], span);
        }
        Ok(Arg::Var(copy))
    }
}
