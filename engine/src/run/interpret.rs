//! Runs the reference interpreter on the leader, and loads what it found, so that both engines share their output.

use std::cell::RefCell;

use slog_interp::{Database, Fault};
use slog_rt::exchange::Failure;

use super::unit::{fault_in, overflow, too_deep};
use crate::Outcome;
use crate::data::Input;
use crate::rank::Rank;

pub fn failure(fault: Fault) -> Failure {
    match fault {
        Fault::Overflow(rule) => overflow(rule),
        Fault::TooDeep(rule) => too_deep(rule),
        Fault::Invalid(rule, cause) => fault_in(rule, cause),
        Fault::Stopped(reason) => Failure::stopped(reason),
    }
}

impl Rank {
    pub(super) fn interpret(&mut self, inputs: &[Input]) -> Outcome {
        if !self.is_leader() {
            return self.load(&[], |_, _| true);
        }
        let (mut database, guard) = (Database::new(&self.program), RefCell::new(self.guard.clone()));
        inputs.iter().for_each(|input| database.load(&input.batch));
        let given: Vec<usize> = self.program.ids().map(|rel| database.facts(rel).len()).collect();
        let (database, outcome) =
            slog_interp::run(&self.program, database, &|facts| guard.borrow_mut().check(|| facts));
        if let Err(fault) = outcome {
            // The tables stay empty, but their counts tell the report what was growing.
            for rel in self.program.ids() {
                self.accounts[rel.index()].at_start = Some(given[rel.index()] as u64);
                self.machine.store.table_mut(self.primary_id(rel)).facts = database.facts(rel).len() as u64;
            }
            return Err(failure(fault));
        }
        self.load(&[&Input::new(database.to_batch())], |_, _| true)
    }
}
