//! One database, behind the actions that the REPL and the server share.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use clap::ValueEnum;
use serde_json::json;
use slog_engine::Page;
use slog_frontend::core::{RelId, Rule};
use slog_server::api::{self, Action, Answers, Description, Refusal, RelationSize, Reply, RuleCost, Upload};

use super::arguments::Format;
use super::output::write_answers;
use super::profile::written;
use crate::engine::Draft;
use crate::{Engine, Error};

const MOST_ANSWERS: u64 = 10_000;
const MOST_REPLY_BYTES: usize = 1 << 24;
const MOST_EXPORT_BYTES: usize = 1 << 28;

#[derive(Default)]
pub struct Session {
    /// With the costs of the last change.
    strata: Vec<api::Stratum>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { status: 422, messages: error.messages }
    }
}

impl Session {
    /// It is for the caller to bring a new engine for a `Run`, and to drop the engine after a `Delete`.
    pub fn act(&mut self, engine: &mut Engine, action: Action) -> Reply {
        match action {
            Action::Run { source, files } | Action::Add { source, files } => {
                add(engine, &source, &files)
                    .or_else(|refusal| engine.discard().map_err(Refusal::from).and(Err(refusal)))?;
                // Running again at once frees what the failed run took.
                engine.update().inspect_err(|_| _ = engine.update())?;
                self.describe(engine, true)
            }
            Action::Undo {} if engine.undo()? => self.describe(engine, true),
            Action::Undo {} => Err(Refusal::new(409, "there is nothing to undo")),
            Action::Describe {} => self.describe(engine, false),
            Action::Query { pattern, offset, limit } => {
                Ok(json!(answers(engine, &pattern, offset, limit.min(MOST_ANSWERS))?))
            }
            Action::Export { pattern, format } => export(engine, &pattern, &format),
            Action::Why { fact } => Ok(json!(engine.why(&fact)?)),
            Action::Delete {} => Ok(json!({})),
        }
    }

    fn describe(&mut self, engine: &mut Engine, has_changed: bool) -> Reply {
        let relations = engine.relations()?.into_iter();
        let relations = relations.map(|it| RelationSize { name: it.name, arity: it.arity, count: it.count }).collect();
        if has_changed && engine.settings.is_profiled {
            self.strata = strata(engine)?;
        }
        let messages = std::mem::take(&mut engine.draft.messages);
        Ok(json!(Description { relations, strata: self.strata.clone(), messages }))
    }
}

fn add(engine: &mut Engine, source: &str, files: &[Upload]) -> Result<(), Refusal> {
    if !source.is_empty() {
        engine.add_source(&format!("input-{}", engine.draft.script.sources.files().len() + 1), source)?;
    }
    files.iter().try_for_each(|file| Ok(engine.add_upload(&file.name, file.bytes()?)?))
}

fn answers(engine: &mut Engine, pattern: &str, offset: u64, limit: u64) -> Result<Answers, Error> {
    let query = engine.ask(pattern)?;
    let (mut answers, mut seen, mut bytes) = (Vec::new(), 0, 0);
    let end = offset.saturating_add(limit);
    let Engine { cluster, draft: Draft { compiled, messages, .. }, .. } = engine;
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
    Ok(Answers { count: cluster.count(query.answers), answers, messages: std::mem::take(messages) })
}

fn export(engine: &mut Engine, pattern: &str, format: &str) -> Reply {
    let unknown = |_| Refusal::new(400, format!("bad request: the format is csv, tsv, jsonl or slog, not {format:?}"));
    let format = Format::from_str(format, false).map_err(unknown)?;
    let (query, mut text) = (engine.ask(pattern)?, String::new());
    write_answers(engine, &query, Some(format), true, |more| {
        text += more;
        if text.len() > MOST_EXPORT_BYTES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    if text.len() > MOST_EXPORT_BYTES {
        let cause = format!("an export may hold at most {} MB: run the command with -D", MOST_EXPORT_BYTES >> 20);
        return Err(Refusal::new(422, cause));
    }
    Ok(json!({ "text": text }))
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
