//! Sets a run up to save its progress, and to resume from a save of the same program and input.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use slog_engine::Checkpoint;
use slog_formats::DataFile;
use slog_formats::database::Database;
use slog_frontend::core::Program;

use super::say;
use crate::{Engine, Error};

const FILE: &str = "checkpoint.slogdb";

fn digest(path: &Path) -> Result<String, String> {
    if !path.is_file() {
        return Err(format!("--checkpoint needs its input in files, which {} is not", path.display()));
    }
    let (mut hasher, mut length, mut buffer) = (crc32fast::Hasher::new(), 0, vec![0; 1 << 20]);
    let mut file = std::fs::File::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    loop {
        match file.read(&mut buffer).map_err(|error| format!("cannot read {}: {error}", path.display()))? {
            0 => return Ok(format!("{length:x}:{:x}", hasher.finalize())),
            count => {
                hasher.update(&buffer[..count]);
                length += count;
            }
        }
    }
}

pub fn arrange<'a>(
    engine: &mut Engine,
    program: &Program,
    data: impl Iterator<Item = &'a PathBuf>,
    files: &[DataFile],
    folder: &Path,
    interval: Duration,
) -> Result<(), Error> {
    if engine.settings.interprets {
        return Err(Error::new("--checkpoint does not work with --engine interp"));
    }
    // The core program stands for this release's way of cutting rules up, on which the saved helper relations depend.
    let texts = engine.draft.script.sources.files().iter().map(|source| source.text.to_string());
    let readings = files.iter().map(|file| format!("{:?}", (&file.relation, file.kind, file.header)));
    let texts = texts
        .chain([program.to_string(), readings.collect()])
        .map(|text| Ok(format!("{:x}:{:x}", text.len(), crc32fast::hash(text.as_bytes()))));
    let fingerprint =
        texts.chain(data.map(|path| digest(path))).collect::<Result<Vec<_>, String>>().map_err(Error::new)?.join(",");
    std::fs::create_dir_all(folder)
        .map_err(|error| Error::new(format!("cannot write {}: {error}", folder.display())))?;
    let (path, mut finished_strata) = (folder.join(FILE), 0);
    if path.exists() {
        let label = Database::open(&path)
            .map_err(|cause| Error::new(format!("{cause}: remove it to start again")))?
            .directory
            .label;
        match label
            .rsplit_once(' ')
            .filter(|(saved, _)| *saved == fingerprint)
            .and_then(|(_, strata)| strata.parse().ok())
        {
            Some(strata) => {
                say(format_args!("note: resuming from {}\n", path.display()));
                let all = program.relations.iter().map(|relation| relation.signature.clone()).collect();
                engine
                    .cluster
                    .open(&path, all, true)
                    .map_err(|failure| Error::new(format!("{}: remove it to start again", failure.message)))?;
                finished_strata = strata;
            }
            None => say(format_args!(
                "note: the program or its input has changed since {} was saved, so the run starts again\n",
                path.display()
            )),
        }
    }
    _ = signal_hook::flag::register(signal_hook::consts::SIGTERM, engine.controls.terminated.clone());
    engine.settings.checkpoint = Some(Checkpoint { path, fingerprint, interval, finished_strata });
    Ok(())
}
