//! Built-ins of the caller's own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use slog_frontend::builtin::Registered;
use slog_frontend::intrinsic::Answer;
use slog_frontend::term::{self, Signature, Terms};
use slog_functors::{Body, register};
use slog_numbers::Number;

use crate::engine::check_name;
use crate::{Engine, Error, Value};

/// What a function gives.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Scalar {
    /// It must fit in 63 bits.
    Int(i64),
    /// It must be finite.
    Float(f64),
    /// A string.
    Str(String),
}

impl Scalar {
    fn answer(self, text: &mut String) -> Result<Answer, String> {
        match self {
            Self::Int(n) if term::Value::int(n).is_none() => Err(format!("it gave {n}, which does not fit in 63 bits")),
            Self::Int(n) => Ok(Answer::Number(Number::Int(n))),
            Self::Float(x) => {
                Number::float(x).map(Answer::Number).ok_or_else(|| format!("it gave {x}, which is not finite"))
            }
            Self::Str(string) => {
                *text = string;
                Ok(Answer::Text)
            }
        }
    }
}

impl Engine {
    /// Makes `(name a … result)` a built-in with so many `inputs`, in place of any of that name and arity. `None` is no
    /// match, and an error ends the run.
    ///
    /// The function must give the same for the same inputs. It is called on any thread, and may be called again.
    pub fn add_function(
        &mut self,
        name: &str,
        inputs: usize,
        function: impl Fn(&[Value]) -> Result<Option<Scalar>, String> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        self.register(name, inputs, false, move |values, text| function(values)?.map(|it| it.answer(text)).transpose())
    }

    /// As [`Self::add_function`], for a built-in `(name a …)` that has no result, and holds or does not.
    pub fn add_test(
        &mut self,
        name: &str,
        inputs: usize,
        test: impl Fn(&[Value]) -> Result<bool, String> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        self.register(name, inputs, true, move |values, _| Ok(test(values)?.then_some(Answer::Holds)))
    }

    fn register(
        &mut self,
        name: &str,
        inputs: usize,
        is_test: bool,
        function: impl Fn(&[Value], &mut String) -> Result<Option<Answer>, String> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        check_name(name)?;
        if ["=", "~", "or", "and"].contains(&name) || is_test && inputs == 0 {
            return Err(Error::new(format!("`{name}` with {inputs} inputs cannot be a built-in")));
        }
        let signature = Signature::new(name, inputs.saturating_add(usize::from(!is_test)));
        let name = name.to_owned();
        let body: Arc<Body> = Arc::new(move |terms: &Terms, inputs: &[term::Value], text: &mut String| {
            let values = Vec::from_iter(inputs.iter().map(|&input| Value::of(terms, input)));
            // A panic could not unwind through generated code.
            let answer =
                catch_unwind(AssertUnwindSafe(|| function(&values, text))).unwrap_or(Err("it panicked".into()));
            answer.map_err(|cause| {
                let shown: String = inputs.iter().map(|&input| format!(" {}", terms.abridge(input))).collect();
                format!("the call ({name}{shown}) failed: {cause}")
            })
        });
        self.draft.script.functions.insert(signature, Registered { number: register(&body), is_test });
        // Even one that is replaced, so that no rule of an earlier run seems to call its successor.
        self.functions.push(body);
        self.note([]);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use slog_engine::{Cluster, Settings, Tuning};

    use super::*;

    const PROGRAM: &str = r#"
        (n {range -20 20}) (square 4 "four") (square 9 "nine") (huge 4000000000000000000)
        [(n x) (< x 3) (> x 0) --> (tree (node (leaf x "é") [x 0.5 (leaf x "")]))]
        [(n x) (inverse x y) (=/= x 0) (odd? x) (> x 15) --> (answer "inverse" y)]
        [(n x) (square {times x x} name) --> (answer name x)]
        [(tree t) --> (answer "shown" {show t})]
        [(huge x) ~(odd? x) --> (answer "huge" {times x 1})]
        (comp fourth) (fourth x {times {times x x} {times x x}})
        (answer "fourth" {fourth 3}) (answer "none" {times "a" 1})"#;

    fn engine(tuning: &str, threads: usize, interprets: bool) -> Engine {
        let tuning: Tuning = serde_json::from_str(tuning).unwrap();
        let cluster = Cluster::in_process(threads, Arc::default(), tuning).unwrap();
        let mut engine = Engine::on(cluster, Settings { is_incremental: true, interprets, ..Settings::default() });
        let times = |values: &[Value]| match *values {
            [Value::Int(a), Value::Int(b)] => Ok(Some(Scalar::Int(a * b))),
            _ => Ok(None),
        };
        let inverse = |values: &[Value]| match *values {
            [Value::Int(n)] if n != 0 => Ok(Some(Scalar::Float(1.0 / n as f64))),
            _ => Err("it has no inverse".into()),
        };
        engine.add_function("times", 2, times).unwrap();
        engine.add_function("inverse", 1, inverse).unwrap();
        engine
            .add_function("show", 1, |values| Ok(Some(Scalar::Str(values[0].to_string().replace('"', "'")))))
            .unwrap();
        engine.add_test("odd?", 1, |values| Ok(matches!(values[0], Value::Int(n) if n % 2 != 0))).unwrap();
        engine
    }

    fn answers(engine: &mut Engine) -> Vec<String> {
        engine.facts("answer", 2).unwrap().iter().map(|fact| fact.to_string()).collect()
    }

    #[test]
    fn functions_agree_in_every_mode() {
        let spread = r#"{"ranks":3,"many_ranks":0,"spread_wide":1,"spread_any":0,"spread_atoms":1,"replicate":0,"tick":0,"hot":0}"#;
        for (tuning, threads, interprets) in
            [("{}", 1, true), ("{}", 1, false), (r#"{"is_fine_grained":true}"#, 3, false), (spread, 2, false)]
        {
            let mut engine = engine(tuning, threads, interprets);
            engine.add_source("test", PROGRAM).unwrap();
            assert_eq!(engine.run().unwrap(), [""; 0]);
            let expected = [
                r#"(answer "four" -2)"#,
                r#"(answer "four" 2)"#,
                r#"(answer "fourth" 81)"#,
                r#"(answer "huge" 4000000000000000000)"#,
                r#"(answer "inverse" 0.05263157894736842)"#,
                r#"(answer "inverse" 0.058823529411764705)"#,
                r#"(answer "nine" -3)"#,
                r#"(answer "nine" 3)"#,
                r#"(answer "shown" "(node (leaf 1 'é') [1 0.5 (leaf 1 '')])")"#,
                r#"(answer "shown" "(node (leaf 2 'é') [2 0.5 (leaf 2 '')])")"#,
            ];
            assert_eq!(answers(&mut engine), expected, "{tuning}");
            assert!(engine.why(expected[0]).unwrap().holds);
            for (rule, complaint) in [
                ("[(n x) --> (bad {inverse x})]", "the call (inverse 0) failed: it has no inverse"),
                ("[(huge x) --> (bad {times x 2})]", "does not fit in 63 bits"),
                ("[(times x 2 8) --> (bad x)]", "`times` cannot run"),
            ] {
                engine.add_source("more", rule).unwrap();
                let error = engine.run().unwrap_err().to_string();
                assert!(error.contains(complaint), "{tuning}: {error}");
            }
            assert_eq!(answers(&mut engine), expected, "{tuning}");
        }
    }

    #[test]
    fn a_function_can_be_replaced_and_may_panic() {
        let mut engine = engine("{}", 2, false);
        engine.add_source("test", "(n 6) [(n x) --> (answer x {times x x})]").unwrap();
        assert_eq!(answers(&mut engine), ["(answer 6 36)"]);
        engine.add_function("times", 2, |_| Ok(Some(Scalar::Int(7)))).unwrap();
        assert_eq!(answers(&mut engine), ["(answer 6 7)"]);
        engine.add_function("times", 2, |_| panic!("on purpose")).unwrap();
        assert!(engine.run().unwrap_err().to_string().contains("(times 6 6) failed: it panicked"));
        assert_eq!(answers(&mut engine), ["(answer 6 7)"]);
    }
}
