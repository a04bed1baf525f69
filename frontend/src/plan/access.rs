//! Joins one atom: picks its index, goes to the rank that holds it, and looks it up.

use std::rc::Rc;

use super::catalog::{Deal, Home, Index, Link};
use super::ir::{CHUNK_GRAIN, Class, Destination, Errand, Operand, Part, Reg, Source, Step};
use super::pipeline::{Pipeline, Place};
use crate::core::{Arg, Atom, RelId};

/// The price of sending one message, of each chunk in it, of copying one fact into a new index, and of linking a record.
const MESSAGE: f64 = 3.8;
const CHUNK_SENT: f64 = 0.2;
const COPY: f64 = 1.0;
const LINK: f64 = 3.0;
/// A finished relation's copy is all new memory, and costs from so many times as much. That grows with its keys, by one
/// for each cacheful.
const MISSES: [f64; 2] = [4.0, 8.0];
const MOST_KEYS_IN_CACHE: f64 = (1 << 20) as f64;
/// How many rows can be visited for the price of copying one fact into sets that are known to be sparse.
const SPARSE_COPY: f64 = 32.0;
/// Such a copy that its relation has outgrown is kept only by a plan that expects to save this many times its price.
const DOUBT: f64 = 8.0;
/// For each lookup, through a link on fewer columns than it has.
const MOST_RECORDS_TESTED: f64 = 2.0;
/// A lookup that finds so many records is worth sparing.
const LONG_LOOP: f64 = 32.0;
/// Up to so many are priced as if their key were sure to be there.
const RECORDS_ALWAYS_PRICED: f64 = 32.0;
/// An intersection can start from its smallest set only if all are on one rank. That is worth a copy of this many facts.
const MOST_COPIED_TO_INTERSECT: f64 = (1 << 25) as f64;

/// An atom's arguments, as its index stores them.
pub fn stored_args(atom: &Atom, index: &Index) -> Vec<Arg> {
    atom.args.iter().cloned().chain((atom.args.len() < index.columns).then_some(Arg::Int(0))).collect()
}

impl Pipeline<'_> {
    /// Starts from the records of an atom's first index: those with a delta, or else all of them.
    pub fn scan(&mut self, atom: &Atom, is_delta: bool) {
        let index = self.planner.catalog.primary(atom.rel);
        let (args, stats) = (stored_args(atom, index), &self.planner.stats[&atom.rel]);
        let key: Vec<Option<Reg>> = index.key_columns().map(|_| Some(self.reg(Class::Word))).collect();
        let payload = self.reg(match index.vector {
            Some(_) if stats.is_finished && !is_delta => Class::Set,
            Some(_) => Class::List,
            None => Class::Word,
        });
        self.source = Some(Source { table: index.ir(), key: key.clone(), payload });
        self.rows = stats.combinations(index.key_columns());
        // A group's delta comes in instalments, and whatever does not depend on it is done again for each.
        let instalments = if is_delta { ((stats.facts / self.rows).sqrt() / 4.0).max(1.0) } else { 1.0 };
        self.rows *= instalments;
        (self.source_rows, self.cost) = (self.rows, self.rows * 0.2);
        self.place = match &index.home {
            Home::Root => Place::Root,
            Home::Hashed { columns, deal, split: false } if index.vector.is_some() => {
                Place::Bucket(columns.iter().map(|&column| args[column].clone()).collect(), *deal)
            }
            _ => Place::Unknown,
        };
        self.bind_record(atom, index, &key, payload);
        self.bindings
            .iter_mut()
            .filter_map(|binding| binding.candidates.as_mut())
            .for_each(|delta| delta.size /= instalments);
        // Its set has one word, and what depends on that alone is then done before any loop.
        if let Some(value) = args.last().filter(|_| self.is_growing_lattice(atom.rel)) {
            self.word(value);
        }
    }

    pub fn bind_record(&mut self, atom: &Atom, index: &Index, key: &[Option<Reg>], payload: Reg) {
        let (args, stats) = (stored_args(atom, index), &self.planner.stats[&atom.rel]);
        for (column, reg) in index.key_columns().zip(key) {
            reg.iter().for_each(|&reg| self.unify(&args[column], reg, 1.0, stats.distinct[column]));
        }
        match index.vector {
            Some(column) if column == stats.distinct.len() => {}
            Some(column) => {
                let size = (stats.facts / stats.combinations(index.key_columns())).max(1.0);
                self.unify(&args[column], payload, size, stats.distinct[column]);
            }
            None => atom.id.iter().for_each(|&id| self.unify(&Arg::Var(id), payload, 1.0, stats.facts)),
        }
    }

    /// Goes from a fact's identity to its fields.
    pub fn open(&mut self, atom: &Atom, id: &Arg) {
        let (index, stats) = (self.planner.catalog.primary(atom.rel), &self.planner.stats[&atom.rel]);
        let fact = self.word(id);
        self.push(Step::IsFact { table: index.ir(), value: fact }, 0.1);
        self.rows *= 0.7;
        let is_repeated = |arg: &Arg| atom.args.iter().filter(|other| *other == arg).count() > 1;
        let is_wanted =
            |arg: &Arg| self.is_bound(arg) || is_repeated(arg) || arg.var().is_some_and(|var| self.is_needed(var));
        let wanted: Vec<bool> = atom.args.iter().map(is_wanted).collect();
        if !wanted.contains(&true) {
            return;
        }
        match index.home {
            Home::Root => self.use_mirror(index),
            _ => self.go(Destination::Minter(fact), Place::Unknown, Errand::CarryOn),
        }
        let fields: Vec<Option<Reg>> = wanted.iter().map(|&wanted| wanted.then(|| self.reg(Class::Word))).collect();
        self.push(Step::Open { table: index.ir(), fact, fields: fields.clone() }, 0.3);
        for (column, reg) in fields.into_iter().enumerate() {
            reg.iter().for_each(|&reg| self.unify(&atom.args[column], reg, 1.0, stats.distinct[column]));
        }
    }

    /// Says that a step reads a nested relation of rank 0's wherever it runs.
    pub fn use_mirror(&mut self, index: &Index) {
        self.mirrors.extend((self.place != Place::Root).then_some(index.table));
    }

    /// Goes to where the facts that match `args` can be read.
    pub fn reach(&mut self, index: &Index, args: &[Arg]) {
        match (index.vector, &index.home) {
            (None, Home::Root) => self.use_mirror(index),
            _ => self.travel(index, args, Errand::CarryOn),
        }
    }

    /// Goes to an atom's rank while a set is still in chunks, if a whole chunk leads to one rank.
    pub fn travel_by_chunks(&mut self, atom: &Atom, vector: Option<usize>) {
        let primary = self.planner.catalog.primary(atom.rel);
        let (args, is_copied) = (stored_args(atom, primary), self.is_worth_replicating(atom.rel));
        if let Home::Hashed { columns, deal: Deal { grain: CHUNK_GRAIN.., .. }, .. } = &primary.home
            && (primary.vector, is_copied, primary.is_sliced()) == (vector, false, false)
            && self.candidates(&args[columns[0]]).is_some()
        {
            self.travel(primary, &args, Errand::CarryOn);
        }
    }

    /// Looks an atom up, with the values of column `vector` coming as a set.
    pub fn join(&mut self, atom: &Atom, vector: Option<usize>, negated: bool) {
        let primary = self.planner.catalog.primary(atom.rel);
        if vector != primary.vector && self.planner.program.relation(atom.rel).is_equivalence {
            let turned = Atom { args: atom.args.iter().rev().cloned().collect(), ..*atom };
            return self.join(&turned, primary.vector, negated);
        }
        let (args, stats) = (stored_args(atom, primary), &self.planner.stats[&atom.rel]);
        let key_columns: Vec<usize> = (0..args.len()).filter(|&column| Some(column) != vector).collect();
        let given: Vec<usize> = key_columns.iter().copied().filter(|&column| self.is_bound(&args[column])).collect();
        if given.len() == key_columns.len() && vector.is_some_and(|column| self.is_scalar(&args[column])) {
            // Trying a set's members one by one is what makes a cycle quadratic on a hub, whatever the average says.
            self.cost +=
                self.rows * 4.0 * given.iter().filter(|&&column| !self.is_scalar(&args[column])).count() as f64;
        }
        if let Some(delta) = vector
            .and_then(|column| self.candidates(&args[column]))
            .filter(|candidates| candidates.all[0].1 == Class::List)
        {
            // So is walking a delta once for each row, since that cannot give way to a smaller set.
            self.cost += (self.rows - self.source_rows).max(0.0) * delta.chunks() * 0.5;
        }
        self.travel_by_chunks(atom, vector);
        let words: Vec<Operand> = given.iter().map(|&column| self.word(&args[column])).collect();
        if let Some(arg) = vector.map(|column| &args[column]).filter(|arg| self.is_scalar(arg)) {
            // Before the lookup, so that nothing waits while a negated set is in hand.
            self.word(arg);
        }
        self.has_product |= given.is_empty() && !negated && vector.is_none_or(|column| !self.is_bound(&args[column]));
        let index = self.index_for(atom, vector, &given, negated);
        self.reach(&index, &args);
        let payload = self.reg(if vector.is_some() { Class::Set } else { Class::Word });
        let domain = |&column: &usize| args[column].var().map_or(1.0, |var| self.bindings[var.index()].domain);
        let found = (stats.combinations(given.iter().copied()).min(stats.facts)
            / given.iter().map(domain).fold(1.0, f64::max))
        .min(1.0);
        // The values that it is asked for tend to be those that it has.
        let found = found.max(1e-3).sqrt();
        let mut key = vec![None; key_columns.len()];
        if given.len() == key_columns.len() {
            self.push(Step::Find { table: index.ir(), key: words, payload, or_empty: negated }, 1.0);
        } else {
            let (given, words): (Vec<usize>, _) = {
                let sole = self.telling_column(atom, &given, &key_columns).filter(|_| !negated);
                self.has_loose_link |= sole.is_some();
                given.into_iter().zip(words).filter(|(column, _)| sole.is_none_or(|sole| sole == *column)).unzip()
            };
            let positions: Vec<usize> = (0..key.len()).filter(|&at| given.contains(&key_columns[at])).collect();
            let link = (!given.is_empty()).then(|| (self.link_for(&index, positions, Vec::new(), false).ir(), words));
            let mut fresh: Vec<&Arg> =
                (0..args.len()).filter(|column| !given.contains(column)).map(|column| &args[column]).collect();
            let id = atom.id.map(Arg::Var);
            fresh.extend(&id);
            let is_idle = |arg: &&Arg| {
                !self.is_bound(arg)
                    && fresh.iter().filter(|other| *other == arg).count() == 1
                    && !arg.var().is_some_and(|var| self.is_needed(var))
            };
            let first_only = fresh.iter().all(is_idle);
            for (at, column) in key_columns.iter().enumerate() {
                key[at] = (!given.contains(column)).then(|| self.reg(Class::Word));
            }
            let records = stats.combinations(key_columns.iter().copied()) / stats.combinations(given.iter().copied());
            let records = if first_only { 1.0 } else { records.max(self.sampled_records(atom, &given, &key_columns)) };
            self.push(
                Step::Each { table: index.ir(), link, key: key.clone(), payload, first_only },
                1.0 + 0.5 * (records * found).max(records.min(RECORDS_ALWAYS_PRICED)),
            );
            self.long_loops.extend((records >= LONG_LOOP).then_some(payload));
            self.rows *= records;
        }
        if negated {
            return self.exclude(vector.map(|column| &args[column]), payload);
        }
        self.rows *= found;
        self.bind_record(atom, &index, &key, payload);
    }

    /// One of several given columns, if it all but tells the records of a finished relation apart. A link on that alone
    /// serves many rules, which test the other columns. A few values may be common, so a costly rule gets its own.
    fn telling_column(&self, atom: &Atom, given: &[usize], key_columns: &[usize]) -> Option<usize> {
        let stats = &self.planner.stats[&atom.rel];
        let may_be_loose = given.len() > 1 && stats.is_finished && !self.is_costly;
        let least = stats.combinations(key_columns.iter().copied()) / MOST_RECORDS_TESTED;
        given.iter().copied().find(|&column| may_be_loose && stats.combinations([column]) >= least)
    }

    /// How many records a lookup by the `given` columns finds, if the values that it asks for are as common as in the table.
    fn sampled_records(&self, atom: &Atom, given: &[usize], key_columns: &[usize]) -> f64 {
        let stats = &self.planner.stats[&atom.rel];
        let is_joined = given.iter().any(|&column| atom.args.get(column).is_some_and(|arg| arg.var().is_some()));
        let facts = stats.sample.as_ref().filter(|_| is_joined).map_or(0.0, |sample| sample.neighbours(given));
        facts * stats.combinations(key_columns.iter().copied()) / stats.facts.max(1.0)
    }

    fn exclude(&mut self, vector: Option<&Arg>, payload: Reg) {
        let step =
            match vector.map(|arg| (arg, arg.var().and_then(|var| self.bindings[var.index()].candidates.as_mut()))) {
                Some((_, Some(candidates))) => return candidates.none.push(payload),
                Some((arg, None)) => Step::Has { set: payload, word: self.word(arg), wanted: false },
                None => Step::Same { left: Operand::Reg(payload), right: Operand::Word(0), wanted: true },
            };
        self.push(step, 0.5);
        self.rows *= 0.8;
    }

    /// Such a table can have no copies, since they would keep the values that it replaces.
    pub fn is_growing_lattice(&self, rel: RelId) -> bool {
        self.planner.program.relation(rel).join.is_some() && !self.planner.stats[&rel].is_finished
    }

    /// An index with this vector column in which `given` finds the right rank. One is added if none will do.
    pub fn index_for(&mut self, atom: &Atom, vector: Option<usize>, given: &[usize], negated: bool) -> Index {
        let (primary, stats) = (self.planner.catalog.primary(atom.rel), &self.planner.stats[&atom.rel]);
        if vector.is_none() || self.is_growing_lattice(atom.rel) {
            self.indexes.push(primary.clone());
            return primary.clone();
        }
        let intersects = vector
            .and_then(|column| self.candidates(atom.args.get(column)?))
            .is_some_and(|set| set.all[0].1 == Class::Set);
        let is_worth_copying = intersects && !negated && stats.is_finished && stats.facts <= MOST_COPIED_TO_INTERSECT;
        let is_replicated = self.is_worth_replicating(atom.rel);
        let stays_home = primary.home == Home::Root && self.place == Place::Root;
        let is_local = primary.vector == vector
            && self.bucket_of(primary, &stored_args(atom, primary)) == Some(self.place.clone());
        let first_rank = match (&self.place, &primary.home) {
            (Place::Bucket(_, deal), _) | (_, Home::Hashed { deal, .. }) => deal.first_rank,
            _ => 0,
        };
        let hashed = |columns, grain| Home::Hashed { columns, deal: Deal { grain, first_rank }, split: false };
        let home = match &primary.home {
            _ if stays_home || is_local => primary.home.clone(),
            _ if is_replicated && self.place == Place::Root => Home::Root,
            _ if is_replicated || is_worth_copying => Home::Everywhere,
            Home::Root if stats.is_small && given.is_empty() => Home::Everywhere,
            Home::Root if stats.is_small => hashed(given.to_vec(), 0),
            Home::Hashed { columns, deal, .. }
                if primary.is_sliced() || columns.iter().all(|column| given.contains(column)) =>
            {
                Home::Hashed { columns: columns.clone(), deal: *deal, split: false }
            }
            home @ Home::Hashed { .. } if primary.vector == vector && !negated && self.asks_all_ranks(stats.facts) => {
                home.clone()
            }
            Home::Hashed { .. } if given.is_empty() && vector == Some(primary.columns) => {
                hashed((0..primary.columns).collect(), 0)
            }
            Home::Hashed { .. } if given.is_empty() => hashed(vector.into_iter().collect(), CHUNK_GRAIN),
            Home::Hashed { .. } => hashed(given.to_vec(), 0),
            home => home.clone(),
        };
        let same_home = |other: &Home| match (other, &home) {
            (Home::Hashed { columns, deal, .. }, Home::Hashed { columns: wanted, deal: other, .. }) => {
                (columns, deal.grain) == (wanted, other.grain)
            }
            _ => *other == home,
        };
        let mut known = self.planner.catalog.indexes[atom.rel.index()].iter().chain(&self.indexes);
        let only = self.pattern_in_key(atom, primary);
        let has_all = |index: &Index| index.rel == atom.rel && (index.only.is_none() || index.only == only);
        let index = match known.find(|index| has_all(index) && index.vector == vector && same_home(&index.home)) {
            Some(index) => index.clone(),
            None => {
                self.table_count += 1;
                Index {
                    table: self.table_count - 1,
                    vector,
                    home,
                    only,
                    columns: primary.columns.max(vector.map_or(0, |it| it + 1)),
                    ..primary.clone()
                }
            }
        };
        let share = match () {
            () if index.table == primary.table || self.indexes.contains(&index) => 0.0,
            () if index.table >= self.planner.catalog.table_count => 1.0,
            // A copy of a growing relation costs its upkeep even if it is already there.
            () if stats.is_finished => 0.0,
            () => 0.5,
        };
        let keys = stats.combinations(index.key_columns());
        let misses = if stats.is_finished { (keys / MOST_KEYS_IN_CACHE).clamp(MISSES[0], MISSES[1]) } else { 1.0 };
        self.cost += share * stats.facts * if vector == primary.vector { COPY / 4.0 } else { COPY * misses };
        if vector != primary.vector && !self.has_earned_copy(atom.rel) {
            self.cost += DOUBT * SPARSE_COPY * stats.facts;
        }
        self.indexes.push(index.clone());
        index
    }

    /// Estimates are too rough to commit to a sparse copy, so a rule must first have spent what that would cost.
    pub fn has_earned_copy(&self, rel: RelId) -> bool {
        let stats = &self.planner.stats[&rel];
        !stats.is_rearranged || self.spent as f64 > SPARSE_COPY * stats.facts
    }

    /// A finished relation is copied once, and saves an exchange in every round. A growing one must save more messages
    /// than it takes.
    fn is_worth_replicating(&self, rel: RelId) -> bool {
        let stats = &self.planner.stats[&rel];
        let chunks = || self.bindings.iter().flat_map(|it| &it.candidates).map(|it| it.chunks()).fold(1.0, f64::max);
        // Tests may pass far more rows than they are expected to, and those may all go to one rank.
        let rows = || self.rows.max(self.source_rows) * chunks();
        stats.is_small && (stats.is_finished || stats.facts * self.planner.ranks as f64 * COPY < rows() * MESSAGE)
    }

    /// Whether sending each row to every rank costs less than sending each of so many facts to one.
    fn asks_all_ranks(&self, facts: f64) -> bool {
        self.rows * self.planner.ranks as f64 * MESSAGE < facts * COPY
    }

    /// A column that the rule matches against a nested pattern, with the pattern's relation. It must be in the first
    /// index's key, so that a copy can pass over a whole group at a time.
    fn pattern_in_key(&self, atom: &Atom, primary: &Index) -> Option<(usize, RelId)> {
        let pattern = |var| self.rule.atoms().find(|other| other.id == Some(var)).map(|other| other.rel);
        primary.key_columns().find_map(|column| Some((column, pattern(atom.args.get(column)?.var()?)?)))
    }

    pub fn link_for(&mut self, index: &Index, positions: Vec<usize>, order: Vec<usize>, has_float_bits: bool) -> Link {
        let mut known =
            self.planner.catalog.links[index.rel.index()].iter().chain(self.links.iter().map(|(_, link)| link));
        let link = known
            .find(|link| {
                link.of == index.table
                    && (&link.positions, &link.order, link.has_float_bits) == (&positions, &order, has_float_bits)
            })
            .cloned()
            .unwrap_or_else(|| {
                self.table_count += 1;
                self.cost += self.planner.stats[&index.rel].combinations(index.key_columns()) * LINK;
                Link { table: self.table_count - 1, of: index.table, positions, order, has_float_bits }
            });
        self.links.push((index.rel, link.clone()));
        link
    }

    /// The one bucket that holds all matches for `args`, if there is one.
    pub fn bucket_of(&self, index: &Index, args: &[Arg]) -> Option<Place> {
        let Home::Hashed { columns, deal, split: false } = &index.home else { return None };
        let key: Vec<Arg> = columns.iter().map(|&column| args[column].clone()).collect();
        key.iter().all(|arg| self.is_bound(arg)).then_some(Place::Bucket(key, *deal))
    }

    /// Whether the facts that match `args` are known to be on this rank.
    pub fn is_at(&self, index: &Index, args: &[Arg]) -> bool {
        Some(&self.place)
            == if index.home == Home::Root { Some(Place::Root) } else { self.bucket_of(index, args) }.as_ref()
    }

    /// Goes to where `index` keeps the facts that match `args`.
    pub fn travel(&mut self, index: &Index, args: &[Arg], errand: Errand) {
        let (columns, Deal { grain, first_rank }, split) = match &index.home {
            Home::Root => return self.go(Destination::Root, Place::Root, errand),
            Home::Everywhere if errand == Errand::Copy => return self.go(Destination::All, Place::Unknown, errand),
            Home::Everywhere => return,
            Home::Hashed { columns, deal, split } => (columns, *deal, *split),
        };
        if !columns.iter().all(|&column| self.is_bound(&args[column])) {
            return self.go(Destination::All, Place::Unknown, errand);
        }
        let place = self.bucket_of(index, args).unwrap_or(Place::Unknown);
        if place != Place::Unknown && place == self.place {
            return;
        }
        let parts = columns.iter().map(|&column| self.part(&args[column], grain)).collect();
        let is_known = split && args.iter().all(|arg| self.is_bound(arg));
        let grain_of = |column| if index.vector == Some(column) { CHUNK_GRAIN } else { 0 };
        let row = is_known.then(|| (0..args.len()).map(|column| self.part(&args[column], grain_of(column))).collect());
        self.go(Destination::Bucket { parts, first_rank, split: split.then_some((index.table, row)) }, place, errand);
    }

    fn part(&mut self, arg: &Arg, grain: u32) -> Part {
        let set = arg.var().filter(|_| grain > 0 && self.candidates(arg).is_some());
        let value = match set {
            Some(var) => Operand::Reg(self.chunk(var, false)),
            None => self.word(arg),
        };
        Part { value, grain }
    }

    fn go(&mut self, to: Destination, place: Place, errand: Errand) {
        if place == Place::Root && self.place == Place::Root {
            return;
        }
        // A message carries one set whole, and one chunk of each other. An intersection is worked out before it leaves.
        let mut largest: f64 = 1.0;
        let mut messages = if to == Destination::All { self.planner.ranks as f64 } else { 1.0 };
        for var in (0..self.rule.var_count).map(crate::core::Var) {
            match self.candidates(&Arg::Var(var)) {
                Some(candidates) if candidates.may_be_empty() => drop(self.chunk(var, false)),
                Some(candidates) if self.is_needed(var) => {
                    (messages, largest) = (messages * candidates.chunks(), largest.max(candidates.chunks()));
                }
                _ => {}
            }
        }
        let route = Step::Route { to, errand };
        // A loop over one set's chunks can as well run at the other end, unless they decide where that is.
        let is_movable = |step: &mut Rc<Step>| {
            matches!(&**step,  Step::Chunks { all, none, chunk, first_only: false }
                if errand != Errand::Insert && all.len() == 1 && none.is_empty() && !route.reads().contains(chunk))
        };
        let moved = self.steps.pop_if(is_movable);
        largest = largest.max(moved.as_ref().map_or(1.0, |_| self.rows / self.rows_before_chunks));
        self.push(route, messages * (MESSAGE / largest + CHUNK_SENT));
        self.steps.extend(moved);
        if errand != Errand::Insert {
            self.place = place;
        }
    }
}
