//! Frees the tables that no later stratum needs, and the indexes that none needs soon.

use slog_frontend::core::{Program, RelId, Rule};

use crate::database::Database;
use crate::settings::Settings;

/// A relation's copies and links are not kept through more strata than this that do not read it.
const LONGEST_WAIT: usize = 4;

pub struct Lifetimes {
    /// By stratum: the relations that it is the last to use for a while, and whether their facts can go with their indexes.
    ends: Vec<Vec<(RelId, bool)>>,
}

impl Lifetimes {
    pub fn new(program: &Program, settings: &Settings) -> Self {
        let (mut last_user, mut ends) = (vec![None; program.relations.len()], vec![Vec::new(); program.strata.len()]);
        for (number, stratum) in program.strata.iter().enumerate() {
            let folded = stratum.aggregates.iter().flat_map(|it| [it.source, it.result]);
            let paused = stratum.pauses.iter().flat_map(|it| [it.source, it.result]);
            let used = stratum.all_rules().flat_map(Rule::reads).chain(stratum.written()).chain(folded).chain(paused);
            for rel in used {
                let before = last_user[rel.index()].replace(number);
                before
                    .filter(|before| number - before > LONGEST_WAIT)
                    .inspect(|&before| ends[before].push((rel, false)));
            }
        }
        // Any word may be the identity of a keyed fact, and a lattice's tables are read again to check it.
        let may_go = |rel| settings.wanted.is_some() && !program.relation(rel).keyed && program.lattices.is_empty();
        let mut goes = Vec::from_iter(program.ids().map(may_go));
        let wanted = settings.wanted.iter().flatten().map(|&rel| program.members(rel));
        wanted.chain(program.contradictions.iter().map(|it| it.witness)).for_each(|rel| goes[rel.index()] = false);
        for (rel, last) in program.ids().zip(last_user) {
            last.inspect(|&number| ends[number].push((rel, goes[rel.index()])));
        }
        Self { ends }
    }

    /// A relation's account keeps its size.
    pub fn release(&self, database: &mut Database, stratum: usize) {
        for &(rel, goes) in &self.ends[stratum] {
            database.drop_derived(rel, |_| true);
            if goes {
                database.renew(&database.catalog.primary(rel).clone());
            }
            database.primary_mut(rel).forget_keys();
        }
    }
}
