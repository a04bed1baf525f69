//! An overflow ends the run only if all of its rule's body holds, which a helper for part of that body cannot tell. So the
//! helper passes over the operands that overflow, and a second relation collects them. The whole rule is then tried for just
//! those, of which there are nearly always none.

use crate::binding::stored_vars;
use crate::builtin::Builtin;
use crate::core::{Arg, Atom, Call, Callee, Literal, Rule};
use crate::lower::Schema;

/// The operands of a call that may overflow, on its way to a result that no atom has, and what overflows with them.
pub fn risk<'a>(literal: &'a Literal, stored: &[bool]) -> Option<(Builtin, &'a [Arg])> {
    use Builtin::*;
    let Literal::Call(call @ Call { negated: None, .. }) = literal else { return None };
    let (builtin, (operands, results)) = (call.builtin()?, call.operands_and_results()?);
    let may_overflow = match builtin {
        Add | Subtract | Add1 | Sub1 | Multiply | Power | Exp | Abs | Floor | Ceiling | Round | Truncate => true,
        Divide | DivRem => !matches!(operands[1], Arg::Int(0..)),
        _ => false,
    };
    let is_free = |arg: &Arg| arg.var().is_some_and(|var| !stored[var.index()]);
    (may_overflow && results.iter().any(is_free)).then_some((builtin, operands))
}

fn test((builtin, operands): (Builtin, &[Arg]), overflows: bool) -> Literal {
    let (builtin, args) = match builtin {
        Builtin::Add1 => (Builtin::Add, [operands, &[Arg::Int(1)]].concat()),
        Builtin::Sub1 => (Builtin::Subtract, [operands, &[Arg::Int(1)]].concat()),
        Builtin::DivRem => (Builtin::Divide, operands.to_vec()),
        _ => (builtin, operands.to_vec()),
    };
    let negated = (!overflows).then(|| vec![false; args.len()]);
    Literal::Call(Call { callee: Callee::Builtin(builtin.overflow_test()), args, negated })
}

/// Keeps a helper from overflowing, and returns the rules that end the run where the `whole` rule would have. Each literal of the
/// helper must be able to run after those before it.
pub fn contain(helper: &mut Rule, whole: &Rule, schema: &mut Schema) -> Vec<Rule> {
    let (stored, stored_in_whole, mut rules) = (stored_vars(helper), stored_vars(whole), Vec::new());
    let literals = std::mem::take(&mut helper.body).into_iter().zip(std::mem::take(&mut helper.clauses));
    let add = |rule: &mut Rule, literal, clause| {
        rule.body.push(literal);
        rule.clauses.push(clause);
    };
    for (literal, clause) in literals {
        if let Some(risk @ (_, operands)) = risk(&literal, &stored_in_whole) {
            let rel = schema.helper_at("overflowing", whole.origin, operands.len());
            let atom = Atom { rel, id: None, args: operands.to_vec() };
            let (mut collecting, mut trying) = (Rule { heads: vec![atom.clone()], ..helper.clone() }, whole.clone());
            add(&mut collecting, test(risk, true), clause);
            add(&mut trying, Literal::Match(atom), whole.origin);
            rules.extend([collecting, trying]);
        }
        risk(&literal, &stored).into_iter().for_each(|risk| add(helper, test(risk, false), clause));
        add(helper, literal, clause);
    }
    rules
}
