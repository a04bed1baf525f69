//! Folds a finished relation. Each thread folds some facts, and each group's totals then meet on one thread of one rank.

use crossbeam_utils::CachePadded;
use rustc_hash::FxHashMap;
use slog_frontend::core::Aggregate;
use slog_frontend::fold::{Fold, Total};
use slog_kernels::Site;
use slog_numbers::Number;
use slog_rt::net::exchange::{decode, encode};
use slog_rt::partition;
use slog_rt::set::Chunk;
use slog_rt::store::Store;
use slog_rt::table::{Records, Shape};
use slog_rt::word::{Limb, Width, Word, tagged_key};
use slog_threads::Pool;

use crate::database::Database;
use crate::failure::{Outcome, overflow};
use crate::network::Network;
use crate::placement::RowRouter;
use crate::view::View;

/// For each row, the number of its group, and the numbers that follow that.
#[derive(Default)]
struct Results {
    groups: Vec<u32>,
    numbers: Vec<Number>,
}

struct Totals {
    fold: Fold,
    /// Numbers the groups.
    groups: Records,
    totals: Vec<Total>,
}

impl Totals {
    fn new(aggregate: &Aggregate, width: Width) -> Self {
        let groups = Records::new(Shape::new(aggregate.group.len(), width, false));
        Self { fold: aggregate.fold, groups, totals: Vec::new() }
    }

    #[inline]
    fn add(&mut self, group: &[Limb], term: Number) {
        match self.totals.get_mut(self.groups.upsert(group, &Pool::default()) as usize) {
            Some(total) => self.fold.add(total, term),
            None => self.totals.push(self.fold.of(term)),
        }
    }

    fn add_step(&mut self, group: &[Limb], key: Number, term: Number) {
        let number = self.groups.upsert(group, &Pool::default()) as usize;
        if number == self.totals.len() {
            self.totals.push(Total::NO_STEPS);
        }
        self.totals[number].add_step(key, term);
    }

    fn absorb(&mut self, group: &[Limb], part: Total) {
        match self.totals.get_mut(self.groups.upsert(group, &Pool::default()) as usize) {
            Some(total) => self.fold.merge(total, part),
            None => self.totals.push(part),
        }
    }

    fn merge(mut self, other: Self) -> Self {
        other.totals.into_iter().zip(0..).for_each(|(total, group)| self.absorb(other.groups.key(group), total));
        self
    }

    /// Unless a total is too large.
    fn results(&self) -> Option<Results> {
        let mut results = Results::default();
        for (total, group) in self.totals.iter().zip(0..) {
            self.fold.results(total, |numbers| {
                results.groups.push(group);
                results.numbers.extend_from_slice(numbers);
            })?;
        }
        Some(results)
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

fn fold_piece(store: &Store, aggregate: &Aggregate, view: &View, (parts, site): &mut (Vec<Totals>, Site)) {
    let (fold, mut row, mut group) = (aggregate.fold, vec![0; view.columns], Vec::new());
    let (last, count) = (view.columns - 1, parts.len());
    let mut term = |word: Word| {
        let term = if fold == Fold::Count { Some(Number::Int(1)) } else { store.values.number(word) };
        if term.is_some() {
            site.has_fitted = 1
        } else {
            site.note_misfit(tagged_key(word))
        }
        term
    };
    let spell = |row: &[Word], group: &mut Vec<Limb>| {
        group.clear();
        store.width().extend(group, aggregate.group.iter().map(|&column| row[column]));
    };
    if let Fold::Running(_) = fold {
        return view.for_each_row(|row| {
            spell(row, &mut group);
            if let (Some(key), Some(term)) = (term(row[last - 1]), term(row[last])) {
                parts[owner(&group, count)].add_step(&group, key, term);
            }
        });
    }
    if aggregate.group.contains(&view.vector) {
        return view.for_each_row(|row| {
            spell(row, &mut group);
            term(row[last]).into_iter().for_each(|term| parts[owner(&group, count)].add(&group, term));
        });
    }
    // All of a record's facts are in one group, and often so are the next record's. It is looked up once for them all.
    let (mut total, mut of_shared) = (None::<Total>, FxHashMap::default());
    for (record, key) in view.groups() {
        view.spread_key(key, &mut row, |word| word);
        let is_same = |(word, &column): (Word, &usize)| word == row[column];
        if total.is_none() || !store.width().row(&group).words().zip(&aggregate.group).all(is_same) {
            total.take().into_iter().for_each(|total| parts[owner(&group, count)].absorb(&group, total));
            spell(&row, &mut group);
        }
        let same_term = Some(row[last]).filter(|_| last != view.vector && fold != Fold::Count);
        let mut fold_set = |mut total: Option<Total>| {
            let mut include = |term| match &mut total {
                Some(total) => fold.add(total, term),
                None => total = Some(fold.of(term)),
            };
            view.chunks(record, |chunk| match fold {
                Fold::Count => include(Number::Int(chunk.mask().count_ones().into())),
                _ => chunk.words().for_each(|word| {
                    row[view.vector] = word;
                    term(row[last]).into_iter().for_each(&mut include);
                }),
            });
            total
        };
        // A set that many records share, as the members of a class do, is folded once.
        let Some(set) = view.shared_set(record) else {
            total = fold_set(total);
            continue;
        };
        match (&mut total, of_shared.entry((set, same_term)).or_insert_with(|| fold_set(None)).clone()) {
            (Some(total), Some(own)) => fold.merge(total, own),
            (total, own) => *total = total.take().or(own),
        }
    }
    total.into_iter().for_each(|total| parts[owner(&group, count)].absorb(&group, total));
}

/// This rank's totals, in parts that have no group in common.
fn fold_own(database: &Database, aggregate: &Aggregate) -> (Vec<Totals>, Site) {
    let (pool, mut pieces) = (database.pool(), database.view(aggregate.source, &[]).pieces());
    let parts = pieces.len().clamp(1, pool.threads());
    let mut by_thread = Vec::from_iter((0..pool.threads()).map(|_| CachePadded::<(Vec<Totals>, Site)>::default()));
    pool.for_each_with(parts, &mut by_thread, &mut pieces, |own, piece| {
        own.0.resize_with(parts, || Totals::new(aggregate, database.store.width()));
        fold_piece(&database.store, aggregate, piece, own);
    });
    let site =
        by_thread.iter().map(|own| own.1).max_by_key(|site| (site.has_fitted, site.has_misfit)).unwrap_or_default();
    let by_part = (0..parts).map(|_| Vec::from_iter(by_thread.iter_mut().filter_map(|own| own.0.pop())));
    (pool.map(by_part, |same| same.into_iter().reduce(Totals::merge)).into_iter().flatten().collect(), site)
}

fn exchange(network: &mut Network, aggregate: &Aggregate, width: Width, own: Vec<Totals>) -> Outcome<Totals> {
    let (mut parcels, mut totals) = (vec![Vec::new(); network.size()], Totals::new(aggregate, width));
    for (group, total) in
        own.iter().flat_map(|part| (0..).map(|group| part.groups.key(group)).take(part.totals.len()).zip(&part.totals))
    {
        parcels[owner(group, network.size())].push((group, total));
    }
    for parcel in network.all_to_all(parcels.iter().map(encode).collect(), 0)?.0.iter().filter(|it| !it.is_empty()) {
        decode::<Vec<(Vec<Limb>, Total)>>(parcel).into_iter().for_each(|(group, total)| totals.absorb(&group, total));
    }
    Ok(totals)
}

/// Returns what it has met.
pub fn aggregate(database: &mut Database, network: &mut Network, aggregate: &Aggregate) -> Outcome<Site> {
    network.fetch_values(database, aggregate.source, aggregate.fold.operands())?;
    let (mut parts, site) = fold_own(database, aggregate);
    if database.is_distributed {
        parts = vec![exchange(network, aggregate, database.store.width(), parts)?];
    }
    let results: Option<Vec<Results>> = database.pool().map(&parts, Totals::results).into_iter().collect();
    let results = results.ok_or_else(|| overflow(aggregate.origin))?;
    let (mut rows, width) = (Vec::new(), database.store.width());
    let columns = database.program.relation(aggregate.result).signature.arity;
    network.persist(&mut database.store, |store| {
        // A number whose key has been asked of another rank leaves its row short.
        rows = store.pool.map(parts.iter().zip(&results), |(part, Results { groups, numbers })| {
            let mut cells = Vec::with_capacity(columns * groups.len());
            for (&group, numbers) in groups.iter().zip(numbers.chunks(columns - aggregate.group.len())) {
                cells.extend(width.row(part.groups.key(group)).words());
                cells.extend(numbers.iter().filter_map(|&number| store.values.word(number)));
            }
            cells
        });
        rows.iter().zip(&results).all(|(cells, results)| cells.len() == columns * results.groups.len())
    })?;
    let mut router = RowRouter::new(network.size());
    let parts = Vec::from_iter(rows.into_iter().map(|cells| (cells.len() / columns, cells.into())));
    router.put(database, aggregate.result, parts, |_| |word| word);
    router.deliver(database, network).map(|()| site)
}
