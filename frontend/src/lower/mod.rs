//! Rules as written to core rules, by a row of small passes:
//!
//! 1. `shape` finds each body and its heads, and moves `?` clauses into the body;
//! 2. `alternatives` makes one rule for each choice among the `or`s that `factor` leaves;
//! 3. `flatten` names every nested clause, with `heads`, `lists` and `negation` for their forms;
//! 4. `check` refuses what the body does not bind;
//! 5. `requests` cuts a rule at each `!`;
//! 6. `unify` substitutes equations away;
//! 7. `extremes`, `restrictions`, `lattices` and `drafts` give those their tables and rules.

mod alternatives;
mod check;
pub mod drafts;
pub mod extremes;
mod factor;
mod flatten;
mod heads;
pub mod lattices;
mod lists;
mod negation;
mod requests;
pub mod restrictions;
mod shape;
mod unify;

pub use unify::substitute;

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::binding::Binder;
use crate::builtin::{Builtin, Registered};
use crate::core::{Aggregate, Callee, Computed, Lattice, Pause, RelId, Relation, Rule};
use crate::diagnostic::Diagnostic;
use crate::fold::Fold;
use crate::module::Restriction;
use crate::source::Span;
use crate::syntax::{Expr, Name};
use crate::term::Signature;

const MAX_RELATIONS: usize = 100_000;

type Lowered<T> = Result<T, Diagnostic>;

/// What a tag means where it leads a clause.
#[derive(Clone, Copy, PartialEq)]
pub enum Meaning {
    Stored,
    Call(Callee),
    Fold(Fold),
}

/// The relations and helpers that all rules share.
#[derive(Default)]
pub struct Schema {
    pub relations: Vec<Relation>,
    ids: FxHashMap<Signature, RelId>,
    /// Relations that have rules or facts, and so hide a built-in of that name.
    pub defined: FxHashSet<Signature>,
    pub computed_names: FxHashSet<Name>,
    pub computed: Vec<Computed>,
    pub functions: BTreeMap<Signature, Registered>,
    pub aggregates: Vec<Aggregate>,
    pub lattices: Vec<Lattice>,
    pub pauses: Vec<Pause>,
    pub restrictions: Vec<Restriction>,
    /// The relations whose rules fire only at rest, each with its level.
    pub gates: FxHashMap<RelId, usize>,
    /// Those that may be negated in their own recursion, since they never change while a rule that does so fires.
    pub settled: FxHashSet<RelId>,
    /// For each relation that stands for a negated pattern: the pattern, whose variables are the columns.
    pub patterns: FxHashMap<RelId, Expr>,
    /// Relations that carry a rule across its `!`.
    pub midpoints: FxHashSet<RelId>,
    helper_count: usize,
    helpers_by_rule: FxHashMap<Span, usize>,
    /// Rules still to be lowered, each with the user's rule that it serves.
    backlog: VecDeque<(Expr, Span)>,
}

impl Schema {
    /// Relations keep the numbers that they had in an earlier version of the program.
    pub fn continuing(earlier: &[Relation]) -> Self {
        let mut schema = Self::default();
        for relation in earlier {
            let rel = schema.relation(&relation.signature.name, relation.signature.arity);
            schema.relations[rel.index()] = Relation {
                keyed: relation.keyed && !relation.has_drafts(),
                ..Relation::new(relation.signature.clone())
            };
        }
        schema
    }

    pub fn relation(&mut self, name: &str, arity: usize) -> RelId {
        let rel = *self.ids.entry(Signature::new(name, arity)).or_insert_with_key(|signature| {
            self.relations.push(Relation::new(signature.clone()));
            RelId(self.relations.len() as u32 - 1)
        });
        let relation = &mut self.relations[rel.index()];
        relation.listed = !relation.signature.is_internal();
        rel
    }

    pub fn helper_name(&mut self, role: &str) -> String {
        self.helper_count += 1;
        format!("${role}{}", self.helper_count)
    }

    pub fn helper(&mut self, role: &str, arity: usize) -> RelId {
        let name = self.helper_name(role);
        self.relation(&name, arity)
    }

    /// A helper whose name depends only on its rule, so that adding to a program leaves it as it was.
    pub fn helper_at(&mut self, role: &str, rule: Span, arity: usize) -> RelId {
        let count = self.helpers_by_rule.entry(rule).or_default();
        *count += 1;
        let name = format!("${role}{}:{}.{count}", rule.file, rule.start);
        self.relation(&name, arity)
    }

    /// As `helper_at`, for a relation.
    fn helper_for(&mut self, rel: RelId, role: &str, arity: usize) -> RelId {
        let signature = &self.relations[rel.index()].signature;
        self.relation(&format!("${role}:{signature}"), arity)
    }

    fn members(&mut self, rel: RelId, role: &str) -> RelId {
        let members = self.helper_for(rel, role, self.relations[rel.index()].signature.arity);
        *self.relations[rel.index()].members.insert(members)
    }

    pub fn builtin_name(&self, builtin: Builtin) -> &str {
        let registered = self.functions.iter().find(|(_, function)| Builtin::Registered(**function) == builtin);
        registered.map_or(builtin.name(), |(signature, _)| &signature.name)
    }

    /// `first` is the clause's first argument, which an aggregate needs to be a name.
    pub fn meaning(&self, tag: &str, arity: usize, first: Option<&Expr>) -> Meaning {
        let signature = Signature::new(tag, arity);
        if self.computed_names.contains(tag)
            && let Some(index) = self.computed.iter().position(|computed| computed.signature == signature)
        {
            return Meaning::Call(Callee::Computed(index as u32));
        }
        let registered = self.functions.get(&signature).copied().map(Builtin::Registered);
        match (registered.or(Builtin::named(tag, arity)), Fold::named(tag)) {
            _ if self.defined.contains(&signature) => Meaning::Stored,
            (Some(builtin), _) => Meaning::Call(Callee::Builtin(builtin)),
            (_, Some(fold)) if arity >= 2 && first.is_some_and(|first| first.name().is_some()) => Meaning::Fold(fold),
            _ => Meaning::Stored,
        }
    }
}

pub fn lower<'a>(
    forms: impl Iterator<Item = &'a Expr>,
    schema: &mut Schema,
    messages: &mut Vec<Diagnostic>,
) -> Vec<Rule> {
    let mut flats = Vec::new();
    for form in forms {
        schema.backlog.push_back((form.clone(), form.span));
        while let Some((rule, origin)) = schema.backlog.pop_front() {
            if let Err(error) = flatten_rule(&rule, origin, schema, &mut flats) {
                messages.push(error);
            }
        }
        if schema.relations.len() > MAX_RELATIONS {
            messages.push(too_many_relations(form.span));
            return Vec::new();
        }
    }
    let mut rules = Vec::new();
    let computed = schema.computed.clone();
    let binder = Binder::new(&computed);
    for flat in flats {
        let errors = check::unbound(&flat, &binder, schema);
        if !errors.is_empty() {
            messages.extend(errors);
            continue;
        }
        match requests::cut(flat, &binder, schema, messages) {
            Ok(pieces) => rules.extend(pieces.into_iter().filter_map(unify::substitute)),
            Err(error) => messages.push(error),
        }
    }
    let nodes = drafts::nodes(&computed);
    rules.iter_mut().filter(|_| !nodes.is_empty()).for_each(|rule| drafts::open_results(rule, &binder, &nodes));
    rules
}

pub fn check_relation_count(schema: &Schema) -> Option<Diagnostic> {
    (schema.relations.len() > MAX_RELATIONS).then(|| too_many_relations(Span::default()))
}

fn too_many_relations(span: Span) -> Diagnostic {
    Diagnostic::error(span, format!("a program may have at most {MAX_RELATIONS} relations"))
}

fn flatten_rule(rule: &Expr, origin: Span, schema: &mut Schema, flats: &mut Vec<flatten::Flat>) -> Lowered<()> {
    for shaped in shape::shape(rule)? {
        for shape::Shaped { body, heads } in
            alternatives::expand(factor::factor(shaped, origin, schema), schema, origin)?
        {
            let is_computed = |head: &Expr| head.tag().is_some_and(|tag| schema.computed_names.contains(tag));
            let (computed, stored): (Vec<Expr>, Vec<Expr>) = heads.into_iter().partition(is_computed);
            for head in &computed {
                let (index, rule) = flatten::computed_rule(&body, head, origin, schema)?;
                schema.computed[index].rules.extend(unify::substitute(rule));
            }
            if computed.is_empty() || !stored.is_empty() {
                flats.extend(negation::with_empty_groups(flatten::stored_rule(&body, &stored, origin, schema)?)?);
            }
        }
    }
    Ok(())
}
