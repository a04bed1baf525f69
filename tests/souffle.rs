//! Programs of Soufflé's, as its users run them: directives, flags, functors, messages and the library.

mod support;

use std::collections::BTreeSet;
use std::io::Read;
use std::process::Command;

use slog_jit::{Engine, Options, Value};
use support::{ALONE, FINE, Folder, Mode, Output, SMALL, TINY, UNSPREAD, finish, gzip};

const PATHS: &str = "
.decl edge(a: number, b: symbol)
.decl path(a: number, b: symbol)
.input edge
.output path
path(a, b) :- edge(a, b).
path(a, c) :- path(a, b), edge(to_number(b), c), b != \"end\".
";

const MODES: [Mode; 4] = [ALONE, Mode::Interpreter, Mode::Threads(3, FINE), Mode::Ranks(3, 1, TINY)];

/// Inside the folder, which is then where Soufflé's defaults point.
fn run_in(folder: &Folder, mode: Mode, arguments: &[&str]) -> Output {
    finish(mode.command(arguments).current_dir(folder.path("")), "")
}

fn run(folder: &Folder, program: &str, flags: &[&str]) -> Output {
    folder.file("main.dl", program);
    run_in(folder, ALONE, &[&["main.dl"], flags].concat())
}

fn paths() -> Folder {
    let folder = Folder::new();
    folder.file("main.dl", PATHS);
    folder.file("edge.facts", "1\t2\r\n2\tend\n");
    folder
}

#[test]
fn files_are_in_the_working_folder_unless_flags_say_otherwise() {
    let (folder, expected) = (paths(), "1\t2\n1\tend\n2\tend\n");
    let mpi = cfg!(feature = "mpi").then_some(Mode::Mpi(2, TINY));
    for mode in MODES.into_iter().chain(mpi) {
        folder.file("path.csv", "old");
        assert_eq!(run_in(&folder, mode, &["main.dl"]).success(), "");
        assert_eq!(folder.read("path.csv"), expected, "{mode:?}");
    }
    let printed = run(&folder, PATHS, &["-D-", "-c", "-w"]).success();
    assert_eq!(printed, format!("---------------\npath\na\tb\n===============\n{expected}===============\n"));
    folder.file("other/edge.facts", "7\t007\n");
    run(&folder, PATHS, &["--fact-dir=other", "-D", "out"]).success();
    assert_eq!(folder.read("out/path.csv"), "7\t007\n");
}

#[test]
fn a_file_that_no_output_needs_is_not_read() {
    let program =
        ".decl a(x: number) .decl b(x: number) .decl c(x: number) .input a b(1). c(x) :- b(x). .printsize b, c";
    let folder = Folder::new();
    assert_eq!(run(&folder, program, &[]).success(), "b\t1\nc\t1\n");
    run(&folder, program, &["--query", "a(_)"]).failure(&["main.dl:1:", "a.facts"]);
}

#[test]
fn a_relation_that_only_guarded_rules_read_is_derived_only_if_a_guard_holds() {
    let program = r#".decl format(name: symbol) .input format
        .decl step, large, copy, result, counted(n: number)
        step(0). step(n + 1) :- step(n), n < 99.
        large(100 * a + b) :- step(a), step(b).
        copy(n) :- format("PE"), large(n).
        result(n) :- copy(n), n < 2.
        result(n) :- !format("ELF"), large(n), n = 5.
        result(7) :- format(_).
        counted(n) :- step(n), n < 3.
        .output result .printsize counted"#;
    let folder = Folder::new();
    folder.file("main.dl", program);
    for (format, result) in [("ELF", "7\n"), ("PE", "0\n1\n5\n7\n"), ("RAW", "5\n7\n")] {
        folder.file("format.facts", format!("{format}\n"));
        for mode in MODES {
            assert_eq!(run_in(&folder, mode, &["main.dl"]).success(), "counted\t3\n");
            assert_eq!(folder.read("result.csv"), result, "{format} {mode:?}");
        }
    }
    run_in(&folder, ALONE, &["main.dl", "--max-facts", "1000"]).failure(&["--max-facts"]);
    folder.file("format.facts", "ELF\n");
    run_in(&folder, ALONE, &["main.dl", "--max-facts", "1000"]).success();
}

#[test]
fn plain_and_unusual_rows_may_alternate() {
    let folder = Folder::new();
    let rows = ["-5\ta b\t7\n", "0x10\t\t010\n", "+1\té\t18446744073709551615\r\n", "-0\tx\ry\t 2\textra\n", "3\tz\t4"];
    folder.file("r.facts", rows.concat());
    let program = ".decl r(a: number, b: symbol, c: unsigned) .input r .output r";
    run(&folder, program, &[]).success();
    assert_eq!(folder.read("r.csv"), "-5\ta b\t7\n0\tx\ry\t2\n1\té\t18446744073709551615\n3\tz\t4\n16\t\t10\n");
    folder.file("r.facts", "1\ta\t2\n1\ta\t-2x\n");
    run(&folder, program, &[]).failure(&["r.facts:2", "column 3"]);
    folder.file("r.facts", "b c\n\nd\textra\ne\r\na");
    run(&folder, ".decl r(s: symbol) .input r .output r", &[]).success();
    assert_eq!(folder.read("r.csv"), "\na\nb c\nd\ne\n");
}

#[test]
fn threads_read_a_table_as_one_does() {
    let folder = Folder::new();
    folder.file(
        "main.dl",
        ".decl r(s: symbol, n: number) .input r(headers=true)
        .decl o(rank: number, n: number) o(ord(s) - ord(first), n) :- r(s, n), r(first, 0). .output o",
    );
    // Symbols come out of their order, and again, in rows that are plain or not.
    let row = |n: usize| format!("s{}\t{}{n}\n", n * 7 % 200, if n % 50 == 3 { "+" } else { "" });
    let rows = String::from_iter((0..300).map(row));
    let wanted = BTreeSet::from_iter((0..300).map(|n| (n % 200, n)));
    let wanted = String::from_iter(wanted.into_iter().map(|(rank, n)| format!("{rank}\t{n}\n")));
    for (mode, is_compressed) in MODES.into_iter().flat_map(|mode| [(mode, false), (mode, true)]) {
        let save = |text: String| folder.file("r.facts", if is_compressed { gzip(&text) } else { text.into() });
        save(format!("s\tn\n{rows}"));
        run_in(&folder, mode, &["main.dl"]).success();
        assert_eq!(folder.read("o.csv"), wanted);
        save(format!("s\tn\n{rows}s\tn\n"));
        run_in(&folder, mode, &["main.dl"]).failure(&["r.facts:302: column 2"]);
    }
}

#[test]
fn threads_read_quoted_cells_wherever_they_cut() {
    let folder = Folder::new();
    folder.file("main.dl", ".decl r(n: unsigned, s: symbol) .input r(rfc4180=true) .output r(rfc4180=true)");
    let numbers = [("0x1f", 31), ("0xFFFFFFFFFFFFFFFF", u64::MAX), ("0x1000000000000000", 1 << 60), ("\"0x20\"", 32)];
    // From its second line on, this looks like rows of its own.
    let long = format!("a\n{}7,z", "5,b\n".repeat(400));
    for (mode, middle) in MODES.into_iter().flat_map(|mode| [(mode, "x"), (mode, &long)]) {
        let cells = ["plain", "a,b", "say \"\"no\"\"", "", middle];
        let mut rows = Vec::from_iter(cells.iter().zip(0..).map(|(cell, n)| (n, format!("{n},\"{cell}\"\r\n"), *cell)));
        rows.extend(numbers.map(|(text, n)| (n, format!("{text},b\"are\n"), "b\"\"are")));
        folder.file("r.facts", String::from_iter(rows.iter().map(|(_, line, _)| &line[..])));
        run_in(&folder, mode, &["main.dl"]).success();
        let wanted = Vec::from_iter(rows.iter().map(|(n, _, cell)| format!("{n},\"{cell}\"\n")));
        let written = folder.read("r.csv");
        assert!(wanted.iter().all(|row| written.contains(row)), "{written}");
        assert_eq!(written.len(), wanted.concat().len());
    }
    folder.file("r.facts", "0x,a\n");
    run_in(&folder, MODES[0], &["main.dl"]).failure(&["r.facts:1: column 1"]);
}

#[test]
fn every_format_reads_what_it_writes() {
    let declarations = ".type Pair = [n: number, s: symbol] .type Shape = Dot {} | Box {side: float}
        .decl r(s: symbol, u: unsigned, f: float, p: Pair, shape: Shape)";
    let facts = r#"r("a b", 18446744073709551615, 1.5, [-1, "x"], $Box(2.5)). r("é", 0, -3.0, nil, $Dot())."#;
    let table = "a b\t18446744073709551615\t1.5\t[-1, x]\t$Box(2.5)\né\t0\t-3\tnil\t$Dot\n";
    for parameters in [
        "",
        ", delimiter=\"|\", headers=true",
        ", rfc4180=true",
        ", compress=true",
        ", IO=jsonfile",
        ", IO=jsonfile, format=object",
        ", IO=sqlite",
    ] {
        let (folder, port) = (Folder::new(), format!("r(filename=\"r.data\"{parameters})"));
        run(&folder, &format!("{declarations} {facts} .output {port}"), &[]).success();
        run(&folder, &format!("{declarations} .input {port} .output r"), &[]).success();
        assert_eq!(folder.read("r.csv"), table, "{parameters}");
    }
}

#[test]
fn tables_are_read_and_written_byte_for_byte() {
    let folder = Folder::new();
    folder.file("t.facts", b"name\t\"quoted\"\n007\t\xff \n");
    folder.file("q.csv", "skip,me,too\n\"a,\"\"b\"\"\nc\",x,1\n");
    let program = r#".decl t(a: symbol, b: symbol) .decl q(n: number, s: symbol)
        .input t .input q(filename="q.csv", rfc4180=true, headers=true, columns="2:0")
        .output t(compress=true) .output q(filename="out.csv", rfc4180=true, headers=true)"#;
    run(&folder, program, &[]).success();
    assert_eq!(folder.read("out.csv"), "n,s\n1,\"a,\"\"b\"\"\nc\"\n");
    let (file, mut bytes) = (std::fs::File::open(folder.path("t.csv.gz")).unwrap(), Vec::new());
    flate2::read::MultiGzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, b"007\t\xff \nname\t\"quoted\"\n");
}

#[test]
fn a_compressed_file_has_the_same_bytes_on_any_threads() {
    let folder = Folder::new();
    folder.file(
        "main.dl",
        ".decl t(a: number, b: number) t(a * a % 977, a) :- a = range(0, 3000). .output t(compress=true)",
    );
    let files = [ALONE, Mode::Interpreter, Mode::Threads(3, FINE), Mode::Threads(16, FINE)].map(|mode| {
        run_in(&folder, mode, &["main.dl"]).success();
        std::fs::read(folder.path("t.csv.gz")).unwrap()
    });
    assert!(files.iter().all(|file| *file == files[0]));
    assert_eq!(
        std::io::read_to_string(flate2::read::MultiGzDecoder::new(&files[0][..])).unwrap().lines().count(),
        3000
    );
}

#[test]
fn a_record_that_fills_many_rows_is_spelt_by_the_type_of_each_column() {
    let folder = Folder::new();
    let program = ".type S = [n: number] .type U = [n: unsigned] .decl t(row: number, s: S, u: U) .output t
        t(row, [n], [as(n, unsigned)]) :- row = range(0, 3000), n = -(row % 700).";
    run(&folder, program, &[]).success();
    let line = |row: i64| format!("{row}\t[{}]\t[{}]\n", -(row % 700), -(row % 700) as u64);
    assert_eq!(folder.read("t.csv"), (0..3000).map(line).collect::<String>());
}

#[test]
fn a_quoted_cell_may_span_the_blocks_of_a_compressed_file() {
    let (folder, long) = (Folder::new(), "line\n".repeat(1 << 20));
    let compress = |text: String| folder.file("t.facts", gzip(&text));
    let program = ".decl t(n: number, s: symbol) .input t(rfc4180=true, headers=true)
        .decl size(n: number, length: number) size(n, strlen(s)) :- t(n, s). .output size";
    compress(format!("n,s\n1,a\n2,\"{long}\"\n3,bc\n"));
    run(&folder, program, &[]).success();
    assert_eq!(folder.read("size.csv"), "1\t1\n2\t5242880\n3\t2\n");
    compress(format!("n,s\n2,\"{long}\"\n3,\"bc\n"));
    run(&folder, program, &[]).failure(&["t.facts:1048579: a quote is never closed"]);
}

#[test]
fn bad_facts_are_refused_with_their_place() {
    let folder = paths();
    for (facts, cause) in [
        ("1\ta\nx\tb\n", "edge.facts:2: column 1: \"x\" is not of type `number`"),
        ("1\n", "edge.facts:1: `edge` needs 2 values"),
        ("99999999999999999999\ta\n", "edge.facts:1: column 1"),
    ] {
        folder.file("edge.facts", facts);
        run(&folder, PATHS, &[]).failure(&[cause]);
    }
    assert_eq!(folder.list(""), ["edge.facts", "main.dl"]);
}

#[test]
fn flags_that_slog_cannot_obey_are_pointed_out() {
    let warns =
        |flags: &[&str]| support::slog(&[&["examples/paths.slog"], flags].concat()).stderr.contains("-M is for");
    assert_eq!([warns(&[]), warns(&["-M", "A"]), warns(&["-M", "A", "-w"])], [false, true, false]);
}

#[test]
fn threads_that_parse_parts_of_a_program_read_what_one_does() {
    let folder = Folder::new();
    let program = r#".decl a(x: symbol) .output a(IO=stdout) a("1). a(2). .decl "). a("{"). a("x").
        .comp C { .decl b(x: symbol) b("in"). b("}"). } .init c = C a(x) :- c.b(x).
        @[doc(1). x .decl y] .decl d(x: symbol) d("d"). a(x) :- d(x), a(x). a(x) :- d(x)."#;
    let ends = (0..=program.len()).rev().step_by(7);
    let outputs = Vec::from_iter(ends.map(|end| {
        folder.file("main.dl", &program[..end]);
        let [one, many] = [ALONE, Mode::Threads(4, FINE)].map(|mode| run_in(&folder, mode, &["main.dl"]));
        assert_eq!(one, many, "{}", &program[..end]);
        one
    }));
    assert!(outputs[0].stdout.contains("\n1). a(2). .decl \nd\nin\nx\n{\n}\n"), "{:?}", outputs[0]);
    assert!(outputs.iter().filter(|output| output.stderr.contains("error")).count() > 20);
}

#[test]
fn bad_programs_are_refused_with_their_place() {
    let folder = Folder::new();
    for (rules, cause) in [
        ("a(x) :- c(x).", "`c` is not declared"),
        ("a(x, x) :- a(x).", "`a` has 1"),
        ("a(x) :- b(x).", "type mismatch"),
        ("a(x) :- !a(1).", "`x` is ungrounded"),
        ("a(1) :- !a(2).", "negat"),
        ("a(n) :- n = count : a(_).", "aggregat"),
        (".type T <: number .decl t(x: T) t(x) :- a(x).", "takes only `T`"),
        (".init i = Nothing", "`Nothing` is not declared"),
        ("a(1) :- a(2)", "syntax error"),
        ("#include \"nothing.dl\"", "nothing.dl"),
        ("#error stop here", "stop here"),
        ("#include \"main.dl\"", "includ"),
        (".output a(IO=carrier)", "`IO` must be"),
    ] {
        run(&folder, &format!(".decl a(x: number) .decl b(x: symbol)\n{rules}"), &[]).failure(&["main.dl:2:", cause]);
    }
    let deep = format!(".decl a(x: number) a({}1{}).", "(".repeat(100_000), ")".repeat(100_000));
    run(&folder, &deep, &[]).failure(&["main.dl:1:"]);
}

#[test]
fn flags_steer_the_preprocessor_and_the_checks() {
    let folder = Folder::new();
    folder.file("library/more.dl", "#pragma once\n.decl a(x: T)\n#ifdef MORE\na(N).\n#endif\n");
    let program = ".type T <: number\n#include <more.dl>\n#include \"more.dl\"\n.output a";
    folder.file("main.project", program);
    run_in(&folder, ALONE, &["main.project", "-I", "library", "-M", "MORE N=2+3"]).success();
    assert_eq!(folder.read("a.csv"), "5\n");
    run(&folder, program, &["--no-preprocessor"]).failure(&["main.dl:2:"]);
    let loose = ".type T <: number .decl a(x: T) .decl b(x: number) b(1). a(x) :- b(x). .printsize a";
    assert_eq!(run(&folder, loose, &["--legacy"]).success(), "a\t1\n");
    assert_eq!(run(&folder, loose, &["-o", "binary"]).says(&["'-o'", "no C++"]).status, 2);
    assert_eq!(run(&folder, "(p 1)", &[]).success(), "p/1\t1\n");
}

#[test]
fn an_explanation_gives_a_total_over_a_range_as_it_is_written() {
    let proof =
        support::slog(&["why", "tests/programs/souffle/running-totals.dl", "takings(\"north\", 4, 62)"]).success();
    let totals = Vec::from_iter(proof.lines().filter(|line| line.starts_with("  sum n")));
    assert_eq!(totals, ["  sum n : { sale(s, e, n), d - 1 <= e, e <= d } is 62"]);
}

#[test]
fn the_other_commands_speak_its_language() {
    let folder = paths();
    assert_eq!(
        run(&folder, PATHS, &["--query", "path(1, b), edge(2, b)"]).success(),
        "path(1, \"end\") edge(2, \"end\")\n"
    );
    assert_eq!(folder.list(""), ["edge.facts", "main.dl"]);
    run(&folder, PATHS, &["--profile"]).says(&["main.dl:7:1 path(a, c) :-"]).success();
    let why = |fact| run_in(&folder, ALONE, &["why", "main.dl", fact]).success();
    let proof = why("path(1, \"end\")");
    assert!(
        proof.starts_with("path(1, \"end\")  ; by main.dl:7\n") && proof.contains("edge(2, \"end\")  ; given"),
        "{proof}"
    );
    let obstacle = why("path(3, \"x\")");
    assert!(obstacle.contains("it needs edge(3, \"x\")"), "{obstacle}");
    std::fs::remove_file(folder.path("edge.facts")).unwrap();
    assert_eq!(finish(Command::new(support::BINARY).args(["check", &folder.path("main.dl")]), "").success(), "");
}

#[test]
fn the_library_takes_its_programs() {
    let (folder, mut engine) = (paths(), Engine::new(Options::default()).unwrap());
    engine.add_program(folder.path("main.dl")).unwrap();
    engine.add_data(folder.path("")).unwrap();
    assert_eq!(engine.facts("path", 2).unwrap().iter().count(), 3);
    engine.add_fact("edge", &[Value::Int(0), Value::Str("1")]).unwrap();
    let answers = Vec::from_iter(engine.query("path(0, _)").unwrap().iter().map(|fact| fact.to_string()));
    assert_eq!(answers, ["(path 0 \"1\")", "(path 0 \"2\")", "(path 0 \"end\")"]);
    let error = engine.add_fact("edge", &[Value::Str("0"), Value::Str("1")]).unwrap_err().to_string();
    assert!(error.contains("`a` of `edge` is of type `number`"), "{error}");
}

#[test]
fn facts_added_later_give_what_one_run_would() {
    let program = include_str!("programs/souffle/restrictions.dl");
    let relations = |runs_between: bool| {
        let mut engine = Engine::new(Options::default()).unwrap();
        engine.add_source("restrictions.dl", program).unwrap();
        if runs_between {
            engine.run().unwrap();
        }
        engine.add_fact("edge", &[0, 3, 1].map(Value::Int)).unwrap();
        ["distance", "parent", "matched"]
            .map(|name| Vec::from_iter(engine.facts(name, 2).unwrap().iter().map(|it| it.to_string())))
    };
    assert_eq!(relations(true), relations(false));
    assert!(relations(true)[0].contains(&"(distance 3 1)".into()));
}

const FUNCTORS: &str = r#"
#include <souffle/SouffleFunctor.h>
using namespace souffle;
extern "C" {
RamSigned twice(RamSigned n) { return 2 * n; }
RamFloat scale(RamSigned n, RamFloat x) { return n * x; }
const char* tail(const char* text) { return text + 1; }
RamDomain shout(SymbolTable* symbols, RecordTable*, RamDomain text) { return symbols->encode(symbols->decode(text) + "!"); }
RamDomain swapped(SymbolTable*, RecordTable* records, RamDomain pair) {
    const RamDomain* fields = records->unpack(pair, 2);
    return records->pack({fields[1], fields[0]});
}
}"#;

#[test]
fn functors_come_from_a_library() {
    let folder = Folder::new();
    let (source, include) = (folder.file("lib/f.cpp", FUNCTORS), format!("-I{}/functors/include", support::ROOT));
    finish(
        Command::new("c++").args([
            "-std=c++17",
            "-shared",
            "-fPIC",
            &include,
            &source,
            "-o",
            &folder.path("lib/libmine.so"),
        ]),
        "",
    )
    .success();
    let program = ".type Pair = [a: symbol, b: symbol]
        .functor twice(n: number): number
        .functor scale(n: number, x: float): float
        .functor tail(s: symbol): symbol
        .functor shout(s: symbol): symbol stateful
        .functor swapped(p: Pair): Pair stateful
        .decl given(n: number, s: symbol) given(4611686018427387903, \"ab\").
        .decl r(n: number, x: float, s: symbol, p: Pair) .output r
        r(@twice(n), @scale(3, 0.5), @shout(@tail(s)), @swapped([s, \"c\"])) :- given(n, s).";
    run(&folder, program, &[]).failure(&["main.dl:9:", "no library has the functor"]);
    for mode in MODES {
        run_in(&folder, mode, &["main.dl", "-L", "lib", "-l", "mine"]).success();
        assert_eq!(folder.read("r.csv"), "9223372036854775806\t1.5\tb!\t[c, ab]\n", "{mode:?}");
    }
    // Text, which is all that the server takes, loads nothing.
    let mut engine = Engine::new(Options::default()).unwrap();
    let pragmas = format!(".pragma \"libraries\" \"mine\" .pragma \"library-dir\" {:?}\n", folder.path("lib"));
    engine.add_source("text", &(pragmas.clone() + program)).unwrap();
    assert!(engine.run().unwrap_err().to_string().contains("no library has the functor"));
    engine.add_program(folder.file("main.dl", pragmas + program)).unwrap();
    assert_eq!(engine.facts("r", 4).unwrap().iter().count(), 1);
}

/// Each has a place for a relation to read, so that they feed each other in many ways. All values stay small.
const RULES: [&str; 14] = [
    "p(a, c) :- p(a, b), R(b, c).",
    "p(a, b) :- R(b, a), a < b.",
    "p(a, (a * b + 1) % 7) :- R(a, b), (a = 1; b > 2).",
    "p(a, n) :- R(a, b), n = min c : { e(c, _), c > b }.",
    "p(a, n % 7) :- R(a, b), n = count : { e(c, d), c + d < a + b }.",
    "p(a, n % 7) :- R(a, _), n = sum d : e(a, d).",
    "chosen(a, b) :- R(a, b).",
    "chosen(b, c) :- chosen(_, b), R(b, c).",
    "least(a, b) :- R(a, b).",
    "least(c, (b + c) % 7) :- least(a, b), R(a, c).",
    "same(a, b) :- R(a, b), a % 2 = b % 2.",
    "boxed([a, b]) :- R(a, b). p(b, a) :- boxed([a, b]), !e(b, _).",
    "last(a, w) :- R(a, _), _ = max b : { R(w, b), w >= a }.",
    "last(a, autoinc()) :- R(a, b), b < 2.",
];

proptest::proptest! {
    #![proptest_config(support::config(12))]

    #[test]
    fn random_programs_agree_with_the_interpreter(
        edges in proptest::collection::vec((0..7, 0..7), 3..16),
        rules in proptest::collection::vec((0..RULES.len(), 0..5usize), 4..10),
    ) {
        let mut program = ".type Pair = [a: number, b: number] .decl boxed(p: Pair)
            .decl e, p, least, last(a: number, b: number) .decl same(a: number, b: number) eqrel
            .decl chosen(a: number, b: number) choice-domain a
            p(a, b) :- e(a, b). least(a, b) <= least(a, c) :- c < b.\n".to_owned();
        program.extend(edges.iter().map(|(a, b)| format!("e({a}, {b}). ")));
        program.extend(rules.iter().map(|&(rule, read)| RULES[rule].replace('R', ["e", "p", "chosen", "least", "same"][read]) + "\n"));
        let folder = Folder::new();
        let path = folder.file("random.dl", &program);
        let expected = Mode::Interpreter.run(&[&path, "--dump"]).success();
        for mode in [ALONE, Mode::Threads(3, FINE), Mode::Ranks(3, 1, SMALL), Mode::Ranks(2, 2, TINY), Mode::Ranks(2, 2, UNSPREAD)] {
            proptest::prop_assert_eq!(&mode.run(&[&path, "--dump"]).success(), &expected, "{:?}\n{}", mode, program);
        }
    }
}

#[test]
fn many_results_of_a_pause_are_found_by_later_facts() {
    let folder = Folder::new();
    let program = ".decl n(x: number) n(x) :- x = range(0, 3000).
        .decl p(a: number, b: number) p(x, x) :- n(x). .printsize p
        p(a, c) :- p(a, b), b < a + 3, c = min y : { n(y), y > b }.
        .decl given(a: number, b: number) .decl first(a: number, b: number) choice-domain a
        given(x, x) :- n(x). first(x, x + 1) :- given(x, _). given(a, c) :- given(a, b), b < a + 3, first(b, c).
        .printsize given";
    folder.file("main.dl", program);
    for mode in [ALONE, Mode::Threads(2, "{}"), Mode::Ranks(2, 1, SMALL)] {
        let sizes = run_in(&folder, mode, &["main.dl"]).success();
        assert_eq!(BTreeSet::from_iter(sizes.lines()), ["given\t11997", "p\t11994"].into(), "{mode:?}");
    }
}

#[test]
fn a_long_record_is_printed_whole_and_an_old_file_keeps_its_permissions() {
    use std::os::unix::fs::PermissionsExt;
    let folder = Folder::new();
    let source = ".type L = [n: number, rest: L]\n.decl up(n: number, l: L)\n.decl all(l: L)\n.output all\n\
        up(0, nil). up(n + 1, [n, l]) :- up(n, l), n < 4000. all(l) :- up(4000, l).";
    let (program, old) = (folder.file("a.dl", source), folder.file("all.csv", "old"));
    std::fs::set_permissions(&old, std::fs::Permissions::from_mode(0o640)).unwrap();
    let printed = support::slog(&[&program, "--query", "all(_)", "-D", &folder.path("")]).success();
    assert_eq!(printed, format!("all({})\n", folder.read("all.csv").trim_end()));
    assert_eq!(std::fs::metadata(&old).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn small_outputs_are_the_same_on_any_threads_and_the_last_to_name_a_file_has_it() {
    let folder = Folder::new();
    let outputs = (0..12).map(|n| format!(".decl r{n}(x: number) r{n}(x) :- x = range(0, {n} * 300). .output r{n}"));
    let others = r#".output r3(filename="z.gz", compress=true) .output r4(IO=jsonfile)
        .output r11(filename="twice") .output r1(filename="../out/twice")"#;
    let program = folder.file("p.dl", Vec::from_iter(outputs).join("\n") + "\n" + others);
    let lines = |count| String::from_iter((0..count).map(|x| format!("{x}\n")));
    let written = [ALONE, Mode::Threads(3, "{}"), Mode::Ranks(2, 2, "{}")].map(|mode| {
        folder.file("out/twice", "");
        mode.run(&[&program, "-D", &folder.path("out")]).success();
        (0..12).for_each(|n| assert_eq!(folder.read(&format!("out/r{n}.csv")), lines(300 * n), "{mode:?}"));
        assert_eq!(folder.read("out/twice"), lines(300), "{mode:?}");
        ["out/z.gz", "out/r4.json"].map(|name| std::fs::read(folder.path(name)).unwrap())
    });
    assert!(written.iter().all(|it| *it == written[0]));

    let program = folder.file("q.dl", r#".decl a, b(x: number) a(1). b(2). .output a .output b(filename="no/b")"#);
    Mode::Threads(2, "{}").run(&[&program, "-D", &folder.path("out")]).failure(&["cannot write", "no/b"]);
}

#[test]
fn a_relation_that_has_been_freed_keeps_its_size_when_words_widen() {
    let folder = Folder::new();
    let program = ".decl early, middle(x: number) .decl late(x: symbol) .printsize early, middle, late
        early(x) :- x = range(0, 5000). middle(x) :- early(x), x > 0. late(to_string(x)) :- middle(x).";
    let output = Mode::Threads(1, r#"{"narrow_keys":2048}"#).run(&[&folder.file("main.dl", program)]);
    assert_eq!(output.success(), "early\t5000\nmiddle\t4999\nlate\t4999\n");
}
