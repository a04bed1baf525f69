//! Alternatives and `inline` give many rules the same part. It is worked out once.

use rustc_hash::FxHashMap;

use super::body::{Part, Split};
use crate::core::{Arg, Atom, Join, Literal, RelId, Relation, Rule, Var};
use crate::lower::Schema;

/// From so many rules that scan the same columns of a relation and join nothing, it pays to project those first.
const LEAST_SCANS: usize = 4;

/// A body and its result, with the variables numbered in the order in which they appear.
pub type Shape = (Vec<Literal>, Vec<Arg>);

pub fn shape(mut body: Vec<Literal>, mut result: Vec<Arg>) -> Shape {
    let mut numbers = FxHashMap::<Var, Var>::default();
    let mut renumber = |var: &mut Var| {
        let next = Var(numbers.len() as u32);
        *var = *numbers.entry(*var).or_insert(next);
    };
    let parts = body.iter_mut().map(|literal| match literal {
        Literal::Match(atom) | Literal::Absent(atom) => (&mut atom.args, atom.id.as_mut()),
        Literal::Call(call) => (&mut call.args, None),
    });
    for (args, id) in parts.chain([(&mut result, None)]) {
        let vars = args.iter_mut().filter_map(|arg| if let Arg::Var(var) = arg { Some(var) } else { None });
        vars.chain(id).for_each(&mut renumber);
    }
    (body, result)
}

/// The helper relations so far, by what they hold.
#[derive(Default)]
pub struct Helpers(FxHashMap<(Shape, Option<Join>, Option<usize>), RelId>);

impl Helpers {
    /// Returns the helper that has just been split off `rule`, unless the rule can read an earlier one in its place.
    pub fn unless_known(&mut self, helper: Rule, rule: &mut Rule, schema: &Schema) -> Option<Rule> {
        let Atom { rel, args, .. } = helper.heads[0].clone();
        let Relation { join, witnesses, .. } = schema.relations[rel.index()];
        let known = *self.0.entry((shape(helper.body.clone(), args), join, witnesses)).or_insert(rel);
        rule.body
            .iter_mut()
            .filter_map(Literal::atom_mut)
            .filter(|atom| atom.rel == rel)
            .for_each(|atom| atom.rel = known);
        (known == rel).then_some(helper)
    }
}

/// A rule's only atom, if the rule has no use for some of its columns.
fn narrow_scan<'a>(rule: &'a Rule, schema: &Schema) -> Option<(Part<'a>, Shape)> {
    let [(at, atom)] = rule.roots()[..] else { return None };
    let mut part = Part::empty(rule, schema);
    part.take_alone(at);
    let shared = part.shared();
    let is_narrower = atom.id.is_none() && 2 * shared.len() <= atom.field_vars().count() && atom.args.len() > 1;
    is_narrower.then(|| (part, shape(vec![rule.body[at].clone()], shared.into_iter().map(Arg::Var).collect())))
}

/// Has the rules that all scan the same few columns read a projection, and returns the rules for those.
pub fn project_scans(rules: &mut [Rule], helpers: &mut Helpers, schema: &mut Schema) -> Vec<Rule> {
    let mut counts = FxHashMap::<Shape, usize>::default();
    rules
        .iter()
        .filter_map(|rule| narrow_scan(rule, schema))
        .for_each(|(_, shape)| *counts.entry(shape).or_default() += 1);
    let project = |rule: &mut Rule| {
        let (part, _) = narrow_scan(rule, schema).filter(|(_, shape)| counts[shape] >= LEAST_SCANS)?;
        let helper;
        Split { helper, rest: *rule, .. } = part.split(part.shared(), schema);
        helpers.unless_known(helper, rule, schema)
    };
    rules.iter_mut().filter_map(project).collect()
}
