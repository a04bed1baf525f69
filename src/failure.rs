//! Says why a run ended early: the rule at fault, or what was growing.

use slog_engine::{Cause, Failure};
use slog_frontend::Script;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;

use crate::{Engine, Error};

impl Engine {
    pub(crate) fn describe(&mut self, failure: Failure, script: &Script) -> Error {
        if let Some([file, start, end]) = failure.rule {
            let rule = Span { file, start, end };
            return Error::in_source(
                &[Diagnostic::error(rule, failure.message).label(rule, "in this rule")],
                &script.sources,
            );
        }
        let mut text = failure.message;
        if let (Cause::Stopped, Ok(report)) = (failure.cause, self.cluster.report()) {
            let program = &self.draft.compiled.program;
            let mut growing: Vec<_> = program
                .ids()
                .zip(&report.relations)
                .filter(|(rel, cost)| cost.growth > 0 && program.relation(*rel).listed)
                .collect();
            growing.sort_by_key(|(_, cost)| std::cmp::Reverse(cost.growth));
            growing.truncate(5);
            text.extend(growing.iter().map(|(rel, cost)| {
                format!("\n  growing: {}, at {} facts", program.relation(*rel).signature, cost.facts)
            }));
            let makes_one = |rule: &&slog_frontend::core::Rule| {
                growing.is_empty() || rule.heads.iter().any(|head| growing.iter().any(|(rel, _)| *rel == head.rel))
            };
            let mut rules: Vec<Span> = program.rules().filter(makes_one).map(|rule| rule.origin).collect();
            let work = |rule: &Span| report.rules.get(rule).map_or((0, 0), |cost| (cost.new_facts, cost.visited));
            rules.retain(|rule| work(rule) > (0, 0) || (self.settings.interprets && !growing.is_empty()));
            rules.sort_by_key(|rule| (std::cmp::Reverse(work(rule)), *rule));
            rules.dedup();
            text.extend(rules.iter().take(5).map(|&rule| {
                format!("\n  by the rule at {}: {}", script.sources.place(rule), script.sources.summary(rule))
            }));
        }
        Error::new(text)
    }
}
