//! Chooses the column to keep as sets for a relation that is about to be derived from finished ones. The rules alone cannot
//! show which of the columns that they pass along has large sets, and with any other each fact is inserted by itself.

use std::collections::BTreeMap;

use slog_frontend::core::{Atom, Literal, RelId, Rule};

use super::vector::{LEAST_FACTS, SPARSE_BYTES, choices};
use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;
use crate::settings::Tuning;

/// Later rules suit the present column, so another must come in sets that are this many times as large.
const LEAST_GAIN: u64 = 16;

/// A column that a rule could take from another relation's sets, and where it takes the present one from, if it can.
struct Offer {
    rel: RelId,
    column: usize,
    source: RelId,
    present_source: Option<RelId>,
}

/// The smallest relation whose sets give a head's column its values, unless the rule must take those one at a time.
fn source(database: &Database, (rule, head): (&Rule, &Atom), column: usize) -> Option<RelId> {
    let (arg, mut sources) = (head.args.get(column)?, Vec::new());
    let var = arg.var()?;
    for literal in rule.body.iter().filter(|literal| literal.has(var)) {
        let Literal::Match(atom) = literal else {
            literal.absent()?;
            continue;
        };
        database.catalog.primary(atom.rel).vector.filter(|&vector| atom.args.get(vector) == Some(arg))?;
        sources.push(atom.rel);
    }
    sources.into_iter().min_by_key(|&rel| database.facts(rel))
}

/// From the largest relation that any of its rules reads, since that is likely to give most of its facts.
fn offer(database: &Database, tuning: &Tuning, rel: RelId, rules: &[(&Rule, &Atom)]) -> Option<Offer> {
    let read = rules.iter().flat_map(|&derivation| derivation.0.atoms().map(move |atom| (derivation, atom.rel)));
    let (derivation, largest) = read.max_by_key(|&(_, read)| database.facts(read))?;
    if database.facts(largest) < LEAST_FACTS * tuning.replan {
        return None;
    }
    let (present, joins) = (database.catalog.primary(rel).vector?, &database.accounts[rel.index()].layout.joins);
    let mut columns =
        choices(database, rel).into_iter().filter(|&column| column != present && joins[column] <= joins[present]);
    let column = columns.find(|&column| source(database, derivation, column) == Some(largest))?;
    Some(Offer { rel, column, source: largest, present_source: source(database, derivation, present) })
}

/// Those of the empty relations that a stratum's `rules` derive which should have other vectors, each with its new one.
pub fn improvements(
    database: &Database,
    network: &mut Network,
    tuning: &Tuning,
    rules: &[&Rule],
) -> Outcome<Vec<(RelId, usize)>> {
    let mut by_head = BTreeMap::<RelId, Vec<_>>::new();
    for &rule in rules {
        rule.heads.iter().for_each(|head| by_head.entry(head.rel).or_default().push((rule, head)));
    }
    let is_recursive = |(rule, _): &(&Rule, _)| rule.atoms().any(|atom| by_head.contains_key(&atom.rel));
    let free = by_head.iter().filter(|&(&rel, own)| database.facts(rel) == 0 && !own.iter().any(is_recursive));
    let offers = Vec::from_iter(free.filter_map(|(&rel, own)| offer(database, tuning, rel, own)));
    if offers.is_empty() {
        return Ok(Vec::new());
    }
    let groups = |rel: RelId| u64::from(database.primary(rel).record_count());
    let own = |it: &Offer| {
        [database.primary(it.source).bytes() as u64, groups(it.source), it.present_source.map_or(0, groups)]
    };
    let totals = network.sum(offers.iter().flat_map(own).collect())?;
    let is_better = |(offer, [bytes, groups, present_groups]): &(Offer, &[u64; 3])| {
        let facts = database.facts(offer.source);
        let present_size = offer.present_source.map_or(0, |rel| database.facts(rel)) / present_groups.max(&1);
        *bytes < SPARSE_BYTES * facts && facts >= LEAST_GAIN * groups * present_size.max(1)
    };
    Ok(offers.into_iter().zip(totals.as_chunks().0).filter(is_better).map(|(it, _)| (it.rel, it.column)).collect())
}
