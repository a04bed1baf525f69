//! The built-ins, on plain values.

use rustc_hash::FxHashMap;
use slog_frontend::arithmetic::{Answer, apply};
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::core::Program;
use slog_frontend::intrinsic::{self, Intrinsics};
use slog_frontend::symbol::Ordinals;
use slog_frontend::term::{Term, Terms, Value};
use slog_frontend::text::{Datum, TextOps};
use slog_functors::Host;
use slog_numbers::Number;

pub enum Trouble {
    /// With about the size that the result would have had.
    Overflow(f64),
    Invalid(String),
    WrongType(Value),
}

/// The matches of a use, each with all of its arguments. Those that were given have yet to be compared.
pub type Matches = Box<dyn Iterator<Item = Vec<Value>>>;

#[derive(Default)]
pub struct Builtins {
    text: TextOps,
    intrinsics: Intrinsics,
    host: Host,
    /// The depths and the ordinals that are known.
    measures: FxHashMap<(Builtin, Value), i64>,
}

fn datum(value: Value, terms: &Terms) -> Datum<&str> {
    match terms.get(value) {
        Term::Str(text) => Datum::Str(text),
        other => other.number().map_or(Datum::Other, Datum::Number),
    }
}

/// The results of each match.
fn compute(builtin: Builtin, left: Number, right: Number, terms: &mut Terms) -> Result<Vec<Vec<Value>>, Trouble> {
    match apply(builtin, left, right) {
        Answer::Value(result) => Ok(vec![vec![terms.number(result)]]),
        Answer::Holds => Ok(vec![Vec::new()]),
        Answer::NoMatch => Ok(Vec::new()),
        Answer::Overflow(size) => Err(Trouble::Overflow(size)),
    }
}

impl Builtins {
    pub fn of(program: &Program) -> Self {
        Self { host: Host::of(program), ..Self::default() }
    }

    pub fn solve(&mut self, builtin: Builtin, args: &[Option<Value>], terms: &mut Terms) -> Result<Matches, Trouble> {
        use Builtin::*;
        let missing = args.iter().position(Option::is_none).filter(|_| builtin.is_reversible());
        let first_result = missing.unwrap_or(args.len() - builtin.results());
        let results = first_result..first_result + builtin.results();
        let given = || {
            args.iter().enumerate().filter(|(at, _)| !results.contains(at)).filter_map(|(at, arg)| Some((at, (*arg)?)))
        };
        if let Some((_, value)) =
            given().find(|&(at, value)| !builtin.expects(at, args.len()).admits(terms.get(value).sort()))
        {
            return Err(Trouble::WrongType(value));
        }
        let inputs: Vec<Value> = given().map(|(_, value)| value).collect();
        let number = |at: usize| args.get(at).copied().flatten().and_then(|value| terms.get(value).number());
        let test = |holds: bool| if holds { vec![Vec::new()] } else { Vec::new() };
        let first = inputs.first().map_or(Term::Int(0), |&first| terms.get(first));
        let outputs: Vec<Vec<Value>> = match (builtin, number(0), number(1)) {
            _ if let Some((solver @ Typed(_), left, Some(right))) = builtin.solved_for(first_result) => {
                self.typed(solver, &Vec::from_iter(args[left].into_iter().chain(args[right])), terms)?
            }
            (Typed(_) | Foreign(_) | Registered(_), ..) => self.typed(builtin, &inputs, terms)?,
            _ if let Some((solver, left, right)) = builtin.solved_for(first_result) => {
                let [left, right] =
                    [number(left), right.map_or(Some(Number::Int(1)), number)].map(|it| it.expect("it was checked"));
                compute(solver, left, right, terms)?
            }
            (Equal, ..) => vec![inputs.clone()],
            (Unequal, ..) => test(inputs[0] != inputs[1]),
            (IsNumber | NotNumber, ..) => test(first.number().is_some() == (builtin == IsNumber)),
            (IsInteger, ..) => test(matches!(first, Term::Int(_))),
            (IsFloat, ..) => test(matches!(first, Term::Float(_))),
            (IsString | NotString, ..) => test(matches!(first, Term::Str(_)) == (builtin == IsString)),
            (IsList, ..) => test(matches!(first, Term::Fact(tag, _) if terms.is_list(tag))),
            (TermLess, ..) => test(terms.compare(inputs[0], inputs[1]).is_lt()),
            (IfThenElse, ..) => vec![vec![inputs[if first == Term::Int(0) { 2 } else { 1 }]]],
            (Depth | Ordinal, ..) => vec![vec![terms.number(Number::Int(self.measure(builtin, inputs[0], terms)))]],
            (Text(op), ..) => self.text(op, &inputs, terms)?,
            (DivRem, Some(a), Some(b)) => {
                let parts = [compute(Divide, a, b, terms)?, compute(Remainder, a, b, terms)?].concat().concat();
                Vec::from_iter(Some(parts).filter(|parts| !parts.is_empty()))
            }
            (Range, Some(Number::Int(low)), Some(Number::Int(high))) => {
                let (low, high) =
                    args[2].and_then(Value::as_int).map_or((low, high), |n| (low.max(n), high.min(n + 1)));
                let high = if args[2].is_some() { high.min(low + 1) } else { high };
                return Ok(Box::new((low..high).filter_map(Value::int).map(move |n| [&inputs[..], &[n]].concat())));
            }
            (_, Some(a), b) => compute(builtin, a, b.filter(|_| inputs.len() > 1).unwrap_or(a), terms)?,
            _ => unreachable!("the operands of {builtin:?} were checked"),
        };
        Ok(Box::new(
            outputs.into_iter().map(move |output| [&inputs[..first_result], &output, &inputs[first_result..]].concat()),
        ))
    }

    fn text(&mut self, op: TextOp, inputs: &[Value], terms: &mut Terms) -> Result<Vec<Vec<Value>>, Trouble> {
        let outputs = self
            .text
            .apply(op, &inputs.iter().map(|&it| datum(it, terms)).collect::<Vec<_>>(), inputs[0].bits())
            .map_err(Trouble::Invalid)?;
        let value = |output| match output {
            Datum::Number(number) => Some(terms.number(number)),
            Datum::<String>::Str(text) => Some(terms.string(&text)),
            Datum::Other => None,
        };
        Ok(outputs.into_iter().map(value).map(Vec::from_iter).collect())
    }

    fn typed(&mut self, builtin: Builtin, inputs: &[Value], terms: &mut Terms) -> Result<Vec<Vec<Value>>, Trouble> {
        let (data, mut text) = (Vec::from_iter(inputs.iter().map(|&input| datum(input, terms))), String::new());
        let answer = match builtin {
            Builtin::Typed(intrinsic) => self.intrinsics.apply(intrinsic, &data, &mut text),
            Builtin::Foreign(linkage) => self.host.call(linkage.index.into(), &data, &mut text),
            Builtin::Registered(function) => self.host.call_registered(function.number, terms, inputs, &mut text),
            _ => Ok(None),
        };
        let results = |answer| match answer {
            intrinsic::Answer::Number(number) => vec![terms.number(number)],
            intrinsic::Answer::Text => vec![terms.string(&text)],
            intrinsic::Answer::Holds => Vec::new(),
        };
        Ok(answer.map_err(Trouble::Invalid)?.into_iter().map(results).collect())
    }

    fn measure(&mut self, kind: Builtin, value: Value, terms: &Terms) -> i64 {
        let mut stack = vec![value];
        while let Some(&top) = stack.last() {
            let measure = match terms.get(top) {
                Term::Fact(tag, fields) => {
                    if let Some(&field) = fields.iter().find(|&&field| !self.measures.contains_key(&(kind, field))) {
                        stack.push(field);
                        continue;
                    }
                    let parts = Vec::from_iter(fields.iter().map(|&field| self.measures[&(kind, field)]));
                    match kind {
                        Builtin::Depth => 1 + parts.iter().max().unwrap_or(&0),
                        _ => Ordinals::of_fact(Ordinals::hash(&terms.signature(tag).name), &parts),
                    }
                }
                _ if kind == Builtin::Depth => 0,
                _ => self.host.ordinals.of_scalar(&datum(top, terms)),
            };
            self.measures.insert((kind, top), measure);
            stack.pop();
        }
        self.measures[&(kind, value)]
    }
}
