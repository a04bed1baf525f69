//! Runs each stratum to its fixed point: every rule once, and then again from each fact that is new.

use rustc_hash::FxHashMap;
use slog_frontend::builtin::Fold;
use slog_frontend::core::{Aggregate, Program, RelId, Rule, Stratum};
use slog_frontend::term::Value;

use crate::database::{Database, parts};
use crate::matcher::{Env, Matcher};
use crate::{Fault, Guard};

type Interpreter<'a> = Matcher<'a, Database>;

/// Returns the database as far as it got, and what stopped it, if anything did.
pub fn run(program: &Program, database: Database, guard: Guard) -> (Database, Result<(), Fault>) {
    let mut interpreter = Matcher::new(program, database, guard);
    let outcome = program.strata.iter().try_for_each(|stratum| saturate(&mut interpreter, stratum));
    (interpreter.facts, outcome)
}

fn saturate<'a>(interpreter: &mut Interpreter<'a>, stratum: &'a Stratum) -> Result<(), Fault> {
    stratum.aggregates.iter().try_for_each(|aggregate| fold(&mut interpreter.facts, aggregate))?;
    let mut readers: FxHashMap<RelId, Vec<(&Rule, usize)>> = FxHashMap::default();
    for rule in &stratum.rules {
        for (at, literal) in rule.body.iter().enumerate() {
            literal.matched().iter().for_each(|atom| readers.entry(atom.rel).or_default().push((rule, at)));
        }
    }
    let mut fired = interpreter.facts.history.len();
    stratum.rules.iter().try_for_each(|rule| fire(interpreter, rule, None))?;
    // For each gate, how many of its candidates it has seen.
    let mut seen: Vec<Vec<usize>> = stratum.gates.iter().map(|level| vec![0; level.len()]).collect();
    loop {
        while let Some(&fact) = interpreter.facts.history.get(fired) {
            fired += 1;
            let rel = parts(&interpreter.facts.terms, fact).map(|(rel, _)| rel);
            for &(rule, at) in rel.and_then(|rel| readers.get(&rel)).into_iter().flatten() {
                fire(interpreter, rule, Some((at, fact)))?;
            }
        }
        let mut round = Vec::new();
        for (level, seen) in stratum.gates.iter().zip(&mut seen) {
            for (gate, seen) in level.iter().zip(seen) {
                let candidates = gate.atoms().next().map_or(&[][..], |atom| interpreter.facts.facts(atom.rel));
                round.extend(candidates[std::mem::replace(seen, candidates.len())..].iter().map(|&fact| (gate, fact)));
            }
            if !round.is_empty() {
                break;
            }
        }
        if round.is_empty() {
            return Ok(());
        }
        round.into_iter().try_for_each(|(gate, fact)| fire(interpreter, gate, Some((0, fact))))?;
    }
}

/// Fires a rule on all the facts, or with one literal standing for one fact.
fn fire<'a>(interpreter: &mut Interpreter<'a>, rule: &'a Rule, trigger: Option<(usize, Value)>) -> Result<(), Fault> {
    let mut env: Option<Env> = Some(vec![None; rule.var_count as usize]);
    let mut waiting: Vec<usize> = (0..rule.body.len()).collect();
    if let Some((at, fact)) = trigger {
        env = env.and_then(|env| interpreter.bind(rule.body[waiting.remove(at)].matched()?, fact, &env));
    }
    let Some(env) = env else { return Ok(()) };
    interpreter.solve(rule, &waiting, &env, &mut |interpreter, env| {
        let mut env = env.clone();
        for head in &rule.heads {
            let fields = interpreter.values(&head.args, &env);
            let fact = interpreter.facts.insert(head.rel, &fields);
            head.id.iter().for_each(|id| env[id.index()] = Some(fact));
        }
        Ok(())
    })
}

fn fold(database: &mut Database, aggregate: &Aggregate) -> Result<(), Fault> {
    let mut totals: FxHashMap<Vec<Value>, i128> = FxHashMap::default();
    for (_, fields) in database.facts(aggregate.source).iter().filter_map(|&fact| parts(&database.terms, fact)) {
        let term = if aggregate.fold == Fold::Count { Some(1) } else { fields.last().and_then(|last| last.as_int()) };
        let Some(term) = term.map(i128::from) else { continue };
        let group = aggregate.group.iter().map(|&column| fields[column]).collect();
        totals.entry(group).and_modify(|total| *total = aggregate.fold.combine(*total, term)).or_insert(term);
    }
    for (mut row, total) in totals {
        row.push(i64::try_from(total).ok().and_then(Value::int).ok_or(Fault::Overflow(aggregate.origin))?);
        database.insert(aggregate.result, &row);
    }
    Ok(())
}
