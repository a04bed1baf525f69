//! What a database built by one program is still good for under the next.
//!
//! Rules only add facts, so old facts stay true unless a rule has gone, or something that a rule negates or folds may
//! have grown. Then its relation is *stale*, and so is all that was derived from it: those are cleared and derived again.
//! Nested facts get new keys when they are derived again, so whatever holds them is stale too.

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Aggregate, Callee, Literal, Program, RelId, Relation, Rule};
use slog_frontend::term::Signature;

/// What a database carries from one run to the next, beside its facts. Every rank keeps the same.
#[derive(Default)]
pub struct Legacy {
    /// Relations that a failed run was changing, or that have had inputs taken back.
    pub spoilt: FxHashSet<RelId>,
    /// The first table that a failed run made. It and the later ones may be incomplete.
    pub first_spoilt_table: Option<u32>,
    /// Each relation that an input has nested, with one that holds its facts.
    pub nestings: FxHashSet<[Signature; 2]>,
}

#[derive(Default)]
pub struct Revision<'a> {
    old_rules: FxHashSet<&'a Rule>,
    old_aggregates: FxHashSet<&'a Aggregate>,
    pub stale: FxHashSet<RelId>,
    /// All that may gain or lose facts.
    pub changing: FxHashSet<RelId>,
    /// If not, the database is built afresh.
    pub continues: bool,
}

fn aggregates(program: &Program) -> impl Iterator<Item = &Aggregate> {
    program.strata.iter().flat_map(|stratum| &stratum.aggregates)
}

fn heads(rule: &Rule) -> impl Iterator<Item = RelId> {
    rule.heads.iter().map(|head| head.rel)
}

type Edges = FxHashMap<RelId, Vec<RelId>>;

/// For each relation, those into which rules or inputs put its keys. Any other holder is derived from one of these.
fn holders(program: &Program, legacy: &Legacy) -> Edges {
    let mut holders = Edges::default();
    for rule in program.rules() {
        let nested = rule.heads.iter().filter(|head| head.id.is_some());
        nested.for_each(|head| holders.entry(head.rel).or_default().extend(heads(rule)));
    }
    let numbers = program.numbers();
    for [nested, holder] in &legacy.nestings {
        if let (Some(&nested), Some(&holder)) = (numbers.get(nested), numbers.get(holder)) {
            holders.entry(nested).or_default().push(holder);
        }
    }
    holders
}

/// The seeds, and all that is derived from them or that `feeds` leads to.
fn downstream(seeds: impl IntoIterator<Item = RelId>, program: &Program, mut feeds: Edges) -> FxHashSet<RelId> {
    for rule in program.rules() {
        let read = rule.roots().into_iter().map(|(_, atom)| atom).chain(rule.body.iter().filter_map(Literal::absent));
        read.for_each(|atom| feeds.entry(atom.rel).or_default().extend(heads(rule)));
    }
    aggregates(program).for_each(|aggregate| feeds.entry(aggregate.source).or_default().push(aggregate.result));
    program.pauses().for_each(|pause| feeds.entry(pause.source).or_default().push(pause.result));
    let (mut reached, mut stack) = (FxHashSet::default(), Vec::from_iter(seeds));
    while let Some(rel) = stack.pop() {
        if reached.insert(rel) {
            stack.extend(feeds.get(&rel).into_iter().flatten());
        }
    }
    reached
}

impl<'a> Revision<'a> {
    /// `given` are the relations that have new input. With no revision, the database must be built afresh.
    pub fn between(earlier: &'a Program, program: &'a Program, given: &[Signature], legacy: &Legacy) -> Option<Self> {
        let pairs = || earlier.relations.iter().zip(&program.relations);
        let is_kept =
            |(old, new): (&Relation, &Relation)| (&old.signature, old.members) == (&new.signature, new.members);
        if earlier.relations.len() > program.relations.len()
            || earlier.has_floats != program.has_floats
            || earlier.symbols != program.symbols
            || !pairs().all(is_kept)
        {
            return None;
        }
        let is_called =
            |literal: &Literal| matches!(literal, Literal::Call(call) if matches!(call.callee, Callee::Computed(_)));
        let (rules, folds): (FxHashSet<_>, FxHashSet<_>) = (program.rules().collect(), aggregates(program).collect());
        let same_calls = earlier.computed == program.computed;
        let (kept, gone): (Vec<_>, Vec<_>) =
            earlier.rules().partition(|rule| rules.contains(rule) && (same_calls || !rule.body.iter().any(is_called)));
        let (kept_folds, gone_folds): (Vec<_>, Vec<_>) =
            aggregates(earlier).partition(|aggregate| folds.contains(aggregate));
        let mut revision = Self {
            old_rules: kept.into_iter().collect(),
            old_aggregates: kept_folds.into_iter().collect(),
            continues: true,
            ..Self::default()
        };

        let mut invalid: Vec<RelId> =
            gone.into_iter().flat_map(heads).chain(gone_folds.iter().map(|aggregate| aggregate.result)).collect();
        invalid.extend(
            program
                .ids()
                .zip(pairs())
                .filter(|(_, (old, new))| {
                    (old.keyed, old.join, old.is_equivalence, old.witnesses)
                        != (new.keyed, new.join, new.is_equivalence, new.witnesses)
                })
                .map(|(rel, _)| rel),
        );
        invalid.extend(&legacy.spoilt);
        let given: FxHashSet<&Signature> = given.iter().collect();
        let added = program.rules().filter(|rule| !revision.is_done(rule)).flat_map(heads);
        let added = added.chain(
            aggregates(program).filter(|aggregate| !revision.is_folded(aggregate)).map(|aggregate| aggregate.result),
        );
        let loaded = program.ids().filter(|&rel| given.contains(&program.relation(rel).signature));
        let changing = downstream(added.chain(loaded).chain(invalid.iter().copied()), program, Edges::default());
        let negates_change =
            |rule: &&&Rule| rule.body.iter().filter_map(Literal::absent).any(|atom| changing.contains(&atom.rel));
        invalid.extend(revision.old_rules.iter().filter(negates_change).flat_map(|rule| heads(rule)));
        invalid.extend(
            revision
                .old_aggregates
                .iter()
                .filter(|aggregate| changing.contains(&aggregate.source))
                .map(|aggregate| aggregate.result),
        );

        invalid.extend(changing.iter().filter(|&&rel| program.relation(rel).join.is_some()));
        revision.stale = downstream(invalid, program, holders(earlier, legacy));
        revision.changing = &changing | &revision.stale;
        // A pause keeps nothing of what it has seen.
        let disturbs_pause = program.pauses().any(|pause| revision.changing.contains(&pause.result));
        (!disturbs_pause && !revision.disturbs_members(program, legacy)).then_some(revision)
    }

    /// Lattices replace their values, and drafts cannot be told from given facts, so neither can be continued.
    fn disturbs_members(&self, program: &Program, legacy: &Legacy) -> bool {
        let loses_keys = !legacy.spoilt.is_empty() || self.stale.iter().any(|&rel| program.relation(rel).keyed);
        program.ids().any(|rel| {
            let relation = program.relation(rel);
            let is_changing = |members| self.changing.contains(&rel) || self.changing.contains(&members);
            relation.members.is_some_and(is_changing) || relation.has_drafts() && loses_keys
        })
    }

    pub fn is_stale(&self, rel: RelId) -> bool {
        self.stale.contains(&rel)
    }

    /// Whether the database has all that this rule derives from old facts.
    pub fn is_done(&self, rule: &Rule) -> bool {
        self.old_rules.contains(rule) && !heads(rule).any(|rel| self.is_stale(rel))
    }

    pub fn is_folded(&self, aggregate: &Aggregate) -> bool {
        self.old_aggregates.contains(aggregate) && !self.is_stale(aggregate.result)
    }
}
