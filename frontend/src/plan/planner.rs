//! What a plan is made from.

use rustc_hash::FxHashMap;

use super::catalog::{Catalog, Stats};
use crate::binding::Binder;
use crate::core::{Arg, Program, RelId};

pub struct Planner<'a> {
    pub(super) program: &'a Program,
    pub(super) catalog: &'a Catalog,
    pub(super) stats: &'a FxHashMap<RelId, Stats>,
    /// The word for each literal.
    pub(super) words: &'a FxHashMap<Arg, u64>,
    pub(super) ranks: usize,
    /// Whether anything is partitioned over the ranks.
    pub(super) is_distributed: bool,
    pub(super) binder: Binder<'a>,
}

impl<'a> Planner<'a> {
    pub fn new(
        program: &'a Program,
        catalog: &'a Catalog,
        stats: &'a FxHashMap<RelId, Stats>,
        words: &'a FxHashMap<Arg, u64>,
        ranks: usize,
        is_distributed: bool,
    ) -> Self {
        Self { program, catalog, stats, words, ranks, is_distributed, binder: Binder::new(&program.computed) }
    }
}
