//! Reads facts, which then wait outside the store until a run knows which tables they need.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};
use slog_formats::database::Database;
use slog_formats::{DataFile, Loaded, Mixture};
use slog_frontend::batch::{Batch, Given, Outlet};
use slog_frontend::term::Signature;
use slog_rt::net::exchange::Failure;
use slog_threads::Pool;

use super::dealing;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::settings::Tuning;

/// A file that is just worth sharing makes a few pieces.
const SHARE_BYTES_PER_ROW_DEALT: usize = 256;
const FEWEST_ROWS_DEALT: usize = 2;

pub struct Input {
    pub batch: Batch,
    pub(crate) is_loaded: bool,
    /// How many such shares its file has, over all ranks.
    pub(crate) parts: usize,
    /// Other ranks have some of them.
    pub(crate) is_share: bool,
    /// For the first share of a table: its text, in case later rules want its cells read in another way.
    source: Option<(DataFile, Vec<u8>)>,
    /// It has been read again since it was loaded.
    pub(crate) is_revised: bool,
}

impl Input {
    pub(crate) fn new(batch: Batch) -> Self {
        Self::piece(batch, 1)
    }

    pub(crate) fn piece(batch: Batch, parts: usize) -> Self {
        Self { batch, is_loaded: false, parts, is_share: false, source: None, is_revised: false }
    }
}

/// What an input turned out to hold.
#[derive(Default, Serialize, Deserialize)]
pub struct Relations {
    pub found: BTreeSet<(Signature, Given)>,
    /// Notes and warnings.
    pub messages: BTreeSet<String>,
}

pub struct Reader<'a> {
    pub inputs: &'a mut Vec<Input>,
    pub network: &'a mut Network,
    pub pool: &'a Pool,
    pub guard: &'a Guard,
    pub tuning: &'a Tuning,
}

impl Reader<'_> {
    fn keep(&mut self, pieces: Vec<Loaded>, ranks: usize) -> Relations {
        let (mut relations, parts) = (Relations::default(), ranks * pieces.len());
        for Loaded { batch, messages, .. } in pieces {
            relations.found.extend(batch.relations());
            relations.messages.extend(messages);
            self.inputs.push(Input { is_share: ranks > 1, ..Input::piece(batch, parts) });
        }
        relations
    }

    fn keep_whole(&mut self, pieces: Vec<Loaded>, source: Option<(DataFile, Vec<u8>)>) -> Relations {
        let (first, relations) = (self.inputs.len(), self.keep(pieces, 1));
        self.inputs[first].source = source;
        relations
    }

    pub fn read_bytes(&mut self, file: &DataFile, bytes: Vec<u8>) -> Outcome<Relations> {
        let pieces = file.read(&bytes, self.pool, &|| self.guard.check(|| 0)).map_err(Failure::fault)?;
        Ok(self.keep_whole(pieces, file.is_table().then(|| (file.clone(), bytes))))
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
    pub fn read_alone(&mut self, files: &[DataFile], keeps_text: bool) -> Vec<Outcome<Relations>> {
        let size = |file: &DataFile| file.path.metadata().map_or(u64::MAX, |file| file.len());
        let fair_share = files.iter().map(size).fold(0, u64::saturating_add) / (2 * self.pool.threads() as u64);
        let guard = self.guard;
        let read = |file: &DataFile, pool: &Pool| {
            let bytes = slog_formats::open(&file.path)?;
            Ok((
                file.read(&bytes, pool, &|| guard.check(|| 0))?,
                (keeps_text && file.is_table()).then(|| (file.clone(), bytes.to_vec())),
            ))
        };
        // Small files are read side by side, and large ones in pieces.
        let mut small = self.pool.map(files, |file| (size(file) <= fair_share).then(|| read(file, &Pool::default())));
        let mut outcomes = Vec::new();
        for (file, early) in files.iter().zip(&mut small) {
            let outcome: Result<_, String> = early.take().unwrap_or_else(|| read(file, self.pool));
            outcomes.push(outcome.map_err(Failure::fault).map(|(pieces, source)| self.keep_whole(pieces, source)));
            if outcomes.last().is_some_and(Result::is_err) {
                break;
            }
        }
        outcomes
    }

    pub fn read_again(&mut self, revise: &dyn Fn(&mut DataFile)) -> Outcome<Relations> {
        let mut relations = Relations::default();
        for first in 0..self.inputs.len() {
            let Input { source: Some((file, bytes)), parts, .. } = &mut self.inputs[first] else { continue };
            let (mut revised, parts) = (file.clone(), *parts);
            revise(&mut revised);
            if revised == *file {
                continue;
            }
            let Loaded { batch, messages, .. } = revised.parse(bytes).map_err(Failure::fault)?;
            *file = revised;
            relations.found.extend(batch.relations());
            relations.messages.extend(messages);
            let shares = &mut self.inputs[first..first + parts];
            shares.iter_mut().for_each(|share| (share.batch, share.is_revised) = (Batch::default(), share.is_loaded));
            shares[0].batch = batch;
        }
        Ok(relations)
    }

    fn keep_dealt(&mut self, pieces: Vec<Batch>) {
        self.inputs
            .extend(pieces.into_iter().map(|piece| Input { is_share: piece.is_shareable(), ..Input::new(piece) }));
    }

    /// On rank 0, as [`dealing::deal`]. The others must [`Self::receive`].
    pub fn deal<E>(
        &mut self,
        read: impl FnOnce(&mut Outlet) -> Result<Batch, E>,
        note: impl FnMut(&Batch),
    ) -> Outcome<Result<(), E>> {
        let rows = (self.tuning.share_bytes as usize / SHARE_BYTES_PER_ROW_DEALT).max(FEWEST_ROWS_DEALT);
        Ok(dealing::deal(self.network, rows, read, note)?.map(|own| self.keep_dealt(own)))
    }

    pub fn receive(&mut self) -> Outcome {
        dealing::receive(self.network).map(|own| self.keep_dealt(own))
    }

    fn read_and_deal(&mut self, file: &DataFile) -> Outcome<Relations> {
        let (guard, Relations { mut found, mut messages }) = (self.guard, Relations::default());
        let read = |outlet: &mut Outlet| {
            let loaded = file.stream(&slog_formats::open(&file.path)?, &|| guard.check(|| 0), outlet)?;
            messages.extend(loaded.messages);
            Ok::<_, String>(loaded.batch)
        };
        self.deal(read, |piece| found.extend(piece.relations()))?.map_err(Failure::fault)?;
        Ok(Relations { found, messages })
    }

    /// All ranks read a share of the file, or else are dealt one.
    pub fn read(&mut self, file: &DataFile) -> Outcome<Relations> {
        self.network.is_one_way = false;
        let share = file.read_share(self.network.rank(), self.network.size(), self.pool, &|| self.guard.check(|| 0));
        let is_unusual = self.network.any(share.is_none())?;
        let share = share.filter(|_| !is_unusual);
        let mixtures = self.network.gather(share.as_ref().map_or(Vec::new(), |pieces| pieces[0].mixtures.clone()))?;
        let mut own = match share {
            Some(share) => self.keep(share, self.network.size()),
            None if self.network.is_leader() => self.read_and_deal(file)?,
            None => self.receive().map(|()| Relations::default())?,
        };
        own.messages.extend(Mixture::warnings(&mixtures));
        self.gather(own)
    }

    pub fn open_share(&mut self, path: &Path, wanted: &[Signature], may_share: bool) -> Outcome<Relations> {
        let database = Database::open(path).map_err(Failure::fault)?;
        let parts = if may_share && database.directory.is_shallow() { self.network.size() } else { 1 };
        if self.network.rank() >= parts {
            return Ok(Relations::default());
        }
        let wanted: BTreeSet<&Signature> = wanted.iter().collect();
        let batches = database.read(|signature| wanted.contains(signature), self.network.rank(), parts, self.pool);
        let pieces = batches.map_err(Failure::fault)?.into_iter().map(|batch| Loaded { batch, ..Loaded::default() });
        Ok(self.keep(pieces.collect(), parts))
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
