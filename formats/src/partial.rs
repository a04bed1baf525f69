//! A file that is written under a temporary name until it is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use slog_threads::sync::lock;

/// As many as Linux follows.
const MOST_LINKS: usize = 40;
const OWNER_MAY_WRITE: u32 = 0o600;

/// This process's, as long as they are not whole.
static PARTIALS: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// For a process that is about to end without unwinding.
pub fn remove_partial_files() {
    PARTIALS.try_lock().iter().flat_map(|paths| paths.iter()).for_each(|path| _ = std::fs::remove_file(path));
}

/// It is removed when dropped, unless it has been delivered.
pub struct PartialFile {
    /// As the user gave it, and with any symbolic links followed.
    path: PathBuf,
    target: PathBuf,
    pub partial: PathBuf,
    /// What is there already.
    existing: Option<Metadata>,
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

impl PartialFile {
    pub fn create(path: &Path) -> io::Result<(Self, File)> {
        let (existing, target) = (path.metadata().ok(), follow_links(path));
        if target.is_symlink() && existing.is_none() {
            return Err(io::Error::other("its symbolic links go round in a circle"));
        }
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let name = format!(".{}.{}.partial", &name[..name.floor_char_boundary(230)], std::process::id());
        let is_stream = existing.as_ref().is_some_and(|it| !it.is_file());
        let partial = if is_stream { std::env::temp_dir() } else { folder_of(&target).into() }.join(name);
        lock(&PARTIALS).insert(partial.clone());
        let own = Self { path: path.into(), target, partial, existing };
        let file = File::create(&own.partial)?;
        // This tells a save on another host that it is not abandoned. Not every file system has locks.
        _ = file.try_lock();
        if let Some(existing) = own.existing.as_ref().filter(|it| it.is_file()) {
            // Only some users may give a file away.
            _ = std::os::unix::fs::fchown(&file, Some(existing.uid()), Some(existing.gid()));
            file.set_permissions(Permissions::from_mode(existing.mode() | OWNER_MAY_WRITE))?;
        }
        Ok((own, file))
    }

    /// Removes what earlier writers of these files left when they were killed.
    pub fn clear_abandoned<'a>(files: impl IntoIterator<Item = &'a Self>) {
        let mut by_folder: BTreeMap<&Path, BTreeSet<&str>> = BTreeMap::new();
        for file in files {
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

    /// Gives it its name. A device or a pipe is written to, and stays what it is.
    pub fn deliver(&self) -> io::Result<()> {
        match &self.existing {
            Some(existing) if !existing.is_file() => {
                return io::copy(&mut File::open(&self.partial)?, &mut File::options().write(true).open(&self.path)?)
                    .map(drop);
            }
            Some(existing) => std::fs::set_permissions(&self.partial, existing.permissions())?,
            None => {}
        }
        std::fs::rename(&self.partial, &self.target)
    }

    pub fn folder(&self) -> &Path {
        folder_of(&self.partial)
    }
}

impl Drop for PartialFile {
    fn drop(&mut self) {
        // Once it has been renamed, it is no longer there.
        _ = std::fs::remove_file(&self.partial);
        lock(&PARTIALS).remove(&self.partial);
    }
}
