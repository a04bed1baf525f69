//! The read-eval-print loop, on the engine or on a server.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{Editor, Helper, Highlighter, Hinter, Validator};
use serde::de::DeserializeOwned;
use slog_formats::Kind;
use slog_frontend::as_query;
use slog_frontend::syntax::is_unfinished;
use slog_server::Client;
use slog_server::api::{Action, Answers, Description, Message, RelationSize};

use super::arguments::Inputs;
use super::session::Session;
use super::{Purpose, Stop, catch_interrupts, named, prepare, print, progress, say};
use crate::why::{self, WhyFormat};
use crate::{Engine, Error};

const SHOWN_ANSWERS: u64 = 50;
const COMMANDS: [&str; 7] = [":relations", ":load", ":save", ":undo", ":why", ":help", ":quit"];
const HELP: &str = "\
(edge 1 2)                   add a fact
[(edge x y) --> (path x y)]  add a rule
(path 1 _)                   ask: clauses with variables are a query
?(path 1 2)                  ask about a whole fact
:relations                   list the relations and their sizes
:load FILE                   add a program, a saved database, or data as -F takes it
:load FILE --header          say that a table has a header, or --no-header that it has none
:save FILE                   save the database
:undo                        take back the last change
:why FACT                    show how a fact is derived, or what stops it
:quit                        leave, as Ctrl-D does
";

enum Link {
    Local(Session),
    Remote(Client),
}

struct Repl<'a> {
    /// With a server, it only hears Ctrl-C.
    engine: &'a mut Engine,
    link: Link,
    sizes: Vec<RelationSize>,
}

#[derive(Default, Helper, Highlighter, Hinter, Validator)]
struct Names(Vec<String>);

impl rustyline::completion::Completer for Names {
    type Candidate = String;

    fn complete(&self, line: &str, at: usize, _: &rustyline::Context) -> rustyline::Result<(usize, Vec<String>)> {
        let word =
            line[..at].rsplit(|char: char| char.is_whitespace() || "([{".contains(char)).next().unwrap_or_default();
        let names = self.0.iter().map(String::as_str).chain(COMMANDS).filter(|name| name.starts_with(word));
        Ok((at - word.len(), names.map(String::from).collect()))
    }
}

pub fn run(
    engine: &mut Engine,
    programs: &[PathBuf],
    inputs: &Inputs,
    url: Option<&str>,
    database: &str,
) -> Result<(), Stop> {
    let (interrupted, mut source) = (engine.controls.interrupted.clone(), String::new());
    let link = match url {
        Some(url) => {
            source = programs
                .iter()
                .map(|path| slog_formats::read_text(path))
                .collect::<Result<Vec<_>, _>>()
                .map_err(Error::new)?
                .join("\n");
            Link::Remote(Client::new(url, database).map_err(Error::new)?)
        }
        None => {
            prepare(engine, programs, inputs, Purpose::Asking)?;
            Link::Local(Session::default())
        }
    };
    catch_interrupts(engine);
    let mut repl = Repl { engine, link, sizes: Vec::new() };
    let is_empty = programs.is_empty() && inputs.facts.is_empty() && inputs.load.is_empty();
    let described = is_empty.then(|| repl.change(Action::Describe {}).ok()).flatten();
    described.map_or_else(|| repl.add(source), Ok)?;
    let mut reader = Reader::new()?;
    let mut has_failed = false;
    while let Some(entry) = reader.entry(&repl.sizes)?.filter(|entry| entry.trim() != ":quit") {
        interrupted.store(false, Relaxed);
        match repl.enter(&entry) {
            Ok(text) => print(text)?,
            Err(error) => {
                say(format_args!("{error}\n"));
                has_failed = true;
            }
        }
    }
    // A script can tell that something in it failed.
    if has_failed && reader.editor.is_none() { Err(Stop::Quietly(1)) } else { Ok(()) }
}

/// Lines from a terminal, with editing, or from a pipe.
struct Reader {
    editor: Option<Editor<Names, FileHistory>>,
    history: Option<PathBuf>,
}

impl Reader {
    fn new() -> Result<Self, Error> {
        let editor = std::io::stdin()
            .is_terminal()
            .then(Editor::new)
            .transpose()
            .map_err(|error| Error::new(format!("cannot use the terminal: {error}")))?;
        let mut reader = Self { editor, history: std::env::home_dir().map(|home| home.join(".slog_history")) };
        if let Some(editor) = &mut reader.editor {
            say("Type facts, rules and queries, or :help.\n");
            // The first time, there is none.
            _ = reader.history.as_ref().map(|path| editor.load_history(path));
        }
        Ok(reader)
    }

    /// As many lines as close their brackets.
    fn entry(&mut self, relations: &[RelationSize]) -> Result<Option<String>, Error> {
        let mut entry = String::new();
        while entry.trim().is_empty() || is_unfinished(&entry) {
            let line = match &mut self.editor {
                Some(editor) => {
                    editor.set_helper(Some(Names(relations.iter().map(|relation| relation.name.clone()).collect())));
                    editor.readline(if entry.trim().is_empty() { "slog> " } else { "  ... " })
                }
                None => std::io::stdin().lines().next().map_or(Err(ReadlineError::Eof), |line| Ok(line?)),
            };
            match line {
                Ok(line) => entry = if entry.trim().is_empty() { line } else { entry + "\n" + &line },
                Err(ReadlineError::Interrupted) => entry.clear(),
                Err(ReadlineError::Eof) => return Ok(Some(entry).filter(|entry| !entry.trim().is_empty())),
                Err(error) => return Err(Error::new(format!("cannot read standard input: {error}"))),
            }
        }
        if let Some(editor) = &mut self.editor {
            // History is a convenience: a read-only home is no reason to stop.
            _ = editor.add_history_entry(&entry);
            _ = self.history.as_ref().map(|path| editor.append_history(path));
        }
        Ok(Some(entry))
    }
}

fn show(messages: &[Message]) {
    messages.iter().for_each(|message| say(&message.rendered));
}

impl Repl<'_> {
    fn send<T: DeserializeOwned>(&mut self, action: Action) -> Result<T, Error> {
        let controls = self.engine.controls.clone();
        let reply = match &mut self.link {
            Link::Local(session) => progress::showing(&controls, || session.act(self.engine, action)),
            Link::Remote(client) => progress::showing_from(
                || client.progress(),
                || client.act(&action, || controls.interrupted.load(Relaxed)),
            ),
        };
        serde_json::from_value(reply.map_err(|refusal| Error::of(refusal.messages))?)
            .map_err(|error| Error::new(format!("the server's reply makes no sense: {error}")))
    }

    fn add(&mut self, source: String) -> Result<String, Error> {
        self.change(Action::Add { source, files: Vec::new() })
    }

    /// Says which relations have changed in size.
    fn change(&mut self, action: Action) -> Result<String, Error> {
        let Description { relations, messages, .. } = self.send(action)?;
        show(&messages);
        let before = std::mem::replace(&mut self.sizes, relations);
        let count = |sizes: &[RelationSize], it: &RelationSize| {
            sizes
                .binary_search_by_key(&(&it.name, it.arity), |other| (&other.name, other.arity))
                .map(|at| sizes[at].count)
        };
        let gone = before.iter().filter(|it| count(&self.sizes, it).is_err());
        let changes = self
            .sizes
            .iter()
            .chain(gone)
            .map(|it| (it, count(&self.sizes, it).unwrap_or(0) as i64 - count(&before, it).unwrap_or(0) as i64));
        let changes: Vec<String> = changes
            .filter(|&(_, change)| change != 0)
            .map(|(it, change)| format!("{}/{} {change:+}", it.name, it.arity))
            .collect();
        Ok(format!("; {}\n", if changes.is_empty() { "no new facts".into() } else { changes.join(", ") }))
    }

    fn enter(&mut self, entry: &str) -> Result<String, Error> {
        let (command, argument) = entry
            .trim()
            .split_once(char::is_whitespace)
            .map_or((entry.trim(), ""), |(command, rest)| (command, rest.trim()));
        match command {
            ":help" => Ok(HELP.into()),
            ":relations" => {
                self.change(Action::Describe {})?;
                Ok(self.sizes.iter().map(|it| format!("{}/{}\t{}\n", it.name, it.arity, it.count)).collect())
            }
            ":undo" => self.change(Action::Undo {}),
            ":load" | ":save" | ":why" if argument.is_empty() => {
                Err(Error::new(format!("{command} needs something after it: see :help")))
            }
            ":why" => Ok(why::render(&self.send(Action::Why { fact: argument.into() })?, WhyFormat::Text)),
            ":load" => self.load(argument),
            ":save" => match &mut self.link {
                Link::Local(_) => {
                    self.engine.save(argument.trim_matches('"')).map(|()| format!("; saved {argument}\n"))
                }
                Link::Remote(_) => Err(Error::new("a server writes no files, so :save works only without --connect")),
            },
            _ if command.starts_with(':') => Err(Error::new(format!("there is no command {command}: see :help"))),
            _ if entry.lines().all(|line| line.trim().is_empty() || line.trim().starts_with(';')) => Ok(String::new()),
            _ => match as_query(entry) {
                Some(pattern) => self.query(pattern),
                None => self.add(entry.into()),
            },
        }
    }

    fn query(&mut self, pattern: &str) -> Result<String, Error> {
        let Answers { count, answers, messages } =
            self.send(Action::Query { pattern: pattern.into(), offset: 0, limit: SHOWN_ANSWERS })?;
        show(&messages);
        let cut =
            if answers.len() as u64 == count { String::new() } else { format!("the first {} of ", answers.len()) };
        let lines: String = answers.iter().map(|facts| facts.join(" ") + "\n").collect();
        Ok(format!("{lines}; {cut}{count} answer{}\n", if count == 1 { "" } else { "s" }))
    }

    fn load(&mut self, argument: &str) -> Result<String, Error> {
        let option =
            |flag: &str| argument.strip_prefix(&format!("{flag} ")).or(argument.strip_suffix(&format!(" {flag}")));
        let header =
            [("--header", true), ("--no-header", false)].into_iter().find_map(|(flag, has)| Some((option(flag)?, has)));
        let (name, path) = named(Path::new(header.map_or(argument, |(rest, _)| rest).trim().trim_matches('"')));
        let is_program = name.is_none() && Kind::of(path).1 == Some(Kind::Slog);
        let engine = match &mut self.link {
            Link::Local(_) => &mut *self.engine,
            Link::Remote(_) if is_program => {
                return self.add(slog_formats::read_text(path).map_err(Error::new)?);
            }
            Link::Remote(_) => return Err(Error::new("with --connect, :load takes only .slog files")),
        };
        let added = match () {
            () if is_program || name.is_none() && path.extension().is_some_and(|it| it == "dl") => {
                engine.add_program(path)
            }
            () if slog_formats::database::is_database(path) => engine.load(path),
            () => engine.find_data(path, name).and_then(|mut files| {
                files.iter_mut().for_each(|file| file.header = header.map(|(_, has)| has));
                engine.read_data(files)
            }),
        };
        added.or_else(|error| engine.discard().and(Err(error)))?;
        self.add(String::new())
    }
}
