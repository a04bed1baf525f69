//! Notices when the running rules leave a thread without a component of its own, and the backlog has work for it.

use std::cell::{Cell, OnceCell};

use super::backlog::Backlog;
use super::variants::{Busy, ROWS_PER_UNIT, Variants};
use crate::database::Database;
use crate::schedule::{COPY_ACCOUNT, Schedule};
use crate::settings::Tuning;

/// Starting some more rules costs about as much as scheduling so many kernels again.
const UNITS_PER_START: u64 = 8;

#[derive(Default)]
pub struct Vacancy {
    /// With fewer components than this, it looks at the backlog once the rules have gone on for what stopping them costs.
    threads: usize,
    price: u64,
    /// The components when it was last asked, and the effort at which it is to look.
    components: Cell<usize>,
    due: Cell<u64>,
    /// How many variants were busy. Until that changes, the backlog would give the same answer.
    busy_at_last_look: Cell<usize>,
    busy: OnceCell<Busy>,
}

impl Vacancy {
    /// Comes before each schedule of the same variants.
    pub fn renew(&mut self, database: &Database, variants: &Variants, tuning: &Tuning, may_overlap: bool) {
        let units = if tuning.replans_eagerly { 0 } else { UNITS_PER_START + variants.rules.len() as u64 };
        self.threads = if may_overlap && variants.may_retire_early() { database.pool().threads() } else { 0 };
        (self.price, self.components) = (ROWS_PER_UNIT * units, usize::MAX.into());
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
        if self.busy_at_last_look.replace(busy.len()) == busy.len() {
            return false;
        }
        backlog.has_ready(variants.growing_for(&busy)) && self.busy.set(busy).is_ok()
    }

    /// The variants that were still busy, if it could be filled.
    pub fn take_busy(&mut self) -> Option<Busy> {
        self.busy.take()
    }
}
