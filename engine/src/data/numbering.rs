//! Chooses an order in which to give the input's values their keys.
//!
//! Work is done a chunk at a time, so values that occur together should have neighbouring keys: first those of one domain,
//! and within it those that share a key. A breadth-first walk from each value, through a row's key, to the other values
//! with that key, finds those. On a mesh, whose own numbers run across the grain, it makes sets many times as dense.

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::core::{Callee, Literal, Program, RelId};
use slog_frontend::plan::Layout;
use slog_frontend::plan::domains::{Column, set_domains, set_sources};
use slog_frontend::term::{Rows, Value};
use slog_rt::set::BLOCK_BITS;
use slog_rt::word::SmallInts;

use super::Input;
use crate::Outcome;
use crate::rank::Rank;

/// Ordering costs some cache misses for each row, which a larger input is unlikely to repay.
const MOST_ROWS_ORDERED: usize = 1 << 21;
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

    fn of(&self, owner: u32) -> &[u32] {
        &self.items[self.starts[owner as usize] as usize..self.starts[owner as usize + 1] as usize]
    }

    /// How many chunks the lists would take as sets, with each item at the given place.
    fn chunks(&self, place: impl Fn(u32) -> i64) -> usize {
        let mut blocks = Vec::new();
        let count = |owner: usize| count_blocks(self.of(owner as u32).iter().map(|&item| place(item)), &mut blocks);
        (0..self.starts.len() - 1).map(count).sum()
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
struct Walk {
    order: Vec<Value>,
    /// How many chunks the table takes in that order, and with its integers as they are.
    chunks: (usize, usize),
}

/// Numbers some values as they first appear: by an array if they lie close, which is several times as fast as a map.
fn numbers(cells: impl Iterator<Item = Value> + Clone) -> (Vec<u32>, Vec<Value>) {
    let position = |value: Value| value.as_node().map_or_else(|| value.as_int().unwrap_or(0), |node| node as i64);
    let (count, least, most) = cells
        .clone()
        .map(position)
        .fold((0, i64::MAX, i64::MIN), |(count, least, most), at| (count + 1, at.min(least), at.max(most)));
    let is_close = count > 0 && most.abs_diff(least) < 4 * count;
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

fn column(rows: &Rows, column: usize) -> impl Iterator<Item = Value> + Clone {
    rows.cells.iter().copied().skip(column).step_by(rows.cells.len() / rows.count)
}

/// For a table of two columns.
fn walk(rows: &Rows, vector: usize) -> Walk {
    let ((key_of, keys), (value_of, values)) = (numbers(column(rows, 1 - vector)), numbers(column(rows, vector)));
    let (members, holders) = (Lists::new(keys.len(), &key_of, &value_of), Lists::new(values.len(), &value_of, &key_of));
    let (mut order, mut places, mut is_opened) = (Vec::new(), vec![u32::MAX; values.len()], vec![false; keys.len()]);
    let mut next = 0;
    for start in 0..values.len() as u32 {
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
    let walked = |item: u32| i64::from(places[item as usize]);
    let chunks =
        (members.chunks(walked), members.chunks(|item| values[item as usize].as_int().unwrap_or(walked(item))));
    Walk { order: order.into_iter().map(|value| values[value as usize]).collect(), chunks }
}

/// For a graph, whose rows join two values of one domain: its values by connected component, if that packs them much
/// closer. What is reached from one value is seldom outside its component.
fn components(rows: &Rows) -> Option<Vec<Value>> {
    let (ends, values) = numbers(column(rows, 0).chain(column(rows, 1)));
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

fn computes_integers(program: &Program) -> bool {
    let computes = |literal: &Literal| match literal {
        Literal::Call(call) => match call.callee {
            Callee::Builtin(Builtin::Equal | Builtin::Text(TextOp::Append | TextOp::Substring | TextOp::Split)) => {
                false
            }
            Callee::Builtin(builtin) => builtin.results() > 0,
            Callee::Computed(_) => true,
        },
        _ => false,
    };
    program.rules().flat_map(|rule| &rule.body).any(computes)
}

/// A domain's values, each with the input that has it. Integers that are fairly close keep their order, which often
/// means something. Other values stay in the order of the rows.
fn members(domain: &[Column], tables: &FxHashMap<RelId, Vec<(usize, &Rows)>>) -> Vec<(usize, Value)> {
    let mut members = Vec::new();
    let columns = domain
        .iter()
        .flat_map(|&(rel, column)| tables.get(&rel).into_iter().flatten().map(move |&table| (table, column)));
    let mut columns: Vec<_> = columns.collect();
    // The values of a small table are a subset that rules may well pick out.
    columns.sort_by_key(|((_, rows), _)| rows.count);
    for ((input, rows), at) in columns {
        members.extend(numbers(column(rows, at)).1.into_iter().map(|value| (input, value)));
    }
    // Strings are numbered apart in each input, so only integers can be told to repeat. A second mention does no harm.
    let (_, integers) = numbers(members.iter().map(|&(_, value)| value).filter(|value| value.as_int().is_some()));
    members.retain(|(_, value)| value.as_int().is_none());
    members.extend(integers.into_iter().map(|value| (0, value)));
    let integers = || members.iter().filter_map(|(_, value)| value.as_int());
    if integers()
        .max()
        .zip(integers().min())
        .is_some_and(|(most, least)| most.abs_diff(least) < 1024 * members.len() as u64)
    {
        members.sort_by_key(|(_, value)| value.as_int());
    }
    members
}

/// Returns the values in order, and whether integers pack much closer so than as they are.
fn order(program: &Program, layouts: &[Layout], inputs: &[Input], least_chunks: usize) -> (Vec<(usize, Value)>, bool) {
    let numbers = program.numbers();
    let mut tables: FxHashMap<RelId, Vec<(usize, &Rows)>> = FxHashMap::default();
    for (input, Input { batch, parts, .. }) in inputs.iter().enumerate() {
        let small = batch.tables().filter(|(_, rows)| rows.count * parts <= MOST_ROWS_ORDERED);
        small
            .for_each(|(tag, rows)| tables.entry(numbers[batch.terms.signature(tag)]).or_default().push((input, rows)));
    }
    let (sources, mut order, mut pays) = (set_sources(program, layouts), Vec::new(), false);
    for (rank, domain) in set_domains(program, layouts).iter().enumerate() {
        let source = domain
            .iter()
            .filter(|column| sources.contains(column))
            .find_map(|&(rel, column)| Some((*tables.get(&rel)?.first()?, column)));
        if let Some(((input, rows), column)) = source {
            let Walk { order: walked, chunks } = walk(rows, column);
            pays |= rank == 0 && chunks.1 > least_chunks && 10 * chunks.0 < 9 * chunks.1;
            order.extend(walked.into_iter().map(|value| (input, value)));
            continue;
        }
        let is_graph = |rel: RelId| program.relation(rel).signature.arity == 2 && domain.contains(&(rel, 0));
        let graphs = domain.iter().filter(|&&(rel, column)| column == 1 && is_graph(rel));
        if let [&(input, rows)] = graphs.filter_map(|(rel, _)| tables.get(rel)).flatten().collect::<Vec<_>>()[..]
            && rows.count <= MOST_ROWS_ORDERED / 4
            && let Some(grouped) = components(rows)
        {
            pays |= rank == 0;
            order.extend(grouped.into_iter().map(|value| (input, value)));
            continue;
        }
        let members = members(domain, &tables);
        let blocks: Vec<i64> = members.iter().filter_map(|(_, value)| Some(value.as_int()? >> BLOCK_BITS)).collect();
        let chunks = blocks.chunk_by(i64::eq).count();
        pays |= rank == 0 && chunks > least_chunks / 32 && chunks > 2 * blocks.len().div_ceil(32);
        order.extend(members);
    }
    (order, pays)
}

impl Rank {
    /// Orders the inputs' values, and returns the integers that are to stay as they are. Those that no rule computes
    /// with get keys instead if that packs them closer.
    pub fn choose_numbering(&mut self, program: &Program, layouts: &[Layout]) -> Outcome<SmallInts> {
        let (order, pays) = order(program, layouts, &self.inputs, self.tuning.review as usize);
        self.first_values = if self.settings.interprets { Vec::new() } else { order };
        let cells = self.inputs.iter().flat_map(|input| input.batch.tables()).flat_map(|(_, rows)| &rows.cells);
        let own = cells
            .filter_map(|cell| cell.as_int())
            .fold((0, 0), |(count, most): (u64, u64), n| (count + 1, most.max(n.unsigned_abs())));
        let most = self.exchange.reduce(own.1, |all| all.into_iter().max().unwrap_or(0))?;
        let totals = self.sum(vec![own.0, pays.into()])?;
        let dense = (2 * totals[0] + (1 << 16)).min(1 << 29);
        Ok(match self.tuning.small_ints {
            Some(count) => SmallInts { lowest: 0, count: count.clamp(1, 1 << 29) },
            None if computes_integers(program) => SmallInts::WIDEST,
            None if totals[1] > 0 => SmallInts { lowest: 0, count: 1 },
            None if most < dense => SmallInts::WIDEST,
            None => SmallInts { lowest: -1024, count: dense as u32 + 1024 },
        })
    }
}
