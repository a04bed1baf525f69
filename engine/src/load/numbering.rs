//! Chooses an order in which to give the input's values their keys.
//!
//! Work is done a chunk at a time, so values that occur together should have neighbouring keys: first those of one domain,
//! and within it those that share a key or a component.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::batch::Rows;
use slog_frontend::builtin::{Builtin, TextOp};
use slog_frontend::core::{Callee, Literal, Program, RelId};
use slog_frontend::intrinsic::Primitive;
use slog_frontend::plan::Layout;
use slog_frontend::plan::domains::{Column, set_domains, set_sources};
use slog_frontend::term::Value;
use slog_rt::partition::MULTIPLIER;
use slog_rt::set::BLOCK_BITS;
use slog_rt::word::SmallInts;
use slog_threads::Pool;

use super::input::Input;
use super::locality::{Walk, components, numbers, walk};
use crate::failure::Outcome;
use crate::network::Network;
use crate::settings::Tuning;

/// Ordering costs some cache misses for each row, which a larger input is unlikely to repay.
const MOST_ROWS_ORDERED: usize = 1 << 21;
/// How many rows of one domain are worth another thread.
const ROW_GRAIN: usize = 1 << 16;

/// Integers are fairly close if they are less than this far apart on the mean.
const CLOSE: u64 = 1 << 10;
const SAMPLED_ONE_IN: u64 = 1 << 10;

/// By relation, each with the position of its input.
type Tables<'a> = FxHashMap<RelId, Vec<(usize, &'a Rows)>>;

fn computes_integers(program: &Program) -> bool {
    let computes = |literal: &Literal| match literal {
        Literal::Call(call) => match call.callee {
            Callee::Builtin(Builtin::Equal | Builtin::Text(TextOp::Append | TextOp::Substring | TextOp::Split)) => {
                false
            }
            Callee::Builtin(builtin) => builtin.results() > 0 && builtin.typed_result() != Some(Primitive::Symbol),
            Callee::Computed(_) => true,
            Callee::Node(_) => false,
        },
        _ => false,
    };
    program.rules().flat_map(|rule| &rule.body).any(computes) || program.numbered().next().is_some()
}

/// The distinct integers in some columns. Those that are fairly close come in order, which often means something, and others
/// as they first appear.
fn integers<I: Iterator<Item = Value> + Clone + Sync>(columns: &[I], pool: &Pool) -> Vec<Value> {
    let both = |a: (u64, i64, i64), b: (u64, i64, i64)| (a.0 + b.0, a.1.min(b.1), a.2.max(b.2));
    let none = (0, i64::MAX, i64::MIN);
    let extent = |cells: &I| cells.clone().filter_map(Value::as_int).map(|n| (1, n, n)).fold(none, both);
    let (count, least, most) = pool.map(columns, extent).into_iter().fold(none, both);
    if count == 0 || most.abs_diff(least) > u64::BITS as u64 * count {
        let mut all = numbers(columns.iter().cloned().flatten().filter(|cell| cell.as_int().is_some())).1;
        if most.abs_diff(least) < CLOSE * all.len() as u64 {
            all.sort_by_key(|value| value.as_int());
        }
        return all;
    }
    let marks: Box<[AtomicU64]> = bytemuck::zeroed_slice_box(most.abs_diff(least) as usize / 64 + 1);
    pool.map(columns, |cells| {
        for at in cells.clone().filter_map(Value::as_int).map(|n| n.abs_diff(least) as usize) {
            if marks[at / 64].load(Relaxed) >> (at % 64) & 1 == 0 {
                marks[at / 64].fetch_or(1 << (at % 64), Relaxed);
            }
        }
    });
    let mut all = Vec::new();
    for (mut marks, first) in marks.into_iter().map(AtomicU64::into_inner).zip((least..).step_by(64)) {
        while marks != 0 {
            all.extend(Value::int(first + i64::from(marks.trailing_zeros())));
            marks &= marks - 1;
        }
    }
    all
}

/// A domain's values, each with the input that has it. Strings stay in the order of the rows. Integers that are sure to be
/// `small` are left out.
fn members(domain: &[Column], tables: &Tables, small: Option<SmallInts>, pool: &Pool) -> Vec<(usize, Value)> {
    let columns = domain
        .iter()
        .flat_map(|&(rel, column)| tables.get(&rel).into_iter().flatten().map(move |&table| (table, column)));
    let mut columns: Vec<_> = columns.collect();
    // The values of a small table are a subset that rules may well pick out.
    columns.sort_by_key(|((_, rows), _)| rows.count);
    // Strings are numbered apart in each input, so they cannot be told to repeat. A second mention does no harm.
    let nodes = pool.map(&columns, |&((input, rows), at)| {
        let nodes = numbers(rows.column(at).filter(|cell| cell.as_node().is_some())).1;
        Vec::from_iter(nodes.into_iter().map(|node| (input, node)))
    });
    let may_get_key = move |value: &Value| small.zip(value.as_int()).is_none_or(|(small, n)| small.word(n).is_none());
    let cells = Vec::from_iter(columns.iter().map(|&((_, rows), at)| rows.column(at).filter(may_get_key)));
    nodes.into_iter().flatten().chain(integers(&cells, pool).into_iter().map(|value| (0, value))).collect()
}

/// Returns a domain's values in order, and whether its integers pack much closer so than as they are.
fn order(
    program: &Program,
    (domain, sources): (&[Column], &[Column]),
    (tables, small): (&Tables, Option<SmallInts>),
    least_chunks: usize,
    pool: &Pool,
) -> (Vec<(usize, Value)>, bool) {
    let given = || domain.iter().filter_map(|column| Some((column, tables.get(&column.0)?)));
    if let Some((&(_, column), parts)) = given().find(|(column, _)| sources.contains(column)) {
        let (input, rows) = parts[0];
        let Walk { order, chunks } = walk(rows, column, &pool.worth(rows.count, ROW_GRAIN));
        let pays = chunks.1 > least_chunks && 10 * chunks.0 < 9 * chunks.1;
        return (order.into_iter().map(|value| (input, value)).collect(), pays);
    }
    let is_graph = |rel: RelId| program.relation(rel).signature.arity == 2 && domain.contains(&(rel, 0));
    let graphs = given().filter(|&(&(rel, column), _)| column == 1 && is_graph(rel));
    if let [&(input, rows)] = graphs.flat_map(|(_, parts)| parts).collect::<Vec<_>>()[..]
        && rows.count <= MOST_ROWS_ORDERED / 4
        && let Some(grouped) = components(rows)
    {
        return (grouped.into_iter().map(|value| (input, value)).collect(), true);
    }
    let members = members(domain, tables, small, pool);
    let blocks: Vec<i64> = members.iter().filter_map(|(_, value)| Some(value.as_int()? >> BLOCK_BITS)).collect();
    let chunks = blocks.chunk_by(i64::eq).count();
    (members, chunks > least_chunks / 32 && chunks > 2 * blocks.len().div_ceil(32))
}

/// The integers in some inputs.
#[derive(Default)]
struct Survey {
    count: u64,
    /// The largest magnitude.
    most: u64,
    /// Every occurrence of a few of them, picked by their hashes.
    sample: Vec<i64>,
}

impl Survey {
    fn of(inputs: &[Input], pool: &Pool) -> Self {
        let tables = inputs.iter().flat_map(|input| input.batch.tables());
        let pieces =
            tables.flat_map(|(_, rows)| pool.cut(0..rows.cells.count(), 1 << 16).into_iter().map(move |it| (rows, it)));
        let survey = |(rows, piece): (&Rows, Range<usize>)| {
            let mut own = Self::default();
            for n in rows.cells.range(piece).filter_map(Value::as_int) {
                (own.count, own.most) = (own.count + 1, own.most.max(n.unsigned_abs()));
                if (n as u64).wrapping_add(1).wrapping_mul(MULTIPLIER) < u64::MAX / SAMPLED_ONE_IN {
                    own.sample.push(n);
                }
            }
            own
        };
        pool.map(pieces, survey).into_iter().fold(Self::default(), |mut all, other| {
            all.sample.extend(other.sample);
            Self { count: all.count + other.count, most: all.most.max(other.most), sample: all.sample }
        })
    }

    /// About how many are distinct.
    fn distinct(&self) -> u64 {
        FxHashSet::from_iter(&self.sample).len() as u64 * SAMPLED_ONE_IN
    }
}

pub struct Numbering {
    /// The values that get keys first, each with the position of its input.
    pub first_values: Vec<(usize, Value)>,
    /// The integers that stay as they are. Those that no rule computes with get keys instead if that packs them closer.
    pub small_ints: SmallInts,
}

impl Numbering {
    pub fn choose(
        (program, layouts): (&Program, &[Layout]),
        inputs: &[Input],
        network: &mut Network,
        tuning: &Tuning,
        pool: &Pool,
    ) -> Outcome<Self> {
        let (numbers, mut tables) = (program.numbers(), Tables::default());
        for (input, Input { batch, parts, .. }) in inputs.iter().enumerate() {
            for (tag, rows) in batch.tables().filter(|(_, rows)| rows.count * parts <= MOST_ROWS_ORDERED) {
                tables.entry(numbers[batch.terms.signature(tag)]).or_default().push((input, rows));
            }
        }
        let (sources, domains) = (set_sources(program, layouts), set_domains(program, layouts));
        let computes = computes_integers(program);
        let given = tuning.small_ints.map(|count| SmallInts { lowest: 0, count: count.clamp(1, 1 << 29) });
        let small = given.or(computes.then_some(SmallInts::WIDEST));
        let rows = |domain: &&Vec<Column>| {
            domain.iter().filter_map(|(rel, _)| tables.get(rel)).flatten().map(|(_, rows)| rows.count as u64).sum()
        };
        let orders = pool.map_fairly(&domains, rows, pool.grain(ROW_GRAIN) as u64, |domain| {
            order(program, (domain, &sources), (&tables, small), tuning.replan as usize, pool)
        });
        let survey = if computes { Survey::default() } else { Survey::of(inputs, pool) };
        let most = network.reduce(survey.most, |all| all.into_iter().max().unwrap_or(0))?;
        let totals =
            network.sum(vec![survey.count, orders.first().is_some_and(|(_, pays)| *pays).into(), survey.distinct()])?;
        let dense = (2 * totals[0] + (1 << 16)).min(1 << 29);
        let small_ints = match small {
            Some(small) => small,
            None if totals[1] > 0 => SmallInts { lowest: 0, count: 1 },
            None if most < dense => SmallInts::WIDEST,
            // A key costs a cache miss on the way in and on the way out, and pays only where its value is met again.
            None if totals[2] > (MOST_ROWS_ORDERED as u64).max(totals[0] / 4 * 3) => {
                SmallInts { lowest: -1024, ..SmallInts::WIDEST }
            }
            None => SmallInts { lowest: -1024, count: dense as u32 + 1024 },
        };
        Ok(Self { first_values: orders.into_iter().flat_map(|(values, _)| values).collect(), small_ints })
    }
}
