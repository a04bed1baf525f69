//! A run's report, as `--profile` and `--stats` give it.

use std::cmp::Reverse;
use std::path::Path;

use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::json;
use slog_engine::report::{JoinOrder, Report, RuleCost};
use slog_frontend::core::{Program, Stratum};
use slog_frontend::source::Sources;

use crate::{Engine, Error};

/// A rule is wasteful if it visits this many rows for each new fact, and enough in all to be felt.
const WASTEFUL_RATIO: u64 = 100;
const LEAST_WASTE: u64 = 1_000_000;

fn steps(sources: &Sources, JoinOrder { is_delta, clauses }: &JoinOrder) -> String {
    // One clause may have become several literals.
    let mut seen = FxHashSet::default();
    let first = if *is_delta { "for each new" } else { "for each" };
    let verbs = std::iter::once(first).chain(std::iter::repeat("then"));
    let clauses = clauses.iter().filter(|&&clause| seen.insert(clause));
    verbs.zip(clauses).map(|(verb, &clause)| format!("  {verb} {}\n", sources.summary(clause))).collect()
}

fn notes_on_waste(sources: &Sources, report: &Report) -> String {
    let mut text = String::new();
    for (&rule, (_, order)) in &report.costliest {
        let RuleCost { visited, new_facts, .. } = report.rules[&rule];
        if visited >= LEAST_WASTE.max(new_facts.saturating_mul(WASTEFUL_RATIO)) {
            let (place, steps) = (sources.place(rule), steps(sources, order));
            text += &format!(
                "\n{place}: note: this rule visited {visited} rows for {new_facts} new facts. Its costliest plan was:\n{steps}"
            );
        }
    }
    text
}

pub fn table(engine: &Engine, report: &Report) -> String {
    let (sources, program) = (&engine.draft.script.sources, engine.program());
    let mut rules: Vec<_> = report.rules.iter().collect();
    rules.sort_by_key(|(_, cost)| Reverse(cost.time));
    let mut text = format!("{:>9} {:>14} {:>14}  rule\n", "seconds", "rows visited", "new facts");
    for (&rule, cost) in rules {
        text += &format!(
            "{:9.3} {:14} {:14}  {} {}\n",
            cost.time.as_secs_f64(),
            cost.visited,
            cost.new_facts,
            sources.place(rule),
            sources.summary(rule)
        );
    }
    let (mut relations, mut helpers) = (Vec::new(), (0, 0, "(lists and the compiler's own)".to_owned()));
    let listed = program.ids().filter(|&rel| program.relation(rel).listed);
    let listed = FxHashMap::from_iter(listed.map(|rel| (program.members(rel), &program.relation(rel).signature)));
    for (rel, cost) in program.ids().zip(&report.relations) {
        if let Some(signature) = listed.get(&rel) {
            relations.push((cost.bytes, cost.facts, signature.to_string()));
        } else {
            (helpers.0, helpers.1) = (helpers.0 + cost.bytes, helpers.1 + cost.facts);
        }
    }
    relations.extend(Some(helpers).filter(|helpers| helpers.1 > 0));
    relations.sort_by_key(|relation| Reverse(relation.0));
    text += &format!("\n{:>9} {:>14}  relation\n", "MB", "facts");
    text.extend(
        relations
            .iter()
            .map(|(bytes, facts, name)| format!("{:9.1} {facts:14}  {name}\n", *bytes as f64 / f64::from(1 << 20))),
    );
    text + &notes_on_waste(sources, report)
}

/// The relations of the program's own that a stratum writes.
pub fn written(program: &Program, stratum: &Stratum) -> Vec<String> {
    let heads = stratum
        .written()
        .into_iter()
        .filter(|&rel| program.relation(rel).members.is_none())
        .map(|rel| program.shown(rel));
    let names: std::collections::BTreeSet<_> = heads.filter(|it| !it.is_internal()).map(ToString::to_string).collect();
    names.into_iter().collect()
}

pub fn write_stats(engine: &Engine, report: &Report, path: &Path) -> Result<(), Error> {
    let ranks = report.ranks.iter().enumerate().map(|(rank, cost)| {
        json!({
            "rank": rank,
            "threads": cost.threads,
            "facts": cost.facts,
            "index_facts": cost.copies,
            "table_bytes": cost.table_bytes,
            "peak_memory_bytes": cost.peak_bytes,
            "rows_visited": cost.visited,
            "bytes_sent": cost.traffic.bytes,
            "messages_sent": cost.traffic.messages,
            "seconds_computing": cost.computing.as_secs_f64(),
            "seconds_serial": cost.serial.as_secs_f64(),
            "seconds_waiting": cost.waiting.as_secs_f64(),
        })
    });
    let strata = engine.program().strata.iter().zip(&report.strata).map(|(stratum, cost)| {
        json!({
            "relations": written(engine.program(), stratum),
            "rounds": cost.rounds,
            "supersteps": cost.supersteps,
            "plans": cost.plans,
            "seconds": cost.time.as_secs_f64(),
        })
    });
    let name = |rel| engine.program().shown(rel).to_string();
    let partitioned =
        report.partitioned.iter().map(|(rel, reason)| json!({ "relation": name(*rel), "reason": reason }));
    let stats = json!({
        "word_bits": 32 * report.width.limbs(),
        "ranks": Vec::from_iter(ranks),
        "strata": Vec::from_iter(strata),
        "partitioned": Vec::from_iter(partitioned),
    });
    std::fs::write(path, format!("{stats:#}\n"))
        .map_err(|error| Error::new(format!("cannot write {}: {error}", path.display())))
}
