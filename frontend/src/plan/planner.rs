//! What a plan is made from.

use rustc_hash::FxHashMap;

use super::catalog::{Catalog, Stats};
use crate::binding::Binder;
use crate::core::{Arg, Program, RelId};
use crate::source::Span;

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
    pub(super) forward: Binder<'a>,
    pub(super) sites: &'a [(Span, &'static str)],
}

impl<'a> Planner<'a> {
    pub fn new(
        program: &'a Program,
        catalog: &'a Catalog,
        stats: &'a FxHashMap<RelId, Stats>,
        words: &'a FxHashMap<Arg, u64>,
        sites: &'a [(Span, &'static str)],
        ranks: usize,
        is_distributed: bool,
    ) -> Self {
        let (binder, forward) = (Binder::of(program), Binder::forward(program));
        Self { program, catalog, stats, words, ranks, is_distributed, binder, forward, sites }
    }
}
