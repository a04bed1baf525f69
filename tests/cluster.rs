//! Real MPI processes: any number of them, and every way that one can fail.

mod support;

use std::process::Stdio;

use support::{ALONE, BINARY, ENDLESS, Folder, Mode, SMALL, TINY, finish};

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
    let kill_one = || {
        std::process::Command::new("pkill")
            .args(["-KILL", "-n", "-P", &launcher.id().to_string()])
            .status()
            .unwrap()
            .success()
    };
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(kill_one());
    assert!(!launcher.wait().unwrap().success());
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn ranks_that_see_different_programs_are_refused() {
    Mode::Mpi(1, "{}")
        .run(&["examples/paths.slog", ":", "-np", "1", BINARY, "examples/lists.slog"])
        .failure(&["rank 1 sees a different program"]);
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn the_repl_works_under_a_launcher() {
    let output = finish(&mut Mode::Mpi(3, TINY).command(&["repl", "examples/paths.slog"]), "(edge 4 5)\n(path 3 _)\n");
    assert_eq!(output.success(), "; edge/2 +1, path/2 +4\n(path 3 4)\n(path 3 5)\n; 2 answers\n");
}
