//! Once a variable is dead, its other values may bring the same live ones to a step again. This marks the steps at which it
//! pays to pass over those. A set is known by its handle, which many groups share if it is interned.

use std::collections::BTreeSet;

use super::ir::{Class, Operand, Reg, Source, Step, live};

/// Finding a repeat costs about one lookup, so it must save more.
const FEWEST_LOOKUPS_SAVED: usize = 2;
/// Or a loop over the words of so many chunks, or the union of so many.
const FEWEST_CHUNKS_LOOPED: u32 = 2;
const FEWEST_CHUNKS_ADDED: u32 = 64;

fn is_lookup(step: &Step) -> bool {
    matches!(step, Step::Find { .. } | Step::Each { .. } | Step::Between { .. } | Step::Gather { .. })
}

/// Adds the sets that some steps go through, each with the chunks from which that costs more than finding a repeat.
fn add_costly_sets(steps: &[Step], sets: &mut Vec<(Reg, u32)>) {
    for (at, step) in steps.iter().enumerate() {
        match (step, steps[at + 1..].iter().find(|next| !matches!(next, Step::Route { .. }))) {
            (Step::Chunks { all, .. }, Some(Step::Words { .. })) => sets.push((all[0], FEWEST_CHUNKS_LOOPED)),
            (Step::Insert { value: Operand::Reg(set @ Reg(_, Class::Set)), .. }, _) => {
                sets.push((*set, FEWEST_CHUNKS_ADDED))
            }
            (Step::Gather { steps, .. }, _) => add_costly_sets(steps, sets),
            _ => {}
        }
    }
}

/// Those of them that come from before the steps, if these start with such work.
fn fanned_out(steps: &[Step]) -> Vec<(Reg, u32)> {
    let mut sets = Vec::new();
    if let Step::Chunks { .. } | Step::Gather { .. } | Step::Insert { .. } = steps[0] {
        add_costly_sets(steps, &mut sets);
    }
    sets.retain(|(set, _)| set.1 != Class::Chunk && steps.iter().all(|step| !step.writes().contains(set)));
    sets
}

/// The registers that decide the steps from `at` on.
fn deciding(steps: &[Step], at: usize) -> BTreeSet<Reg> {
    let mut needed = BTreeSet::<Reg>::from_iter(live(&steps[at..]));
    // Gathered lists reuse their addresses, so one is known by what it was gathered from.
    for step in steps[..at].iter().rev() {
        if let Step::Gather { list, .. } = step
            && needed.remove(list)
        {
            needed.extend(step.reads());
        }
    }
    needed
}

/// How much of a record or a fact must be alive for it to count as alive itself.
#[derive(Clone, Copy)]
enum Alive {
    AnyPart,
    AllParts,
}

impl Alive {
    fn has(self, carried: &BTreeSet<Reg>, mut parts: impl Iterator<Item = Option<Reg>>) -> bool {
        let is_carried = |part: Option<Reg>| part.is_some_and(|reg| carried.contains(&reg));
        match self {
            Self::AnyPart => parts.any(is_carried),
            Self::AllParts => parts.all(is_carried),
        }
    }

    /// Adds the registers that these were unpacked or opened from, by some steps.
    fn carried(self, mut carried: BTreeSet<Reg>, steps: &[Step]) -> BTreeSet<Reg> {
        for step in steps.iter().rev() {
            let is_carried = match step {
                Step::Unpack { tagged, .. } => carried.contains(tagged),
                Step::Open { fields, .. } => self.has(&carried, fields.iter().copied()),
                _ => false,
            };
            carried.extend(is_carried.then(|| step.reads()).into_iter().flatten());
        }
        carried
    }

    fn has_record(self, carried: &BTreeSet<Reg>, key: &[Option<Reg>], payload: Reg) -> bool {
        let is_told_by_payload = payload.1 == Class::Word || matches!(self, Self::AnyPart);
        is_told_by_payload && carried.contains(&payload)
            || self.has(carried, key.iter().flatten().map(|&reg| Some(reg)))
    }

    /// Whether a step is a loop whose values are no longer told apart.
    fn is_spent(self, carried: &BTreeSet<Reg>, step: &Step) -> bool {
        match step {
            Step::Words { word, .. } => !carried.contains(word),
            Step::Each { key, payload, first_only: false, .. } => !self.has_record(carried, key, *payload),
            _ => false,
        }
    }
}

/// Before each lookup, if a loop since the last such step has left nothing of its own alive. Before one of the `long_loops` and
/// work on a large set too, and there it is enough that a part is dead, also of the source's key.
pub fn pass_over_repeats(steps: &mut Vec<Step>, source: Option<&Source>, long_loops: &[Reg], may_wait: bool) {
    // A gathered list may come from another rank in pieces, which nothing would tell apart.
    if may_wait && steps.iter().any(|step| matches!(step, Step::Gather { .. })) {
        return;
    }
    let (mut since, mut at, mut tried) = (0, 0, Vec::new());
    while at < steps.len() {
        let saves_lookups =
            is_lookup(&steps[at]) && steps[at..].iter().filter(|it| is_lookup(it)).count() >= FEWEST_LOOKUPS_SAVED;
        // The step after an errand's route is all that its message runs.
        let is_sent = steps[..at].last().is_some_and(Step::sends_errand);
        let mut if_large = fanned_out(&steps[at..]);
        if_large.retain(|set| !tried.contains(set) && !is_sent);
        let is_long = matches!(&steps[at], Step::Each { payload, .. } if long_loops.contains(payload));
        if saves_lookups || is_long || !if_large.is_empty() {
            let needed = deciding(steps, at);
            let may_repeat = |alive: Alive, source: Option<&Source>| {
                let carried = alive.carried(needed.clone(), &steps[..at]);
                steps[since..at].iter().any(|step| alive.is_spent(&carried, step))
                    || source.is_some_and(|it| !alive.has_record(&carried, &it.key, it.payload))
            };
            let regs = || needed.iter().copied().collect();
            let has_dead_part = || may_repeat(Alive::AllParts, source.filter(|_| since == 0));
            if saves_lookups && may_repeat(Alive::AnyPart, None) || is_long && has_dead_part() {
                steps.insert(at, Step::Distinct { regs: regs(), if_large: Vec::new() });
                (since, at) = (at + 1, at + 1);
            } else if !if_large.is_empty() && has_dead_part() {
                tried.extend(&if_large);
                steps.insert(at, Step::Distinct { regs: regs(), if_large });
                at += 1;
            }
        }
        at += 1;
    }
}
