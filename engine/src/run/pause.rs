//! Does what a stratum leaves until it is at rest. Each task empties its source, so that the next finds only what is new.

use std::ops::ControlFlow;

use slog_frontend::core::{Pause, Task, chosen};
use slog_rt::word::Word;

use super::aggregate::aggregate;
use crate::export::{Exporter, Page};
use crate::failure::Outcome;
use crate::placement::RowRouter;

/// All ranks must call this. Says whether any task had work.
pub fn carry_out(exporter: &mut Exporter, pauses: &[Pause]) -> Outcome<bool> {
    if pauses.is_empty() {
        return Ok(false);
    }
    let waiting =
        exporter.network.sum(pauses.iter().map(|it| exporter.database.primary(it.source).facts()).collect())?;
    let due = || pauses.iter().zip(&waiting).filter(|(_, count)| **count > 0);
    let level = due().map(|(pause, _)| pause.level).max();
    for (pause, &count) in due().filter(|(pause, _)| Some(pause.level) == level) {
        exporter.database.accounts[pause.source.index()].facts = count;
        match &pause.task {
            Task::Fold(fold) => drop(aggregate(exporter.database, exporter.network, fold)?),
            _ => select(exporter, pause)?,
        }
        let Exporter { database, network, .. } = exporter;
        database.renew(&database.catalog.primary(pause.source).clone());
        database.accounts[pause.source.index()].facts = 0;
        database.accounts[pause.result.index()].facts = network.sum(vec![database.primary(pause.result).facts()])?[0];
    }
    Ok(level.is_some())
}

/// The leader goes through the facts in the order of output, which is the same for any number of threads and ranks.
fn select(exporter: &mut Exporter, pause: &Pause) -> Outcome {
    let mut rows: Vec<Vec<Word>> = Vec::new();
    exporter.visit(&Page::all(pause.source), |pieces| {
        pieces.iter().for_each(|piece| rows.extend(piece.words()));
        ControlFlow::Continue(())
    })?;
    let Exporter { database, network, .. } = exporter;
    if let Task::Choose { domains, limit } = &pause.task {
        rows = chosen(rows, domains, limit.is_some_and(|limit| database.facts(pause.result) >= limit));
    } else {
        let first: u64 = database.program.numbered().map(|rel| database.facts(rel)).sum();
        let arity = database.program.relation(pause.result).signature.arity;
        network.persist(&mut database.store, |store| {
            for (row, number) in rows.iter_mut().zip(first as i64..).filter(|(row, _)| row.len() < arity) {
                row.extend(store.values.int(number));
            }
            rows.iter().all(|row| row.len() == arity)
        })?;
    }
    let mut router = RowRouter::new(network.size());
    router.put(database, pause.result, vec![(rows.len(), rows.concat().into())], |_| |word| word);
    router.deliver(database, network)
}
