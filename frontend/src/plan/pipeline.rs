//! A partly planned rule: its steps so far, the form that each variable is in, and the estimated cost.

use std::rc::Rc;

use smallvec::SmallVec;

use super::catalog::{Deal, Index, Link};
use super::ir::{Class, Operand, Reg, Source, Step};
use super::planner::Planner;
use crate::core::{Arg, Atom, Rule, Var};
use crate::flow::float_vars;
use crate::term::Value;

/// How many words a chunk is taken to hold, in a set large enough to fill it.
const WORDS_PER_CHUNK: f64 = 8.0;

/// The values that a variable may still take: those in `all` of some sets and `none` of some others.
#[derive(Clone)]
pub struct Candidates {
    pub all: SmallVec<[Reg; 2]>,
    pub none: SmallVec<[Reg; 2]>,
    pub size: f64,
}

impl Candidates {
    pub fn of(set: Reg, size: f64) -> Self {
        Self { all: SmallVec::from_elem(set, 1), none: SmallVec::new(), size }
    }

    pub fn chunks(&self) -> f64 {
        if self.all[0].1 == Class::Chunk { 1.0 } else { (self.size / WORDS_PER_CHUNK).max(1.0) }
    }

    /// One stored set is never empty, but an intersection may be.
    pub fn may_be_empty(&self) -> bool {
        self.all.len() + self.none.len() > 1
    }
}

#[derive(Clone, Default)]
pub struct Binding {
    pub word: Option<Operand>,
    pub tagged: Option<Operand>,
    pub candidates: Option<Candidates>,
    /// How many values the column that it came from has.
    pub domain: f64,
}

/// Which rank a pipeline is known to be running on.
#[derive(Clone, PartialEq)]
pub enum Place {
    Root,
    Bucket(Vec<Arg>, Deal),
    Unknown,
}

#[derive(Clone)]
pub struct Pipeline<'a> {
    pub planner: &'a Planner<'a>,
    pub rule: &'a Rule,
    /// By variable, if the program has any floats: whether it may be one.
    pub floats: Rc<[bool]>,
    pub source: Option<Source>,
    /// Shared, since the search copies a pipeline for every choice.
    pub steps: Vec<Rc<Step>>,
    pub bindings: Vec<Binding>,
    /// The literals still to be joined.
    pub waiting: Vec<usize>,
    /// The others, in the order in which they were.
    pub joined: Vec<usize>,
    pub place: Place,
    /// The tables that it reads or adds. A number past the catalog's last is of a table that it would add.
    pub indexes: Vec<Index>,
    pub links: Vec<(crate::core::RelId, Link)>,
    pub table_count: u32,
    /// As in its request.
    pub is_costly: bool,
    pub is_thorough: bool,
    pub spent: u64,
    pub has_loose_link: bool,
    pub has_product: bool,
    /// The payloads of the steps that are expected to go through many records.
    pub long_loops: Vec<Reg>,
    pub mirrors: Vec<u32>,
    /// The computed relations that it calls, and with which arguments given.
    pub calls: Vec<(u32, Vec<bool>)>,
    /// How often the next step will run.
    pub rows: f64,
    pub source_rows: f64,
    /// How often the last loop over chunks starts.
    pub rows_before_chunks: f64,
    /// How many rows there were when the heads came to have all their values. The steps after that end at their first match.
    pub rows_when_decided: f64,
    pub cost: f64,
    /// For each of its first steps: how often it will run, and the cost of those before.
    pub outlay: Vec<(f64, f64)>,
    pub reg_count: u32,
}

impl<'a> Pipeline<'a> {
    pub fn new(planner: &'a Planner<'a>, rule: &'a Rule) -> Self {
        let may_have_floats = planner.program.has_floats && rule.calls().next().is_some();
        Self {
            planner,
            rule,
            floats: if may_have_floats {
                float_vars(planner.program, &planner.binder, rule).into()
            } else {
                Rc::default()
            },
            source: None,
            steps: Vec::new(),
            bindings: vec![Binding::default(); rule.var_count as usize],
            waiting: (0..rule.body.len()).collect(),
            joined: Vec::new(),
            place: Place::Root,
            indexes: Vec::new(),
            links: Vec::new(),
            table_count: planner.catalog.table_count,
            is_costly: false,
            is_thorough: false,
            spent: 0,
            has_loose_link: false,
            has_product: false,
            long_loops: Vec::new(),
            mirrors: Vec::new(),
            calls: Vec::new(),
            rows: 1.0,
            source_rows: 1.0,
            rows_before_chunks: 1.0,
            rows_when_decided: f64::INFINITY,
            cost: 0.0,
            outlay: Vec::new(),
            reg_count: 0,
        }
    }

    /// Makes a waiting literal the next to be joined.
    pub fn take(&mut self, at: usize) {
        let heads = || self.rule.heads.iter().flat_map(Atom::field_vars);
        let is_open = self.rows_when_decided == f64::INFINITY && !self.planner.is_distributed;
        // Otherwise the same search would be made for many rows, and is better made first.
        let is_searched_by = |var| self.waiting.iter().any(|&at| self.rule.body[at].has(var));
        if is_open && self.source.is_some() && heads().all(|var| self.is_scalar(&Arg::Var(var)) && is_searched_by(var))
        {
            self.rows_when_decided = self.rows;
        }
        self.waiting.retain(|&other| other != at);
        self.joined.push(at);
    }

    pub fn reg(&mut self, class: Class) -> Reg {
        self.reg_count += 1;
        Reg(self.reg_count - 1, class)
    }

    /// `price` is relative to one hash probe.
    pub fn push(&mut self, step: Step, price: f64) {
        self.outlay.resize(self.steps.len(), (0.0, self.cost));
        self.outlay.push((self.rows, self.cost));
        // The first match may come at once, or never.
        self.cost += (self.rows * self.rows.min(self.rows_when_decided)).sqrt() * price;
        self.steps.push(step.into());
    }

    /// Takes out the steps from `first` on.
    pub fn take_steps(&mut self, first: usize) -> Vec<Step> {
        self.steps.drain(first..).map(Rc::unwrap_or_clone).collect()
    }

    pub fn candidates(&self, arg: &Arg) -> Option<&Candidates> {
        self.bindings[arg.var()?.index()].candidates.as_ref()
    }

    pub fn is_scalar(&self, arg: &Arg) -> bool {
        arg.var().map(|var| &self.bindings[var.index()]).is_none_or(|binding| binding.word.or(binding.tagged).is_some())
    }

    pub fn is_bound(&self, arg: &Arg) -> bool {
        self.is_scalar(arg) || self.candidates(arg).is_some()
    }

    pub fn bound(&self) -> Vec<bool> {
        self.bindings.iter().map(|it| it.word.is_some() || it.tagged.is_some() || it.candidates.is_some()).collect()
    }

    /// Whether a literal still to be joined, or a head, has this variable.
    pub fn is_needed(&self, var: Var) -> bool {
        self.waiting.iter().any(|&at| self.rule.body[at].has(var)) || self.rule.has_in_head(var)
    }

    /// Loops over the chunks of a variable that is a set.
    pub fn chunk(&mut self, var: Var, first_only: bool) -> Reg {
        let candidates = self.bindings[var.index()].candidates.take().expect("the variable is a set");
        let (chunks, Candidates { all, none, size }) = (candidates.chunks(), candidates);
        let chunk = match all[..] {
            [only @ Reg(_, Class::Chunk)] if none.is_empty() => only,
            _ => {
                let (chunk, probes) = (self.reg(Class::Chunk), (all.len() + none.len() - 1) as f64);
                self.push(
                    Step::Chunks { all: all.into_vec(), none: none.into_vec(), chunk, first_only },
                    chunks * (0.2 + 0.5 * probes),
                );
                self.rows_before_chunks = self.rows;
                self.rows *= if first_only { size.min(1.0) } else { chunks.min(size) };
                chunk
            }
        };
        self.bindings[var.index()].candidates = Some(Candidates::of(chunk, (size / chunks).max(1.0)));
        chunk
    }

    /// The argument as one word, looping over its set if it is one.
    pub fn word(&mut self, arg: &Arg) -> Operand {
        let Some(var) = arg.var() else { return Operand::Word(self.planner.words[arg]) };
        if let Some(word) = self.bindings[var.index()].word {
            return word;
        }
        let word = self.reg(Class::Word);
        if let Some(tagged) = self.bindings[var.index()].tagged {
            self.prepare_to_wait();
            self.push(Step::Pack { tagged, word }, 0.1);
        } else {
            let chunk = self.chunk(var, false);
            self.rows *= self.bindings[var.index()].candidates.take().map_or(1.0, |candidates| candidates.size);
            self.push(Step::Words { chunk, word }, 0.1);
        }
        *self.bindings[var.index()].word.insert(Operand::Reg(word))
    }

    /// A step that must ask another rank is put aside as a message, and a message cannot carry an intersection.
    pub fn prepare_to_wait(&mut self) {
        if self.planner.is_distributed {
            self.confirm_candidates();
        }
    }

    pub fn tagged(&mut self, arg: &Arg) -> Operand {
        let var = match arg {
            Arg::Int(n) if Value::int(*n).is_some() => return Operand::Tagged(n << 1),
            Arg::Int(_) | Arg::Float(_) | Arg::Str(_) => {
                return Operand::Tagged((self.planner.words[arg] << 1 | 1) as i64);
            }
            Arg::Var(var) => var.index(),
        };
        if let Some(tagged) = self.bindings[var].tagged {
            return tagged;
        }
        let (word, tagged) = (self.word(arg), self.reg(Class::Tagged));
        self.prepare_to_wait();
        self.push(Step::Unpack { word, tagged }, 0.1);
        *self.bindings[var].tagged.insert(Operand::Reg(tagged))
    }

    /// Gives an argument the value or the set in `reg`, or tests it against that if it already has one.
    pub fn unify(&mut self, arg: &Arg, reg: Reg, size: f64, domain: f64) {
        let is_set = matches!(reg.1, Class::Set | Class::List);
        match arg.var().map(|var| var.index()) {
            Some(var) if !self.is_bound(arg) => {
                let binding = &mut self.bindings[var];
                binding.domain = domain;
                match reg.1 {
                    Class::Word => binding.word = Some(Operand::Reg(reg)),
                    Class::Tagged => binding.tagged = Some(Operand::Reg(reg)),
                    _ => binding.candidates = Some(Candidates::of(reg, size)),
                }
            }
            Some(var) if is_set && !self.is_scalar(arg) => {
                let Binding { candidates: Some(candidates), domain: known, .. } = &mut self.bindings[var] else {
                    unreachable!("it is a set")
                };
                candidates.all.push(reg);
                candidates.size =
                    candidates.size.min(size) * (candidates.size.max(size) / known.max(domain)).sqrt().min(1.0);
            }
            _ => {
                let step = match reg.1 {
                    Class::Word => Step::Same { left: self.word(arg), right: Operand::Reg(reg), wanted: true },
                    Class::Tagged => Step::Same { left: self.tagged(arg), right: Operand::Reg(reg), wanted: true },
                    _ => Step::Has { set: reg, word: self.word(arg), wanted: true },
                };
                self.push(step, if is_set { 0.5 } else { 0.1 });
                // Values that are compared tend to be related, so take the match to be likelier than chance.
                self.rows *= (size / domain.max(1.0)).sqrt().min(1.0);
            }
        }
    }
}
