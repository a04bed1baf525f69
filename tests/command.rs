//! The command's contract: output, exit status, messages, limits and reports.

mod support;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;
use support::{ALONE, BINARY, ENDLESS, Folder, Mode, TINY, finish, signal, slog};

#[test]
fn sizes_are_sorted_and_include_empty_relations() {
    let folder = Folder::new();
    let program = folder.file("p.slog", "(b 1) (b 1 2) [(b x) (> x 5) --> (a x)] (c [1])");
    assert_eq!(slog(&[&program]).success(), "a/1\t0\nb/1\t1\nb/2\t1\nc/1\t1\n");
}

#[test]
fn wrong_usage_is_status_two() {
    for arguments in [
        &[][..],
        &["--nonsense"],
        &["p.slog", "-j0"],
        &["p.slog", "--engine", "gpu"],
        &["p.slog", "--timeout", "soon"],
        &["check"],
    ] {
        assert_eq!(slog(arguments).status, 2, "{arguments:?}");
    }
    slog(&["missing.slog"]).failure(&["missing.slog"]);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let folder = Folder::new();
    let program = folder.file("p.slog", "(n {range 0 900000})");
    let mut child =
        Command::new(BINARY).args([&program, "--dump"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "(n 0)");
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
}

#[test]
fn typos_get_warnings_with_their_places() {
    let folder = Folder::new();
    let program = folder
        .file("p.slog", "(edge 1 2)\n\n[(egde x y) --> (path x y)]\n[(edge x) --> (a x)]\n[(edge x why) --> (b x)]");
    let output = slog(&["check", &program]).says(&[
        "p.slog:3:2: warning",
        " 3 │ [(egde",
        "`edge",
        "p.slog:4:2: warning",
        "p.slog:5:10: warning",
        "`why`",
    ]);
    assert_eq!(output.success(), "");
    let late = folder.file("late.slog", "[(f !do({sub1 n}) m) (> n 0) --> (f ?do(n) m)] (f ?do(0) 0)");
    slog(&["check", &late]).says(&["late.slog:1:22: warning"]);
}

#[test]
fn check_serves_editors() {
    let folder = Folder::new();
    let output = slog(&["check", "--format", "json", &folder.file("p.slog", "(é 1)\n[(é x) --> (b x y)]")]);
    let messages: Value = serde_json::from_str(&output.stdout).unwrap();
    let place = ["line", "column", "end_line", "end_column"].map(|key| messages[0][key].as_u64().unwrap());
    assert_eq!((output.status, messages[0]["severity"].as_str(), place), (1, Some("error"), [2, 17, 2, 18]));
}

#[test]
fn plan_shows_every_stage_without_running() {
    let folder = Folder::new();
    let program = folder.file("p.slog", ENDLESS);
    for (stage, sign) in [("core", "(add1 v0 v1)"), ("ir", "for [] new0 in t0"), ("clif", "brif"), ("asm", "ret")] {
        assert!(slog(&["plan", &program, "--emit", stage]).success().contains(sign), "{stage}");
    }
}

#[test]
fn limits_stop_a_run_and_name_what_was_growing() {
    let folder = Folder::new();
    let (rounds, one_round) =
        (folder.file("p.slog", ENDLESS), folder.file("q.slog", "\n[(range 0 4000000000000 x) --> (n {* x 64})]"));
    for mode in [ALONE, Mode::Ranks(3, 2, TINY), Mode::Interpreter] {
        for (program, limit, value) in [
            (&rounds, "--max-facts", "500"),
            (&rounds, "--timeout", "1"),
            (&one_round, "--max-facts", "5000"),
            (&one_round, "--max-memory", "90M"),
        ] {
            mode.run(&[program, limit, value]).failure(&[limit, "growing: n/1", ".slog:2:1"]);
        }
    }
    assert_eq!(slog(&["examples/paths.slog", "--max-facts", "9"]).status, 0);
    slog(&["examples/paths.slog", "--max-facts", "8"]).failure(&["8 facts"]);
}

#[test]
fn ctrl_c_names_what_was_growing() {
    let folder = Folder::new();
    let program = folder.file("p.slog", format!("{ENDLESS} [(n once) --> (any)]"));
    let mut child = Command::new(BINARY).arg(program).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    // The warning comes just before the run.
    assert!(lines.next().unwrap().contains("warning"));
    std::thread::sleep(std::time::Duration::from_millis(700));
    signal(&child, "INT");
    let rest = lines.collect::<Vec<_>>().join("\n");
    assert!(rest.contains("interrupted") && rest.contains("growing: n/1"), "{rest}");
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[test]
fn depth_costs_no_stack() {
    let folder = Folder::new();
    let counted = "(n 0 (z)) [(n i v) (< i 1000000) --> (n {add1 i} (s v))] (l 0 []) [(l i v) (< i 1000000) --> (l {add1 i} [7 v ...])]
        [(n (or 999999 1000000) v) --> (deep v)] [(l 1000000 v) --> (long v)]";
    let answers = Mode::Threads(2, "{}")
        .run(&[&folder.file("p.slog", counted), "--query", "(deep _)", "--query", "(long _)"])
        .success();
    let nest = |depth| format!("(deep {}(z){})\n", "(s ".repeat(depth), ")".repeat(depth));
    assert!(answers == format!("{}{}(long [{}7])\n", nest(1_000_000), nest(999_999), "7 ".repeat(999_999)));
    let written = folder.file("q.slog", nest(100_000));
    [ALONE, Mode::Interpreter]
        .iter()
        .for_each(|mode| assert!(mode.run(&[&written, "--query", "(deep _)"]).success() == nest(100_000)));
}

#[test]
fn what_passes_a_limit_of_the_language_is_refused() {
    let folder = Folder::new();
    let relations: String = (0..100_001).map(|n| format!("(r{n})")).collect();
    let deep = format!("[(a {}x{}) --> (b x)]", "(s ".repeat(5000), ")".repeat(5000));
    let in_one_clause = format!("[(a {}) --> (c)]", "(or 1 2) ".repeat(60));
    for (text, limit) in [(deep, "256"), (in_one_clause, "131072"), (relations, "100000")] {
        slog(&[&folder.file("p.slog", text)]).failure(&[limit]);
    }
}

#[test]
fn the_profile_counts_each_rule_s_new_facts() {
    let profile = slog(&["examples/paths.slog", "--profile"]).stderr;
    let column = |ending: &str, at: usize| {
        profile.lines().find(|line| line.ends_with(ending)).unwrap().split_whitespace().nth(at).unwrap()
    };
    assert_eq!([column("(path x z)]", 2), column("(path x y)]", 2), column(" path/2", 1)], ["3", "3", "6"]);
}

#[test]
fn the_profile_shows_the_plan_of_a_rule_that_finds_little() {
    let folder = Folder::new();
    let program = "(n 0) [(n x) (< x 1500) --> (n {+ x 1})]\n[(n x) (n y) (= 35 {* x y}) --> (factor x)]";
    let profile = slog(&[&folder.file("p.slog", program), "--profile"]).stderr;
    let notes = Vec::from_iter(profile.split("note: ").skip(1));
    let [note] = notes[..] else { panic!("{profile}") };
    assert!(profile.contains("p.slog:2:1: note: this rule visited"), "{profile}");
    assert!(
        note.contains("for 4 new facts") && note.contains("  for each (n ") && note.contains("  then (n "),
        "{note}"
    );
}

fn stats(mode: Mode, program: &str, flags: &[&str]) -> Value {
    let folder = Folder::new();
    mode.run(&[&[&*folder.file("p.slog", program), "--stats", &folder.path("stats.json")], flags].concat()).success();
    serde_json::from_str(&folder.read("stats.json")).unwrap()
}

fn column(stats: &Value, part: &str, key: &str) -> Vec<u64> {
    stats[part].as_array().unwrap().iter().map(|item| item[key].as_u64().unwrap()).collect()
}

#[test]
fn splitting_evens_out_a_heavy_key() {
    let program = "[(range 0 200000 i) --> (owns {* {% i 2} {% i 9973}} i)] [(range 0 9973 k) --> (lives k)] [(owns k x) (lives k) --> (any)] [(owns k x) (lives k) --> (kept k x)]";
    let skew = |tuning| {
        let facts = column(&stats(Mode::Ranks(8, 1, tuning), program, &[]), "ranks", "facts");
        assert_eq!(facts.iter().sum::<u64>(), 409_974);
        *facts.iter().max().unwrap() as f64 / (409_974.0 / 8.0)
    };
    assert!(skew("{}") < 1.3 && skew(r#"{"splits_buckets":false}"#) > 2.0);
}

#[test]
fn bruck_sends_fewer_messages_and_independent_rules_share_a_stratum() {
    let program = "(a 0) (b 0) [(a x) (< x 40) --> (a {add1 x})] [(b x) (< x 40) --> (b {add1 x})]";
    let [bruck, direct] =
        ["bruck", "direct"].map(|exchange| stats(Mode::Ranks(16, 1, TINY), program, &["--exchange", exchange]));
    assert_eq!(column(&bruck, "strata", "rounds").len(), 1);
    assert!(2 * column(&bruck, "ranks", "messages_sent")[3] < column(&direct, "ranks", "messages_sent")[3]);
}

#[test]
fn a_plan_made_for_an_empty_relation_does_not_stay() {
    let program = "(n 0) [(n x) (< x 300000) --> (n {add1 x})]";
    assert!(column(&stats(Mode::Threads(1, r#"{"tick":0}"#), program, &[]), "strata", "plans")[0] > 2);
}

#[test]
#[cfg(not(feature = "mpi"))]
fn a_build_without_mpi_refuses_a_launcher() {
    finish(
        Command::new(BINARY)
            .arg("examples/paths.slog")
            .envs([("OMPI_COMM_WORLD_SIZE", "2"), ("OMPI_COMM_WORLD_RANK", "0")]),
        "",
    )
    .failure(&["without MPI"]);
}

#[test]
fn help_has_examples_and_there_are_completions() {
    assert!(finish(Command::new(BINARY).arg("--help"), "").success().contains("Examples:"));
    assert!(slog(&["completions", "bash"]).success().contains("--max-facts"));
}

#[test]
fn the_documented_commands_print_what_is_shown() {
    for page in [include_str!("../README.md"), include_str!("../docs/command.md")] {
        let (command, shown) =
            page.split("```console\n$ ").nth(1).unwrap().split("```").next().unwrap().split_once('\n').unwrap();
        let command = command.replacen("cargo run --release --", "slog-jit", 1).replacen("slog-jit", "\"$0\"", 1);
        assert_eq!(
            finish(Command::new("sh").args(["-c", &command, BINARY]).current_dir(support::ROOT), "").success(),
            shown
        );
    }
}
