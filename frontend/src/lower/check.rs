//! Refuses a rule whose body leaves a variable unbound.

use super::Schema;
use super::flatten::{Action, Flat, Item, inputs};
use crate::binding::{Binder, bound_args};
use crate::core::{Callee, Literal, Var};
use crate::diagnostic::Diagnostic;

/// Runs every item that can come to run. Returns their positions in the order that they ran.
pub fn run_all(items: &[Item], binder: &Binder, bound: &mut [bool]) -> Vec<usize> {
    let mut unasserted = vec![false; bound.len()];
    for item in items {
        if let Action::Request { facts, .. } = &item.action {
            facts.iter().filter_map(|fact| fact.id).for_each(|id| unasserted[id.index()] = true);
        }
    }
    let (mut waiting, mut order): (Vec<usize>, _) = ((0..items.len()).collect(), Vec::new());
    loop {
        let is_ready = |item: &Item| match &item.action {
            Action::Test(literal) => {
                let awaits_request = literal.vars().any(|var| unasserted[var.index()] && !bound[var.index()]);
                !awaits_request && binder.can_run(literal, bound)
            }
            Action::Request { facts, .. } => inputs(facts).iter().all(|var| bound[var.index()]),
            Action::Barrier => true,
        };
        let Some(slot) = waiting.iter().position(|&at| is_ready(&items[at])) else { return order };
        let at = waiting.remove(slot);
        items[at].vars().iter().for_each(|var| bound[var.index()] = true);
        order.push(at);
    }
}

pub fn unbound(flat: &Flat, binder: &Binder, schema: &Schema) -> Vec<Diagnostic> {
    let mut bound = vec![false; flat.vars.len()];
    let order = run_all(&flat.items, binder, &mut bound);
    let named = |vars: Vec<Var>| {
        let mut names: Vec<_> =
            vars.iter().filter(|var| !bound[var.index()]).map(|var| &flat.vars[var.index()]).collect();
        names.dedup();
        names.into_iter().filter_map(|(name, span)| Some((name.clone()?, *span))).collect::<Vec<_>>()
    };
    let not_bound = |(name, span), role| {
        Diagnostic::error(span, format!("`{name}` is used in {role}, but the body does not bind it"))
    };
    let (mut errors, mut vague) = (Vec::new(), Vec::new());
    let stuck = flat.items.iter().enumerate().filter(|(at, _)| !order.contains(at)).map(|(_, item)| item);
    for item in stuck {
        let names = named(item.vars());
        match &item.action {
            Action::Test(Literal::Call(call)) if call.negated.is_none() => {
                let (name, needs) = match call.callee {
                    Callee::Builtin(builtin) if builtin.is_reversible() => {
                        (schema.builtin_name(builtin), "all but one of its arguments")
                    }
                    Callee::Builtin(builtin) if builtin.results() == 0 => {
                        (schema.builtin_name(builtin), "all of its arguments")
                    }
                    Callee::Builtin(builtin) => (schema.builtin_name(builtin), "all but its results"),
                    Callee::Computed(index) => {
                        (&*schema.computed[index as usize].signature.name, "what its own rules need")
                    }
                    Callee::Node(_) => unreachable!("a stored rule's patterns are still atoms"),
                };
                let given = bound_args(call, &bound).iter().filter(|&&given| given).count();
                let list: Vec<String> = names.iter().map(|(name, _)| format!("`{name}`")).collect();
                let message = match () {
                    () if name.starts_with('$') => {
                        format!("nothing binds the list {} that is spliced here", list.join(", "))
                    }
                    () if list.is_empty() => format!("`{name}` cannot run with only {given} of its arguments bound"),
                    () => format!("`{name}` cannot run: no order of the body binds {}", list.join(" or ")),
                };
                let error = Diagnostic::error(item.span, message).help(format!("other clauses must bind {needs}"));
                if list.is_empty() { &mut vague } else { &mut errors }.push(error);
            }
            action => {
                let role = if item.literal().is_some() { "a negation or an aggregate" } else { "a `!` fact" };
                errors.extend(names.into_iter().map(|name| not_bound(name, role)));
                if !matches!(action, Action::Barrier) {
                    vague.push(Diagnostic::error(item.span, "the body does not bind all that this clause needs"));
                }
            }
        }
    }
    if order.len() == flat.items.len() {
        errors.extend(named(inputs(&flat.heads)).into_iter().map(|name| not_bound(name, "a head")));
    }
    // A clause that lacks only unnamed values is usually stuck behind one that lacks a variable.
    if errors.is_empty() { vague.into_iter().take(1).collect() } else { errors }
}
