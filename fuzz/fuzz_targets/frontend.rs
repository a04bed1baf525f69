//! Any text is refused with messages that can be shown, or compiles to rules that can all be planned.

#![no_main]

use slog_frontend::Script;
use slog_frontend::binding::Binder;
use slog_frontend::core::Program;
use slog_frontend::plan::{Catalog, Home, Index, Planner, Stats, layouts};

fn plan(program: &Program, is_distributed: bool) {
    let mut catalog = Catalog::default();
    for (rel, layout) in program.ids().zip(layouts(program)) {
        let relation = program.relation(rel);
        let (columns, vector) = if relation.keyed {
            (relation.signature.arity, None)
        } else {
            (relation.signature.arity.max(1), Some(layout.vector))
        };
        let coarse = vector.is_some() && layout.partition == [layout.vector];
        let home = if is_distributed && columns > 0 {
            Home::Hashed { columns: layout.partition, coarse, split: false }
        } else {
            Home::Root
        };
        let table = catalog.new_table();
        catalog.indexes.push(vec![Index { table, rel, columns, vector, home }]);
        catalog.links.push(Vec::new());
    }
    let guess = |rel| {
        (rel, Stats { facts: 900.0, distinct: vec![40.0; catalog.primary(rel).columns.max(1)], ..Stats::default() })
    };
    let (stats, binder) = (&program.ids().map(guess).collect(), Binder::new(&program.computed));
    let mut planner =
        Planner { program, catalog: &mut catalog, stats, word_of: &|_| 32, ranks: 2, is_distributed, binder };
    program.rules().take(20).for_each(|rule| _ = planner.rule(rule, None, false).kernel.to_string());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut script, text) = (Script::default(), String::from_utf8_lossy(bytes));
    let added = script.add(vec![("fuzz".into(), text.to_string(), None)], &|_| Err("no files".into()));
    let messages = added.and_then(|_| script.compile(&[])).map_or_else(
        |errors| errors,
        |compiled| {
            plan(&compiled.program, bytes.len().is_multiple_of(2));
            compiled.warnings
        },
    );
    messages.iter().take(8).for_each(|message| assert!(message.render(&script.sources).starts_with("fuzz:")));
    _ = Script::default().ask(&text);
});
