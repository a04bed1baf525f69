//! A database, and what it carries from one run to the next.

use std::sync::Arc;

use slog_frontend::term::Signature;
use slog_kernels::Compiler;
use slog_rt::values::Values;
use slog_rt::values::keys::Keys;
use slog_rt::word::{SmallInts, Width};
use slog_threads::Pool;

use super::misfits::Misfits;
use super::revision::Legacy;
use crate::database::Database;
use crate::load::Input;
use crate::report::Report;

pub struct Workspace {
    pub database: Database,
    pub inputs: Vec<Input>,
    /// This rank's costs in the last run.
    pub report: Report,
    pub misfits: Misfits,
    pub(super) compiler: Arc<Compiler>,
    pub(super) legacy: Legacy,
    /// Whether the database is its program's fixed point over the loaded inputs, but for what `legacy` says is spoilt.
    pub(super) is_valid: bool,
}

impl Workspace {
    pub fn new((rank, ranks): (usize, usize), compiler: Arc<Compiler>, pool: Pool) -> Self {
        let values = Values::new(rank, ranks, SmallInts::WIDEST, Keys::new(rank, ranks, Width::Narrow, 0));
        let database = Database::new(Arc::default(), values, pool);
        let (inputs, report, misfits, legacy) = Default::default();
        Self { database, inputs, report, misfits, compiler, legacy, is_valid: false }
    }

    /// Whether the database is as the last run left it.
    pub fn is_sound(&self) -> bool {
        self.is_valid && self.legacy.spoilt.is_empty()
    }

    /// The next run starts afresh.
    pub fn invalidate(&mut self) {
        self.is_valid = false;
    }

    /// The next run derives these relations again.
    pub fn spoil(&mut self, relations: &[Signature]) {
        let numbers = self.database.program.numbers();
        self.legacy.spoilt.extend(relations.iter().filter_map(|signature| numbers.get(signature)));
    }
}
