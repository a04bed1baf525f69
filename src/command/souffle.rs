//! Does what the directives of a program of Soufflé's ask for.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use slog_engine::{Page, Piece, Settings};
use slog_formats::partial::PartialFile;
use slog_frontend::Compiled;
use slog_frontend::core::RelId;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::term::Signature;
use slog_souffle::{Analysis, Direction, IoError, Port, own_files};

use super::arguments::Run;
use super::{Stop, print};
use crate::{Engine, Error};

/// The file that has been delivered, if any.
type Written = Result<Option<PartialFile>, IoError>;

/// The one folder that `-F` may name.
pub fn fact_folder(analysis: &Analysis, given: &[PathBuf]) -> Result<PathBuf, Error> {
    match given {
        [] => Ok(analysis.folders[0].clone().unwrap_or_default()),
        [folder] if !folder.is_file() => Ok(folder.clone()),
        _ => Err(Error::new(
            "-F names one folder for a Soufflé program, whose `.input` directives say what to read there",
        )),
    }
}

pub fn outputs(analysis: &Analysis) -> impl Iterator<Item = Signature> {
    analysis.ports.iter().filter(|port| port.direction != Direction::In).map(|port| analysis.signature(port))
}

/// Says which relations a run must keep to its end and which it must count, unless it is to keep all.
pub fn limit_to_outputs(settings: &mut Settings, analysis: &Analysis, compiled: &Compiled, run: &Run) {
    let numbers = compiled.program.numbers();
    let relations = |direction| {
        let ports = analysis.ports.iter().filter(move |port| port.direction == direction);
        ports.map(|port| numbers[&analysis.signature(port)])
    };
    if !run.shows_any_relation() && !run.profile && run.stats.is_none() && run.checkpoint.is_none() {
        settings.wanted = Some(relations(Direction::Out).chain(compiled.queries.iter().map(|it| it.answers)).collect());
        settings.sized = relations(Direction::Size).collect();
    }
}

pub fn write_outputs(engine: &mut Engine, analysis: &Analysis, folder: Option<&Path>) -> Result<(), Stop> {
    let folder = folder.or(analysis.folders[1].as_deref()).unwrap_or(Path::new(""));
    let program = engine.draft.compiled.program.numbers();
    let ports = Vec::from_iter(analysis.ports.iter().map(|port| (port, program[&analysis.signature(port)])));
    let (mut early, mut files) = (write_small(engine, analysis, &ports, folder)?, Vec::new());
    for (at, (port, rel)) in ports.into_iter().enumerate() {
        let terminal = (folder == Path::new("-")).then(|| port.to_terminal());
        let port = terminal.as_ref().unwrap_or(port);
        match port.direction {
            Direction::In => {}
            Direction::Size => {
                print(format_args!("{}\t{}\n", analysis.signature(port).name, engine.cluster.count(rel)))?
            }
            Direction::Out => {
                let written = early.remove(&at).map_or_else(|| write(engine, analysis, (port, rel), folder), Ok)?;
                files.extend(written.map_err(|error| complaint(engine, port, folder, error))?);
            }
        }
    }
    // Once, since it reads the whole folder.
    PartialFile::clear_abandoned(&files);
    Ok(())
}

/// Writes those files side by side that are too small to share out, and returns how that went, by port.
fn write_small(
    engine: &mut Engine,
    analysis: &Analysis,
    ports: &[(&Port, RelId)],
    folder: &Path,
) -> Result<BTreeMap<usize, Written>, Error> {
    if folder == Path::new("-") {
        return Ok(BTreeMap::new());
    }
    let is_free = own_files(&analysis.ports, folder);
    let free = Vec::from_iter((0..ports.len()).filter(|&at| is_free[at]));
    let write = |position: usize, pieces: &[Piece]| {
        let port = ports[free[position]].0;
        let mut sink = port.create(&analysis.schema, folder)?;
        pieces.iter().try_for_each(|piece| sink.append(port.render(&analysis.schema, &|visit| piece.visit(visit))))?;
        sink.finish()
    };
    let written = engine.cluster.visit_apart(&Vec::from_iter(free.iter().map(|&at| ports[at].1)), write);
    Ok(written.map_err(Error::failed)?.into_iter().map(|(position, it)| (free[position], it)).collect())
}

fn write(
    engine: &mut Engine,
    analysis: &Analysis,
    (port, rel): (&Port, RelId),
    folder: &Path,
) -> Result<Written, Error> {
    let mut sink = port.create(&analysis.schema, folder);
    if sink.is_ok() && engine.cluster.count(rel) > 0 {
        let rendered = engine.cluster.render(
            Page::all(rel),
            |piece| port.render(&analysis.schema, &|visit| piece.visit(visit)),
            |piece| {
                match sink.as_mut().map(|sink| sink.append(piece)) {
                    Ok(Ok(())) => return ControlFlow::Continue(()),
                    Ok(Err(error)) => sink = Err(error),
                    Err(_) => {}
                }
                ControlFlow::Break(())
            },
        );
        rendered.map_err(Error::failed)?;
    }
    Ok(sink.and_then(|sink| sink.finish()))
}

fn complaint(engine: &Engine, port: &Port, folder: &Path, error: IoError) -> Stop {
    match port.path(folder) {
        None if error.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) => {
            Stop::Quietly(0)
        }
        path => {
            let name = path.map_or("to standard output".into(), |path| path.display().to_string());
            let error = Diagnostic::error(port.span, format!("cannot write {name}: {error}"));
            Error::in_source(&[error], &engine.draft.script.sources).into()
        }
    }
}
