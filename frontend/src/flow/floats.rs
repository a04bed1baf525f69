//! Finds the columns that may hold floats. A program with none keeps narrow words, and only where there are none can `+`
//! and `-` run backwards without changing the answer.

use crate::binding::Binder;
use crate::builtin::{Builtin, TextOp};
use crate::core::{Arg, Callee, Literal, Program, Rule};
use crate::fold::Fold;

fn makes_floats(rule: &Rule) -> bool {
    let builtins = rule.calls().filter_map(|call| call.builtin());
    rule.args().any(|arg| matches!(arg, Arg::Float(_))) || builtins.into_iter().any(Builtin::makes_floats)
}

/// For each variable of a stored rule, whether it can be a float in a match.
pub fn float_vars(program: &Program, binder: &Binder, rule: &Rule) -> Vec<bool> {
    let mut floats: Vec<Option<bool>> = vec![None; rule.var_count as usize];
    for atom in rule.atoms() {
        let columns = atom.args.iter().zip(&program.relation(atom.rel).floats);
        for (var, &may_be) in columns.filter_map(|(arg, may_be)| Some((arg.var()?, may_be))) {
            *floats[var.index()].get_or_insert(true) &= may_be;
        }
        atom.id.into_iter().for_each(|id| floats[id.index()] = Some(false));
    }
    let mut bound: Vec<bool> = floats.iter().map(Option::is_some).collect();
    for at in binder.order(rule, (0..rule.body.len()).collect(), &mut bound) {
        let Literal::Call(call) = &rule.body[at] else { continue };
        let is_float =
            |arg: &Arg| arg.var().map_or(matches!(arg, Arg::Float(_)), |var| floats[var.index()] == Some(true));
        let may_be = match call.callee {
            Callee::Builtin(builtin) if builtin.makes_floats() => true,
            Callee::Builtin(Builtin::Text(op)) => op == TextOp::ToNumber,
            Callee::Builtin(builtin) => !builtin.makes_integers() && call.args.iter().any(is_float),
            Callee::Computed(_) | Callee::Node(_) => program.has_floats,
        };
        call.args.iter().filter_map(Arg::var).for_each(|var| _ = floats[var.index()].get_or_insert(may_be));
    }
    floats.into_iter().map(|may_be| may_be == Some(true)).collect()
}

/// Extends what the relations say of their given facts to all that can be derived.
pub fn infer_floats(program: &mut Program) {
    let aggregates = Vec::from_iter(program.strata.iter().flat_map(|stratum| stratum.aggregates.clone()));
    let rules = || program.rules().chain(program.computed.iter().flat_map(|computed| &computed.rules));
    let nodes = Vec::from_iter(rules().flat_map(Rule::nodes));
    program.has_floats = program.relations.iter().any(|relation| relation.floats.contains(&true))
        || rules().any(makes_floats)
        || aggregates.iter().any(|aggregate| aggregate.fold == Fold::Mean);
    if !program.has_floats {
        return;
    }
    for rel in nodes {
        program.relations[rel.index()].floats.fill(true);
    }
    loop {
        let (binder, mut found) = (Binder::of(program), Vec::new());
        for rule in program.rules() {
            let floats = float_vars(program, &binder, rule);
            let is_float = |arg: &Arg| arg.var().map_or(matches!(arg, Arg::Float(_)), |var| floats[var.index()]);
            for head in &rule.heads {
                found.extend((0..head.args.len()).filter(|&at| is_float(&head.args[at])).map(|at| (head.rel, at)));
            }
        }
        for aggregate in &aggregates {
            let source = &program.relation(aggregate.source).floats;
            let total = aggregate.fold == Fold::Mean || aggregate.fold != Fold::Count && source.last() == Some(&true);
            let columns = aggregate.group.iter().map(|&column| source[column]).chain([total]).enumerate();
            found.extend(columns.filter(|&(_, may_be)| may_be).map(|(at, _)| (aggregate.result, at)));
        }
        for pause in program.pauses() {
            // A fold moves its columns about.
            let may_be = program.relation(pause.source).floats.contains(&true);
            found.extend(
                (0..program.relation(pause.result).floats.len()).filter(|_| may_be).map(|at| (pause.result, at)),
            );
        }
        found.retain(|&(rel, column)| !program.relation(rel).floats[column]);
        if found.is_empty() {
            return;
        }
        found.into_iter().for_each(|(rel, column)| program.relations[rel.index()].floats[column] = true);
    }
}
