//! A planned kernel, compiled when it first has work and again once it is hot.

use std::sync::Arc;
use std::time::Instant;

use slog_frontend::core::MAX_CALL_DEPTH;
use slog_frontend::plan::ir::{Kernel, Step};
use slog_frontend::plan::{Link, Planned};
use slog_frontend::source::Span;
use slog_frontend::term::{CONS, NIL, Signature};
use slog_kernels::{Code, Fault, Input, Target, Tier};
use slog_rt::exchange::Failure;
use slog_rt::keys::FIRST_TABLE;
use slog_rt::store::TableId;

use crate::Outcome;
use crate::rank::{Rank, out_of_keys};
use crate::report::RuleCost;

pub fn fault_in(rule: Span, message: String) -> Failure {
    Failure::fault(message).in_rule([rule.file, rule.start, rule.end])
}

pub fn overflow(rule: Span) -> Failure {
    fault_in(rule, "integer overflow: a result of this rule does not fit in 63 bits".into())
}

pub fn too_deep(rule: Span) -> Failure {
    fault_in(rule, format!("computed relations call each other more than {MAX_CALL_DEPTH} deep"))
}

pub struct Unit {
    pub kernel: Arc<Kernel>,
    pub name: String,
    /// The tag of a message for its first step.
    pub channel: u32,
    /// Its place among the rank's rule costs. A copy has none.
    cost: Option<usize>,
    links: Vec<Link>,
    /// The tables that it adds to, each with its number of facts before the last call.
    pub written: Vec<(TableId, u64)>,
    /// For its source and then for each step to resume at: the code, and the rows visited while it was not optimised.
    entries: Vec<(Option<Code>, u64)>,
}

impl Rank {
    pub(super) fn target(&self) -> Target {
        let tag = |name, arity| {
            self.program.find(&Signature::new(name, arity)).map_or(u32::MAX, |rel| FIRST_TABLE + self.primary_id(rel).0)
        };
        Target {
            small_ints: self.machine.store.small_ints,
            ranks: self.exchange.size(),
            list_tags: [tag(CONS, 2), tag(NIL, 0)],
        }
    }
}

impl Unit {
    pub fn new(planned: Planned, name: String, channel: u32, cost: Option<usize>) -> Self {
        let mut written = Vec::new();
        for step in &planned.kernel.steps {
            if let Step::Insert { table, .. } | Step::Intern { table, .. } = step {
                written.push((TableId(table.id), 0));
            }
        }
        written.sort_unstable();
        written.dedup();
        let (entries, links) = (
            vec![(None, 0); planned.kernel.steps.len() + 2],
            planned.links.into_iter().map(|(_, link)| link).collect(),
        );
        Self { kernel: Arc::new(planned.kernel), name, channel, cost, links, written, entries }
    }

    /// Takes over the code of an earlier plan's unit for the same kernel.
    pub fn inherit(&mut self, earlier: &Self) {
        self.entries.clone_from(&earlier.entries);
    }

    /// Runs from the source, or from a step, and returns how much of the input it read.
    #[inline]
    pub fn run(&mut self, rank: &mut Rank, target: Target, resume: Option<usize>, input: Input) -> Outcome<usize> {
        let start = rank.settings.is_profiled.then(Instant::now);
        let (code, warmth) = &mut self.entries[resume.map_or(0, |step| step + 1)];
        let code = match *code {
            Some(code) => code,
            None => {
                let tier = if *warmth >= rank.tuning.hot { Tier::Optimised } else { Tier::Quick };
                *code.insert(
                    rank.compiler.compile(&self.kernel, resume, target, tier, &self.name).map_err(Failure::fault)?,
                )
            }
        };
        let (machine, mut cost) = (&mut rank.machine, RuleCost::default());
        self.links
            .iter()
            .for_each(|link| machine.store.update_link(TableId(link.table), TableId(link.of), &link.positions));
        self.written.iter_mut().for_each(|(table, facts)| *facts = machine.store.table(*table).facts);
        let before = machine.visited();
        // SAFETY: a schedule, and so each of its units, is made again whenever a table is replaced. The code was compiled
        // for this rank's target and for `resume`, which goes with messages, and the rank keeps its compiler alive.
        let outcome = unsafe { machine.run(code, self.channel, input) };
        cost.visited = machine.visited().wrapping_sub(before);
        for &(table, facts) in &self.written {
            let table = machine.store.table_mut(table);
            if table.facts != facts {
                table.settle();
                cost.new_facts += table.facts - facts;
            }
        }
        let (code, warmth) = &mut self.entries[resume.map_or(0, |step| step + 1)];
        if *warmth < rank.tuning.hot {
            *warmth += cost.visited;
            *code = code.filter(|_| *warmth < rank.tuning.hot);
        }
        let rule = self.cost.map(|at| &mut rank.rule_costs[at]).map(|(rule, total)| {
            total.add(RuleCost { time: start.map(|start| start.elapsed()).unwrap_or_default(), ..cost });
            *rule
        });
        outcome.map_err(|fault| failure(fault, rule.unwrap_or_default()))
    }
}

#[cold]
fn failure(fault: Fault, rule: Span) -> Failure {
    match fault {
        Fault::Overflow(inner) => overflow(inner.unwrap_or(rule)),
        Fault::TooDeep(inner) => too_deep(inner.unwrap_or(rule)),
        Fault::OutOfKeys => out_of_keys(),
        Fault::Invalid(cause) => fault_in(rule, cause),
        Fault::Stopped(reason) => Failure::stopped(reason),
    }
}
