//! Puts the ranks' database before the explainer, a relation or a selection at a time.

use std::ops::ControlFlow;

use rustc_hash::{FxHashMap, FxHashSet};
use slog_engine::{Cluster, Guard, Page};
use slog_frontend::batch::Batch;
use slog_frontend::core::{Arg, RelId};
use slog_frontend::source::{Sources, Span};
use slog_frontend::syntax::read_facts;
use slog_frontend::term::{Tag, Term, Terms, Value};
use slog_interp::explain::{self, Evidence, Explainer, Explanation};
use slog_interp::{Database, Facts, Fault};
use slog_server::api::{Obstacle, Quotation, Step, Why};

use crate::{Engine, Error};

/// A relation up to this size is fetched whole, once.
const SMALL: u64 = 1 << 16;

struct Remote<'a> {
    cluster: &'a mut Cluster,
    fetched: FxHashSet<(RelId, Vec<(usize, Arg)>)>,
    cache: Database,
    /// By relation, once it has been asked about.
    given: FxHashMap<Tag, FxHashSet<Value>>,
}

impl Facts for Remote<'_> {
    fn terms(&mut self) -> &mut Terms {
        &mut self.cache.terms
    }

    fn select(&mut self, rel: RelId, pattern: &[Option<Value>]) -> Result<&[Value], Fault> {
        let literal = |(column, value): (usize, &Option<Value>)| match self.cache.terms.get((*value)?) {
            Term::Int(n) => Some((column, Arg::Int(n))),
            Term::Float(x) => Some((column, Arg::Float(x))),
            Term::Str(text) => Some((column, Arg::Str(text.into()))),
            Term::Fact(..) => None,
        };
        let filter: Vec<_> =
            pattern.iter().enumerate().filter(|_| self.cluster.count(rel) > SMALL).filter_map(literal).collect();
        if !self.fetched.contains(&(rel, Vec::new())) && self.fetched.insert((rel, filter.clone())) {
            let add = |cache: &mut Database, row: &[Value]| _ = cache.insert(rel, row);
            let visited =
                self.cluster.copy(Page { filter, ..Page::all(rel) }, &mut self.cache, |cache| &mut cache.terms, add);
            visited.map_err(|failure| Fault::Stopped(failure.message))?;
        }
        self.cache.select(rel, pattern)
    }

    fn count(&self) -> u64 {
        0
    }

    fn draft(&mut self, rel: RelId, fields: &[Value]) -> Value {
        self.cache.terms.intern(Term::Fact(Tag(rel.0), fields))
    }
}

impl Evidence for Remote<'_> {
    fn given(&mut self, rel: RelId) -> &FxHashSet<Value> {
        let (terms, tag) = (&mut self.cache.terms, Tag(rel.0));
        self.given.entry(tag).or_insert_with(|| {
            let (signature, mut given) = (terms.signature(tag).clone(), FxHashSet::default());
            for batch in self
                .cluster
                .inputs()
                .iter()
                .map(|input| &input.batch)
                .filter(|batch| batch.terms.signatures().contains(&signature))
            {
                let translate = terms.absorb(&batch.terms);
                given.extend((0..batch.terms.node_count()).map(|node| translate(Value::node(node))));
                for row in batch
                    .tables()
                    .filter(|(own, _)| *batch.terms.signature(*own) == signature)
                    .flat_map(|(_, rows)| rows.iter())
                {
                    given.insert(
                        terms.intern(Term::Fact(tag, &row.iter().map(|&value| translate(value)).collect::<Vec<_>>())),
                    );
                }
            }
            given
        })
    }
}

fn quote(span: Span, sources: &Sources) -> Quotation {
    Quotation { place: crate::error::place(span, sources), text: sources.text(span).into() }
}

fn obstacles(found: Vec<explain::Obstacle>, sources: &Sources) -> Vec<Obstacle> {
    let convert = |it: explain::Obstacle| Obstacle {
        rule: quote(it.rule, sources),
        clause: quote(it.clause, sources),
        wanted: it.wanted,
        causes: obstacles(it.causes, sources),
    };
    found.into_iter().map(convert).collect()
}

impl Engine {
    /// The fact that the text spells out, or else the first that matches it as a pattern.
    fn goal(&mut self, text: &str) -> Result<(Terms, Value), Error> {
        let spelt = match crate::souffle::reader_of(text, &self.draft.script) {
            Some(analysis) => analysis.fact(text),
            None => Some(Batch::default())
                .and_then(|mut batch| read_facts(text, &mut batch, &mut Default::default()).ok().map(|_| batch)),
        };
        if let Some(mut batch) = spelt {
            let rows: Vec<(Tag, Vec<Value>)> =
                batch.tables().flat_map(|(tag, rows)| rows.iter().map(move |row| (tag, row.to_vec()))).collect();
            let [(tag, fields)] = &rows[..] else {
                return Err(Error::new("give one fact to explain, such as `(path 1 3)`"));
            };
            let fact = batch.terms.intern(Term::Fact(*tag, fields));
            return Ok((batch.terms, fact));
        }
        let (query, mut terms, mut first) = (self.ask(text)?, Terms::default(), None);
        self.visit(Page { wanted: 1, ..Page::all(query.answers) }, &mut |from, row| {
            let row: Vec<Value> = row.iter().map(|&value| terms.copy(from, value)).collect();
            first = query.split(&row).next().map(|(name, fields)| terms.fact(name, fields));
            ControlFlow::Break(())
        })?;
        Ok((
            terms,
            first.ok_or_else(|| {
                Error::new(format!("no fact matches {text}: give a whole fact to see why it does not hold"))
            })?,
        ))
    }

    pub(crate) fn why(&mut self, text: &str) -> Result<Why, Error> {
        self.update()?;
        let (terms, fact) = self.goal(text)?;
        let (compiled, sources) = (&self.draft.compiled, &self.draft.script.sources);
        let mut remote = Remote {
            cluster: &mut self.cluster,
            fetched: FxHashSet::default(),
            cache: Database::new(&compiled.program),
            given: FxHashMap::default(),
        };
        let (fact, guard) =
            (remote.terms().copy(&terms, fact), Guard::new(self.controls.clone(), self.settings.limits));
        let check = |_, _| guard.check(|| 0);
        let mut explainer = Explainer::new(compiled, sources, remote, &check);
        let explanation = stacker::grow(crate::engine::FRONTEND_STACK, || explainer.explain(fact))
            .map_err(|fault| Error::new(slog_engine::interpreter_failure(fault).message))?;
        let terms = explainer.facts().terms();
        let step = |step: explain::Step| Step {
            fact: compiled.show_fact(step.fact, terms),
            rule: step.rule.map(|rule| quote(rule, sources)),
            premises: step.premises,
            conditions: step.conditions,
        };
        let (steps, obstacles) = match explanation {
            Explanation::Holds(steps) => (steps.into_iter().map(step).collect(), Vec::new()),
            Explanation::Fails(found) => (Vec::new(), obstacles(found, sources)),
        };
        Ok(Why { fact: compiled.show_fact(fact, terms), holds: !steps.is_empty(), steps, obstacles })
    }
}
