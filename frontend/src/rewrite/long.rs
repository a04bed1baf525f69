//! Planning a body costs the cube of its length, and a recursive one is planned from every atom. So a long body is cut into
//! a chain of short ones, each of which keeps only the variables that the rest needs.

use std::cmp::Reverse;

use super::body::{Part, Split};
use crate::core::{Atom, Rule};
use crate::lower::Schema;

const MOST_ATOMS: usize = 24;
const ATOMS_PER_PIECE: usize = 6;

/// Takes the first piece off a rule, if that is long and its atoms hang together.
pub fn cut(rule: &Rule, schema: &mut Schema) -> Option<Split> {
    let roots = Some(rule.roots()).filter(|roots| roots.len() > MOST_ATOMS)?;
    let mut part = Part::empty(rule, schema);
    let is_piece = |atom: &Atom| schema.relations[atom.rel.index()].signature.is_helper();
    // An earlier piece, or else the atom that looks the most selective.
    let constants = |atom: &Atom| atom.args.len() - atom.field_vars().count();
    part.take(roots.iter().min_by_key(|(_, atom)| (!is_piece(atom), Reverse(constants(atom)), atom.args.len()))?.0);
    for _ in 1..ATOMS_PER_PIECE {
        let unbound = |atom: &Atom| atom.vars().filter(|var| !part.bound[var.index()]).count();
        let linked = roots.iter().filter(|(at, atom)| !part.members[*at] && unbound(atom) < atom.vars().count());
        let Some(&(next, _)) = linked.min_by_key(|(_, atom)| unbound(atom)) else { break };
        part.take(next);
    }
    if roots.iter().filter(|(at, _)| part.members[*at]).count() < 2 || roots.iter().all(|(at, _)| part.members[*at]) {
        return None;
    }
    Some(part.split(part.shared(), schema))
}
