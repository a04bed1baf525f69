//! The library's face: adding to a program, and running it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use slog_engine::{Cluster, Controls, Limits, Relations, Settings, Tuning};
use slog_formats::Kind;
use slog_frontend::batch::{Batch, Given};
use slog_frontend::core::Program;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::Span;
use slog_frontend::syntax::is_name;
use slog_frontend::term::Signature;
use slog_frontend::{Compiled, Script};
use slog_server::api::Message;
use slog_souffle::is_souffle;

use crate::error::Error;
use crate::facts::Value;
use crate::readings::Readings;

/// Enough for the passes that recur on rules at their greatest depth, whatever thread calls.
pub(crate) const FRONTEND_STACK: usize = 1 << 28;

/// How an [`Engine`] runs. Start from the default, and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many threads share the work. The default is the number of cores.
    pub threads: usize,
    /// Stops a run that holds more facts than this.
    pub max_facts: Option<u64>,
    /// Stops a run once the process uses more bytes than this. The default is most of what the machine has.
    pub max_memory: Option<u64>,
    /// Stops a run that takes longer than this.
    pub timeout: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            max_facts: None,
            max_memory: None,
            timeout: None,
        }
    }
}

/// The program and the number of inputs after a run that succeeded.
#[derive(Clone, Default)]
struct Mark {
    script: Script,
    inputs: usize,
}

/// All that the leader knows about one database.
#[derive(Default)]
pub(crate) struct Draft {
    pub script: Script,
    /// What the ranks last ran.
    pub compiled: Compiled,
    marks: Vec<Mark>,
    pub has_additions: bool,
    /// The last run came to its end, but its results are no answer, so the ranks hold what nobody may read.
    is_refused: bool,
    /// Notes and warnings that have not yet been shown.
    pub messages: Vec<Message>,
    warned: Vec<Diagnostic>,
    pub misfits_shown: BTreeSet<Span>,
    pub has_tables: bool,
}

/// A program and its database. Dropping it frees the tables, the threads and the generated code.
pub struct Engine {
    pub(crate) cluster: Cluster,
    pub(crate) controls: Arc<Controls>,
    pub(crate) settings: Settings,
    pub(crate) draft: Draft,
    pub(crate) souffle_options: slog_souffle::Options,
    pub(crate) hides_warnings: bool,
    /// Keeps the registered functions alive.
    pub(crate) functions: Vec<Arc<slog_functors::Body>>,
}

pub(crate) type Check = Box<dyn FnOnce(&mut Engine, &mut Script) -> Result<Compiled, Error>>;

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    if is_name(name) { Ok(()) } else { Err(Error::new(format!("{name:?} cannot be the name of a relation"))) }
}

/// Soufflé takes any bytes for a symbol, so none is read as a character of some older encoding.
fn read_souffle(path: &Path) -> Result<String, String> {
    let bytes = slog_formats::open(path)?;
    if bytes.starts_with(b"\xFF\xFE") || bytes.starts_with(b"\xFE\xFF") {
        return slog_formats::read_text(path);
    }
    Ok(slog_frontend::symbol::from_bytes(bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes)).into())
}

/// Says what was meant, if the file is data.
fn read_program(path: &Path) -> Result<String, String> {
    let misplaced =
        |what: &str, flag: &str| Err(format!("{0} is {what}, not a program: give it as `{flag} {0}`", path.display()));
    if path.is_dir() {
        return misplaced("a folder", "-F");
    }
    if path.is_file() && slog_formats::database::is_database(path) {
        return misplaced("a saved database", "--load");
    }
    let (text, kind) = (slog_formats::read_text(path)?, Kind::of(path).1);
    if is_souffle(path, &text) {
        return if text.is_ascii() || !path.is_file() { Ok(text) } else { read_souffle(path) };
    }
    let is_data = kind != Some(Kind::Slog) && !slog_frontend::starts_like_program(&text, kind.is_none());
    if is_data { misplaced("data", "-F") } else { Ok(text) }
}

impl Engine {
    /// An engine with no rules and no facts.
    pub fn new(options: Options) -> Result<Self, Error> {
        let tuning = Tuning::from_environment().map_err(Error::new)?;
        let cluster = Cluster::in_process(options.threads, Arc::default(), tuning).map_err(Error::new)?;
        let limits = Limits { facts: options.max_facts, memory: options.max_memory, time: options.timeout };
        Ok(Self::on(cluster, Settings { is_incremental: true, limits, ..Settings::default() }))
    }

    pub(crate) fn on(cluster: Cluster, settings: Settings) -> Self {
        Self {
            controls: cluster.controls().clone(),
            cluster,
            settings,
            draft: Draft::default(),
            souffle_options: Default::default(),
            hides_warnings: false,
            functions: Vec::new(),
        }
    }

    /// Adds rules and facts, in Slog or as a whole program of Soufflé's. Messages call the text `name`. It cannot
    /// `#include` files, nor load functors.
    pub fn add_source(&mut self, name: &str, text: &str) -> Result<(), Error> {
        let refuse = |_: &Path| Err("`#include` works only in a program that is read from a file".into());
        let files = vec![(name.into(), text.into(), None)];
        if is_souffle(name.as_ref(), text) {
            self.add_analysis(&files, &refuse)
        } else {
            self.add_texts(files, &refuse)
        }
    }

    /// Adds the rules and facts of a program file, and of those that it includes.
    pub fn add_program(&mut self, path: impl AsRef<Path>) -> Result<(), Error> {
        self.add_programs(&[path.as_ref().into()])
    }

    pub(crate) fn add_programs(&mut self, paths: &[PathBuf]) -> Result<(), Error> {
        let read = |path: &PathBuf| Ok((path.display().to_string(), read_program(path)?, Some(path.clone())));
        let files = paths.iter().map(read).collect::<Result<Vec<_>, String>>().map_err(Error::new)?;
        let (souffle, slog): (Vec<_>, _) =
            files.into_iter().partition(|(name, text, _)| is_souffle(name.as_ref(), text));
        if !souffle.is_empty() {
            self.add_analysis(&souffle, &read_souffle)?;
        }
        self.add_texts(slog, &slog_formats::read_text)
    }

    fn add_texts(
        &mut self,
        files: Vec<(String, String, Option<PathBuf>)>,
        read: &dyn Fn(&Path) -> Result<String, String>,
    ) -> Result<(), Error> {
        let mut script = self.draft.script.clone();
        let pieces = stacker::grow(FRONTEND_STACK, || script.add(files, read, &self.cluster.pool()))
            .map_err(|errors| Error::in_source(&errors, &script.sources))?;
        self.draft.script = script;
        self.give(pieces);
        Ok(())
    }

    /// Adds one fact. Nested fields can come from earlier results.
    pub fn add_fact(&mut self, name: &str, fields: &[Value]) -> Result<(), Error> {
        self.add_facts(name, [fields])
    }

    /// Adds many facts of one name, faster than one at a time.
    pub fn add_facts<'a>(
        &mut self,
        name: &str,
        rows: impl IntoIterator<Item = impl AsRef<[Value<'a>]>>,
    ) -> Result<(), Error> {
        check_name(name)?;
        let mut batch = Batch::default();
        for fields in rows {
            let row: Option<Vec<_>> = fields.as_ref().iter().map(|field| field.copy_to(&mut batch.terms)).collect();
            let row = row.ok_or_else(|| {
                Error::new(format!("a field of `{name}` does not fit in 63 bits, or is a float that is not finite"))
            })?;
            batch.push(name, &row);
        }
        self.add_batch(batch)
    }

    pub(crate) fn add_batch(&mut self, batch: Batch) -> Result<(), Error> {
        if let Some(analysis) = self.analysis() {
            let mut rows = batch.tables().flat_map(|(tag, rows)| rows.iter().map(move |row| (tag, row)));
            let misfit =
                rows.find_map(|(tag, row)| analysis.misfit(&batch.terms.signature(tag).name, &row, &batch.terms));
            misfit.map_or(Ok(()), |cause| Err(Error::new(cause)))?;
        }
        self.note(batch.relations());
        self.give(vec![batch]);
        Ok(())
    }

    pub(crate) fn give(&mut self, pieces: Vec<Batch>) {
        self.draft.has_additions = true;
        self.cluster.give(pieces);
    }

    pub(crate) fn note(&mut self, relations: impl IntoIterator<Item = (Signature, Given)>) {
        self.draft.has_additions = true;
        self.draft.script.note(relations);
    }

    /// Derives all that follows from what has been added, and returns any new warnings. If it fails, the engine goes
    /// back to how it was after the last run that succeeded. The methods that read results call this first.
    pub fn run(&mut self) -> Result<Vec<String>, Error> {
        self.update()?;
        Ok(self.take_warnings())
    }

    pub(crate) fn take_warnings(&mut self) -> Vec<String> {
        self.draft.messages.drain(..).map(|message| message.rendered).collect()
    }

    pub(crate) fn update(&mut self) -> Result<(), Error> {
        if !self.draft.has_additions && !self.draft.is_refused && self.cluster.is_sound() {
            return Ok(());
        }
        let mut script = self.draft.script.clone();
        let outcome = self.check(&mut script).and_then(|compiled| self.execute(compiled, &script));
        if outcome.is_err() {
            self.discard()?;
        } else if std::mem::take(&mut self.draft.has_additions) {
            self.draft.marks.push(Mark { script, inputs: self.cluster.inputs().len() });
        }
        outcome.map(drop)
    }

    /// Forgets what has been added since the last run that succeeded.
    pub(crate) fn discard(&mut self) -> Result<(), Error> {
        let Mark { script, inputs } = self.draft.marks.last().cloned().unwrap_or_default();
        (self.draft.script, self.draft.has_additions) = (script, false);
        self.draft.warned.retain(|warning| (warning.span.file as usize) < self.draft.script.sources.files().len());
        self.cluster.retract(inputs).map_err(Error::failed)
    }

    /// Takes back what the last run added. Returns false if there is nothing to take back.
    pub(crate) fn undo(&mut self) -> Result<bool, Error> {
        let had_mark = self.draft.marks.pop().is_some();
        self.discard()?;
        let mut script = self.draft.script.clone();
        self.check(&mut script).and_then(|compiled| self.execute(compiled, &script)).map(|_| had_mark)
    }

    pub(crate) fn compile(&self, script: &Script) -> Result<Compiled, Vec<Diagnostic>> {
        stacker::grow(FRONTEND_STACK, || {
            script.compile(&self.draft.compiled.program.relations, !self.settings.interprets)
        })
    }

    /// Compiles a script, has the tables read as it wants them, and queues the warnings that are new.
    pub(crate) fn check(&mut self, script: &mut Script) -> Result<Compiled, Error> {
        self.conclude_check(self.compile(script), script)
    }

    /// Starts to compile the script on a spare thread. It gives the function to call in place of [`Self::check`], once only
    /// facts have been added. That compiles again if they are nested or have floats where no earlier ones did.
    pub(crate) fn check_ahead(&self) -> Check {
        let (script, earlier, rewrites) =
            (self.draft.script.clone(), self.draft.compiled.program.clone(), !self.settings.interprets);
        let given = script.given().clone();
        let compile = move || stacker::grow(FRONTEND_STACK, || script.compile(&earlier.relations, rewrites));
        let finish = self.cluster.pool().begin(compile);
        Box::new(move |engine, script| {
            let mut compiled = if *script.given() == given { finish() } else { engine.compile(script) };
            compiled.iter_mut().for_each(|it| Arc::make_mut(&mut it.program).symbols.clone_from(&script.symbols));
            engine.conclude_check(compiled, script)
        })
    }

    fn conclude_check(
        &mut self,
        compiled: Result<Compiled, Vec<Diagnostic>>,
        script: &mut Script,
    ) -> Result<Compiled, Error> {
        let mut compiled = compiled.map_err(|errors| Error::in_source(&errors, &script.sources))?;
        if self.draft.has_tables && self.settings.is_incremental {
            let readings = Readings::of(script, Some(&compiled.program));
            let Relations { found, messages } =
                self.cluster.read_again(&|file| readings.apply(file)).map_err(Error::failed)?;
            self.draft.messages.extend(messages.into_iter().map(Message::line));
            if !found.is_empty() {
                self.draft.script.note(found.clone());
                script.note(found);
                compiled = self.compile(script).map_err(|errors| Error::in_source(&errors, &script.sources))?;
            }
        }
        let Draft { messages, warned, script: own, .. } = &mut self.draft;
        let new = compiled.warnings.iter().filter(|warning| !warned.contains(warning));
        messages.extend(crate::error::messages(new.collect(), &script.sources));
        *warned = compiled
            .warnings
            .iter()
            .filter(|warning| (warning.span.file as usize) < own.sources.files().len())
            .cloned()
            .collect();
        Ok(compiled)
    }

    /// Returns the listing, if the settings ask for one.
    pub(crate) fn execute(&mut self, compiled: Compiled, script: &Script) -> Result<String, Error> {
        let program = compiled.program.clone();
        self.draft.compiled = compiled;
        let listing =
            self.cluster.run(program, self.settings.clone()).map_err(|failure| self.describe(failure, script))?;
        self.warn_of_misfits(script);
        let verdict = self.check_witnesses(script);
        self.draft.is_refused = verdict.is_err();
        verdict.map(|()| listing)
    }

    pub(crate) fn program(&self) -> &Program {
        &self.draft.compiled.program
    }
}
