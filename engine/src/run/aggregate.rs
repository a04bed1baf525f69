//! Folds a finished relation. Each rank folds its own facts, and each group's totals then meet on one rank.

use slog_frontend::builtin::Fold;
use slog_frontend::core::Aggregate;
use slog_frontend::term::Value;
use slog_rt::keys::LARGE_INT;
use slog_rt::partition;
use slog_rt::set::words;
use slog_rt::store::Node;
use slog_rt::table::{Shape, Table};
use slog_rt::word::Word;

use super::unit::overflow;
use crate::Outcome;
use crate::data::RowDealer;
use crate::rank::Rank;

struct Totals {
    fold: Fold,
    /// Numbers the groups.
    groups: Table,
    totals: Vec<i128>,
}

impl Totals {
    fn new(aggregate: &Aggregate) -> Self {
        let groups = Table::new(Shape { width: aggregate.group.len(), has_identities: true });
        Self { fold: aggregate.fold, groups, totals: Vec::new() }
    }

    #[inline]
    fn add(&mut self, group: &[Word], term: i128) {
        match self.totals.get_mut(self.groups.upsert(group) as usize) {
            Some(total) => *total = self.fold.combine(*total, term),
            None => self.totals.push(term),
        }
    }

    fn iter(&self) -> impl Iterator<Item = (&[Word], i128)> {
        self.totals.iter().zip(0..).map(|(&total, group)| (self.groups.key(group), total))
    }
}

impl Rank {
    pub(super) fn aggregate(&mut self, aggregate: &Aggregate) -> Outcome {
        let mut totals = self.fold_own(aggregate)?;
        if self.is_distributed {
            let mut parcels = vec![Vec::new(); self.exchange.size()];
            for (group, total) in std::mem::replace(&mut totals, Totals::new(aggregate)).iter() {
                let owner = partition::owner(partition::bucket(partition::hash(group.iter().copied())), parcels.len());
                parcels[owner].extend(group.iter().copied().chain(bytemuck::cast::<i128, [u32; 4]>(total)));
            }
            for partial in self
                .exchange
                .all_to_all(parcels, 0)?
                .0
                .iter()
                .flat_map(|parcel| parcel.chunks(aggregate.group.len() + 4))
            {
                let (group, total) = partial.split_last_chunk::<4>().expect("a total follows its group");
                totals.add(group, bytemuck::cast(*total));
            }
        }
        let in_range = |total: i128| i64::try_from(total).ok().filter(|&total| Value::int(total).is_some());
        let rows = totals.iter().map(|(group, total)| Some((group, in_range(total)?))).collect::<Option<Vec<_>>>();
        let rows = rows.ok_or_else(|| overflow(aggregate.origin))?;
        self.persist(|store| rows.iter().filter(|(_, total)| store.int(*total).is_none()).count() == 0)?;
        let (mut dealer, store, mut cells) =
            (RowDealer::new(self.exchange.size()), &mut self.machine.store, Vec::new());
        rows.iter().for_each(|&(group, total)| cells.extend(group.iter().copied().chain(store.int(total))));
        dealer.put(store, self.catalog.primary(aggregate.result), rows.len(), &cells);
        dealer.deliver(self)
    }

    fn fold_own(&mut self, aggregate: &Aggregate) -> Outcome<Totals> {
        let (mut totals, mut group) = (Totals::new(aggregate), Vec::new());
        let mut add = |row: &[Word], term: i128| {
            group.clear();
            group.extend(aggregate.group.iter().map(|&column| row[column]));
            totals.add(&group, term);
        };
        if aggregate.fold != Fold::Count && self.is_distributed {
            let (mut large, keys) = (Vec::new(), &self.machine.store.keys);
            self.view(aggregate.source, &[])
                .for_each_row(|row| large.extend(row.last().filter(|&&word| keys.tag(word) == LARGE_INT)));
            self.fetch_all(large)?;
        }
        let view = self.view(aggregate.source, &[]);
        let (store, fold, mut row) = (&self.machine.store, aggregate.fold, vec![0; view.columns]);
        let term = |row: &[Word]| match fold {
            Fold::Count => Some(1),
            _ => match store.node(row[row.len() - 1]) {
                Some(Node::Int(n)) => Some(i128::from(n)),
                _ => None,
            },
        };
        if aggregate.group.contains(&view.vector) {
            view.for_each_row(|row| term(row).into_iter().for_each(|term| add(row, term)));
            return Ok(totals);
        }
        // All of a record's facts are in one group, which is looked up once.
        for (record, key) in view.records().filter_map(|record| Some((record, view.key(record)?))) {
            let mut total = None;
            let mut include = |term| total = Some(total.map_or(term, |total| fold.combine(total, term)));
            view.spread_key(key, &mut row, |word| word);
            view.chunks(record, |chunk| match fold {
                Fold::Count => include((chunk as u32).count_ones().into()),
                _ => words(chunk).for_each(|word| {
                    row[view.vector] = word;
                    term(&row).into_iter().for_each(&mut include);
                }),
            });
            total.into_iter().for_each(|total| add(&row, total));
        }
        Ok(totals)
    }
}
