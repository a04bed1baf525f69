//! Notices when the running rules leave a thread without a component of its own, and the backlog has work for it.

use std::cell::{Cell, OnceCell};

use super::backlog::Backlog;
use super::variants::{Busy, ROWS_PER_UNIT, Variants};
use crate::database::Database;
use crate::schedule::{COPY_ACCOUNT, Schedule};
use crate::settings::Tuning;

/// Starting some more rules costs about as much as scheduling so many kernels again.
const UNITS_PER_START: u64 = 32;

pub struct Vacancy {
    /// With fewer components than this, it looks at the backlog once the rules have gone on for what stopping them costs.
    threads: usize,
    price: u64,
    /// The components when it was last asked, and the effort at which it is to look.
    components: Cell<usize>,
    due: Cell<u64>,
    busy: OnceCell<Busy>,
}

impl Vacancy {
    pub fn new(database: &Database, variants: &Variants, tuning: &Tuning, may_overlap: bool) -> Self {
        let threads = if may_overlap && variants.may_retire_early() { database.pool().threads() } else { 0 };
        let units = if tuning.replans_eagerly { 0 } else { UNITS_PER_START + variants.rules.len() as u64 };
        let (components, due, busy) = (usize::MAX.into(), 0.into(), OnceCell::new());
        Self { threads, price: ROWS_PER_UNIT * units, components, due, busy }
    }

    pub fn can_be_filled(&self, schedule: &Schedule, variants: &Variants, backlog: &Backlog) -> bool {
        let (Some(components), effort) = (schedule.components_left(), schedule.progress().load.effort) else {
            return false;
        };
        if self.components.replace(components) != components {
            self.due.set(effort + self.price);
        }
        if components >= self.threads || effort < self.due.get() {
            return false;
        }
        self.due.set(u64::MAX);
        let busy = Busy::from_iter(schedule.accounts_left().filter(|&account| account != COPY_ACCOUNT));
        backlog.has_ready(variants.growing_for(&busy)) && self.busy.set(busy).is_ok()
    }

    /// The variants that were still busy, if it could be filled.
    pub fn into_busy(self) -> Option<Busy> {
        self.busy.into_inner()
    }
}
