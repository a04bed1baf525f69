//! An overflow ends the run only if the rest of its rule's body holds. A kernel that cannot tell takes it for no match, and
//! reports it. Once the stratum is finished, the reference interpreter decides, from the facts that the rule reads.

use std::collections::BTreeSet;

use slog_frontend::core::{RelId, Rule};
use slog_interp::Database;

use crate::export::{Exporter, Page};
use crate::failure::{Outcome, interpreter_failure};

pub fn confirm(mut exporter: Exporter, suspects: &[&Rule]) -> Outcome {
    let program = exporter.database.program.clone();
    let mut facts = Database::new(&program);
    for rel in BTreeSet::<RelId>::from_iter(suspects.iter().flat_map(|rule| rule.reads())) {
        exporter.copy(
            &Page::all(rel),
            &mut facts,
            |facts| &mut facts.terms,
            |facts, row| _ = facts.insert(rel, row),
        )?;
    }
    if exporter.network.is_leader() {
        let guard = |rule, _| exporter.guard.check_in(rule, || 0);
        slog_interp::check_overflows(&program, facts, suspects, &guard).map_err(interpreter_failure)?;
    }
    exporter.network.any(false).map(drop)
}
