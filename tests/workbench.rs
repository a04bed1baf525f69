//! The REPL, the server, and the server's page in a real browser.

mod support;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use support::{ALONE, BINARY, ENDLESS, Folder, Mode, TINY, finish, signal};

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
fn ctrl_c_leaves_the_repl_s_database_as_it_was() {
    let mut repl = Command::new(BINARY)
        .arg("repl")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut input, mut lines) =
        (repl.stdin.take().unwrap(), BufReader::new(repl.stdout.take().unwrap()).lines().map(Result::unwrap));
    writeln!(input, "{ENDLESS}\n(n _)").unwrap();
    assert_eq!(lines.next().unwrap(), "; n/1 +1");
    std::thread::sleep(Duration::from_millis(500));
    signal(&repl, "INT");
    drop(input);
    assert_eq!(lines.collect::<Vec<_>>(), ["(n 0)", "; 1 answer"]);
    repl.wait().unwrap();
}

/// Ends its process when dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        signal(&self.0, "TERM");
        self.0.wait().unwrap();
    }
}

/// One HTTP exchange on the loopback interface.
fn http(port: &str, start: &str, headers: &str, body: &str) -> (u16, Value) {
    let mut stream = BufReader::new(TcpStream::connect(format!("127.0.0.1:{port}")).unwrap());
    let host = if headers.contains("Host:") { String::new() } else { format!("Host: 127.0.0.1:{port}\r\n") };
    write!(stream.get_mut(), "{start} HTTP/1.1\r\n{host}{headers}Content-Length: {}\r\n\r\n{body}", body.len())
        .unwrap();
    let head: Vec<String> =
        stream.by_ref().lines().map(|line| line.unwrap().to_lowercase()).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length:")).unwrap().trim().parse().unwrap();
    (head[0][9..12].parse().unwrap(), serde_json::from_reader(stream.take(length)).unwrap_or_default())
}

struct Server {
    url: String,
    port: String,
    authorization: String,
    _process: Running,
}

impl Server {
    fn start(mode: Mode, flags: &[&str]) -> Self {
        let mut child =
            mode.command(&[&["serve", "--port", "0"], flags].concat()).stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let (port, token) = url.strip_prefix("http://127.0.0.1:").unwrap().split_once("/?token=").unwrap();
        Self {
            port: port.into(),
            authorization: format!("Authorization: Bearer {token}\r\n"),
            url: url.clone(),
            _process: Running(child),
        }
    }

    fn act(&self, database: &str, action: Value) -> (u16, Value) {
        http(&self.port, &format!("POST /api/databases/{database}"), &self.authorization, &action.to_string())
    }

    fn count(&self, database: &str) -> Value {
        self.act(database, json!({ "action": "query", "pattern": "(n _)" })).1["count"].clone()
    }
}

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

/// Chromium, through WebDriver.
struct Browser {
    port: String,
    session: String,
    _driver: Running,
    _profile: Folder,
}

impl Browser {
    fn open(url: &str) -> Self {
        let mut driver = Command::new("chromedriver")
            .arg("--port=0")
            .stdout(Stdio::piped())
            .spawn()
            .expect("chromedriver, which tools/test installs");
        let mut lines = BufReader::new(driver.stdout.take().unwrap()).lines().map_while(Result::ok);
        let port = lines
            .find_map(|line| Some(line.split_once("successfully on port ")?.1.trim_end_matches('.').to_owned()))
            .unwrap();
        std::thread::spawn(|| lines.count());
        let (profile, quiet) = (
            Folder::new(),
            "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync",
        );
        let mut flags: Vec<String> = quiet
            .split(' ')
            .map(String::from)
            .chain([format!("--user-data-dir={}", profile.path("")), "--window-size=1280,800".into()])
            .collect();
        // Chromium's sandbox refuses to start as root.
        flags.extend((finish(Command::new("id").arg("-u"), "").stdout == "0\n").then(|| "--no-sandbox".into()));
        let capabilities = json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags }, "timeouts": { "implicit": 20_000 } } } });
        let (driver, (_, created)) = (Running(driver), http(&port, "POST /session", "", &capabilities.to_string()));
        let session = created["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{created}")).to_owned();
        let browser = Self { port, session, _driver: driver, _profile: profile };
        browser.post("url", json!({ "url": url }));
        browser
    }

    fn post(&self, command: &str, body: Value) -> Value {
        let (status, reply) =
            http(&self.port, &format!("POST /session/{}/{command}", self.session), "", &body.to_string());
        assert_eq!(status, 200, "{command} {body}: {}", reply["value"]["message"]);
        reply["value"].clone()
    }

    /// Waits for it to appear.
    fn find(&self, path: &str) -> String {
        let element = self.post("element", json!({ "using": "xpath", "value": path }));
        format!("element/{}", element.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    fn click(&self, path: &str) {
        self.post(&format!("{}/click", self.find(path)), json!({}));
    }

    fn run(&self, program: &str) {
        let editor = self.find("//textarea");
        self.post(&format!("{editor}/clear"), json!({}));
        self.post(&format!("{editor}/value"), json!({ "text": program }));
        self.click("//button[.='Run']");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        http(&self.port, &format!("DELETE /session/{}", self.session), "", "");
    }
}

#[test]
fn the_page_works_in_a_browser() {
    let server = Server::start(ALONE, &[]);
    let browser = Browser::open(&server.url);
    browser.find("//option[.='taint']");
    browser.click("//button[.='Run']");
    browser.click("//table[@id='answers']//summary[starts-with(., '(via \"query\"')]");
    browser.find("//table[@id='answers']//details/details/summary[starts-with(., '(via \"name\"')]");
    browser.click("//button[.='why']");
    browser.find("//div[@id='why']//div[starts-with(., '(sink \"run_sql\")')]/span[contains(., 'given')]");
    browser.find("//div[@id='strata']//*[name()='text' and contains(., 'injection/2')]");

    browser.run("(a 1)\n[(a x) --> (b x oops)]");
    browser.find("//mark[@class='error' and .='oops']");

    browser.run("(n {range 0 70} \"<img src=x><b>bold</b>\")");
    browser.click("//nav/button[starts-with(., 'n/2')]");
    browser.find("//span[.='1 to 50 of 70']");
    browser.click("//button[.='Next']");
    browser.find("//tr[td[1]='69' and td[2]='\"<img src=x><b>bold</b>\"']");
    assert_eq!(
        browser.post(
            "execute/sync",
            json!({ "script": "return document.querySelectorAll('img, td b').length", "args": [] })
        ),
        0
    );
}
