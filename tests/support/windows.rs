//! Random joins that compare computed values, for the modes that plan them with ordered links and computed keys. Some of the
//! numbers are so large that results wrap, overflow or round.

use proptest::prelude::*;
use proptest::sample::select;

const FACTS: usize = 40;
const SLOG_ODDITIES: [&str; 10] = [
    "4611686018427387903",
    "-4611686018427387904",
    "2305843009213693952",
    "1700000000000000001",
    "1700000000000000003",
    "5000000000",
    "2.5",
    "3.0",
    "1e17",
    "\"a\"",
];
const SOUFFLE_ODDITIES: [i64; 7] =
    [i64::MAX, i64::MAX - 2, i64::MIN + 1, 1 << 62, (1 << 60) + 1, (1 << 60) + 3, 5 << 30];
const FLOAT_ODDITIES: [&str; 7] = ["inf", "-inf", "nan", "-0.0", "1e300", "-1e17", "1e-300"];

#[derive(Clone, Debug)]
enum Expression {
    Leaf(&'static str),
    Applied(&'static str, Box<[Expression; 2]>),
}

impl Expression {
    fn text(&self, is_slog: bool) -> String {
        let (operator, [a, b]) = match self {
            Self::Leaf(leaf) => return leaf.to_string(),
            Self::Applied(operator, operands) => (*operator, operands.each_ref().map(|it| it.text(is_slog))),
        };
        match (operator, is_slog) {
            ("abs", true) => format!("{{abs {{- {a} {b}}}}}"),
            ("square", true) => format!("{{* {{- {a} {b}}} {{- {a} {b}}}}}"),
            ("square", false) => format!("({a} - {b}) * ({a} - {b})"),
            ("abs", false) => format!("max({a} - {b}, {b} - {a})"),
            (_, true) => format!("{{{operator} {a} {b}}}"),
            ("min" | "max", false) => format!("{operator}({a}, {b})"),
            (_, false) => format!("({a} {operator} {b})"),
        }
    }
}

type Comparison = (&'static str, Expression, Expression);

#[derive(Clone, Debug)]
struct Rule {
    comparisons: Vec<Comparison>,
    /// What it keeps of their matches, and for a least or a greatest, of what.
    kept: &'static str,
    term: Expression,
    /// Each pair is in two relations, under a number that a few pairs share.
    is_split: bool,
}

fn applied(operator: &'static str, operands: [Expression; 2]) -> Expression {
    Expression::Applied(operator, operands.into())
}

fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let side = |leaves: &'static [&'static str]| {
        let operator = select(&["+", "-", "-", "abs", "min", "max", "*", "/", "square"][..]);
        select(leaves).prop_map(Expression::Leaf).prop_recursive(2, 4, 2, move |inner| {
            (operator.clone(), [inner.clone(), inner]).prop_map(|(it, operands)| applied(it, operands))
        })
    };
    let of_leaves = |operator, leaves: [&'static str; 2]| applied(operator, leaves.map(Expression::Leaf));
    let distance = select(&["abs", "square"][..])
        .prop_map(move |it| applied("+", [of_leaves(it, ["p", "x"]), of_leaves(it, ["y", "q"])]));
    let left = prop_oneof![5 => side(&["p", "p", "p", "q", "q", "x", "3"]), 1 => distance];
    let comparison = (select(&["<", "<=", ">", ">=", "="][..]), left, side(&["x", "x", "y", "4"]));
    let term = select(vec![
        Expression::Leaf("p"),
        of_leaves("-", ["p", "x"]),
        of_leaves("-", ["y", "p"]),
        of_leaves("+", ["4", "p"]),
    ]);
    let rule =
        (prop::collection::vec(comparison, 1..4), select(&["all", "any", "min", "max", "reached"][..]), term, 0..4)
            .prop_map(|(comparisons, kept, term, form)| Rule { comparisons, kept, term, is_split: form == 0 });
    prop::collection::vec(rule, 1..5)
}

fn rows<T: Clone + std::fmt::Debug + ToString>(oddities: &'static [T]) -> impl Strategy<Value = Vec<[String; 2]>> {
    let cell = move |odd| {
        let oddity = select(oddities).prop_map(|it| it.to_string());
        prop_oneof![20 => (-30..30).prop_map(|n: i32| n.to_string()), odd => oddity]
    };
    (0..3u32).prop_flat_map(move |odd| prop::collection::vec([cell(odd), cell(odd)], 2 * FACTS))
}

pub fn slog() -> impl Strategy<Value = String> {
    (rows(&SLOG_ODDITIES), rules()).prop_map(|(rows, rules)| {
        let facts = rows.iter().zip(["a", "b"].iter().cycle()).zip(0..).map(|(([x, y], name), at)| {
            format!("({name} {x} {y}) ({name}-first {0} {x}) ({name}-second {0} {y})\n", at % (2 * FACTS - 6))
        });
        let rules = rules.iter().enumerate().map(|(number, Rule { comparisons, kept, term, is_split })| {
            let tests = comparisons.iter().map(|(it, a, b)| format!("({it} {} {})", a.text(true), b.text(true)));
            let [a, b] = match is_split {
                true => ["(a-first i x) (a-second i y)", "(b-first j p) (b-second j q)"],
                false => ["(a x y)", "(b p q)"],
            };
            let tests = format!("{b} (number? p) {}", String::from_iter(tests));
            let body = format!("{a} {tests}");
            match *kept {
                "all" => format!("[{body} --> (r{number} x y p q)]\n"),
                "any" => format!("[{body} --> (r{number} x y)]\n"),
                "reached" => format!("[(a x y) --> (r{number} x y)] [(r{number} x y) {tests} --> (r{number} p q)]\n"),
                _ => format!("(lattice r{number} {kept}) [{body} --> (r{number} x y {})]\n", term.text(true)),
            }
        });
        facts.chain(rules).collect()
    })
}

pub fn souffle() -> impl Strategy<Value = String> {
    (rows(&SOUFFLE_ODDITIES), rules(), select(&["number", "unsigned", "float"][..])).prop_map(|(rows, rules, sort)| {
        let spelt = |cell: &String| match (sort, cell.parse::<i64>().unwrap()) {
            ("unsigned", n) => (n as u64).to_string(),
            ("float", n) => match SOUFFLE_ODDITIES.iter().position(|&odd| odd == n) {
                Some(at) => format!("to_float(\"{}\")", FLOAT_ODDITIES[at]),
                None => format!("{:?}", n as f64 / 10.0),
            },
            _ => cell.clone(),
        };
        let facts = rows.iter().zip(["a", "b"].iter().cycle());
        let facts = facts.map(|([x, y], name)| format!("{name}({}, {}).\n", spelt(x), spelt(y)));
        let rules = rules.iter().enumerate().map(|(number, Rule { comparisons, kept, term, .. })| {
            let tests = comparisons.iter().map(|(it, a, b)| format!(", {} {it} {}", a.text(false), b.text(false)));
            let (head, tests) =
                (format!(".decl r{number}(x: T, y: T, p: T, q: T)\nr{number}"), String::from_iter(tests));
            match *kept {
                "all" => format!("{head}(x, y, p, q) :- a(x, y), b(p, q){tests}.\n"),
                "any" => format!("{head}(x, y, 0, 0) :- a(x, y), b(p, q){tests}.\n"),
                "reached" => {
                    format!("{head}(x, y, 0, 0) :- a(x, y).\nr{number}(p, q, 0, 0) :- r{number}(x, y, _, _), b(p, q){tests}.\n")
                }
                _ => format!("{head}(x, y, m, 0) :- a(x, y), m = {kept} {} : {{ b(p, q){tests} }}.\n", term.text(false)),
            }
        });
        [format!(".type T <: {sort}\n.decl a, b(x: T, y: T)\n")].into_iter().chain(facts).chain(rules).collect()
    })
}
