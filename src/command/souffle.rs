//! Does what the directives of a program of Soufflé's ask for.

use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use slog_engine::{Page, Settings};
use slog_formats::partial::PartialFile;
use slog_frontend::Compiled;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::term::Signature;
use slog_souffle::{Analysis, Direction, Port};

use super::arguments::Run;
use super::{Stop, print};
use crate::{Engine, Error};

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
    let mut files = Vec::new();
    for (port, rel) in ports {
        match port.direction {
            Direction::In => {}
            Direction::Size => {
                print(format_args!("{}\t{}\n", analysis.signature(port).name, engine.cluster.count(rel)))?
            }
            Direction::Out if folder == Path::new("-") => {
                write(engine, analysis, &port.to_terminal(), Page::all(rel), folder)?;
            }
            Direction::Out => files.extend(write(engine, analysis, port, Page::all(rel), folder)?),
        }
    }
    // Once, since it reads the whole folder.
    PartialFile::clear_abandoned(&files);
    Ok(())
}

fn write(
    engine: &mut Engine,
    analysis: &Analysis,
    port: &Port,
    page: Page,
    folder: &Path,
) -> Result<Option<PartialFile>, Stop> {
    let mut sink = port.create(&analysis.schema, folder);
    if sink.is_ok() && engine.cluster.count(page.rel) > 0 {
        let rendered = engine.cluster.render(
            page,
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
    sink.and_then(|sink| sink.finish()).map_err(|error| match port.path(folder) {
        None if error.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) => {
            Stop::Quietly(0)
        }
        path => {
            let name = path.map_or("to standard output".into(), |path| path.display().to_string());
            let error = Diagnostic::error(port.span, format!("cannot write {name}: {error}"));
            Error::in_source(&[error], &engine.draft.script.sources).into()
        }
    })
}
