//! A variable that nothing more reads has done its work, and its other values can only repeat what follows. Where the steps
//! show such a variable, this stops its loop at the first match. What that leaves is for `repeats`.

use std::cell::OnceCell;

use super::ir::{Kernel, OnOverflow, Reg, Step, for_each_step, live};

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
