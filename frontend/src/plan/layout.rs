//! Chooses how each relation is first arranged, from how the rules use its columns.

use rustc_hash::FxHashMap;

use crate::builtin::Builtin;
use crate::core::{Atom, Call, Callee, Literal, Program, Rule};

#[derive(Clone, Debug)]
pub struct Layout {
    /// The column that is best kept as sets.
    pub vector: usize,
    /// The key column on which rules most often join it with another relation, if they do on any.
    pub most_joined: Option<usize>,
    /// By column, how many atoms want a value there.
    pub joins: Vec<i32>,
    /// By column, whether a rule derives it from itself and leaves that where it is.
    pub stays_in_place: Vec<bool>,
    /// If it is recursive and joins only with finished relations, the columns that all its recursive rules keep.
    pub local_columns: Vec<usize>,
    /// A recursive rule reads it.
    pub is_in_recursion: bool,
}

impl Layout {
    /// Whether its recursion never leaves the rank that owns the value in its vector column.
    pub fn stays_local(&self) -> bool {
        self.local_columns.contains(&self.vector)
    }
}

#[derive(Clone, Copy, Default)]
struct Uses {
    /// Rules that derive this relation from itself and pass this column on untouched.
    kept: i32,
    /// Some rule does so, or only tests it.
    stays_in_place: bool,
    /// Other rules that take it from, or pass it to, another relation untouched.
    copied: i32,
    joined: i32,
    /// The joins that are not just with a nested pattern.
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
    // Nested facts and a lattice's are made one at a time.
    let is_single = |head: &&Atom| program.relation(head.rel).keyed || program.relation(head.rel).join.is_some();
    rule.heads.iter().filter(is_single).flat_map(Atom::field_vars).for_each(|var| is_computed[var.index()] = true);
    let is_carried =
        |arg: &crate::core::Arg| arg.var().is_some_and(|var| in_body[var.index()] == 1 && !is_computed[var.index()]);
    for atom in rule.atoms() {
        for (column, arg) in atom.args.iter().enumerate() {
            let uses = &mut uses[atom.rel.index()][column];
            uses.joined += i32::from(arg.var().is_none_or(|var| in_body[var.index()] > 1));
            uses.met += i32::from(arg.var().is_some_and(|var| in_body[var.index()] - as_pattern[var.index()] > 1));
            uses.copied += i32::from(is_carried(arg));
            let stays = rule.heads.iter().any(|head| head.rel == atom.rel && head.args[column] == *arg);
            uses.kept += i32::from(is_carried(arg) && stays);
            uses.stays_in_place |= stays;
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
        let vector = best.filter(|_| !relation.is_selective()).unwrap_or(uses.len() - 1);
        let joined = (0..uses.len()).filter(|&column| column != vector && uses[column].met > 0);
        // What is received tends to come as a set.
        let most_joined = joined.min_by_key(|&column| (-uses[column].met, uses[column].received));
        let stays_in_place = uses.iter().map(|it| it.stays_in_place).collect();
        let joins = uses.iter().map(|it| it.joined).collect();
        Layout { vector, most_joined, joins, stays_in_place, local_columns: Vec::new(), is_in_recursion: false }
    };
    let mut layouts: Vec<Layout> = uses.iter().zip(&program.relations).map(choose).collect();
    let mut local_columns = FxHashMap::<_, Vec<usize>>::default();
    for (rule, growing) in program.recursive_rules() {
        rule.reads().for_each(|rel| layouts[rel.index()].is_in_recursion = true);
        for head in &rule.heads {
            let relation = program.relation(head.rel);
            let is_kept = |&at: &usize| matches!(growing[..], [only] if only.rel == head.rel && only.args.get(at) == head.args.get(at));
            let columns = if relation.keyed || relation.join.is_some() { 0 } else { head.args.len().max(1) };
            local_columns.entry(head.rel).or_insert_with(|| (0..columns).collect()).retain(is_kept);
        }
    }
    for (rel, columns) in local_columns {
        let layout = &mut layouts[rel.index()];
        layout.local_columns = columns;
        layout.most_joined = layout.most_joined.filter(|_| !layout.stays_local());
    }
    layouts
}
