//! Finds orders for a table's values in which those that occur together are neighbours.

use std::ops::Range;

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;
use slog_frontend::batch::Rows;
use slog_frontend::term::Value;
use slog_rt::set::BLOCK_BITS;
use slog_threads::Pool;

/// How many lists are worth another thread.
const LIST_GRAIN: usize = 1 << 12;
/// Giving integers keys pays only if their sets may come to many chunks for each row of input.
const LEAST_CHUNKS_PER_ROW: usize = 16;

/// Lists of numbers, by number.
struct Lists {
    starts: Vec<u32>,
    items: Vec<u32>,
}

impl Lists {
    fn new(count: usize, owners: &[u32], items: &[u32]) -> Self {
        let mut starts = vec![0; count + 1];
        owners.iter().for_each(|&owner| starts[owner as usize] += 1);
        (0..count).for_each(|at| starts[at + 1] += starts[at]);
        let mut sorted = vec![0; items.len()];
        for (&owner, &item) in owners.iter().zip(items).rev() {
            starts[owner as usize] -= 1;
            sorted[starts[owner as usize] as usize] = item;
        }
        Self { starts, items: sorted }
    }

    fn count(&self) -> usize {
        self.starts.len() - 1
    }

    fn of(&self, owner: u32) -> &[u32] {
        &self.items[self.starts[owner as usize] as usize..self.starts[owner as usize + 1] as usize]
    }

    /// How many chunks the lists would take as sets, with each item at the given place.
    fn chunks(&self, place: impl Fn(u32) -> i64 + Sync, pool: &Pool) -> usize {
        let count = |owners: Range<usize>| {
            let (places, mut blocks) = (|owner| self.of(owner as u32).iter().map(|&item| place(item)), Vec::new());
            owners.map(|owner| count_blocks(places(owner), &mut blocks)).sum::<usize>()
        };
        pool.map(pool.cut(0..self.count(), LIST_GRAIN), count).into_iter().sum()
    }
}

fn count_blocks(places: impl Iterator<Item = i64>, blocks: &mut Vec<i64>) -> usize {
    blocks.clear();
    blocks.extend(places.map(|place| place >> BLOCK_BITS));
    blocks.sort_unstable();
    blocks.dedup();
    blocks.len()
}

/// The values of one column of a table, in the order of the walk.
pub struct Walk {
    pub order: Vec<Value>,
    /// How many chunks the table takes in that order, and with its integers as they are.
    pub chunks: (usize, usize),
}

/// Numbers some values as they first appear: by an array if they lie close, which is several times as fast as a map.
pub fn numbers(cells: impl Iterator<Item = Value> + Clone) -> (Vec<u32>, Vec<Value>) {
    let position = |value: Value| value.as_node().map_or_else(|| value.as_int().unwrap_or(0), |node| node as i64);
    let (mut count, mut least, mut most, mut has_floats) = (0, i64::MAX, i64::MIN, false);
    for (cell, at) in cells.clone().map(|cell| (cell, position(cell))) {
        (count, least, most) = (count + 1, at.min(least), at.max(most));
        has_floats |= cell.as_packed().is_some();
    }
    if count == 0 {
        return Default::default();
    }
    let is_close = !has_floats && most.abs_diff(least) < 4 * count;
    let width = if is_close { most.abs_diff(least) as usize + 1 } else { 0 };
    let (mut array, mut map, mut values) = (vec![0; 2 * width], FxHashMap::default(), Vec::new());
    let number = |value: Value| {
        let known: &mut u32 = match is_close {
            true => &mut array[(position(value) - least) as usize + if value.as_int().is_some() { 0 } else { width }],
            false => map.entry(value).or_default(),
        };
        if *known == 0 {
            values.push(value);
            *known = values.len() as u32;
        }
        *known - 1
    };
    (cells.map(number).collect(), values)
}

/// For a table of two columns: walks breadth-first from each value, through a row's key, to the other values with that key.
/// On a mesh, whose own numbers run across the grain, that makes sets many times as dense.
pub fn walk(rows: &Rows, vector: usize, pool: &Pool) -> Walk {
    let ((key_of, keys), (value_of, values)) =
        pool.join(|| numbers(rows.column(1 - vector)), || numbers(rows.column(vector)));
    let (members, holders) =
        pool.join(|| Lists::new(keys.len(), &key_of, &value_of), || Lists::new(values.len(), &value_of, &key_of));
    let (integer, are_integers) =
        (|item: u32| values[item as usize].as_int(), values.iter().all(|value| value.as_int().is_some()));
    let as_given = || are_integers.then(|| members.chunks(|item| integer(item).unwrap_or(0), pool));
    let ((order, places), given) = pool.join(|| breadth_first(&members, &holders), as_given);
    let place = |item: u32| i64::from(places[item as usize]);
    let walked = members.chunks(place, pool);
    let given = given.unwrap_or_else(|| members.chunks(|item| integer(item).unwrap_or(place(item)), pool));
    Walk { order: order.into_iter().map(|value| values[value as usize]).collect(), chunks: (walked, given) }
}

/// The values in order, and the place of each.
fn breadth_first(members: &Lists, holders: &Lists) -> (Vec<u32>, Vec<u32>) {
    let (mut order, mut places) = (Vec::with_capacity(holders.count()), vec![u32::MAX; holders.count()]);
    let (mut is_opened, mut next) = (vec![false; members.count()], 0);
    for start in 0..holders.count() as u32 {
        let mut reach = |value: u32, order: &mut Vec<u32>| {
            if places[value as usize] == u32::MAX {
                places[value as usize] = order.len() as u32;
                order.push(value);
            }
        };
        reach(start, &mut order);
        while let Some(&value) = order.get(next) {
            for &key in holders.of(value).iter().filter(|&&key| !std::mem::replace(&mut is_opened[key as usize], true))
            {
                members.of(key).iter().for_each(|&member| reach(member, &mut order));
            }
            next += 1;
        }
    }
    (order, places)
}

/// For a graph, whose rows join two values of one domain: its values by connected component, if that packs them much
/// closer. What is reached from one value is seldom outside its component.
pub fn components(rows: &Rows) -> Option<Vec<Value>> {
    let (ends, values) = numbers(rows.column(0).chain(rows.column(1)));
    let mut joined = UnionFind::new(values.len());
    ends.iter().zip(&ends[rows.count..]).for_each(|(&from, &to)| _ = joined.union(from, to));
    let components = Lists::new(values.len(), &joined.into_labeling(), &Vec::from_iter(0..values.len() as u32));
    let (mut together, mut apart, mut blocks) = (0, 0, Vec::new());
    for members in (0..values.len() as u32).map(|label| components.of(label)) {
        let place = |&member: &u32| values[member as usize].as_int().unwrap_or(member.into());
        // Each member may come to have a set of all the others.
        together += members.len() * members.len().div_ceil(1 << BLOCK_BITS);
        apart += members.len() * count_blocks(members.iter().map(place), &mut blocks);
    }
    let is_large = apart > LEAST_CHUNKS_PER_ROW * rows.count;
    (is_large && apart > 3 * together).then(|| components.items.iter().map(|&member| values[member as usize]).collect())
}
