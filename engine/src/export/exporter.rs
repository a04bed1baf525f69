//! Facts in the order of output: to a caller on the leader, or to files that every rank writes its share of.

use std::ops::ControlFlow;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use slog_formats::output::{Format, could_pass_for_header};
use slog_frontend::core::{Arg, RelId};
use slog_frontend::plan::Home;
use slog_frontend::term::{Term, Terms, Value};
use slog_rt::word::Word;

use super::dictionary::{Census, Dictionary};
use super::shared_file::SharedFile;
use super::sorted::Sorter;
use crate::database::Database;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::settings::Tuning;
use crate::widening::widen_after;

/// Each pass reads the whole relation, so past this many the ranges grow instead.
const MOST_PASSES: u64 = 64;
const ROWS_PER_PIECE: usize = 1 << 13;
/// Bounds the text that waits to be written.
const PIECES_PER_THREAD: usize = 16;

/// Some of a relation's facts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub rel: RelId,
    /// The literals that some columns must hold.
    pub filter: Vec<(usize, Arg)>,
    /// How many the caller is likely to want.
    pub wanted: u64,
}

impl Page {
    pub fn all(rel: RelId) -> Self {
        Self { rel, filter: Vec::new(), wanted: u64::MAX }
    }
}

/// Some rows, as codes.
#[derive(Clone, Copy)]
pub struct Piece<'a> {
    dictionary: &'a Dictionary,
    arity: usize,
    codes: &'a [u32],
}

impl Piece<'_> {
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(&Terms, &[Value]) -> ControlFlow<()>) -> ControlFlow<()> {
        let mut row = Vec::new();
        self.codes.chunks(self.arity.max(1)).try_for_each(|codes| {
            row.clear();
            row.extend(codes[..self.arity].iter().map(|&code| self.dictionary.value(code)));
            visit(&self.dictionary.terms, &row)
        })
    }

    /// A line for each row.
    pub fn text(self, mut write: impl FnMut(&mut String, &Terms, &[Value])) -> String {
        let mut text = String::new();
        _ = self.for_each(|terms, row| {
            write(&mut text, terms, row);
            text.push('\n');
            ControlFlow::Continue(())
        });
        text
    }
}

fn pieces<'a>(parts: &'a [Vec<u32>], dictionary: &'a Dictionary, arity: usize) -> Vec<Piece<'a>> {
    let all = parts.iter().flat_map(|part| part.chunks(ROWS_PER_PIECE * arity.max(1)));
    all.map(|codes| Piece { dictionary, arity, codes }).collect()
}

pub struct Exporter<'a> {
    pub database: &'a mut Database,
    pub network: &'a mut Network,
    pub tuning: &'a Tuning,
    pub guard: &'a Guard,
}

impl Exporter<'_> {
    fn holders(&self, rel: RelId) -> usize {
        if self.database.catalog.primary(rel).home == Home::Root { 1 } else { self.network.size() }
    }

    /// The dictionary for some facts, how many they are, and whether they hold small integers.
    fn survey(&mut self, rel: RelId, filter: &[(usize, Word)]) -> Outcome<(Dictionary, u64, bool)> {
        let (census, holders) =
            (Census::of(&[self.database.view(rel, filter)], self.database.pool()), self.holders(rel));
        let totals = self.network.sum(vec![census.facts, census.has_small_ints.into()])?;
        Ok((Dictionary::new(self.database, self.network, &census, holders, true)?, totals[0], totals[1] > 0))
    }

    /// Gives `visit` the pieces, on the leader, a few for each thread at a time.
    pub fn visit(&mut self, page: &Page, mut visit: impl FnMut(&[Piece]) -> ControlFlow<()>) -> Outcome {
        let words = loop {
            match self.network.words_of(&mut self.database.store, page.filter.iter().map(|(_, literal)| literal)) {
                Ok(words) => break words,
                Err(failure) => widen_after(failure, self.database, self.network)?,
            }
        };
        let filter = Vec::from_iter(page.filter.iter().map(|(column, literal)| (*column, words[literal])));
        let (dictionary, facts, _) = self.survey(page.rel, &filter)?;
        let rows = self.tuning.sort_rows.min(page.wanted.max(1 << 14).saturating_mul(2));
        let (passes, pool) = (facts.div_ceil(rows).clamp(1, MOST_PASSES) as usize, self.database.pool());
        let sorter = Sorter::new(self.database.view(page.rel, &filter), &dictionary, pool);
        let mut sorter = sorter.divide(self.network, facts, passes, 1)?;
        while let Some(parts) = sorter.pass(self.network)? {
            self.network.check(self.guard)?;
            let pieces = pieces(&parts, &dictionary, self.database.program.relation(page.rel).signature.arity);
            let flow = pieces.chunks(PIECES_PER_THREAD * pool.threads()).try_for_each(&mut visit);
            if self.network.any(flow.is_break())? {
                break;
            }
        }
        Ok(())
    }

    /// With no format, a relation that holds nested facts is written as Slog, and any other as TSV.
    pub fn write(&mut self, files: &[(RelId, PathBuf)], format: Option<Format>) -> Outcome {
        let written = files.iter().map(|(rel, stem)| self.write_relation(*rel, stem.clone(), format));
        SharedFile::publish(written.collect::<Outcome<_>>()?, self.network)
    }

    fn write_relation(&mut self, rel: RelId, mut path: PathBuf, format: Option<Format>) -> Outcome<SharedFile> {
        let (dictionary, facts, has_small_ints) = self.survey(rel, &[])?;
        let is_nested =
            dictionary.values.last().is_some_and(|&last| matches!(dictionary.terms.get(last), Term::Fact(..)));
        let format = format.unwrap_or(if self.network.any(is_nested)? { Format::Slog } else { Format::Tsv });
        let has_integers = has_small_ints || dictionary.values.first().is_some_and(|first| first.as_int().is_some());
        path.as_mut_os_string().push(format!(".{}", format.extension()));
        let mut file = SharedFile::create(&path, self.network)?;

        let (writers, pool, signature) =
            (self.holders(rel), self.database.pool(), &self.database.program.relation(rel).signature);
        let passes = facts.div_ceil(self.tuning.sort_rows * writers as u64).clamp(1, MOST_PASSES) as usize;
        let sorter = Sorter::new(self.database.view(rel, &[]), &dictionary, pool);
        let mut sorter = sorter.divide(self.network, facts, passes, writers)?;
        while let Some(parts) = sorter.pass(self.network)? {
            let pieces = pieces(&parts, &dictionary, signature.arity);
            let counts = self.network.reduce(pieces.len(), |counts| counts)?;
            let is_first_rank = counts.iter().take(self.network.rank()).all(|&count| count == 0);
            // With other writers, a rank's place in the file depends on all that those before it have.
            let at_once = if writers == 1 { PIECES_PER_THREAD * pool.threads() } else { usize::MAX };
            let (at_once, most) = self.network.reduce((), |_| (at_once, counts.into_iter().max().unwrap_or(0)))?;
            for first in (0..most).step_by(at_once) {
                self.network.check(self.guard)?;
                let starts_file = is_first_rank && file.length == 0;
                let texts = pool.map(pieces.iter().skip(first).take(at_once).enumerate(), |(at, piece)| {
                    piece.text(|text, terms, row| {
                        let shielded =
                            starts_file && at == 0 && text.is_empty() && could_pass_for_header(row, has_integers);
                        format.write(text, terms, &signature.name, row, shielded);
                    })
                });
                file.append(&Vec::from_iter(texts.iter().map(String::as_bytes)), self.network, pool)?;
            }
        }
        file.close(false)?;
        Ok(file)
    }
}
