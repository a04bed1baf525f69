use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::client::{Running, http};
use crate::support::{Folder, finish};

/// Chromium, through WebDriver.
pub struct Browser {
    port: String,
    session: String,
    _driver: Running,
    /// Downloads go here too.
    pub profile: Folder,
}

impl Browser {
    pub fn open(url: &str) -> Self {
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
        let capabilities = json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags, "prefs": { "download.default_directory": profile.path("downloads") } }, "timeouts": { "implicit": 20_000 } } } });
        let (driver, (_, created)) = (Running(driver), http(&port, "POST /session", "", &capabilities.to_string()));
        let session = created["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{created}")).to_owned();
        let browser = Self { port, session, _driver: driver, profile };
        browser.post("url", json!({ "url": url }));
        browser
    }

    pub fn post(&self, command: &str, body: Value) -> Value {
        let (status, reply) =
            http(&self.port, &format!("POST /session/{}/{command}", self.session), "", &body.to_string());
        assert_eq!(status, 200, "{command} {body}: {}", reply["value"]["message"]);
        reply["value"].clone()
    }

    /// Waits for it to appear.
    pub fn find(&self, path: &str) -> String {
        let element = self.post("element", json!({ "using": "xpath", "value": path }));
        format!("element/{}", element.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    pub fn click(&self, path: &str) {
        self.post(&format!("{}/click", self.find(path)), json!({}));
    }

    pub fn script(&self, script: &str) -> Value {
        self.post("execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Types it over all that the editor has.
    pub fn write(&self, program: &str) {
        let (editor, select_all_and_delete) = (self.find("//div[@role='textbox']"), "\u{E009}a\u{E000}\u{E017}");
        self.post(&format!("{editor}/value"), json!({ "text": format!("{select_all_and_delete}{program}") }));
    }

    pub fn run(&self, program: &str) {
        self.write(program);
        self.click("//button[.='Run']");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        http(&self.port, &format!("DELETE /session/{}", self.session), "", "");
    }
}
