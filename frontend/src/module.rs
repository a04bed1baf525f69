//! What another front end hands over: core rules with relations of their own, which are linked into a script's.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::core::{Aggregate, Callee, Computed, Functor, Literal, Pause, RelId, Rule, Task};
use crate::lower::Schema;
use crate::source::Span;
use crate::term::{Signature, Terms, Value};

pub use crate::lower::substitute;

/// Says which of the facts that a relation is given, or that rules derive for it, it keeps.
#[derive(Clone, Debug)]
pub struct Restriction {
    pub rel: RelId,
    /// No two facts agree on all the columns of any one of these.
    pub domains: Vec<Vec<usize>>,
    /// A recursion adds nothing once it has so many.
    pub limit: Option<u64>,
    /// The relation of those that others subsume. Its rules read all the candidates.
    pub subsumed: Option<RelId>,
    pub span: Span,
}

/// A `RelId` here is a position in `relations`, and a computed relation's number is a position in `computed`.
#[derive(Clone, Debug, Default)]
pub struct Module {
    pub relations: Vec<Signature>,
    /// Those whose facts are nested in others.
    pub records: Vec<RelId>,
    pub rules: Vec<Rule>,
    pub computed: Vec<Computed>,
    pub aggregates: Vec<Aggregate>,
    pub pauses: Vec<Pause>,
    pub restrictions: Vec<Restriction>,
    pub functors: Vec<Functor>,
}

/// How a language writes its facts.
pub trait Notation: std::any::Any + Send + Sync {
    /// Unless the relation is not its own. A field that is not known is a wildcard. Nested values are cut short past
    /// `longest` bytes.
    fn fact(&self, name: &str, fields: &[Option<Value>], terms: &Terms, longest: usize) -> Option<String>;
}

pub type SharedNotation = Option<Arc<dyn Notation>>;

impl Module {
    /// Drops all that has no bearing on these relations, and returns those that have.
    pub fn keep_only(&mut self, roots: impl IntoIterator<Item = RelId>) -> BTreeSet<RelId> {
        let mut sources = vec![Vec::new(); self.relations.len()];
        for rule in &self.rules {
            rule.heads.last().into_iter().for_each(|head| sources[head.rel.index()].extend(rule.reads()));
        }
        self.aggregates.iter().for_each(|it| sources[it.result.index()].push(it.source));
        self.pauses.iter().for_each(|it| sources[it.result.index()].push(it.source));
        self.restrictions.iter().for_each(|it| sources[it.rel.index()].extend(it.subsumed));
        let (mut needed, mut stack) = (BTreeSet::new(), Vec::from_iter(roots));
        while let Some(rel) = stack.pop() {
            if needed.insert(rel) {
                stack.append(&mut sources[rel.index()]);
            }
        }
        self.rules.retain(|rule| rule.heads.last().is_some_and(|head| needed.contains(&head.rel)));
        self.aggregates.retain(|it| needed.contains(&it.result));
        self.pauses.retain(|it| needed.contains(&it.result));
        self.restrictions.retain(|it| needed.contains(&it.rel));
        needed
    }

    /// Adds all but its rules to a schema, and returns those, renumbered.
    pub(crate) fn link(&self, schema: &mut Schema) -> Vec<Rule> {
        let ids = Vec::from_iter(self.relations.iter().map(|it| schema.relation(&it.name, it.arity)));
        let (own, first_computed) = (|rel: RelId| *ids.get(rel.index()).unwrap_or(&rel), schema.computed.len() as u32);
        let rule = |rule: &Rule| {
            let mut rule = rule.clone();
            rule.heads.iter_mut().for_each(|head| head.rel = own(head.rel));
            for literal in &mut rule.body {
                match literal {
                    Literal::Match(atom) | Literal::Absent(atom) => atom.rel = own(atom.rel),
                    Literal::Call(call) => match &mut call.callee {
                        Callee::Node(rel) => *rel = own(*rel),
                        Callee::Computed(index) => *index += first_computed,
                        Callee::Builtin(_) => {}
                    },
                }
            }
            rule
        };
        let aggregate = |it: &Aggregate| Aggregate { source: own(it.source), result: own(it.result), ..it.clone() };
        let pause = |it: &Pause| {
            let task = if let Task::Fold(fold) = &it.task { Task::Fold(aggregate(fold)) } else { it.task.clone() };
            Pause { task, source: own(it.source), result: own(it.result), ..*it }
        };
        let restriction =
            |it: &Restriction| Restriction { rel: own(it.rel), subsumed: it.subsumed.map(own), ..it.clone() };
        let computed =
            |it: &Computed| Computed { signature: it.signature.clone(), rules: it.rules.iter().map(rule).collect() };
        self.records.iter().for_each(|&rel| schema.relations[own(rel).index()].keyed = true);
        schema.computed.extend(self.computed.iter().map(computed));
        schema.aggregates.extend(self.aggregates.iter().map(aggregate));
        schema.pauses.extend(self.pauses.iter().map(pause));
        schema.restrictions.extend(self.restrictions.iter().map(restriction));
        self.rules.iter().map(rule).collect()
    }
}
