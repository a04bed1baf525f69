//! The built-ins, on plain values.

use rustc_hash::FxHashMap;
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::term::{Term, Terms, Value};
use slog_frontend::text::{Datum, TextOps};

pub enum Trouble {
    Overflow,
    Invalid(String),
}

/// The matches of a use, each with all of its arguments. Those that were given have yet to be compared.
pub type Matches = Box<dyn Iterator<Item = Vec<Value>>>;

#[derive(Default)]
pub struct Builtins {
    text: TextOps,
    depths: FxHashMap<Value, i32>,
}

fn integer(n: i128) -> Result<Value, Trouble> {
    i64::try_from(n).ok().and_then(Value::int).ok_or(Trouble::Overflow)
}

fn power(base: i128, exponent: i128) -> i128 {
    // Past 64 only the parity of the exponent matters: for -1, 0 and 1 nothing changes, and all else has overflowed.
    base.saturating_pow(exponent.min(64 + exponent % 2) as u32)
}

impl Builtins {
    pub fn solve(&mut self, builtin: Builtin, args: &[Option<Value>], terms: &mut Terms) -> Result<Matches, Trouble> {
        use Builtin::*;
        let missing = args.iter().position(Option::is_none).filter(|_| builtin.is_reversible());
        let first_result = missing.unwrap_or(args.len() - builtin.results());
        let results = first_result..first_result + builtin.results();
        let inputs: Vec<Value> =
            args.iter().enumerate().filter(|(at, _)| !results.contains(at)).filter_map(|(_, arg)| *arg).collect();
        let numbers: Option<Vec<i128>> = inputs.iter().map(|input| input.as_int().map(i128::from)).collect();
        let test = |holds: bool| if holds { vec![Vec::new()] } else { Vec::new() };
        let one = |n: i128| integer(n).map(|value| vec![vec![value]]);
        let first = terms.get(inputs[0]);
        let outputs: Vec<Vec<Value>> = match (builtin, numbers.as_deref().unwrap_or(&[])) {
            (Equal, _) => vec![inputs.clone()],
            (Unequal, _) => test(inputs[0] != inputs[1]),
            (IsNumber | NotNumber, _) => test(matches!(first, Term::Int(_)) == (builtin == IsNumber)),
            (IsString | NotString, _) => test(matches!(first, Term::Str(_)) == (builtin == IsString)),
            (IsList, _) => test(matches!(first, Term::Fact(tag, _) if terms.is_list(tag))),
            (IfThenElse, _) => vec![vec![inputs[if first == Term::Int(0) { 2 } else { 1 }]]],
            (Depth, _) => vec![vec![Value::small(self.depth(inputs[0], terms))]],
            (Text(op), _) => self.text(op, &inputs, first_result == 0, terms)?,
            (Add, &[a, b]) => one(if first_result == 2 { a + b } else { b - a })?,
            (Subtract, &[a, b]) => one(if first_result == 0 { a + b } else { a - b })?,
            (Add1 | Sub1, &[a]) => one(if (builtin == Add1) == (first_result == 1) { a + 1 } else { a - 1 })?,
            (Multiply, &[a, b]) => one(a * b)?,
            (Divide, &[a, b]) if b != 0 => one(a / b)?,
            (Remainder, &[a, b]) if b != 0 => one(a % b)?,
            (DivRem, &[a, b]) if b != 0 => vec![vec![integer(a / b)?, integer(a % b)?]],
            (Power, &[a, b]) if b >= 0 => one(power(a, b))?,
            (Min, &[a, b]) => one(a.min(b))?,
            (Max, &[a, b]) => one(a.max(b))?,
            (BitAnd, &[a, b]) => one(a & b)?,
            (BitOr, &[a, b]) => one(a | b)?,
            (BitXor, &[a, b]) => one(a ^ b)?,
            (Less, &[a, b]) => test(a < b),
            (AtMost, &[a, b]) => test(a <= b),
            (Greater, &[a, b]) => test(a > b),
            (AtLeast, &[a, b]) => test(a >= b),
            (Range, &[low, high]) => {
                let (low, high) = args[2]
                    .and_then(Value::as_int)
                    .map(i128::from)
                    .map_or((low, high), |n| (low.max(n), high.min(n + 1)));
                let high = if args[2].is_some() { high.min(low + 1) } else { high };
                return Ok(Box::new(
                    (low..high).filter_map(|n| integer(n).ok()).map(move |n| [&inputs[..], &[n]].concat()),
                ));
            }
            _ => Vec::new(),
        };
        Ok(Box::new(
            outputs.into_iter().map(move |output| [&inputs[..first_result], &output, &inputs[first_result..]].concat()),
        ))
    }

    fn text(
        &mut self,
        op: TextOp,
        inputs: &[Value],
        is_backward: bool,
        terms: &mut Terms,
    ) -> Result<Vec<Vec<Value>>, Trouble> {
        let datum = |&input: &Value| match terms.get(input) {
            Term::Int(n) if !is_backward => Datum::Int(n),
            Term::Str(text) if is_backward || op != TextOp::NumberToString => Datum::Str(text),
            _ => Datum::Other,
        };
        let outputs = self.text.apply(op, &inputs.iter().map(datum).collect::<Vec<_>>()).map_err(Trouble::Invalid)?;
        let value = |output| match output {
            Datum::Int(n) => Value::int(n),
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
