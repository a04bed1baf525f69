//! Finds every way to satisfy a rule's body, by backtracking. The atom with the fewest candidates goes next.

use rustc_hash::FxHashMap;
use slog_frontend::arithmetic::comparison;
use slog_frontend::binding::{Binder, bound_args, is_test, stored_vars};
use slog_frontend::core::{Arg, Atom, Call, Callee, Literal, MAX_CALL_DEPTH, Program, Rule};
use slog_frontend::source::Span;
use slog_frontend::term::{Term, Value};
use slog_numbers::Number;

use crate::builtins::{Builtins, Trouble};
use crate::database::{Facts, parts};
use crate::{Fault, Guard};

/// Enough for one rule of a computed relation, up to its next call.
const STACK_FOR_CALL: usize = 1 << 22;

/// By variable.
pub type Env = Vec<Option<Value>>;

pub struct Matcher<'a, F> {
    pub program: &'a Program,
    pub facts: F,
    /// For each built-in that has met values: one of them, unless any has been of the right type.
    pub misfits: FxHashMap<Span, Option<Value>>,
    /// Takes every overflow for no match.
    pub skips_overflows: bool,
    binder: Binder<'a>,
    builtins: Builtins,
    guard: Guard<'a>,
    steps: u64,
    depth: u32,
}

/// Is given each match, and may add facts.
type Found<'f, 'a, F> = &'f mut dyn FnMut(&mut Matcher<'a, F>, &Env) -> Result<(), Fault>;
/// As `Found`, with the rule in which a result has overflowed, if one has. What depends on that is left unbound.
type Reached<'f, 'a, F> = &'f mut dyn FnMut(&mut Matcher<'a, F>, &Env, Option<Span>) -> Result<(), Fault>;

/// One way in which a call holds, or would but for an overflow.
struct Row {
    args: Vec<Option<Value>>,
    overflow: Option<Span>,
    /// About what a built-in's result would have been.
    size: Option<f64>,
}

type Rows = Box<dyn Iterator<Item = Row>>;

fn whole(args: Vec<Value>) -> Row {
    Row { args: args.into_iter().map(Some).collect(), overflow: None, size: None }
}

impl<'a, F: Facts> Matcher<'a, F> {
    pub fn new(program: &'a Program, facts: F, guard: Guard<'a>) -> Self {
        Self {
            program,
            facts,
            misfits: FxHashMap::default(),
            skips_overflows: false,
            binder: Binder::of(program),
            builtins: Builtins::of(program),
            guard,
            steps: 0,
            depth: 0,
        }
    }

    pub fn value(&mut self, arg: &Arg, env: &Env) -> Option<Value> {
        match arg {
            Arg::Var(var) => env[var.index()],
            Arg::Int(n) => Some(self.facts.terms().number(Number::Int(*n))),
            Arg::Float(x) => Some(self.facts.terms().number(Number::Float(*x))),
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
            return Ok(self.binder.order(rule, waiting.to_vec(), &mut bound.clone()).first().copied());
        };
        // A built-in whose result an atom needs can save a scan.
        let stored = stored_vars(rule);
        let helps = |&at: &usize| {
            matches!(&rule.body[at], Literal::Call(call @ Call { callee: Callee::Builtin(builtin), negated: None, .. })
                if !builtin.is_generator() && (!builtin.runs_backwards(&bound_args(call, &bound)) || self.is_exact(call, env)))
                && self.binder.can_run(&rule.body[at], &bound)
                && rule.body[at].vars().all(|var| bound[var.index()] || stored[var.index()])
        };
        Ok(Some(waiting.iter().copied().find(helps).filter(|_| count > 1).unwrap_or(atom)))
    }

    /// Whether a built-in, run backwards, finds the only operand that there is.
    fn is_exact(&self, call: &Call, env: &Env) -> bool {
        let is_integer = |arg: &Arg| match arg {
            Arg::Var(var) => env[var.index()].is_none_or(|value| value.as_int().is_some()),
            literal => matches!(literal, Arg::Int(_)),
        };
        !self.program.has_floats || call.args.iter().all(is_integer)
    }

    /// Calls `found` for each way to extend `env` so that those of the `waiting` literals that can run hold. It fails if
    /// they hold but for an overflow.
    pub fn solve(
        &mut self,
        rule: &'a Rule,
        waiting: &[usize],
        env: &Env,
        found: Found<'_, 'a, F>,
    ) -> Result<(), Fault> {
        self.search(rule, waiting, env, &mut |this, env, overflow| match overflow {
            Some(_) if this.skips_overflows => Ok(()),
            Some(rule) => Err(Fault::Overflow(rule)),
            None => found(this, env),
        })
    }

    fn search(
        &mut self,
        rule: &'a Rule,
        waiting: &[usize],
        env: &Env,
        reached: Reached<'_, 'a, F>,
    ) -> Result<(), Fault> {
        self.steps += 1;
        if self.steps.is_multiple_of(64) {
            (self.guard)(rule.origin, self.facts.count()).map_err(Fault::Stopped)?;
        }
        let Some(next) = self.choose(rule, waiting, env)? else { return reached(self, env, None) };
        let rest: Vec<usize> = waiting.iter().copied().filter(|&at| at != next).collect();
        match &rule.body[next] {
            Literal::Match(atom) => {
                for fact in self.candidates(atom, env, <[Value]>::to_vec)? {
                    self.bind(atom, fact, env).map_or(Ok(()), |env| self.search(rule, &rest, &env, reached))?;
                }
            }
            Literal::Absent(atom) => {
                if self.candidates(atom, env, <[Value]>::is_empty)? {
                    self.search(rule, &rest, env, reached)?;
                }
            }
            Literal::Call(call) if call.negated.is_some() => {
                let mut overflow = None;
                for row in self.call(rule, next, call, env)? {
                    match (self.unify(&call.args, row.args, env), row.overflow) {
                        (Some(_), None) => return Ok(()),
                        (matched, own) => overflow = overflow.or(matched.and(own)),
                    }
                }
                self.search(rule, &rest, env, &mut |this, env, later| reached(this, env, overflow.or(later)))?;
            }
            Literal::Call(call) => {
                for Row { args, overflow, size } in self.call(rule, next, call, env)? {
                    let lost =
                        Vec::from_iter(call.args.iter().zip(&args).filter(|(_, it)| it.is_none()).map(|(arg, _)| arg));
                    let Some(env) = self.unify(&call.args, args, env) else { continue };
                    if overflow.is_none() {
                        self.search(rule, &rest, &env, reached)?;
                        continue;
                    }
                    self.search(rule, &rest, &env, &mut |this, env, _| match (size, &lost[..]) {
                        (Some(size), [result, ..]) if this.rules_out(rule, result, size, env) => Ok(()),
                        _ => reached(this, env, overflow),
                    })?;
                }
            }
        }
        Ok(())
    }

    /// Whether the body fails for a result of this size, which is too large to have.
    fn rules_out(&mut self, rule: &Rule, result: &Arg, size: f64, env: &Env) -> bool {
        let fails = |this: &mut Self, call: &Call| {
            let at = call.args.iter().position(|arg| arg == result).filter(|_| call.args.len() == 2)?;
            let other = this.value(&call.args[1 - at], env)?;
            let order = this
                .facts
                .terms()
                .get(other)
                .number()
                .map(|other| size.total_cmp(&other.to_f64()).then(size.total_cmp(&0.0)));
            let holds = comparison(
                call.builtin()?,
                order.map_or(std::cmp::Ordering::Equal, |it| if at == 0 { it } else { it.reverse() }),
            )?;
            Some((holds && order.is_some()) == call.negated.is_some())
        };
        self.value(result, env).is_some() || rule.calls().any(|call| fails(self, call) == Some(true))
    }

    /// `at` is its position in the body.
    fn call(&mut self, rule: &Rule, at: usize, call: &Call, env: &Env) -> Result<Rows, Fault> {
        let args = self.pattern(&call.args, env);
        let rows = match call.callee {
            Callee::Builtin(builtin) => {
                let solved = self.builtins.solve(builtin, &args, self.facts.terms());
                match solved {
                    Err(Trouble::WrongType(value)) => _ = self.misfits.entry(rule.clauses[at]).or_insert(Some(value)),
                    _ => _ = self.misfits.insert(rule.clauses[at], None),
                }
                match solved {
                    Ok(matches) => return Ok(Box::new(matches.map(whole))),
                    Err(Trouble::Invalid(cause)) => return Err(Fault::Invalid(rule.origin, cause)),
                    Err(Trouble::Overflow(size)) if args[..args.len() + 1 - builtin.results()].contains(&None) => {
                        vec![Row { args, overflow: Some(rule.origin), size: Some(size) }]
                    }
                    Err(_) => Vec::new(),
                }
            }
            Callee::Node(rel) => match args.split_last().expect("it names a fact") {
                (&Some(fact), _) => match self.facts.terms().get(fact) {
                    Term::Fact(tag, fields) if tag.0 == rel.0 => vec![whole([fields, &[fact]].concat())],
                    _ => Vec::new(),
                },
                (None, fields) => {
                    let fields = Vec::from_iter(fields.iter().flatten().copied());
                    vec![whole([&fields[..], &[self.facts.draft(rel, &fields)]].concat())]
                }
            },
            Callee::Computed(_) if self.depth == MAX_CALL_DEPTH => return Err(Fault::TooDeep(rule.origin)),
            Callee::Computed(index) => self.compute(index, &args)?,
        };
        Ok(Box::new(rows.into_iter()))
    }

    fn compute(&mut self, index: u32, args: &[Option<Value>]) -> Result<Vec<Row>, Fault> {
        let (mut rows, mut seen) = (Vec::new(), rustc_hash::FxHashSet::default());
        self.depth += 1;
        let outcome = self.program.computed[index as usize].rules.iter().try_for_each(|rule| {
            let Some(env) = self.unify(&rule.heads[0].args, args.to_vec(), &vec![None; rule.var_count as usize]) else {
                return Ok(());
            };
            let body = Vec::from_iter(0..rule.body.len());
            stacker::maybe_grow(STACK_FOR_CALL, 16 * STACK_FOR_CALL, || {
                self.search(rule, &body, &env, &mut |this, env, overflow| {
                    let args = this.pattern(&rule.heads[0].args, env);
                    rows.extend(seen.insert((args.clone(), overflow)).then_some(Row { args, overflow, size: None }));
                    Ok(())
                })
            })
        });
        self.depth -= 1;
        outcome.map(|()| rows)
    }
}
