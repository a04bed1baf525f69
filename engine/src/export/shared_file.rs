//! A file that all ranks write together, under a temporary name until it is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Metadata, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use slog_rt::net::exchange::{Exchange, Failure};
use slog_threads::Pool;
use slog_threads::sync::lock;

use crate::failure::Outcome;

/// As many as Linux follows.
const MOST_LINKS: usize = 40;
const OWNER_MAY_WRITE: u32 = 0o600;

/// This process's, as long as they are not whole.
static PARTIALS: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// For a process that is about to end without unwinding.
pub fn remove_partial_files() {
    PARTIALS.try_lock().iter().flat_map(|paths| paths.iter()).for_each(|path| _ = std::fs::remove_file(path));
}

pub struct SharedFile {
    /// As the user gave it, and with any symbolic links followed.
    path: PathBuf,
    target: PathBuf,
    partial: PathBuf,
    /// On the leader: what is there already.
    existing: Option<Metadata>,
    /// Opened at the first write, so that a rank with nothing to add need not see the folder.
    file: Option<File>,
    pub length: u64,
    is_leader: bool,
}

/// The last link may lead to a file that is not there yet.
fn follow_links(path: &Path) -> PathBuf {
    let next = |path: &PathBuf| Some(folder_of(path).join(path.read_link().ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(MOST_LINKS).last().unwrap_or_default()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The start of a partial file's name, and the process that was writing it.
fn split_partial(path: &Path) -> Option<(&str, u32)> {
    let (stem, process) = path.file_name()?.to_str()?.strip_suffix(".partial")?.rsplit_once('.')?;
    Some((stem, process.parse().ok()?))
}

impl SharedFile {
    pub fn create(path: &Path, exchange: &mut Exchange) -> Outcome<Self> {
        let (is_leader, existing, target) = (exchange.rank() == 0, path.metadata().ok(), follow_links(path));
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let name = format!(".{}.{}.partial", &name[..name.floor_char_boundary(230)], std::process::id());
        let is_stream = existing.as_ref().is_some_and(|it| !it.is_file());
        let partial = if is_stream { std::env::temp_dir() } else { folder_of(&target).into() }.join(name);
        let partial = PathBuf::from(exchange.reduce((), |_| partial.into_os_string())?);
        let mut shared = Self { path: path.into(), target, partial, existing, file: None, length: 0, is_leader };
        if is_leader {
            lock(&PARTIALS).insert(shared.partial.clone());
            shared.file = Some(shared.start().map_err(|error| shared.failure(error))?);
        }
        Ok(shared)
    }

    fn start(&self) -> std::io::Result<File> {
        if self.target.is_symlink() && self.existing.is_none() {
            return Err(std::io::Error::other("its symbolic links go round in a circle"));
        }
        let file = File::create(&self.partial)?;
        // This tells a save on another host that it is not abandoned. Not every file system has locks.
        _ = file.try_lock();
        if let Some(existing) = self.existing.as_ref().filter(|it| it.is_file()) {
            // Only some users may give a file away.
            _ = std::os::unix::fs::fchown(&file, Some(existing.uid()), Some(existing.gid()));
            file.set_permissions(Permissions::from_mode(existing.mode() | OWNER_MAY_WRITE))?;
        }
        Ok(file)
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

    /// Removes what earlier writers of these files left when they were killed.
    pub fn clear_abandoned(files: &[Self]) {
        let mut by_folder: BTreeMap<&Path, BTreeSet<&str>> = BTreeMap::new();
        for file in files.iter().filter(|file| file.is_leader) {
            by_folder.entry(folder_of(&file.partial)).or_default().extend(split_partial(&file.partial).map(|it| it.0));
        }
        for (folder, stems) in by_folder {
            for path in folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
                let has_ended = |process| !Path::new(&format!("/proc/{process}")).exists();
                let is_locked =
                    || matches!(File::open(&path).map(|it| it.try_lock()), Ok(Err(std::fs::TryLockError::WouldBlock)));
                if split_partial(&path).is_some_and(|(stem, process)| stems.contains(stem) && has_ended(process))
                    && !is_locked()
                {
                    _ = std::fs::remove_file(&path);
                }
            }
        }
    }

    /// A device or a pipe is written to, and stays what it is.
    fn deliver(&self) -> std::io::Result<()> {
        match &self.existing {
            Some(existing) if !existing.is_file() => {
                return std::io::copy(
                    &mut File::open(&self.partial)?,
                    &mut File::options().write(true).open(&self.path)?,
                )
                .map(drop);
            }
            Some(existing) => std::fs::set_permissions(&self.partial, existing.permissions())?,
            None => {}
        }
        std::fs::rename(&self.partial, &self.target)
    }

    /// Gives the files their names, once every rank has closed them all.
    pub fn publish(files: Vec<Self>, exchange: &mut Exchange) -> Outcome {
        exchange.any(false)?;
        let own = || files.iter().filter(|file| file.is_leader);
        own().try_for_each(|file| file.deliver().map_err(|error| file.failure(error)))?;
        Self::clear_abandoned(&files);
        for folder in BTreeSet::from_iter(own().map(|file| folder_of(&file.partial))) {
            // A new name outlasts a power cut only once its folder is synced, which not every file system can do.
            _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
        Ok(())
    }
}

impl Drop for SharedFile {
    fn drop(&mut self) {
        if self.is_leader {
            // Once it has been renamed, it is no longer there.
            _ = std::fs::remove_file(&self.partial);
            lock(&PARTIALS).remove(&self.partial);
        }
    }
}
