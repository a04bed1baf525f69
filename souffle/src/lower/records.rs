//! Every record starts as a call that opens it or builds it. Where it can, it becomes an atom, which the planner may also
//! look up by its fields, or a head.

use slog_frontend::core::{Atom, Call, Callee, Literal, Rule};

fn as_atom(literal: &Literal) -> Option<Atom> {
    let Literal::Call(Call { callee: Callee::Node(rel), args, negated: None }) = literal else { return None };
    let (fact, fields) = args.split_last()?;
    Some(Atom { rel: *rel, id: fact.var(), args: fields.to_vec() })
}

/// `order` is one in which the body can run.
pub fn place(rule: &mut Rule, order: &[usize]) {
    let is_held =
        |rule: &Rule, record: &Atom| rule.atoms().flat_map(Atom::field_vars).any(|var| Some(var) == record.id);
    while let Some((at, record)) =
        (0..rule.body.len()).find_map(|at| Some((at, as_atom(&rule.body[at]).filter(|it| is_held(rule, it))?)))
    {
        rule.body[at] = Literal::Match(record);
    }
    let mut is_kept = vec![true; rule.body.len()];
    for &at in order.iter().rev() {
        let Some(record) = as_atom(&rule.body[at]) else { continue };
        let mut others = (0..is_kept.len()).filter(|&other| other != at && is_kept[other]);
        if others.all(|other| rule.body[other].vars().all(|var| Some(var) != record.id)) {
            rule.heads.insert(0, record);
            is_kept[at] = false;
        }
    }
    let kept =
        rule.body.drain(..).zip(rule.clauses.drain(..)).zip(is_kept).filter_map(|(it, is_kept)| is_kept.then_some(it));
    (rule.body, rule.clauses) = kept.unzip();
}
