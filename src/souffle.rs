//! What an engine does for a program of Soufflé's: taking it in, reading its `.input`s, and its queries.

use std::any::Any;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slog_frontend::Script;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::term::{Signature, Term, Value};
use slog_souffle::{Analysis, Direction, Lowered, Port};

use crate::engine::FRONTEND_STACK;
use crate::{Engine, Error};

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
        let (analysis, Lowered { module, facts, warnings }) =
            stacker::grow(FRONTEND_STACK, || Analysis::read(files, &self.souffle_options, &mut script.sources, read))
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
        self.give(facts);
        Ok(())
    }

    /// Reads the `.input`s, or those of some relations, and returns their files.
    pub(crate) fn read_inputs(
        &mut self,
        analysis: &Analysis,
        folder: &Path,
        needed: Option<&BTreeSet<Signature>>,
    ) -> Result<Vec<PathBuf>, Error> {
        let is_read = |port: &&Port| {
            port.direction == Direction::In && needed.is_none_or(|it| it.contains(&analysis.signature(port)))
        };
        let (ports, pool) = (Vec::from_iter(analysis.ports.iter().filter(is_read)), self.cluster.pool());
        let read =
            |port: &&Port| port.read(&analysis.schema, folder).map_err(|cause| Diagnostic::error(port.span, cause));
        let size = |port: &&&Port| port.path(folder).and_then(|path| path.metadata().ok()).map_or(0, |it| it.len());
        let batches: Result<Vec<_>, _> = pool.map_by_size(&ports, size, read).into_iter().collect();
        let batches = batches.map_err(|error| Error::in_source(&[error], &self.draft.script.sources))?;
        if analysis.symbols.is_some() {
            let mut known: rustc_hash::FxHashSet<&str> = self.draft.script.symbols.iter().map(|it| &**it).collect();
            let terms =
                batches.iter().flat_map(|it| (0..it.terms.node_count()).map(|node| it.terms.get(Value::node(node))));
            let symbols = terms.filter_map(|term| if let Term::Str(symbol) = term { Some(symbol) } else { None });
            let new = Vec::from_iter(symbols.filter(|symbol| known.insert(symbol)).map(Arc::from));
            self.draft.script.symbols.extend(new);
        }
        for batch in batches {
            self.note(batch.relations());
            self.give(batch);
        }
        Ok(ports.iter().map(|port| port.path(folder).unwrap_or("-".into())).collect())
    }
}
