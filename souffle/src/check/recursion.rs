//! Finds which relations depend on each other, and refuses what a recursion cannot have.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use slog_frontend::diagnostic::Diagnostic;

use crate::Checked;
use crate::rule::{Literal, Rule, has};
use crate::schema::Schema;
use crate::syntax::ast::{Kind, Plan};

/// The recursions among the relations that `is_followed` accepts, each after all that it reads.
pub fn recursions(rules: &[Rule], schema: &Schema, is_followed: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let mut graph = DiGraph::<(), ()>::new();
    let nodes = Vec::from_iter(schema.relations.iter().map(|_| graph.add_node(())));
    for rule in rules.iter().filter(|rule| is_followed(rule.relation())) {
        let mut note =
            |it: &Literal| graph.extend_with_edges(it.relation().map(|read| (nodes[rule.relation()], nodes[read])));
        rule.body.iter().for_each(|literal| literal.walk(&mut note));
    }
    kosaraju_scc(&graph).into_iter().map(|members| members.into_iter().map(NodeIndex::index).collect()).collect()
}

pub struct Recursions<'a> {
    schema: &'a Schema,
    /// By relation.
    numbers: Vec<usize>,
}

impl<'a> Recursions<'a> {
    pub fn new(rules: &[Rule], schema: &'a Schema) -> Self {
        let mut numbers = vec![0; schema.relations.len()];
        for (number, members) in recursions(rules, schema, |_| true).into_iter().enumerate() {
            members.into_iter().for_each(|relation| numbers[relation] = number);
        }
        Self { schema, numbers }
    }

    fn is_recursive(&self, rule: &Rule, literal: &Literal) -> bool {
        literal.relation().is_some_and(|read| self.numbers[read] == self.numbers[rule.relation()])
    }

    pub fn check(&self, rule: &Rule) -> Checked<()> {
        let name = |relation: usize| &self.schema.relations[relation].name;
        for literal in rule.body.iter().filter(|it| it.is_negated || it.aggregate().is_some()) {
            let (mut read, through) = (None, if literal.is_negated { "negation" } else { "aggregate" });
            literal.walk(&mut |it| read = read.or(it.relation().filter(|_| self.is_recursive(rule, it))));
            if let Some(read) = read {
                return Err(Diagnostic::error(
                    literal.span,
                    format!("`{}` depends on itself through this {through}", name(read)),
                )
                .label(
                    rule.span,
                    format!("this rule derives `{}`, from which `{}` is derived", name(rule.relation()), name(read)),
                )
                .help(format!("a relation must be finished before its {through} is known")));
            }
        }
        let counter =
            has(rule.body.iter().chain([&rule.head]).flat_map(|it| &it.args), |it| matches!(it, Kind::Counter));
        match counter.filter(|_| rule.body.iter().any(|it| self.is_recursive(rule, it))) {
            Some(span) => Err(Diagnostic::error(span, "`autoinc` cannot be used in a recursive rule")),
            None => Ok(()),
        }
    }

    /// A plan is not followed, but one that Soufflé would refuse is a sign of some other mistake.
    pub fn check_plans(&self, rule: &Rule, plans: &[Plan]) -> Checked<()> {
        let atoms = Vec::from_iter(rule.body.iter().filter(|it| it.matched().is_some()));
        if rule.is_subsumption
            || atoms.iter().filter_map(|it| it.matched()).any(|it| self.schema.relations[it].is_inline)
        {
            return Ok(());
        }
        // Which atoms are recursive may differ from one instance of a component to the next.
        let count = atoms.len() as i128;
        plans.iter().try_for_each(|Plan { version, order, span }| match () {
            () if order.len() != atoms.len() || (1..=count).any(|at| !order.contains(&at)) => {
                Err(Diagnostic::error(*span, format!("a plan must list each of the rule's {count} atoms once")))
            }
            () if *version >= count => {
                Err(Diagnostic::error(*span, format!("this rule has {count} atoms, so it has no version {version}")))
            }
            () => Ok(()),
        })
    }
}
