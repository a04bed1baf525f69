//! Finds every way to satisfy a rule's body, by backtracking. The atom with the fewest candidates goes next.

use slog_frontend::binding::{Binder, is_test, stored_vars};
use slog_frontend::builtin::Builtin;
use slog_frontend::core::{Arg, Atom, Call, Callee, Literal, MAX_CALL_DEPTH, Program, Rule};
use slog_frontend::term::Value;

use crate::builtins::{Builtins, Matches, Trouble};
use crate::database::{Facts, parts};
use crate::{Fault, Guard};

/// Enough for one rule of a computed relation, up to its next call.
const STACK_FOR_CALL: usize = 1 << 22;

/// By variable.
pub type Env = Vec<Option<Value>>;

pub struct Matcher<'a, F> {
    pub program: &'a Program,
    pub facts: F,
    binder: Binder<'a>,
    builtins: Builtins,
    guard: Guard<'a>,
    steps: u64,
    depth: u32,
}

/// Is given each match, and may add facts.
type Found<'f, 'a, F> = &'f mut dyn FnMut(&mut Matcher<'a, F>, &Env) -> Result<(), Fault>;

impl<'a, F: Facts> Matcher<'a, F> {
    pub fn new(program: &'a Program, facts: F, guard: Guard<'a>) -> Self {
        Self {
            program,
            facts,
            binder: Binder::new(&program.computed),
            builtins: Builtins::default(),
            guard,
            steps: 0,
            depth: 0,
        }
    }

    pub fn value(&mut self, arg: &Arg, env: &Env) -> Option<Value> {
        match arg {
            Arg::Var(var) => env[var.index()],
            Arg::Int(n) => Value::int(*n),
            Arg::Str(text) => Some(self.facts.terms().string(text)),
        }
    }

    pub fn pattern(&mut self, args: &[Arg], env: &Env) -> Vec<Option<Value>> {
        args.iter().map(|arg| self.value(arg, env)).collect()
    }

    pub fn values(&mut self, args: &[Arg], env: &Env) -> Vec<Value> {
        self.pattern(args, env).into_iter().flatten().collect()
    }

    pub fn unify(&mut self, args: &[Arg], values: impl IntoIterator<Item = Option<Value>>, env: &Env) -> Option<Env> {
        let mut env = env.clone();
        for (arg, value) in args.iter().zip(values).filter(|(_, value)| value.is_some()) {
            match (self.value(arg, &env), arg) {
                (None, Arg::Var(var)) => env[var.index()] = value,
                (known, _) => (known == value).then_some(())?,
            }
        }
        Some(env)
    }

    /// `env`, extended so that `atom` is `fact`.
    pub fn bind(&mut self, atom: &Atom, fact: Value, env: &Env) -> Option<Env> {
        let (_, fields) = parts(self.facts.terms(), fact).filter(|(rel, _)| *rel == atom.rel)?;
        let fields: Vec<Option<Value>> = fields.iter().copied().map(Some).collect();
        let env = self.unify(&atom.args, fields, env)?;
        self.unify(atom.id.map(Arg::Var).as_slice(), [Some(fact)], &env)
    }

    fn candidates<T>(&mut self, atom: &Atom, env: &Env, look: impl FnOnce(&[Value]) -> T) -> Result<T, Fault> {
        if let Some(fact) = atom.id.and_then(|id| env[id.index()]) {
            return Ok(look(&[fact]));
        }
        let pattern = self.pattern(&atom.args, env);
        self.facts.select(atom.rel, &pattern).map(look)
    }

    /// The position in `waiting` of the literal to try next, unless none can run.
    fn choose(&mut self, rule: &Rule, waiting: &[usize], env: &Env) -> Result<Option<usize>, Fault> {
        let bound: Vec<bool> = env.iter().map(Option::is_some).collect();
        let is_ready = |at: usize| self.binder.can_run(&rule.body[at], &bound);
        let is_named = |at: usize| rule.body[at].matched().and_then(|atom| atom.id).is_some_and(|id| bound[id.index()]);
        if let Some(&at) = waiting.iter().find(|&&at| is_named(at) || (is_test(&rule.body[at], &bound) && is_ready(at)))
        {
            return Ok(Some(at));
        }
        let mut fewest = None;
        for &at in waiting {
            if let Some(atom) = rule.body[at].matched() {
                let own = (self.candidates(atom, env, <[Value]>::len)?, at);
                fewest = Some(fewest.map_or(own, |other| own.min(other)));
            }
        }
        let Some((count, atom)) = fewest else {
            return Ok(self.binder.order(&rule.body, waiting.to_vec(), &mut bound.clone()).first().copied());
        };
        // A built-in whose result an atom needs can save a scan.
        let stored = stored_vars(rule);
        let helps = |&at: &usize| {
            matches!(&rule.body[at], Literal::Call(Call { callee: Callee::Builtin(builtin), negated: None, .. }) if !builtin.is_generator())
                && self.binder.can_run(&rule.body[at], &bound)
                && rule.body[at].vars().iter().all(|var| bound[var.index()] || stored[var.index()])
        };
        Ok(Some(waiting.iter().copied().find(helps).filter(|_| count > 1).unwrap_or(atom)))
    }

    /// Calls `found` for each way to extend `env` so that those of the `waiting` literals that can run hold.
    pub fn solve(
        &mut self,
        rule: &'a Rule,
        waiting: &[usize],
        env: &Env,
        found: Found<'_, 'a, F>,
    ) -> Result<(), Fault> {
        self.steps += 1;
        if self.steps.is_multiple_of(64) {
            (self.guard)(self.facts.count()).map_err(Fault::Stopped)?;
        }
        let Some(next) = self.choose(rule, waiting, env)? else { return found(self, env) };
        let rest: Vec<usize> = waiting.iter().copied().filter(|&at| at != next).collect();
        match &rule.body[next] {
            Literal::Match(atom) => {
                for fact in self.candidates(atom, env, <[Value]>::to_vec)? {
                    self.bind(atom, fact, env).map_or(Ok(()), |env| self.solve(rule, &rest, &env, found))?;
                }
            }
            Literal::Absent(atom) => {
                if self.candidates(atom, env, <[Value]>::is_empty)? {
                    self.solve(rule, &rest, env, found)?;
                }
            }
            Literal::Call(call) => {
                for row in self.call(rule, call, env)? {
                    match self.unify(&call.args, row.into_iter().map(Some), env) {
                        Some(_) if call.negated.is_some() => return Ok(()),
                        Some(env) => self.solve(rule, &rest, &env, found)?,
                        None => {}
                    }
                }
                if call.negated.is_some() {
                    self.solve(rule, &rest, env, found)?;
                }
            }
        }
        Ok(())
    }

    fn call(&mut self, rule: &Rule, call: &Call, env: &Env) -> Result<Matches, Fault> {
        let args = self.pattern(&call.args, env);
        match call.callee {
            Callee::Builtin(builtin) => self.builtin(rule, builtin, call, &args),
            Callee::Computed(_) if self.depth == MAX_CALL_DEPTH => Err(Fault::TooDeep(rule.origin)),
            Callee::Computed(index) => {
                let mut rows: Vec<Vec<Value>> = Vec::new();
                self.depth += 1;
                let outcome = self.program.computed[index as usize].rules.iter().try_for_each(|rule| {
                    let Some(env) = self.unify(&rule.heads[0].args, args.clone(), &vec![None; rule.var_count as usize])
                    else {
                        return Ok(());
                    };
                    let body = Vec::from_iter(0..rule.body.len());
                    stacker::maybe_grow(STACK_FOR_CALL, 16 * STACK_FOR_CALL, || {
                        self.solve(rule, &body, &env, &mut |this, env| {
                            rows.push(this.values(&rule.heads[0].args, env));
                            Ok(())
                        })
                    })
                });
                self.depth -= 1;
                let mut seen = rustc_hash::FxHashSet::default();
                rows.retain(|row| seen.insert(row.clone()));
                outcome.map(|()| Box::new(rows.into_iter()) as Matches)
            }
        }
    }

    fn builtin(
        &mut self,
        rule: &Rule,
        builtin: Builtin,
        call: &Call,
        args: &[Option<Value>],
    ) -> Result<Matches, Fault> {
        self.builtins.solve(builtin, args, self.facts.terms()).or_else(|trouble| {
            let stored = stored_vars(rule);
            let mut results =
                call.args.iter().zip(args).filter(|(_, value)| value.is_none()).filter_map(|(arg, _)| arg.var());
            match trouble {
                Trouble::Overflow if results.all(|var| stored[var.index()]) => {
                    Ok(Box::new(std::iter::empty()) as Matches)
                }
                Trouble::Overflow => Err(Fault::Overflow(rule.origin)),
                Trouble::Invalid(cause) => Err(Fault::Invalid(rule.origin, cause)),
            }
        })
    }
}
