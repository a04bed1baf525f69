//! A planned kernel, with the code for each way into it.

use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};

use slog_frontend::core::RelId;
use slog_frontend::plan::ir::{Kernel, Step};
use slog_frontend::plan::{Link, Planned};
use slog_frontend::source::Span;
use slog_kernels::{Compiler, Target, Tiers};
use slog_rt::loan;
use slog_rt::table::TableId;

use super::foresight::Foresight;

/// Copies of indexes are no rule's work.
pub const COPY_ACCOUNT: usize = 0;
/// How many are worth another thread to make, or to schedule.
pub const UNIT_GRAIN: usize = 8;
/// A wild estimate for one entry would take many batches to forget.
const MOST_EXPECTED: u64 = 1 << 20;

/// What it takes to get a kernel's code.
#[derive(Clone, Copy)]
pub struct Toolchain<'a> {
    pub compiler: &'a Compiler,
    pub target: Target,
    /// The effort from which a kernel is optimised.
    pub hot: u64,
}

pub struct Unit {
    pub kernel: Arc<Kernel>,
    pub name: String,
    pub rule: Span,
    /// Where its costs are counted.
    pub account: usize,
    /// The tag of a message for its first step, in the present schedule.
    pub channel: AtomicU32,
    /// The relations that it gathers from, and whether that schedule lets it keep what it has found from call to call.
    pub gathered: Vec<RelId>,
    pub keeps_gathers: AtomicBool,
    /// Each with whether its relation is growing, and so has a variant of the rule that starts from it.
    links: Vec<(Link, bool)>,
    pub foresight: Foresight,
    /// Its kernel can do a share of one entry's work.
    pub has_shares: bool,
    /// The effort that the planner expects of one entry.
    pub entry_effort: u64,
    /// The rows that its variant has visited under earlier plans.
    spent: u64,
    /// The tables that it adds to.
    pub written: Vec<TableId>,
    /// Those that it looks whole keys up in, links among them.
    pub searched: Vec<TableId>,
    /// The tables of nested facts that it needs mirrors of.
    pub mirrors: Vec<TableId>,
    /// All that it reads or writes, if that is known.
    pub used: Option<Vec<u32>>,
    /// For its source, and then for each step to resume at.
    entries: Vec<OnceLock<Arc<Tiers>>>,
}

impl Unit {
    pub fn new(
        planned: Planned,
        name: String,
        rule: Span,
        (account, spent): (usize, u64),
        is_growing: impl Fn(RelId) -> bool,
    ) -> Arc<Self> {
        let Planned { mut kernel, links, indexes, mirrors, entry_cost, .. } = planned;
        let used = kernel.tables();
        let (mut written, mut searched, mut gathered) = (Vec::new(), Vec::new(), Vec::new());
        kernel.for_each_step(&mut |step| match step {
            Step::Insert { table, .. } | Step::Intern { table, .. } => written.push(TableId(table.id)),
            Step::Find { table, .. } | Step::Each { link: Some((table, _)), .. } => searched.push(TableId(table.id)),
            Step::Gather { table: Some(table), .. } => {
                searched.push(TableId(table.id));
                gathered.push(indexes.iter().find(|it| it.table == table.id).expect("a plan lists its indexes").rel);
            }
            _ => {}
        });
        written.sort_unstable();
        written.dedup();
        let entries = vec![OnceLock::new(); kernel.steps.len() + 2];
        let links = links.into_iter().map(|(rel, link)| (link, is_growing(rel))).collect();
        let mirrors = mirrors.into_iter().map(TableId).collect();
        Arc::new(Self {
            foresight: Foresight::of(&kernel),
            has_shares: kernel.steps.iter().any(|step| matches!(step, Step::Share(_))),
            entry_effort: (entry_cost as u64).clamp(1, MOST_EXPECTED),
            spent,
            mirrors,
            kernel: Arc::new(kernel),
            name,
            rule,
            account,
            channel: 0.into(),
            gathered,
            keeps_gathers: false.into(),
            links,
            written,
            searched,
            used,
            entries,
        })
    }

    /// The code that starts from the source, or that reads messages for a step.
    #[inline]
    pub fn tiers(&self, resume: Option<usize>, toolchain: &Toolchain) -> &Arc<Tiers> {
        let Toolchain { compiler, target, hot } = *toolchain;
        self.entries[resume.map_or(0, |step| step + 1)].get_or_init(|| {
            let tiers = compiler.tiers(&self.kernel, resume, target, &self.name, hot);
            // A variant that has been busy will soon need code for its new plan too.
            tiers.note_walk(self.spent as i64, 0);
            tiers
        })
    }

    #[inline]
    pub fn links(&self) -> impl Iterator<Item = loan::Link<'_>> {
        self.links.iter().map(|(link, is_growing)| loan::Link {
            own: TableId(link.table),
            of: TableId(link.of),
            columns: &link.positions,
            order: &link.order,
            has_float_bits: link.has_float_bits,
            may_lag: *is_growing,
        })
    }
}
