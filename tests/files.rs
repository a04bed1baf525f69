//! Data files in and out, saved databases, and checkpoints.

mod support;

use std::process::{Command, Stdio};
use std::time::Duration;

use support::{ALONE, BINARY, Folder, Mode, Output, SMALL, TINY, finish, gzip, signal, slog};

fn load(name: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    let folder = Folder::new();
    let program = folder.file("p.slog", "[(edge x y) --> (seen x y)]");
    let data = folder.file(name, content);
    let arguments = [&[&*program, "-F", &data, "--query", "(edge _ _)"], flags].concat();
    let output = ALONE.run(&arguments);
    assert_eq!(Mode::Ranks(3, 2, TINY).run(&arguments), output);
    output
}

#[test]
fn a_file_as_people_save_it_gives_the_same_facts() {
    let utf16: Vec<u8> = "\u{feff}1\tcafé\r\n2\tb\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        ("edge.facts", "1\t\"café\"\n2\tb"),
        ("edge.tsv", "\u{feff}1\tcafé\r\n\r\n2\tb\r\n"),
        ("edge.TSV", "1\tcafé\r2\tb\r"),
        ("edge.txt", "# From somewhere\n% Nodes: 2\n1   café\n 2 b\n"),
        ("edge.csv", "id,name\n 1 , \"café\"\n2,b\n"),
        ("edge.csv", "1;café\n2;b\n"),
        ("edge.csv", "1\tcafé\n2\tb\n"),
        ("edge.slog", "(edge 1 \"café\") (edge 2 \"b\")"),
    ];
    let others =
        [("edge.tsv", utf16), ("edge.csv", b"1,caf\xe9\n2,b\n".to_vec()), ("edge.csv.gz", gzip("1,café\n2,b\n"))];
    for (name, content) in texts.map(|(name, text)| (name, text.into())).into_iter().chain(others) {
        assert_eq!(
            load(name, &content, &[]).success(),
            "(edge 1 \"café\")\n(edge 2 \"b\")\n",
            "{}",
            String::from_utf8_lossy(&content)
        );
    }
}

#[test]
fn a_late_word_among_numbers_changes_how_every_rank_has_read_its_column() {
    let (folder, rows) = (Folder::new(), String::from_iter((0..3000).map(|at| format!("\"a\n{at}\",1.5\n"))));
    let program = folder.file("p.slog", "[(price _ p) --> (seen p)] [(price _ p) (> p 1) --> (dear p)]");
    let arguments = [&*program, "-F", &folder.file("price.csv", rows + "b,unknown\n"), "--query", "(seen _)"];
    let output = ALONE.run(&arguments).says(&["\"unknown\" is no number"]);
    assert_eq!(Mode::Ranks(3, 1, r#"{"share_bytes":25600}"#).run(&arguments), output);
    assert_eq!(output.success(), "(seen \"1.5\")\n(seen \"unknown\")\n");
}

#[test]
fn only_plain_integers_are_integers() {
    let output = load("edge.csv", "1,007\n2,1.5\n3,\"12\"\n4,12\n5,1e3\n", &["--format", "tsv"])
        .says(&["column 2 mixes integers"]);
    assert_eq!(output.success(), "1\t007\n2\t1.5\n3\t\"12\"\n4\t12\n5\t1e3\n");
    assert_eq!(load("edge.facts", "a \"b\t1,2\n", &[]).success(), "(edge \"a \\\"b\" \"1,2\")\n");
}

#[test]
fn headers_are_told_or_decided() {
    load("edge.csv", "from,to\n1,2\n", &[]).says(&["note"]);
    assert_eq!(load("edge.csv", "source,target\na,b\n", &[]).says(&["--header"]).success().lines().count(), 2);
    assert_eq!(load("edge.csv", "source,target\na,b\n", &["--header"]).success().lines().count(), 1);
    assert_eq!(load("edge.csv", "from,to\n1,2\n", &["--no-header"]).success().lines().count(), 2);
}

#[test]
fn the_separator_that_a_file_names_beats_a_guess() {
    let rooms = "(edge \"ann\" \"room 12\")\n(edge \"bo\" \"room 7\")\n";
    for (name, text) in [("edge.csv", "ann,room 12\nbo,room 7\n"), ("edge.tsv", "ann\troom 12\nbo\troom 7\n")] {
        let output = load(name, text, &[]);
        assert_eq!((&*output.stdout, &*output.stderr), (rooms, ""));
    }
    assert_eq!(load("edge.csv", "10 Main,Leeds\n", &[]).success(), "(edge \"10 Main\" \"Leeds\")\n");
    assert_eq!(load("edge.txt", "1\t2\n3 4\n5\t6\n", &[]).success(), "(edge 1 2)\n(edge 3 4)\n(edge 5 6)\n");
    assert_eq!(load("edge.csv", "a,5;2\n", &[]).says(&["semicolons would fit"]).success(), "(edge \"a\" \"5;2\")\n");
    assert_eq!(load("edge.csv", "sep=;\na,5;2\n", &[]).success(), "(edge \"a,5\" 2)\n");
    load("edge.csv", "ann,room 12\nbo,room 7\ncy 3\n", &[]).failure(&["edge.csv:3"]);
}

#[test]
fn a_row_that_starts_like_a_comment_is_kept_or_named() {
    for flags in [&[][..], &["--no-header"]] {
        let registers = load("edge.facts", "%1\t%2\nmain\t%1\n", flags);
        assert_eq!((&*registers.stdout, &*registers.stderr), ("(edge \"%1\" \"%2\")\n(edge \"main\" \"%1\")\n", ""));
        assert_eq!(
            load("edge.csv", "# Colours, by code, in 2 columns\n#f00,red\n", flags).success(),
            "(edge \"#f00\" \"red\")\n"
        );
        let graph = load("edge.txt", "# Nodes: 3 Edges: 1\n# From\tTo\n1\t2\n", flags);
        assert_eq!(graph.says(&["edge.txt:2: note: skipped"]).success(), "(edge 1 2)\n");
    }
    assert_eq!(load("edge.tsv", "#from\tto\n1\t2\n", &[]).says(&["skipped"]).success(), "(edge 1 2)\n");
    assert_eq!(load("edge.tsv", "#from\tto\na\tb\n", &["--header"]).success(), "(edge \"a\" \"b\")\n");
    assert_eq!(load("edge.tsv", "#1\t7\nb\t8\n", &[]).says(&["as a row"]).success().lines().count(), 2);
    assert_eq!(load("edge.tsv", "%1\t%2\t%3\n", &[]).says(&["skipped"]).success(), "");
}

#[test]
fn a_symmetric_matrix_gives_both_directions() {
    let matrix = "%%MatrixMarket matrix coordinate pattern symmetric\n% note\n3 3 2\n2 1\n3 3\n";
    assert_eq!(load("edge.mtx", matrix, &[]).success(), "(edge 1 2)\n(edge 2 1)\n(edge 3 3)\n");
}

#[test]
fn bad_rows_are_named() {
    load("edge.tsv", "1\t2\n3\t4\t5\n", &[]).failure(&["edge.tsv:2", "3 columns"]);
    load("edge.tsv", "1\t2\t3\n", &[]).failure(&["edge.tsv:1"]);
    load("edge.json", "{\"a\": [1,\n}", &[]).failure(&["edge.json:2"]);
}

#[test]
fn a_folder_gives_only_what_is_read_and_standard_input_works() {
    let folder = Folder::new();
    folder.file("data/egde.tsv", "not\ta\ntable");
    folder.file("data/edge.facts", "4\t5\n");
    let arguments = ["examples/paths.slog", "-F", &folder.path("data"), "-F", "edge=-", "--query", "(path 4 _)"];
    let output = finish(&mut ALONE.command(&arguments), "5 6\n").says(&["egde.tsv: warning", "did you mean `edge`"]);
    assert_eq!(output.success(), "(path 4 5)\n(path 4 6)\n");
}

const AWKWARD: &str = r#"(../up 1) (a/b "=1+1" "x\ty\n") (-> (f [1 "é"]) -9000000000) (Up "007") (up "") (up " a " "\"") (nothing) (mixed "id") (mixed "~")
    (lone "room 12") (pair "1 2") (row "ann" "room 12")"#;

#[test]
fn what_is_written_reads_back() {
    let folder = Folder::new();
    let program = folder.file("p.slog", AWKWARD);
    let wanted = slog(&[&program, "--dump"]).success();
    for format in ["tsv", "csv", "jsonl", "slog"] {
        Mode::Ranks(3, 2, TINY).run(&[&program, "-D", &folder.path(format), "--format", format]).success();
        let names: std::collections::BTreeSet<String> =
            folder.list(format).iter().map(|name| name.to_lowercase()).collect();
        assert_eq!(names.len(), 12);
        assert_eq!(slog(&["-F", &folder.path(format), "--dump"]).success(), wanted, "{format}");
    }
    assert!(folder.read("csv/a%2Fb.csv").starts_with("\"'=1+1\""));
}

#[test]
fn derived_relations_are_written_flat_or_nested() {
    let folder = Folder::new();
    slog(&["examples/taint.slog", "-D", &folder.path("some"), "--output", "injection", "--output", "sink/1"]).success();
    assert_eq!(folder.list("some"), ["injection.slog", "sink.tsv"]);
    slog(&["examples/paths.slog", "-D", &folder.path("derived")]).success();
    assert_eq!(
        (folder.list("derived"), folder.read("derived/path.tsv")),
        (vec!["path.tsv".into()], "1\t2\n1\t3\n1\t4\n2\t3\n2\t4\n3\t4\n".into())
    );
    slog(&["examples/paths.slog", "--output", "paht"]).failure(&["did you mean `path`"]);
}

/// A limit on the size of files stands in for the disk.
#[test]
fn a_full_disk_leaves_no_output_and_loses_no_message() {
    let folder = Folder::new();
    let program = folder.file("p.slog", "(n {range 0 300}) [(n x) (n y) --> (pair (p {% x 100} {% y 100}))]");
    let cramped = |flags: &[&str]| {
        let mut command = Command::new("sh");
        command.args(["-c", "trap '' XFSZ; ulimit -f 1; exec \"$@\"", "sh", BINARY, &program, "-j3"]);
        finish(command.args(flags).env("SLOG_JIT_TUNING", SMALL), "")
    };
    assert_eq!(cramped(&[]).success(), "n/1\t300\np/2\t10000\npair/1\t10000\n");
    for flags in [["-D", &folder.path("out")], ["--save", &folder.path("out/db")]] {
        assert_eq!(cramped(&flags).failure(&["cannot write"]).stderr.lines().count(), 1);
        assert_eq!(folder.list("out"), [""; 0]);
    }
}

#[test]
fn a_database_opens_at_any_number_of_ranks() {
    let (folder, modes) = (Folder::new(), [ALONE, Mode::Ranks(3, 2, TINY), Mode::Interpreter]);
    let database = folder.path("db");
    for program in ["examples/paths.slog", "examples/taint.slog", &folder.file("p.slog", AWKWARD)] {
        for saver in modes {
            let wanted = saver.run(&[program, "--dump", "--save", &database]).success();
            modes.iter().for_each(|mode| assert_eq!(mode.run(&["--load", &database, "--dump"]).success(), wanted));
        }
    }
    slog(&["examples/paths.slog", "--save", &database]).success();
    assert_eq!(slog(&["query", &database, "(path 1 x) (edge x 4)"]).success(), "(path 1 3) (edge 3 4)\n");
    assert_eq!(
        slog(&[&folder.file("later.slog", "[(path x 4) --> (feeds x)]"), "--load", &database]).success(),
        "edge/2\t3\nfeeds/1\t3\npath/2\t6\n"
    );
}

#[test]
fn a_database_keeps_sharing() {
    let folder = Folder::new();
    let program = folder.file("p.slog", "(t 0 (leaf)) [(t n v) (< n 200) --> (t {add1 n} (pair v v))]");
    let sizes = slog(&[&program, "--save", &folder.path("db")]).success();
    assert_eq!(slog(&["--load", &folder.path("db")]).success(), sizes);
}

/// These files must never change: every release must go on reading them.
#[test]
fn every_version_opens() {
    assert_eq!(
        slog(&["--load", "tests/data/version-2.slogdb", "--dump"]).success(),
        include_str!("data/version-2.txt")
    );
    assert_eq!(
        slog(&["--load", "tests/data/version-1.slogdb", "--dump"]).success(),
        include_str!("data/version-1.txt")
    );
}

#[test]
fn a_damaged_database_is_refused_by_name() {
    let (folder, whole) = (Folder::new(), include_bytes!("data/version-1.slogdb"));
    let open = |bytes: &[u8], cause| slog(&["--load", &folder.file("my.db", bytes)]).failure(&["my.db", cause]);
    open(&[&whole[..8], &[3], &whole[9..]].concat(), "newer");
    open(b"edge 1 2, which is no database", "not a slog-jit database");
    for at in (12..whole.len() - 8).step_by(23) {
        open(&whole[..at], "truncated");
        open(&[&whole[..at], &[whole[at] ^ 4], &whole[at + 1..]].concat(), "corrupt");
    }
}

const LONG: &str = "(n 0 (z)) [(n i v) (< i 3000) --> (n {add1 i} (s v))] [(n i _) (range 0 {% i 40} j) --> (e i {* j 97})]
    [(e x y) --> (p x y)] [(p x y) (e y z) --> (p x z)] [(n i _) ~(p i _) --> (lonely i)] (total {sum p _} {count lonely _})";

#[test]
fn a_run_killed_at_any_moment_resumes_to_the_same_result() {
    let folder = Folder::new();
    let (program, saves) = (folder.file("p.slog", LONG), folder.path("saves"));
    let wanted = slog(&[&program, "--query", "(total _ _)"]).success();
    // With no interval, a run spends much of its time saving.
    let arguments = [&program, "--query", "(total _ _)", "--checkpoint", &saves, "--checkpoint-interval", "0"];
    for attempt in 0..12 {
        let child = Mode::Ranks(1 + attempt % 3, 1 + attempt % 2, SMALL)
            .command(&arguments)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_millis(60 + attempt as u64 * 137 % 400));
        signal(&child, if attempt % 4 == 3 { "TERM" } else { "KILL" });
        let said = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        assert!(said.lines().all(|line| line.contains("resum") || line.starts_with("  ")), "{said}");
    }
    assert_eq!(Mode::Threads(2, "{}").run(&arguments[..5]).says(&["resuming"]).success(), wanted);
    assert_eq!(folder.list("saves"), ["checkpoint.slogdb"]);
    folder.file("p.slog", LONG.replace("3000", "1"));
    assert_eq!(ALONE.run(&arguments).says(&["has changed"]).success(), "(total 0 1)\n");
}

#[test]
fn sigterm_saves_before_it_stops() {
    let folder = Folder::new();
    let child = Command::new(BINARY)
        .args([&folder.file("p.slog", support::ENDLESS), "--checkpoint", &folder.path("saves")])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    while !std::path::Path::new(&folder.path("saves")).exists() {
        std::thread::sleep(Duration::from_millis(10));
    }
    std::thread::sleep(Duration::from_millis(300));
    signal(&child, "TERM");
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(1));
    assert_eq!(slog(&["query", &folder.path("saves/checkpoint.slogdb"), "(n 5)"]).success(), "(n 5)\n");
}

#[test]
fn facts_in_slog_mean_the_same_however_threads_cut_them() {
    let folder = Folder::new();
    let facts = String::from_iter((0..60).map(|n| format!("(node {n} (app (ref \"f{}\") [{n} 0.5]))\r\n", n % 7)));
    let rule = "[(node _ (app (ref f) _)) --> (called f)]\n";
    let awkward = ["", "(node\n(x) 1)", "(text \"a\n(b)\n(c)\")", "#|\n(b)\n(c)\n|#", "#;\n(b)"];
    for text in awkward.map(|it| format!("{facts}{}{facts}", format!("{it}\n").repeat(400))) {
        let (rules, data) = (folder.file("p.slog", rule), folder.file("data.slog", &text));
        let whole = folder.file("whole.slog", format!("{text}{rule}"));
        let wanted = Mode::Interpreter.run(&[&whole, "--dump"]).success();
        assert!(wanted.contains("(called \"f6\")"));
        for arguments in [&[&whole, "--dump"][..], &[&rules, "-F", &data, "--dump"]] {
            assert_eq!(Mode::Threads(3, support::FINE).run(arguments).success(), wanted);
        }
    }
    let data = folder.file("data.slog", format!("{facts}(node x 1)\n{facts}"));
    Mode::Threads(3, support::FINE).run(&["-F", &data]).failure(&["data.slog:61", "without variables"]);
}
