//! Any text is refused with messages that can be shown, or compiles to rules that can all be planned.

#![no_main]

use slog_frontend::Script;
use slog_frontend::core::{Arg, Program, Rule};
use slog_frontend::plan::ir::CHUNK_GRAIN;
use slog_frontend::plan::{Catalog, Deal, Home, Index, Planner, Request, Stats, layouts};

fn plan(program: &Program, is_distributed: bool) {
    let mut catalog = Catalog::default();
    for (rel, layout) in program.ids().zip(layouts(program)) {
        let mut index = Index::primary(catalog.new_table(), rel, program.relation(rel), &layout);
        if is_distributed && index.columns > 0 && !program.relation(rel).has_drafts() {
            let column = layout.most_joined.unwrap_or(0);
            index.home = Home::Hashed {
                columns: vec![column],
                deal: Deal { grain: CHUNK_GRAIN * u32::from(index.vector == Some(column)), first_rank: 0 },
                split: false,
            };
        }
        catalog.indexes.push(vec![index]);
        catalog.links.push(Vec::new());
    }
    let guess = |rel| {
        (rel, Stats { facts: 900.0, distinct: vec![40.0; catalog.primary(rel).columns.max(1)], ..Stats::default() })
    };
    let stats = program.ids().map(guess).collect();
    let all_rules = program.rules().chain(program.computed.iter().flat_map(|computed| &computed.rules));
    let words = all_rules.flat_map(Rule::args).chain([&Arg::Int(0)]).map(|arg| (arg.clone(), 32)).collect();
    for rule in program.rules().take(20) {
        let planner = Planner::new(program, &catalog, &stats, &words, &[], 2, is_distributed);
        let mut planned = planner.rule(Request {
            rule,
            start: None,
            shunned: None,
            is_delta: false,
            is_costly: true,
            is_thorough: false,
            spent: 0,
        });
        planned.enter(&mut catalog);
        _ = planned.kernel.to_string();
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut script, text) = (Script::default(), String::from_utf8_lossy(bytes));
    let added =
        script.add(vec![("fuzz".into(), text.to_string(), None)], &|_| Err("no files".into()), &Default::default());
    let messages = added.and_then(|_| script.compile(&[], true)).map_or_else(
        |errors| errors,
        |compiled| {
            plan(&compiled.program, bytes.len().is_multiple_of(2));
            compiled.warnings
        },
    );
    messages.iter().take(8).for_each(|message| assert!(message.render(&script.sources).starts_with("fuzz:")));
    _ = Script::default().ask(&text);
});
