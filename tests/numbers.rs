//! Floats, typed columns and lattices, as they meet files, the library, the REPL and `why`.

mod support;

use std::collections::BTreeMap;

use slog_jit::{Engine, Options, Value};
use support::{ALONE, FINE, Folder, Mode, Output, SMALL, TINY, finish, slog};

const MODES: [Mode; 4] = [ALONE, Mode::Interpreter, Mode::Threads(3, FINE), Mode::Ranks(3, 1, TINY)];
const ROWS: &str = "[(t a b) --> (o (row a b))]";

/// What every mode prints for `(o _)`.
fn read(name: &str, table: &str, program: &str) -> Output {
    let folder = Folder::new();
    let arguments = [&folder.file("p.slog", program), "-F", &folder.file(name, table), "--query", "(o _)"];
    let first = ALONE.run(&arguments);
    MODES
        .iter()
        .map(|mode| mode.run(&arguments))
        .for_each(|it| assert_eq!((it.status, it.stdout), (first.status, first.stdout.clone())));
    first
}

#[test]
fn a_column_is_read_as_numbers_only_if_rules_compute_with_it() {
    let prices = "item,cost\ntea,3.50\njam,\"4\"\n";
    assert_eq!(read("t.csv", prices, "(o {sum t _})").success(), "(o 7.5)\n");
    assert_eq!(
        read("t.csv", prices, "[(t x c) --> (u c x)] [(u c x) (> c 3.75) --> (o x)]").success(),
        "(o \"jam\")\n"
    );
    assert_eq!(read("t.csv", prices, "(comp f) (f x {* x 2}) [(t _ c) --> (o {f c})]").success(), "(o 7.0)\n(o 8)\n");
    assert_eq!(read("t.csv", "a,1.1\na,1.10\n", ROWS).success(), "(o (row \"a\" \"1.1\"))\n(o (row \"a\" \"1.10\"))\n");
    // The two columns meet, so they must be read alike.
    assert_eq!(
        read("t.csv", "1.50,1.5\n", "[(t x _) (> x 0) --> (u x)] [(u x) (t _ x) --> (o x)]").success(),
        "(o 1.5)\n"
    );
    let late = "a,1.5\n".repeat(300) + "b,n/a\nc,2\n";
    assert_eq!(read("t.csv", &late, "(o {sum t _})").says(&["\"n/a\" is no number", "column 2"]).success(), "(o 2)\n");
}

#[test]
fn declared_columns_go_by_name_or_position() {
    let program = format!("(columns t (item string) (unit-cost float)) {ROWS}");
    let wanted = "(o (row \"007\" 3.0))\n";
    for (name, table) in [
        ("t.csv", "Prices\nUnit Cost;note;ITEM\n3;\"a;b\";007\n"),
        ("t.tsv", "007\t3\n"),
        ("t.csv", "what,how much\n007,3\n"),
    ] {
        assert_eq!(read(name, table, &program).success(), wanted, "{table}");
    }
    read("t.csv", "item,unit-cost\ntea,3\njam,n/a\n", &program).failure(&["t.csv:3", "floats", "n/a"]);
    read("t.csv", "item,cost,note\ntea,3,hot\n", &program).failure(&["no header has all of `item`, `unit-cost`"]);
    read("t.csv", "1,2.5\n", &format!("(columns t (a any) (b integer)) {ROWS}")).failure(&["t.csv:1", "2.5"]);
    read("t.csv", "1,2\n", "(columns t (a number) (b any))").failure(&["the types are"]);
}

#[test]
fn floats_and_headers_are_written_and_read_back() {
    let folder = Folder::new();
    let program = folder
        .file("p.slog", "(columns u (name string) (size float)) (t \"a\" -0.1) (t \"12\" 1e300) [(t a b) --> (u a b)]");
    let (declaration, wanted) =
        (folder.file("q.slog", "(columns u (name string) (size float))"), "(u \"12\" 1e300)\n(u \"a\" -0.1)\n");
    for (format, mode) in ["csv", "tsv", "jsonl", "slog"].into_iter().zip(MODES) {
        mode.run(&[
            &program,
            "-D",
            &folder.path(format),
            "--format",
            format,
            "--output-header",
            "--save",
            &folder.path("db"),
        ])
        .success();
        assert_eq!(slog(&[&declaration, "-F", &folder.path(format), "--query", "(u _ _)"]).success(), wanted);
        assert_eq!(MODES[3].run(&["query", &folder.path("db"), "(u _ _)"]).success(), wanted);
    }
    assert_eq!(folder.read("csv/u.csv"), "name,size\n\"12\",1e300\na,-0.1\n");
}

#[test]
fn wrong_types_get_one_warning() {
    let folder = Folder::new();
    let program = folder.file("p.slog", "(d \"$3\") (d (f 1)) (m 1) (m \"x\")\n[(d x) (> x 1) --> (a x)]\n[(m x) (> x 0) --> (b x)]\n(c {sum d})\n[(b x) --> (e {string-length x})]");
    for mode in MODES {
        let output = mode.run(&[&program]).says(&[
            "p.slog:2:8: warning: `>` met only",
            "p.slog:4:4: warning: `sum`",
            "`string-length` met only values of the wrong type, such as 1",
        ]);
        assert_eq!(output.stderr.matches("warning").count(), 3, "{}", output.stderr);
    }
    let slips = folder.file("q.slog", "(d 1 2)\n[(d a b) (> a \"2023\") --> (e (+ a b))]\n[(d 1st 1st) --> (f 1st)]");
    slog(&["check", &slips])
        .says(&["can never match", "`string>?`", "computes nothing", "`1st` is no number"])
        .success();
}

#[test]
fn a_program_s_own_relation_beats_a_new_built_in() {
    assert_eq!(read("log.csv", "a,1.50\n", "[(log a b) --> (o (row a b))]").success(), "(o (row \"a\" \"1.50\"))\n");
    assert_eq!(read("t.csv", "1,2\n", "(abs 1 7) (1e5 7) [(t x _) (abs x y) (1e5 y) --> (o y)]").success(), "(o 7)\n");
}

#[test]
fn the_library_takes_floats_and_continues_lattices() {
    let (folder, mut engine) = (Folder::new(), Engine::new(Options::default()).unwrap());
    let show = |engine: &mut Engine, pattern| {
        Vec::from_iter(engine.query(pattern).unwrap().iter().map(|it| it.to_string())).join(" ")
    };
    engine.add_data(folder.file("road.csv", "1,2,2.50\n2,3,1\n")).unwrap();
    assert_eq!(show(&mut engine, "(road 1 _ _)"), "(road 1 2 \"2.50\")");
    engine.add_source("paths", "(lattice dist min) (dist 1 0) [(dist x d) (road x y w) --> (dist y {+ d w})] [(dist x d) (> d 3) --> (far x)]").unwrap();
    assert_eq!(show(&mut engine, "(dist 3 _) (far _)"), "(dist 3 3.5) (far 3)");
    engine.add_fact("road", &[Value::Int(1), Value::Int(3), Value::Float(0.25)]).unwrap();
    let facts = engine.query("(dist 3 _)").unwrap();
    assert!(matches!(
        facts.iter().flat_map(|fact| fact.fields()).collect::<Vec<_>>()[..],
        [Value::Int(3), Value::Float(0.25)]
    ));
    assert_eq!(engine.facts("far", 1).unwrap().len(), 0);
    assert!(engine.add_fact("road", &[Value::Float(f64::NAN)]).is_err());
}

#[test]
fn the_repl_takes_declarations_and_undoes_a_reading() {
    let folder = Folder::new();
    let session = format!(
        ":load {} --no-header\n(lattice best max)\n[(v _ x) --> (best x)]\n(best _)\n:undo\n(v _ _)\n",
        folder.file("v.csv", "a,1.10\na,1.1\n")
    );
    let printed = finish(&mut ALONE.command(&["repl"]), &session).success();
    assert!(
        printed.contains("(best 1.1)\n; 1 answer")
            && printed.ends_with("(v \"a\" \"1.1\")\n(v \"a\" \"1.10\")\n; 2 answers\n"),
        "{printed}"
    );
}

#[test]
fn why_explains_floats_and_lattices() {
    let why = |program: &str, fact| slog(&["why", program, fact]).success();
    let paths = "examples/lattices/shortest-paths.slog";
    let shown = why(paths, "(dist \"Brill\" 5.25)");
    assert!(
        shown.contains("(+ 2 3.25 5.25)") && shown.contains("(dist \"Aston\" 0)  ; given") && !shown.contains("7.5"),
        "{shown}"
    );
    assert!(why(paths, "(dist \"Brill\" 7.5)").contains("that is (dist \"Brill\" 5.25)"));
    let shown = why("examples/lattices/intervals.slog", "(range-at \"exit\" _)");
    assert!(shown.contains("the join of (range-at \"test\" (span 0 0)) (range-at \"test\" (span 3 102))"), "{shown}");
    assert!(why("tests/programs/drafts.slog", "(leftmost 3)").contains("nested in the fact below"));
    assert!(
        why("tests/programs/floats.slog", "(solved 0.10000000000000003)").contains("(c 0.30000000000000004)  ; given")
    );
}

/// Both engines share the rules that a lattice is lowered to, so this works the answer out apart.
#[test]
fn shortest_paths_are_bellman_and_ford_s() {
    let roads = Vec::from_iter((0..3000u64).map(|n| [n % 700, n * n % 997 % 700, 1 + n * 7919 % 50]));
    let mut dist = BTreeMap::from([(0, 0)]);
    while let Some(&[x, y, w]) =
        roads.iter().find(|[x, y, w]| dist.get(x).is_some_and(|d| dist.get(y).is_none_or(|old| d + w < *old)))
    {
        dist.insert(y, dist[&x] + w);
    }
    assert!(dist.len() > 300);
    let wanted: String = dist.iter().map(|(node, d)| format!("(dist {node} {d})\n")).collect();
    let (folder, table) = (Folder::new(), String::from_iter(roads.iter().map(|[x, y, w]| format!("{x}\t{y}\t{w}\n"))));
    for join in ["min", "least"] {
        let rules = format!(
            "(comp least) (least a b {{min a b}}) (lattice dist {join}) (dist 0 0) [(dist x d) (road x y w) --> (dist y {{+ d w}})]"
        );
        let arguments =
            [&folder.file("p.slog", rules), "-F", &folder.file("road.tsv", &table), "--query", "(dist _ _)"];
        for mode in [ALONE, Mode::Threads(4, FINE), Mode::Ranks(3, 2, SMALL)] {
            assert!(mode.run(&arguments).success() == wanted, "{join} in {mode:?}");
        }
    }
}
