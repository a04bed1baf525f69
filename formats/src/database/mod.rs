//! The saved database. `docs/data.md` specifies the format, which every later release must go on reading.
//!
//! A header, blocks of terms and of rows in any order, a directory that locates and checksums each, and a trailer that
//! locates and checksums the directory.

mod block;
mod lexicon;

use std::path::Path;

use serde::{Deserialize, Serialize};
use slog_frontend::batch::{Batch, DEEPEST_SHARED, Rows};
use slog_frontend::syntax::is_name;
use slog_frontend::term::{CONS, NIL, Signature, Value};
use slog_threads::Pool;

use crate::decode::{self, Bytes};
pub use block::Block;
use block::{put, take};
use lexicon::Reached;
pub use lexicon::{Lexicon, encode_terms};

const MAGIC: &[u8; 8] = b"SLOGDB\r\n";
const VERSION: u32 = 2;
const TRAILER_BYTES: usize = 20;
const BLOCKS_PER_THREAD: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredRelation {
    pub name: String,
    pub arity: usize,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Directory {
    /// Empty, except in a checkpoint: there it identifies the program and its input.
    pub label: String,
    #[serde(default)]
    pub lexicons: Vec<Lexicon>,
    pub relations: Vec<StoredRelation>,
}

impl Directory {
    /// In version 1, the directory itself has the fields of the only lexicon.
    fn read(json: &[u8], version: u32) -> Option<Self> {
        let mut directory: Self = serde_json::from_slice(json).ok()?;
        if version == 1 {
            directory.lexicons = vec![serde_json::from_slice(json).ok()?];
        }
        Some(directory)
    }

    /// Whether ranks can each load a share of it without too many exchanges.
    pub fn is_shallow(&self) -> bool {
        self.lexicons.iter().all(|it| it.tags.is_empty() || it.depth.is_some_and(|depth| depth <= DEEPEST_SHARED))
    }
}

/// Whether a file starts as a database does.
pub fn is_database(path: &Path) -> bool {
    let mut start = [0; MAGIC.len()];
    std::fs::File::open(path).and_then(|mut file| std::io::Read::read_exact(&mut file, &mut start)).is_ok()
        && start == *MAGIC
}

pub fn header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// The directory and the trailer, for a file whose blocks end at `offset`.
pub fn ending(directory: &Directory, offset: u64) -> Vec<u8> {
    let json = serde_json::to_vec(directory).expect("a directory is plain data");
    [&json[..], &offset.to_le_bytes(), &crc32fast::hash(&json).to_le_bytes(), MAGIC].concat()
}

/// Each cell is stored as its difference from the one above it.
pub fn encode_rows(cells: &[Value], arity: usize) -> Vec<u8> {
    let mut out = Vec::new();
    for (at, &cell) in cells.iter().enumerate() {
        put(&mut out, cell.bits().wrapping_sub(at.checked_sub(arity).map_or(0, |above| cells[above].bits())));
    }
    out
}

pub struct Database {
    name: String,
    bytes: Bytes,
    pub directory: Directory,
}

impl Database {
    pub fn open(path: &Path) -> Result<Self, String> {
        Self::new(path.display().to_string(), decode::open(path)?)
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, String> {
        Self::new("the database".into(), Bytes::Owned(bytes))
    }

    fn new(name: String, bytes: Bytes) -> Result<Self, String> {
        if !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
            return Err(format!("{name} is not a slog-jit database"));
        }
        let truncated = || format!("{name} is truncated: its end is missing");
        let (version, rest) = bytes.get(MAGIC.len()..).and_then(<[u8]>::split_first_chunk).ok_or_else(truncated)?;
        let version = u32::from_le_bytes(*version);
        if !(1..=VERSION).contains(&version) {
            let age = if version > VERSION { "from a newer slog-jit" } else { "corrupt" };
            return Err(format!(
                "{name} is {age}: it has format version {version}, and this release reads versions 1 to {VERSION}"
            ));
        }
        let trailer =
            rest.last_chunk::<TRAILER_BYTES>().filter(|trailer| trailer.ends_with(MAGIC)).ok_or_else(truncated)?;
        let (offset, checksum) = (u64::from_le_bytes(*trailer.first_chunk().expect("20 bytes")), &trailer[8..12]);
        let json = bytes
            .get(offset as usize..bytes.len() - TRAILER_BYTES)
            .filter(|json| crc32fast::hash(json).to_le_bytes() == checksum);
        let is_sound = |directory: &Directory| {
            let is_valid = |name: &str, arity: usize| arity < 1 << 20 && (is_name(name) || name.starts_with('$'));
            directory.lexicons.iter().flat_map(|lexicon| &lexicon.tags).all(|(name, arity)| {
                is_valid(name, *arity) && [(CONS, 2), (NIL, 0)].iter().all(|list| list.0 != name || list.1 == *arity)
            }) && directory.relations.iter().all(|relation| {
                relation.blocks.iter().all(|block| block.lexicon < directory.lexicons.len())
                    && is_valid(&relation.name, relation.arity)
                    && (is_name(&relation.name) || !directory.label.is_empty())
            })
        };
        let directory = json.and_then(|json| Directory::read(json, version)).filter(is_sound);
        Ok(Self {
            directory: directory.ok_or_else(|| format!("{name} is corrupt: its directory is damaged"))?,
            name,
            bytes,
        })
    }

    fn block(&self, block: &Block) -> Option<&[u8]> {
        let bytes = self.bytes.get(block.offset as usize..block.offset.checked_add(block.length)? as usize)?;
        (crc32fast::hash(bytes) == block.checksum).then_some(bytes)
    }

    /// Reads one of `parts` shares of the `wanted` relations, with the terms that its rows hold.
    pub fn read(
        &self,
        wanted: impl Fn(&Signature) -> bool,
        part: usize,
        parts: usize,
        pool: &Pool,
    ) -> Result<Vec<Batch>, String> {
        let (mut names, mut blocks) = (Batch::default(), Vec::new());
        for relation in self.directory.relations.iter().filter(|it| wanted(&Signature::new(&it.name, it.arity))) {
            names.terms.tag(&relation.name, relation.arity);
            blocks.extend(relation.blocks.iter().map(|block| (relation, block)));
        }
        blocks.sort_by_key(|(_, block)| block.lexicon);
        let own = &blocks[part * blocks.len() / parts..(part + 1) * blocks.len() / parts];
        let batches = own.chunk_by(|a, b| a.1.lexicon == b.1.lexicon).map(|blocks| self.read_blocks(blocks, pool));
        batches.chain([Ok(names)]).collect()
    }

    /// They all have one lexicon.
    fn read_blocks(&self, own: &[(&StoredRelation, &Block)], pool: &Pool) -> Result<Batch, String> {
        let corrupt = |what: &str| format!("{} is corrupt: the block of {what} is damaged", self.name);
        let (mut batch, lexicon) = (Batch::default(), &self.directory.lexicons[own[0].1.lexicon]);
        // Each term takes a byte at least.
        let count = Some(lexicon.terms.count as usize).filter(|&count| count <= self.bytes.len());
        let reached = Reached::new(count.ok_or_else(|| corrupt("terms"))?);
        for some in own.chunks(BLOCKS_PER_THREAD * pool.threads()) {
            let decoded = pool.map(some, |(relation, block)| {
                let rows = self.read_rows(block, relation.arity, lexicon)?;
                rows.cells.iter().for_each(|cell| reached.note(cell));
                Some(rows)
            });
            for ((relation, _), rows) in some.iter().zip(decoded) {
                let tag = batch.terms.tag(&relation.name, relation.arity);
                let Rows { count, cells } = rows.ok_or_else(|| corrupt(&format!("`{}`", relation.name)))?;
                batch.rows_mut(tag).count += count;
                batch.rows_mut(tag).cells.append(&cells);
            }
        }
        if reached.is_empty() {
            return Ok(batch);
        }
        let copies = self.block(&lexicon.terms).and_then(|it| lexicon.read(it, &reached, &mut batch.terms));
        let copies = copies.ok_or_else(|| corrupt("terms"))?;
        if copies.iter().enumerate().any(|(number, &copy)| copy != Value::node(number)) {
            for (_, rows) in batch.tables_mut().1 {
                let old = std::mem::take(&mut rows.cells);
                rows.cells.extend(old.iter().map(|cell| cell.as_node().map_or(cell, |at| copies[at])));
            }
        }
        Ok(batch)
    }

    fn read_rows(&self, block: &Block, arity: usize, lexicon: &Lexicon) -> Option<Rows> {
        let (mut bytes, mut above, mut rows) = (self.block(block)?, vec![0i64; arity], Rows::default());
        for _ in 0..block.count.min(if arity == 0 { 1 } else { u64::MAX }) {
            for cell in &mut above {
                *cell = cell.wrapping_add(take(&mut bytes)?);
                rows.cells.push(Value::from_bits(*cell, lexicon.terms.count as usize)?);
            }
            rows.count += 1;
        }
        bytes.is_empty().then_some(rows)
    }
}
