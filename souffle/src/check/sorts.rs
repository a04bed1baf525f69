//! Infers the sort of every term, by unification. A number that could be of several is signed if it may be.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::source::Span;

use crate::Checked;
use crate::rule::{Form, Literal, Rule};
use crate::schema::Schema;
use crate::syntax::ast::{Kind, Sort, Term};
use crate::syntax::token::Token;
use crate::types::Field;

/// A set of sorts, with a bit for each primitive and one for each kind of compound.
type Mask = u8;
const SIGNED: Mask = 1;
const UNSIGNED: Mask = 2;
const FLOAT: Mask = 4;
const SYMBOL: Mask = 8;
const RECORD: Mask = 16;
const ALGEBRAIC: Mask = 32;
const INTEGER: Mask = SIGNED | UNSIGNED;
const NUMERIC: Mask = INTEGER | FLOAT;
const PRIMITIVE: Mask = NUMERIC | SYMBOL;
const ANY: Mask = PRIMITIVE | RECORD | ALGEBRAIC;

#[derive(Clone, Copy)]
enum Node {
    /// What it may be, and which compound if that is known.
    Root(Mask, Option<usize>),
    Same(usize),
}

/// A term's node, and where it stands.
type Placed = (usize, Span);

struct Inference<'a> {
    schema: &'a Schema,
    nodes: Vec<Node>,
    vars: FxHashMap<Arc<str>, usize>,
    /// Each term, in the order of [`Literal::rewrite`].
    terms: Vec<Placed>,
    /// Each record whose type is not yet known, with its fields.
    records: Vec<(Placed, Vec<Placed>)>,
    /// What each cast has inside it, and what that is to be if nothing else says.
    casts: Vec<(usize, Sort)>,
}

/// For an operator: the least and the most operands, what the first must be, and the result unless all are of one sort.
fn signature(operator: Token) -> (usize, usize, Mask, Option<Mask>) {
    use Token::*;
    match operator {
        Plus | Min | Max => (2, usize::MAX, PRIMITIVE, None),
        Minus | Times | Slash | Caret => (1, 2, NUMERIC, None),
        Range => (2, 3, NUMERIC, None),
        Cat => (1, usize::MAX, SYMBOL, None),
        Ord => (1, 1, ANY, Some(SIGNED)),
        Strlen => (1, 1, SYMBOL, Some(SIGNED)),
        Substr => (3, 3, SYMBOL, Some(SYMBOL)),
        ToNumber => (1, 1, PRIMITIVE, Some(SIGNED)),
        ToUnsigned => (1, 1, PRIMITIVE, Some(UNSIGNED)),
        ToFloat => (1, 1, PRIMITIVE, Some(FLOAT)),
        ToString => (1, 1, PRIMITIVE, Some(SYMBOL)),
        _ => (1, 2, INTEGER, None),
    }
}

impl Inference<'_> {
    fn node(&mut self, mask: Mask, compound: Option<usize>) -> usize {
        self.nodes.push(Node::Root(mask, compound));
        self.nodes.len() - 1
    }

    fn of_sort(&mut self, sort: Sort) -> usize {
        match sort {
            Sort::Primitive(primitive) => self.node(1 << primitive as u8, None),
            Sort::Compound(at) => {
                self.node(if self.schema.types.compounds[at].is_record { RECORD } else { ALGEBRAIC }, Some(at))
            }
        }
    }

    fn root(&self, mut node: usize) -> (usize, Mask, Option<usize>) {
        loop {
            match self.nodes[node] {
                Node::Root(mask, compound) => return (node, mask, compound),
                Node::Same(other) => node = other,
            }
        }
    }

    fn describe(&self, mask: Mask, compound: Option<usize>) -> String {
        let names = ["a number", "an unsigned", "a float", "a symbol", "a record", "an algebraic value"];
        let names = Vec::from_iter((0..names.len()).filter(|at| mask >> at & 1 == 1).map(|at| names[at]));
        compound.map_or(names.join(" or "), |at| format!("of type `{}`", self.schema.types.compounds[at].name))
    }

    fn unify(&mut self, (own, span): Placed, wanted: usize) -> Checked<()> {
        let ((own, mask, compound), (wanted, other_mask, other)) = (self.root(own), self.root(wanted));
        if mask & other_mask == 0 || compound.zip(other).is_some_and(|(a, b)| a != b) {
            let (is, must_be) = (self.describe(mask, compound), self.describe(other_mask, other));
            return Err(Diagnostic::error(span, format!("type mismatch: this is {is}, but must be {must_be}")));
        }
        self.nodes[own.max(wanted)] = Node::Same(own.min(wanted));
        self.nodes[own.min(wanted)] = Node::Root(mask & other_mask, compound.or(other));
        Ok(())
    }

    fn require(&mut self, term: Placed, mask: Mask) -> Checked<()> {
        let wanted = self.node(mask, None);
        self.unify(term, wanted)
    }

    fn fit(&mut self, args: &[Placed], sorts: impl ExactSizeIterator<Item = Sort>, span: Span) -> Checked<()> {
        if sorts.len() != args.len() {
            return Err(Diagnostic::error(span, format!("this needs {} arguments, not {}", sorts.len(), args.len())));
        }
        args.iter().zip(sorts).try_for_each(|(&arg, sort)| {
            let wanted = self.of_sort(sort);
            self.unify(arg, wanted)
        })
    }

    fn fit_fields(&mut self, args: &[Placed], fields: &[Field], span: Span) -> Checked<()> {
        self.fit(args, fields.iter().map(|field| field.of_type.sort), span)
    }

    fn apply(&mut self, operator: Token, args: &[Placed], span: Span) -> Checked<usize> {
        let (least, most, operand, result) = signature(operator);
        if !(least..=most).contains(&args.len()) {
            return Err(Diagnostic::error(
                span,
                format!("{} cannot take {} arguments", operator.description(), args.len()),
            ));
        }
        self.require(args[0], operand)?;
        args[1..].iter().try_for_each(|&arg| {
            if result.is_some() { self.require(arg, SIGNED) } else { self.unify(arg, args[0].0) }
        })?;
        Ok(result.map_or(args[0].0, |result| self.node(result, None)))
    }

    fn terms<'t>(&mut self, terms: impl IntoIterator<Item = &'t Term>) -> Checked<Vec<Placed>> {
        terms.into_iter().map(|term| self.term(term)).collect()
    }

    fn term(&mut self, term: &Term) -> Checked<Placed> {
        let (args, span, schema) = (self.terms(&term.args)?, term.span, self.schema);
        let node = match &term.kind {
            Kind::Var(name) => {
                let new = self.node(ANY, None);
                *self.vars.entry(name.clone()).or_insert(new)
            }
            &Kind::Integer(n) | &Kind::Unsigned(n) => {
                let fits =
                    (Mask::from(i64::try_from(n).is_ok()) * SIGNED) | (Mask::from(u64::try_from(n).is_ok()) * UNSIGNED);
                match if matches!(term.kind, Kind::Unsigned(_)) { fits & UNSIGNED } else { fits | FLOAT } {
                    mask if fits != 0 => self.node(mask, None),
                    _ => return Err(Diagnostic::error(span, "this integer does not fit in 64 bits")),
                }
            }
            Kind::Float(_) => self.node(FLOAT, None),
            Kind::Str(_) => self.node(SYMBOL, None),
            Kind::Counter => self.node(SIGNED, None),
            Kind::Nil => self.node(RECORD, None),
            Kind::Wildcard | Kind::Aggregate(..) => self.node(ANY, None),
            Kind::Record => {
                let node = self.node(RECORD, None);
                self.records.push(((node, span), args));
                node
            }
            Kind::Branch(name) => {
                let (compound, constructor) = schema.types.branch(name)?;
                self.fit_fields(&args, &constructor.fields, span)?;
                self.of_sort(Sort::Compound(compound))
            }
            Kind::Cast(name) => {
                let sort = schema.types.get(name)?.sort;
                if matches!(
                    term.args[0].kind,
                    Kind::Integer(_) | Kind::Unsigned(_) | Kind::Float(_) | Kind::Str(_) | Kind::Nil
                ) {
                    self.fit(&args, [sort].into_iter(), span)?;
                }
                self.casts.push((args[0].0, sort));
                self.of_sort(sort)
            }
            Kind::Apply(operator) => self.apply(*operator, &args, span)?,
            Kind::Functor(name) => {
                let functor = schema.functor(name)?;
                self.fit(&args, functor.parameters.iter().map(|it| it.sort), span)?;
                self.of_sort(functor.result.sort)
            }
        };
        self.terms.push((node, span));
        Ok((node, span))
    }

    fn literal(&mut self, literal: &Literal) -> Checked<()> {
        let (args, schema) = (self.terms(&literal.args)?, self.schema);
        match &literal.form {
            Form::Atom(relation) => self.fit_fields(&args, &schema.relations[*relation].columns, literal.span),
            Form::Test(test) => {
                self.require(args[0], if matches!(test, Token::Match | Token::Contains) { SYMBOL } else { ANY })?;
                self.unify(args[1], args[0].0)
            }
            Form::Aggregate(it) => {
                let own = self.terms(it.target.iter().chain(&it.locals))?;
                it.bodies.iter().flatten().try_for_each(|inner| self.literal(inner))?;
                match it.fold {
                    Token::Count => self.require(args[0], SIGNED),
                    Token::Mean => self.require(own[0], NUMERIC).and_then(|()| self.require(args[0], FLOAT)),
                    _ => self.require(own[0], NUMERIC).and_then(|()| self.unify(args[0], own[0].0)),
                }
            }
        }
    }

    fn settle_records(&mut self) -> Checked<()> {
        while let Some(at) = self.records.iter().rposition(|((node, _), _)| self.root(*node).2.is_some()) {
            let ((node, span), fields) = self.records.remove(at);
            let compound = &self.schema.types.compounds[self.root(node).2.expect("it is known")];
            self.fit_fields(&fields, &compound.constructors[0].fields, span)?;
        }
        Ok(())
    }

    fn sort(&self, (node, span): Placed) -> Checked<Sort> {
        let (_, mask, compound) = self.root(node);
        match (compound, Primitive::ALL.get(mask.trailing_zeros() as usize)) {
            (Some(compound), _) => Ok(Sort::Compound(compound)),
            (None, Some(&primitive)) => Ok(Sort::Primitive(primitive)),
            // It is only ever `nil`.
            _ if self.records.iter().all(|((record, _), _)| self.root(*record).0 != self.root(node).0) => {
                Ok(Sort::Primitive(Primitive::Signed))
            }
            _ => Err(Diagnostic::error(span, "nothing says which type of record this is")),
        }
    }
}

pub fn infer(rule: &mut Rule, schema: &Schema) -> Checked<()> {
    let (nodes, vars, terms, records, casts) = Default::default();
    let mut inference = Inference { schema, nodes, vars, terms, records, casts };
    rule.body.iter().chain([&rule.head]).try_for_each(|literal| inference.literal(literal))?;
    inference.settle_records()?;
    for (node, sort) in std::mem::take(&mut inference.casts) {
        if let (_, ANY | RECORD, None) = inference.root(node) {
            // A cast may well change the sort.
            _ = inference.fit(&[(node, rule.span)], [sort].into_iter(), rule.span);
            inference.settle_records()?;
        }
    }
    let mut sorts = inference.terms.iter().map(|&term| inference.sort(term)).collect::<Checked<Vec<_>>>()?.into_iter();
    let mut assign = |term: &mut Term| term.sort = sorts.next().expect("terms are visited in one order");
    rule.body.iter_mut().chain([&mut rule.head]).for_each(|literal| literal.rewrite(&mut assign));
    Ok(())
}
