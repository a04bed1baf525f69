//! One rank's state. Apart from its store and its inputs, every rank keeps the same.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slog_frontend::core::{Arg, Program, RelId};
use slog_frontend::plan::{Catalog, Home, Index, Layout, Stats};
use slog_frontend::source::Span;
use slog_frontend::term::Value;
use slog_kernels::{Compiler, Machine, shape};
use slog_rt::comm::Communicator;
use slog_rt::exchange::{Exchange, Failure, Vote};
use slog_rt::partition;
use slog_rt::post::{self, Outbox};
use slog_rt::store::{Store, TableId};
use slog_rt::table::{Shape, Table};
use slog_rt::word::{SmallInts, Word};

use crate::data::Input;
use crate::guard::Guard;
use crate::report::{RuleCost, StratumCost};
use crate::run::Legacy;
use crate::{Controls, Outcome, Settings, Tuning};

/// What every rank knows about one relation.
pub struct Account {
    pub layout: Layout,
    /// On all ranks together, when last counted.
    pub facts: u64,
    /// How many of those an earlier run has done with.
    pub old_facts: u64,
    /// This rank's facts at the start of the running stratum, if that writes it.
    pub at_start: Option<u64>,
    pub stats: Option<Stats>,
}

pub struct Rank {
    pub exchange: Exchange,
    pub machine: Machine,
    pub compiler: Arc<Compiler>,
    pub controls: Arc<Controls>,
    pub guard: Guard,
    pub tuning: Tuning,
    pub settings: Settings,
    pub inputs: Vec<Input>,
    /// The values that the next load gives keys to first, each with the position of its input.
    pub first_values: Vec<(usize, Value)>,
    pub program: Arc<Program>,
    pub catalog: Catalog,
    pub accounts: Vec<Account>,
    /// For each table of a copy or a link that exists: how many facts its relation had when it was last complete.
    pub derived: FxHashMap<u32, u64>,
    /// Until something is partitioned, rank 0 works alone and kernels have no routing.
    pub is_distributed: bool,
    /// Whether the store is the fixed point of `program` over the loaded inputs, but for what `legacy` says is spoilt.
    pub is_sound: bool,
    pub(crate) legacy: Legacy,
    pub strata: Vec<StratumCost>,
    pub rule_costs: Vec<(Span, RuleCost)>,
    pub computing: Duration,
    pub waiting: Duration,
}

pub fn out_of_keys() -> Failure {
    Failure::fault("the database is full: it holds at most 3 billion strings, large integers and nested facts")
}

impl Rank {
    pub fn new(comm: Box<dyn Communicator>, compiler: Arc<Compiler>, controls: Arc<Controls>) -> Self {
        let mut exchange = Exchange::new(comm);
        exchange.is_one_way = true;
        Self {
            machine: Machine::new(Store::new(exchange.rank(), exchange.size(), SmallInts::WIDEST)),
            exchange,
            compiler,
            guard: Guard::new(controls.clone(), Default::default()),
            controls,
            tuning: Tuning::default(),
            settings: Settings::default(),
            inputs: Vec::new(),
            first_values: Vec::new(),
            program: Arc::default(),
            catalog: Catalog::default(),
            accounts: Vec::new(),
            derived: FxHashMap::default(),
            is_distributed: false,
            is_sound: false,
            legacy: Legacy::default(),
            strata: Vec::new(),
            rule_costs: Vec::new(),
            computing: Duration::ZERO,
            waiting: Duration::ZERO,
        }
    }

    pub fn is_leader(&self) -> bool {
        self.exchange.rank() == 0
    }

    /// Whether this rank holds nothing, and only keeps its catalog in step with the leader's.
    pub fn is_listening(&self) -> bool {
        self.exchange.is_one_way && !self.is_leader()
    }

    /// From here on, kernels route and all ranks take part in every exchange.
    pub fn distribute(&mut self) {
        (self.is_distributed, self.exchange.is_one_way) = (true, false);
    }

    pub fn primary_id(&self, rel: RelId) -> TableId {
        TableId(self.catalog.primary(rel).table)
    }

    pub fn primary(&self, rel: RelId) -> &Table {
        self.machine.store.table(self.primary_id(rel))
    }

    /// Empties the database.
    pub fn reset(&mut self, small_ints: SmallInts) {
        self.machine = Machine::new(Store::new(self.exchange.rank(), self.exchange.size(), small_ints));
        (self.catalog, self.accounts, self.derived, self.is_distributed) = Default::default();
        self.inputs.iter_mut().for_each(|input| input.is_loaded = false);
    }

    /// Gives a relation, which may be the next new one, an empty table on rank 0.
    pub fn clear(&mut self, rel: RelId, layout: Layout) {
        let relation = self.program.relation(rel);
        let (columns, vector) = if relation.keyed {
            (relation.signature.arity, None)
        } else {
            (relation.signature.arity.max(1), Some(layout.vector))
        };
        let account = Account { layout, facts: 0, old_facts: 0, at_start: None, stats: None };
        if rel.index() < self.accounts.len() {
            self.drop_derived(rel, |_| true);
            self.catalog.indexes[rel.index()] =
                vec![Index { table: self.primary_id(rel).0, rel, columns, vector, home: Home::Root }];
            self.accounts[rel.index()] = account;
        } else {
            let table = self.catalog.new_table();
            self.catalog.indexes.push(vec![Index { table, rel, columns, vector, home: Home::Root }]);
            self.catalog.links.push(Vec::new());
            self.accounts.push(account);
        }
        self.renew(&self.catalog.primary(rel).clone());
    }

    /// Gives an index an empty table, and returns the one that it had.
    pub fn renew(&mut self, index: &Index) -> Table {
        let (store, id) = (&mut self.machine.store, TableId(index.table));
        let old = store.replace_table(id, shape(index.ir()));
        if index.is_sliced() {
            let bits = partition::stride_bits(store.ranks);
            store.table_mut(id).set_stride_bits(bits);
        }
        old
    }

    /// Frees some of a relation's copies and links, by table.
    pub fn drop_derived(&mut self, rel: RelId, is_unwanted: impl Fn(u32) -> bool) {
        let copies = self.catalog.indexes[rel.index()].extract_if(1.., |index| is_unwanted(index.table));
        let mut dropped: Vec<u32> = copies.map(|index| index.table).collect();
        let links = self.catalog.links[rel.index()]
            .extract_if(.., |link| is_unwanted(link.table) || dropped.contains(&link.of));
        let links: Vec<u32> = links.map(|link| link.table).collect();
        dropped.extend(links);
        for table in dropped {
            self.derived.remove(&table);
            self.machine.store.replace_table(TableId(table), Shape { width: 0, has_identities: false });
        }
    }

    /// Exchanges the post, deals with the notices, and returns the lanes that came.
    pub fn meet(&mut self, vote: Vote) -> Outcome<(Vec<[Vec<u64>; 2]>, Vote)> {
        let store = &mut self.machine.store;
        if store.is_exhausted {
            return Err(out_of_keys());
        }
        store.announce_pages();
        let (parcels, vote) = self.exchange.all_to_all(store.post.pack(), vote)?;
        let mut received = Vec::new();
        for (sender, parcel) in parcels.into_iter().enumerate().filter(|(_, parcel)| !parcel.is_empty()) {
            let Outbox { notices, lanes } = post::unpack(&parcel);
            notices.into_iter().for_each(|notice| store.receive(sender, notice));
            received.push(lanes);
        }
        Ok((received, vote))
    }

    /// Repeats `attempt`, which may ask other ranks about values, until it has succeeded on every rank.
    pub fn persist(&mut self, mut attempt: impl FnMut(&mut Store) -> bool) -> Outcome {
        let mut is_done = false;
        loop {
            is_done = is_done || attempt(&mut self.machine.store);
            if self.meet((!is_done).into())?.1 == 0 {
                return Ok(());
            }
            self.meet(0)?;
        }
    }

    /// The words of some literals, on every rank.
    pub fn words_of<'a>(&mut self, literals: impl Iterator<Item = &'a Arg>) -> Outcome<FxHashMap<Arg, Word>> {
        let mut missing: Vec<&Arg> = literals.filter(|arg| self.is_leader() && arg.var().is_none()).collect();
        let mut words = FxHashMap::default();
        self.persist(|store| {
            missing.retain(|&arg| {
                let word = match arg {
                    Arg::Int(n) => store.int(*n),
                    Arg::Str(text) => store.string(text),
                    Arg::Var(_) => None,
                };
                words.extend(word.map(|word| (arg.clone(), word)));
                word.is_none()
            });
            missing.is_empty()
        })?;
        Ok(self.exchange.broadcast(self.is_leader().then_some(words), false))
    }

    pub fn check_guard(&mut self) -> Outcome {
        if self.is_listening() { Ok(()) } else { self.guard.check(|| 0).map_err(Failure::stopped) }
    }
}
