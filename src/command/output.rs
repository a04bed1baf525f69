//! What a run prints and writes.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;

use slog_engine::{OutputFile, Page};
use slog_formats::names::file_stem;
use slog_formats::output::Format;
use slog_frontend::core::{Program, RelId};
use slog_frontend::module::SharedNotation;
use slog_frontend::term::{Signature, Terms, Value};
use slog_frontend::{Query, nearest};

use super::arguments::{self, Run};
use super::{Stop, print, say};
use crate::{Engine, Error};

/// The relations that `--output` names.
pub fn select(program: &Program, run: &Run) -> Result<BTreeSet<RelId>, Error> {
    let listed =
        || program.ids().filter(|&rel| program.relation(rel).listed).map(|rel| (rel, &program.relation(rel).signature));
    let mut selected = BTreeSet::new();
    for name in &run.output {
        let found: Vec<RelId> = listed()
            .filter(|(_, signature)| signature.name == *name || signature.to_string() == *name)
            .map(|(rel, _)| rel)
            .collect();
        if found.is_empty() {
            let near = nearest(name, listed().map(|(_, signature)| signature.name.as_str()))
                .map(|near| format!("; did you mean `{near}`?"));
            return Err(Error::new(format!(
                "--output: the program has no relation `{name}`{}",
                near.unwrap_or_default()
            )));
        }
        selected.extend(found);
    }
    Ok(selected)
}

/// Before the run, so that a mistyped path does not cost its results.
pub fn check_destinations(run: &Run, is_souffle: bool) -> Result<(), Error> {
    let cannot =
        |path: &Path, cause: &dyn std::fmt::Display| Error::new(format!("cannot write {}: {cause}", path.display()));
    run.output_dir
        .iter()
        .filter(|folder| !is_souffle || *folder != Path::new("-"))
        .try_for_each(|folder| std::fs::create_dir_all(folder).map_err(|error| cannot(folder, &error)))?;
    for file in run.save.iter().chain(&run.stats) {
        if file.is_dir() {
            return Err(cannot(file, &"it is a folder"));
        }
        if file.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
            return Err(cannot(file, &"its folder does not exist"));
        }
    }
    Ok(())
}

pub fn deliver(engine: &mut Engine, run: &Run, selected: &BTreeSet<RelId>) -> Result<(), Stop> {
    let listed = engine.listed();
    if let Some(path) = &run.save {
        engine.cluster.save(path, listed.clone()).map_err(Error::failed)?;
    }
    let chosen: Vec<RelId> = listed.into_iter().filter(|rel| selected.is_empty() || selected.contains(rel)).collect();
    let analysis = engine.analysis().filter(|_| run.obeys_directives());
    if let Some(analysis) = &analysis {
        super::souffle::write_outputs(engine, analysis, run.output_dir.as_deref())?;
    } else if let Some(folder) = &run.output_dir {
        write_files(engine, folder, chosen.clone(), !selected.is_empty(), run)?;
    }
    if !run.query.is_empty() {
        print_answers(engine, &engine.draft.compiled.queries.clone(), run.format, run.output_header)
    } else if run.dump || (!selected.is_empty() && run.output_dir.is_none()) {
        let whole =
            |answers: RelId| Query { answers, clauses: vec![engine.program().relation(answers).signature.clone()] };
        print_answers(engine, &chosen.into_iter().map(whole).collect::<Vec<_>>(), run.format, run.output_header)
    } else if analysis.is_some() {
        Ok(())
    } else {
        print(
            engine
                .sizes(engine.listed())
                .iter()
                .map(|relation| format!("{}/{}\t{}\n", relation.name, relation.arity, relation.count))
                .collect::<String>(),
        )
    }
}

fn write_files(
    engine: &mut Engine,
    folder: &Path,
    mut relations: Vec<RelId>,
    is_chosen: bool,
    run: &Run,
) -> Result<(), Error> {
    let program = engine.program();
    let derived: BTreeSet<RelId> = program
        .rules()
        .flat_map(|rule| &rule.heads)
        .map(|head| head.rel)
        .chain(program.ids().filter(|&rel| program.relation(rel).is_equivalence))
        .collect();
    // A rule of the compiler's own makes members of the given facts.
    let is_only_given = |rel: RelId| {
        program.relation(rel).has_drafts()
            && program.rules().flat_map(|rule| &rule.heads).filter(|head| head.rel == program.members(rel)).count() == 1
    };
    relations.retain(|&rel| is_chosen || !is_only_given(rel));
    relations.retain(|rel| is_chosen || derived.is_empty() || derived.contains(&program.members(*rel)));
    let all: Vec<Signature> = engine.listed().iter().map(|&rel| program.relation(rel).signature.clone()).collect();
    let path = |rel: RelId| {
        let (stem, is_whole) = file_stem(&program.relation(rel).signature, &all);
        if !is_whole {
            say(format_args!(
                "note: the name {} is too long for a file, which is called {stem}\n",
                program.relation(rel).signature
            ));
        }
        let header = engine.column_names(std::slice::from_ref(&program.relation(rel).signature));
        OutputFile { rel, stem: folder.join(stem), header: header.filter(|_| run.output_header).unwrap_or_default() }
    };
    let files = relations.into_iter().map(path).collect();
    engine.cluster.write(files, run.format.map(Format::from)).map_err(Error::failed)
}

/// An answer with several facts is still one line.
fn write_answer(
    text: &mut String,
    query: &Query,
    (format, notation): (Format, &SharedNotation),
    terms: &Terms,
    row: &[Value],
) {
    let (open, separator, close) = match format {
        Format::Tsv | Format::Csv => return format.write(text, terms, "", row, false),
        Format::Jsonl if query.clauses.len() > 1 => ("[", ",", "]"),
        _ => ("", " ", ""),
    };
    for (at, (name, fields)) in query.split(row).enumerate() {
        text.push_str(if at == 0 { open } else { separator });
        match notation
            .as_ref()
            .and_then(|it| it.fact(name, &Vec::from_iter(fields.iter().copied().map(Some)), terms, usize::MAX))
        {
            Some(fact) => text.push_str(&fact),
            None => format.write(text, terms, name, fields, false),
        }
    }
    text.push_str(close);
}

/// Gives `take` the text, a piece at a time.
pub fn write_answers(
    engine: &mut Engine,
    query: &Query,
    format: Option<arguments::Format>,
    has_header: bool,
    mut take: impl FnMut(&str) -> ControlFlow<()> + Send,
) -> Result<(), Error> {
    let notation = engine.draft.compiled.notation.clone().filter(|_| format.is_none());
    let format = format.map_or(Format::Slog, Format::from);
    let header = engine.column_names(&query.clauses).filter(|_| has_header).and_then(|names| format.header(&names));
    if take(&header.unwrap_or_default()).is_break() || engine.cluster.count(query.answers) == 0 {
        return Ok(());
    }
    let write =
        |text: &mut String, terms: &Terms, row: &[Value]| write_answer(text, query, (format, &notation), terms, row);
    engine
        .cluster
        .render(Page::all(query.answers), |piece| piece.text(write), |text| take(&text))
        .map_err(Error::failed)
}

pub fn print_answers(
    engine: &mut Engine,
    queries: &[Query],
    format: Option<arguments::Format>,
    has_header: bool,
) -> Result<(), Stop> {
    let mut out = std::io::stdout();
    for query in queries {
        let mut written = Ok(());
        write_answers(engine, query, format, has_header, |text| {
            written = out.write_all(text.as_bytes());
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        written?;
    }
    Ok(out.flush()?)
}
