//! Groups columns into domains: two columns are in one if some rule puts the same variable in both.

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::layout::Layout;
use crate::core::{Arg, Literal, Program, RelId};

pub type Column = (RelId, usize);

/// The domains from which recursive rules fill sets, with the one that most rules use first.
pub fn set_domains(program: &Program, layouts: &[Layout]) -> Vec<Vec<Column>> {
    let columns: Vec<Column> = program
        .ids()
        .flat_map(|rel| (0..program.relation(rel).signature.arity).map(move |column| (rel, column)))
        .collect();
    let mut firsts = vec![0; program.relations.len()];
    columns.iter().enumerate().for_each(|(at, &(rel, column))| firsts[rel.index()] = at - column);
    let number = |own: Column| Some(firsts[own.0.index()] + own.1).filter(|&at| columns.get(at) == Some(&own));
    let mut domains = UnionFind::new(columns.len());
    for rule in program.rules() {
        let mut first_seen = vec![None; rule.var_count as usize];
        for atom in rule.body.iter().filter_map(Literal::atom).chain(&rule.heads) {
            for (own, var) in
                atom.args.iter().enumerate().filter_map(|(column, arg)| number((atom.rel, column)).zip(arg.var()))
            {
                domains.union(*first_seen[var.index()].get_or_insert(own), own);
            }
        }
    }
    let mut found: FxHashMap<usize, (usize, Vec<Column>)> = FxHashMap::default();
    let heads = program
        .recursive_rules()
        .flat_map(|(rule, _)| &rule.heads)
        .filter(|head| !program.relation(head.rel).keyed && program.relation(head.rel).join.is_none());
    heads
        .filter_map(|head| number((head.rel, layouts[head.rel.index()].vector)))
        .for_each(|own| found.entry(domains.find(own)).or_default().0 += 1);
    for (own, &column) in columns.iter().enumerate() {
        found.entry(domains.find(own)).and_modify(|(_, members)| members.push(column));
    }
    let mut found: Vec<_> = found.into_values().collect();
    found.sort_by(|a, b| b.0.cmp(&a.0).then(a.1.cmp(&b.1)));
    found.into_iter().map(|(_, members)| members).collect()
}

/// The columns of binary relations from which a recursive rule takes new members for its head's sets.
pub fn set_sources(program: &Program, layouts: &[Layout]) -> Vec<Column> {
    let mut found = Vec::new();
    for (rule, growing) in program.recursive_rules() {
        let members = rule.heads.iter().filter_map(|head| head.args.get(layouts[head.rel.index()].vector));
        for member in members.filter(|member: &&Arg| growing.iter().all(|atom| !atom.args.contains(member))) {
            let binary = rule.atoms().filter(|atom| atom.args.len() == 2);
            found.extend(binary.filter_map(|atom| Some((atom.rel, atom.args.iter().position(|arg| arg == member)?))));
        }
    }
    found
}
