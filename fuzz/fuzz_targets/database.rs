//! Any bytes are read as a database, or refused. They are also tried as blocks with good checksums, to get past those.

#![no_main]

use slog_formats::database::{Block, Database, Directory, Lexicon, StoredRelation, ending, header};
use slog_frontend::term::Value;

fn read(bytes: Vec<u8>) {
    let batches = Database::from_bytes(bytes).and_then(|database| database.read(|_| true, 0, 1, &Default::default()));
    for batch in batches.into_iter().flatten() {
        batch.tables().flat_map(|(_, rows)| rows.cells.iter()).for_each(|cell| _ = batch.terms.abridge(cell));
        (0..batch.terms.node_count()).for_each(|node| _ = batch.terms.abridge(Value::node(node)));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes.to_vec());
    let &[term_count, row_count, cut, ref blocks @ ..] = bytes else { return };
    let ((terms, rows), start) = (blocks.split_at(blocks.len().min(cut.into())), header().len() as u64);
    let relation = StoredRelation {
        name: "r".into(),
        arity: 2,
        blocks: vec![Block::of(rows, start + terms.len() as u64, row_count.into())],
    };
    let tags = vec![("f".into(), 1), ("$cons".into(), 2), ("$nil".into(), 0)];
    let directory = Directory {
        label: String::new(),
        lexicons: vec![Lexicon { tags, terms: Block::of(terms, start, term_count.into()), depth: None }],
        relations: vec![relation],
    };
    read([&header(), blocks, &ending(&directory, start + blocks.len() as u64)].concat());
});
