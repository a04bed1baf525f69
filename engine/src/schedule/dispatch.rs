//! Where many rules read one relation and each wants a constant in its key, finds the few that a batch can match.

use rustc_hash::FxHashMap;
use slog_frontend::plan::ir::{Kernel, Operand, Step};
use slog_rt::table::{Entry, Table};
use slog_rt::word::Word;

/// Fewer kernels than this are quicker to call than to choose between.
const FEWEST_GUARDED: usize = 16;

/// A position in the key, and the word that must be there.
type Guard = (usize, Word);

pub struct Dispatch {
    unguarded: Vec<usize>,
    guarded: FxHashMap<Guard, Vec<usize>>,
    positions: Vec<usize>,
}

fn guards(kernel: &Kernel) -> Vec<Guard> {
    let guard = |step: &Step| match (step, &kernel.source) {
        (&Step::Same { left: Operand::Word(word), right: Operand::Reg(reg), wanted: true }, Some(source)) => {
            Some((source.key.iter().position(|own| *own == Some(reg))?, word))
        }
        _ => None,
    };
    kernel.steps.iter().take_while(|step| matches!(step, Step::Same { .. })).filter_map(guard).collect()
}

impl Dispatch {
    /// The kernels up to `always` are never passed over.
    pub fn new<'a>(kernels: impl Iterator<Item = &'a Kernel>, always: usize) -> Option<Self> {
        let (all, mut counts) = (Vec::from_iter(kernels.map(guards)), FxHashMap::<Guard, usize>::default());
        all.iter().flatten().for_each(|&guard| *counts.entry(guard).or_default() += 1);
        let (mut unguarded, mut guarded) = (Vec::new(), FxHashMap::<Guard, Vec<usize>>::default());
        for (unit, own) in all.iter().enumerate() {
            match own.iter().min_by_key(|guard| counts[guard]).filter(|_| unit > always) {
                Some(&rarest) => guarded.entry(rarest).or_default().push(unit),
                None => unguarded.push(unit),
            }
        }
        let positions =
            std::collections::BTreeSet::from_iter(guarded.keys().map(|guard| guard.0)).into_iter().collect();
        (all.len() - unguarded.len() >= FEWEST_GUARDED).then_some(Self { unguarded, guarded, positions })
    }

    /// In order.
    pub fn units(&self, table: &Table, entries: &[Entry]) -> Vec<usize> {
        let keys = entries.iter().map(|entry| table.key(entry.record()));
        let mut guards = Vec::from_iter(keys.flat_map(|key| self.positions.iter().map(move |&at| (at, key.get(at)))));
        guards.sort_unstable();
        guards.dedup();
        let mut units = Vec::from_iter(
            guards.iter().filter_map(|guard| self.guarded.get(guard)).flatten().chain(&self.unguarded).copied(),
        );
        units.sort_unstable();
        units
    }
}
