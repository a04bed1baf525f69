//! The join IR. A kernel is a source and a row of steps; each step runs the rest once for each of its matches.

use std::cmp::Ordering;

pub use super::window::{Spans, Window};
use crate::builtin::Builtin;

/// How many [`Step::Gather`]s a kernel may have.
pub const MOST_GATHERS: usize = 4;

/// The grain at which all the words of a chunk are the same.
pub const CHUNK_GRAIN: u32 = 5;

/// Holds a word, a tagged value, or a set, as the step that defines it says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Reg(pub u32, pub Class);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// A value as it is stored.
    Word,
    /// A value as built-ins compute with it.
    Tagged,
    Set,
    /// A set of new facts, which can be iterated but not searched.
    List,
    /// A set of at most 32 neighbouring words, never empty.
    Chunk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operand {
    Reg(Reg),
    Word(u64),
    Tagged(i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    pub id: u32,
    /// The number of words in a key.
    pub width: usize,
    /// Whether a key leads to a fact's identity, rather than to a set.
    pub has_identities: bool,
}

/// A word to hash for routing, without its lowest `grain` bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Part {
    pub value: Operand,
    pub grain: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Destination {
    Root,
    All,
    /// The rank that handed out this key.
    Minter(Operand),
    /// The owner of a bucket. If `split` names a table that has split this bucket: the owner of the row's part of it,
    /// or every rank if the row is not known.
    Bucket {
        parts: Vec<Part>,
        first_rank: usize,
        split: Option<(u32, Option<Vec<Part>>)>,
    },
}

/// What a message is to do at its rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Errand {
    /// All the remaining steps.
    CarryOn,
    /// The next step alone, which is an insert. The steps after that run where they would have.
    Insert,
    /// The remaining steps, which update an index, and so go before any other work.
    Copy,
}

/// An overflow ends the run only if the rest of the body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OnOverflow {
    /// The rest cannot hold, since it needs the result to be in range.
    Skip,
    /// There is no rest.
    Fail,
    /// No match for now, but the rule must be looked at again once its stratum is finished.
    Report,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Route {
        to: Destination,
        errand: Errand,
    },
    /// The payload at `key`. If there is none: no match, or an empty set if `or_empty`.
    Find {
        table: Table,
        key: Vec<Operand>,
        payload: Reg,
        or_empty: bool,
    },
    /// Each record that `link` lists under its key, or else every record.
    Each {
        table: Table,
        link: Option<(Table, Vec<Operand>)>,
        key: Vec<Option<Reg>>,
        payload: Reg,
        first_only: bool,
    },
    /// Each record that an ordered link lists under its key, within a window for each of its columns, and perhaps some more.
    Between {
        table: Table,
        link: (Table, Vec<Operand>),
        /// Those of the windows, which are tagged.
        operands: Vec<Operand>,
        windows: Vec<Window>,
        /// Of the records that match all the remaining steps, those with the least or the greatest first column will do.
        extreme: Option<Ordering>,
        key: Vec<Option<Reg>>,
        payload: Reg,
    },
    /// Matches if the value is a fact of this table.
    IsFact {
        table: Table,
        value: Operand,
    },
    Open {
        table: Table,
        fact: Operand,
        fields: Vec<Option<Reg>>,
    },
    /// Each chunk of what is in `all` the sets and `none` of the others.
    Chunks {
        all: Vec<Reg>,
        none: Vec<Reg>,
        chunk: Reg,
        first_only: bool,
    },
    Words {
        chunk: Reg,
        word: Reg,
    },
    /// The chunk of one word.
    Single {
        word: Operand,
        chunk: Reg,
    },
    /// The rest of a chunk, if there is any.
    Without {
        chunk: Reg,
        word: Operand,
        rest: Reg,
    },
    Has {
        set: Reg,
        word: Operand,
        wanted: bool,
    },
    Same {
        left: Operand,
        right: Operand,
        wanted: bool,
    },
    Unpack {
        word: Operand,
        tagged: Reg,
    },
    Pack {
        tagged: Operand,
        word: Reg,
    },
    /// It notes at its `site` whether it has met values of the right type.
    Compute {
        builtin: Builtin,
        inputs: Vec<Operand>,
        outputs: Vec<Reg>,
        overflow: OnOverflow,
        site: u32,
    },
    /// Calls one of the kernel's functions.
    Call {
        function: usize,
        inputs: Vec<Operand>,
        outputs: Vec<Reg>,
    },
    /// Matches if these steps do not.
    Unless(Vec<Step>),
    /// Matches once if these steps do.
    Exists(Vec<Step>),
    /// Matches if a call that has only a share of its input's work has the one that these words fall in.
    Share(Vec<Reg>),
    /// May pass over values that have been here before. If it names sets, that is worth trying only when one of
    /// them has so many chunks.
    Distinct {
        regs: Vec<Reg>,
        if_large: Vec<(Reg, u32)>,
    },
    /// Runs `steps` to their end, and then matches once, with the union of the sets at every `key` that they gave, if any.
    /// With no table, a key is one word, and stands for itself.
    Gather {
        steps: Vec<Step>,
        table: Option<Table>,
        key: Vec<Operand>,
        list: Reg,
    },
    Intern {
        table: Table,
        fields: Vec<Operand>,
        fact: Reg,
    },
    /// Adds a word, a chunk, or, as the last step, a whole set.
    Insert {
        table: Table,
        key: Vec<Operand>,
        value: Operand,
    },
    /// One result of a function.
    Yield(Vec<Operand>),
}

/// One way of calling a computed relation. Each rule is a pipeline over the inputs, which are tagged registers 0, 1, ….
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Function {
    pub name: String,
    pub inputs: usize,
    pub rules: Vec<(crate::source::Span, Vec<Step>)>,
}

/// The records that a kernel is given.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Source {
    pub table: Table,
    pub key: Vec<Option<Reg>>,
    pub payload: Reg,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Kernel {
    /// With none, the steps run once.
    pub source: Option<Source>,
    pub steps: Vec<Step>,
    /// The numbers of its registers are below this.
    pub reg_count: u32,
    pub functions: Vec<Function>,
    /// Whether a string or a large integer may be on another rank.
    pub may_wait: bool,
}

impl Kernel {
    pub fn source_is_finished(&self) -> bool {
        matches!(self.source, Some(Source { payload: Reg(_, Class::Set), .. }))
    }

    /// Whether a message for this step runs no other.
    pub fn is_errand(&self, step: usize) -> bool {
        self.steps[..step].last().is_some_and(Step::sends_errand)
    }

    /// The steps that a message for this one runs.
    pub fn resumed_at(&self, step: usize) -> std::ops::Range<usize> {
        step..if self.is_errand(step) { step + 1 } else { self.steps.len() }
    }

    /// Visits the number of each table that it names.
    pub fn for_each_table(&mut self, visit: &mut dyn FnMut(&mut u32)) {
        self.source.iter_mut().for_each(|source| visit(&mut source.table.id));
        self.for_each_step(&mut |step| match step {
            Step::Each { table, link, .. } => {
                visit(&mut table.id);
                link.iter_mut().for_each(|(link, _)| visit(&mut link.id));
            }
            Step::Between { table, link: (link, _), .. } => [table, link].into_iter().for_each(|it| visit(&mut it.id)),
            Step::Find { table, .. }
            | Step::Gather { table: Some(table), .. }
            | Step::IsFact { table, .. }
            | Step::Open { table, .. }
            | Step::Intern { table, .. }
            | Step::Insert { table, .. } => visit(&mut table.id),
            Step::Route { to: Destination::Bucket { split: Some((table, _)), .. }, .. } => visit(table),
            _ => {}
        });
    }

    /// The numbers of the tables that it uses, unless it follows nested facts wherever they lead.
    pub fn tables(&mut self) -> Option<Vec<u32>> {
        let (mut tables, mut follows_facts) = (Vec::new(), false);
        self.for_each_table(&mut |table| tables.push(*table));
        self.for_each_step(&mut |step| {
            follows_facts |= matches!(step, Step::Compute { builtin, .. } if builtin.follows_facts())
        });
        (!follows_facts).then_some(tables)
    }

    pub fn for_each_step(&mut self, visit: &mut dyn FnMut(&mut Step)) {
        for_each_step(&mut self.steps, visit);
        self.functions
            .iter_mut()
            .flat_map(|function| &mut function.rules)
            .for_each(|(_, steps)| for_each_step(steps, visit));
    }

    /// The positions in its source's key that it reads, if it reads nothing else of an entry, and not all of those.
    pub fn partial_key(&self) -> Option<Vec<usize>> {
        let (source, live) = (self.source.as_ref()?, live(&self.steps));
        let is_read = |&at: &usize| source.key[at].is_some_and(|reg| live.contains(&reg));
        let is_partial = !live.contains(&source.payload) && (1..source.key.len()).contains(&live.len());
        is_partial.then(|| (0..source.key.len()).filter(is_read).collect())
    }

    /// For a [`Step::Distinct`], the tables that hold its sets or that later steps search, if nothing else decides those steps.
    pub fn tables_behind_repeats(&self, at: usize) -> Option<Vec<u32>> {
        let Step::Distinct { regs, .. } = &self.steps[at] else { return None };
        // This rank cannot tell when another's tables change.
        let leaves = |step: &&Step| matches!(step, Step::Route { errand: Errand::CarryOn | Errand::Copy, .. });
        let mut searched_elsewhere = Vec::new();
        self.steps.iter().skip_while(|step| !leaves(step)).for_each(|step| step.searched(&mut searched_elsewhere));
        if !self.functions.is_empty() || !searched_elsewhere.is_empty() {
            return None;
        }
        let gives_set = |step: &&Step| {
            matches!(step, Step::Gather { .. })
                || step.writes().iter().any(|it| it.1 == Class::Set && regs.contains(it))
        };
        let mut tables = Vec::new();
        self.steps[..at].iter().filter(gives_set).chain(&self.steps[at..]).for_each(|step| step.searched(&mut tables));
        Some(tables)
    }

    /// Whether the source's sets must come whole. Otherwise they can come in pieces, between which a kernel can pause.
    pub fn searches_source(&self) -> bool {
        matches!(self.source, Some(Source { payload: set @ Reg(_, Class::Set), .. }) if searches(&self.steps, set))
    }
}

/// With those inside them.
pub fn for_each_step(steps: &mut [Step], visit: &mut dyn FnMut(&mut Step)) {
    for step in steps {
        visit(step);
        if let Step::Unless(steps) | Step::Exists(steps) | Step::Gather { steps, .. } = step {
            for_each_step(steps, visit);
        }
    }
}

/// Whether some steps may look a word up in a set, and not only walk through it.
pub fn searches(steps: &[Step], wanted: Reg) -> bool {
    steps.iter().any(|step| match step {
        Step::Chunks { all, none, .. } => all.len() > 1 && all.contains(&wanted) || none.contains(&wanted),
        Step::Has { set, .. } => *set == wanted,
        Step::Gather { steps, .. } | Step::Unless(steps) | Step::Exists(steps) => searches(steps, wanted),
        _ => false,
    })
}

/// Whether some steps search none of the sets that they are given. Then to read those costs less than the steps do.
pub fn is_decided_by_walking(steps: &[Step]) -> bool {
    !live(steps).into_iter().any(|reg| searches(steps, reg))
}

impl Operand {
    pub fn reg(self) -> Option<Reg> {
        if let Self::Reg(reg) = self { Some(reg) } else { None }
    }
}

impl Step {
    pub fn sends_errand(&self) -> bool {
        matches!(self, Self::Route { errand: Errand::Insert, .. })
    }

    pub fn reads(&self) -> Vec<Reg> {
        let values = |parts: &[Part]| parts.iter().map(|part| part.value).collect::<Vec<_>>();
        let operands = match self {
            Self::Route { to: Destination::Minter(key), .. } => vec![*key],
            Self::Route { to: Destination::Bucket { parts, split, .. }, .. } => {
                [values(parts), split.iter().flat_map(|(_, row)| row).flat_map(|row| values(row)).collect()].concat()
            }
            Self::Route { .. } | Self::Each { link: None, .. } => Vec::new(),
            Self::Find { key: all, .. }
            | Self::Each { link: Some((_, all)), .. }
            | Self::Compute { inputs: all, .. }
            | Self::Call { inputs: all, .. }
            | Self::Intern { fields: all, .. }
            | Self::Yield(all) => all.clone(),
            Self::IsFact { value: one, .. }
            | Self::Open { fact: one, .. }
            | Self::Single { word: one, .. }
            | Self::Unpack { word: one, .. }
            | Self::Pack { tagged: one, .. } => vec![*one],
            Self::Chunks { all, none, .. } => return [&all[..], none].concat(),
            Self::Words { chunk, .. } => return vec![*chunk],
            Self::Has { set, word, .. } | Self::Without { chunk: set, word, .. } => vec![Operand::Reg(*set), *word],
            Self::Same { left, right, .. } => vec![*left, *right],
            Self::Distinct { regs, .. } | Self::Share(regs) => return regs.clone(),
            Self::Between { link: (_, key), operands, .. } => [&key[..], operands].concat(),
            Self::Unless(steps) | Self::Exists(steps) => return live(steps),
            Self::Gather { steps, key, .. } => return live(&[&steps[..], &[Self::Yield(key.clone())]].concat()),
            Self::Insert { key, value, .. } => [&key[..], &[*value]].concat(),
        };
        operands.into_iter().filter_map(Operand::reg).collect()
    }

    pub fn writes(&self) -> Vec<Reg> {
        match self {
            Self::Find { payload: one, .. }
            | Self::Chunks { chunk: one, .. }
            | Self::Single { chunk: one, .. }
            | Self::Words { word: one, .. }
            | Self::Without { rest: one, .. }
            | Self::Gather { list: one, .. }
            | Self::Unpack { tagged: one, .. }
            | Self::Pack { word: one, .. }
            | Self::Intern { fact: one, .. } => vec![*one],
            Self::Each { key, payload, .. } | Self::Between { key, payload, .. } => {
                key.iter().flatten().chain([payload]).copied().collect()
            }
            Self::Open { fields, .. } => fields.iter().flatten().copied().collect(),
            Self::Compute { outputs, .. } | Self::Call { outputs, .. } => outputs.clone(),
            _ => Vec::new(),
        }
    }

    /// Adds the numbers of the tables in which it, or a step inside it, looks for facts.
    fn searched(&self, tables: &mut Vec<u32>) {
        match self {
            Self::Find { table, .. } | Self::Each { table, link: None, .. } => tables.push(table.id),
            Self::Each { table, link: Some((link, _)), .. } | Self::Between { table, link: (link, _), .. } => {
                tables.extend([table.id, link.id]);
            }
            Self::Unless(steps) | Self::Exists(steps) => steps.iter().for_each(|step| step.searched(tables)),
            Self::Gather { steps, table, .. } => {
                tables.extend(table.map(|table| table.id));
                steps.iter().for_each(|step| step.searched(tables));
            }
            _ => {}
        }
    }

    pub fn is_loop(&self) -> bool {
        matches!(
            self,
            Self::Each { .. } | Self::Between { .. } | Self::Chunks { .. } | Self::Words { .. } | Self::Call { .. }
        ) || matches!(self, Self::Compute { builtin, .. } if builtin.is_generator())
    }
}

/// The registers that `steps` need from before them, in a fixed order.
pub fn live(steps: &[Step]) -> Vec<Reg> {
    // Each is written once, and before it is read.
    let (mut live, mut written) = (Vec::new(), Vec::new());
    for step in steps {
        live.append(&mut step.reads());
        written.append(&mut step.writes());
    }
    live.sort_unstable();
    live.dedup();
    written.sort_unstable();
    live.retain(|reg| written.binary_search(reg).is_err());
    live
}
