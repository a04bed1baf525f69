//! A variable that nothing more reads has done its work, and its other values can only repeat what follows. Where the steps
//! show such a variable, this stops its loop at the first match, or else has repeats passed over.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use super::ir::{Class, Kernel, OnOverflow, Reg, Source, Step, for_each_step, live};

/// Finding a repeat costs about one lookup, so it must save more.
const FEWEST_LOOKUPS_SAVED: usize = 2;

/// Whether skipping some of its matches loses nothing but those. A step that `may_wait` for another rank is taken up again
/// in a later call, which cannot start inside another step.
pub fn only_matches(step: &Step, may_wait: bool) -> bool {
    match step {
        Step::Compute { .. } | Step::Unpack { .. } | Step::Pack { .. } | Step::Between { .. } if may_wait => false,
        Step::Compute { overflow, .. } => *overflow == OnOverflow::Skip,
        Step::Unless(steps) => steps.iter().all(|step| only_matches(step, may_wait)),
        Step::Route { .. } | Step::Call { .. } | Step::Gather { .. } => false,
        Step::Intern { .. } | Step::Insert { .. } | Step::Yield(_) => false,
        _ => true,
    }
}

/// Wraps each run of steps that starts with a loop, and gives nothing to those after it.
pub fn stop_at_first_match(steps: &mut Vec<Step>, may_wait: bool) {
    // By how many steps are left, which wrapping those before them does not change.
    let (mut start, lives) = (0, vec![OnceCell::new(); steps.len()]);
    while start < steps.len() {
        let is_first_only =
            matches!(steps[start], Step::Each { first_only: true, .. } | Step::Chunks { first_only: true, .. });
        let longest = if steps[start].is_loop() && !is_first_only {
            steps[start..].iter().take_while(|it| only_matches(it, may_wait)).count()
        } else {
            0
        };
        let is_closed = |&end: &usize| {
            let needed = lives[steps.len() - end].get_or_init(|| live(&steps[end..]));
            steps[start..end].iter().flat_map(Step::writes).all(|reg| !needed.contains(&reg))
        };
        if let Some(end) = (start + 1..=start + longest).find(is_closed) {
            // One match is all the work, so there is nothing left to share.
            let inner = steps.drain(start..end).filter(|step| !matches!(step, Step::Share(_))).collect();
            steps.insert(start, Step::Exists(inner));
        }
        start += 1;
    }
}

fn is_lookup(step: &Step) -> bool {
    matches!(step, Step::Find { .. } | Step::Each { .. } | Step::Between { .. } | Step::Gather { .. })
}

/// The sets whose words some last steps go through, if they start so and look nothing up.
fn fanned_out(steps: &[Step]) -> Vec<Reg> {
    let looped = steps.windows(2).filter_map(|pair| match pair {
        [Step::Chunks { all, .. }, Step::Words { .. }] => Some(all[0]),
        _ => None,
    });
    let is_tail = matches!(steps, [Step::Chunks { .. }, ..]) && !steps.iter().any(is_lookup);
    let is_given = |set: &Reg| set.1 != Class::Chunk && steps.iter().all(|step| !step.writes().contains(set));
    looped.take_while(|_| is_tail).filter(is_given).collect()
}

/// Before each lookup, and before the last loops, if a loop since the last such step has left nothing of its own alive.
pub fn pass_over_repeats(steps: &mut Vec<Step>, source: Option<&Source>, may_wait: bool) {
    // A gathered list may come from another rank in pieces, which nothing would tell apart.
    if may_wait && steps.iter().any(|step| matches!(step, Step::Gather { .. })) {
        return;
    }
    let (mut since, mut at) = (0, 0);
    while at < steps.len() {
        let saves_lookups =
            is_lookup(&steps[at]) && steps[at..].iter().filter(|it| is_lookup(it)).count() >= FEWEST_LOOKUPS_SAVED;
        let if_large = fanned_out(&steps[at..]);
        if !saves_lookups && if_large.is_empty() {
            at += 1;
            continue;
        }
        let mut needed = BTreeSet::<Reg>::from_iter(live(&steps[at..]));
        // Gathered lists reuse their addresses, so one is known by what it was gathered from.
        for step in steps[..at].iter().rev() {
            if let Step::Gather { list, .. } = step
                && needed.remove(list)
            {
                needed.extend(step.reads());
            }
        }
        let mut carried = needed.clone();
        for step in steps[..at].iter().rev().filter(|step| !step.is_loop()) {
            if matches!(step, Step::Unpack { .. } | Step::Open { .. })
                && step.writes().iter().any(|reg| carried.contains(reg))
            {
                carried.extend(step.reads());
            }
        }
        let is_spent = |step: &Step| {
            let is_many = matches!(step, Step::Words { .. } | Step::Each { first_only: false, .. });
            is_many && step.writes().iter().all(|reg| !carried.contains(reg))
        };
        // Groups that differ only in that may have the same interned set.
        let has_spent_key = || source.iter().flat_map(|it| it.key.iter().flatten()).any(|reg| !carried.contains(reg));
        if steps[since..at].iter().any(is_spent) || since == 0 && !saves_lookups && has_spent_key() {
            steps.insert(at, Step::Distinct { regs: needed.into_iter().collect(), if_large });
            (since, at) = (at + 1, at + 1);
        }
        at += 1;
    }
}

/// Leaves the words of keys that no step reads where they are.
pub fn drop_unread_words(kernel: &mut Kernel) {
    let mut is_read = vec![false; kernel.reg_count as usize];
    for_each_step(&mut kernel.steps, &mut |step| {
        step.reads().into_iter().for_each(|reg| is_read[reg.0 as usize] = true)
    });
    let clear =
        |key: &mut [Option<Reg>]| key.iter_mut().for_each(|reg| _ = reg.take_if(|reg| !is_read[reg.0 as usize]));
    kernel.source.iter_mut().for_each(|source| clear(&mut source.key));
    for_each_step(&mut kernel.steps, &mut |step| {
        if let Step::Each { key, .. } | Step::Between { key, .. } = step {
            clear(key);
        }
    });
}
