//! Reads facts, which then wait outside the store until a run knows which tables they need.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};
use slog_formats::database::Database;
use slog_formats::{DataFile, Loaded};
use slog_frontend::term::{Batch, Signature};
use slog_rt::exchange::Failure;

use crate::Outcome;
use crate::rank::Rank;

pub struct Input {
    pub batch: Batch,
    pub(crate) is_loaded: bool,
    /// How many ranks hold a share of its file.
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

impl Rank {
    fn keep(&mut self, Loaded { batch, messages }: Loaded, parts: usize) -> Relations {
        let found = batch.relations().into_iter().collect();
        self.inputs.push(Input { parts, ..Input::new(batch) });
        Relations { found, messages: messages.into_iter().collect() }
    }

    fn pool(&mut self, own: Relations) -> Outcome<Relations> {
        let mut all = Relations::default();
        for share in self.exchange.gather(own)? {
            all.found.extend(share.found);
            all.messages.extend(share.messages);
        }
        Ok(all)
    }

    pub fn read_alone(&mut self, file: &DataFile) -> Outcome<Relations> {
        Ok(self.keep(file.read().map_err(Failure::fault)?, 1))
    }

    pub fn read(&mut self, file: &DataFile) -> Outcome<Relations> {
        self.exchange.is_one_way = false;
        let share = file.read_share(self.exchange.rank(), self.exchange.size());
        let is_unusual = self.exchange.any(share.is_none())?;
        let own = match share.filter(|_| !is_unusual) {
            Some(share) => self.keep(share, self.exchange.size()),
            None if self.is_leader() => self.read_alone(file)?,
            None => Relations::default(),
        };
        self.pool(own)
    }

    pub fn open_share(&mut self, path: &Path, wanted: &[Signature], may_share: bool) -> Outcome<Relations> {
        let database = Database::open(path).map_err(Failure::fault)?;
        // Nested facts start on rank 0, and any other rank would need an exchange for each level of their depth.
        let parts = if may_share && database.directory.tags.is_empty() { self.exchange.size() } else { 1 };
        if self.exchange.rank() >= parts {
            return Ok(Relations::default());
        }
        let wanted: BTreeSet<&Signature> = wanted.iter().collect();
        let batch = database
            .read(|signature| wanted.contains(signature), self.exchange.rank(), parts)
            .map_err(Failure::fault)?;
        Ok(self.keep(Loaded { batch, messages: Vec::new() }, parts))
    }

    pub fn open(&mut self, path: &Path, wanted: &[Signature]) -> Outcome<Relations> {
        self.exchange.is_one_way = false;
        let own = self.open_share(path, wanted, true)?;
        self.pool(own)
    }

    pub fn retract(&mut self, count: usize) -> Outcome {
        let loaded = self.inputs.drain(count.min(self.inputs.len())..).filter(|input| input.is_loaded);
        let own: Vec<Signature> = loaded.flat_map(|input| input.batch.terms.signatures().to_vec()).collect();
        let (retracted, numbers) = (self.exchange.reduce(own, |all| all.concat())?, self.program.numbers());
        self.legacy.spoilt.extend(retracted.iter().filter_map(|signature| numbers.get(signature)));
        Ok(())
    }
}
