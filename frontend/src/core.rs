//! Core rules: flat atoms over variables and literals. Both engines run these.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use slog_numbers::Float;

use crate::builtin::Builtin;
use crate::fold::Fold;
use crate::intrinsic::Primitive;
use crate::source::Span;
use crate::term::Signature;

/// How deep a computed relation may call itself.
pub const MAX_CALL_DEPTH: u32 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RelId(pub u32);

impl RelId {
    /// The relation in the head of a computed relation's rule.
    pub const PARAMETERS: Self = Self(u32::MAX);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Var(pub u32);

impl Var {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Arg {
    Var(Var),
    Int(i64),
    Float(Float),
    Str(Arc<str>),
}

impl Arg {
    pub fn var(&self) -> Option<Var> {
        if let Self::Var(var) = self { Some(*var) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Atom {
    pub rel: RelId,
    /// Names the fact itself.
    pub id: Option<Var>,
    pub args: Vec<Arg>,
}

impl Atom {
    pub fn field_vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.args.iter().filter_map(Arg::var)
    }

    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.field_vars().chain(self.id)
    }

    /// The call that opens or builds the fact which it names.
    pub fn node(&self) -> Option<Literal> {
        let args = self.args.iter().cloned().chain([Arg::Var(self.id?)]).collect();
        Some(Literal::Call(Call { callee: Callee::Node(self.rel), args, negated: None }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Callee {
    Builtin(Builtin),
    /// An index into [`Program::computed`].
    Computed(u32),
    /// Its arguments are a nested fact's fields, and then the fact. It goes from either to the other, and looks nothing up.
    Node(RelId),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Call {
    pub callee: Callee,
    pub args: Vec<Arg>,
    /// Where negated: which arguments are wildcards.
    pub negated: Option<Vec<bool>>,
}

impl Call {
    pub fn is_inequality(&self) -> bool {
        self.builtin() == Some(if self.negated.is_some() { Builtin::Equal } else { Builtin::Unequal })
    }

    pub fn builtin(&self) -> Option<Builtin> {
        if let Callee::Builtin(builtin) = self.callee { Some(builtin) } else { None }
    }

    /// For a built-in: its operands, and its results.
    pub fn operands_and_results(&self) -> Option<(&[Arg], &[Arg])> {
        Some(self.args.split_at(self.args.len() - self.builtin()?.results()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Literal {
    Match(Atom),
    /// All of its arguments are bound elsewhere.
    Absent(Atom),
    Call(Call),
}

impl Literal {
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        let (args, id) = match self {
            Self::Match(atom) | Self::Absent(atom) => (&atom.args, atom.id),
            Self::Call(call) => (&call.args, None),
        };
        args.iter().filter_map(Arg::var).chain(id)
    }

    pub fn has(&self, var: Var) -> bool {
        self.vars().any(|own| own == var)
    }

    pub fn matched(&self) -> Option<&Atom> {
        if let Self::Match(atom) = self { Some(atom) } else { None }
    }

    pub fn absent(&self) -> Option<&Atom> {
        if let Self::Absent(atom) = self { Some(atom) } else { None }
    }

    /// Matched or absent.
    pub fn atom(&self) -> Option<&Atom> {
        self.matched().or(self.absent())
    }

    pub fn atom_mut(&mut self) -> Option<&mut Atom> {
        if let Self::Match(atom) | Self::Absent(atom) = self { Some(atom) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rule {
    pub body: Vec<Literal>,
    /// A nested fact comes before the fact that holds it.
    pub heads: Vec<Atom>,
    pub var_count: u32,
    /// The rule that the user wrote.
    pub origin: Span,
    /// For each literal, the clause that the user wrote.
    pub clauses: Vec<Span>,
}

impl Rule {
    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.body.iter().filter_map(Literal::matched)
    }

    pub fn has_in_head(&self, var: Var) -> bool {
        self.heads.iter().flat_map(Atom::vars).any(|own| own == var)
    }

    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.body.iter().filter_map(|literal| if let Literal::Call(call) = literal { Some(call) } else { None })
    }

    /// The relations whose facts its own calls open or build.
    pub fn nodes(&self) -> impl Iterator<Item = RelId> {
        self.calls().filter_map(|call| if let Callee::Node(rel) = call.callee { Some(rel) } else { None })
    }

    /// Whether it is a rule of a computed relation.
    pub fn is_computed(&self) -> bool {
        self.heads.first().is_some_and(|head| head.rel == RelId::PARAMETERS)
    }

    /// Those of all its literals and heads.
    pub fn args(&self) -> impl Iterator<Item = &Arg> {
        let body = self.body.iter().flat_map(|literal| match literal {
            Literal::Match(atom) | Literal::Absent(atom) => &atom.args,
            Literal::Call(call) => &call.args,
        });
        body.chain(self.heads.iter().flat_map(|head| &head.args))
    }

    /// The relations that the body matches or negates.
    pub fn reads(&self) -> impl Iterator<Item = RelId> {
        self.body.iter().filter_map(Literal::atom).map(|atom| atom.rel)
    }

    /// The body's atoms that are not nested in another, with their positions. A nested fact exists before any fact that
    /// holds it, so only these can be the last to arrive, and only these make the rule wait for other rules.
    pub fn roots(&self) -> Vec<(usize, &Atom)> {
        let mut nested = vec![false; self.var_count as usize];
        self.atoms().flat_map(Atom::field_vars).for_each(|var| nested[var.index()] = true);
        let atoms = self.body.iter().enumerate().filter_map(|(at, literal)| Some((at, literal.matched()?)));
        atoms.filter(|(_, atom)| atom.id.is_none_or(|id| !nested[id.index()])).collect()
    }
}

/// A relation that is run, not stored. The one head of each rule holds its parameters, and names no real relation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Computed {
    pub signature: Signature,
    pub rules: Vec<Rule>,
}

/// Folds `source` by the columns in `group`. A row of `result` is a group, then what the fold gives for it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Aggregate {
    pub fold: Fold,
    pub source: RelId,
    pub group: Vec<usize>,
    pub result: RelId,
    pub origin: Span,
    pub clause: Span,
}

/// Turns the new facts of `source` into facts of `result`, whenever its stratum is at rest. No rule reads `source`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pause {
    pub task: Task,
    pub source: RelId,
    pub result: RelId,
    /// Only the highest that have work go at one rest.
    pub level: usize,
    pub origin: Span,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    /// All the rows of a group arrive between two rests.
    Fold(Aggregate),
    /// Keeps the facts that are [`chosen`], unless the result has reached its limit.
    Choose { domains: Vec<Vec<usize>>, limit: Option<u64> },
    /// Adds a number that no other fact has been given.
    Number,
}

/// The rows that agree with no earlier one on all the columns of a domain.
pub fn chosen<T: Copy + Eq + std::hash::Hash>(
    mut rows: Vec<Vec<T>>,
    domains: &[Vec<usize>],
    is_full: bool,
) -> Vec<Vec<T>> {
    let mut taken = FxHashSet::default();
    rows.retain(|row| {
        let keys = || domains.iter().map(|domain| Vec::from_iter(domain.iter().map(|&column| row[column]))).enumerate();
        let is_free = !is_full && keys().all(|key| !taken.contains(&key));
        taken.extend(keys().filter(|_| is_free));
        is_free
    });
    rows
}

pub const MOST_PARAMETERS: usize = 14;
pub const MOST_FLOAT_PARAMETERS: usize = 8;

/// A function in a shared library.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Functor {
    pub name: String,
    pub parameters: Vec<Primitive>,
    pub result: Primitive,
    pub convention: Convention,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Convention {
    Plain,
    /// It takes tables of symbols and of records first, and then numbers in those.
    Stateful,
    /// These two are in no library. They put a record into that table, and take one of its fields out.
    Pack,
    Unpack(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relation {
    pub signature: Signature,
    /// Its facts have identities, because something nests or names them.
    pub keyed: bool,
    /// It is shown in sizes and dumps.
    pub listed: bool,
    /// Where its facts are, if its own table has only the given ones, or has drafts too.
    pub members: Option<RelId>,
    /// For the table of a lattice.
    pub join: Option<Join>,
    /// Its table keeps it symmetric and transitive, in place of the rules that said so.
    pub is_equivalence: bool,
    /// Any so many values of its last column are as good as all, for the same values of the others.
    pub witnesses: Option<usize>,
    /// For each column, whether it may hold a float.
    pub floats: Vec<bool>,
}

impl Relation {
    pub fn new(signature: Signature) -> Self {
        let floats = vec![false; signature.arity];
        Self {
            signature,
            keyed: false,
            listed: false,
            members: None,
            join: None,
            is_equivalence: false,
            witnesses: None,
            floats,
        }
    }

    /// Whether its table keeps only some values of its last column, which must then be its vector.
    pub fn is_selective(&self) -> bool {
        self.join.is_some() || self.witnesses.is_some()
    }

    /// Whether computed relations or lattices make facts of it that are not members.
    pub fn has_drafts(&self) -> bool {
        self.keyed && self.members.is_some()
    }
}

/// What a lattice's table does with a second value for one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Join {
    Min,
    Max,
    /// These two keep one of some strings, in the order of their bytes. Only rewrites make them.
    First,
    Last,
    /// A rule has joined the two already.
    Overwrite,
}

impl Join {
    pub fn is_of_strings(self) -> bool {
        matches!(self, Self::First | Self::Last)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lattice {
    /// The relation that the user named.
    pub rel: RelId,
    pub table: RelId,
    /// Where rules put their values.
    pub offers: RelId,
    /// For a join of the program's own: the keys that have a value, and the final values that an offer is not below.
    pub checks: Option<[RelId; 2]>,
    pub span: Span,
}

/// Rules that run together to a fixed point, after the aggregates.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stratum {
    pub aggregates: Vec<Aggregate>,
    pub rules: Vec<Rule>,
    /// Rules that negate a relation still being built. When all else is at rest, the first level that has new facts to
    /// read fires, and its results fire nothing until it has finished.
    pub gates: Vec<Vec<Rule>>,
    pub pauses: Vec<Pause>,
    /// The relations whose facts its rules' calls may open or build.
    pub nodes: BTreeSet<RelId>,
}

impl Stratum {
    pub fn all_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().chain(self.gates.iter().flatten())
    }

    /// The relations that it may add to.
    pub fn written(&self) -> BTreeSet<RelId> {
        let heads = self.all_rules().flat_map(|rule| &rule.heads).map(|head| head.rel);
        heads.chain(self.nodes.iter().copied()).chain(self.pauses.iter().map(|pause| pause.result)).collect()
    }
}

/// A run fails if `witness` holds a fact: a gate found it absent, and it was derived later.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contradiction {
    pub witness: RelId,
    pub negated: RelId,
    pub clause: Span,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    pub relations: Vec<Relation>,
    pub computed: Vec<Computed>,
    pub strata: Vec<Stratum>,
    pub contradictions: Vec<Contradiction>,
    pub lattices: Vec<Lattice>,
    /// Whether a float is given, or can be made.
    pub has_floats: bool,
    pub functors: Vec<Functor>,
    /// For each shared library, the files that it may be in.
    pub libraries: Vec<Vec<PathBuf>>,
    /// If any rule asks for ordinals: the symbols that have the first ones.
    pub symbols: Vec<Arc<str>>,
}

impl Program {
    pub fn pauses(&self) -> impl Iterator<Item = &Pause> {
        self.strata.iter().flat_map(|stratum| &stratum.pauses)
    }

    /// The aggregates that come before strata, and those that wait for a rest.
    pub fn folds(&self) -> impl Iterator<Item = &Aggregate> {
        let paused = self.pauses().filter_map(|it| if let Task::Fold(fold) = &it.task { Some(fold) } else { None });
        self.strata.iter().flat_map(|stratum| &stratum.aggregates).chain(paused)
    }

    /// The relations whose facts have each been given a number.
    pub fn numbered(&self) -> impl Iterator<Item = RelId> {
        self.pauses().filter(|pause| pause.task == Task::Number).map(|pause| pause.result)
    }

    pub fn relation(&self, rel: RelId) -> &Relation {
        &self.relations[rel.index()]
    }

    /// The relation that holds the facts which users see under this one's name.
    pub fn members(&self, rel: RelId) -> RelId {
        self.relation(rel).members.unwrap_or(rel)
    }

    /// The name under which users see a relation's facts.
    pub fn shown(&self, rel: RelId) -> &Signature {
        let own = &self.relation(rel).signature;
        if !own.is_internal() {
            return own;
        }
        self.relations.iter().find(|it| it.members == Some(rel)).map_or(own, |owner| &owner.signature)
    }

    /// The clauses that are built-ins or aggregates, in order, each with its name. A *site* is a position here.
    pub fn sites(&self) -> Vec<(Span, &'static str)> {
        let rules = self.rules().chain(self.computed.iter().flat_map(|computed| &computed.rules));
        let calls =
            rules.flat_map(|rule| rule.body.iter().zip(&rule.clauses)).filter_map(|(literal, &span)| match literal {
                Literal::Call(call) => Some((span, call.builtin()?.name())),
                _ => None,
            });
        let folds = self.strata.iter().flat_map(|it| &it.aggregates).map(|it| (it.clause, it.fold.name()));
        std::collections::BTreeMap::from_iter(calls.chain(folds)).into_iter().collect()
    }

    pub fn ids(&self) -> impl Iterator<Item = RelId> + use<> {
        (0..self.relations.len() as u32).map(RelId)
    }

    pub fn find(&self, signature: &Signature) -> Option<RelId> {
        self.ids().find(|&rel| self.relation(rel).signature == *signature)
    }

    /// As `find`, for many.
    pub fn numbers(&self) -> FxHashMap<&Signature, RelId> {
        self.ids().map(|rel| (&self.relation(rel).signature, rel)).collect()
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.strata.iter().flat_map(Stratum::all_rules)
    }

    /// The rules that read what their own stratum writes, each with the atoms that do.
    pub fn recursive_rules(&self) -> impl Iterator<Item = (&Rule, Vec<&Atom>)> {
        self.strata.iter().flat_map(|stratum| {
            let written = stratum.written();
            let growing = stratum
                .all_rules()
                .map(move |rule| (rule, rule.atoms().filter(|atom| written.contains(&atom.rel)).collect::<Vec<_>>()));
            growing.filter(|(_, atoms)| !atoms.is_empty())
        })
    }

    pub fn callee_name(&self, callee: Callee) -> &str {
        match callee {
            Callee::Builtin(builtin) => builtin.name(),
            Callee::Computed(index) => &self.computed[index as usize].signature.name,
            Callee::Node(rel) => &self.relation(rel).signature.name,
        }
    }
}
