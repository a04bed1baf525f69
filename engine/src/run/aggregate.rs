//! Folds a finished relation. Each rank folds its own facts, and each group's totals then meet on one rank.

use rustc_hash::FxHashMap;
use slog_frontend::builtin::Fold;
use slog_frontend::core::Aggregate;
use slog_frontend::term::Value;
use slog_rt::keys::LARGE_INT;
use slog_rt::partition;
use slog_rt::store::Node;
use slog_rt::word::Word;

use super::unit::overflow;
use crate::Outcome;
use crate::data::Dealer;
use crate::rank::Rank;

struct Totals(Fold, FxHashMap<Vec<Word>, i128>);

impl Totals {
    #[inline]
    fn add(&mut self, group: &[Word], term: i128) {
        match self.1.get_mut(group) {
            Some(total) => *total = self.0.combine(*total, term),
            None => _ = self.1.insert(group.to_vec(), term),
        }
    }
}

impl Rank {
    pub(super) fn aggregate(&mut self, aggregate: &Aggregate) -> Outcome {
        let mut totals = self.fold_own(aggregate)?;
        if self.is_distributed {
            let mut parcels = vec![Vec::new(); self.exchange.size()];
            for (group, total) in totals.1.drain() {
                let owner = partition::owner(partition::bucket(partition::hash(group.iter().copied())), parcels.len());
                parcels[owner].extend(group.into_iter().chain(bytemuck::cast::<i128, [u32; 4]>(total)));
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
        let rows =
            totals.1.into_iter().map(|(group, total)| Some((group, in_range(total)?))).collect::<Option<Vec<_>>>();
        let rows = rows.ok_or_else(|| overflow(aggregate.origin))?;
        self.persist(|store| rows.iter().filter(|(_, total)| store.int(*total).is_none()).count() == 0)?;
        let (mut dealer, store) = (Dealer::new(self.exchange.size()), &mut self.machine.store);
        for (mut row, total) in rows {
            row.extend(store.int(total));
            dealer.put_row(store, self.catalog.primary(aggregate.result), &row);
        }
        dealer.deliver(self)
    }

    fn fold_own(&mut self, aggregate: &Aggregate) -> Outcome<Totals> {
        let (mut totals, mut group) = (Totals(aggregate.fold, FxHashMap::default()), Vec::new());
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
        match aggregate.fold {
            Fold::Count if !aggregate.group.contains(&view.vector) => {
                let mut row = vec![0; view.columns];
                for (record, key) in view.records().filter_map(|record| Some((record, view.key(record)?))) {
                    let mut count = 0;
                    view.chunks(record, |chunk| count += u64::from((chunk as u32).count_ones()));
                    view.spread_key(key, &mut row, |word| word);
                    add(&row, count.into());
                }
            }
            Fold::Count => view.for_each_row(|row| add(row, 1)),
            _ => view.for_each_row(|row| {
                if let Some(Node::Int(n)) = self.machine.store.node(row[row.len() - 1]) {
                    add(row, n.into());
                }
            }),
        }
        Ok(totals)
    }
}
