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
use crate::Outcome;
use crate::rank::Rank;

/// Each pass reads the whole relation, so past this many the ranges grow instead.
const MOST_PASSES: u64 = 64;
const ROWS_PER_WRITE: usize = 1 << 20;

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

fn decode(dictionary: &Dictionary, codes: &[u32], arity: usize, row: &mut Vec<Value>) {
    row.clear();
    row.extend(codes[..arity].iter().map(|&code| dictionary.value(code)));
}

impl Rank {
    fn holders(&self, rel: RelId) -> usize {
        if self.catalog.primary(rel).home == Home::Root { 1 } else { self.exchange.size() }
    }

    /// The dictionary for some facts, how many they are, and whether they hold small integers.
    fn survey(&mut self, rel: RelId, filter: &[(usize, Word)]) -> Outcome<(Dictionary, u64, bool)> {
        let mut census = Census::default();
        census.add(&self.view(rel, filter));
        let totals = self.sum(vec![census.facts, census.has_small_ints.into()])?;
        Ok((self.dictionary(&census, self.holders(rel), true)?, totals[0], totals[1] > 0))
    }

    pub fn visit(&mut self, page: &Page, visit: &mut dyn FnMut(&Terms, &[Value]) -> ControlFlow<()>) -> Outcome {
        let words = self.words_of(page.filter.iter().map(|(_, literal)| literal))?;
        let filter: Vec<(usize, Word)> =
            page.filter.iter().map(|(column, literal)| (*column, words[literal])).collect();
        let (dictionary, facts, _) = self.survey(page.rel, &filter)?;
        let passes =
            facts.div_ceil(self.tuning.sort_rows.min(page.wanted.max(1 << 14).saturating_mul(2))).clamp(1, MOST_PASSES);
        let mut sorter = Sorter::new(self, (page.rel, &filter), &dictionary, facts, passes, 1)?;
        let (arity, mut row) = (self.program.relation(page.rel).signature.arity, Vec::new());
        while let Some(codes) = sorter.pass(self)? {
            let flow = codes.chunks(arity.max(1)).try_for_each(|codes| {
                decode(&dictionary, codes, arity, &mut row);
                visit(&dictionary.terms, &row)
            });
            if self.exchange.any(flow.is_break())? {
                break;
            }
        }
        Ok(())
    }

    /// With no format, a relation that holds nested facts is written as Slog, and any other as TSV.
    pub fn write(&mut self, files: &[(RelId, PathBuf)], format: Option<Format>) -> Outcome {
        let written =
            files.iter().map(|(rel, stem)| self.write_relation(*rel, stem.clone(), format)).collect::<Outcome<_>>()?;
        SharedFile::publish(written, &mut self.exchange)
    }

    fn write_relation(&mut self, rel: RelId, mut path: PathBuf, format: Option<Format>) -> Outcome<SharedFile> {
        let (dictionary, facts, has_small_ints) = self.survey(rel, &[])?;
        let (terms, writers) = (&dictionary.terms, self.holders(rel));
        let is_nested = self
            .exchange
            .any(dictionary.values.last().is_some_and(|&last| matches!(terms.get(last), Term::Fact(..))))?;
        let has_integers = has_small_ints || dictionary.values.first().is_some_and(|first| first.as_int().is_some());
        let format = format.unwrap_or(if is_nested { Format::Slog } else { Format::Tsv });
        path.as_mut_os_string().push(format!(".{}", format.extension()));
        let mut file = SharedFile::create(&path, &mut self.exchange)?;
        let passes = facts.div_ceil(self.tuning.sort_rows * writers as u64).clamp(1, MOST_PASSES);
        let mut sorter = Sorter::new(self, (rel, &[]), &dictionary, facts, passes, writers)?;
        let (signature, mut row, mut text) = (self.program.relation(rel).signature.clone(), Vec::new(), String::new());
        while let Some(codes) = sorter.pass(self)? {
            let counts = self.exchange.reduce(codes.len(), |counts| counts)?;
            let mut is_first = file.length == 0 && counts.iter().take(self.exchange.rank()).all(|&count| count == 0);
            for (at, codes) in codes.chunks(signature.arity.max(1)).enumerate() {
                decode(&dictionary, codes, signature.arity, &mut row);
                let shielded = std::mem::take(&mut is_first) && could_pass_for_header(&row, has_integers);
                format.write(&mut text, terms, &signature.name, &row, shielded);
                text.push('\n');
                // With other writers, a rank's place in the file depends on all that those before it have.
                if self.exchange.size() == 1 && at % ROWS_PER_WRITE == ROWS_PER_WRITE - 1 {
                    file.append(std::mem::take(&mut text).as_bytes(), &mut self.exchange)?;
                }
            }
            file.append(text.as_bytes(), &mut self.exchange)?;
            text.clear();
        }
        file.close(false)?;
        Ok(file)
    }
}
