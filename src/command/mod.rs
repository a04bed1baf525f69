//! The `slog-jit` command. It is not part of the library's API.

mod arguments;
mod checkpoint;
mod examples;
mod launch;
mod output;
mod profile;
mod progress;
mod repl;
mod session;
mod souffle;
mod souffle_flags;
mod watchdog;
mod workbench;

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};

use arguments::{Arguments, Command, Emit, Inputs, MessageFormat, MpiUse, Run};
use clap::CommandFactory;
use launch::Launch;
use signal_hook::consts::SIGINT;
use slog_formats::DataFile;
use slog_frontend::Compiled;

use crate::engine::{Check, FRONTEND_STACK};
use crate::{Engine, Error, why};

/// Why the command ends early.
enum Stop {
    Failed(Error),
    /// With this status, and nothing more to say.
    Quietly(u8),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::BrokenPipe => Self::Quietly(0),
            _ => Error::new(format!("cannot write to standard output: {error}")).into(),
        }
    }
}

/// Unlike `eprint!`, this does not panic when no one is listening.
fn say(text: impl std::fmt::Display) {
    _ = std::io::stderr().write_all(text.to_string().as_bytes());
}

fn print(text: impl std::fmt::Display) -> Result<(), Stop> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    Ok(write!(out, "{text}").and_then(|()| out.flush())?)
}

/// Runs a command line, whose first word is the command's name, and returns its status.
pub fn main(words: impl IntoIterator<Item = OsString>) -> u8 {
    let arguments = match Arguments::read(words) {
        Ok(arguments) => arguments,
        Err(usage) if Launch::detect(MpiUse::Auto).is_leader() => usage.exit(),
        // Failing too could make the launcher kill the leader before it has spoken.
        Err(_) => return 0,
    };
    let command = arguments.command.unwrap_or(Command::Run(arguments.run));
    let launch = Launch::detect(arguments.mpi);
    let mut engine = match launch::start(launch, &command.needs()) {
        Ok(Some(engine)) => engine,
        Ok(None) => return 0,
        Err(error) => return status(Err(error.into())),
    };
    if let Command::Serve { port, max_request, .. } = command {
        return status(workbench::serve(engine, port, max_request));
    }
    let outcome = perform(&mut engine, command);
    watchdog::dismiss();
    show_messages(&mut engine);
    let status = status(outcome);
    launch::finish(launch, engine);
    status
}

fn status(outcome: Result<(), Stop>) -> u8 {
    match outcome {
        Ok(()) => 0,
        Err(Stop::Quietly(status)) => status,
        Err(Stop::Failed(error)) => {
            say(format_args!("{error}\n"));
            1
        }
    }
}

fn show_messages(engine: &mut Engine) {
    let shown = engine.draft.messages.drain(..).filter(|_| !engine.hides_warnings);
    shown.for_each(|message| say(message.rendered));
}

/// The first Ctrl-C stops the run and says what was growing. A second ends the process.
fn catch_interrupts(engine: &Engine) {
    // Without the handlers, a signal still ends the process.
    _ = signal_hook::flag::register_conditional_shutdown(SIGINT, 1, engine.controls.interrupted.clone());
    _ = signal_hook::flag::register(SIGINT, engine.controls.interrupted.clone());
}

fn perform(engine: &mut Engine, command: Command) -> Result<(), Stop> {
    match command {
        Command::Run(run) => run_program(engine, &run),
        Command::Check { programs, inputs, format } => {
            let outcome =
                prepare(engine, &programs, &inputs, Purpose::Looking).and_then(|it| compile(engine, it.check));
            if format == MessageFormat::Text {
                return Ok(outcome.map(drop)?);
            }
            let mut messages = std::mem::take(&mut engine.draft.messages);
            messages.extend(outcome.as_ref().err().into_iter().flat_map(|error| error.messages.clone()));
            print(format_args!("{:#}\n", serde_json::json!(messages)))?;
            outcome.map(drop).map_err(|_| Stop::Quietly(1))
        }
        Command::Plan { programs, inputs, emit } => {
            let compiled =
                prepare(engine, &programs, &inputs, Purpose::Looking).and_then(|it| compile(engine, it.check))?;
            engine.settings.emit = Some(match emit {
                Emit::Core => return print(&compiled.program),
                Emit::Ir => slog_engine::Emit::Ir,
                Emit::Clif => slog_engine::Emit::Clif,
                Emit::Asm => slog_engine::Emit::Asm,
            });
            print(engine.execute(compiled, &engine.draft.script.clone())?)
        }
        Command::Query { database, patterns, format, .. } => {
            ask(engine, &patterns)?;
            let read = engine.draft.script.mentioned();
            engine.load_some(&database, |signature| read.contains(signature))?;
            let mut script = engine.draft.script.clone();
            let compiled = engine.check(&mut script)?;
            engine.execute(compiled, &script)?;
            output::print_answers(engine, &engine.draft.compiled.queries.clone(), format, false)
        }
        Command::Why { program, fact, inputs, format, .. } => {
            prepare(engine, &[program], &inputs, Purpose::Asking)?;
            catch_interrupts(engine);
            print(why::render(&progress::showing(&engine.controls.clone(), || engine.why(&fact))?, format))
        }
        Command::Repl { programs, inputs, connect, database, .. } => {
            repl::run(engine, &programs, &inputs, connect.as_deref(), &database)
        }
        Command::Serve { .. } => unreachable!("a server takes the engine for its own"),
        Command::Lsp { souffle, .. } => {
            Ok(stacker::grow(FRONTEND_STACK, || slog_lsp::serve(souffle.options())).map_err(Error::new)?)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "slog-jit", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    }
}

fn ask(engine: &mut Engine, patterns: &[String]) -> Result<(), Error> {
    patterns.iter().try_for_each(|pattern| crate::souffle::ask(&mut engine.draft.script, pattern))
}

/// Splits `NAME=FILE`, unless there is a file with the whole of that name.
fn named(argument: &Path) -> (Option<&str>, &Path) {
    let pair = argument.to_str().filter(|_| !argument.exists()).and_then(|text| {
        text.rsplit_once('=').filter(|(_, path)| *path == "-" || Path::new(path).exists()).or(text.split_once('='))
    });
    pair.map_or((None, argument), |(name, path)| (Some(name), Path::new(path)))
}

/// What a command reads a program for.
#[derive(Clone, Copy)]
enum Purpose<'a> {
    /// To check it or show it, so it needs no data but what is given.
    Looking,
    /// To be asked about any relation.
    Asking,
    Running(&'a Run),
}

/// The data that has been read.
#[derive(Default)]
struct Data {
    files: Vec<DataFile>,
    /// The files that a program's own directives name.
    declared: Vec<PathBuf>,
    /// Where the rules were being compiled meanwhile.
    check: Option<Check>,
}

/// Reads the programs, the queries and the data.
fn prepare(engine: &mut Engine, programs: &[PathBuf], inputs: &Inputs, purpose: Purpose) -> Result<Data, Error> {
    watchdog::enter("reading the program and its input", &engine.draft.script.sources, None);
    (engine.souffle_options, engine.hides_warnings) = (inputs.souffle.options(), inputs.souffle.no_warn);
    engine.add_programs(programs)?;
    let mut data = Data::default();
    if let Purpose::Running(run) = purpose {
        ask(engine, &run.query)?;
    }
    if let Some(analysis) = engine.analysis() {
        let needed = match purpose {
            Purpose::Running(run) if !run.shows_any_relation() => {
                Some(engine.draft.script.keep_only(souffle::outputs(&analysis).filter(|_| run.obeys_directives())))
            }
            Purpose::Looking if inputs.facts.is_empty() => Some(Default::default()),
            _ => None,
        };
        let ports = engine.expect_inputs(&analysis, needed.as_ref());
        data.check = (matches!(purpose, Purpose::Running(_)) && inputs.load.is_empty()).then(|| engine.check_ahead());
        data.declared = engine.read_inputs(&analysis, &souffle::fact_folder(&analysis, &inputs.facts)?, &ports)?;
    } else {
        if let (Purpose::Running(_), Some(flag), false) = (purpose, inputs.souffle.first_given(), engine.hides_warnings)
        {
            say(format_args!("warning: {flag} is for programs of Soufflé's, and does nothing for Slog\n"));
        }
        for (name, path) in inputs.facts.iter().map(|argument| named(argument)) {
            data.files.extend(engine.find_data(path, name)?);
        }
    }
    inputs.set_headers(&mut data.files).map_err(Error::new)?;
    inputs.load.iter().try_for_each(|database| engine.load(database))?;
    engine.read_data(data.files.clone()).map(|()| data)
}

fn compile(engine: &mut Engine, check: Option<Check>) -> Result<Compiled, Error> {
    watchdog::enter("checking the program", &engine.draft.script.sources, None);
    check.unwrap_or(Box::new(Engine::check))(engine, &mut engine.draft.script.clone())
}

fn run_program(engine: &mut Engine, run: &Run) -> Result<(), Stop> {
    catch_interrupts(engine);
    let Data { files, declared, check } = prepare(engine, &run.programs, &run.inputs, Purpose::Running(run))?;
    let compiled = compile(engine, check)?;
    let selected = output::select(&compiled.program, run)?;
    output::check_destinations(run, engine.analysis().is_some())?;
    if let Some(folder) = &run.checkpoint {
        let data = files.iter().map(|file| &file.path).chain(&declared).chain(&run.inputs.load);
        checkpoint::arrange(engine, &compiled.program, data, &files, folder, run.checkpoint_interval)?;
    }
    show_messages(engine);
    watchdog::enter("running the rules", &engine.draft.script.sources, Some(&compiled.program));
    engine.settings.is_profiled = run.profile;
    engine.analysis().inspect(|analysis| souffle::limit_to_outputs(&mut engine.settings, analysis, &compiled, run));
    let script = engine.draft.script.clone();
    let outcome = progress::showing(&engine.controls.clone(), || engine.execute(compiled, &script));
    if run.profile {
        let report = engine.cluster.report().map_err(Error::failed)?;
        say(profile::table(engine, &report));
    }
    outcome?;
    show_messages(engine);
    watchdog::enter("writing the results", &engine.draft.script.sources, None);
    let delivered = output::deliver(engine, run, &selected);
    if let Some(path) = &run.stats {
        let report = engine.cluster.report().map_err(Error::failed)?;
        profile::write_stats(engine, &report, path)?;
    }
    delivered
}
