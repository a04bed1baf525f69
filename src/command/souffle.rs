//! Soufflé's flags, and what its `.output` and `.printsize` ask for.

use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use clap::Args;
use slog_engine::Page;
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::term::Signature;
use slog_souffle::{Analysis, Direction, Options, Port};

use super::{Stop, print};
use crate::{Engine, Error};

#[derive(Args)]
#[command(next_help_heading = "Soufflé programs")]
pub struct Flags {
    /// Look here too for the files that are included
    #[arg(short = 'I', long, value_name = "DIR")]
    include_dir: Vec<PathBuf>,
    /// Define macros: NAME or NAME=VALUE, with spaces between
    #[arg(short = 'M', long = "macro", value_name = "MACROS")]
    macros: Vec<String>,
    /// Look here for libraries of functors [default: .]
    #[arg(short = 'L', long, value_name = "DIR")]
    library_dir: Vec<PathBuf>,
    /// Take functors from libNAME.so [default: functors]
    #[arg(short = 'l', long, value_name = "NAME")]
    libraries: Vec<String>,
    /// Show no warnings
    #[arg(short = 'w', long)]
    pub no_warn: bool,
    /// Changes nothing: rules are always compiled
    #[arg(short = 'c', long)]
    compile: bool,
    /// Do not run the C preprocessor
    #[arg(long)]
    no_preprocessor: bool,
    /// Do not tell apart the subtypes of one primitive type
    #[arg(long)]
    legacy: bool,
}

impl Flags {
    pub fn options(&self) -> Options {
        Options {
            include_folders: self.include_dir.clone(),
            macros: self.macros.clone(),
            skips_preprocessor: self.no_preprocessor,
            is_legacy: self.legacy,
            libraries: self.libraries.clone(),
            library_folders: self.library_dir.clone(),
        }
    }
}

/// Says why there is no such flag here, if Soufflé has one.
pub fn refusal(flag: &str) -> Option<String> {
    let reason = match flag {
        "-o"
        | "--dl-program"
        | "-g"
        | "--generate"
        | "-G"
        | "--generate-many"
        | "-C"
        | "--compile-many"
        | "-N"
        | "--generate-namespace"
        | "-s"
        | "--swig" => "rules are compiled as they run, so there is no C++ to write or build",
        "-p" | "--live-profile" | "--profile-frequency" | "--emit-statistics" => "use --profile or --stats",
        "-t" | "--provenance" => "use `slog-jit why`",
        "-r" | "--debug-report" | "--show" => "use `slog-jit plan`",
        "--parse-errors" => "use `slog-jit check`",
        "-a"
        | "--auto-schedule"
        | "-m"
        | "--magic-transform"
        | "--magic-transform-exclude"
        | "-z"
        | "--disable-transformers"
        | "--inline-exclude" => "it steers Soufflé's optimiser, and rules are planned here from their data",
        "--preprocessor" => "the preprocessor is built in",
        "-P" | "--pragma" => "write a `.pragma` in the program",
        "-W" | "--warn" | "--wno" => "warnings are all shown, or none with -w",
        _ => return None,
    };
    Some(format!("Soufflé's flag '{flag}' does not work here: {reason}"))
}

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

pub fn write_outputs(engine: &mut Engine, analysis: &Analysis, folder: Option<&Path>) -> Result<(), Stop> {
    let folder = folder.or(analysis.folders[1].as_deref()).unwrap_or(Path::new(""));
    let program = engine.draft.compiled.program.numbers();
    let ports = Vec::from_iter(analysis.ports.iter().map(|port| (port, program[&analysis.signature(port)])));
    for (port, rel) in ports {
        match port.direction {
            Direction::In => {}
            Direction::Size => {
                print(format_args!("{}\t{}\n", analysis.signature(port).name, engine.cluster.count(rel)))?
            }
            Direction::Out if folder == Path::new("-") => {
                write(engine, analysis, &port.to_terminal(), Page::all(rel), folder)?
            }
            Direction::Out => write(engine, analysis, port, Page::all(rel), folder)?,
        }
    }
    Ok(())
}

fn write(engine: &mut Engine, analysis: &Analysis, port: &Port, page: Page, folder: &Path) -> Result<(), Stop> {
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
