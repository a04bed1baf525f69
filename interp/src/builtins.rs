//! The built-ins, on plain values.

use rustc_hash::FxHashMap;
use slog_frontend::arithmetic::{Answer, apply};
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::term::{Term, Terms, Value};
use slog_frontend::text::{Datum, TextOps};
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
    depths: FxHashMap<Value, i32>,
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
        let first = terms.get(inputs[0]);
        let outputs: Vec<Vec<Value>> = match (builtin, number(0), number(1)) {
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
            (Depth, ..) => vec![vec![Value::small(self.depth(inputs[0], terms))]],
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
        let datum = |&input: &Value| match terms.get(input) {
            Term::Str(text) => Datum::Str(text),
            other => other.number().map_or(Datum::Other, Datum::Number),
        };
        let outputs = self
            .text
            .apply(op, &inputs.iter().map(datum).collect::<Vec<_>>(), inputs[0].bits())
            .map_err(Trouble::Invalid)?;
        let value = |output| match output {
            Datum::Number(number) => Some(terms.number(number)),
            Datum::<String>::Str(text) => Some(terms.string(&text)),
            Datum::Other => None,
        };
        Ok(outputs.into_iter().map(value).map(Vec::from_iter).collect())
    }

    fn depth(&mut self, value: Value, terms: &Terms) -> i32 {
        let mut stack = vec![value];
        while let Some(&top) = stack.last() {
            let depth = match terms.get(top) {
                Term::Fact(_, fields) => match fields.iter().find(|field| !self.depths.contains_key(field)) {
                    Some(&field) => {
                        stack.push(field);
                        continue;
                    }
                    None => 1 + fields.iter().map(|field| self.depths[field]).max().unwrap_or(0),
                },
                _ => 0,
            };
            self.depths.insert(top, depth);
            stack.pop();
        }
        self.depths[&value]
    }
}
