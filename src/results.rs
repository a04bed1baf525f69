//! Reading an engine's database.

use std::ops::ControlFlow;
use std::path::Path;

use slog_engine::Page;
use slog_frontend::Query;
use slog_frontend::core::RelId;
use slog_frontend::term::{self, Signature, Terms};

use crate::{Engine, Error, Facts};

/// A relation and its size.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Relation {
    /// The tag of its facts.
    pub name: String,
    /// How many fields each has.
    pub arity: usize,
    /// How many there are.
    pub count: u64,
}

impl Engine {
    /// The relations of the program that last ran, in the order of output.
    pub(crate) fn listed(&self) -> Vec<RelId> {
        let mut listed: Vec<RelId> = self.program().ids().filter(|&rel| self.program().relation(rel).listed).collect();
        listed.sort_by_key(|&rel| &self.program().relation(rel).signature);
        listed
    }

    /// As `listed`, without those that only the last query named.
    fn own_relations(&self) -> Vec<RelId> {
        let (mentioned, mut listed) = (self.draft.script.mentioned(), self.listed());
        listed
            .retain(|&rel| self.cluster.count(rel) > 0 || mentioned.contains(&self.program().relation(rel).signature));
        listed
    }

    pub(crate) fn sizes(&self, relations: Vec<RelId>) -> Vec<Relation> {
        let size = |rel: RelId| {
            let Signature { name, arity } = self.program().relation(rel).signature.clone();
            Relation { name, arity, count: self.cluster.count(rel) }
        };
        relations.into_iter().map(size).collect()
    }

    /// If all of these have their columns declared.
    pub(crate) fn column_names(&self, relations: &[Signature]) -> Option<Vec<String>> {
        let analysis = self.analysis();
        let names = |relation: &Signature| match self.draft.script.declarations.columns_of(relation) {
            Some(columns) => Some(Vec::from_iter(columns.iter().map(|column| column.name.clone()))),
            None => analysis.as_ref()?.column_names(relation),
        };
        Some(relations.iter().map(names).collect::<Option<Vec<_>>>()?.concat())
    }

    /// Every relation with its size, sorted by name and arity.
    pub fn relations(&mut self) -> Result<Vec<Relation>, Error> {
        self.update()?;
        Ok(self.sizes(self.own_relations()))
    }

    /// All the facts of one relation. A relation that does not exist has none.
    pub fn facts(&mut self, name: &str, arity: usize) -> Result<Facts, Error> {
        self.whole(Signature::new(name, arity))?.map_or(Ok(Facts::default()), |query| self.collect(&query))
    }

    /// The query for all of a relation, if it exists.
    pub(crate) fn whole(&mut self, signature: Signature) -> Result<Option<Query>, Error> {
        self.update()?;
        let answers = self.program().find(&signature).filter(|_| !signature.is_internal());
        Ok(answers.map(|answers| Query { answers, clauses: vec![signature] }))
    }

    /// The facts that match a pattern, such as `(path 1 _)`. If it has several clauses, each answer gives one fact for
    /// each, in turn.
    pub fn query(&mut self, pattern: &str) -> Result<Facts, Error> {
        let query = self.ask(pattern)?;
        self.collect(&query)
    }

    /// Runs a query, whose answers then stand in a relation until the next run.
    pub(crate) fn ask(&mut self, pattern: &str) -> Result<Query, Error> {
        self.update()?;
        let mut script = self.draft.script.clone();
        crate::souffle::ask(&mut script, pattern)?;
        let compiled = self.check(&mut script)?;
        let query = compiled.queries.last().cloned().expect("one has just been asked");
        self.execute(compiled, &script).map(|_| query)
    }

    fn collect(&mut self, query: &Query) -> Result<Facts, Error> {
        let mut facts = Facts::default();
        let add = |facts: &mut Facts, row: &[term::Value]| {
            facts.facts.extend(query.split(row).map(|(name, fields)| facts.terms.fact(name, fields)));
        };
        self.cluster
            .copy(Page::all(query.answers), &mut facts, |facts| &mut facts.terms, add)
            .map_err(Error::failed)?;
        Ok(facts)
    }

    pub(crate) fn visit(
        &mut self,
        page: Page,
        visit: &mut dyn FnMut(&Terms, &[term::Value]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.cluster.visit(page, visit).map_err(Error::failed)
    }

    /// Saves every relation in one file, which appears whole or not at all.
    pub fn save(&mut self, path: impl AsRef<Path>) -> Result<(), Error> {
        self.update()?;
        self.cluster.save(path.as_ref(), self.own_relations()).map_err(Error::failed)
    }
}
