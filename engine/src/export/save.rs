//! Writes a saved database. Each rank writes the blocks of its own rows, and the terms that those hold.

use std::path::Path;

use slog_formats::database::{self, Block, Directory, Lexicon, StoredRelation};
use slog_frontend::core::RelId;

use super::dictionary::{Census, Dictionary};
use super::shared_file::SharedFile;
use crate::database::Database;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::view::View;

const BLOCK_ROWS: usize = 1 << 16;
/// Bounds the bytes that wait to be written.
const PIECES_PER_THREAD: usize = 8;

/// Blocks that have yet to learn their offsets.
fn encode(view: &View, arity: usize, dictionary: &Dictionary) -> Vec<(Block, Vec<u8>)> {
    let (mut blocks, mut cells, mut count) = (Vec::new(), Vec::new(), 0);
    let mut close = |cells: &mut Vec<_>, count: usize| {
        let bytes = database::encode_rows(&dictionary.values_of(cells), arity);
        blocks.push((Block::of(&bytes, 0, count), bytes));
        cells.clear();
    };
    view.for_each_row(|row| {
        cells.extend_from_slice(&row[..arity]);
        count += 1;
        if count == 2 * BLOCK_ROWS {
            close(&mut cells, std::mem::take(&mut count));
        }
    });
    if count > 0 {
        close(&mut cells, count);
    }
    blocks
}

pub fn save(
    database: &mut Database,
    network: &mut Network,
    guard: &Guard,
    (path, label): (&Path, String),
    relations: &[RelId],
) -> Outcome {
    // A checkpoint has every table as it is.
    let program = database.program.clone();
    let holder = |rel: RelId| if label.is_empty() { program.members(rel) } else { rel };
    let views = Vec::from_iter(relations.iter().map(|&rel| database.view(holder(rel), &[])));
    let census = Census::of(&views, &[], false, &database.store);
    let dictionary = Dictionary::new(database, network, census)?;
    let (is_leader, pool, mut file) = (network.is_leader(), database.pool(), SharedFile::create(path, network)?);
    SharedFile::clear_abandoned(std::slice::from_ref(&file));
    let (header, terms) =
        (if is_leader { database::header() } else { Vec::new() }, database::encode_terms(&dictionary.terms));
    let terms = Block::of(&terms, file.append(&[&header, &terms], network, pool)?[1], dictionary.terms.node_count());
    let tags = dictionary.terms.signatures().iter().map(|it| (it.name.clone(), it.arity)).collect();
    let lexicons = network.gather(Lexicon { tags, terms, depth: Some(dictionary.terms.depth()) })?;

    let signatures = relations.iter().map(|&rel| &database.program.relation(rel).signature);
    let mut stored: Vec<_> =
        signatures.map(|it| StoredRelation { name: it.name.clone(), arity: it.arity, blocks: Vec::new() }).collect();
    let pieces_of = |(at, &rel): (usize, &RelId)| {
        database.view(holder(rel), &[]).pieces_of(BLOCK_ROWS as u64).into_iter().map(move |it| (at, it))
    };
    let (mut pieces, mut own_blocks) = (relations.iter().enumerate().flat_map(pieces_of).peekable(), Vec::new());
    while network.any(pieces.peek().is_some())? {
        network.check(guard)?;
        let some = pieces.by_ref().take(PIECES_PER_THREAD * pool.threads());
        let encoded = pool.map(some, |(at, piece)| (at, encode(&piece, stored[at].arity, &dictionary)));
        let blocks =
            || encoded.iter().flat_map(|(at, blocks)| blocks.iter().map(|(block, bytes)| (*at, *block, &bytes[..])));
        let offsets = file.append(&Vec::from_iter(blocks().map(|(_, _, bytes)| bytes)), network, pool)?;
        own_blocks.extend(
            blocks()
                .zip(offsets)
                .map(|((at, block, _), offset)| (at, Block { offset, lexicon: network.rank(), ..block })),
        );
    }
    network.gather(own_blocks)?.into_iter().flatten().for_each(|(at, block)| stored[at].blocks.push(block));

    let directory = Directory { label, lexicons, relations: stored };
    let ending = if is_leader { database::ending(&directory, file.length) } else { Vec::new() };
    file.append(&[&ending], network, pool)?;
    file.close(true)?;
    network.check(guard)?;
    SharedFile::publish(vec![file], network)
}
