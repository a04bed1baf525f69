//! Orders rules into strata. Rules that do not depend on each other share a stratum, and so share supersteps.

use std::collections::{BTreeSet, VecDeque};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::FxHashSet;

use crate::binding::stored_vars;
use crate::core::{Arg, Atom, Callee, Computed, Contradiction, Literal, RelId, Rule, Stratum, Var};
use crate::diagnostic::Diagnostic;
use crate::lower::Schema;
use crate::source::Span;

/// Which rules feed which, through relations. Its nodes are the rules, then the aggregates, the pauses and the relations.
struct Dependencies {
    graph: DiGraph<(), ()>,
    producers: usize,
    component: Vec<usize>,
    /// For each node, the longest chain of components with rules that leads to it.
    level: Vec<usize>,
}

impl Dependencies {
    fn new(rules: &[Rule], schema: &Schema, outputs: impl Fn(&Rule) -> Vec<RelId>) -> Self {
        let producers = rules.len() + schema.aggregates.len() + schema.pauses.len();
        let mut graph = DiGraph::new();
        let nodes: Vec<NodeIndex> = (0..producers + schema.relations.len()).map(|_| graph.add_node(())).collect();
        let inputs = |rule: &Rule| {
            let roots = rule.roots().into_iter().map(|(_, atom)| atom);
            roots.chain(rule.body.iter().filter_map(Literal::absent)).map(|atom| atom.rel).collect()
        };
        let folds = schema.aggregates.iter().map(|aggregate| (vec![aggregate.source], vec![aggregate.result]));
        let folds = folds.chain(schema.pauses.iter().map(|pause| (vec![pause.source], vec![pause.result])));
        for (at, (read, written)) in rules.iter().map(|rule| (inputs(rule), outputs(rule))).chain(folds).enumerate() {
            graph.extend_with_edges(read.iter().map(|rel: &RelId| (nodes[producers + rel.index()], nodes[at])));
            graph.extend_with_edges(written.iter().map(|rel| (nodes[at], nodes[producers + rel.index()])));
        }
        let subsumptions = schema.restrictions.iter().filter_map(|it| Some([it.subsumed?, it.rel]));
        graph.extend_with_edges(
            subsumptions.map(|pair| pair.map(|rel| nodes[producers + rel.index()]).into()).collect::<Vec<(_, _)>>(),
        );
        let (mut component, mut level) = (vec![0; nodes.len()], vec![0; nodes.len()]);
        for (number, members) in kosaraju_scc(&graph).into_iter().rev().enumerate() {
            let feeders = members.iter().flat_map(|&node| graph.neighbors_directed(node, petgraph::Incoming));
            let has_rules = members.iter().any(|node| node.index() < producers);
            let own = feeders.map(|node| level[node.index()]).max().unwrap_or(0) + usize::from(has_rules);
            for node in members {
                (component[node.index()], level[node.index()]) = (number, own);
            }
        }
        Self { graph, producers, component, level }
    }

    fn in_cycle(&self, producer: usize, rel: RelId) -> bool {
        self.component[producer] == self.component[self.producers + rel.index()]
    }

    /// A shortest way from a producer to a relation: each producer on it, with the relation that it writes.
    fn path(&self, producer: usize, rel: RelId) -> Vec<(usize, RelId)> {
        let mut previous = vec![None; self.component.len()];
        let mut queue = VecDeque::from([producer]);
        while let Some(node) = queue.pop_front() {
            for next in self.graph.neighbors(NodeIndex::new(node)).map(NodeIndex::index) {
                if previous[next].is_none() && next != producer {
                    previous[next] = Some(node);
                    queue.push_back(next);
                }
            }
        }
        let nodes: Vec<usize> =
            std::iter::successors(Some(self.producers + rel.index()), |&node| previous[node]).collect();
        nodes.chunks_exact(2).rev().map(|pair| (pair[1], RelId((pair[0] - self.producers) as u32))).collect()
    }
}

/// The heads that are not nested in another.
fn outer_heads(rule: &Rule, schema: &Schema) -> Vec<RelId> {
    let holders = rule.heads.iter().filter(|head| !schema.midpoints.contains(&head.rel));
    let nested: BTreeSet<Var> = holders.flat_map(Atom::field_vars).collect();
    let (inner, outer): (Vec<&Atom>, _) =
        rule.heads.iter().partition(|head| head.id.is_some_and(|id| nested.contains(&id)));
    let is_member = |head: &&Atom| {
        inner.iter().any(|it| schema.relations[it.rel.index()].members == Some(head.rel) && it.args == head.args)
    };
    outer.into_iter().filter(|head| !is_member(head)).map(|head| head.rel).collect()
}

/// Those that need their relation to be finished.
fn negations<'a>(rule: &'a Rule, schema: &Schema) -> impl Iterator<Item = (&'a Atom, Span)> {
    let all = rule.body.iter().zip(&rule.clauses).filter_map(|(literal, &span)| Some((literal.absent()?, span)));
    all.filter(|(atom, _)| !schema.settled.contains(&atom.rel))
}

/// For each relation, a number that just those of its recursion share.
pub fn recursions(rules: &[Rule], schema: &Schema) -> Vec<usize> {
    let mut all = Dependencies::new(rules, schema, |rule| rule.heads.iter().map(|head| head.rel).collect());
    all.component.split_off(all.producers)
}

pub fn stratify(rules: Vec<Rule>, schema: &mut Schema) -> Result<(Vec<Stratum>, Vec<Contradiction>), Vec<Diagnostic>> {
    let full = Dependencies::new(&rules, schema, |rule| rule.heads.iter().map(|head| head.rel).collect());
    let outer = Dependencies::new(&rules, schema, |rule| outer_heads(rule, schema));
    let mut errors = Vec::new();
    for (at, rule) in rules.iter().enumerate() {
        let cyclic = negations(rule, schema).filter(|(atom, _)| outer.in_cycle(at, atom.rel));
        errors
            .extend(cyclic.map(|(atom, span)| cycle_error(outer.path(at, atom.rel), span, "negation", &rules, schema)));
    }
    for (aggregate, at) in schema.aggregates.iter().zip(rules.len()..) {
        if full.in_cycle(at, aggregate.source) {
            errors.push(cycle_error(full.path(at, aggregate.source), aggregate.origin, "aggregate", &rules, schema));
        }
    }
    if !errors.is_empty() {
        return Err(errors);
    }
    // Every second stratum checks the gates of the one before it, and is usually empty.
    let mut strata = vec![Stratum::default(); 2 * full.level.iter().max().map_or(0, |level| level + 1)];
    for (aggregate, at) in schema.aggregates.iter().zip(rules.len()..) {
        strata[2 * full.level[at]].aggregates.push(aggregate.clone());
    }
    for (pause, at) in schema.pauses.iter().zip(rules.len() + schema.aggregates.len()..) {
        strata[2 * full.level[at]].pauses.push(pause.clone());
    }
    let mut contradictions = Vec::new();
    for (at, rule) in rules.into_iter().enumerate() {
        let [stratum, checks] = &mut strata[2 * full.level[at]..][..2] else { unreachable!("strata come in pairs") };
        if let Some(&level) = rule.heads.last().and_then(|head| schema.gates.get(&head.rel)) {
            stratum.gates.resize(stratum.gates.len().max(level + 1), Vec::new());
            stratum.gates[level].push(rule);
            continue;
        }
        if !negations(&rule, schema).any(|(atom, _)| full.in_cycle(at, atom.rel)) {
            stratum.rules.push(rule);
            continue;
        }
        let gate = Gate::new(&rule, |atom| full.in_cycle(at, atom.rel), schema);
        stratum.gates.resize(stratum.gates.len().max(outer.level[at] + 1), Vec::new());
        stratum.gates[outer.level[at]].push(gate.test);
        stratum.rules.extend(gate.around);
        for (check, contradiction) in gate.checks {
            checks.rules.push(check);
            contradictions.push(contradiction);
        }
    }
    strata.iter_mut().for_each(|stratum| stratum.gates.retain(|level| !level.is_empty()));
    strata.retain(|stratum| *stratum != Stratum::default());
    Ok((strata, contradictions))
}

/// A rule that negates an unfinished relation, cut so that only the negations wait for rest.
struct Gate {
    test: Rule,
    around: [Rule; 2],
    checks: Vec<(Rule, Contradiction)>,
}

impl Gate {
    fn new(rule: &Rule, is_unfinished: impl Fn(&Atom) -> bool, schema: &mut Schema) -> Self {
        let (waiting, others): (Vec<_>, Vec<_>) = rule
            .body
            .iter()
            .cloned()
            .zip(rule.clauses.iter().copied())
            .partition(|(literal, _)| literal.absent().is_some_and(&is_unfinished));
        let mut in_body = stored_vars(rule);
        others.iter().flat_map(|(literal, _)| literal.vars()).for_each(|var| in_body[var.index()] = true);
        let used = waiting.iter().flat_map(|(literal, _)| literal.vars()).chain(rule.heads.iter().flat_map(Atom::vars));
        let args: Vec<Arg> =
            used.filter(|var| in_body[var.index()]).collect::<BTreeSet<_>>().into_iter().map(Arg::Var).collect();
        let mut helper =
            |role, args: &[Arg]| Atom { rel: schema.helper(role, args.len()), id: None, args: args.to_vec() };
        let (candidate, passed) = (helper("candidate", &args), helper("passed", &args));
        let make = |body: Vec<(Literal, Span)>, heads| {
            let (body, clauses) = body.into_iter().unzip();
            Rule { body, heads, clauses, ..*rule }
        };
        let matching = |atom: &Atom| (Literal::Match(atom.clone()), rule.origin);
        let check = |(literal, clause): &(Literal, Span)| {
            let negated = literal.absent()?;
            let witness = helper("contradiction", &negated.args);
            let contradiction = Contradiction { witness: witness.rel, negated: negated.rel, clause: *clause };
            Some((make(vec![matching(&passed), matching(negated)], vec![witness]), contradiction))
        };
        Self {
            checks: waiting.iter().filter_map(check).collect(),
            around: [make(others, vec![candidate.clone()]), make(vec![matching(&passed)], rule.heads.clone())],
            test: make([vec![matching(&candidate)], waiting].concat(), vec![passed]),
        }
    }
}

fn cycle_error(path: Vec<(usize, RelId)>, clause: Span, through: &str, rules: &[Rule], schema: &Schema) -> Diagnostic {
    let others = schema.aggregates.iter().map(|it| it.origin).chain(schema.pauses.iter().map(|it| it.origin));
    let origins = Vec::from_iter(rules.iter().map(|rule| rule.origin).chain(others));
    let owner = |rel: RelId| schema.relations.iter().find(|relation| relation.members == Some(rel));
    let name = |rel: RelId| &owner(rel).unwrap_or(&schema.relations[rel.index()]).signature;
    let steps: Vec<_> = path.into_iter().filter(|&(_, rel)| !name(rel).is_internal()).collect();
    let target = steps.last().map_or("a relation".into(), |&(_, rel)| format!("`{}`", name(rel).name));
    let mut error = Diagnostic::error(clause, format!("{target} depends on itself through this {through}"))
        .help(format!("a relation must be finished before its {through} is known"));
    let mut cause = format!("the {through} of {target}");
    for (at, rel) in steps {
        let made = format!("`{}`", name(rel).name);
        error = error.label(origins[at], format!("this rule derives {made} from {cause}"));
        cause = made;
    }
    error
}

/// The relations whose facts a stratum's calls can come to open or build.
pub fn nodes(stratum: &Stratum, computed: &[Computed]) -> BTreeSet<RelId> {
    let (mut nodes, mut called, mut rules) =
        (BTreeSet::new(), FxHashSet::default(), Vec::from_iter(stratum.all_rules()));
    while let Some(rule) = rules.pop() {
        nodes.extend(rule.nodes());
        for call in rule.calls() {
            if let Callee::Computed(index) = call.callee
                && called.insert(index)
            {
                rules.extend(&computed[index as usize].rules);
            }
        }
    }
    nodes
}
