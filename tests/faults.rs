//! Limits in every phase, saving over what is there, and files that are not what they seem.

mod support;

use std::collections::BTreeSet;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::process::Command;

use proptest::prelude::*;
use support::{ALONE, BINARY, Folder, Mode, Output, TINY, config, finish, gzip, slog};

fn dump(name: &str, content: impl AsRef<[u8]>) -> Output {
    slog(&["-F", &Folder::new().file(name, content), "--dump"])
}

fn with_address_space(kilobytes: u32, arguments: &[&str]) -> Output {
    let script = format!("ulimit -v {kilobytes}; exec \"$@\"");
    finish(Command::new("sh").args(["-c", &script, "sh", BINARY, "-j2"]).args(arguments), "")
}

#[test]
fn awkward_files_are_read_as_they_were_meant() {
    let folder = Folder::new();
    assert_eq!(dump("t.csv", "a,12345678901234567890\n").success(), "(t \"a\" \"12345678901234567890\")\n");
    assert_eq!(
        dump("t.tsv.gz", [gzip("1\t2\n"), vec![0; 9], gzip("3\t4\n"), vec![0; 500]].concat()).success(),
        "(t 1 2)\n(t 3 4)\n"
    );
    dump("t.tsv.gz", [gzip("1\t2\n"), b"\0\0rubbish".to_vec()].concat()).failure(&["damaged gzip"]);
    let json = dump("t.json", r#"["7\"", 1, 1E5, -0, 5000000000000000000, 2.50, "\ud800\ud83d\ude00\\ud800"]"#)
        .says(&["t.json:1", "surrogate"]);
    assert!(
        json.success()
            .contains("(t [\"7\\\"\" 1 \"1E5\" \"-0\" \"5000000000000000000\" \"2.50\" \"\u{fffd}😀\\\\ud800\"])")
    );
    let matrix = "%%MatrixMarket matrix coordinate real skew-symmetric\n3 3 3\n2 1 +1.5\n3 1 1\n3 2 0.0\n";
    assert_eq!(
        dump("m.mtx", matrix).success(),
        "(m 1 2 -1.5)\n(m 1 3 -1.0)\n(m 2 1 1.5)\n(m 2 3 0.0)\n(m 3 1 1.0)\n(m 3 2 0.0)\n"
    );
    dump("m.mtx", matrix.replace("real", "integer")).failure(&["m.mtx:3", "+1.5"]);
    let arguments =
        [&folder.file("p.slog", "[(t) --> (o 1)]"), "-F", &folder.file("t.facts", "()\n"), "--query", "(o _)"];
    assert_eq!(slog(&arguments).success(), "(o 1)\n");
}

#[test]
fn a_header_can_be_told_for_one_file() {
    let folder = Folder::new();
    let (_, b) = (folder.file("in/a.csv", "p,q\nr,s\n"), folder.file("in/b.csv", "p,q\nr,s\n"));
    let program = folder.file("p.slog", "[(a x y) (b x y) --> (c x y)]");
    let sizes = |flags: &[&str]| slog(&[&[&program, "-F", &folder.path("in")], flags].concat());
    assert_eq!(sizes(&["--header=a"]).success(), "a/2\t1\nb/2\t2\nc/2\t1\n");
    assert_eq!(sizes(&[&format!("--no-header={b}"), "--header"]).success(), "a/2\t1\nb/2\t2\nc/2\t1\n");
    sizes(&["--header=z"]).failure(&["--header=z"]);
    let session = format!("[(b x y) --> (c x y)]\n:load {b} --header\n");
    assert!(finish(&mut ALONE.command(&["repl"]), &session).success().ends_with("; b/2 +1, c/2 +1\n"));
}

#[test]
fn data_given_as_a_program_is_told_so_and_errors_are_capped() {
    let (folder, rows) = (Folder::new(), "1\t2\n".repeat(5000));
    for file in [
        folder.file("edge.facts", &rows),
        folder.file("edge", &rows),
        folder.file("t.json", "{\"a\": [1]}"),
        folder.path(""),
    ] {
        assert_eq!(slog(&[&file]).failure(&[&format!("-F {file}")]).stderr.lines().count(), 1);
    }
    slog(&["tests/data/version-1.slogdb"]).failure(&["--load"]);
    assert_eq!(slog(&[&folder.file("p.txt", "; a program\n(a 1)")]).success(), "a/1\t1\n");
    assert!(slog(&[&folder.file("p.slog", &rows)]).failure(&["9980 more errors"]).stderr.lines().count() < 200);
    let hint = slog(&["check", &folder.file("q.slog", "(* 1 2) [(t x) --> (u x)]")]).says(&["`t/1` is read"]);
    assert!(!hint.stderr.contains("did you mean"), "{}", hint.stderr);
}

#[test]
fn running_out_of_address_space_names_the_rule() {
    let folder = Folder::new();
    let factorial = folder.file("f.slog", "(comp f) (f 0 1) [(> n 0) --> (f n {* n {f {sub1 n}}})] (answer {f 10})");
    assert_eq!(with_address_space(2_000_000, &[&factorial, "--query", "(answer _)"]).success(), "(answer 3628800)\n");
    let doubling = folder.file("s.slog", "(s \"ab\")\n[(s x) --> (s {string-append x x})]");
    with_address_space(1_500_000, &[&doubling]).failure(&["out of memory", "s.slog:2"]);
    slog(&[&doubling, "--max-memory", "150M"]).failure(&["--max-memory"]);
}

/// Neither input ever ends, so only the limit can end the run.
#[test]
fn limits_hold_while_input_is_read() {
    let folder = Folder::new();
    let (program, pipe) = (folder.file("p.slog", "[(t x) --> (u x)]"), folder.path("t.tsv"));
    slog(&[&program, "-F", "t=/dev/zero", "--max-memory", "150M"]).failure(&["--max-memory", "reading"]);
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    slog(&[&program, "-F", &pipe, "--timeout", "0.1"]).failure(&["--timeout", "reading"]);
}

/// Nothing reads the pipe, so only the signal can end the save.
#[test]
fn ctrl_c_stops_a_save() {
    let folder = Folder::new();
    let (program, pipe) = (folder.file("p.slog", "(a 1)"), folder.path("db"));
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let mut child = ALONE.command(&[&program, "--save", &pipe]).env("TMPDIR", folder.path("")).spawn().unwrap();
    while folder.list("").len() < 3 {
        std::thread::yield_now();
    }
    support::signal(&child, "INT");
    assert_eq!((child.wait().unwrap().code(), folder.list("")), (Some(1), vec!["db".into(), "p.slog".into()]));
}

#[test]
fn a_save_respects_what_is_there() {
    let folder = Folder::new();
    let (program, real, link, pipe) =
        (folder.file("p.slog", "(a 1)"), folder.file("real/db", "old"), folder.path("link"), folder.path("pipe"));
    std::fs::set_permissions(&real, std::fs::Permissions::from_mode(0o440)).unwrap();
    symlink("real/db", &link).unwrap();
    folder.file("real/.db.4194305.partial", "left by a process that cannot exist");
    folder.file("real/.other.4194305.partial", "not of this file");
    Mode::Ranks(2, 1, TINY).run(&[&program, "--save", &link]).success();
    assert!(std::path::Path::new(&link).is_symlink());
    assert_eq!(
        (std::fs::metadata(&real).unwrap().permissions().mode() & 0o777, folder.list("real")),
        (0o440, vec![".other.4194305.partial".into(), "db".into()])
    );
    assert_eq!(slog(&["--load", &real, "--dump"]).success(), "(a 1)\n");

    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let reader = std::thread::spawn({
        let pipe = pipe.clone();
        || std::fs::read(pipe).unwrap()
    });
    slog(&[&program, "--save", &pipe]).success();
    assert!(std::fs::metadata(&pipe).unwrap().file_type().is_fifo());
    assert_eq!(slog(&["--load", &folder.file("copy", reader.join().unwrap()), "--dump"]).success(), "(a 1)\n");
}

/// A direct call reaches only 2 GB, and tables can push one function's code further than that from the next one's.
#[test]
fn generated_code_makes_no_direct_calls() {
    let folder = Folder::new();
    let program = folder.file(
        "p.slog",
        "(comp f) (f 0 1) [(> n 0) --> (f n {f {sub1 n}})] (n 3) [(n x) --> (m {f x} {sqrt x} {floor x})]",
    );
    let listing = slog(&["plan", &program, "--emit", "clif"]).success();
    assert!(listing.contains("call_indirect") && !listing.contains("call fn"), "{listing}");
}

#[test]
fn the_tutorial_works_in_the_repl() {
    for block in
        include_str!("../docs/tutorial.md").split("```slog\n").skip(1).filter_map(|rest| rest.split("```").next())
    {
        let marked = |mark| block.lines().filter_map(move |line| line.strip_prefix(mark));
        let loads = String::from_iter(marked(";F ").map(|path| format!(":load {path}\n")));
        let queries = String::from_iter(marked(";? ").map(|pattern| format!("?{pattern}\n")));
        let printed = finish(&mut ALONE.command(&["repl"]), &format!("{block}\n{loads}{queries}")).success();
        assert_eq!(
            Vec::from_iter(printed.lines().filter(|line| !line.starts_with(';'))),
            Vec::from_iter(marked(";= "))
        );
    }
}

#[test]
fn ranks_share_the_reading_of_every_large_input() {
    let (folder, mode) = (Folder::new(), Mode::Ranks(3, 1, TINY));
    let table = folder.file("t.tsv.gz", gzip(&String::from_iter((0..900).map(|n| format!("{n}\tname{}\n", n % 50)))));
    let lines = folder
        .file("j.jsonl", String::from_iter((0..90).map(|n| format!("{{\"type\": \"t{}\", \"n\": [{n}]}}\n", n % 7))));
    let wanted = ALONE.run(&["-F", &table, "-F", &lines, "--dump"]).success();
    assert!(mode.run(&["-F", &table, "-F", &lines, "--dump", "--save", &folder.path("db")]).success() == wanted);
    assert!(Mode::Ranks(2, 2, TINY).run(&["--load", &folder.path("db"), "--dump"]).success() == wanted);
}

/// It is inflated in several pieces, and has more strings than stay in cache.
#[test]
fn a_large_compressed_table_of_strings_is_read_whole_and_written_in_order() {
    let name = |n: u64| format!("<java.util.concurrent.locks.AbstractQueuedSynchronizer: m{}()>", n.pow(3) % 999_983);
    let (folder, rows) = (Folder::new(), Vec::from_iter((0..80_000).map(|n| (name(n), n % 7))));
    let text = String::from_iter(rows.iter().map(|(name, n)| format!("{name}\t{n}\n")));
    let wanted = String::from_iter(BTreeSet::from_iter(rows).iter().map(|(name, n)| format!("(t {name:?} {n})\n")));
    let (good, bad) = (folder.file("t.tsv.gz", gzip(&text)), folder.file("u.tsv.gz", gzip(&(text + "a\t1\t2\n"))));
    for mode in [ALONE, Mode::Threads(2, "{}")] {
        assert!(mode.run(&["-F", &good, "--dump"]).success() == wanted);
        mode.run(&["-F", &bad, "--dump"]).failure(&["u.tsv.gz:80001", "3 columns"]);
    }
}

fn cell() -> impl Strategy<Value = String> {
    let pieces =
        ["a", "room", " ", "12", "-3", "007", "1.5", ",", ";", "\t", "\n", "\"", "o'", "#", "%", "é", "\\", "="];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..4).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(config(300))]

    /// Padding is skipped, so cells have none.
    #[test]
    fn tables_from_other_writers_read_back(
        rows in prop::collection::vec(prop::collection::vec(cell().prop_map(|cell| cell.trim().to_owned()), 3), 1..6),
        (delimiter, name) in prop::sample::select(vec![(b',', "t.csv"), (b';', "t.csv"), (b'\t', "t.tsv")]),
        style in prop::sample::select(vec![csv::QuoteStyle::Necessary, csv::QuoteStyle::Always, csv::QuoteStyle::NonNumeric]),
        (terminator, has_header) in (prop::sample::select(vec![csv::Terminator::CRLF, csv::Terminator::Any(b'\n')]), any::<bool>()),
    ) {
        // The first column keeps each row from being blank, or a comment.
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).quote_style(style).terminator(terminator).from_writer(Vec::new());
        has_header.then(|| writer.write_record(["n", "a", "b", "c"]).unwrap());
        rows.iter().enumerate().for_each(|(n, row)| writer.write_record([&format!("{n}")].into_iter().chain(row)).unwrap());
        let (folder, text) = (Folder::new(), String::from_utf8(writer.into_inner().unwrap()).unwrap());
        let program = folder.file("p.slog", "(columns t (n integer) (a string) (b string) (c string))");
        let read = slog(&[&program, "-F", &folder.file(name, &text), "--dump", "--format", "jsonl"]);
        let fields = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["$fields"].as_array().unwrap()[1..].to_vec();
        prop_assert_eq!(Vec::from_iter(read.stdout.lines().map(fields)), Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.iter().map(|cell| serde_json::Value::from(&**cell))))), "{:?} {}", text, read.stderr);
    }
}
