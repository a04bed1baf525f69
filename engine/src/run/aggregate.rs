//! Folds a finished relation. Each thread folds some facts, and each group's totals then meet on one thread of one rank.

use slog_frontend::builtin::Fold;
use slog_frontend::core::Aggregate;
use slog_frontend::term::Value;
use slog_rt::partition;
use slog_rt::set::Chunk;
use slog_rt::store::{Node, Store};
use slog_rt::table::{Records, Shape};
use slog_rt::values::keys::LARGE_INT;
use slog_rt::word::{Limb, Width, Word};
use slog_threads::Pool;

use crate::database::Database;
use crate::failure::{Outcome, overflow};
use crate::network::Network;
use crate::placement::RowRouter;
use crate::view::View;

struct Totals {
    fold: Fold,
    /// Numbers the groups.
    groups: Records,
    totals: Vec<i128>,
}

impl Totals {
    fn new(aggregate: &Aggregate, width: Width) -> Self {
        let groups = Records::new(Shape::new(aggregate.group.len(), width, false));
        Self { fold: aggregate.fold, groups, totals: Vec::new() }
    }

    #[inline]
    fn add(&mut self, group: &[Limb], term: i128) {
        match self.totals.get_mut(self.groups.upsert(group, &Pool::default()) as usize) {
            Some(total) => *total = self.fold.combine(*total, term),
            None => self.totals.push(term),
        }
    }

    fn iter(&self) -> impl Iterator<Item = (&[Limb], i128)> {
        self.totals.iter().zip(0..).map(|(&total, group)| (self.groups.key(group), total))
    }

    fn merge(mut self, other: Self) -> Self {
        other.iter().for_each(|(group, total)| self.add(group, total));
        self
    }
}

/// Which of so many owns a group.
#[inline]
fn owner(group: &[Limb], count: usize) -> usize {
    if count == 1 {
        0
    } else {
        partition::owner(partition::bucket(partition::hash(group.iter().map(|&limb| limb.into()))), count)
    }
}

fn fold_piece(store: &Store, aggregate: &Aggregate, view: &View, parts: &mut [Totals]) {
    let (fold, mut row, mut group) = (aggregate.fold, vec![0; view.columns], Vec::new());
    let mut add = |row: &[Word], term: i128| {
        group.clear();
        store.width().extend(&mut group, aggregate.group.iter().map(|&column| row[column]));
        parts[owner(&group, parts.len())].add(&group, term);
    };
    let term = |row: &[Word]| match fold {
        Fold::Count => Some(1),
        _ => match store.node(row[row.len() - 1]) {
            Some(Node::Int(n)) => Some(i128::from(n)),
            _ => None,
        },
    };
    if aggregate.group.contains(&view.vector) {
        return view.for_each_row(|row| term(row).into_iter().for_each(|term| add(row, term)));
    }
    // All of a record's facts are in one group, which is looked up once.
    for (record, key) in view.groups() {
        let mut total = None;
        let mut include = |term| total = Some(total.map_or(term, |total| fold.combine(total, term)));
        view.spread_key(key, &mut row, |word| word);
        view.chunks(record, |chunk| match fold {
            Fold::Count => include(chunk.mask().count_ones().into()),
            _ => chunk.words().for_each(|word| {
                row[view.vector] = word;
                term(&row).into_iter().for_each(&mut include);
            }),
        });
        total.into_iter().for_each(|total| add(&row, total));
    }
}

/// This rank's totals, in parts that have no group in common.
fn fold_own(database: &Database, aggregate: &Aggregate) -> Vec<Totals> {
    let (pool, mut pieces) = (database.pool(), database.view(aggregate.source, &[]).pieces());
    let parts = pieces.len().clamp(1, pool.threads());
    let mut by_thread: Vec<Vec<Totals>> = (0..pool.threads()).map(|_| Vec::new()).collect();
    pool.for_each_with(parts, &mut by_thread, &mut pieces, |own, piece| {
        own.resize_with(parts, || Totals::new(aggregate, database.store.width()));
        fold_piece(&database.store, aggregate, piece, own);
    });
    let by_part = (0..parts).map(|_| Vec::from_iter(by_thread.iter_mut().filter_map(Vec::pop)));
    pool.map(by_part, |same| same.into_iter().reduce(Totals::merge)).into_iter().flatten().collect()
}

fn exchange(network: &mut Network, aggregate: &Aggregate, width: Width, own: Vec<Totals>) -> Outcome<Totals> {
    let (mut parcels, mut totals) = (vec![Vec::new(); network.size()], Totals::new(aggregate, width));
    for (group, total) in own.iter().flat_map(Totals::iter) {
        parcels[owner(group, network.size())]
            .extend(group.iter().copied().chain(bytemuck::cast::<i128, [u32; 4]>(total)));
    }
    for partial in network
        .all_to_all(parcels, 0)?
        .0
        .iter()
        .flat_map(|parcel| parcel.chunks(aggregate.group.len() * width.limbs() + 4))
    {
        let (group, total) = partial.split_last_chunk::<4>().expect("a total follows its group");
        totals.add(group, bytemuck::cast(*total));
    }
    Ok(totals)
}

pub fn aggregate(database: &mut Database, network: &mut Network, aggregate: &Aggregate) -> Outcome {
    if aggregate.fold != Fold::Count && database.is_distributed {
        let (mut large, keys) = (Vec::new(), &database.store.values.keys);
        let view = database.view(aggregate.source, &[]);
        view.for_each_row(|row| large.extend(row.last().filter(|&&word| keys.tag(word) == LARGE_INT)));
        network.fetch_all(&mut database.store, &large)?;
    }
    let mut parts = fold_own(database, aggregate);
    if database.is_distributed {
        parts = vec![exchange(network, aggregate, database.store.width(), parts)?];
    }
    let fits = |total: &i128| i64::try_from(*total).is_ok_and(|total| Value::int(total).is_some());
    if !parts.iter().flat_map(|part| &part.totals).all(fits) {
        return Err(overflow(aggregate.origin));
    }
    let (mut rows, width, columns) = (Vec::new(), database.store.width(), aggregate.group.len() + 1);
    network.persist(&mut database.store, |store| {
        // A total whose key has been asked of another rank leaves its row short.
        rows = store.pool.map(&parts, |part| {
            let mut cells = Vec::with_capacity(columns * part.totals.len());
            part.iter().for_each(|(group, total)| {
                cells.extend(width.row(group).words().chain(store.values.int(total as i64)))
            });
            cells
        });
        rows.iter().zip(&parts).all(|(cells, part)| cells.len() == columns * part.totals.len())
    })?;
    let mut router = RowRouter::new(network.size());
    rows.iter().for_each(|cells| router.put(database, aggregate.result, cells.len() / columns, cells));
    router.deliver(database, network)
}
