//! Interns the nested facts of some inputs. Those that this rank owns take one pass. The others take two exchanges for
//! each level of depth.

use rustc_hash::FxHashMap;
use slog_frontend::core::RelId;
use slog_frontend::term::{Terms, Value};
use slog_rt::set::WideChunk;
use slog_rt::word::{Limb, Word};

use super::naming::{Naming, UNKNOWN};
use crate::database::Database;
use crate::failure::{Outcome, out_of_keys};
use crate::network::Network;
use crate::placement::owner;

/// An input's terms, and the relation of each of their tags.
pub type Nest<'a> = (&'a Terms, &'a [RelId]);

/// A nested fact's relation and owner, with its fields in `row`, if they all have words.
fn spell(
    database: &Database,
    naming: &Naming,
    nests: &[Nest],
    [input, node]: [u32; 2],
    row: &mut Vec<Limb>,
) -> Option<(RelId, usize)> {
    let (terms, relations) = nests[input as usize];
    let (tag, fields) = terms.as_fact(Value::node(node as usize))?;
    row.clear();
    let width = database.store.width();
    width.extend(row, fields.iter().map(|&field| naming.word(&database.store.values, input as usize, field)));
    let rel = relations[tag.0 as usize];
    width
        .row(row)
        .words()
        .all(|word| word != UNKNOWN)
        .then(|| (rel, owner(&database.store, database.catalog.primary(rel), width.row(row), WideChunk::default())))
}

fn intern(database: &mut Database, rel: RelId, fields: &[Limb]) -> Outcome<Word> {
    database.store.intern(database.primary_id(rel), fields).ok_or_else(out_of_keys)
}

/// Returns the facts that wait for other ranks, by level. Each is an input and a node.
fn intern_own(
    database: &mut Database,
    naming: &mut Naming,
    nests: &[Nest],
    order: &[usize],
) -> Outcome<Vec<Vec<[u32; 2]>>> {
    let (mut levels, mut row) = (Vec::new(), Vec::new());
    for &input in order {
        let (terms, mut level_of) = (nests[input].0, FxHashMap::<usize, usize>::default());
        for node in 0..terms.node_count() {
            let Some((_, fields)) = terms.as_fact(Value::node(node)) else { continue };
            match spell(database, naming, nests, [input as u32, node as u32], &mut row) {
                Some((rel, owner)) if owner == database.store.values.rank => {
                    naming.remember(input, Value::node(node), intern(database, rel, &row)?);
                }
                _ => {
                    let below = fields.iter().filter_map(|field| level_of.get(&field.as_node()?));
                    let level = below.max().map_or(0, |level| level + 1);
                    level_of.insert(node, level);
                    levels.resize_with(levels.len().max(level + 1), Vec::new);
                    levels[level].push([input as u32, node as u32]);
                }
            }
        }
    }
    Ok(levels)
}

fn answer(database: &mut Database, mut questions: &[u32]) -> Outcome<Vec<u32>> {
    let mut answers = Vec::new();
    while let [input, node, rel, rest @ ..] = questions {
        let (fields, rest) = rest.split_at(database.primary(RelId(*rel)).shape().key_limbs);
        answers.extend([*input, *node]);
        database.store.width().push(&mut answers, intern(database, RelId(*rel), fields)?);
        questions = rest;
    }
    Ok(answers)
}

/// Takes the inputs in the given order. All their atoms must have been named.
pub fn intern_all(
    database: &mut Database,
    network: &mut Network,
    naming: &mut Naming,
    nests: &[Nest],
    order: &[usize],
) -> Outcome {
    let (mut levels, mut row) = (intern_own(database, naming, nests, order)?.into_iter(), Vec::new());
    loop {
        let (level, mut questions) = (levels.next(), vec![Vec::new(); network.size()]);
        for &[input, node] in level.iter().flatten() {
            let (rel, owner) =
                spell(database, naming, nests, [input, node], &mut row).expect("the lower levels are done");
            questions[owner].extend([input, node, rel.0].iter().chain(&row));
        }
        let (questions, any) = network.all_to_all(questions, level.is_some().into())?;
        if any == 0 {
            return Ok(());
        }
        let answers = questions.iter().map(|parcel| answer(database, parcel)).collect::<Outcome<_>>()?;
        let width = database.store.width();
        for answer in network.all_to_all(answers, 0)?.0.iter().flat_map(|parcel| parcel.chunks(2 + width.limbs())) {
            naming.remember(answer[0] as usize, Value::node(answer[1] as usize), width.row(&answer[2..]).get(0));
        }
    }
}
