//! Real MPI processes: any number of them, and every way that one can fail.

mod support;

use std::process::{Command, Stdio};

use support::{ALONE, BINARY, ENDLESS, Folder, Mode, ROOT, SMALL, TINY, finish};

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn any_number_of_ranks_prints_and_writes_the_same() {
    let folder = Folder::new();
    let edges = folder.file("edge.tsv", (0..90).map(|n| format!("n{n}\tn{}\n", n * 7 % 61)).collect::<String>());
    let run = |mode: Mode, exchange| {
        let printed = mode
            .run(&["examples/paths.slog", "-F", &edges, "--dump", "-D", &folder.path("out"), "--exchange", exchange])
            .success();
        (printed, folder.read("out/path.tsv"))
    };
    let wanted = run(ALONE, "auto");
    for (ranks, exchange) in [(1, "auto"), (2, "direct"), (3, "bruck"), (5, "bruck"), (8, "auto"), (8, "direct")] {
        assert!(run(Mode::Mpi(ranks, if ranks < 5 { TINY } else { SMALL }), exchange) == wanted, "{ranks} ranks");
    }
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn a_fault_on_any_rank_is_reported_once() {
    let folder = Folder::new();
    let ragged = folder.file("edge.tsv", "1\t2\n".repeat(500) + "3\n");
    let overflow = folder.file("p.slog", "(n {range 0 999}) [(n x) (> x 990) --> (big {expt x 9})]");
    std::fs::create_dir_all(folder.path("out/path.tsv/in-the-way")).unwrap();
    let blocked = ["examples/paths.slog", "-D", &folder.path("out")];
    for (arguments, cause) in [
        (&["examples/paths.slog", "-F", &ragged][..], "edge.tsv:501"),
        (&[&overflow], "integer overflow"),
        (&blocked, "cannot write"),
    ] {
        assert_eq!(Mode::Mpi(3, TINY).run(arguments).failure(&[cause]).stderr.matches(cause).count(), 1);
    }
    assert_eq!(folder.list("out"), ["path.tsv"]);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn a_killed_rank_ends_the_run() {
    let folder = Folder::new();
    let program = folder.file("p.slog", ENDLESS);
    let mut launcher =
        Mode::Mpi(3, SMALL).command(&[&program]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let kill_one =
        || Command::new("pkill").args(["-KILL", "-n", "-P", &launcher.id().to_string()]).status().unwrap().success();
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(kill_one());
    assert!(!launcher.wait().unwrap().success());
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn ranks_that_see_different_programs_are_refused() {
    Mode::Pooled(1, "{}")
        .run(&["examples/paths.slog", ":", "-np", "1", BINARY, "examples/lists.slog"])
        .failure(&["rank 1 sees a different program"]);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn the_repl_works_under_a_launcher() {
    let output = finish(&mut Mode::Mpi(3, TINY).command(&["repl", "examples/paths.slog"]), "(edge 4 5)\n(path 3 _)\n");
    assert_eq!(output.success(), "; edge/2 +1, path/2 +4\n(path 3 4)\n(path 3 5)\n; 2 answers\n");
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn processes_pool_their_host_unless_given_threads() {
    let folder = Folder::new();
    let path = folder.path("stats");
    let threads = |flags: &[&str]| {
        let arguments = [&["examples/paths.slog", "--stats", &path], flags].concat();
        assert_eq!(Mode::Pooled(2, TINY).run(&arguments).success(), ALONE.run(&arguments[..1]).success());
        let stats: serde_json::Value = serde_json::from_str(&folder.read("stats")).unwrap();
        Vec::from_iter(stats["ranks"].as_array().unwrap().iter().map(|rank| rank["threads"].as_u64().unwrap()))
    };
    let cores = std::thread::available_parallelism().unwrap().get() as u64;
    assert!(matches!(threads(&[])[..], [pooled] if pooled >= cores.min(2)));
    assert_eq!(threads(&["-j3"]), [3, 3]);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn only_what_needs_ranks_starts_mpi() {
    let sizes = ALONE.run(&["examples/paths.slog"]).success();
    let in_shell = |processes: &str, script: &str| {
        let mut launcher = Command::new("mpirun");
        launcher.args(["--allow-run-as-root", "--oversubscribe", "-np", processes, "bash", "-ec", script, BINARY]);
        finish(launcher.arg("examples/paths.slog").current_dir(ROOT), "").success()
    };
    assert_eq!(in_shell("1", "$0 check $1; $0 $1; $0 $1"), sizes.repeat(2));
    assert_eq!(in_shell("2", "$0 check $1; $0 plan --emit core $1 >/dev/null; $0 $1"), sizes);
    assert_eq!(in_shell("2", "$0 $1 --mpi no; $0 run $1 --mpi no").len(), 4 * sizes.len());
}

#[test]
fn processes_that_cannot_meet_say_why() {
    let run = |variables: &[(&str, &str)], flags: &[&str]| {
        let mut command = Command::new(BINARY);
        finish(command.arg("examples/paths.slog").args(flags).envs(variables.iter().copied()).current_dir(ROOT), "")
    };
    let (sizes, tasks) = (run(&[], &[]).success(), |rank| [("SLURM_PROCID", rank), ("SLURM_STEP_NUM_TASKS", "2")]);
    run(&tasks("0"), &[]).failure(&["--mpi=none", "--mpi=pmix"]);
    assert_eq!(run(&tasks("1"), &[]).success(), "");
    assert_eq!(run(&tasks("1"), &["--mpi", "no"]).success(), sizes);
    for name in ["PALS_RANKID", "ALPS_APP_PE", "PMI_RANK"] {
        run(&[(name, "1")], &[]).failure(&["MPI", "--mpi no"]);
        assert_eq!(run(&[(name, "0")], &[]).success(), sizes);
    }
}

#[test]
fn a_wide_key_that_is_handed_out_again_has_its_new_meaning_on_every_rank() {
    let entries = "(held (box 1))\n(held x)\n:undo\n(held (box 2))\n(held x)\n";
    let output = finish(
        &mut Mode::Wide(&Mode::Ranks(7, 1, TINY)).command(&["repl"]),
        &entries.repeat(3).replace("2))\n(held x)\n", "2))\n(held x)\n:undo\n"),
    )
    .success();
    let answers = Vec::from_iter(output.lines().filter(|line| line.starts_with("(held")));
    assert_eq!(answers, ["(held (box 1))", "(held (box 2))"].repeat(3));
}
