//! The server's named databases. Each has an engine of its own, so that they work side by side.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::json;
use signal_hook::consts::SIGTERM;
use slog_engine::{Controls, Settings};
use slog_server::api::{Action, Progress, Refusal, Reply};
use slog_server::{Backend, Job, Run, Server};
use slog_threads::sync::lock;

use super::examples::EXAMPLES;
use super::session::Session;
use super::{Stop, catch_interrupts, print, progress};
use crate::{Engine, Error};

const MOST_DATABASES: usize = 64;
const USUAL_TIMEOUT: Duration = Duration::from_secs(60);

struct Database {
    engine: Engine,
    session: Session,
}

struct Workbench {
    /// One that is being made for the first time is empty, and already counts.
    databases: Mutex<BTreeMap<String, Option<Arc<Mutex<Database>>>>>,
    /// It holds no facts. The others are its forks, and so must be dropped first.
    root: Mutex<Engine>,
    settings: Settings,
}

struct Watched(Arc<Controls>);

impl Run for Watched {
    fn set_interrupted(&self, is_interrupted: bool) {
        self.0.interrupted.store(is_interrupted, Relaxed);
    }

    fn progress(&self, started: Instant) -> Progress {
        progress::of(&self.0, started)
    }
}

/// Until Ctrl-C or SIGTERM.
pub fn serve(engine: Engine, port: u16, most_bytes: u64) -> Result<(), Stop> {
    let mut settings = Settings { is_profiled: true, ..engine.settings.clone() };
    settings.limits.time.get_or_insert(USUAL_TIMEOUT);
    let server = Server::start(port).map_err(Error::new)?;
    catch_interrupts(&engine);
    let stop = engine.controls.interrupted.clone();
    _ = signal_hook::flag::register(SIGTERM, stop.clone());
    print(format_args!("{}\n", server.url))?;
    let workbench = Arc::new(Workbench { databases: Mutex::default(), root: engine.into(), settings });
    // A clone, so that it is this thread that ends MPI.
    server.serve(workbench.clone(), most_bytes, || stop.load(Relaxed));
    Ok(())
}

impl Database {
    fn act(&mut self, action: Action, job: &Job) -> Reply {
        // What it takes back cannot be put back, and what it derives again has been derived before.
        if matches!(action, Action::Undo {}) {
            return self.session.act(&mut self.engine, action);
        }
        job.watching(Arc::new(Watched(self.engine.controls.clone())), || self.session.act(&mut self.engine, action))
    }
}

impl Workbench {
    /// Any database of that name stays until the new one has run.
    fn create(&self, name: &str, action: Action, job: &Job) -> Reply {
        {
            let mut databases = lock(&self.databases);
            if databases.len() == MOST_DATABASES && !databases.contains_key(name) {
                let cause = format!("the server keeps at most {MOST_DATABASES} databases: delete one first");
                return Err(Refusal::new(409, cause));
            }
            databases.entry(name.into()).or_default();
        }
        let engine = Engine::on(lock(&self.root).cluster.fork(), self.settings.clone());
        let mut database = Database { engine, session: Session::default() };
        let reply = database.act(action, job);
        let mut databases = lock(&self.databases);
        let replaced = match reply {
            Ok(_) => databases.insert(name.into(), Some(Arc::new(database.into()))),
            Err(_) if databases[name].is_none() => databases.remove(name),
            Err(_) => None,
        };
        // In this order, since freeing a database takes a while.
        drop((databases, replaced));
        reply
    }
}

impl Backend for Workbench {
    fn examples(&self) -> serde_json::Value {
        EXAMPLES.iter().map(|(name, source)| json!({ "name": name, "source": source })).collect()
    }

    fn databases(&self) -> Vec<String> {
        lock(&self.databases).iter().filter(|(_, made)| made.is_some()).map(|(name, _)| name.clone()).collect()
    }

    fn act(&self, name: &str, action: Action, job: &Job) -> Reply {
        let database = lock(&self.databases).get(name).cloned().flatten();
        match (database, &action) {
            (_, Action::Run { .. }) | (None, Action::Add { .. }) => self.create(name, action, job),
            (None, _) => Err(Refusal::new(404, format!("there is no database called {name}"))),
            (Some(_), Action::Delete {}) => {
                lock(&self.databases).remove(name);
                Ok(json!({}))
            }
            (Some(database), _) => lock(&database).act(action, job),
        }
    }
}
