//! Which literals can run once some variables are bound.
//!
//! Both engines take their order of calls from here, so that a call which can run in two directions takes the same one:
//! tests as soon as they can run, then the first call written that can run forwards.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use crate::builtin::Builtin;
use crate::core::{Arg, Call, Callee, Computed, Literal, Program, Rule};

/// For each variable of a rule, whether it is bound.
pub type Bound = Vec<bool>;

pub fn is_bound(arg: &Arg, bound: &[bool]) -> bool {
    arg.var().is_none_or(|var| bound[var.index()])
}

pub fn bound_args(call: &Call, bound: &[bool]) -> Vec<bool> {
    call.args.iter().map(|arg| is_bound(arg, bound)).collect()
}

/// The variables that a rule's stored atoms bind. A result that overflows on its way to one of these just fails to
/// match, since no stored value is out of range.
pub fn stored_vars(rule: &Rule) -> Bound {
    let mut bound = vec![false; rule.var_count as usize];
    rule.atoms().flat_map(|atom| atom.vars()).for_each(|var| bound[var.index()] = true);
    bound
}

/// The variables of a computed relation's rule that the caller binds.
pub fn given_vars(rule: &Rule, given: &[bool]) -> Bound {
    let mut bound = vec![false; rule.var_count as usize];
    let parameters = rule.heads[0].args.iter().zip(given).filter(|(_, given)| **given);
    parameters.filter_map(|(arg, _)| arg.var()).for_each(|var| bound[var.index()] = true);
    bound
}

pub struct Binder<'a> {
    computed: &'a [Computed],
    has_floats: bool,
    /// It lets no built-in run backwards.
    is_forward: bool,
    modes: RefCell<FxHashMap<(u32, Vec<bool>), bool>>,
}

impl<'a> Binder<'a> {
    pub fn new(computed: &'a [Computed]) -> Self {
        Self { computed, has_floats: false, is_forward: false, modes: RefCell::default() }
    }

    pub fn of(program: &'a Program) -> Self {
        Self { has_floats: program.has_floats, ..Self::new(&program.computed) }
    }

    pub fn forward(program: &'a Program) -> Self {
        Self { is_forward: true, ..Self::of(program) }
    }

    pub fn can_run(&self, literal: &Literal, bound: &[bool]) -> bool {
        match literal {
            Literal::Match(_) => true,
            Literal::Absent(atom) => atom.args.iter().all(|arg| is_bound(arg, bound)),
            Literal::Call(call) => {
                let given = bound_args(call, bound);
                let closed = |wild: &Vec<bool>| given.iter().zip(wild).all(|(&given, &wild)| given || wild);
                call.negated.as_ref().is_none_or(closed)
                    && match call.callee {
                        Callee::Builtin(builtin) => {
                            builtin.runs_with(&given) && !(self.is_forward && builtin.runs_backwards(&given))
                        }
                        Callee::Node(_) => given.last() == Some(&true) || !given[..given.len() - 1].contains(&false),
                        Callee::Computed(index) => self.computes(index, given),
                    }
            }
        }
    }

    /// Whether a computed relation finds its other arguments from those `given`.
    pub fn computes(&self, index: u32, given: Vec<bool>) -> bool {
        let key = (index, given);
        if let Some(&known) = self.modes.borrow().get(&key) {
            return known;
        }
        // A recursive use may assume the answer. If that proves wrong, so may all that was concluded from it.
        self.modes.borrow_mut().insert(key.clone(), true);
        let works = self.computed[index as usize].rules.iter().all(|rule| {
            let mut bound = given_vars(rule, &key.1);
            let order = self.order(rule, (0..rule.body.len()).collect(), &mut bound);
            order.len() == rule.body.len() && rule.heads[0].args.iter().all(|arg| is_bound(arg, &bound))
        });
        if !works {
            let mut modes = self.modes.borrow_mut();
            modes.retain(|_, works| !*works);
            modes.insert(key, false);
        }
        works
    }

    /// Orders those of the `waiting` literals that can come to run, and marks what they bind.
    pub fn order(&self, rule: &Rule, mut waiting: Vec<usize>, bound: &mut [bool]) -> Vec<usize> {
        let (mut order, body) = (Vec::new(), &rule.body);
        // A computed relation that is asked with less bound may never end, so it goes first only where floats need that.
        let backwards = if self.has_floats && !rule.is_computed() { 5 } else { 3 };
        loop {
            let urgency = |literal: &Literal| match literal {
                Literal::Match(_) => 0,
                _ if is_test(literal, bound) => 1,
                Literal::Call(call) => match call.callee {
                    Callee::Builtin(builtin) if builtin.runs_backwards(&bound_args(call, bound)) => backwards,
                    Callee::Builtin(_) => 2,
                    Callee::Node(_) if call.args.last().is_some_and(|fact| is_bound(fact, bound)) => 1,
                    Callee::Node(_) => 3,
                    Callee::Computed(_) => 4,
                },
                Literal::Absent(_) => 4,
            };
            let ready = waiting.iter().enumerate().filter(|&(_, &at)| self.can_run(&body[at], bound));
            let Some((slot, _)) = ready.min_by_key(|&(_, &at)| urgency(&body[at])) else { return order };
            let at = waiting.remove(slot);
            body[at].vars().for_each(|var| bound[var.index()] = true);
            order.push(at);
        }
    }
}

/// Whether a literal only filters, and cannot fail the run: it may go as early as it can.
pub fn is_test(literal: &Literal, bound: &[bool]) -> bool {
    match literal {
        Literal::Match(_)
        | Literal::Call(Call { callee: Callee::Computed(_) | Callee::Builtin(Builtin::Registered(_)), .. }) => false,
        _ => literal.vars().all(|var| bound[var.index()]),
    }
}
