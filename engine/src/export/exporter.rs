//! Facts in the order of output: to a caller on the leader, or to files that every rank writes its share of.

use std::ops::{ControlFlow, RangeInclusive};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slog_formats::output::{Format, could_pass_for_header};
use slog_frontend::core::{Arg, RelId};
use slog_frontend::term::{Terms, Value};
use slog_rt::net::exchange::Failure;
use slog_rt::word::Word;

use super::dictionary::Dictionary;
use super::printer::Printer;
use super::shared_file::SharedFile;
use super::sorted::{Pass, Sorter, sort_local};
use crate::database::Database;
use crate::failure::Outcome;
use crate::guard::Guard;
use crate::network::Network;
use crate::settings::Tuning;
use crate::widening::widen_after;

const ROWS_PER_PIECE: RangeInclusive<usize> = 1 << 9..=1 << 13;
/// Bounds the text that waits to be written.
const PIECES_PER_THREAD: usize = 16;
/// A relation with more facts keeps all the threads busy by itself.
const MOST_FACTS_APART: u64 = 1 << 16;

/// Some of a relation's facts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub rel: RelId,
    /// The literals that some columns must hold.
    pub filter: Vec<(usize, Arg)>,
    /// How many the caller is likely to want.
    pub wanted: u64,
    /// The caller will hold them all, so it is no use to sort them a few at a time.
    pub is_held: bool,
}

impl Page {
    pub fn all(rel: RelId) -> Self {
        Self { rel, filter: Vec::new(), wanted: u64::MAX, is_held: false }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OutputFile {
    pub rel: RelId,
    /// Its path, but for the format's extension.
    pub stem: PathBuf,
    /// The names for a table's first line, if it is to have any.
    pub header: Vec<String>,
}

/// Some rows, as codes.
#[derive(Clone, Copy)]
pub struct Piece<'a> {
    dictionary: &'a Arc<Dictionary>,
    arity: usize,
    codes: &'a [u32],
}

impl Piece<'_> {
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(&Terms, &[Value]) -> ControlFlow<()>) -> ControlFlow<()> {
        let mut row = Vec::new();
        self.dictionary.rows(self.codes, self.arity.max(1)).try_for_each(|codes| {
            row.clear();
            row.extend(codes[..self.arity].iter().map(|&code| self.dictionary.entry(code).1));
            visit(&self.dictionary.terms, &row)
        })
    }

    pub fn visit(self, mut visit: impl FnMut(&Terms, &[Value])) {
        _ = self.for_each(|terms, row| {
            visit(terms, row);
            ControlFlow::Continue(())
        });
    }

    pub fn words(self) -> impl Iterator<Item = Vec<Word>> {
        let words =
            move |codes: &[u32]| codes[..self.arity].iter().map(|&code| self.dictionary.entry(code).0).collect();
        self.codes.chunks(self.arity.max(1)).map(words)
    }

    /// A line for each row.
    pub fn text(self, mut write: impl FnMut(&mut String, &Terms, &[Value])) -> String {
        let mut text = String::new();
        self.visit(|terms, row| {
            write(&mut text, terms, row);
            text.push('\n');
        });
        text
    }

    /// Takes off the first row, and gives its line, which a reader must not take for a header.
    fn take_first_line(&mut self, format: Format, name: &str, has_numbers: bool) -> String {
        let codes = self.codes.split_off(..self.arity.max(1)).unwrap_or_default();
        Self { codes, ..*self }.text(|text, terms, row| {
            format.write(text, terms, name, row, could_pass_for_header(terms, row, has_numbers));
        })
    }
}

/// They start at the same rows however the threads have left the parts, since a compressed file shows where. So a part
/// first gets a copy of the rows that complete its last piece.
fn pieces(Pass { dictionary, parts }: &mut Pass, arity: usize) -> Vec<Piece<'_>> {
    let rows = parts.iter().map(Vec::len).sum::<usize>() / arity.max(1);
    let size = arity.max(1) * (rows / PIECES_PER_THREAD).clamp(*ROWS_PER_PIECE.start(), *ROWS_PER_PIECE.end());
    let (mut pieces, mut rest, mut end) = (Vec::new(), &mut parts[..], 0usize);
    while let [part, later @ ..] = rest {
        let start = end.next_multiple_of(size) - end;
        end += part.len();
        if start < part.len() {
            let lacking = end.next_multiple_of(size) - end;
            part.reserve_exact(lacking);
            part.extend(later.iter().flatten().take(lacking));
            pieces.extend(part[start..].chunks(size).map(|codes| Piece { dictionary, arity, codes }));
        }
        rest = later;
    }
    pieces
}

pub struct Exporter<'a> {
    pub database: &'a mut Database,
    pub network: &'a mut Network,
    pub tuning: &'a Tuning,
    pub guard: &'a Guard,
}

impl Exporter<'_> {
    /// Gives `visit` the pieces, on the leader, a few for each thread at a time.
    pub fn visit(&mut self, page: &Page, mut visit: impl FnMut(&[Piece]) -> ControlFlow<()>) -> Outcome {
        let Self { database, network, tuning, guard } = self;
        let words = loop {
            match network.words_of(&mut database.store, page.filter.iter().map(|(_, literal)| literal)) {
                Ok(words) => break words,
                Err(failure) => widen_after(failure, database, network)?,
            }
        };
        let filter = Vec::from_iter(page.filter.iter().map(|(column, literal)| (*column, words[literal])));
        let rows =
            if page.is_held { u64::MAX } else { tuning.sort_rows.min(page.wanted.max(1 << 14).saturating_mul(2)) };
        let mut sorter = Sorter::new(database, network, (page.rel, &filter), rows, false)?;
        while let Some(mut pass) = sorter.pass(database, network)? {
            network.check(guard)?;
            let pieces = pieces(&mut pass, database.program.relation(page.rel).signature.arity);
            let flow = pieces.chunks(PIECES_PER_THREAD * database.pool().threads()).try_for_each(&mut visit);
            if network.any(flow.is_break())? {
                break;
            }
        }
        Ok(())
    }

    /// Gives `visit` the position and the pieces of each of these that is small, on one thread each. It passes over the
    /// others, and over all if there are other ranks.
    pub fn visit_apart<T: Send>(
        &self,
        relations: &[RelId],
        visit: impl Fn(usize, &[Piece]) -> T + Sync,
    ) -> Outcome<Vec<(usize, T)>> {
        if self.network.size() > 1 {
            return Ok(Vec::new());
        }
        let (database, guard) = (&*self.database, self.guard);
        let total: u64 = relations.iter().map(|&rel| database.facts(rel)).filter(|&it| it <= MOST_FACTS_APART).sum();
        let most = MOST_FACTS_APART.min(self.tuning.sort_rows).min(total / database.pool().threads() as u64);
        let small = relations.iter().copied().enumerate().filter(|&(_, rel)| database.facts(rel) <= most);
        let visit_one = |(at, rel): (usize, RelId)| {
            guard.check(|| 0).map_err(Failure::stopped)?;
            let arity = database.program.relation(rel).signature.arity;
            Ok((at, visit(at, &pieces(&mut sort_local(database, rel)?, arity))))
        };
        database.pool().map_by_size(small, |&(_, rel)| database.facts(rel), visit_one).into_iter().collect()
    }

    /// Shows `visit` each row, on the leader, as values of the terms that `terms` finds in `target`.
    pub fn copy<T>(
        &mut self,
        page: &Page,
        target: &mut T,
        terms: fn(&mut T) -> &mut Terms,
        mut visit: impl FnMut(&mut T, &[Value]),
    ) -> Outcome {
        let (mut last, mut copied) = (None::<(Arc<Dictionary>, _)>, Vec::new());
        self.visit(page, |pieces| {
            pieces.iter().try_for_each(|piece| {
                last.take_if(|(dictionary, _)| !Arc::ptr_eq(dictionary, piece.dictionary));
                let (_, translate) = last
                    .get_or_insert_with(|| (piece.dictionary.clone(), terms(target).absorb(&piece.dictionary.terms)));
                piece.for_each(|_, row| {
                    copied.clear();
                    copied.extend(row.iter().map(|&value| translate(value)));
                    visit(target, &copied);
                    ControlFlow::Continue(())
                })
            })
        })
    }

    /// With no format, a relation that holds nested facts is written as Slog, and any other as TSV.
    pub fn write(&mut self, files: &[OutputFile], format: Option<Format>) -> Outcome {
        let written = files.iter().map(|file| self.write_relation(file, format));
        SharedFile::publish(written.collect::<Outcome<_>>()?, self.network)
    }

    fn write_relation(
        &mut self,
        OutputFile { rel, stem, header }: &OutputFile,
        format: Option<Format>,
    ) -> Outcome<SharedFile> {
        let Self { database, network, tuning, guard } = self;
        let (program, pool) = (database.program.clone(), database.pool().clone());
        let mut sorter = Sorter::new(database, network, (program.members(*rel), &[]), tuning.sort_rows, true)?;
        let format =
            format.unwrap_or(if network.any(sorter.dictionary.has_facts())? { Format::Slog } else { Format::Tsv });
        let (has_numbers, signature) =
            (network.any(sorter.dictionary.has_numbers())?, &program.relation(*rel).signature);
        let mut file = SharedFile::create(&stem.with_added_extension(format.extension()), network)?;
        let header = format.header(header).filter(|_| network.is_leader()).unwrap_or_default();
        file.append(&[header.as_bytes()], network, &pool)?;
        // Kept for their pages.
        let mut spare = Vec::<Vec<u8>>::new();
        while let Some(mut pass) = sorter.pass(database, network)? {
            let dictionary = pass.dictionary.clone();
            let pieces = pieces(&mut pass, signature.arity);
            let counts = network.reduce(pieces.len(), |counts| counts)?;
            let is_first_rank = counts.iter().take(network.rank()).all(|&count| count == 0);
            // With other writers, a rank's place in the file depends on all that those before it have.
            let at_once = if sorter.receivers == 1 { PIECES_PER_THREAD * pool.threads() } else { usize::MAX };
            let (at_once, most) = network.reduce((), |_| (at_once, counts.into_iter().max().unwrap_or(0)))?;
            let printer = |_| Printer::new(&dictionary, format, &signature.name, signature.arity);
            let mut printers = Vec::from_iter((0..pool.threads()).map(printer));
            for first in (0..most).step_by(at_once) {
                network.check(guard)?;
                let starts_file = is_first_rank && file.length == 0;
                let some = pieces.iter().skip(first).take(at_once);
                let mut texts = Vec::from_iter(some.map(|&it| (it, spare.pop().unwrap_or_default())));
                texts.iter_mut().for_each(|(_, text)| text.clear());
                if let Some((piece, text)) = texts.first_mut().filter(|_| starts_file) {
                    *text = piece.take_first_line(format, &signature.name, has_numbers).into();
                }
                pool.for_each_with(usize::MAX, &mut printers, &mut texts, |printer, (piece, text)| {
                    printer.print(piece.codes, text);
                });
                file.append(&Vec::from_iter(texts.iter().map(|(_, text)| &text[..])), network, &pool)?;
                spare.extend(texts.into_iter().map(|(_, text)| text));
            }
        }
        file.close(false)?;
        Ok(file)
    }
}
