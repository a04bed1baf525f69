use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::client::Server;
use crate::support::{ALONE, BINARY, ENDLESS, Folder, Mode, TINY, finish, signal};

const SESSION: &str = "(edge 1 2) (edge 2 3)\n[(edge x y)\n  --> (path x y)]\n[(path x y) (edge y z) --> (path x z)]\n(path 1 _)\n\
    [(edge _ y) ~(edge y _) --> (end y)]\n(edge 3 4)\n(end x)\n:undo\n?(end 3)\n[(oops) --> (a x)]\n:relations\n:why (path 1 2)\n";
const TRANSCRIPT: &str = "; edge/2 +2\n; path/2 +2\n; path/2 +1\n(path 1 2)\n(path 1 3)\n; 2 answers\n; end/1 +1\n; edge/2 +1, path/2 +3\n\
    (end 4)\n; 1 answer\n; edge/2 -1, path/2 -3\n(end 3)\n; 1 answer\nedge/2\t2\nend/1\t1\npath/2\t3\n(path 1 2)  ; by input-2:1\n  (edge 1 2)  ; given\n";

#[test]
fn the_repl_works_from_a_pipe_and_on_a_server() {
    let server = Server::start(ALONE, &[]);
    for mut command in [
        ALONE.command(&["repl"]),
        Mode::Ranks(3, 2, TINY).command(&["repl"]),
        ALONE.command(&["repl", "--connect", &server.url]),
    ] {
        let output = finish(&mut command, SESSION).says(&["`x`"]);
        assert!(output.status == 1 && output.stdout.starts_with(TRANSCRIPT), "{}", output.stdout);
    }
}

#[test]
fn the_repl_cuts_answers_and_saves_and_loads() {
    let folder = Folder::new();
    let (database, table) = (folder.path("db"), folder.file("n.csv", "-1\n"));
    let first =
        finish(&mut ALONE.command(&["repl"]), &format!("[(range 0 999 x) --> (n x)]\n(n _)\n:save {database}\n"))
            .success();
    assert!(first.contains("(n 49)\n; the first 50 of 999 answers\n"));
    assert_eq!(
        finish(&mut ALONE.command(&["repl"]), &format!(":load {database}\n:load {table}\n")).success(),
        "; n/1 +999\n; n/1 +1\n"
    );
}

#[test]
fn the_repl_loads_a_souffle_program() {
    let folder = Folder::new();
    let program = folder.file("a.dl", ".decl n(x: number)\nn(1). n(x + 1) :- n(x), x < 3.");
    assert_eq!(finish(&mut ALONE.command(&["repl"]), &format!(":load {program}\n")).success(), "; n/1 +3\n");
}

fn survives_ctrl_c(arguments: &[&str], wait_for_run: impl Fn()) {
    let mut repl = Command::new(BINARY)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut input, mut lines) =
        (repl.stdin.take().unwrap(), BufReader::new(repl.stdout.take().unwrap()).lines().map(Result::unwrap));
    writeln!(input, "{ENDLESS}\n(n _)").unwrap();
    assert_eq!(lines.next().unwrap(), "; n/1 +1");
    wait_for_run();
    signal(&repl, "INT");
    drop(input);
    assert_eq!(lines.collect::<Vec<_>>(), ["(n 0)", "; 1 answer"]);
    repl.wait().unwrap();
}

#[test]
fn ctrl_c_leaves_the_database_as_it_was() {
    survives_ctrl_c(&["repl"], || std::thread::sleep(Duration::from_millis(500)));
    let server = Server::start(ALONE, &["--timeout", "1h"]);
    survives_ctrl_c(&["repl", "--connect", &server.url], || server.wait_for_run("main"));
    assert_eq!(server.count("main"), 1);
}
