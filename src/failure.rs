//! Says what went wrong in a run: the rule at fault, what was growing, or what its results show.

use std::ops::ControlFlow;

use slog_engine::{Cause, Failure, Page};
use slog_frontend::Compiled;
use slog_frontend::Script;
use slog_frontend::core::RelId;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;
use slog_frontend::term::{Terms, Value};

use crate::error::message;
use crate::{Engine, Error};

impl Engine {
    pub(crate) fn warn_of_misfits(&mut self, script: &Script) {
        let (draft, misfits) = (&mut self.draft, self.cluster.misfits());
        draft.misfits_shown.retain(|clause| {
            misfits.contains_key(clause) && (clause.file as usize) < draft.script.sources.files().len()
        });
        for (clause, name) in if misfits.is_empty() { Vec::new() } else { draft.compiled.program.sites() } {
            let is_new = draft.compiled.warnings.iter().all(|warning| warning.span != clause);
            if let Some(value) = misfits.get(&clause).filter(|_| is_new && draft.misfits_shown.insert(clause)) {
                let is_lattice = draft.compiled.program.lattices.iter().any(|it| it.span == clause);
                let name = if is_lattice { "this lattice".into() } else { format!("`{name}`") };
                let text = format!("{name} met only values of the wrong type, such as {value}");
                draft.messages.push(message(&Diagnostic::warning(clause, text), &script.sources));
            }
        }
    }

    /// What `show` makes of a relation's first fact, if it has any.
    fn first(
        &mut self,
        rel: RelId,
        show: impl Fn(&Compiled, &Terms, &[Value]) -> String,
    ) -> Result<Option<String>, Error> {
        let mut shown = None;
        if self.cluster.count(rel) > 0 {
            let visited = self.cluster.visit(Page { wanted: 1, ..Page::all(rel) }, &mut |terms, row| {
                shown = Some(show(&self.draft.compiled, terms, row));
                ControlFlow::Break(())
            });
            visited.map_err(Error::failed)?;
        }
        Ok(shown)
    }

    /// Fails if the results show that the program has no answer.
    pub(crate) fn check_witnesses(&mut self, script: &Script) -> Result<(), Error> {
        let refuse = |error: Diagnostic| Err(Error::in_source(&[error], &script.sources));
        for broken in self.program().contradictions.clone() {
            if let Some(fact) =
                self.first(broken.witness, |compiled, terms, row| compiled.show_negated(broken.negated, row, terms))?
            {
                let error =
                    Diagnostic::error(broken.clause, format!("{fact} was found absent here, but was derived later"));
                return refuse(
                    error.help("the rules that make it depend on this negation, so the program has no stable answer"),
                );
            }
        }
        for ([_, witness], span) in
            Vec::from_iter(self.program().lattices.iter().filter_map(|it| Some((it.checks?, it.span))))
        {
            let show = |_: &Compiled, terms: &Terms, row: &[Value]| {
                format!("{} and {}", terms.abridge(row[row.len() - 2]), terms.abridge(row[row.len() - 1]))
            };
            if let Some(values) = self.first(witness, show)? {
                let error = Diagnostic::error(span, format!("this lattice's join has no answer for {values}"));
                return refuse(
                    error.help("a join must match every two values that one key is given, and a value with itself"),
                );
            }
        }
        Ok(())
    }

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
                .filter(|(rel, cost)| {
                    cost.growth > 0 && !program.relation(*rel).has_drafts() && !program.shown(*rel).is_internal()
                })
                .collect();
            growing.sort_by_key(|(_, cost)| std::cmp::Reverse(cost.growth));
            growing.truncate(5);
            text.extend(
                growing
                    .iter()
                    .map(|(rel, cost)| format!("\n  growing: {}, at {} facts", program.shown(*rel), cost.facts)),
            );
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
