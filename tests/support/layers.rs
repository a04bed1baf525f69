//! Programs of Soufflé's with many strata, of which some are long recursions, and only some lead to an output. So strata
//! overlap, rules prove irrelevant, and tables are freed, while the run goes on.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

const NODES: u32 = 40;

/// `OWN` is the relation that is being defined, and `ONE` and `TWO` are earlier ones.
const RULES: [&str; 11] = [
    "OWN(x, y) :- ONE(x, y), x < 3. OWN(x, z) :- OWN(x, y), TWO(y, z).",
    "OWN(0, 0). OWN(0, z) :- OWN(0, y), next(y, z).",
    "OWN(x, y) :- ONE(x, y). OWN(x, z) :- OWN(x, y), OWN(y, z).",
    "OWN(x, y) :- ONE(x, y), x < 3. OWN(x, z) :- OWN(x, y), TWO(y, w), OWN(w, z).",
    "OWN(x, z) :- ONE(x, y), TWO(y, z).",
    "OWN(x, y) :- ONE(x, y), !TWO(y, _).",
    "OWN(x, y) :- ONE(y, x), TWO(7, _).",
    "OWN(x, n) :- ONE(x, _), n = count : TWO(x, _).",
    "OWN(x, strlen(to_string(1000 * x + y))) :- ONE(x, y).",
    "OWN_pair([x, y]) :- ONE(x, y). OWN(y, x) :- OWN_pair([x, y]).",
    "OWN(x, y) :- ONE(x, y). OWN(x, y) <= OWN(x, z) :- y < z.",
];

pub fn souffle() -> impl Strategy<Value = String> {
    let rules = vec((select(&RULES[..]), any::<[Index; 2]>()), 1..3);
    let relations = vec((rules, select(&[".output OWN", ".printsize OWN", "", ""][..])), 4..14);
    (vec([0..NODES, 0..NODES], NODES as usize), relations).prop_map(|(edges, relations)| {
        let mut text = format!(
            ".type Pair = [a: number, b: number] .decl next, edge(x: number, y: number)
            next(x, x + 1) :- x = range(0, {NODES}).\n"
        );
        text.extend(edges.iter().map(|[from, to]| format!("edge({from}, {to}).\n")));
        let mut names = vec!["next".to_owned(), "edge".to_owned()];
        for (rules, directive) in relations {
            let (own, mut part) = (format!("r{}", names.len()), String::new());
            for (rule, [one, two]) in rules {
                part += &rule.replace("ONE", one.get::<String>(&names)).replace("TWO", two.get::<String>(&names));
                part.push('\n');
            }
            let declarations = ".decl OWN(x: number, y: number) .decl OWN_pair(pair: Pair)";
            text += &format!("{declarations} {directive}\n{part}").replace("OWN", &own);
            names.push(own);
        }
        text
    })
}
