//! Named databases on one set of ranks, behind the requests that the REPL and the server share.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use serde_json::json;
use slog_engine::Page;
use slog_frontend::core::{RelId, Rule};
use slog_server::api::{self, Action, Answers, Backend, Description, Refusal, RelationSize, Reply, Request, RuleCost};

use super::examples::EXAMPLES;
use super::profile::written;
use crate::engine::Draft;
use crate::{Engine, Error};

const MOST_DATABASES: usize = 64;
const MOST_ANSWERS: u64 = 10_000;
const MOST_REPLY_BYTES: usize = 1 << 24;

struct Entry {
    number: u64,
    /// Empty while the engine is working on it.
    draft: Draft,
    strata: Vec<api::Stratum>,
}

pub struct Workbench<'a> {
    pub engine: &'a mut Engine,
    databases: BTreeMap<String, Entry>,
    /// The one that the engine is working on, unless that has no name.
    current: Option<String>,
    numbers: u64,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { status: 422, messages: error.messages }
    }
}

impl<'a> Workbench<'a> {
    /// With a name, the engine's present database is kept under it.
    pub fn new(engine: &'a mut Engine, name: Option<&str>) -> Self {
        let mut workbench = Self { engine, databases: BTreeMap::new(), current: None, numbers: 0 };
        name.into_iter().for_each(|name| workbench.christen(name));
        workbench
    }

    /// Gives the engine's database a name, which it takes from any other.
    fn christen(&mut self, name: &str) {
        self.numbers += 1;
        let number = self.numbers;
        if let Some(replaced) =
            self.databases.insert(name.into(), Entry { number, draft: Draft::default(), strata: Vec::new() })
        {
            self.engine.cluster.switch(replaced.number, Some(number));
            self.engine.cluster.switch(number, None);
        }
        self.current = Some(name.into());
    }

    /// Puts the engine to work on a database, or on an empty one with no name.
    fn switch(&mut self, name: Option<&str>) {
        if name.is_some() && name == self.current.as_deref() {
            return;
        }
        let (to, draft) = name
            .and_then(|name| self.databases.get_mut(name))
            .map(|entry| (entry.number, std::mem::take(&mut entry.draft)))
            .unwrap_or_default();
        let draft = std::mem::replace(&mut self.engine.draft, draft);
        let previous =
            std::mem::replace(&mut self.current, name.map(String::from)).and_then(|name| self.databases.get_mut(&name));
        self.engine.cluster.switch(to, previous.as_ref().map(|entry| entry.number));
        previous.into_iter().zip([draft]).for_each(|(entry, draft)| entry.draft = draft);
    }

    fn act(&mut self, name: &str, action: Action) -> Reply {
        let (exists, creates) =
            (self.databases.contains_key(name), matches!(action, Action::Run { .. } | Action::Add { .. }));
        if !exists && !creates {
            return Err(Refusal::new(404, format!("there is no database called {name}")));
        }
        if !exists && self.databases.len() == MOST_DATABASES {
            return Err(Refusal::new(
                409,
                format!("the server keeps at most {MOST_DATABASES} databases: delete one first"),
            ));
        }
        self.switch(Some(name).filter(|_| exists && !matches!(action, Action::Run { .. })));
        match action {
            Action::Run { source } | Action::Add { source } => {
                let number = self.engine.draft.script.sources.files().len() + 1;
                if !source.is_empty() {
                    self.engine.add_source(&format!("input-{number}"), &source)?;
                }
                // Running again at once frees what the failed run took.
                self.engine.update().inspect_err(|_| _ = self.engine.update())?;
                if self.current.is_none() {
                    self.christen(name);
                }
                self.describe(name, true)
            }
            Action::Undo {} if self.engine.undo()? => self.describe(name, true),
            Action::Undo {} => Err(Refusal::new(409, "there is nothing to undo")),
            Action::Describe {} => self.describe(name, false),
            Action::Query { pattern, offset, limit } => {
                Ok(json!(self.answers(&pattern, offset, limit.min(MOST_ANSWERS))?))
            }
            Action::Why { fact } => Ok(json!(self.engine.why(&fact)?)),
            Action::Delete {} => {
                self.databases.remove(name);
                self.switch(None);
                Ok(json!({}))
            }
        }
    }

    fn describe(&mut self, name: &str, has_changed: bool) -> Reply {
        let relations = self
            .engine
            .relations()?
            .into_iter()
            .map(|it| RelationSize { name: it.name, arity: it.arity, count: it.count })
            .collect();
        let entry = self.databases.get_mut(name).expect("the current database has a name");
        if has_changed && self.engine.settings.is_profiled {
            entry.strata = strata(self.engine)?;
        }
        Ok(json!(Description {
            relations,
            strata: entry.strata.clone(),
            messages: std::mem::take(&mut self.engine.draft.messages)
        }))
    }

    fn answers(&mut self, pattern: &str, offset: u64, limit: u64) -> Result<Answers, Error> {
        let query = self.engine.ask(pattern)?;
        let (mut answers, mut seen, mut bytes) = (Vec::new(), 0, 0);
        let end = offset.saturating_add(limit);
        let Engine { cluster, draft: Draft { compiled, .. }, .. } = self.engine;
        let visited = cluster.visit(Page { wanted: end, ..Page::all(query.answers) }, &mut |terms, row| {
            if seen == end || bytes > MOST_REPLY_BYTES {
                return ControlFlow::Break(());
            }
            if seen >= offset {
                let fact = |(name, fields)| compiled.show_row(name, fields, terms);
                answers.push(query.split(row).map(fact).inspect(|fact| bytes += fact.len()).collect());
            }
            seen += 1;
            ControlFlow::Continue(())
        });
        visited.map_err(Error::failed)?;
        Ok(Answers {
            count: self.engine.cluster.count(query.answers),
            answers,
            messages: std::mem::take(&mut self.engine.draft.messages),
        })
    }
}

fn strata(engine: &mut Engine) -> Result<Vec<api::Stratum>, Error> {
    let report = engine.cluster.report().map_err(Error::failed)?;
    let (program, sources) = (engine.program(), &engine.draft.script.sources);
    let (mut writers, mut strata) = (BTreeMap::<RelId, Vec<usize>>::new(), Vec::new());
    for (number, (stratum, cost)) in program.strata.iter().zip(&report.strata).enumerate() {
        let read = stratum
            .all_rules()
            .flat_map(Rule::reads)
            .chain(stratum.aggregates.iter().map(|aggregate| aggregate.source));
        let after: BTreeSet<usize> = read.filter_map(|rel| writers.get(&rel)).flatten().copied().collect();
        stratum
            .written()
            .into_iter()
            .chain(stratum.aggregates.iter().map(|aggregate| aggregate.result))
            .for_each(|rel| writers.entry(rel).or_default().push(number));
        let rules = stratum.all_rules().map(|rule| rule.origin).collect::<BTreeSet<_>>().into_iter().map(|rule| {
            let (cost, line) =
                (report.rules.get(&rule).copied().unwrap_or_default(), sources.position(rule.file, rule.start).0);
            RuleCost {
                line,
                text: sources.summary(rule),
                seconds: cost.time.as_secs_f64(),
                visited: cost.visited,
                new_facts: cost.new_facts,
            }
        });
        strata.push(api::Stratum {
            writes: written(program, stratum),
            after: after.into_iter().collect(),
            seconds: cost.time.as_secs_f64(),
            rules: rules.collect(),
        });
    }
    Ok(strata)
}

impl Backend for Workbench<'_> {
    fn handle(&mut self, request: Request) -> Reply {
        match request {
            Request::Examples => {
                Ok(EXAMPLES.iter().map(|(name, source)| json!({ "name": name, "source": source })).collect())
            }
            Request::Databases => Ok(self.databases.keys().map(String::as_str).collect()),
            Request::Database(name, action) => self.act(&name, action),
        }
    }
}
