//! The saved database. `docs/data.md` specifies the format, which every later release must go on reading.
//!
//! A header, blocks of terms and of rows in any order, a directory that locates and checksums each, and a trailer that
//! locates and checksums the directory.

use std::path::Path;

use serde::{Deserialize, Serialize};
use slog_frontend::batch::{Batch, DEEPEST_SHARED, Rows};
use slog_frontend::syntax::is_name;
use slog_frontend::term::{CONS, NIL, Signature, Term, Terms, Value};
use slog_numbers::Float;
use slog_threads::Pool;

use crate::decode::{self, Bytes};

const MAGIC: &[u8; 8] = b"SLOGDB\r\n";
const VERSION: u32 = 2;
/// Starts a term that is a float.
const FLOAT: i64 = i64::MIN;
/// Starts one that is an integer of 64 bits.
const INTEGER: i64 = i64::MIN + 1;
const TRAILER_BYTES: usize = 20;
const BLOCKS_PER_THREAD: usize = 4;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Block {
    pub offset: u64,
    pub length: u64,
    /// Of rows, or of terms.
    pub count: u64,
    pub checksum: u32,
    /// For rows: the lexicon that has their terms.
    #[serde(default)]
    pub lexicon: usize,
}

impl Block {
    pub fn of(bytes: &[u8], offset: u64, count: usize) -> Self {
        Self { offset, length: bytes.len() as u64, count: count as u64, checksum: crc32fast::hash(bytes), lexicon: 0 }
    }
}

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

/// The terms that some rows hold. Each rank writes its own, so none needs them all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lexicon {
    /// The names and arities that terms refer to by number.
    pub tags: Vec<(String, usize)>,
    pub terms: Block,
    /// How deep its facts nest, if that is known.
    pub depth: Option<u32>,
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

fn put(out: &mut Vec<u8>, n: i64) {
    let mut buffer = [0; 10];
    out.extend_from_slice(postcard::to_slice(&n, &mut buffer).expect("ten bytes hold any varint"));
}

fn take(bytes: &mut &[u8]) -> Option<i64> {
    let (n, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(n)
}

pub fn encode_terms(terms: &Terms) -> Vec<u8> {
    let mut out = Vec::new();
    for index in 0..terms.node_count() {
        match terms.get(Value::node(index)) {
            Term::Str(text) => {
                put(&mut out, -1 - text.len() as i64);
                out.extend_from_slice(text.as_bytes());
            }
            Term::Fact(tag, fields) => [tag.0.into()]
                .into_iter()
                .chain(fields.iter().map(|&field| field.bits()))
                .for_each(|n| put(&mut out, n)),
            Term::Float(x) => {
                put(&mut out, FLOAT);
                out.extend(x.get().to_le_bytes());
            }
            Term::Int(n) => {
                put(&mut out, INTEGER);
                out.extend(n.to_le_bytes());
            }
        }
    }
    out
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
        for some in own.chunks(BLOCKS_PER_THREAD * pool.threads()) {
            let decoded = pool.map(some, |(relation, block)| self.read_rows(block, relation.arity, lexicon));
            for ((relation, _), rows) in some.iter().zip(decoded) {
                let tag = batch.terms.tag(&relation.name, relation.arity);
                let Rows { count, cells } = rows.ok_or_else(|| corrupt(&format!("`{}`", relation.name)))?;
                batch.rows_mut(tag).count += count;
                batch.rows_mut(tag).cells.extend(cells.iter());
            }
        }
        if batch.tables().any(|(_, rows)| rows.cells.iter().any(|cell| cell.as_node().is_some())) {
            let copies = self.read_terms(lexicon, &mut batch).ok_or_else(|| corrupt("terms"))?;
            for tag in Vec::from_iter(batch.tables().map(|(tag, _)| tag)) {
                let old = std::mem::take(&mut batch.rows_mut(tag).cells);
                batch.rows_mut(tag).cells.extend(old.iter().map(|cell| cell.as_node().map_or(cell, |at| copies[at])));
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

    /// Interns the terms that the batch's rows reach, and returns the new value of each by its number.
    fn read_terms(&self, lexicon: &Lexicon, batch: &mut Batch) -> Option<Vec<Value>> {
        let (mut bytes, mut fields) = (self.block(&lexicon.terms)?, Vec::new());
        let mut nodes: Vec<Result<Term, (usize, usize)>> = Vec::new();
        for index in 0..lexicon.terms.count as usize {
            let first = take(&mut bytes)?;
            let Ok(tag) = usize::try_from(first) else {
                let (text, rest) = bytes.split_at_checked(if first <= INTEGER { 8 } else { !first as usize })?;
                nodes.push(Ok(match first {
                    FLOAT => Term::Float(Float::new(f64::from_le_bytes(*text.first_chunk()?))?),
                    INTEGER => Term::Int(i64::from_le_bytes(*text.first_chunk()?)),
                    _ => Term::Str(str::from_utf8(text).ok()?),
                }));
                bytes = rest;
                continue;
            };
            nodes.push(Err((tag, fields.len())));
            for _ in 0..lexicon.tags.get(tag)?.1 {
                fields.push(Value::from_bits(take(&mut bytes)?, index)?);
            }
        }
        let fields_of = |(tag, start): (usize, usize)| &fields[start..start + lexicon.tags[tag].1];
        let mut is_reached = vec![false; nodes.len()];
        batch
            .tables()
            .flat_map(|(_, rows)| rows.cells.iter())
            .filter_map(|cell| cell.as_node())
            .for_each(|at| is_reached[at] = true);
        for (index, node) in nodes.iter().enumerate().rev() {
            if let (true, Err(fact)) = (is_reached[index], node) {
                fields_of(*fact).iter().filter_map(|field| field.as_node()).for_each(|at| is_reached[at] = true);
            }
        }
        let mut copies: Vec<Value> = Vec::with_capacity(nodes.len());
        for (node, is_reached) in nodes.iter().zip(is_reached) {
            copies.push(match *node {
                _ if !is_reached => Value::small(0),
                Ok(atom) => batch.terms.intern(atom),
                Err(fact) => {
                    let row: Vec<Value> =
                        fields_of(fact).iter().map(|&field| field.as_node().map_or(field, |at| copies[at])).collect();
                    batch.terms.fact(&lexicon.tags[fact.0].0, &row)
                }
            });
        }
        Some(copies)
    }
}
