//! Reads facts, which then wait outside the store until a run knows which tables they need.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};
use slog_formats::database::Database;
use slog_formats::{DataFile, Loaded};
use slog_frontend::term::{Batch, Signature};
use slog_rt::net::exchange::Failure;
use slog_threads::Pool;

use crate::failure::Outcome;
use crate::network::Network;

pub struct Input {
    pub batch: Batch,
    pub(crate) is_loaded: bool,
    /// How many such shares its file has, over all ranks.
    pub(crate) parts: usize,
}

impl Input {
    pub(crate) fn new(batch: Batch) -> Self {
        Self { batch, is_loaded: false, parts: 1 }
    }
}

/// What an input turned out to hold.
#[derive(Default, Serialize, Deserialize)]
pub struct Relations {
    /// Each with whether its facts are nested in others.
    pub found: BTreeSet<(Signature, bool)>,
    /// Notes and warnings.
    pub messages: BTreeSet<String>,
}

pub struct Reader<'a> {
    pub inputs: &'a mut Vec<Input>,
    pub network: &'a mut Network,
    pub pool: &'a Pool,
}

impl Reader<'_> {
    fn keep(&mut self, pieces: Vec<Loaded>, ranks: usize) -> Relations {
        let (mut relations, parts) = (Relations::default(), ranks * pieces.len());
        for Loaded { batch, messages } in pieces {
            relations.found.extend(batch.relations());
            relations.messages.extend(messages);
            self.inputs.push(Input { parts, ..Input::new(batch) });
        }
        relations
    }

    fn gather(&mut self, own: Relations) -> Outcome<Relations> {
        let mut all = Relations::default();
        for share in self.network.gather(own)? {
            all.found.extend(share.found);
            all.messages.extend(share.messages);
        }
        Ok(all)
    }

    /// Reads files on this rank's threads, and returns what each held, up to the first that fails.
    pub fn read_alone(&mut self, files: &[DataFile]) -> Vec<Outcome<Relations>> {
        let size = |file: &DataFile| file.path.metadata().map_or(u64::MAX, |file| file.len());
        let fair_share = files.iter().map(size).fold(0, u64::saturating_add) / (2 * self.pool.threads() as u64);
        // Small files are read side by side, and large ones in pieces.
        let mut small = self.pool.map(files, |file| (size(file) <= fair_share).then(|| file.read(&Pool::default())));
        let mut outcomes = Vec::new();
        for (file, read) in files.iter().zip(&mut small) {
            let pieces = read.take().unwrap_or_else(|| file.read(self.pool));
            outcomes.push(pieces.map(|pieces| self.keep(pieces, 1)).map_err(Failure::fault));
            if outcomes.last().is_some_and(Result::is_err) {
                break;
            }
        }
        outcomes
    }

    /// All ranks read a share of the file.
    pub fn read(&mut self, file: &DataFile) -> Outcome<Relations> {
        self.network.is_one_way = false;
        let share = file.read_share(self.network.rank(), self.network.size(), self.pool);
        let is_unusual = self.network.any(share.is_none())?;
        let own = match share.filter(|_| !is_unusual) {
            Some(share) => self.keep(share, self.network.size()),
            None if self.network.is_leader() => self.keep(file.read(self.pool).map_err(Failure::fault)?, 1),
            None => Relations::default(),
        };
        self.gather(own)
    }

    pub fn open_share(&mut self, path: &Path, wanted: &[Signature], may_share: bool) -> Outcome<Relations> {
        let database = Database::open(path).map_err(Failure::fault)?;
        // Nested facts start on rank 0, and any other rank would need an exchange for each level of their depth.
        let parts = if may_share && database.directory.tags.is_empty() { self.network.size() } else { 1 };
        if self.network.rank() >= parts {
            return Ok(Relations::default());
        }
        let wanted: BTreeSet<&Signature> = wanted.iter().collect();
        let batch = database.read(|signature| wanted.contains(signature), self.network.rank(), parts, self.pool);
        Ok(self.keep(vec![Loaded { batch: batch.map_err(Failure::fault)?, messages: Vec::new() }], parts))
    }

    pub fn open(&mut self, path: &Path, wanted: &[Signature]) -> Outcome<Relations> {
        self.network.is_one_way = false;
        let own = self.open_share(path, wanted, true)?;
        self.gather(own)
    }

    /// Takes back all but the first `count` inputs, and returns the relations that had been loaded from them.
    pub fn retract(&mut self, count: usize) -> Outcome<Vec<Signature>> {
        let loaded = self.inputs.drain(count.min(self.inputs.len())..).filter(|input| input.is_loaded);
        let own: Vec<Signature> = loaded.flat_map(|input| input.batch.terms.signatures().to_vec()).collect();
        self.network.reduce(own, |all| all.concat())
    }
}
