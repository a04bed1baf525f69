//! Writes a saved database. Each rank writes the blocks of its own rows.

use std::path::Path;

use slog_formats::database::{self, Block, Directory, StoredRelation};
use slog_frontend::core::RelId;

use super::dictionary::{Census, Dictionary};
use super::shared_file::SharedFile;
use crate::Outcome;
use crate::rank::Rank;

const BLOCK_ROWS: usize = 1 << 16;
const BYTES_PER_WRITE: usize = 1 << 23;

/// The blocks that a rank has encoded, and where it has got to.
#[derive(Default)]
struct Progress {
    relation: usize,
    record: u32,
    /// Each with the position of its relation.
    blocks: Vec<(usize, Block)>,
}

impl Rank {
    pub fn save(&mut self, path: &Path, relations: &[RelId], label: String) -> Outcome {
        let mut census = Census::default();
        relations.iter().for_each(|&rel| census.add(&self.view(rel, &[])));
        let dictionary = self.dictionary(&census, if self.is_distributed { self.exchange.size() } else { 1 }, false)?;
        let (header, terms) = if self.is_leader() {
            (database::header(), database::encode_terms(&dictionary.terms))
        } else {
            Default::default()
        };
        let (mut file, mut progress) = (SharedFile::create(path, &mut self.exchange)?, Progress::default());
        file.append(&header, &mut self.exchange)?;
        let terms = Block::of(&terms, file.append(&terms, &mut self.exchange)?.0, dictionary.terms.node_count());
        loop {
            let first_new = progress.blocks.len();
            let bytes = self.encode_blocks(relations, &dictionary, &mut progress);
            let (offset, any) = file.append(&bytes, &mut self.exchange)?;
            progress.blocks[first_new..].iter_mut().for_each(|(_, block)| block.offset += offset);
            if !any {
                break;
            }
        }
        let signatures = relations.iter().map(|&rel| &self.program.relation(rel).signature);
        let mut relations: Vec<_> = signatures
            .map(|it| StoredRelation { name: it.name.clone(), arity: it.arity, blocks: Vec::new() })
            .collect();
        self.exchange
            .gather(progress.blocks)?
            .into_iter()
            .flatten()
            .for_each(|(at, block)| relations[at].blocks.push(block));
        let tags =
            dictionary.terms.signatures().iter().map(|signature| (signature.name.clone(), signature.arity)).collect();
        let ending = if self.is_leader() {
            database::ending(&Directory { label, tags, terms, relations }, file.length)
        } else {
            Vec::new()
        };
        file.append(&ending, &mut self.exchange)?;
        file.close(true)?;
        SharedFile::publish(vec![file], &mut self.exchange)
    }

    /// The next of this rank's blocks. There are no bytes only once there are no rows left.
    fn encode_blocks(&self, relations: &[RelId], dictionary: &Dictionary, progress: &mut Progress) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let Some(&rel) = relations.get(progress.relation).filter(|_| bytes.len() < BYTES_PER_WRITE) {
            let (view, arity) = (self.view(rel, &[]), self.program.relation(rel).signature.arity);
            let (mut cells, mut count, mut row) = (Vec::new(), 0, vec![0; view.columns]);
            while view.records().contains(&progress.record) && count < BLOCK_ROWS {
                view.rows_of(progress.record, &mut row, &mut |row| {
                    cells.extend(row[..arity].iter().map(|&word| dictionary.value(dictionary.code(word))));
                    count += 1;
                });
                progress.record += 1;
            }
            if count == 0 {
                (progress.relation, progress.record) = (progress.relation + 1, 0);
                continue;
            }
            let encoded = database::encode_rows(&cells, arity);
            progress.blocks.push((progress.relation, Block::of(&encoded, bytes.len() as u64, count)));
            bytes.extend(encoded);
        }
        bytes
    }
}
