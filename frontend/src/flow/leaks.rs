//! Refuses a recursion that would keep a lattice's value which may yet be replaced.
//!
//! Such a value is *provisional*, and so is all that is worked out from it. It may be tested, may go into the last column
//! of a lattice, and may pass through the compiler's own relations on its way there.

use rustc_hash::FxHashMap;

use crate::binding::{Binder, stored_vars};
use crate::core::{Arg, Atom, Literal, Program, RelId, Rule, Stratum};
use crate::diagnostic::Diagnostic;
use crate::source::Span;

/// Where a provisional value came from: its lattice, and the clauses on the way.
#[derive(Clone)]
struct Trail {
    lattice: RelId,
    steps: Vec<(Span, String)>,
}

impl Trail {
    fn then(&self, span: Span, text: String) -> Self {
        let mut trail = self.clone();
        trail.steps.extend(self.steps.iter().all(|(other, _)| *other != span).then_some((span, text)));
        trail
    }
}

type Provisional = FxHashMap<(RelId, usize), Trail>;

fn trail_of<'a>(args: impl IntoIterator<Item = &'a Arg>, trails: &[Option<Trail>]) -> Option<Trail> {
    args.into_iter().find_map(|arg| trails[arg.var()?.index()].clone())
}

/// By variable.
fn trails(program: &Program, binder: &Binder, rule: &Rule, columns: &Provisional) -> Vec<Option<Trail>> {
    let mut trails: Vec<Option<Trail>> = vec![None; rule.var_count as usize];
    let is_source = |atom: &Atom, column: usize| columns.contains_key(&(atom.rel, column));
    for (at, atom) in rule.roots() {
        for (column, var) in atom.args.iter().enumerate().filter_map(|(column, arg)| Some((column, arg.var()?))) {
            if let Some(trail) = columns.get(&(atom.rel, column)) {
                let text = format!("this reads a value of `{}`", program.shown(trail.lattice).name);
                trails[var.index()] =
                    Some(if trail.steps.is_empty() { trail.then(rule.clauses[at], text) } else { trail.clone() });
            }
        }
    }
    let (order, roots) = (binder.order(rule, (0..rule.body.len()).collect(), &mut stored_vars(rule)), rule.roots());
    loop {
        let (before, mut bound) = (trails.iter().flatten().count(), stored_vars(rule));
        let looks_up = |atom: &Atom| {
            let keys = atom.args.iter().enumerate().filter(|&(column, _)| !is_source(atom, column));
            trail_of(keys.map(|(_, arg)| arg).chain(&atom.id.map(Arg::Var)), &trails)
        };
        // What an atom binds with no help from a provisional value stands by itself.
        let settled =
            Vec::from_iter(roots.iter().filter(|(_, it)| looks_up(it).is_none()).flat_map(|(_, it)| it.vars()));
        let mut found = Vec::new();
        for &at in &order {
            let (trail, mut vars) = match &rule.body[at] {
                Literal::Match(atom) if roots.iter().any(|&(root, _)| root == at) => {
                    (looks_up(atom), rule.body[at].vars().collect())
                }
                Literal::Match(atom) => (trail_of(&atom.id.map(Arg::Var), &trails), rule.body[at].vars().collect()),
                Literal::Absent(_) => continue,
                Literal::Call(call) => {
                    let results = call.builtin().map_or(0, |builtin| builtin.results());
                    let (inputs, results) = call.args.split_at(call.args.len() - results);
                    let mut outputs = Vec::from_iter(rule.body[at].vars().filter(|var| !bound[var.index()]));
                    outputs.iter().for_each(|var| bound[var.index()] = true);
                    outputs.extend(results.iter().filter_map(Arg::var).filter(|_| trail_of(inputs, &trails).is_some()));
                    (trail_of(&call.args, &trails), outputs)
                }
            };
            vars.retain(|var| rule.body[at].matched().is_none() || !settled.contains(var));
            found.extend(trail.map(|trail| (trail.then(rule.clauses[at], "it flows through this".into()), vars)));
        }
        for (trail, vars) in found {
            vars.into_iter().for_each(|var| _ = trails[var.index()].get_or_insert_with(|| trail.clone()));
        }
        if trails.iter().flatten().count() == before {
            return trails;
        }
    }
}

fn refusal(program: &Program, rule: &Rule, trail: Trail, (rel, column): (RelId, usize)) -> Diagnostic {
    let (lattice, keeper) = (&program.shown(trail.lattice).name, &program.shown(rel).name);
    let keeper = match program.relation(rel).join {
        _ if keeper.starts_with('$') => "a list".into(),
        Some(_) => format!("a key of `{keeper}`"),
        None => format!("`{keeper}`"),
    };
    let message = format!("{keeper} would keep a value of the lattice `{lattice}` that may yet be replaced");
    let steps = trail.steps.into_iter().filter(|(span, _)| *span != rule.origin);
    steps
        .fold(Diagnostic::error(rule.origin, message), |error, (span, text)| error.label(span, text))
        .label(rule.origin, format!("this rule puts it in column {} of {keeper}", column + 1))
        .help(format!(
            "inside the recursion through `{lattice}`, its value may flow only into tests and the last column of a lattice"
        ))
}

fn leak(program: &Program, binder: &Binder, stratum: &Stratum) -> Option<Diagnostic> {
    let lattices = stratum.written().into_iter().filter(|&rel| program.relation(rel).join.is_some());
    let last = |rel: RelId| (rel, program.relation(rel).signature.arity - 1);
    let mut columns =
        Provisional::from_iter(lattices.map(|lattice| (last(lattice), Trail { lattice, steps: Vec::new() })));
    loop {
        let before = columns.len();
        for rule in stratum.all_rules().filter(|_| before > 0) {
            let mut trails = trails(program, binder, rule, &columns);
            for head in &rule.heads {
                let relation = program.relation(head.rel);
                for (column, arg) in head.args.iter().enumerate() {
                    let Some(trail) = trail_of([arg], &trails) else { continue };
                    head.id.into_iter().for_each(|id| trails[id.index()] = Some(trail.clone()));
                    let is_own = program.shown(head.rel).is_helper();
                    if relation.has_drafts() {
                        continue;
                    } else if is_own || relation.join.is_some() && last(head.rel).1 == column {
                        columns.entry((head.rel, column)).or_insert(trail);
                    } else {
                        return Some(refusal(program, rule, trail, (head.rel, column)));
                    }
                }
            }
        }
        if columns.len() == before {
            return None;
        }
    }
}

pub fn leaks(program: &Program) -> Vec<Diagnostic> {
    let binder = Binder::of(program);
    program.strata.iter().filter_map(|stratum| leak(program, &binder, stratum)).collect()
}
