//! A file that all ranks write together.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use slog_formats::partial::PartialFile;
use slog_rt::net::exchange::{Exchange, Failure};
use slog_threads::Pool;

use crate::failure::Outcome;

pub struct SharedFile {
    /// As the user gave it.
    path: PathBuf,
    partial: PathBuf,
    /// On the leader.
    owned: Option<PartialFile>,
    /// Opened at the first write, so that a rank with nothing to add need not see the folder.
    file: Option<File>,
    pub length: u64,
}

fn cannot_write(path: &Path, error: std::io::Error) -> Failure {
    Failure::fault(format!("cannot write {}: {error}", path.display()))
}

impl SharedFile {
    pub fn create(path: &Path, exchange: &mut Exchange) -> Outcome<Self> {
        let created = (exchange.rank() == 0).then(|| PartialFile::create(path)).transpose();
        let (owned, file) = created.map_err(|error| cannot_write(path, error))?.unzip();
        let name = owned.as_ref().map(|it| it.partial.clone()).unwrap_or_default();
        let partial = exchange.reduce((), |_| name.into_os_string())?.into();
        Ok(Self { path: path.into(), partial, owned, file, length: 0 })
    }

    fn failure(&self, error: std::io::Error) -> Failure {
        cannot_write(&self.path, error)
    }

    /// Appends every rank's pieces in the order of the ranks. Returns where each of this rank's went.
    pub fn append(&mut self, pieces: &[&[u8]], exchange: &mut Exchange, pool: &Pool) -> Outcome<Vec<u64>> {
        let own: u64 = pieces.iter().map(|piece| piece.len() as u64).sum();
        let lengths = exchange.reduce(own, |lengths| lengths)?;
        let mut end = self.length + lengths.iter().take(exchange.rank()).sum::<u64>();
        self.length += lengths.iter().sum::<u64>();
        let place = |piece: &&[u8]| {
            end += piece.len() as u64;
            end - piece.len() as u64
        };
        let offsets: Vec<u64> = pieces.iter().map(place).collect();
        if own > 0 {
            let file = self.file.take().map_or_else(|| File::options().write(true).open(&self.partial), Ok);
            let file = file.map_err(|error| self.failure(error))?;
            let written = pool.map(pieces.iter().zip(&offsets), |(piece, &offset)| file.write_all_at(piece, offset));
            written.into_iter().collect::<Result<(), _>>().map_err(|error| self.failure(error))?;
            self.file = Some(file);
        }
        Ok(offsets)
    }

    /// With `is_durable`, waits until the bytes would outlast a power cut.
    pub fn close(&mut self, is_durable: bool) -> Outcome {
        let file = self.file.take().filter(|_| is_durable);
        file.map_or(Ok(()), |file| file.sync_all()).map_err(|error| self.failure(error))
    }

    /// Removes what earlier writers of these files left when they were killed.
    pub fn clear_abandoned(files: &[Self]) {
        PartialFile::clear_abandoned(files.iter().flat_map(|file| &file.owned));
    }

    /// Gives the files their names, once every rank has closed them all.
    pub fn publish(files: Vec<Self>, exchange: &mut Exchange) -> Outcome {
        exchange.any(false)?;
        for file in &files {
            file.owned.iter().try_for_each(PartialFile::deliver).map_err(|error| file.failure(error))?;
        }
        Self::clear_abandoned(&files);
        for folder in BTreeSet::from_iter(files.iter().flat_map(|file| &file.owned).map(PartialFile::folder)) {
            // A new name outlasts a power cut only once its folder is synced, which not every file system can do.
            _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
        Ok(())
    }
}
