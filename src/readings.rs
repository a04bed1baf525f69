//! Says how the cells of each table are to be read: as the program declares, or as numbers where its rules need them.

use std::collections::BTreeMap;

use slog_formats::DataFile;
use slog_frontend::Script;
use slog_frontend::builtin::Sort;
use slog_frontend::core::Program;
use slog_frontend::declarations::Column;
use slog_frontend::flow::numeric_columns;
use slog_frontend::term::Signature;

/// For each relation that is not simply read as its cells are spelt.
pub struct Readings(BTreeMap<Signature, Vec<Column>>);

impl Readings {
    /// A script that does not compile has only its declarations.
    pub fn of(script: &Script, program: Option<&Program>) -> Self {
        let declared = script.declarations.columns.iter().map(|it| (it.signature.clone(), it.columns.clone()));
        let mut readings = BTreeMap::from_iter(declared);
        for (program, (rel, column)) in
            program.into_iter().flat_map(|it| numeric_columns(it).into_iter().map(move |found| (it, found)))
        {
            let signature = &program.relation(rel).signature;
            let undeclared = || vec![Column { name: String::new(), sort: Sort::Any }; signature.arity];
            // A call that opens a fact has the fact itself as one more argument.
            let column = readings.entry(signature.clone()).or_insert_with(undeclared).get_mut(column);
            column.filter(|column| column.sort == Sort::Any).into_iter().for_each(|column| column.sort = Sort::Number);
        }
        Self(readings)
    }

    pub fn apply(&self, file: &mut DataFile) {
        let own = self.0.range(Signature::new(&file.relation, 0)..=Signature::new(&file.relation, usize::MAX));
        file.readings = own.rev().map(|(_, columns)| columns.clone()).collect();
    }
}
