//! Cuts a rule at each `!`. The first part asserts the request and saves, in a midpoint fact, the variables that the
//! rest still needs; the rest starts from that fact, so an answer finds its caller with one lookup.

use super::check::run_all;
use super::flatten::{Action, Flat, Item, inputs};
use super::{Lowered, Schema};
use crate::binding::Binder;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Callee, Literal, Rule, Var};
use crate::diagnostic::Diagnostic;

fn request(item: &Item) -> Option<(usize, &[Atom])> {
    if let Action::Request { number, facts } = &item.action { Some((*number, facts)) } else { None }
}

pub fn cut(flat: Flat, binder: &Binder, schema: &mut Schema, warnings: &mut Vec<Diagnostic>) -> Lowered<Vec<Rule>> {
    let cutter = Cutter { binder, var_count: flat.vars.len() };
    let rule = |items: &[Item], heads: Vec<Atom>| {
        let (body, clauses) = items.iter().filter_map(|item| Some((item.literal()?.clone(), item.span))).unzip();
        Rule { body, heads, var_count: flat.vars.len() as u32, origin: flat.origin, clauses }
    };
    let (mut items, mut rules) = (flat.items.clone(), Vec::new());
    while let Some(first) = cutter.bring_forward(&mut items)? {
        let (stage, bound) = cutter.run(&items[..first], None);
        let members = cutter.neighbours(&items, first, &bound);
        if schema.relations[facts_of(&items[first]).last().map_or(0, |fact| fact.rel.index())].listed {
            warnings.extend(late_guards(&items, first, &bound));
        }
        let select = |positions: &[usize]| positions.iter().map(|&at| items[at].clone()).collect::<Vec<_>>();
        let (mut taken, mut heads) = (stage.clone(), Vec::new());
        for (at, own) in &members {
            // One request's own lookups must not hold back its neighbours.
            if members.iter().any(|(_, own)| !own.is_empty()) {
                rules.push(rule(&select(&[&stage[..], own].concat()), facts_of(&items[*at]).to_vec()));
            }
            taken.extend(own.iter().chain([at]));
            heads.extend_from_slice(facts_of(&items[*at]));
        }
        let done = select(&taken);
        let mut rest = select(&(0..items.len()).filter(|at| !taken.contains(at)).collect::<Vec<_>>());
        let needed: Vec<Var> = rest.iter().flat_map(Item::vars).chain(inputs(&flat.heads)).collect();
        let mut live: Vec<Var> = done.iter().flat_map(Item::vars).filter(|var| needed.contains(var)).collect();
        live.sort_unstable();
        live.dedup();
        let midpoint = Atom {
            rel: schema.helper("midpoint", live.len()),
            id: None,
            args: live.into_iter().map(Arg::Var).collect(),
        };
        schema.midpoints.insert(midpoint.rel);
        heads.push(midpoint.clone());
        rules.push(rule(&done, heads));
        rest.insert(
            0,
            Item {
                action: Action::Test(Literal::Match(midpoint)),
                span: items[first].span,
                clause: usize::MAX,
                serves: None,
            },
        );
        items = rest;
    }
    rules.push(rule(&items, flat.heads.clone()));
    Ok(rules)
}

fn facts_of(item: &Item) -> &[Atom] {
    request(item).map_or(&[], |(_, facts)| facts)
}

struct Cutter<'a> {
    binder: &'a Binder<'a>,
    var_count: usize,
}

impl Cutter<'_> {
    /// Those of `items` that can run, in reading order, and what is then bound.
    fn run(&self, items: &[Item], bound: Option<&[bool]>) -> (Vec<usize>, Vec<bool>) {
        let mut bound = bound.map_or(vec![false; self.var_count], <[bool]>::to_vec);
        let mut order = run_all(items, self.binder, &mut bound);
        order.sort_unstable();
        (order, bound)
    }

    /// Moves the clauses that the first request needs to before it, and returns its position.
    fn bring_forward(&self, items: &mut Vec<Item>) -> Lowered<Option<usize>> {
        for _ in 0..=items.len() * items.len() {
            let Some(first) = items.iter().position(|item| request(item).is_some()) else { return Ok(None) };
            let (_, bound) = self.run(&items[..first], None);
            let mut needed = inputs(facts_of(&items[first]));
            needed.retain(|var| !bound[var.index()]);
            if needed.is_empty() {
                return Ok(Some(first));
            }
            let order = run_all(items, self.binder, &mut vec![false; self.var_count]);
            let binder_of = |var: Var| order.iter().copied().find(|&at| items[at].vars().contains(&var));
            // A built-in before the request may itself be waiting for a later clause.
            let mut next = 0;
            let late = loop {
                let Some(at) = needed.get(next).and_then(|&var| binder_of(var)) else { break None };
                if at > first {
                    break Some(at);
                }
                let more: Vec<Var> =
                    items[at].vars().into_iter().filter(|var| !bound[var.index()] && !needed.contains(var)).collect();
                needed.extend(more);
                next += 1;
            };
            let Some(late) = late else { break };
            let (own, other) = (items[first].clause, items[late].clause);
            if own == other {
                items[first..=late].rotate_right(1);
            } else {
                let moved: Vec<Item> = items.extract_if(first.., |item| item.clause == other).collect();
                let start = items.iter().position(|item| item.clause == own).unwrap_or(first);
                items.splice(start..start, moved);
            }
        }
        let span = items.iter().find(|item| request(item).is_some()).map(|item| item.span).unwrap_or_default();
        Err(Diagnostic::error(span, "this `!` fact needs a value that only its own answer could give"))
    }

    /// The requests that are asserted with the one at `first`, each with the items that work out its arguments.
    fn neighbours(&self, items: &[Item], first: usize, bound: &[bool]) -> Vec<(usize, Vec<usize>)> {
        let mut members = vec![(first, Vec::new())];
        for (at, item) in items.iter().enumerate().skip(first + 1) {
            let asks = |other: &Item| other.clause == item.clause && request(other).is_some();
            if matches!(item.action, Action::Barrier) || !items[first..].iter().any(asks) {
                break;
            }
            let Some((number, facts)) = request(item) else { continue };
            let (own, between): (Vec<usize>, Vec<usize>) =
                (first..at).partition(|&other| items[other].serves == Some(number));
            let own_items: Vec<Item> = own.iter().map(|&at| items[at].clone()).collect();
            let (ran, then_bound) = self.run(&own_items, Some(bound));
            let awaited: Vec<Var> =
                between.iter().flat_map(|&at| items[at].vars()).filter(|var| !bound[var.index()]).collect();
            let is_independent = ran.len() == own.len()
                && own_items
                    .iter()
                    .all(|item| request(item).is_none() && item.vars().iter().all(|var| !awaited.contains(var)))
                && inputs(facts).iter().all(|var| then_bound[var.index()]);
            if is_independent {
                members.push((at, own));
            } else if members.iter().all(|&(member, _)| items[member].clause != item.clause) {
                break;
            }
        }
        members
    }
}

fn late_guards(items: &[Item], first: usize, bound: &[bool]) -> Vec<Diagnostic> {
    let is_guard = |item: &&Item| match item.literal() {
        Some(literal @ Literal::Call(call)) => {
            matches!(call.callee, Callee::Builtin(builtin) if builtin.results() == 0 && builtin != Builtin::IsList)
                && literal.vars().all(|var| bound[var.index()])
        }
        _ => false,
    };
    let warn = |guard: &Item| {
        Diagnostic::warning(guard.span, "this test is read after a `!` that it could guard")
            .label(items[first].span, "this is asserted whether or not")
            .label(guard.span, "this test holds")
            .help("a body is read towards its arrow: put the test further from the arrow than the `!`")
    };
    items[first..].iter().filter(is_guard).map(warn).collect()
}
