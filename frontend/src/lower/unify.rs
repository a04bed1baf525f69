//! Substitutes equations away, and drops the names of facts that nothing uses.

use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Call, Callee, Literal, Rule, Var};

fn equation(literal: &Literal) -> Option<&[Arg]> {
    match literal {
        Literal::Call(Call { callee: Callee::Builtin(Builtin::Equal), args, negated: None }) => Some(args),
        _ => None,
    }
}

/// Returns nothing for a rule that can never match.
pub fn substitute(rule: Rule) -> Option<Rule> {
    let mut meaning: Vec<Option<Arg>> = vec![None; rule.var_count as usize];
    let resolve = |meaning: &[Option<Arg>], arg: &Arg| {
        std::iter::successors(Some(arg), |arg| meaning[arg.var()?.index()].as_ref()).last().unwrap_or(arg).clone()
    };
    for sides in rule.body.iter().filter_map(equation) {
        match (resolve(&meaning, &sides[0]), resolve(&meaning, &sides[1])) {
            (left, right) if left == right => {}
            (Arg::Var(var), other) | (other, Arg::Var(var)) => meaning[var.index()] = Some(other),
            _ => return None,
        }
    }
    // Whether it holds, if it is an inequality of two literals.
    let verdict = |literal: &Literal| match literal {
        Literal::Call(Call { callee: Callee::Builtin(Builtin::Unequal), args, negated: None }) => {
            let [left, right] = [0, 1].map(|at| resolve(&meaning, &args[at]));
            (left.var().is_none() && right.var().is_none()).then(|| left != right)
        }
        _ => None,
    };
    if rule.body.iter().any(|literal| verdict(literal) == Some(false)) {
        return None;
    }
    let is_open = |literal: &Literal| equation(literal).is_none() && verdict(literal).is_none();
    let (mut body, clauses): (Vec<Literal>, _) =
        rule.body.into_iter().zip(rule.clauses).filter(|(literal, _)| is_open(literal)).unzip();
    let mut heads = rule.heads;
    let mut uses = vec![0; meaning.len()];
    let mut rewrite = |arg: &mut Arg| {
        *arg = resolve(&meaning, arg);
        arg.var().into_iter().for_each(|var| uses[var.index()] += 1);
    };
    for literal in &mut body {
        if let Literal::Call(call) = literal {
            call.args.iter_mut().for_each(&mut rewrite);
        }
    }
    let is_literal_fact =
        |call: &Call| matches!(call.callee, Callee::Node(_)) && call.args[call.args.len() - 1].var().is_none();
    if body.iter().any(|literal| matches!(literal, Literal::Call(call) if is_literal_fact(call))) {
        return None;
    }
    for atom in atoms(&mut body, &mut heads) {
        atom.args.iter_mut().for_each(&mut rewrite);
        if let Some(id) = &mut atom.id {
            let mut value = Arg::Var(*id);
            rewrite(&mut value);
            // No fact equals a literal.
            *id = value.var()?;
        }
    }
    for atom in atoms(&mut body, &mut heads) {
        atom.id = atom.id.filter(|id: &Var| uses[id.index()] > 1);
    }
    Some(Rule { body, heads, clauses, ..rule })
}

fn atoms<'a>(body: &'a mut [Literal], heads: &'a mut [Atom]) -> impl Iterator<Item = &'a mut Atom> {
    body.iter_mut().filter_map(Literal::atom_mut).chain(heads)
}
