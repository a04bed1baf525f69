//! A file that all ranks write together, under a temporary name until it is whole.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use slog_rt::net::exchange::{Exchange, Failure};
use slog_threads::Pool;

use crate::failure::Outcome;

pub struct SharedFile {
    path: PathBuf,
    partial: PathBuf,
    /// Opened at the first write, so that a rank with nothing to add need not see the folder.
    file: Option<File>,
    pub length: u64,
    is_leader: bool,
}

impl SharedFile {
    pub fn create(path: &Path, exchange: &mut Exchange) -> Outcome<Self> {
        let (process, is_leader) = (exchange.reduce(std::process::id(), |all| all[0])?, exchange.rank() == 0);
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let partial = path.with_file_name(format!(".{}.{process}.partial", &name[..name.floor_char_boundary(230)]));
        let mut shared = Self { path: path.into(), partial, file: None, length: 0, is_leader };
        if is_leader {
            shared.file = Some(File::create(&shared.partial).map_err(|error| shared.failure(error))?);
        }
        Ok(shared)
    }

    fn failure(&self, error: std::io::Error) -> Failure {
        Failure::fault(format!("cannot write {}: {error}", self.path.display()))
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

    /// Gives the files their names, once every rank has closed them all.
    pub fn publish(files: Vec<Self>, exchange: &mut Exchange) -> Outcome {
        exchange.any(false)?;
        let mut own = files.iter().filter(|file| file.is_leader);
        own.try_for_each(|file| std::fs::rename(&file.partial, &file.path).map_err(|error| file.failure(error)))
    }
}

impl Drop for SharedFile {
    fn drop(&mut self) {
        if self.is_leader {
            // Once published, it is no longer there.
            _ = std::fs::remove_file(&self.partial);
        }
    }
}
