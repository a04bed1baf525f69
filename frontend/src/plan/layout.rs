//! Chooses how each relation is first arranged, from how the rules use its columns.

use rustc_hash::FxHashMap;

use crate::builtin::Builtin;
use crate::core::{Atom, Call, Callee, Literal, Program, Rule};

#[derive(Clone, Debug)]
pub struct Layout {
    /// The column that is best kept as sets.
    pub vector: usize,
    /// All its columns, from the best to partition it by, each with whether rules join on it.
    partition: Vec<(usize, bool)>,
    /// It is recursive, joins only with finished relations, and keeps its vector column: so its recursion never leaves
    /// the rank that owns that column's value.
    pub stays_local: bool,
    /// A recursion looks its facts up, and does not only fire them.
    pub is_probed: bool,
}

impl Layout {
    /// The columns that it could be partitioned by, from the best, each with whether rules join on it.
    pub fn partition(&self) -> impl Iterator<Item = (usize, bool)> {
        self.partition.iter().copied().filter(|&(column, _)| column != self.vector || self.partition.len() == 1)
    }
}

#[derive(Clone, Copy, Default)]
struct Uses {
    /// Rules that derive this relation from itself and pass this column on untouched.
    kept: i32,
    /// Other rules that take it from, or pass it to, another relation untouched.
    copied: i32,
    joined: i32,
    /// The joins that are not just with a nested pattern, and so want two relations on one rank.
    met: i32,
    /// Rules that fill it from a column which they pass on untouched.
    received: i32,
}

fn count_uses(rule: &Rule, program: &Program, uses: &mut [Vec<Uses>]) {
    let mut in_body = vec![0; rule.var_count as usize];
    let mut is_computed = vec![false; rule.var_count as usize];
    for literal in &rule.body {
        match literal {
            Literal::Match(atom) => atom.vars().for_each(|var| in_body[var.index()] += 1),
            Literal::Call(Call { callee: Callee::Builtin(Builtin::Unequal), negated: None, .. }) => {}
            Literal::Call(_) => literal.vars().for_each(|var| is_computed[var.index()] = true),
            Literal::Absent(_) => {}
        }
    }
    let mut as_pattern = vec![0; rule.var_count as usize];
    rule.atoms().filter_map(|atom| atom.id).for_each(|var| as_pattern[var.index()] += 1);
    let nested = rule.heads.iter().filter(|head| program.relation(head.rel).keyed).flat_map(Atom::field_vars);
    nested.for_each(|var| is_computed[var.index()] = true);
    let is_carried =
        |arg: &crate::core::Arg| arg.var().is_some_and(|var| in_body[var.index()] == 1 && !is_computed[var.index()]);
    for atom in rule.atoms() {
        for (column, arg) in atom.args.iter().enumerate() {
            let uses = &mut uses[atom.rel.index()][column];
            uses.joined += i32::from(arg.var().is_none_or(|var| in_body[var.index()] > 1));
            uses.met += i32::from(arg.var().is_some_and(|var| in_body[var.index()] - as_pattern[var.index()] > 1));
            uses.copied += i32::from(is_carried(arg));
            uses.kept += i32::from(
                is_carried(arg) && rule.heads.iter().any(|head| head.rel == atom.rel && head.args[column] == *arg),
            );
        }
    }
    for head in &rule.heads {
        for (column, arg) in head.args.iter().enumerate() {
            uses[head.rel.index()][column].copied += i32::from(is_carried(arg));
            uses[head.rel.index()][column].received += i32::from(is_carried(arg));
        }
    }
}

/// By relation.
pub fn layouts(program: &Program) -> Vec<Layout> {
    let columns = |relation: &crate::core::Relation| vec![Uses::default(); relation.signature.arity.max(1)];
    let mut uses: Vec<Vec<Uses>> = program.relations.iter().map(columns).collect();
    program.rules().for_each(|rule| count_uses(rule, program, &mut uses));
    let choose = |(uses, relation): (&Vec<Uses>, &crate::core::Relation)| {
        let best = (0..uses.len()).max_by_key(|&at| (uses[at].kept, uses[at].copied - uses[at].joined));
        let vector = best.filter(|_| relation.join.is_none()).unwrap_or(uses.len() - 1);
        let mut keys = Vec::from_iter(0..uses.len());
        // What is received tends to come as a set, which could otherwise travel whole.
        keys.sort_by_key(|&column| (-uses[column].met, uses[column].received));
        let partition = keys.into_iter().map(|column| (column, uses[column].met > 0)).collect();
        Layout { vector, partition, stays_local: false, is_probed: false }
    };
    let mut layouts: Vec<Layout> = uses.iter().zip(&program.relations).map(choose).collect();
    let mut stays_local = FxHashMap::default();
    for (rule, growing) in program.recursive_rules() {
        growing.iter().filter(|_| growing.len() > 1).for_each(|atom| layouts[atom.rel.index()].is_probed = true);
        for head in &rule.heads {
            let vector = layouts[head.rel.index()].vector;
            let keeps =
                matches!(growing[..], [only] if only.rel == head.rel && only.args.get(vector) == head.args.get(vector));
            let relation = program.relation(head.rel);
            *stays_local.entry(head.rel).or_insert(!relation.keyed && relation.join.is_none()) &= keeps;
        }
    }
    for (rel, _) in stays_local.into_iter().filter(|&(_, is_local)| is_local) {
        let vector = layouts[rel.index()].vector;
        layouts[rel.index()] = Layout { vector, partition: vec![(vector, true)], stays_local: true, is_probed: false };
    }
    layouts
}
