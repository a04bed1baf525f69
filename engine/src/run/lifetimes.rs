//! Frees the tables that no later stratum needs, and the slots of those that none needs soon.

use slog_frontend::core::{Program, RelId, Rule};
use slog_rt::table::TableId;

use crate::database::Database;
use crate::settings::Settings;

/// Slots are not kept through more strata than this that do not read their relation.
const LONGEST_WAIT: usize = 4;

/// What a relation gives up, with all that comes before it here.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    Slots,
    Indexes,
    Facts,
}

pub struct Lifetimes {
    /// By stratum: the relations that it is the last to use for a while.
    ends: Vec<Vec<(RelId, Loss)>>,
    /// By relation, whether only rules will ask about its facts.
    pub disposable: Vec<bool>,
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
                    .inspect(|&before| ends[before].push((rel, Loss::Slots)));
            }
        }
        // Any word may be the identity of a keyed fact, and a lattice's tables are read again to check it.
        let may_go = |rel| settings.wanted.is_some() && !program.relation(rel).keyed && program.lattices.is_empty();
        let mut disposable = Vec::from_iter(program.ids().map(may_go));
        let wanted = settings.wanted.iter().flatten().map(|&rel| program.members(rel));
        wanted
            .chain(program.contradictions.iter().map(|it| it.witness))
            .for_each(|rel| disposable[rel.index()] = false);
        for (rel, last) in program.ids().zip(last_user) {
            last.inspect(|&number| {
                ends[number].push((rel, if disposable[rel.index()] { Loss::Facts } else { Loss::Indexes }))
            });
        }
        settings.sized.iter().for_each(|&rel| disposable[program.members(rel).index()] = false);
        Self { ends, disposable }
    }

    /// A relation's account keeps its size. One may be in use by a later stratum already.
    pub fn release(&self, database: &mut Database, stratum: usize, is_in_use: impl Fn(RelId) -> bool) {
        for &(rel, loss) in self.ends[stratum].iter().filter(|(rel, _)| !is_in_use(*rel)) {
            database.drop_derived(rel, |_| loss >= Loss::Indexes);
            if loss == Loss::Facts {
                let old = database.renew(&database.catalog.primary(rel).clone());
                database.store.discard(old);
                database.accounts[rel.index()].is_freed = true;
            }
            let Database { catalog, store, .. } = database;
            let links = catalog.links[rel.index()].iter().map(|link| link.table);
            for table in catalog.indexes[rel.index()].iter().map(|index| index.table).chain(links) {
                store.table_mut(TableId(table)).forget_keys();
            }
        }
    }
}
