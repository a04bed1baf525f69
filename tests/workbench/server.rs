use std::net::TcpStream;

use serde_json::{Value, json};

use crate::client::{Server, eventually, http, receive};
use crate::support::{ALONE, ENDLESS, Folder, Mode, TINY};

fn keeps_named_databases(mode: Mode) {
    let server = Server::start(mode, &[]);
    for (name, source) in [("a", "(n 7)"), ("b", "(n {range 0 30})"), ("a", "(n 1) (n 2)")] {
        assert_eq!(server.act(name, json!({ "action": "run", "source": source })).0, 200);
    }
    let (status, refusal) = server.act("a", json!({ "action": "run", "source": "\n(n x)" }));
    assert_eq!((status, &refusal["messages"][0]["line"]), (422, &json!(2)));
    server.act("b", json!({ "action": "add", "source": "(n 99)" }));
    assert_eq!([server.count("a"), server.count("b")], [2, 31]);
    let page = server.act("b", json!({ "action": "query", "pattern": "(n _)", "offset": 29, "limit": 5 })).1;
    assert_eq!(page["answers"], json!([["(n 29)"], ["(n 99)"]]));
    server.act("b", json!({ "action": "delete" }));
    assert_eq!(http(&server.port, "GET /api/databases", &server.authorization, ""), (200, json!(["a"])));
    assert_eq!((server.act("b", json!({ "action": "describe" })).0, server.count("a")), (404, json!(2)));
}

#[test]
fn the_server_keeps_named_databases() {
    keeps_named_databases(Mode::Ranks(3, 2, TINY));
}

#[test]
#[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
fn the_server_leads_mpi_ranks() {
    keeps_named_databases(Mode::Mpi(2, TINY));
    runs_side_by_side_and_stops(Mode::Mpi(2, TINY));
}

/// The last run's profile shows which rules it fired.
#[test]
fn only_what_is_stale_is_derived_again() {
    let source = "(e 1 2) (e 2 3) (given (box 7)) (n 0)\n[(e x y) --> (path x y)] [(path x y) (e y z) --> (path x z)]\n\
        [(path 1 y) ~(shut y) --> (open (box y))]\n[(open b) --> (copy b)]\n[(given (box y)) (n _) --> (unboxed y)]";
    for mode in [ALONE, Mode::Ranks(3, 2, TINY)] {
        let server = Server::start(mode, &["--max-facts", "500"]);
        let add = |source: &str| server.act("a", json!({ "action": "add", "source": source }));
        let fired = |(status, reply): (u16, Value)| {
            assert_eq!(status, 200, "{reply}");
            let rules = reply["strata"].as_array().unwrap().iter().flat_map(|it| it["rules"].as_array().unwrap());
            let lines = rules.filter(|rule| rule["new_facts"] != 0).map(|rule| rule["line"].as_u64().unwrap());
            Vec::from_iter(std::collections::BTreeSet::from_iter(lines))
        };
        let answers =
            |pattern: &str| server.act("a", json!({ "action": "query", "pattern": pattern })).1["answers"].take();
        assert_eq!(fired(add(source)), [2, 3, 4, 5]);
        assert_eq!(fired(add("(shut 2)")), [3, 4, 5]);
        assert_eq!(
            [answers("(copy _)"), answers("(given _)")],
            [json!([["(copy (box 3))"]]), json!([["(given (box 7))"]])]
        );
        assert_eq!(add("[(n x) --> (n {add1 x})]").0, 422);
        assert_eq!((fired(add("")), server.count("a")), (vec![5], json!(1)));
        assert_eq!(fired(server.act("a", json!({ "action": "undo" }))), [3, 4, 5]);
        assert_eq!(answers("(box _)"), json!([["(box 2)"], ["(box 3)"], ["(box 7)"]]));
    }
}

#[test]
fn the_server_guards_itself() {
    let (server, folder) = (Server::start(ALONE, &["--timeout", "1", "--max-request", "1K"]), Folder::new());
    let list = |headers: &str| http(&server.port, "GET /api/databases", headers, "").0;
    let with_token = |header: &str| list(&format!("{}{header}\r\n", server.authorization));
    assert_eq!(
        [
            list(""),
            list("Authorization: Bearer 0\r\n"),
            with_token("Origin: http://site.test"),
            with_token("Host: site.test")
        ],
        [401, 401, 403, 403]
    );
    let add = |source: &str| server.act("a", json!({ "action": "add", "source": source }));
    assert_eq!(
        [add("(n 0)").0, add(&"(n 1)".repeat(999)).0, server.act("a", json!({ "action": "dance" })).0],
        [200, 413, 400]
    );
    assert!(add(ENDLESS).1.to_string().contains("time limit"));
    assert_eq!(add(&format!("#include {:?}", folder.file("private.slog", "(n 5)"))).0, 422);
    assert_eq!(server.count("a"), 1);
}

fn runs_side_by_side_and_stops(mode: Mode) {
    let server = Server::start(mode, &["--timeout", "1h"]);
    let add = |source: &str| json!({ "action": "add", "source": source });
    let cancel = |route: &str| server.act(route, json!({})).1["cancelled"].take();
    let is_interrupted = |(status, reply): (u16, Value)| status == 422 && reply.to_string().contains("interrupted");
    server.act("a", add("(n -7)"));
    for action in ["add", "run"] {
        let endless = server.begin("a", json!({ "action": action, "source": ENDLESS }));
        server.wait_for_run("a");
        assert_eq!((server.act("b", add("(n {range 0 30})")).0, server.count("b")), (200, json!(30)));

        let (impatient, patient) =
            (server.begin("a?ticket=x", add("(n -8)")), server.begin("a", json!({ "action": "describe" })));
        eventually("it waits", || cancel("a/cancel?ticket=x") == true);
        assert!(is_interrupted(receive(impatient)) && !server.progress("a").is_null());
        assert_eq!([cancel("b/cancel"), cancel("a/cancel")], [false, true]);
        assert!(is_interrupted(receive(endless)));
        assert_eq!(receive(patient).1["relations"], json!([{ "name": "n", "arity": 1, "count": 1 }]));
    }
    for database in ["a", "new"] {
        let abandoned = server.begin(database, add(ENDLESS));
        server.wait_for_run(database);
        drop(abandoned);
        eventually("it stops", || server.progress(database).is_null());
    }
    assert_eq!((server.count("a"), server.act("new", json!({ "action": "describe" })).0), (json!(1), 404));
    // The server must end, when it is dropped, though this is running.
    let _last = server.begin("a", add(ENDLESS));
    server.wait_for_run("a");
    drop(server);
}

#[test]
fn a_run_blocks_no_other_database_and_can_be_stopped() {
    runs_side_by_side_and_stops(Mode::Threads(2, "{}"));
    runs_side_by_side_and_stops(Mode::Ranks(3, 1, TINY));
}

#[test]
fn the_server_speaks_http_as_clients_do() {
    let server = Server::start(ALONE, &["--max-request", "1K"]);
    let _idle = Vec::from_iter((0..200).map(|_| TcpStream::connect(format!("127.0.0.1:{}", server.port)).unwrap()));
    let headers = server.authorization.replace("Bearer", "bearer") + "Transfer-Encoding: chunked\r\n";
    let add = |source: &str| {
        let pieces = [r#"{"action": "add", "#, &format!(r#""source": "{source}"}}"#), ""];
        let body = pieces.map(|piece| format!("{:x}\r\n{piece}\r\n", piece.len())).concat();
        http(&server.port, "POST /api/databases/a", &headers, &body).0
    };
    assert_eq!([add("(n 1) (n 2)"), add(&"(n 3)".repeat(99_999))], [200, 413]);
    assert_eq!(server.count("a"), 2);
}

#[test]
fn tables_go_in_and_answers_come_out() {
    let server = Server::start(ALONE, &[]);
    let add = |source: &str, name: &str, base64: &str| {
        server.act("a", json!({ "action": "add", "source": source, "files": [{ "name": name, "base64": base64 }] }))
    };
    let export =
        |format: &str| server.act("a", json!({ "action": "export", "pattern": "(twice _ _)", "format": format }));
    // "caf\xE9;1.5\r\n=1+1;2\r\n", as a European spreadsheet saves it.
    let (table, rule) = ("Y2Fm6TsxLjUNCj0xKzE7Mg0K", "[(price x p) --> (twice x {* 2 p})]");
    assert_eq!(add(&format!("(columns twice (item string) (cost any)) {rule}"), "price.csv", table).0, 200);
    let whole = "item,cost\n\"'=1+1\",4\ncafé,3.0\n";
    assert_eq!(export("csv"), (200, json!({ "text": whole })));
    let more = "(price \"tea\" 3)";
    assert_eq!(
        [add(more, "price.csv", "?").0, add(more, "a b.csv", table).0, add(more, "a.json", table).0],
        [400, 422, 422]
    );
    assert_eq!((export("csv").1, export("xls").0), (json!({ "text": whole }), 400));
}
