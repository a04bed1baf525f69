//! Runs each stratum to its fixed point: every rule once, and then again from each fact that is new.

use rustc_hash::FxHashMap;
use slog_frontend::core::{Aggregate, Pause, Program, RelId, Rule, Stratum, Task, chosen};
use slog_frontend::fold::{Fold, Total};
use slog_frontend::source::Span;
use slog_frontend::term::Value;
use slog_numbers::Number;

use crate::database::{Database, parts};
use crate::matcher::{Env, Matcher};
use crate::{Fault, Guard};

type Interpreter<'a> = Matcher<'a, Database>;

pub struct Ending {
    /// As far as it got.
    pub database: Database,
    pub outcome: Result<(), Fault>,
    /// The clauses that met only values of the wrong type, each with one of those.
    pub misfits: Vec<(Span, Value)>,
}

pub fn run(program: &Program, database: Database, guard: Guard) -> Ending {
    let mut interpreter = Matcher::new(program, database, guard);
    let outcome = program.strata.iter().try_for_each(|stratum| {
        // A value that is later replaced must not end the run, so only the final ones are tried for overflows.
        interpreter.skips_overflows = stratum.written().iter().any(|&rel| program.relation(rel).join.is_some());
        saturate(&mut interpreter, stratum)?;
        let has_skipped = std::mem::take(&mut interpreter.skips_overflows);
        stratum.all_rules().filter(|_| has_skipped).try_for_each(|rule| check(&mut interpreter, rule))
    });
    let misfits = interpreter.misfits.iter().filter_map(|(&clause, &value)| Some((clause, value?))).collect();
    Ending { database: interpreter.facts, outcome, misfits }
}

fn check<'a>(interpreter: &mut Interpreter<'a>, rule: &'a Rule) -> Result<(), Fault> {
    let (body, env) = (Vec::from_iter(0..rule.body.len()), vec![None; rule.var_count as usize]);
    interpreter.solve(rule, &body, &env, &mut |_, _| Ok(()))
}

/// Fails if one of these rules has a match that overflows.
pub fn check_overflows(program: &Program, database: Database, rules: &[&Rule], guard: Guard) -> Result<(), Fault> {
    let mut interpreter = Matcher::new(program, database, guard);
    rules.iter().try_for_each(|rule| check(&mut interpreter, rule))
}

fn saturate<'a>(interpreter: &mut Interpreter<'a>, stratum: &'a Stratum) -> Result<(), Fault> {
    stratum.aggregates.iter().try_for_each(|aggregate| fold(interpreter, aggregate, 0))?;
    // Those whose sources earlier strata have filled come first.
    let mut taken = vec![0; stratum.pauses.len()];
    while carry_out(interpreter, &stratum.pauses, &mut taken)? {}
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
            let rel =
                parts(&interpreter.facts.terms, fact).map(|(rel, _)| rel).filter(|_| interpreter.facts.holds(fact));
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
        if round.is_empty() && !carry_out(interpreter, &stratum.pauses, &mut taken)? {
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

/// `taken` says how many facts of each source have been seen. Returns whether there were any more.
fn carry_out(interpreter: &mut Interpreter, pauses: &[Pause], taken: &mut [usize]) -> Result<bool, Fault> {
    let is_due = |(pause, taken): &(&Pause, &usize)| interpreter.facts.facts(pause.source).len() > **taken;
    let level = pauses.iter().zip(&*taken).filter(is_due).map(|(pause, _)| pause.level).max();
    for (pause, taken) in pauses.iter().zip(taken).filter(|(pause, _)| Some(pause.level) == level) {
        let database = &mut interpreter.facts;
        let first = std::mem::replace(taken, database.facts(pause.source).len());
        let mut facts = database.facts(pause.source)[first..].to_vec();
        facts.sort_by(|&a, &b| database.terms.compare(a, b));
        let mut rows = Vec::from_iter(facts.iter().map(|&fact| database.terms.parts(fact)));
        match &pause.task {
            Task::Fold(aggregate) => {
                fold(interpreter, aggregate, first)?;
                continue;
            }
            Task::Choose { domains, limit } => {
                rows = chosen(rows, domains, limit.is_some_and(|it| database.facts(pause.result).len() as u64 >= it));
            }
            Task::Number => {
                let next: usize = interpreter.program.numbered().map(|rel| database.facts(rel).len()).sum();
                rows.iter_mut().zip(next as i64..).for_each(|(row, number)| row.extend(Value::int(number)));
            }
        }
        rows.iter().for_each(|row| _ = database.insert(pause.result, row));
    }
    Ok(level.is_some())
}

/// Leaves out the source's facts before the `first`.
fn fold(interpreter: &mut Interpreter, aggregate: &Aggregate, first: usize) -> Result<(), Fault> {
    let (Matcher { facts: database, misfits, .. }, fold) = (interpreter, aggregate.fold);
    let mut totals: FxHashMap<Vec<Value>, Total> = FxHashMap::default();
    for (_, fields) in database.facts(aggregate.source)[first..].iter().filter_map(|&fact| parts(&database.terms, fact))
    {
        let term = if fold == Fold::Count {
            Some(Number::Int(1))
        } else {
            database.terms.get(fields[fields.len() - 1]).number()
        };
        let Some(term) = term else {
            misfits.entry(aggregate.clause).or_insert(fields.last().copied());
            continue;
        };
        misfits.insert(aggregate.clause, None);
        let group = aggregate.group.iter().map(|&column| fields[column]).collect();
        if let (Fold::Running(_), [.., key, _]) = (fold, fields) {
            let key = database.terms.get(*key).number().expect("keys are typed");
            totals.entry(group).or_insert(Total::NO_STEPS).add_step(key, term);
        } else {
            totals.entry(group).and_modify(|total| fold.add(total, term)).or_insert_with(|| fold.of(term));
        }
    }
    for (group, total) in totals {
        let insert = |results: &[_]| {
            let results = results.iter().map(|&number| database.terms.number(number));
            let row = Vec::from_iter(group.iter().copied().chain(results));
            database.insert(aggregate.result, &row);
        };
        fold.results(&total, insert).ok_or(Fault::Overflow(aggregate.origin))?;
    }
    Ok(())
}
