//! Explanations. The checker here shares no code with the engine: it reads each step's rule as text, and looks for values
//! that turn its clauses into the step's premises and conclusion.

mod support;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use support::{ALONE, Folder, Mode, TINY, slog};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Form {
    Word(String),
    /// With its opening bracket and any prefix.
    Group(String, Vec<Form>),
}

type Values = BTreeMap<String, Form>;

fn parse(text: &str) -> Vec<Form> {
    let tokens = regex::Regex::new(r#";.*|"(?:[^"\\]|\\.)*"|[?!~]?[(\[{]|[)\]}]|[^\s()\[\]{};]+"#).unwrap();
    let mut open = vec![(String::new(), Vec::new())];
    for token in tokens.find_iter(text).map(|token| token.as_str()).filter(|token| !token.starts_with(';')) {
        let form = match token {
            ")" | "]" | "}" => open.pop().map(|(bracket, parts)| Form::Group(bracket, parts)).unwrap(),
            _ if token.ends_with(['(', '[', '{']) => {
                open.push((token.into(), Vec::new()));
                continue;
            }
            _ => Form::Word(token.into()),
        };
        open.last_mut().unwrap().1.push(form);
    }
    open.remove(0).1
}

impl Form {
    fn parts(&self) -> &[Form] {
        if let Self::Group(_, parts) = self { parts } else { &[] }
    }

    fn starts(&self, bracket: &str) -> bool {
        matches!(self, Self::Group(own, _) if own == bracket)
    }

    /// This form and all inside it.
    fn all(&self) -> Vec<&Form> {
        [self].into_iter().chain(self.parts().iter().flat_map(Form::all)).collect()
    }

    fn integer(&self) -> Option<i64> {
        if let Self::Word(word) = self { word.parse().ok() } else { None }
    }

    fn fits(&self, fact: &Form, values: &mut Values) -> bool {
        match self {
            Self::Word(word) if word.starts_with('"') || self.integer().is_some() => self == fact,
            Self::Word(word) => word == "_" || values.entry(word.clone()).or_insert(fact.clone()) == fact,
            Self::Group(_, parts) => {
                parts.len() == fact.parts().len()
                    && parts[0] == fact.parts()[0]
                    && parts[1..].iter().zip(&fact.parts()[1..]).all(|(part, field)| part.fits(field, values))
            }
        }
    }
}

/// Whether the clauses can all hold: the stored ones as premises, and the others as they are defined.
fn satisfied(clauses: &[&Form], values: &Values, premises: &[Form], database: &BTreeSet<Form>) -> bool {
    let Some((clause, rest)) = clauses.split_first() else { return true };
    let Form::Word(tag) = &clause.parts()[0] else { panic!("a clause starts with its tag") };
    let value = |at: usize| {
        if let Form::Word(word) = &clause.parts()[at] {
            values.get(word).unwrap_or(&clause.parts()[at])
        } else {
            &clause.parts()[at]
        }
    };
    let holds = match tag.as_str() {
        _ if clause.starts("~(") => !database.iter().any(|fact| clause.fits(fact, &mut values.clone())),
        "=/=" => value(1) != value(2),
        "<" => value(1).integer().unwrap() < value(2).integer().unwrap(),
        "+" => Some(value(1).integer().unwrap() + value(2).integer().unwrap()) == value(3).integer(),
        _ => {
            return premises.iter().any(|premise| {
                let mut values = values.clone();
                clause.fits(premise, &mut values) && satisfied(rest, &values, premises, database)
            });
        }
    };
    holds && satisfied(rest, values, premises, database)
}

/// Whether the rule derives the fact from the premises. A `!` fact needs only the clauses that are read before it.
fn follows(rule: &Form, fact: &Form, premises: &[Form], database: &BTreeSet<Form>) -> bool {
    let parts = if rule.starts("[") { rule.parts() } else { std::slice::from_ref(rule) };
    let (body, heads) = parts
        .iter()
        .position(|part| *part == Form::Word("-->".into()))
        .map_or((&[][..], parts), |arrow| (&parts[..arrow], &parts[arrow + 1..]));
    let asked: Vec<&Form> = heads.iter().flat_map(Form::all).filter(|form| form.starts("?(")).collect();
    let requests = body.iter().enumerate().flat_map(|(at, clause)| {
        clause.all().into_iter().filter(|form| form.starts("!(")).map(move |request| (request, &body[..at]))
    });
    let conclusions = heads
        .iter()
        .map(|head| (head, body))
        .chain(requests)
        .flat_map(|(made, needs)| made.all().into_iter().map(move |form| (form, needs)));
    conclusions.filter(|(form, _)| !form.parts().is_empty()).any(|(form, needs)| {
        let has_request = |clause: &&Form| clause.all().iter().any(|form| form.starts("!("));
        // Neighbouring requests are made together.
        let needs = needs.iter().filter(|clause| needs.len() == body.len() || !has_request(clause));
        let (clauses, mut values): (Vec<&Form>, _) = (asked.iter().copied().chain(needs).collect(), Values::new());
        form.fits(fact, &mut values) && satisfied(&clauses, &values, premises, database)
    })
}

fn verify(why: &Value, source: &str, database: &BTreeSet<Form>) -> Result<(), String> {
    let (steps, program) = (why["steps"].as_array().unwrap(), parse(source));
    let form = |text: &Value| parse(text.as_str().unwrap()).remove(0);
    let mut proved = vec![false; steps.len()];
    let premises = |step: &Value| {
        step["premises"].as_array().unwrap().iter().map(|at| at.as_u64().unwrap() as usize).collect::<Vec<_>>()
    };
    while let Some(at) =
        (0..steps.len()).find(|&at| !proved[at] && premises(&steps[at]).iter().all(|&premise| proved[premise]))
    {
        let (fact, rule) = (form(&steps[at]["fact"]), &steps[at]["rule"]);
        let is_sound = if rule.is_null() {
            program.iter().filter(|statement| statement.starts("(")).flat_map(Form::all).any(|given| *given == fact)
        } else {
            let premises: Vec<Form> =
                premises(&steps[at]).iter().map(|&premise| form(&steps[premise]["fact"])).collect();
            let line = source.lines().nth(rule["line"].as_u64().unwrap() as usize - 1).unwrap();
            line.contains(rule["text"].as_str().unwrap()) && follows(&form(&rule["text"]), &fact, &premises, database)
        };
        proved[at] = is_sound.then_some(true).ok_or(format!("unsound: {}", steps[at]))?;
    }
    if proved.iter().all(|&is_proved| is_proved) && steps[0]["fact"] == why["fact"] {
        Ok(())
    } else {
        Err("circular".into())
    }
}

const PROGRAM: &str = r#"
(edge 1 2) (edge 2 3) (edge 3 1) (edge 3 4) (node 4) (node 5)
[(edge x y) --> (path x y)]
[(path x y) (path y z) --> (path x z)]
[(node x) ~(path _ x) --> (alone (named x))]
[(named x) (path y z) (< y z) (=/= y 1) --> (pair x y)]
(eval ?(do-eval (lit n)) n)
[(eval !(do-eval l) a) (eval !(do-eval r) b) (+ a b c) --> (eval ?(do-eval (plus l r)) c)]
(do-eval (plus (lit 1) (plus (lit 2) (lit 1))))
"#;

#[test]
fn every_step_of_every_derivation_is_sound() {
    let folder = Folder::new();
    let program = folder.file("p.slog", PROGRAM);
    let facts = slog(&[&program, "--dump"]).success();
    let database: BTreeSet<Form> = parse(&facts).into_iter().collect();
    let explain = |mode: Mode, fact| {
        serde_json::from_str::<Value>(&mode.run(&["why", &program, fact, "--format", "json"]).success()).unwrap()
    };
    for (fact, mode) in facts.lines().zip([ALONE, Mode::Ranks(3, 2, TINY), Mode::Interpreter].into_iter().cycle()) {
        assert_eq!(verify(&explain(mode, fact), PROGRAM, &database), Ok(()), "{fact}");
    }
    let (mut wrong, mut circular) = (explain(ALONE, "(path 1 3)"), explain(ALONE, "(path 1 3)"));
    wrong["steps"][1]["fact"] = "(path 2 2)".into();
    circular["steps"][1]["premises"] = serde_json::json!([0]);
    assert!(verify(&wrong, PROGRAM, &database).is_err() && verify(&circular, PROGRAM, &database).is_err());
}

#[test]
fn a_missing_fact_gets_each_rule_s_first_failing_clause() {
    let why: Value =
        serde_json::from_str(&slog(&["why", "examples/paths.slog", "(path 2 1)", "--format", "json"]).success())
            .unwrap();
    let found: Vec<_> = why["obstacles"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["clause"]["text"].as_str().unwrap(), it["rule"]["line"].as_u64().unwrap()))
        .collect();
    assert_eq!((why["holds"].as_bool(), found), (Some(false), vec![("(edge x y)", 6), ("(edge y z)", 7)]));
    assert!(slog(&["why", "examples/paths.slog", "(road 2 1)"]).success().contains("no rule could make it"));
}

#[test]
fn a_type_checker_shows_its_derivation_and_its_errors() {
    let why = |fact, format| slog(&["why", "examples/types/simple.slog", fact, "--format", format]).success();
    let derivation = why(r#"(well-typed "shadow" _)"#, "text");
    assert!(
        derivation.contains(r#"(ref "x")) (bool))  ; by examples/types/simple.slog:9"#) && !derivation.contains('$'),
        "{derivation}"
    );
    let error = why(r#"(well-typed "wrong argument" (nat))"#, "text");
    assert!(
        error.contains("fails at (type !do(Γ argument) A)\n")
            && error.contains("it needs (type (do-type [] (true)) (nat))"),
        "{error}"
    );
    assert!(why(r#"(rejected "unbound")"#, "dot").contains(r#"~(well-typed \"unbound\" _)"#));
}

#[test]
fn every_kind_of_rule_can_be_explained() {
    for name in ["folds", "splices", "computed", "rules-in-rules", "strings", "../../examples/taint"] {
        let program = format!("tests/programs/{name}.slog");
        for fact in slog(&[&program, "--dump"]).success().lines() {
            let text = ALONE.run(&["why", &program, fact]).success();
            assert!(text.starts_with(&format!("{fact}  ; ")) && !text.contains('$'), "{text}");
        }
    }
}
