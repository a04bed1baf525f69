//! What an engine does for a program of Soufflé's: taking it in, reading its `.input`s, and its queries.

use std::any::Any;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;
use slog_frontend::Script;
use slog_frontend::batch::{Batch, Given, Outlet};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::term::{Signature, Term, Value};
use slog_souffle::{Analysis, Direction, Lowered, Port};

use crate::engine::FRONTEND_STACK;
use crate::{Engine, Error};

/// A smaller file is read by one thread, beside the others.
const LEAST_BYTES_CUT: usize = 1 << 19;

pub(crate) fn analysis_of(script: &Script) -> Option<Arc<Analysis>> {
    let notation: Arc<dyn Any + Send + Sync> = script.notation.clone()?;
    notation.downcast().ok()
}

/// The analysis, if a query is to be read as Soufflé's. One in Slog starts with a bracket.
pub(crate) fn reader_of(query: &str, script: &Script) -> Option<Arc<Analysis>> {
    analysis_of(script).filter(|_| !query.trim_start().starts_with('('))
}

/// Adds a query in either language.
pub(crate) fn ask(script: &mut Script, text: &str) -> Result<(), Error> {
    let add = |script: &mut Script| -> Result<(), Vec<Diagnostic>> {
        let Some(analysis) = reader_of(text, script) else { return script.ask(text) };
        let functors = script.modules.last().map_or(Vec::new(), |module| module.functors.clone());
        let (module, shown) =
            analysis.query(text, &script.next_query(), functors, &mut script.sources).map_err(|error| vec![error])?;
        script.ask_module(module, shown);
        Ok(())
    };
    stacker::grow(FRONTEND_STACK, || add(script)).map_err(|errors| Error::in_source(&errors, &script.sources))
}

/// What the compiler must know of the facts that have been read.
struct Notes {
    relations: Vec<(Signature, Given)>,
    /// Only for a program that numbers its symbols, which it does in the order in which they come.
    known_symbols: Option<FxHashSet<Arc<str>>>,
    new_symbols: Vec<Arc<str>>,
}

impl Notes {
    fn new(analysis: &Analysis, script: &Script) -> Self {
        let known_symbols = analysis.symbols.is_some().then(|| script.symbols.iter().cloned().collect());
        Self { relations: Vec::new(), known_symbols, new_symbols: Vec::new() }
    }

    fn add(&mut self, batch: &Batch) {
        self.relations.extend(batch.relations());
        let Some(known) = &mut self.known_symbols else { return };
        for node in (0..batch.terms.node_count()).map(Value::node) {
            if let Term::Str(symbol) = batch.terms.get(node)
                && !known.contains(symbol)
            {
                self.new_symbols.push(symbol.into());
                known.extend(self.new_symbols.last().cloned());
            }
        }
    }
}

impl Engine {
    pub(crate) fn analysis(&self) -> Option<Arc<Analysis>> {
        analysis_of(&self.draft.script)
    }

    /// Only a program that comes from files may load libraries.
    pub(crate) fn add_analysis(
        &mut self,
        files: &[(String, String, Option<PathBuf>)],
        read: &dyn Fn(&Path) -> Result<String, String>,
    ) -> Result<(), Error> {
        if self.analysis().is_some() {
            return Err(Error::new(format!(
                "{}: there is a Soufflé program already, and it must be given whole",
                files[0].0
            )));
        }
        let mut script = self.draft.script.clone();
        let (options, pool) = (&self.souffle_options, self.cluster.pool());
        let (analysis, Lowered { module, facts, warnings }) =
            stacker::grow(FRONTEND_STACK, || Analysis::read(files, options, &mut script.sources, read, &pool))
                .map_err(|errors| Error::in_source(&errors, &script.sources))?;
        self.draft.messages.extend(crate::error::messages(warnings.iter().collect(), &script.sources));
        if files.iter().all(|(.., path)| path.is_some()) {
            script.libraries = analysis.options.library_files();
        }
        script.symbols = analysis.symbols.clone().unwrap_or_default();
        script.modules.push(module.into());
        script.notation = Some(Arc::new(analysis));
        self.draft.script = script;
        self.note(facts.relations());
        self.give(vec![facts]);
        Ok(())
    }

    /// Returns the `.input`s, or those of some relations, and notes that those will have facts.
    pub(crate) fn expect_inputs<'a>(
        &mut self,
        analysis: &'a Analysis,
        needed: Option<&BTreeSet<Signature>>,
    ) -> Vec<&'a Port> {
        let is_read = |port: &&Port| {
            port.direction == Direction::In && needed.is_none_or(|it| it.contains(&analysis.signature(port)))
        };
        let ports = Vec::from_iter(analysis.ports.iter().filter(is_read));
        self.note(ports.iter().map(|port| (analysis.signature(port), Given::default())));
        ports
    }

    /// Returns their files.
    pub(crate) fn read_inputs(
        &mut self,
        analysis: &Analysis,
        folder: &Path,
        ports: &[&Port],
    ) -> Result<Vec<PathBuf>, Error> {
        let pool = self.cluster.pool();
        let is_dealt =
            |port: &Port| self.may_share() && port.path(folder).is_some_and(|it| self.cluster.is_worth_sharing(&it));
        let whole = Vec::from_iter(ports.iter().map(|&port| (!is_dealt(port)).then_some(port)));
        let size =
            |port: &&Option<&Port>| port.and_then(|it| it.path(folder)?.metadata().ok()).map_or(0, |it| it.len());
        let (schema, least_cut) = (&analysis.schema, pool.grain(LEAST_BYTES_CUT) as u64);
        let batches = pool.map_fairly(&whole, size, least_cut, |port| {
            let pool = pool.worth(size(&port) as usize, LEAST_BYTES_CUT);
            port.map(|port| port.read_pieces(schema, folder, &pool)).transpose()
        });
        let mut notes = Notes::new(analysis, &self.draft.script);
        let mut kept = Vec::new();
        for (port, pieces) in ports.iter().zip(batches) {
            let outcome = match pieces {
                Ok(None) => {
                    let read = |outlet: &mut Outlet| port.read(schema, folder, outlet);
                    self.cluster.deal(read, |it| notes.add(it)).map_err(Error::failed)?
                }
                whole => whole.map(|pieces| kept.extend(pieces.inspect(|all| all.iter().for_each(|it| notes.add(it))))),
            };
            let place = |cause| Error::in_source(&[Diagnostic::error(port.span, cause)], &self.draft.script.sources);
            outcome.map_err(place)?;
        }
        self.draft.script.symbols.extend(notes.new_symbols);
        self.note(notes.relations);
        kept.into_iter().for_each(|pieces| self.give(pieces));
        Ok(ports.iter().map(|port| port.path(folder).unwrap_or("-".into())).collect())
    }
}
